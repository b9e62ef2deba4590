#include "client-proxy/cache/holes.h"

#include <string.h>

#include "common/base/observers.h"

enum { ROWS_MAX = 128 * 1024, COUNT_EVERY = 4096 };

/* The sets that are kept for a file. The first two are of bytes, and the others of chunk indexes. */
enum range_set { MAPPED, HOLES, EMPTY, WAS_EMPTY };

static uint8_t zeroes[CHUNK_SIZE]; /* never written; as a constant it would take room in the program file */

struct holes {
	struct db *db;
	struct queries *queries;
	struct cache *cache;
	bool any;	    /* false while the table is known to be empty, which saves queries */
	unsigned uncounted; /* rows written since the table was last counted */
	GQueue requests;
	struct observers watchers;
};

struct map_request {
	struct holes *holes;
	uint64_t ino;
	mapped_fn done;
	void *context;
	GList link;
};

/* The first member of the set that ends after `offset`. If there is none, it starts and ends at INT64_MAX. */
static struct extent first_after(struct db *db, uint64_t ino, enum range_set set, uint64_t offset)
{
	DB_EACH(row, db,
		"SELECT start, stop FROM holes WHERE ino = ? AND kind = ? AND stop > ? ORDER BY stop LIMIT 1",
		"idi", ino, set, offset)
		return (struct extent){db_column_int(row, 0), db_column_int(row, 1)};
	return (struct extent){INT64_MAX, INT64_MAX};
}

static uint64_t total(struct db *db, uint64_t ino, enum range_set set)
{
	return db_int(db, "SELECT sum(stop - start) FROM holes WHERE ino = ? AND kind = ?", "id", ino, set);
}

static void put_row(struct holes *holes, uint64_t ino, enum range_set set, struct extent range)
{
	db_run(holes->db, "REPLACE INTO holes VALUES(?, ?, ?, ?)", "idii", ino, set, range.end, range.start);
	holes->uncounted++;
	holes->any = true;
}

static void delete_rows_ending_in(struct holes *holes, uint64_t ino, enum range_set set, struct extent range)
{
	db_run(holes->db, "DELETE FROM holes WHERE ino = ? AND kind = ? AND stop > ? AND stop <= ?", "idii",
	       ino, set, range.start, range.end);
}

/* Returns the member of the set that `range` has become part of. */
static struct extent add_range(struct holes *holes, uint64_t ino, enum range_set set, struct extent range)
{
	range.start = MIN(range.start, first_after(holes->db, ino, set, MAX(range.start, 1) - 1).start);
	struct extent last = first_after(holes->db, ino, set, range.end);
	range.end = last.start <= range.end ? last.end : range.end;
	delete_rows_ending_in(holes, ino, set, range);
	put_row(holes, ino, set, range);
	return range;
}

static void remove_range(struct holes *holes, uint64_t ino, enum range_set set, struct extent range)
{
	struct extent first = first_after(holes->db, ino, set, range.start);
	if (first.start >= range.end)
		return;
	struct extent last = first_after(holes->db, ino, set, range.end);
	delete_rows_ending_in(holes, ino, set, range);
	if (first.start < range.start)
		put_row(holes, ino, set, (struct extent){first.start, range.start});
	if (last.start < range.end)
		put_row(holes, ino, set, (struct extent){range.end, last.end});
}

void holes_drop(struct holes *holes, uint64_t ino, uint64_t first, uint64_t end)
{
	if (!holes->any || first >= end || first > INT64_MAX / CHUNK_SIZE)
		return;
	struct extent bytes = {first * CHUNK_SIZE,
			       end > INT64_MAX / CHUNK_SIZE ? INT64_MAX : end * CHUNK_SIZE};
	remove_range(holes, ino, MAPPED, bytes);
	remove_range(holes, ino, HOLES, bytes);
	remove_range(holes, ino, EMPTY, (struct extent){first, MIN(end, INT64_MAX)});
}

bool holes_outdate(struct holes *holes, uint64_t ino, uint64_t heir)
{
	if (!holes->any)
		return false;
	for (enum range_set set = EMPTY; heir && set <= (heir == ino ? EMPTY : WAS_EMPTY); set++)
		for (struct extent run = {0};
		     (run = first_after(holes->db, ino, set, run.end)).start < INT64_MAX;)
			add_range(holes, heir, WAS_EMPTY, run);
	db_run(holes->db, "DELETE FROM holes WHERE ino = ?1 AND (kind != ?2 OR ino != ?3)", "idi", ino,
	       WAS_EMPTY, heir);
	return heir && first_after(holes->db, heir, WAS_EMPTY, 0).start < INT64_MAX;
}

void holes_drop_unconfirmed(struct holes *holes, uint64_t ino)
{
	if (holes->any)
		db_run(holes->db, "DELETE FROM holes WHERE ino = ? AND kind = ?", "id", ino, WAS_EMPTY);
}

void holes_unmap(struct holes *holes, uint64_t ino)
{
	db_run(holes->db, "DELETE FROM holes WHERE ino = ? AND kind < ?", "id", ino, EMPTY);
}

static void evict_file(struct holes *holes, uint64_t ino)
{
	if (holes->any && !cache_is_protected(holes->cache, ino))
		db_run(holes->db, "DELETE FROM holes WHERE ino = ?", "i", ino);
}

void holes_evict(struct holes *holes, uint64_t ino)
{
	if (ino)
		evict_file(holes, ino);
	else
		while ((ino = db_int(holes->db, "SELECT min(ino) FROM holes WHERE ino > ?", "i", ino)))
			evict_file(holes, ino);
}

/* Empties a full table. Protected files keep their empty chunks, which have cached chunks between them. */
static void make_room(struct holes *holes)
{
	if (holes->uncounted < COUNT_EVERY)
		return;
	holes->uncounted = 0;
	if (db_int(holes->db, "SELECT count(*) FROM holes", "") <= ROWS_MAX)
		return;
	holes_evict(holes, 0);
	db_run(holes->db, "DELETE FROM holes WHERE kind != ?", "d", EMPTY);
}

static void add_empty(struct holes *holes, uint64_t ino, struct extent chunks)
{
	if (chunks.start >= chunks.end)
		return;
	add_range(holes, ino, EMPTY, chunks);
	cache_drop(holes->cache, ino, chunks.start, chunks.end);
}

static void add_hole(struct holes *holes, uint64_t ino, struct extent hole, uint64_t size)
{
	hole = add_range(holes, ino, HOLES, hole);
	add_empty(holes, ino,
		  (struct extent){chunk_count(hole.start),
				  hole.end < size ? hole.end / CHUNK_SIZE : chunk_count(size)});
}

void holes_add(struct holes *holes, uint64_t ino, struct extent hole, uint64_t size)
{
	if (hole.start >= hole.end)
		return;
	make_room(holes);
	add_range(holes, ino, MAPPED, hole);
	add_hole(holes, ino, hole, size);
}

bool holes_take_chunk(struct holes *holes, struct chunk_key key, GBytes *bytes)
{
	size_t size;
	const void *data = g_bytes_get_data(bytes, &size);
	if (!size || !is_all_zeroes(data, size))
		return false;
	make_room(holes);
	add_empty(holes, key.ino, (struct extent){key.index, key.index + 1});
	return true;
}

uint64_t holes_skip_empty(const struct holes *holes, struct chunk_key key)
{
	if (!holes->any)
		return key.index;
	struct extent empty = first_after(holes->db, key.ino, EMPTY, key.index);
	return empty.start <= key.index ? empty.end : key.index;
}

uint64_t holes_next_unconfirmed(const struct holes *holes, struct chunk_key key)
{
	while (holes->any) {
		uint64_t start = first_after(holes->db, key.ino, WAS_EMPTY, key.index).start;
		if (start == INT64_MAX)
			break;
		key.index = start = MAX(key.index, start);
		if ((key.index = holes_skip_empty(holes, key)) == start)
			return start;
	}
	return UINT64_MAX;
}

void holes_confirm(struct holes *holes, struct chunk_key key, size_t size, const uint8_t *digest)
{
	uint8_t of_zeroes[CHUNK_DIGEST_SIZE];
	chunk_digest(zeroes, size, of_zeroes);
	if (memcmp(digest, of_zeroes, sizeof of_zeroes) != 0)
		return;
	make_room(holes);
	add_empty(holes, key.ino, (struct extent){key.index, key.index + 1});
}

GBytes *holes_get_chunk(const struct holes *holes, struct chunk_key key)
{
	struct attr attr;
	if (holes_skip_empty(holes, key) == key.index || !mirror_attr(holes->db, key.ino, &attr))
		return NULL;
	return g_bytes_new_static(zeroes, chunk_length(attr.size, key.index));
}

static uint64_t empty_bytes(struct db *db, uint64_t ino, uint64_t size)
{
	uint64_t chunks = total(db, ino, EMPTY), last = size / CHUNK_SIZE;
	if (chunks && first_after(db, ino, EMPTY, last).start <= last)
		return (chunks - 1) * CHUNK_SIZE + size % CHUNK_SIZE;
	return chunks * CHUNK_SIZE;
}

uint64_t holes_empty_bytes(const struct holes *holes, uint64_t ino)
{
	struct attr attr;
	return holes->any && mirror_attr(holes->db, ino, &attr) ? empty_bytes(holes->db, ino, attr.size) : 0;
}

/* How much of the file's size takes no space on the desktop, through holes or compression. */
static uint64_t unallocated(const struct attr *attr)
{
	return S_ISREG(attr->mode) && attr->blocks <= attr->size / 512 ? attr->size - attr->blocks * 512 : 0;
}

uint64_t holes_data_size(struct db *db, uint64_t ino, uint64_t size)
{
	struct attr attr;
	if (size <= CHUNK_SIZE || !mirror_attr(db, ino, &attr) || unallocated(&attr) < CHUNK_SIZE)
		return size;
	uint64_t mapped = total(db, ino, MAPPED);
	uint64_t data = mapped - MIN(mapped, empty_bytes(db, ino, attr.size));
	return mapped < attr.size ? MAX(data, attr.size - unallocated(&attr)) : data;
}

struct stretch holes_stretch(const struct holes *holes, uint64_t ino, uint64_t offset)
{
	struct extent hole = first_after(holes->db, ino, HOLES, offset);
	if (hole.start <= offset)
		return (struct stretch){STRETCH_HOLE, hole.end};
	struct extent mapped = first_after(holes->db, ino, MAPPED, offset);
	if (mapped.start <= offset)
		return (struct stretch){STRETCH_DATA, MIN(hole.start, mapped.end)};
	struct attr attr;
	bool is_sparse = mirror_attr(holes->db, ino, &attr) && offset < attr.size && unallocated(&attr);
	return (struct stretch){is_sparse ? STRETCH_UNMAPPED : STRETCH_DATA, mapped.start};
}

static void take_map(struct holes *holes, uint64_t ino, const struct found_holes *found)
{
	struct attr attr;
	mirror_attr(holes->db, ino, &attr);
	make_room(holes);
	add_range(holes, ino, MAPPED, found->searched);
	remove_range(holes, ino, HOLES, found->searched);
	for (unsigned i = 0; i < found->holes->len; i++)
		add_hole(holes, ino, g_array_index(found->holes, struct extent, i), attr.size);
	OBSERVERS_EACH(each, &holes->watchers)
		((void (*)(void *, uint64_t))each.call)(each.context, ino);
}

static void on_found(void *context, int error, const struct found_holes *found)
{
	g_autofree struct map_request *request = context;
	g_queue_unlink(&request->holes->requests, &request->link);
	if (!error)
		take_map(request->holes, request->ino, found);
	if (request->done)
		request->done(request->context, error);
}

static void ask(struct holes *holes, uint64_t ino, struct extent stretch, bool urgent, mapped_fn done,
		void *context)
{
	struct map_request *request = g_new(struct map_request, 1);
	*request = (struct map_request){holes, ino, done, context, .link.data = request};
	g_queue_push_tail_link(&holes->requests, &request->link);
	queries_find_holes(holes->queries, ino, stretch, urgent, on_found, request);
}

void holes_map(struct holes *holes, uint64_t ino, uint64_t offset, bool urgent, mapped_fn done, void *context)
{
	struct attr attr;
	mirror_attr(holes->db, ino, &attr);
	ask(holes, ino, (struct extent){offset, attr.size}, urgent, done, context);
}

bool holes_is_worth_mapping(const struct holes *holes, struct chunk_key key, const struct attr *attr)
{
	return unallocated(attr) >= CHUNK_SIZE && queries_are_possible(holes->queries) &&
	       holes_stretch(holes, key.ino, key.index * CHUNK_SIZE).kind == STRETCH_UNMAPPED;
}

void holes_note_miss(struct holes *holes, struct chunk_key key, const struct attr *attr)
{
	if (!holes_is_worth_mapping(holes, key, attr))
		return;
	for (const GList *each = holes->requests.head; each; each = each->next)
		if (((const struct map_request *)each->data)->ino == key.ino)
			return;
	uint64_t start = key.index * CHUNK_SIZE, end = holes_stretch(holes, key.ino, start).end;
	ask(holes, key.ino, (struct extent){start, MIN(end, attr->size)}, true, NULL, NULL);
}

void holes_watch(struct holes *holes, void (*mapped)(void *context, uint64_t ino), void *context)
{
	observers_add(&holes->watchers, (observer_fn)mapped, context);
}

struct holes *holes_new(struct db *db, struct queries *queries, struct cache *cache)
{
	struct holes *holes = g_new(struct holes, 1);
	*holes = (struct holes){db, queries, cache, .any = db_int(db, "SELECT 1 FROM holes", ""),
				.uncounted = COUNT_EVERY};
	return holes;
}

void holes_free(struct holes *holes)
{
	observers_clear(&holes->watchers);
	g_free(holes);
}
