/*
 * Confirms a file's old chunks, and then those that were empty, in the background, once it has been quiet for
 * a moment after a change. So a `touch`, a `chmod` or a restore on the desktop does not leave a cached file
 * unreadable offline.
 *
 * It fetches no data, and keeps to a slow pace. It leaves a large file to its next reader. It gives up on a
 * file that turns out to be edited, until that file is read again. Only content.c uses it.
 */
#pragma once

#include "client-proxy/cache/content.h"
#include "client-proxy/cache/matcher.h"

/* `due` is a wall time, -1 while the file is being compared, or 0 if it has been given up on. */
#define RECHECK_SCHEMA                                         \
	"CREATE TABLE rechecks(ino INTEGER PRIMARY KEY, due);" \
	"CREATE INDEX rechecks_by_time ON rechecks(due);"

struct rechecker;

struct rechecker *rechecker_new(const struct content_parts *parts, struct matcher *matcher,
				struct holes *holes);
void rechecker_free(struct rechecker *rechecker); /* once the link is down and the loop is drained */

/* Call when chunks of the file have become old. */
void rechecker_note_change(struct rechecker *rechecker, uint64_t ino);

/* Call when a chunk of a file that has had old chunks is fetched. */
void rechecker_note_fetch(struct rechecker *rechecker, uint64_t ino);

void rechecker_forget(struct rechecker *rechecker, uint64_t ino);
