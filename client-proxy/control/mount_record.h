/*
 * Leads from a line of the kernel's mount table to the mount's state folder. The table shows the source, as
 * df and `mount -a` expect, so each mount leaves a record: a symlink to its state folder, named after its
 * device number. Root's are in /run/stagefs, and a user's in /tmp/stagefs-UID. Those do not depend on the
 * environment, which differs between a shell, fstab and a service.
 */
#pragma once

#include "client-proxy/control/control.h"
#include "client-proxy/control/mounts.h"

struct mount_record;

/*
 * Call before mounting. Returns NULL if no record can be written, or if `fsname` would be taken for a state
 * folder; then mount with fsname_of_state.
 */
struct mount_record *mount_record_new(const char *fsname, const char *mountpoint, const char *state);

/* Call once mounted. If root has mounted for another `user`, that one is admitted to `control`. */
void mount_record_publish(struct mount_record *record, struct loop *loop, struct control *control,
			  uid_t user);
void mount_record_free(struct mount_record *record);

/* A source for the mount table that names the state folder itself, as in the first release. */
char *fsname_of_state(const char *state);

/* Sets `state` and `guest_socket` from the other members. `fsname` is the source in the mount table. */
void mount_record_read(struct mounted *mounted, const char *fsname);
