#include <errno.h>

#include "client-proxy/surrogates/pool_private.h"
#include "client-proxy/surrogates/portions.h"

void placement_watch(struct pool *pool, const struct placement_events *events, void *context)
{
	event_queue_watch(pool->event_queue, events, context);
}

uint64_t placement_room(const struct pool *pool)
{
	return pool->stopped ? 0 : placement_jobs_room(pool->placement_jobs);
}

uint64_t placement_used(const struct pool *pool)
{
	return pool->stopped ? 0 : placement_jobs_used(pool->placement_jobs);
}

/* Also checks the value from the last review, since a surrogate's quota is counted only from then on. */
bool placement_room_is_known(const struct pool *pool)
{
	return pool->stopped || (pool->room_is_known && placement_jobs_room_is_known(pool->placement_jobs));
}

const char *placement_blocked_reason(const struct pool *pool)
{
	return pool->stopped || placement_jobs_room_is_known(pool->placement_jobs) ||
			       !link_is_up(pool->parts.link)
		       ? pool->blocked_reason
		       : NULL;
}

void placement_spare_link(struct pool *pool, bool spare)
{
	if (pool->stopped)
		return;
	placement_jobs_spare_link(pool->placement_jobs, spare);
	if (placement_is_held(pool) != pool->is_held)
		pool_review_soon(pool);
}

bool placement_is_held(const struct pool *pool)
{
	return !pool->stopped && placement_jobs_is_held(pool->placement_jobs);
}

enum placed placement_of(struct pool *pool, uint64_t ino)
{
	if (pool->stopped)
		return PLACED_NOT;
	if (placement_jobs_is_pending(pool->placement_jobs, ino))
		return PLACED_PENDING;
	return tickets_coverage(pool->tickets, ino).whole ? PLACED_STAGED : PLACED_NOT;
}

void placement_each(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost), void *context)
{
	tickets_each_file(db, visit, context);
}

struct placement_totals placement_totals(const struct pool *pool)
{
	return pool->stopped ? (struct placement_totals){0} : placement_jobs_totals(pool->placement_jobs);
}

int placement_stage(struct pool *pool, uint64_t ino, bool urgent)
{
	pool_review_soon(pool);
	return pool->stopped ? -EAGAIN : placement_jobs_stage(pool->placement_jobs, ino, urgent);
}

uint64_t placement_limit(struct pool *pool, uint64_t ino, uint64_t cost, bool follows_use)
{
	pool_review_soon(pool);
	return pool->stopped ? 0 : placement_jobs_limit(pool->placement_jobs, ino, cost, follows_use);
}

uint64_t placement_count_portions(const struct pool *pool)
{
	return portions_count(pool->parts.db);
}

bool placement_note_read(struct pool *pool, uint64_t ino, uint64_t size, uint64_t offset)
{
	return size > PART_SIZE && !pool->stopped && pool_surrogates(pool)->len &&
	       used_parts_note(pool->used_parts, ino, offset);
}

void placement_each_portion(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost),
			    void *context)
{
	portions_each(db, visit, context);
}

void placement_each_in_use(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost),
			   void *context)
{
	used_parts_each_file(db, visit, context);
}

void placement_drop(struct pool *pool, uint64_t ino)
{
	pool_review_soon(pool);
	if (!pool->stopped)
		placement_jobs_drop(pool->placement_jobs, ino);
}

int placement_set_target(struct pool *pool, const char *url, char **why)
{
	struct surrogate *surrogate = NULL;
	int error = url && !pool->stopped
			    ? surrogate_list_add(pool->surrogate_list, url, NULL, &surrogate, why)
			    : 0;
	if (error || pool->stopped)
		return error;
	if (surrogate && surrogate->state != SURROGATE_ACTIVE)
		surrogate_reset_faults(surrogate);
	surrogate_list_set_target(pool->surrogate_list, surrogate);
	surrogate_list_sync_leases(pool->surrogate_list);
	pool_notify_room(pool, true);
	pool_review_soon(pool);
	return 0;
}

void placement_leave_to_pump(struct pool *pool, const GArray *inos)
{
	const struct surrogate *target = pool->stopped ? NULL : surrogate_list_target(pool->surrogate_list);
	if (target && target->lease)
		standing_order_set_fill(pool->standing_order, target->lease, inos);
}

void placement_set_roles(struct pool *pool, const char *const *paths)
{
	pool_review_soon(pool);
	if (!pool->stopped)
		standing_order_set_roles(pool->standing_order, paths);
}
