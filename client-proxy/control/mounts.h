/*
 * Finds stagefs mounts in the kernel's mount table. Nothing here looks inside one, so a mount that is
 * stuck or dead cannot hold a command up.
 */
#pragma once

#include <glib.h>
#include <sys/types.h>

/* One stagefs mount. `state` is the path of its state folder, or "" if that is not known. */
struct mounted {
	char *mountpoint, *state;
	uid_t owner;
	char *device;	    /* "MAJOR:MINOR" */
	char *guest_socket; /* if root made the mount for this user, where it takes commands; or NULL */
};

/* Return an array of struct mounted, from the text of a mountinfo file or from this process's own. */
GPtrArray *mounts_parse(const char *mountinfo);
GPtrArray *mounts_read(void);

/*
 * Returns `path` made absolute and normalized. Symlinks are followed only outside the mounts. Returns NULL
 * for a symlink loop, or if the current folder is unknown.
 */
char *mounts_resolve(const GPtrArray *mounts, const char *path);

/* The innermost mount that holds a resolved path, or NULL. */
const struct mounted *mounts_holding(const GPtrArray *mounts, const char *path);

/* The part of a resolved `path` below `folder`: "" for the folder itself, NULL if it lies outside. */
const char *path_below(const char *folder, const char *path);
