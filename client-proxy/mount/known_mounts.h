/*
 * The state folders of this user's mounts, running or not. They are found in one folder, which holds the
 * default state folders and a symlink to each of the others. All of this blocks on the local disk.
 */
#pragma once

#include "common/base/db.h"
#include "common/proto/protocol.h"

/* What a state folder says about itself. A text that it does not hold is "". */
struct known_mount {
	char *state;	  /* the folder's path, with no symlinks */
	char *link;	  /* the symlink that leads to it, or NULL for a default folder */
	char *source;	  /* as `status` shows it */
	char *pump_key;	  /* in base64, or "" over ssh */
	char *mountpoint; /* the last one; version 0.1.0 recorded neither this nor the next two */
	char *command;	  /* see struct mount_request */
	int64_t mounted_at;
	struct export_identity export;
	char *trouble; /* why the folder cannot be read, or NULL */
	bool is_missing, is_running;
	unsigned changes; /* unsent */
	uint64_t bytes;
	bool maybe_sent;    /* some of those changes may have reached the pump */
	bool has_set_aside; /* there is unsent data from a damaged database */
};

/* The folder that holds the default state folders. The caller frees it. */
char *known_mounts_folder(void);

/* Records a mount that has come up, in its database and if need be with a symlink. The caller commits. */
void known_mounts_record(struct db *db, const char *state, const char *mountpoint, const char *command);

/* Returns the struct known_mount of each, the last mounted first. Those that never came up are left out. */
GPtrArray *known_mounts_list(void);

/* Those that are not running and may hold unsent work, apart from the state folder `except` (or NULL). */
GPtrArray *known_mounts_stranded(const char *except);

/* Reads one state folder, whether it is known or not. */
struct known_mount *known_mount_read(const char *state);
void known_mount_free(struct known_mount *known);
typedef struct known_mount KnownMount;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(KnownMount, known_mount_free)

/* Whether it holds unsent changes or data, or cannot be read and so might. */
bool known_mount_has_work(const struct known_mount *known);

/* "3 unsent changes (12 KiB)", "nothing unsent", or why that is not known. The caller frees it. */
char *known_mount_describe_work(const struct known_mount *known);
