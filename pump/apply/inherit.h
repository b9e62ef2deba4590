/*
 * Keeps a file's owner, group, ACL and extended attributes when an editor saves it by rename. On a local disk
 * the editor copies them to the new file itself. Through the mount it sees only `user.` attributes, so the
 * pump does it.
 */
#pragma once

#include <stdbool.h>

/*
 * Copies whatever the pump is permitted to set from `old_file` to `fd`. Both are regular files, and may be
 * O_PATH. The mode is unchanged, except that if the group cannot be kept, the new group gets no more access
 * than others have. Blocks, and fails only on a disk error.
 */
int inherit_attributes(int fd, int old_file, bool with_user_xattrs);
