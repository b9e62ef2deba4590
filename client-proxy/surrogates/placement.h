/*
 * The pool's interface for staging. The caller (hoard/) says which files it wants staged, and the pool
 * chooses surrogates for them. placement.c implements it, mostly through placement_jobs.h.
 *
 * Room and costs are in bytes, as the surrogates count them against their quotas. Offer files in rank order
 * with placement_stage until it returns -EAGAIN, and go on after each `ready` event. Call it on the event
 * loop, unless a function says otherwise.
 */
#pragma once

#include "client-proxy/surrogates/pool.h"
#include "common/proto/estimates.h"

/* Called from the loop, never from inside a placement_ call. Each may call any placement_ function. */
struct placement_events {
	/*
	 * The whole file is staged, or its portion. This also follows when a file that was only touched is
	 * found unchanged. `bytes` is the file's size, or what the portion has gained.
	 */
	void (*staged)(void *context, uint64_t ino, uint64_t bytes);
	/*
	 * An accepted file was given up, and its room is free. -ENOSPC: it did not fit after all.
	 * -ESTALE: it changed or went. -EAGAIN: there is no surrogate left, or the export is away. Any other
	 * error is the file's own. While the link is down or a surrogate rests, files simply stay pending.
	 */
	void (*failed)(void *context, uint64_t ino, int error);
	/*
	 * A file is no longer staged: -ESTALE if it changed or was deleted, -EAGAIN if its surrogate went
	 * away or lost it.
	 */
	void (*lost)(void *context, uint64_t ino, int error);
	/* placement_room, placement_room_is_known or placement_blocked_reason may have changed. */
	void (*room_changed)(void *context);
	/* placement_stage has said -EAGAIN, and is worth calling again. */
	void (*ready)(void *context);
};

/* Sets the one watcher. No event is delivered after pool_stop. */
void placement_watch(struct pool *pool, const struct placement_events *events, void *context);

/*
 * The sum of the quotas of the surrogates that we fill, and how much of it is staged or being staged. A
 * resting surrogate counts, since it is expected back. One that is away or was dropped does not.
 */
uint64_t placement_room(const struct pool *pool);
uint64_t placement_used(const struct pool *pool);

/*
 * False while a surrogate is connecting for the first time or registering again, since the room may soon
 * grow. Also false until the tickets that the pump made in our absence have been collected.
 */
bool placement_room_is_known(const struct pool *pool);

/* A message that says why nothing can be staged now, or NULL. Valid until the loop's next turn. */
const char *placement_blocked_reason(const struct pool *pool);

/*
 * While `spare` is set, no blob may cross the laptop's own link. The pump then seals everything. If a
 * surrogate can only be filled over that link, staging is held: pending files fail with -EAGAIN, and the
 * caller must offer no more. A `room_changed` event follows when placement_is_held changes.
 */
void placement_spare_link(struct pool *pool, bool spare);
bool placement_is_held(const struct pool *pool);

/*
 * What a file that is not staged is expected to cost. It allows for holes, and for blobs that are kept from
 * an earlier version. Pass placement_holds_any as `holds_any`; false saves the lookups for those blobs.
 * Another thread may call both with its own database connection.
 */
uint64_t placement_forecast(struct db *db, uint64_t ino, uint64_t size, bool holds_any);
bool placement_holds_any(struct db *db);

enum placed { PLACED_NOT, PLACED_PENDING, PLACED_STAGED };
enum placed placement_of(struct pool *pool, uint64_t ino);

/*
 * Visits every staged file with its cost, in order of ino. Another thread may call it with its own database
 * connection.
 */
void placement_each(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost), void *context);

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

/*
 * Limits what placement_stage stages of the file to a portion (portions.h) of at most `cost`, and unstages
 * the rest at once. The limit lasts until placement_drop or a `cost` of 0. Returns about how many bytes of
 * the portion are still to be staged.
 */
uint64_t placement_limit(struct pool *pool, uint64_t ino, uint64_t cost, bool follows_use);

/* How many files have a limit, and something staged. */
uint64_t placement_count_portions(const struct pool *pool);

/* Notes a read, so that a portion can hold the parts in use. Returns whether that may change a portion. */
bool placement_note_read(struct pool *pool, uint64_t ino, uint64_t size, uint64_t offset);

/* See portions_each and used_parts_each_file. Another thread may call these with its own connection. */
void placement_each_portion(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost),
			    void *context);
void placement_each_in_use(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost),
			   void *context);

/*
 * Unstages the file, or gives up staging it. Its room is free at once, and no event follows. The blobs of a
 * file with no name stay for its successor, until that room is needed.
 */
void placement_drop(struct pool *pool, uint64_t ino);

/*
 * For `stage --to URL`. Adds that surrogate, as `surrogate add` would, and makes it the only target. Until
 * this is called with NULL, placement_room, placement_used, placement_totals and placement_of refer to it
 * alone, and placement_stage copies files to it. What other surrogates hold stays, and is still read. Fails,
 * with *why, for a bad URL.
 */
int placement_set_target(struct pool *pool, const char *url, char **why);

/*
 * Has the pump go on filling that target if the laptop leaves. `inos` are the files that the plan has yet to
 * stage there, best first. Call it with NULL once the target is full.
 */
void placement_leave_to_pump(struct pool *pool, const GArray *inos);

/* Sets the paths that the pump stages while the laptop is away: highest priority first, ending in NULL. */
void placement_set_roles(struct pool *pool, const char *const *paths);
