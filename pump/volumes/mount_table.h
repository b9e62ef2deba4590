/* The mounts that an export lies on or holds, from /proc/self/mountinfo. Reading it touches none of them. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct mount_entry {
	uint64_t id, device;
	char *point;	  /* where it is mounted */
	const char *path; /* the same inside the export; "" for the mount that the export lies on */
	char *root;	  /* the folder of its file system that it shows */
	char *type, *source;
	char *options; /* of the file system, escaped as the kernel prints them */
	bool read_only;
};

/*
 * Returns struct mount_entry, sorted by path and without those that another mount hides. The first is the
 * one that the export lies on; it has empty strings if the kernel does not list that, as in a chroot.
 */
GPtrArray *mount_table_read(const char *export_path);

/* Returns a descriptor that polls as POLLPRI once after each change of the table, or -1. */
int mount_table_open(void);

/* Whether a server or a FUSE daemon has to answer calls to it. */
bool mount_entry_can_hang(const struct mount_entry *entry);

/*
 * For an overlay: where `folder`, which lies at or below its mount point, is in the upper layer; and in the
 * lower layers, joined by colons. The second is NULL too if the overlay can rename those layers' folders.
 */
char *mount_entry_upper_folder(const struct mount_entry *entry, const char *folder);
char *mount_entry_lower_folders(const struct mount_entry *entry, const char *folder);

/* What is left of `path` below `folder`: "" if they are the same, and NULL if it lies elsewhere. */
const char *path_below(const char *path, const char *folder);
