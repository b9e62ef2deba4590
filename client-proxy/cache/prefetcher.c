#include "client-proxy/cache/prefetcher.h"

#include <errno.h>

#include "client-proxy/cache/speculative_fetcher.h"

enum { FETCHES_MAX = 32, CHECKS_PER_TURN = 1000, MISSES_MAX = 10000 };

struct prefetch_job {
	struct prefetcher *prefetcher;
	uint64_t ino, first, end; /* chunks */
	uint64_t next, last_end;  /* the latter is `end`, cut to the file's size as last seen */
	unsigned fetches;
	int error;
	bool is_miss, is_speculative;
	bool awaits_map, map_failed; /* of a sparse file's holes */
	void (*done)(void *context, int error);
	void *context;
	GList link;
};

struct prefetcher {
	struct content_parts parts;
	struct fetcher *fetcher;
	struct holes *holes;
	const struct backfill *backfill;
	GQueue jobs; /* those at the head are under way */
	GQueue speculative_jobs;
	struct speculative_fetcher *speculative_fetcher;
	unsigned fetches, misses, misses_queued;
	bool reads_bucket; /* the latest fetch did */
	struct timer work;
};

static void work(void *context);

static void wake(void *context)
{
	struct prefetcher *prefetcher = context;
	timer_within(&prefetcher->work, prefetcher->parts.loop, 0, work, prefetcher);
}

static void end_fetch(void *context, int error)
{
	struct prefetch_job *job = context;
	if (error != -EAGAIN && !job->error)
		job->error = error;
	job->fetches--;
	wake(job->prefetcher);
}

static void on_fetched(void *context, const struct fetch_result *result)
{
	struct prefetch_job *job = context;
	job->prefetcher->fetches--;
	end_fetch(job, result->unstable ? -ESTALE : result->error);
}

static void on_mapped(void *context, int error)
{
	struct prefetch_job *job = context;
	job->awaits_map = false;
	job->map_failed = error;
	wake(job->prefetcher);
}

/*
 * Fetches the job's next chunk, or passes over those that need no fetch, or asks where the holes are. Returns
 * false if the job, and those behind it, must wait.
 */
static bool take_step(struct prefetcher *prefetcher, struct prefetch_job *job, const struct attr *attr)
{
	struct chunk_key key = {job->ino, job->next};
	job->next = cache_has(prefetcher->parts.cache, key) ? key.index + 1
							    : holes_skip_empty(prefetcher->holes, key);
	if (job->next > key.index)
		return true;
	if (job->is_speculative && !speculative_fetcher_can_take(prefetcher->speculative_fetcher, key))
		return false;
	job->awaits_map = !job->map_failed && holes_is_worth_mapping(prefetcher->holes, key, attr);
	if (job->awaits_map) {
		holes_map(prefetcher->holes, key.ino, key.index * CHUNK_SIZE, false, on_mapped, job);
		return true;
	}
	job->next++;
	holes_note_miss(prefetcher->holes, key, attr);
	if (job->is_speculative) {
		job->error = speculative_fetcher_get(prefetcher->speculative_fetcher, key,
						     chunk_length(attr->size, key.index), end_fetch, job);
		job->fetches += !job->error;
		return true;
	}
	job->fetches++;
	prefetcher->fetches++;
	prefetcher->reads_bucket = pool_holds_in_bucket(prefetcher->parts.pool, key.ino, key.index);
	fetcher_get(prefetcher->fetcher, key, 0, on_fetched, job);
	return true;
}

static void end_job(struct prefetcher *prefetcher, struct prefetch_job *job, uint64_t size)
{
	g_queue_unlink(job->is_speculative ? &prefetcher->speculative_jobs : &prefetcher->jobs, &job->link);
	prefetcher->misses_queued -= job->is_miss;
	if (job->is_miss && job->error != -EHOSTUNREACH)
		db_run(prefetcher->parts.db, "DELETE FROM misses WHERE ino = ? AND part = ?", "ii", job->ino,
		       job->first);
	if (job->done && !job->error &&
	    cache_file_bytes(prefetcher->parts.cache, job->ino) +
			    holes_empty_bytes(prefetcher->holes, job->ino) <
		    size)
		job->error = -ENOSPC;
	if (job->done)
		job->done(job->context, job->error);
	g_free(job);
}

static void work_on(struct prefetcher *prefetcher, const GQueue *jobs)
{
	int checks = 0;
	for (GList *each = jobs->head, *next; each && prefetcher->fetches < FETCHES_MAX; each = next) {
		struct prefetch_job *job = each->data;
		struct attr attr;
		next = each->next;
		if (job->fetches && job->next >= job->last_end)
			continue;
		if (!mirror_attr(prefetcher->parts.db, job->ino, &attr))
			job->error = -ENOENT;
		uint64_t end = MIN(job->end, chunk_count(attr.size));
		job->last_end = end;
		while (!job->error && !job->awaits_map && job->next < end &&
		       prefetcher->fetches < FETCHES_MAX) {
			/* A chunk that the backfill has will be cached in a moment. */
			if (checks++ > CHECKS_PER_TURN ||
			    backfill_has(prefetcher->backfill, (struct chunk_key){job->ino, job->next})) {
				wake(prefetcher);
				return;
			}
			if (!take_step(prefetcher, job, &attr))
				return;
		}
		if (!job->fetches && !job->awaits_map)
			end_job(prefetcher, job, attr.size);
	}
}

static void work(void *context)
{
	struct prefetcher *prefetcher = context;
	/* Fetches that start together share a request to a bucket. */
	if (prefetcher->reads_bucket && prefetcher->fetches > FETCHES_MAX / 2)
		return;
	work_on(prefetcher, &prefetcher->jobs);
	work_on(prefetcher, &prefetcher->speculative_jobs);
}

static struct prefetch_job *add(struct prefetcher *prefetcher, GQueue *jobs, uint64_t ino, uint64_t first,
				uint64_t end)
{
	struct prefetch_job *job = g_new(struct prefetch_job, 1);
	*job = (struct prefetch_job){prefetcher, ino, first, end, first, .link.data = job};
	g_queue_push_tail_link(jobs, &job->link);
	wake(prefetcher);
	return job;
}

void prefetcher_add(struct prefetcher *prefetcher, uint64_t ino, void (*done)(void *context, int error),
		    void *context)
{
	struct prefetch_job *job = add(prefetcher, &prefetcher->jobs, ino, 0, UINT64_MAX);
	job->done = done;
	job->context = context;
	/* A file that is awaited, such as a pinned one, goes ahead of those that nobody waits for. */
	GList *first_unawaited = prefetcher->jobs.head;
	while (done && first_unawaited != &job->link && ((struct prefetch_job *)first_unawaited->data)->done)
		first_unawaited = first_unawaited->next;
	if (done && first_unawaited != &job->link) {
		g_queue_unlink(&prefetcher->jobs, &job->link);
		g_queue_insert_before_link(&prefetcher->jobs, first_unawaited, &job->link);
	}
}

void prefetcher_speculate(struct prefetcher *prefetcher, uint64_t ino, void (*done)(void *context, int error),
			  void *context)
{
	struct prefetch_job *job = add(prefetcher, &prefetcher->speculative_jobs, ino, 0, UINT64_MAX);
	job->is_speculative = true;
	job->done = done;
	job->context = context;
}

/* With `ino` 0, ends them all. */
static void end_speculation(struct prefetcher *prefetcher, uint64_t ino, int error)
{
	for (GList *each = prefetcher->speculative_jobs.head; each; each = each->next) {
		struct prefetch_job *job = each->data;
		if (!job->error && (!ino || job->ino == ino)) {
			job->error = error;
			wake(prefetcher);
		}
	}
}

void prefetcher_cancel_speculation(struct prefetcher *prefetcher, bool discard)
{
	if (discard)
		speculative_fetcher_discard(prefetcher->speculative_fetcher, 0);
	end_speculation(prefetcher, 0, -ECANCELED);
}

void prefetcher_outdate(struct prefetcher *prefetcher, uint64_t ino)
{
	end_speculation(prefetcher, ino, -ESTALE);
	speculative_fetcher_discard(prefetcher->speculative_fetcher, ino);
	for (GList *each = prefetcher->jobs.head; each; each = each->next) {
		struct prefetch_job *job = each->data;
		if (job->ino == ino)
			job->next = job->first;
	}
}

/* After a miss, the whole file is fetched if it takes at most half the cache's room, or else only the chunk.
 */
static bool is_fetched_whole(const struct prefetcher *prefetcher, uint64_t ino)
{
	struct attr attr;
	mirror_attr(prefetcher->parts.db, ino, &attr);
	return holes_data_size(prefetcher->parts.db, ino, attr.size) <=
	       cache_room(prefetcher->parts.cache) / 2;
}

void prefetcher_note_miss(struct prefetcher *prefetcher, struct chunk_key key)
{
	if (is_fetched_whole(prefetcher, key.ino))
		key.index = 0;
	if (prefetcher->misses < MISSES_MAX &&
	    !db_int(prefetcher->parts.db, "SELECT 1 FROM misses WHERE ino = ? AND part = ?", "ii", key.ino,
		    key.index)) {
		prefetcher->misses++;
		db_run(prefetcher->parts.db, "INSERT INTO misses VALUES(?, ?)", "ii", key.ino, key.index);
	}
}

static void fetch_misses(void *context, bool up)
{
	struct prefetcher *prefetcher = context;
	if (!up || prefetcher->misses_queued)
		return;
	DB_EACH(row, prefetcher->parts.db, "SELECT ino, part FROM misses", "") {
		uint64_t ino = db_column_int(row, 0), first = db_column_int(row, 1);
		add(prefetcher, &prefetcher->jobs, ino, first,
		    is_fetched_whole(prefetcher, ino) ? UINT64_MAX : first + 1)
			->is_miss = true;
		prefetcher->misses_queued++;
	}
	prefetcher->misses = 0;
}

static void on_volumes(void *context)
{
	struct prefetcher *prefetcher = context;
	fetch_misses(prefetcher,
		     link_is_up(prefetcher->parts.link) && volumes_all_present(prefetcher->parts.volumes));
}

struct prefetcher *prefetcher_new(const struct content_parts *parts, struct fetcher *fetcher,
				  struct holes *holes, const struct backfill *backfill)
{
	struct prefetcher *prefetcher = g_new0(struct prefetcher, 1);
	prefetcher->parts = *parts;
	prefetcher->fetcher = fetcher;
	prefetcher->holes = holes;
	prefetcher->backfill = backfill;
	prefetcher->speculative_fetcher = speculative_fetcher_new(parts, fetcher, wake, prefetcher);
	prefetcher->misses = db_int(parts->db, "SELECT count(*) FROM misses", "");
	link_watch(parts->link, fetch_misses, prefetcher);
	volumes_watch(parts->volumes, on_volumes, prefetcher);
	return prefetcher;
}

void prefetcher_free(struct prefetcher *prefetcher)
{
	link_unwatch(prefetcher->parts.link, prefetcher);
	volumes_unwatch(prefetcher->parts.volumes, prefetcher);
	speculative_fetcher_free(prefetcher->speculative_fetcher);
	for (GList *head; (head = prefetcher->jobs.head) || (head = prefetcher->speculative_jobs.head);) {
		struct prefetch_job *job = head->data;
		job->error = -EHOSTUNREACH;
		end_job(prefetcher, job, 0);
	}
	timer_stop(&prefetcher->work);
	g_free(prefetcher);
}
