/*
 * The stored tickets, and the blobs that wait to be unstaged. Only sums are kept in memory.
 *
 * A part may have a ticket under each of several leases. A lease is "counted" while its surrogate is one
 * that the planner fills, and a file is staged when every part has a ticket under a counted lease.
 * Tickets under a lease that is no more are dead from that moment, and are deleted bit by bit.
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

struct tickets;

/* `lost` is told of each file that stops being staged, and must not call back in. */
struct tickets *tickets_new(struct loop *loop, struct db *db,
			    void (*lost)(void *context, uint64_t ino, int error), void *context);
void tickets_free(struct tickets *tickets);

struct lease_view {
	uint64_t lease;
	bool counted;
};

/* Says which leases there are. If that changes the worth of any ticket, it reads them all. */
void tickets_set_leases(struct tickets *tickets, const struct lease_view *leases, size_t count);

/* All zero for an unknown lease. */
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

/* What a file has under counted leases; `bytes_anywhere` takes in the other leases too. */
struct coverage {
	bool whole;
	uint64_t size, bytes, cost, bytes_anywhere;
};
struct coverage tickets_coverage(struct tickets *tickets, uint64_t ino);
bool tickets_cover_part(struct tickets *tickets, uint64_t ino, uint64_t part);

/* As placement_each. */
void tickets_each_file(struct db *db,
		       void (*visit)(void *context, uint64_t ino, uint64_t bytes, uint64_t cost),
		       void *context);

/* All that it takes to fetch and open one chunk. */
struct chunk_ref {
	uint64_t lease, ino, chunk;
	uint8_t key[BLOB_KEY_SIZE];
	struct blob_name name;
};

/* Finds the chunk under the lease that `rank` gives the least number; a negative one rules it out. */
bool tickets_find_chunk(struct tickets *tickets, uint64_t ino, uint64_t chunk,
			int64_t (*rank)(void *context, uint64_t lease), void *context, struct chunk_ref *ref);

/* Whether the ticket that gave `ref` still stands. */
bool tickets_ref_is_valid(struct tickets *tickets, const struct chunk_ref *ref);

/* Visits each blob that has a ticket under `lease`. */
void tickets_each_blob(struct tickets *tickets, uint64_t lease,
		       void (*visit)(void *context, uint64_t ino, const struct blob_name *name),
		       void *context);

/* Keeps a good ticket for a part of a file of `size` bytes. */
void tickets_add(struct tickets *tickets, uint64_t lease, uint64_t ino, uint64_t size, uint64_t part,
		 const struct ticket *ticket);

/*
 * Each deletes tickets of one file and makes their blobs unwanted: those under counted leases, without
 * telling `lost`; all, as the content is out of date; or those under a lease that has lost a blob.
 * The second returns whether there were any.
 */
void tickets_drop(struct tickets *tickets, uint64_t ino);
bool tickets_outdate(struct tickets *tickets, uint64_t ino);
void tickets_invalidate(struct tickets *tickets, uint64_t ino, uint64_t lease);

/* Files that had only some parts counted when all tickets were last read. The caller unrefs the array. */
GArray *tickets_take_partial_files(struct tickets *tickets);

/* Makes up to PART_CHUNKS_MAX blobs that have no ticket unwanted. */
void tickets_discard(struct tickets *tickets, uint64_t lease, const struct blob_name *names, size_t count);

/* The oldest unwanted blobs under a lease. Once they are unstaged, give the same to tickets_unstaged. */
struct unstage_batch {
	uint64_t lease, last, cost;
	size_t count;
	struct blob_name names[UNSTAGE_BLOBS_MAX];
};
void tickets_next_unstage(struct tickets *tickets, uint64_t lease, struct unstage_batch *batch);
void tickets_unstaged(struct tickets *tickets, const struct unstage_batch *batch);

/* Deletes a file's tickets, for when there is no struct tickets to keep the sums. */
void tickets_erase(struct db *db, uint64_t ino);
