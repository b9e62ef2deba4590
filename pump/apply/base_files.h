/*
 * The files that a change's data may be taken from, so that it need not cross the link: see MSG_CHANGE_COPY
 * and MSG_KEEP_BASE. A base is opened just as for a read, so a client can refer only to what it could fetch.
 *
 * There is one for each connection. It belongs to the applier's thread, and blocks on the disk.
 */
#pragma once

#include "pump/export/fd_cache.h"

struct base_files;

/* Borrows its arguments. */
struct base_files *base_files_new(struct export *export, struct fd_cache *fd_cache, uint64_t device);
void base_files_free(struct base_files *bases); /* releases all that it keeps */

/*
 * Reads the range that `copy` names into `into`. Fails with -ESTALE if there is no such file, with -EBADMSG
 * if the bytes do not have the digest, or with the file system's error.
 */
int base_files_read(struct base_files *bases, const struct change_copy *copy, uint8_t *into);

/*
 * Holds the file, or a copy of it, in the fd_cache under the request's handle. It declines with -ENOSPC if
 * that would tie up space that the disk may need. A long copy calls `go_on` now and then, and ends if that
 * returns false.
 */
int base_files_keep(struct base_files *bases, const struct keep_base *request, bool (*go_on)(void *context),
		    void *context);
