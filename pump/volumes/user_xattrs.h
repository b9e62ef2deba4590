/* Reads and edits a file's `user.` extended attributes. The functions block on the disk. */
#pragma once

#include "common/proto/xattrs.h"

/* Whether `name` in `folder`, or with "" `folder` itself, has any. */
bool user_xattrs_exist(int folder, const char *name);

/*
 * These take a descriptor that may be O_PATH, and return 0 or a negative errno. The first appends a list to
 * `out`, and fails with -E2BIG if that would be longer than XATTR_LIST_BYTES_MAX. The second is idempotent.
 */
int user_xattrs_read(int fd, GByteArray *out);
int user_xattrs_edit(int fd, struct reader edits);
