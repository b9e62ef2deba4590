/*
 * An editor that saves by rename copies the owner, group, ACL and extended attributes of the old file to
 * the new one. On the mount it cannot see them, so the pump does that for it.
 */
#pragma once

/*
 * Copies what the pump may set, from one regular file to another; both may be O_PATH. The mode stays, except
 * that a group which cannot be kept gets no more than others have. Fails only if the disk does.
 */
int inherit_attributes(int fd, int old_file);
