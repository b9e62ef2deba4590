/*
 * The planner's side of the pool: it says which files are wanted, and the pool finds them a place.
 *
 * Room and costs are bytes as the surrogates count them against their quotas. Files are offered in
 * rank order with placement_stage until it says -EAGAIN, and again after each `ready`.
 */
#pragma once

#include "client-proxy/surrogates/pool.h"

/* Called from the loop, never from inside a placement_ call. Each may call any placement_ function. */
struct placement_events {
	/* The whole file is staged; placement_cost now gives its real cost. */
	void (*staged)(void *context, uint64_t ino);
	/*
	 * An accepted file was given up, and nothing of it is kept. -ENOSPC: it did not fit after all.
	 * -ESTALE: it changed or went. -EAGAIN: there is no surrogate left, or the export is away. Any other
	 * error is the file's own. While the link is down or a surrogate rests, files simply stay pending.
	 */
	void (*failed)(void *context, uint64_t ino, int error);
	/* A staged file is staged no longer: -ESTALE if it changed or went, -EAGAIN if its surrogate did. */
	void (*lost)(void *context, uint64_t ino, int error);
	/* placement_room, placement_room_is_known or placement_blocked_reason may have changed. */
	void (*room_changed)(void *context);
	/* placement_stage has said -EAGAIN, and is worth calling again. */
	void (*ready)(void *context);
};

/* There is one watcher. No event follows pool_stop. */
void placement_watch(struct pool *pool, const struct placement_events *events, void *context);

/*
 * The sum of the quotas of the surrogates in use, and what is staged or under way on them. One that is
 * resting still counts, since it is expected back; one that stays away or lies does not.
 */
uint64_t placement_room(const struct pool *pool);
uint64_t placement_used(const struct pool *pool);

/* False while some surrogate is being tried for the first time or registered anew: room may soon grow. */
bool placement_room_is_known(const struct pool *pool);

/* Why nothing can be staged at present, for people; or NULL. Good until the loop's next turn. */
const char *placement_blocked_reason(const struct pool *pool);

/* The most that a file of `size` bytes can cost. Pure, so any thread may call it. */
uint64_t placement_estimate(uint64_t size);

enum placed { PLACED_NOT, PLACED_PENDING, PLACED_STAGED };
enum placed placement_of(struct pool *pool, uint64_t ino);

/* What the file costs if it is staged, and otherwise placement_estimate(size). */
uint64_t placement_cost(struct pool *pool, uint64_t ino, uint64_t size);

/*
 * Visits every file that has a ticket, in order of ino, with the bytes of it that are staged and their
 * cost. It takes any connection, so another thread can use it with one of its own.
 */
void placement_each(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t bytes, uint64_t cost),
		    void *context);

/* Whole files and their plaintext bytes: those staged, and those accepted and still under way. */
struct placement_totals {
	uint64_t files, bytes, pending_files, pending_bytes;
};
struct placement_totals placement_totals(const struct pool *pool);

/*
 * Starts to stage the mirror's version of a regular file, on the nearest surrogates that have room.
 * Returns 0, and then `staged` or `failed` follows; -EALREADY if it is staged, under way or empty;
 * -ENOENT; -ENOSPC if it needs more than is free, so drop something first; or -EAGAIN if enough is
 * under way, the link is down or no surrogate answers. An `urgent` file goes ahead of those waiting.
 */
int placement_stage(struct pool *pool, uint64_t ino, bool urgent);

/* Unstages the file, or gives up staging it. Its room is free at once, and no event follows. */
void placement_drop(struct pool *pool, uint64_t ino);

/*
 * For `stage --to URL`: adds that surrogate as `surrogate add` would, and until this is called with
 * NULL, room, use, totals and placement_of speak of it alone, and placement_stage copies files there.
 * What other surrogates hold stays, and is still read. Fails, with *why, for a bad URL.
 */
int placement_set_target(struct pool *pool, const char *url, char **why);
