/* The top of a running mount: creates every module, runs the event loop until the unmount, and frees them. */
#pragma once

#include "client-proxy/fuse/appearance.h"
#include "client-proxy/link/source.h"

/* What to mount, and how. Everything is borrowed, and lists end in NULL. */
struct mount_request {
	const struct source *source;
	const char *mountpoint; /* absolute, with no symlinks, and with no stale mount on it */
	const char *state;	/* absolute; it need not exist */
	bool is_default_state;
	const char *command; /* kept in the state folder for `remount` */
	const char *const *surrogates;
	const char *const *settings;	 /* KEY=VALUE */
	const char *const *fuse_options; /* allow_other, ro */
	uint32_t uid, gid;		 /* the owner that the files appear to have */
	void (*ready)(void *context);	 /* called once the mount works */
	void *context;
	struct appearance appearance;
	const char *fsname; /* the source that the mount table shows */
};

/* Returns 0 after an unmount, SIGINT or SIGTERM; or an error with *why. Starts threads: fork first. */
int mount_run(const struct mount_request *request, char **why);
