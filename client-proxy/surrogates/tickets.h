/*
 * Stores the tickets, and the blobs that wait to be unstaged. Both are in the database, and only sums are
 * kept in memory. Call it on the event loop, unless a function says otherwise.
 *
 * A ticket records that one part of a file is on a surrogate, with the key and the names of its blobs. A part
 * may have a ticket under each of several leases.
 *
 * A lease is "counted" while its surrogate is one that we fill: not away, not on standby, and not left out by
 * `stage --to`. A file is staged when every part has a ticket under a counted lease. Tickets under other
 * leases are kept, and can still be read. When a lease ends, its tickets are void at once, and are deleted in
 * the background.
 */
#pragma once

#include "common/base/db.h"
#include "common/base/loop.h"
#include "common/proto/staging_protocol.h"

/* `size` is the whole file's. `names` holds one blob_name_put for each blob. */
#define TICKETS_SCHEMA                                                                 \
	"CREATE TABLE tickets(ino, part, lease, size, cost, key, names,"               \
	" PRIMARY KEY(ino, part, lease)) WITHOUT ROWID;"                               \
	"CREATE TABLE unwanted_blobs(number INTEGER PRIMARY KEY, lease, cost, names);" \
	"CREATE INDEX unwanted_blobs_by_lease ON unwanted_blobs(lease);"

/* `digests` holds the chunk_digest of each chunk, or nothing if the pump did not give them. */
#define TICKETS_SCHEMA_2 "ALTER TABLE tickets ADD COLUMN digests;"

struct tickets;

/* `lost` is called for each file that stops being staged. It must not call into this module. */
struct tickets *tickets_new(struct loop *loop, struct db *db,
			    void (*lost)(void *context, uint64_t ino, int error), void *context);
void tickets_free(struct tickets *tickets);

struct lease_view {
	uint64_t lease;
	bool counted;
};

/*
 * Sets the full list of leases. If that ends a lease that has tickets, or changes whether it is counted, this
 * reads the whole table to work out the sums again.
 */
void tickets_set_leases(struct tickets *tickets, const struct lease_view *leases, size_t count);

/* What is stored under one lease. All zero for an unknown lease. */
struct lease_usage {
	bool counted;
	uint64_t cost, blobs;
	uint64_t unwanted; /* the cost of what is still to be unstaged */
};
struct lease_usage tickets_usage(const struct tickets *tickets, uint64_t lease);

/* The staged files, their plaintext bytes, and the cost of everything under counted leases. */
struct ticket_totals {
	uint64_t files, bytes, cost;
};
struct ticket_totals tickets_totals(const struct tickets *tickets);

/* How much of a file has tickets under counted leases. `bytes_anywhere` includes the other leases. */
struct coverage {
	bool whole;
	uint64_t size, bytes, cost, bytes_anywhere;
};
struct coverage tickets_coverage(struct tickets *tickets, uint64_t ino);

/* Whether the part has a ticket under a counted lease. */
bool tickets_cover_part(struct tickets *tickets, uint64_t ino, uint64_t part);

/* Implements placement_each. Any thread may call it with its own connection. */
void tickets_each_file(struct db *db,
		       void (*visit)(void *context, uint64_t ino, uint64_t bytes, uint64_t cost),
		       void *context);

/* Where one chunk is staged, with all that is needed to fetch, verify and decrypt it. */
struct chunk_ref {
	uint64_t lease, ino, chunk;
	uint8_t key[BLOB_KEY_SIZE];
	struct blob_name name;
};

/* Fills in `ref` from the lease with the lowest `rank`, skipping negative ranks. False if there is none. */
bool tickets_find_chunk(struct tickets *tickets, uint64_t ino, uint64_t chunk,
			int64_t (*rank)(void *context, uint64_t lease), void *context, struct chunk_ref *ref);

/* Implements pool_digest. */
bool tickets_digest(struct tickets *tickets, uint64_t ino, uint64_t chunk, uint8_t digest[CHUNK_DIGEST_SIZE]);

/* Whether the ticket that `ref` came from still exists. */
bool tickets_ref_is_valid(struct tickets *tickets, const struct chunk_ref *ref);

/* Visits each blob that has a ticket under `lease`. */
void tickets_each_blob(struct tickets *tickets, uint64_t lease,
		       void (*visit)(void *context, uint64_t ino, const struct blob_name *name),
		       void *context);

/*
 * Stores a good ticket for a part of a file of `size` bytes. If the part already has one, its blobs are
 * queued for unstaging instead. It is ignored if the lease has ended.
 */
void tickets_add(struct tickets *tickets, uint64_t lease, uint64_t ino, uint64_t size, uint64_t part,
		 const struct ticket *ticket);

/*
 * Deletes the file's tickets under counted leases, and queues their blobs for unstaging. `lost` is not
 * called.
 */
void tickets_drop(struct tickets *tickets, uint64_t ino);

/* The same for all leases, when the content has changed. May call `lost`. Returns whether it had tickets. */
bool tickets_outdate(struct tickets *tickets, uint64_t ino);

/* The same for one lease, whose surrogate has lost a blob of the file. May call `lost`. */
void tickets_invalidate(struct tickets *tickets, uint64_t ino, uint64_t lease);

/*
 * Returns the inos of the files that were only partly staged when the whole table was last read, and clears
 * that list. The caller unrefs the array.
 */
GArray *tickets_take_partial_files(struct tickets *tickets);

/* Queues up to PART_CHUNKS_MAX blobs that have no ticket for unstaging. */
void tickets_discard(struct tickets *tickets, uint64_t lease, const struct blob_name *names, size_t count);

/*
 * The oldest unwanted blobs under a lease, enough for one request. tickets_next_unstage fills it in. Pass it
 * to tickets_unstaged once the surrogate has deleted them.
 */
struct unstage_batch {
	uint64_t lease, last, cost;
	size_t count;
	struct blob_name names[UNSTAGE_BLOBS_MAX];
};
void tickets_next_unstage(struct tickets *tickets, uint64_t lease, struct unstage_batch *batch);
void tickets_unstaged(struct tickets *tickets, const struct unstage_batch *batch);

/* Deletes a file's tickets without updating any sums. Use it only after tickets_free. */
void tickets_erase(struct db *db, uint64_t ino);
