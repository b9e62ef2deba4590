/*
 * The in-memory set of an export's known volumes. Each has its stored record (records.h), and the state that
 * is valid only while it is mounted.
 *
 * The set has no lock of its own: in a running pump, volume_manager.h owns and guards it. Loading, saving and
 * updating may block on the disk.
 */
#pragma once

#include "common/proto/exclusions.h"
#include "pump/volumes/inode.h"
#include "pump/volumes/mount_table.h"
#include "pump/volumes/records.h"

struct known_volume {
	struct volume_record record;
	GByteArray *saved; /* the record as it is on disk, or NULL */
	enum volume_state state, logged_state;
	bool needs_recheck;  /* stat it again, even if its mount table entry is unchanged */
	bool is_placeholder; /* a mount that could never be examined; it is not saved */
	int error;	     /* why a placeholder could not be examined */

	struct mounted_volume volume;
	uint64_t ino;	/* of its top folder */
	uint64_t mount; /* mount_hash when it was last examined, or 0 */
	struct watchdog *watchdog;
};

struct volume_set {
	const char *export_path, *export_state;
	const struct exclusions *exclusions;
	bool read_only;		  /* nothing is probed */
	bool dry_run;		  /* nothing is saved */
	uint64_t old_fingerprint; /* not 0 if a pump of the first release has served the export */
	uint64_t root_device;
	GPtrArray *all; /* struct known_volume */
	GHashTable *by_key;
};

/* The caller first fills in the fields above `all`. */
void volume_set_init(struct volume_set *set);
void volume_set_clear(struct volume_set *set);

struct known_volume *volume_set_find(const struct volume_set *set, uint64_t key);

/* Adds a volume that is seen for the first time, on `device`. */
struct known_volume *volume_set_add(struct volume_set *set, enum volume_kind kind, uint64_t key,
				    uint64_t device);
void volume_set_drop(struct volume_set *set, struct known_volume *volume); /* leaves its record on disk */

/*
 * Loads the records that other pumps have added, and drops absent volumes whose record has been removed.
 * Fails with -EPROTONOSUPPORT if a newer pump wrote one.
 */
int volume_set_load(struct volume_set *set);

/* Saves the record if it has changed. If that fails, the volume is still kept in memory. */
void volume_set_save(const struct volume_set *set, struct known_volume *volume);

/* A volume's top folder, open, and what was found out about it. */
struct observed_volume {
	const struct mount_entry *mount; /* NULL for a subvolume */
	const char *path;
	int fd;
	struct statx status;
	struct volume_facts facts;
};

/* Marks the volume as present and updates it from `seen`. Probes it if necessary, and saves it. */
void volume_set_update(const struct volume_set *set, struct known_volume *volume,
		       const struct observed_volume *seen);

void known_volume_set_path(struct known_volume *volume, const char *path);

/* Differs for each mount, and after it is remounted read-only or writable. */
uint64_t mount_hash(const struct mount_entry *mount);

/* Returns the body of MSG_VOLUMES. The caller unrefs it. */
GBytes *volume_set_encode(const struct volume_set *set);
