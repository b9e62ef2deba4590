#include "client-proxy/cache/prefetcher.h"

#include <errno.h>

enum { FETCHES_MAX = 32, CHECKS_A_TURN = 1000, MISSES_MAX = 10000 };

struct fill {
	struct prefetcher *prefetcher;
	uint64_t ino, first, end; /* chunks */
	uint64_t next;
	unsigned fetches;
	int error;
	bool is_miss;
	void (*done)(void *context, int error);
	void *context;
	GList link;
};

struct prefetcher {
	struct content_parts parts;
	struct fetcher *fetcher;
	GQueue fills; /* those at the head are under way */
	unsigned fetches, misses, misses_queued;
	struct timer work;
};

static void work(void *context);

static void wake(struct prefetcher *prefetcher)
{
	timer_within(&prefetcher->work, prefetcher->parts.loop, 0, work, prefetcher);
}

static void on_arrival(void *context, const struct chunk_arrival *arrival)
{
	struct fill *fill = context;
	if (arrival->error != -EAGAIN && !fill->error)
		fill->error = arrival->fleeting ? -ESTALE : arrival->error;
	fill->fetches--;
	fill->prefetcher->fetches--;
	wake(fill->prefetcher);
}

static void end_fill(struct prefetcher *prefetcher, struct fill *fill, uint64_t size)
{
	g_queue_unlink(&prefetcher->fills, &fill->link);
	prefetcher->misses_queued -= fill->is_miss;
	if (fill->is_miss && fill->error != -EHOSTUNREACH)
		db_run(prefetcher->parts.db, "DELETE FROM misses WHERE ino = ? AND part = ?", "ii", fill->ino,
		       fill->first);
	if (fill->done && !fill->error && cache_file_bytes(prefetcher->parts.cache, fill->ino) < size)
		fill->error = -ENOSPC;
	if (fill->done)
		fill->done(fill->context, fill->error);
	g_free(fill);
}

static void work(void *context)
{
	struct prefetcher *prefetcher = context;
	int checks = 0;
	for (GList *each = prefetcher->fills.head, *next; each && prefetcher->fetches < FETCHES_MAX;
	     each = next) {
		struct fill *fill = each->data;
		struct attr attr;
		next = each->next;
		if (!mirror_attr(prefetcher->parts.db, fill->ino, &attr))
			fill->error = -ENOENT;
		uint64_t end = MIN(fill->end, chunk_count(attr.size));
		for (; !fill->error && fill->next < end && prefetcher->fetches < FETCHES_MAX; fill->next++) {
			if (checks++ > CHECKS_A_TURN) {
				wake(prefetcher);
				return;
			}
			struct chunk_key key = {fill->ino, fill->next};
			if (cache_has(prefetcher->parts.cache, key))
				continue;
			fill->fetches++;
			prefetcher->fetches++;
			fetcher_get(prefetcher->fetcher, key, 0, on_arrival, fill);
		}
		if (!fill->fetches)
			end_fill(prefetcher, fill, attr.size);
	}
}

static struct fill *add(struct prefetcher *prefetcher, uint64_t ino, uint64_t first, uint64_t end)
{
	struct fill *fill = g_new(struct fill, 1);
	*fill = (struct fill){prefetcher, ino, first, end, first, .link.data = fill};
	g_queue_push_tail_link(&prefetcher->fills, &fill->link);
	wake(prefetcher);
	return fill;
}

void prefetcher_add(struct prefetcher *prefetcher, uint64_t ino, void (*done)(void *context, int error),
		    void *context)
{
	struct fill *fill = add(prefetcher, ino, 0, UINT64_MAX);
	fill->done = done;
	fill->context = context;
}

void prefetcher_outdate(struct prefetcher *prefetcher, uint64_t ino)
{
	for (GList *each = prefetcher->fills.head; each; each = each->next) {
		struct fill *fill = each->data;
		if (fill->ino == ino)
			fill->next = fill->first;
	}
}

void prefetcher_note_miss(struct prefetcher *prefetcher, struct chunk_key key)
{
	struct attr attr;
	mirror_attr(prefetcher->parts.db, key.ino, &attr);
	if (attr.size <= cache_room(prefetcher->parts.cache) / 2)
		key.index = 0;
	if (prefetcher->misses < MISSES_MAX &&
	    !db_int(prefetcher->parts.db, "SELECT 1 FROM misses WHERE ino = ? AND part = ?", "ii", key.ino,
		    key.index)) {
		prefetcher->misses++;
		db_run(prefetcher->parts.db, "INSERT INTO misses VALUES(?, ?)", "ii", key.ino, key.index);
	}
}

/* A file that fits the cache with ease comes whole; of a larger one, the part that was missed. */
static void fetch_misses(void *context, bool up)
{
	struct prefetcher *prefetcher = context;
	if (!up || prefetcher->misses_queued)
		return;
	uint64_t room = cache_room(prefetcher->parts.cache);
	DB_EACH(row, prefetcher->parts.db, "SELECT ino, part FROM misses", "") {
		uint64_t ino = db_column_int(row, 0), first = db_column_int(row, 1);
		struct attr attr;
		mirror_attr(prefetcher->parts.db, ino, &attr);
		add(prefetcher, ino, first, attr.size <= room / 2 ? UINT64_MAX : first + 1)->is_miss = true;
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

struct prefetcher *prefetcher_new(const struct content_parts *parts, struct fetcher *fetcher)
{
	struct prefetcher *prefetcher = g_new0(struct prefetcher, 1);
	prefetcher->parts = *parts;
	prefetcher->fetcher = fetcher;
	prefetcher->misses = db_int(parts->db, "SELECT count(*) FROM misses", "");
	link_watch(parts->link, fetch_misses, prefetcher);
	volumes_watch(parts->volumes, on_volumes, prefetcher);
	return prefetcher;
}

void prefetcher_free(struct prefetcher *prefetcher)
{
	link_unwatch(prefetcher->parts.link, prefetcher);
	volumes_unwatch(prefetcher->parts.volumes, prefetcher);
	while (prefetcher->fills.head) {
		struct fill *fill = prefetcher->fills.head->data;
		fill->error = -EHOSTUNREACH;
		end_fill(prefetcher, fill, 0);
	}
	timer_stop(&prefetcher->work);
	g_free(prefetcher);
}
