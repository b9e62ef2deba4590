/* The set of known volumes: their records, and what holds of each only while it is mounted. Has no lock. */
#pragma once

#include "pump/volumes/inode.h"
#include "pump/volumes/mount_table.h"
#include "pump/volumes/records.h"

struct known_volume {
	struct volume_record record;
	GByteArray *saved; /* the record as it is on disk, or NULL */
	enum volume_state state, logged_state;
	bool doubted;	     /* it has to be looked at again, though its mount is the same */
	bool is_placeholder; /* a mount that could never be looked at; it is not saved */
	int error;	     /* why not */

	struct volume volume;
	uint64_t ino;	/* of its top folder */
	uint64_t mount; /* a hash of the mount table's entry when it was last looked at, or 0 */
	struct watchdog *watchdog;
};

struct known {
	const char *export_path, *export_state;
	bool read_only;		  /* nothing is probed */
	bool only_looks;	  /* nothing is saved */
	uint64_t old_fingerprint; /* not 0 if a pump of the first release has served the export */
	uint64_t root_device;
	GPtrArray *all; /* struct known_volume */
	GHashTable *by_key;
};

void known_init(struct known *known);
void known_clear(struct known *known);

struct known_volume *known_find(const struct known *known, uint64_t key);

/* Adds a volume that is seen for the first time, on `device`. */
struct known_volume *known_add(struct known *known, enum volume_kind kind, uint64_t key, uint64_t device);
void known_drop(struct known *known, struct known_volume *volume); /* leaves its record on disk */

/* Takes in the records that other pumps have added, and drops absent volumes whose record has gone. */
int known_load(struct known *known);

/* Saves the record if it has changed. If that fails, it lives on in memory. */
void known_save(const struct known *known, struct known_volume *volume);

/* A volume's top folder, open, and what was found out about it. */
struct sighting {
	const struct mount_entry *mount; /* NULL for a subvolume */
	const char *path;
	int fd;
	struct statx status;
	struct volume_facts facts;
};

/* The volume is present, as seen. Probes it if need be, and saves it. */
void known_update(const struct known *known, struct known_volume *volume, const struct sighting *seen);

void known_set_path(struct known_volume *volume, const char *path);

/* Differs for each mount, and after it is remounted read-only or writable. */
uint64_t mount_hash(const struct mount_entry *mount);

/* The body of MSG_VOLUMES. */
GBytes *known_table(const struct known *known);
