/*
 * The pump's copy of a device's tickets, in the database of order_store.h. Everything here blocks on the
 * disk, and the caller commits.
 *
 * A part is "changed" if the pump has written it and the device has not collected it. A part that the pump
 * drops stays as a changed record of RECORD_GONE. Its blobs, like those that a restaging replaces, become
 * garbage. That stays on the surrogate until its room is needed, since an offline laptop may still read it.
 */
#pragma once

#include "common/base/db.h"
#include "common/proto/standing_protocol.h"

/* The columns are those of struct part_record and struct part_sums. */
#define PART_STORE_SCHEMA                                                                                 \
	"CREATE TABLE parts(lease, file, part, kind, id, size, version, path, holes, bytes, blobs, cost," \
	" changed, chunks, PRIMARY KEY(lease, file, part));"                                              \
	"CREATE INDEX parts_by_id ON parts(id, part);"                                                    \
	"CREATE INDEX parts_changed ON parts(lease) WHERE changed;"                                       \
	"CREATE TABLE garbage(number INTEGER PRIMARY KEY, lease, blobs, names);"

/* Applies a record from the device. */
void part_store_take(struct db *db, const struct part_record *record);

/* Visits the changed parts. */
void part_store_each_changed(struct db *db, void (*visit)(void *context, const struct part_record *record),
			     void *context);

void part_store_forget_changed(struct db *db);
void part_store_forget_garbage(struct db *db);
void part_store_forget_lease(struct db *db, uint64_t lease);

/* Makes the parts of the file `id` unconfirmed: the changed ones, or with `all` every one. */
void part_store_doubt(struct db *db, uint64_t id, bool all);

/* All that one lease holds of one file. */
struct held_file {
	uint64_t file, id, size;
	uint64_t version; /* 0 unless all parts are confirmed, for one version */
	const char *path;
	struct part_sums sums;
};
void part_store_each_file(struct db *db, uint64_t lease,
			  void (*visit)(void *context, const struct held_file *held), void *context);

/* The whole files that have changed parts. For `status`. */
struct changed_totals {
	uint64_t files, bytes;
};
struct changed_totals part_store_changed_totals(struct db *db, uint64_t lease);

/* A file that is being staged, as it is on the desktop now. */
struct stored_file {
	uint64_t lease, file;
	const char *path;
	const struct attr *attr;
};

/* Gives the file's parts its id and path, and drops those that cannot hold for its version. */
void part_store_prepare(struct db *db, const struct stored_file *file);

struct found_part {
	uint64_t first, last;	   /* the parts that it describes; more than one only in a hole */
	bool has_version;	   /* it is for the file's version */
	bool is_current;	   /* it also lacks no chunk */
	struct staged_part staged; /* confirmed only if the pump itself has checked it for that version */
};

/* Finds the first record that describes `part` or a later one. */
bool part_store_find(struct db *db, const struct stored_file *file, uint64_t part, struct found_part *found);

/* These write changed parts. */
void part_store_put(struct db *db, const struct stored_file *file, const struct staged_part *staged);
void part_store_put_holes(struct db *db, const struct stored_file *file, uint64_t first, uint64_t last);

/* Drops parts from the end of a file, until they add up to `cost` or none is left. */
void part_store_evict(struct db *db, uint64_t lease, uint64_t file, uint64_t cost);

/* Adds up to PART_CHUNKS_MAX blobs to the garbage. */
void part_store_discard(struct db *db, uint64_t lease, const struct blob_name *names, size_t count);

/* The oldest garbage, enough for one request. Pass it to part_store_unstaged once it has been deleted. */
struct garbage_batch {
	uint64_t last;
	size_t count;
	struct blob_name names[UNSTAGE_BLOBS_MAX];
};
void part_store_next_garbage(struct db *db, uint64_t lease, struct garbage_batch *batch);
void part_store_unstaged(struct db *db, uint64_t lease, const struct garbage_batch *batch);

/* How many blobs the surrogate should hold, garbage included. */
uint64_t part_store_blobs(struct db *db, uint64_t lease);

/*
 * Calls `edit` once for each blob that a part names. It may give the blob a new place, or say that it is
 * gone. A part that this changes becomes unconfirmed. Forgets the garbage, and returns whether any part has
 * changed.
 */
enum blob_fate { BLOB_KEPT, BLOB_MOVED, BLOB_GONE };
typedef enum blob_fate (*blob_edit_fn)(void *context, struct blob_name *name);
bool part_store_edit_blobs(struct db *db, uint64_t lease, blob_edit_fn edit, void *context);

/*
 * Takes the surrogate's list of `count` hashes. Chunks whose blobs are missing are dropped, and blobs that
 * no part names become the garbage. Returns whether any was missing.
 */
bool part_store_reconcile(struct db *db, uint64_t lease, const uint8_t *hashes, size_t count);
