/*
 * Looks after the tickets of files that have changed or lost their name. Their blobs are kept, because the
 * next version or a successor (metadata/successors.h) can probably use most of them.
 *
 * They are spare until the file is staged again. Spare tickets go when their room is needed, and at the
 * latest an hour after the file became quiet. The table `spare_files` lists these files, each with the next
 * step that is due. Call it on the event loop, unless a function says otherwise.
 */
#pragma once

#include "client-proxy/surrogates/pool.h"
#include "client-proxy/surrogates/tickets.h"

/* `due` is wall-clock time. */
#define SPARE_TICKETS_SCHEMA                                            \
	"CREATE TABLE spare_files(ino INTEGER PRIMARY KEY, step, due);" \
	"CREATE INDEX spare_files_by_due ON spare_files(step, due);"

struct spare_tickets;

struct spare_hooks {
	bool (*is_pending)(void *context, uint64_t ino); /* whether the file is being staged */
	/* Starts to confirm a file that may only have been touched. False if too much is under way. */
	bool (*check)(void *context, uint64_t ino);
	task_fn changed; /* tickets have changed; it should only start a timer */
	void *context;
};

/* Borrows `tickets`. */
struct spare_tickets *spare_tickets_new(const struct pool_parts *parts, struct tickets *tickets,
					const struct spare_hooks *hooks);
void spare_tickets_free(struct spare_tickets *spares);

/* Call for each change in the mirror. Returns whether it concerned any ticket. */
bool spare_tickets_follow(struct spare_tickets *spares, const struct mirror_change *change);

/* The same after spare_tickets_free and tickets_free, so that the next mount reads no outdated ticket. */
void spare_tickets_follow_stored(struct db *db, const struct mirror_change *change);

/* Call when the link goes up or down. No step is taken while it is down, since nothing can be staged again.
 */
void spare_tickets_link_changed(struct spare_tickets *spares);

/* Makes the file's tickets spare, when it was staged in part and is given up for now. */
void spare_tickets_keep(struct spare_tickets *spares, uint64_t ino);

/* Call when the file is staged. Only what is unconfirmed on other surrogates stays spare. */
void spare_tickets_staged(struct spare_tickets *spares, uint64_t ino);

/*
 * Call when the file is no longer wanted. Drops its tickets, unless it has just changed, or has no name and
 * may get a successor.
 */
void spare_tickets_release(struct spare_tickets *spares, uint64_t ino);

/* Whether the file has no name, is not open, and is not the base of an unsent change. */
bool spare_tickets_may_pass(const struct spare_tickets *spares, uint64_t ino);

/*
 * If the file has no tickets, gives it those of a predecessor that has no name, is not open, and is not the
 * base of an unsent change. Returns whether it did.
 */
bool spare_tickets_inherit(struct spare_tickets *spares, uint64_t ino);

/* The nameless predecessor that has tickets, or 0. Any thread may call it with its own connection. */
uint64_t spare_tickets_donor(struct db *db, uint64_t ino);

/* Drops the spare tickets of one file other than `except`, to make room. False if none is left. */
bool spare_tickets_evict(struct spare_tickets *spares, uint64_t except);
