#include "client-proxy/cache/prefetcher.h"

#include <errno.h>

enum { FETCHES_MOST = 32, CHECKS_A_TURN = 1000, MISSES_MOST = 10000 };

struct fill {
	struct filler *filler;
	uint64_t ino, first, end; /* chunks */
	uint64_t next;
	unsigned fetches;
	int error;
	bool is_miss;
	void (*done)(void *context, int error);
	void *context;
	GList link;
};

struct filler {
	struct content_parts parts;
	struct supplier *supplier;
	GQueue fills; /* those at the head are under way */
	unsigned fetches, misses, misses_queued;
	struct timer work;
};

static void work(void *context);

static void wake(struct filler *filler)
{
	timer_within(&filler->work, filler->parts.loop, 0, work, filler);
}

static void on_arrival(void *context, const struct arrival *arrival)
{
	struct fill *fill = context;
	if (arrival->error != -EAGAIN && !fill->error)
		fill->error = arrival->fleeting ? -ESTALE : arrival->error;
	fill->fetches--;
	fill->filler->fetches--;
	wake(fill->filler);
}

static void end_fill(struct filler *filler, struct fill *fill, uint64_t size)
{
	g_queue_unlink(&filler->fills, &fill->link);
	filler->misses_queued -= fill->is_miss;
	if (fill->is_miss && fill->error != -EHOSTUNREACH)
		db_run(filler->parts.db, "DELETE FROM misses WHERE ino = ? AND part = ?", "ii", fill->ino,
		       fill->first);
	if (fill->done && !fill->error && cache_file_bytes(filler->parts.cache, fill->ino) < size)
		fill->error = -ENOSPC;
	if (fill->done)
		fill->done(fill->context, fill->error);
	g_free(fill);
}

static void work(void *context)
{
	struct filler *filler = context;
	int checks = 0;
	for (GList *each = filler->fills.head, *next; each && filler->fetches < FETCHES_MOST; each = next) {
		struct fill *fill = each->data;
		struct attr attr;
		next = each->next;
		if (!mirror_attr(filler->parts.db, fill->ino, &attr))
			fill->error = -ENOENT;
		uint64_t end = MIN(fill->end, chunk_count(attr.size));
		for (; !fill->error && fill->next < end && filler->fetches < FETCHES_MOST; fill->next++) {
			if (checks++ > CHECKS_A_TURN) {
				wake(filler);
				return;
			}
			struct chunk_key key = {fill->ino, fill->next};
			if (cache_has(filler->parts.cache, key))
				continue;
			fill->fetches++;
			filler->fetches++;
			supplier_get(filler->supplier, key, 0, on_arrival, fill);
		}
		if (!fill->fetches)
			end_fill(filler, fill, attr.size);
	}
}

static struct fill *add(struct filler *filler, uint64_t ino, uint64_t first, uint64_t end)
{
	struct fill *fill = g_new(struct fill, 1);
	*fill = (struct fill){filler, ino, first, end, first, .link.data = fill};
	g_queue_push_tail_link(&filler->fills, &fill->link);
	wake(filler);
	return fill;
}

void filler_add(struct filler *filler, uint64_t ino, void (*done)(void *context, int error), void *context)
{
	struct fill *fill = add(filler, ino, 0, UINT64_MAX);
	fill->done = done;
	fill->context = context;
}

void filler_outdate(struct filler *filler, uint64_t ino)
{
	for (GList *each = filler->fills.head; each; each = each->next) {
		struct fill *fill = each->data;
		if (fill->ino == ino)
			fill->next = fill->first;
	}
}

void filler_note_miss(struct filler *filler, struct chunk_key key)
{
	struct attr attr;
	mirror_attr(filler->parts.db, key.ino, &attr);
	if (attr.size <= cache_room(filler->parts.cache) / 2)
		key.index = 0;
	if (filler->misses < MISSES_MOST &&
	    !db_int(filler->parts.db, "SELECT 1 FROM misses WHERE ino = ? AND part = ?", "ii", key.ino,
		    key.index)) {
		filler->misses++;
		db_run(filler->parts.db, "INSERT INTO misses VALUES(?, ?)", "ii", key.ino, key.index);
	}
}

/* A file that fits the cache with ease comes whole; of a larger one, the part that was missed. */
static void fetch_misses(void *context, bool up)
{
	struct filler *filler = context;
	if (!up || filler->misses_queued)
		return;
	uint64_t room = cache_room(filler->parts.cache);
	DB_EACH(row, filler->parts.db, "SELECT ino, part, size FROM misses LEFT JOIN nodes USING(ino)", "") {
		uint64_t first = db_column_int(row, 1), size = db_column_int(row, 2);
		add(filler, db_column_int(row, 0), first, size <= room / 2 ? UINT64_MAX : first + 1)
			->is_miss = true;
		filler->misses_queued++;
	}
	filler->misses = 0;
}

static void on_volumes(void *context)
{
	struct filler *filler = context;
	fetch_misses(filler, link_is_up(filler->parts.link) && volumes_all_present(filler->parts.volumes));
}

struct filler *filler_new(const struct content_parts *parts, struct supplier *supplier)
{
	struct filler *filler = g_new0(struct filler, 1);
	filler->parts = *parts;
	filler->supplier = supplier;
	filler->misses = db_int(parts->db, "SELECT count(*) FROM misses", "");
	link_watch(parts->link, fetch_misses, filler);
	volumes_watch(parts->volumes, on_volumes, filler);
	return filler;
}

void filler_free(struct filler *filler)
{
	while (filler->fills.head) {
		struct fill *fill = filler->fills.head->data;
		fill->error = -EHOSTUNREACH;
		end_fill(filler, fill, 0);
	}
	timer_stop(&filler->work);
	g_free(filler);
}
