/*
 * Stores what the pump remembers about each volume, one file for each, in the state folder. All pumps of an
 * export share these files. Each is replaced atomically, so they need no lock. The functions block on the
 * disk.
 */
#pragma once

#include "pump/volumes/identify.h"

/* Stored as numbers. */
enum volume_kind {
	KIND_ROOT, /* holds the export's root */
	KIND_MOUNT,
	KIND_SUBVOLUME, /* is created and deleted like a folder, so it is never away */
};

struct volume_record {
	uint64_t key, version_key; /* see struct mounted_volume */
	enum volume_kind kind;
	char *export_path;
	char *path; /* inside the export */
	struct volume_identity identity;
	struct volume_traits traits;
	uint64_t probed; /* a hash of the type and source of the mount that was probed, or 0 */
	struct attr top; /* its top folder, as last seen */

	/* Only for KIND_ROOT. */
	char *mount_point;
	uint64_t fingerprint; /* of the exported folder */
};

/* Frees the record's strings. */
void record_clear(struct volume_record *record);

/* Appends the record as it is stored. */
void record_put(GByteArray *out, const struct volume_record *record);

/* In all of these, `export_state` is the export's own folder inside the pump's state folder. */
int record_save(const char *export_state, const struct volume_record *record);
int record_remove(const char *export_state, uint64_t key);
bool record_exists(const char *export_state, uint64_t key);

/* Fails with -EPROTONOSUPPORT if a newer pump wrote it, or with -EUCLEAN if it is unreadable. */
int record_load(const char *export_state, uint64_t key, struct volume_record *record);

GArray *records_list(const char *export_state); /* the keys, as uint64_t */

/*
 * Returns the fingerprint of the export's root that the first release stored, or 0. Sets *error to
 * -EPROTONOSUPPORT if that file has a newer format.
 */
uint64_t records_old_fingerprint(const char *export_state, int *error);
