/*
 * Parses /proc/self/mountinfo for the mount that holds an export and the mounts inside it. It never touches
 * the mounts themselves, so a dead server cannot block it.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct mount_entry {
	uint64_t id, device;
	char *point;	  /* where it is mounted */
	const char *path; /* relative to the export; "" for the mount that holds the export */
	char *root;	  /* the folder of its file system that it shows */
	char *type, *source;
	char *options; /* of the file system, escaped as the kernel prints them */
	bool read_only;
};

/*
 * Returns an array of struct mount_entry, sorted by path and without mounts that another one hides. The
 * caller unrefs it. The first entry is the mount that holds the export. Its strings are empty if the kernel
 * does not list that mount, as in a chroot.
 */
GPtrArray *mount_table_read(const char *export_path);

/* Returns a descriptor that polls as POLLPRI once after each change of the table, or -1. */
int mount_table_open(void);

/* Whether calls to this mount depend on a server or a FUSE daemon. */
bool mount_entry_can_hang(const struct mount_entry *entry);

/*
 * For overlayfs, these map `folder`, at or below the mount point, to its path in the upper layer, and to its
 * paths in the lower layers joined by colons. The caller frees the result. It is NULL for other file systems.
 * The second is also NULL if the overlay can rename lower folders (redirect_dir).
 */
char *mount_entry_upper_folder(const struct mount_entry *entry, const char *folder);
char *mount_entry_lower_folders(const struct mount_entry *entry, const char *folder);

/* Returns `path` relative to `folder`: "" if they are the same, and NULL if it lies outside. */
const char *path_within(const char *path, const char *folder);
