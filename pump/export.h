/*
 * The exported folder: the only way from a client's path to a descriptor, and from a file to its
 * attributes. No path leads out of it, through a symlink, or into the pump's own state.
 *
 * Everything here may block on the disk, and is safe from any thread.
 */
#pragma once

#include "common/protocol.h"

struct export;

/* A regular file, open for reading at one version. */
struct export_file {
	int fd;
	struct attr attr;
};

/*
 * Opens the file at `path`; a `version` of 0 takes whichever is there. If the file has only just changed,
 * this waits out the timestamp's tick, so that any later write changes the version. The caller closes `fd`.
 * Fails with -ESTALE (no such file there, or another id or version), -EACCES, or -EHOSTDOWN (export away).
 */
int export_open_file(struct export *export, const char *path, uint64_t id, uint64_t version,
		     struct export_file *file);

/* True if the file still has the version that it was opened at. Ask after reading. */
bool export_file_unchanged(struct export *export, const struct export_file *file);
