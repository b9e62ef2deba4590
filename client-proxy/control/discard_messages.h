/*
 * The requests behind `stagefs discard`. The command line writes the copy, so a slow or stuck place cannot
 * hold up the mount. The mount remembers nothing between requests; a digest proves that nothing has changed.
 *
 * "discard plan" PATH [--recursive] answers with one REPLY_DATA: an enum discard_answer, and for
 * DISCARD_READY string digest, u64 unsent bytes, and for each node to save: string name, u64 ino, u32 mode,
 * u64 size, u64 mtime, string target, bytes of its extended attributes. The name is relative to PATH, and ""
 * for PATH itself.
 *
 * "discard read" INO OFFSET answers with the next piece, which is empty at the end of the file: u64 offset,
 * u64 bytes that could not be fetched, u64 bytes that are lost, and the data.
 *
 * "discard drop" PATH [--recursive] --digest DIGEST answers with an enum discard_answer.
 */
#pragma once

/* All but DISCARD_READY are followed by a string for the user, and mean that nothing was dropped. */
enum discard_answer {
	DISCARD_READY,
	DISCARD_REFUSED,
	DISCARD_AWAIT_CLOSE, /* the kernel reports a close a moment after it has returned, so ask again */
	DISCARD_AWAIT_PUMP,  /* ask again: the pump is about to say what became of a change */
};
