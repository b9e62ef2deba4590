#include "client-proxy/cache/backfill.h"

#include <fcntl.h>

#include "common/base/files.h"

enum { CHUNKS_PER_TURN = 16, JOBS_MAX = 64 };

struct backfill_job {
	uint64_t ino;
	int fd;
	GArray *chunks; /* that are left */
};

struct backfill {
	struct loop *loop;
	struct link *link;
	backfill_store_fn store;
	void *context;
	GQueue jobs;
	struct timer turn;
};

static void free_job(void *context)
{
	struct backfill_job *job = context;
	close_fd(&job->fd);
	g_array_unref(job->chunks);
	g_free(job);
}

static GBytes *read_chunk(const struct backfill_job *job, uint64_t index)
{
	g_autofree void *data = g_malloc(CHUNK_SIZE);
	if (read_at(job->fd, data, CHUNK_SIZE, index * CHUNK_SIZE) != CHUNK_SIZE)
		return NULL;
	return g_bytes_new_take(g_steal_pointer(&data), CHUNK_SIZE);
}

static void take_turn(void *context)
{
	struct backfill *backfill = context;
	for (int i = 0; i < CHUNKS_PER_TURN && backfill->jobs.head; i++) {
		struct backfill_job *job = backfill->jobs.head->data;
		if (!job->chunks->len) {
			free_job(g_queue_pop_head(&backfill->jobs));
			continue;
		}
		struct chunk_key key = {job->ino, ranges_at(job->chunks, 0)->start};
		ranges_remove(job->chunks, (struct extent){key.index, key.index + 1});
		g_autoptr(GBytes) bytes = read_chunk(job, key.index);
		if (bytes)
			backfill->store(backfill->context, key, bytes);
	}
	if (backfill->jobs.head)
		timer_start(&backfill->turn, backfill->loop, 0, take_turn, backfill);
}

void backfill_add(struct backfill *backfill, uint64_t ino, const char *path, const GArray *chunks)
{
	int fd = backfill->jobs.length < JOBS_MAX ? open(path, O_RDONLY | O_CLOEXEC) : -1;
	if (fd < 0)
		return;
	struct backfill_job *job = g_new(struct backfill_job, 1);
	*job = (struct backfill_job){ino, fd, ranges_new()};
	g_array_append_vals(job->chunks, chunks->data, chunks->len);
	g_queue_push_tail(&backfill->jobs, job);
	timer_within(&backfill->turn, backfill->loop, 0, take_turn, backfill);
}

static const struct backfill_job *job_of(const struct backfill *backfill, struct chunk_key key)
{
	for (const GList *each = backfill->jobs.head; each; each = each->next) {
		const struct backfill_job *job = each->data;
		const struct extent *next = ranges_at(job->chunks, ranges_search(job->chunks, key.index));
		if (job->ino == key.ino && next && next->start <= key.index)
			return job;
	}
	return NULL;
}

bool backfill_has(const struct backfill *backfill, struct chunk_key key)
{
	return job_of(backfill, key);
}

GBytes *backfill_get(const struct backfill *backfill, struct chunk_key key)
{
	const struct backfill_job *job = job_of(backfill, key);
	return job ? read_chunk(job, key.index) : NULL;
}

void backfill_drop(struct backfill *backfill, uint64_t ino, uint64_t first, uint64_t end)
{
	for (const GList *each = backfill->jobs.head; each; each = each->next) {
		struct backfill_job *job = each->data;
		if (!ino || job->ino == ino)
			ranges_remove(job->chunks, (struct extent){first, end});
	}
}

/* After a reconnect, a write that the pump has lost goes back into the log, and its data file may change. */
static void on_link(void *backfill, bool up)
{
	if (up)
		backfill_drop(backfill, 0, 0, UINT64_MAX);
}

struct backfill *backfill_new(struct loop *loop, struct link *link, backfill_store_fn store, void *context)
{
	struct backfill *backfill = g_new(struct backfill, 1);
	*backfill = (struct backfill){.loop = loop, .link = link, .store = store, .context = context};
	link_watch(link, on_link, backfill);
	return backfill;
}

void backfill_free(struct backfill *backfill)
{
	link_unwatch(backfill->link, backfill);
	timer_stop(&backfill->turn);
	g_queue_clear_full(&backfill->jobs, free_job);
	g_free(backfill);
}
