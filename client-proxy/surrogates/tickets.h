/*
 * Stores the tickets, and the blobs that wait to be unstaged. Both are in the database, and only sums are
 * kept in memory. Call it on the event loop, unless a function says otherwise.
 *
 * A ticket records what a surrogate holds of one part of a file (staged_part.h). A part may have a ticket
 * under each of several leases. A ticket "covers" its part if it is confirmed and lacks no chunk.
 *
 * A lease is "counted" while its surrogate is one that we fill: not away, not on standby, and not left out by
 * `stage --to`. A file is staged when every part is covered under a counted lease. Tickets under other
 * leases are kept, and can still be read. When a lease ends, its tickets are void at once, and are deleted in
 * the background.
 */
#pragma once

#include "client-proxy/surrogates/ticket_rows.h"
#include "common/base/loop.h"

struct tickets;

/*
 * `lost` is called for each file that stops being staged, and with -EAGAIN for one that is staged in part and
 * loses blobs. It must not call into this module.
 */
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

/* How much of a file has tickets under counted leases. */
struct coverage {
	bool whole;
	uint64_t size, bytes;	 /* by the confirmed tickets */
	uint64_t bytes_anywhere; /* the same, with the other leases */
	struct part_sums held;	 /* by all tickets, confirmed or not */
};
struct coverage tickets_coverage(struct tickets *tickets, uint64_t ino);

/* The first part, from `part` on, that is not covered under a counted lease. It may lie past the end. */
uint64_t tickets_next_gap(struct tickets *tickets, uint64_t ino, uint64_t part);

/* The chunks of a part from `first` up to `end`. */
struct chunk_span {
	unsigned first, end;
};

/* Whether a confirmed ticket under a counted lease has all of these chunks that lie within the file. */
bool tickets_have_chunks(struct tickets *tickets, uint64_t ino, uint64_t part, struct chunk_span chunks);

/* Any thread may call these two with its own connection. They implement placement_each, and give `held`. */
void tickets_each_file(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost),
		       void *context);
struct part_sums tickets_held(struct db *db, uint64_t ino);

/* Where one chunk is staged, with all that is needed to fetch, verify and decrypt it. */
struct chunk_ref {
	uint64_t lease, ino, chunk;
	uint8_t key[BLOB_KEY_SIZE];
	struct blob_name name;
};

enum chunk_state {
	CHUNK_NOT_STAGED,
	CHUNK_UNCONFIRMED, /* an unconfirmed ticket has it, from content that may or may not have changed here
			    */
	CHUNK_IS_ZEROS,
	CHUNK_HAS_BLOB,
};

/*
 * Looks for a chunk under the leases whose `rank` is not negative. With CHUNK_HAS_BLOB, fills in `ref` from
 * the lease with the lowest rank.
 */
enum chunk_state tickets_find_chunk(struct tickets *tickets, uint64_t ino, uint64_t chunk,
				    int64_t (*rank)(void *context, uint64_t lease), void *context,
				    struct chunk_ref *ref);

/* Whether a ticket still names the blob. */
bool tickets_ref_is_valid(struct tickets *tickets, const struct chunk_ref *ref);

/* Visits each blob that has a ticket under `lease`. */
void tickets_each_blob(struct tickets *tickets, uint64_t lease,
		       void (*visit)(void *context, uint64_t ino, const struct blob_name *name),
		       void *context);

/*
 * Merges a good ticket for a part of a file of `size` bytes into the one that the lease has, and queues the
 * blobs that it replaces for unstaging. If the part is covered already, its own blobs are queued instead. It
 * is ignored if the lease has ended.
 */
void tickets_add(struct tickets *tickets, uint64_t lease, uint64_t ino, uint64_t size, uint64_t part,
		 const struct ticket *ticket);

/*
 * Stores a part that the pump made under a standing order, in place of the lease's ticket. That ticket's
 * blobs are not queued, since the part may name them too. An unconfirmed part does not replace a covered one.
 */
void tickets_replace(struct tickets *tickets, uint64_t lease, uint64_t ino, const struct staged_part *staged);

/* Confirms the part's tickets under all leases, and queues the blobs that do not match for unstaging. */
void tickets_confirm(struct tickets *tickets, uint64_t ino, uint64_t size, uint64_t part,
		     const struct part_digests *digests);

/*
 * Call when the content may have changed. Makes the file's tickets unconfirmed, and deletes those that have
 * no digests. If the file was staged, `lost` gets `error`, unless that is 0. Returns whether it had tickets.
 */
bool tickets_outdate(struct tickets *tickets, uint64_t ino, int error);

/* Outdates the tickets of `from`, and gives them to `to`, which must have none. `lost` is not called. */
void tickets_pass(struct tickets *tickets, uint64_t from, uint64_t to);

/*
 * Deletes the file's tickets under counted leases, and queues their blobs for unstaging. `lost` is not
 * called.
 */
void tickets_drop(struct tickets *tickets, uint64_t ino);

/* The same for all leases. Calls `lost` if the file was staged. */
void tickets_drop_everywhere(struct tickets *tickets, uint64_t ino);

/* The same for the unconfirmed tickets of which no chunk fits a file of `size` bytes. With 0, that is all. */
void tickets_drop_unconfirmed(struct tickets *tickets, uint64_t ino, uint64_t size);

/* The same for one lease. May call `lost`. */
void tickets_invalidate(struct tickets *tickets, uint64_t ino, uint64_t lease);

/*
 * Forgets those of the file's blobs under `lease` that the surrogate has lost, so that only they are staged
 * again. May call `lost`.
 */
void tickets_forget_lost(struct tickets *tickets, uint64_t ino, uint64_t lease,
			 bool (*is_lost)(void *context, const struct blob_name *name), void *context);

/* Lets `move` give each of the file's blobs under `lease` a new place. It returns whether it did. */
void tickets_move_blobs(struct tickets *tickets, uint64_t ino, uint64_t lease,
			bool (*move)(void *context, struct blob_name *name), void *context);

/* Under counted leases, drops every blob of the file but those that `kept` names. `lost` is not called. */
void tickets_trim(struct tickets *tickets, uint64_t ino,
		  struct chunk_span (*kept)(const void *context, uint64_t part), const void *context);

/* The same for one part under one lease. */
void tickets_drop_part(struct tickets *tickets, uint64_t ino, uint64_t part, uint64_t lease);

/*
 * Returns the inos of the files that were only partly staged when the whole table was last read, or have lost
 * blobs since, and clears that list. The caller unrefs the array.
 */
GArray *tickets_take_partial_files(struct tickets *tickets);

/* Queues up to PART_CHUNKS_MAX blobs that have no ticket for unstaging. */
void tickets_discard(struct tickets *tickets, uint64_t lease, const struct blob_name *names, size_t count);

/* Empties that queue. */
void tickets_forget_unwanted(struct tickets *tickets, uint64_t lease);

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

/*
 * Like tickets_outdate, or if the file `is_gone` tickets_drop_everywhere, for use after tickets_free. The
 * next mount finds the blobs that it leaves behind.
 */
void tickets_outdate_stored(struct db *db, uint64_t ino, bool is_gone);
