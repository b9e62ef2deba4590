/*
 * What the pump remembers of each volume, one file for each in a folder of its state. Every pump of the
 * export shares them, and a file is replaced whole, so they need no lock.
 */
#pragma once

#include "pump/volumes/identify.h"

/* Stored as numbers. */
enum volume_kind {
	KIND_ROOT, /* the one that the export lies on */
	KIND_MOUNT,
	KIND_SUBVOLUME, /* comes and goes like a folder, and so is never away */
};

struct volume_record {
	uint64_t key, version_key; /* see struct volume */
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

void record_clear(struct volume_record *record);

/* Appends the record as it is stored. */
void record_put(GByteArray *out, const struct volume_record *record);

/* `export_state` is the folder in the pump's state that is about one export. */
int record_save(const char *export_state, const struct volume_record *record);
int record_remove(const char *export_state, uint64_t key);
bool record_exists(const char *export_state, uint64_t key);

/* Fails with -EPROTONOSUPPORT if a newer pump wrote it, or with -EUCLEAN. */
int record_load(const char *export_state, uint64_t key, struct volume_record *record);

GArray *records_list(const char *export_state); /* the keys, as uint64_t */

/* The fingerprint that the first release stored, or 0; or -EPROTONOSUPPORT in *error. */
uint64_t records_old_fingerprint(const char *export_state, int *error);
