#include "client-proxy/surrogates/collection.h"

#include "client-proxy/surrogates/told_parts.h"
#include "common/proto/standing_protocol.h"

#define POLL_INTERVAL (100 * MILLISECOND)
#define LISTED_WITHIN (10 * MINUTE) /* nothing is staged meanwhile, so the wait has to end */

/* The waiting tickets of one file. */
struct collected_file {
	uint64_t id;
	GArray *records; /* struct part_record, which borrow from the pages */
};

struct collection {
	struct pool_parts parts;
	struct tickets *tickets;
	struct spare_tickets *spares;
	task_fn changed;
	void *context;
	GPtrArray *pages;
	GHashTable *files; /* by id */
	GHashTable
		*rewritten; /* ids of files that were written to since the pump looked, with no new version */
	GArray *dropped;    /* struct part_record, for tickets of ours that the pump has let go */
	GArray *to_try;	    /* ids of files that have changed in the mirror */
	int64_t started;    /* the wait for listings; 0 before collection_start */
	struct timer timer;
};

static void free_file(void *context)
{
	struct collected_file *file = context;
	g_array_unref(file->records);
	g_free(file);
}

void collection_add(struct collection *collection, struct reader *body)
{
	GBytes *page = g_bytes_new(body->data, body->left);
	g_ptr_array_add(collection->pages, page);
	struct reader in = wire_reader(g_bytes_get_data(page, NULL), body->left);
	while (wire_more(&in)) {
		struct part_record record;
		part_record_get(&in, &record);
		wire_require(&in, record.kind != RECORD_SAME);
		if (in.failed)
			break;
		if (!(record.file & FILE_FROM_PUMP))
			told_parts_doubt(collection->parts.db, record.file, record.part, record.lease);
		if (record.kind == RECORD_GONE && !(record.file & FILE_FROM_PUMP))
			g_array_append_val(collection->dropped, record);
		if (!record.id)
			continue;
		struct collected_file *file = g_hash_table_lookup(collection->files, &record.id);
		if (!file) {
			file = g_new(struct collected_file, 1);
			*file = (struct collected_file){record.id, g_array_new(FALSE, FALSE, sizeof record)};
			g_hash_table_insert(collection->files, &file->id, file);
		}
		g_array_append_val(file->records, record);
	}
	body->left = 0;
	wire_require(body, wire_done(&in) && !collection->started);
}

/*
 * The record may share blobs with the tickets of the file that it began as. Two tickets must not name one
 * blob, so those tickets go. Returns false if that file still needs them.
 */
static bool take_over(struct collection *collection, const struct part_record *record, uint64_t ino)
{
	if (record->file == ino || record->file & FILE_FROM_PUMP ||
	    !ticket_rows_exist(collection->parts.db, record->file))
		return true;
	if (!spare_tickets_may_pass(collection->spares, record->file))
		return false;
	spare_tickets_inherit(collection->spares, ino);
	tickets_invalidate(collection->tickets, record->file, record->lease);
	return true;
}

static void store_record(struct collection *collection, const struct part_record *record, uint64_t ino,
			 bool confirmed)
{
	if (record->kind == RECORD_CHUNKS) {
		struct staged_part staged;
		part_record_unpack(record, &staged);
		staged.confirmed = confirmed;
		tickets_replace(collection->tickets, record->lease, ino, &staged);
	} else if (confirmed) {
		tickets_add(collection->tickets, record->lease, ino, record->size,
			    record->part + 1 - record->holes, &(struct ticket){.hole_parts = record->holes});
	}
}

/* Stores the file's tickets that are for its version, or with `is_last_try` all. Returns whether none is
 * left. */
static bool try_file(struct collection *collection, struct collected_file *file, bool is_last_try)
{
	struct attr attr;
	uint64_t ino = mirror_find(collection->parts.db, file->id);
	if (!ino || !mirror_attr(collection->parts.db, ino, &attr) || !S_ISREG(attr.mode) ||
	    mirror_is_doubted(collection->parts.mirror, ino))
		return false;
	bool is_rewritten = g_hash_table_contains(collection->rewritten, &file->id);
	guint left = 0;
	for (guint i = 0; i < file->records->len; i++) {
		struct part_record record = g_array_index(file->records, struct part_record, i);
		bool is_current =
			record.version && record.version == attr.version && record.size == attr.size;
		if ((is_current || is_last_try) && take_over(collection, &record, ino))
			store_record(collection, &record, ino, is_current && !is_rewritten);
		else
			g_array_index(file->records, struct part_record, left++) = record;
	}
	if (left == file->records->len)
		return false;
	g_array_set_size(file->records, left);
	tickets_drop_unconfirmed(collection->tickets, ino, attr.size);
	if (tickets_coverage(collection->tickets, ino).whole)
		spare_tickets_staged(collection->spares, ino);
	else
		spare_tickets_keep(collection->spares, ino);
	collection->changed(collection->context);
	return !left;
}

static void try_all(struct collection *collection, bool is_last_try)
{
	GHashTableIter each;
	void *file;
	g_hash_table_iter_init(&each, collection->files);
	while (g_hash_table_iter_next(&each, NULL, &file))
		if (try_file(collection, file, is_last_try) || is_last_try)
			g_hash_table_iter_remove(&each);
}

static void on_timer(void *context)
{
	struct collection *collection = context;
	for (guint i = 0; i < collection->to_try->len; i++) {
		uint64_t id = g_array_index(collection->to_try, uint64_t, i);
		struct collected_file *file = g_hash_table_lookup(collection->files, &id);
		if (file && try_file(collection, file, false))
			g_hash_table_remove(collection->files, &id);
	}
	g_array_set_size(collection->to_try, 0);
	/* Over a metered link, tickets go on waiting until their folders are listed for some other reason. */
	bool may_list = settings_values(collection->parts.settings)->staging_over_link;
	if (may_list && !collection_is_done(collection))
		lister_need_all(collection->parts.lister);
	if (!may_list)
		collection->started = clock_now();
	if (lister_is_idle(collection->parts.lister) || clock_now() - collection->started > LISTED_WITHIN)
		try_all(collection, true);
	if (collection_is_done(collection))
		collection->changed(collection->context);
	else
		timer_start(&collection->timer, collection->parts.loop, may_list ? POLL_INTERVAL : SECOND,
			    on_timer, collection);
}

/* Otherwise the blobs would be found missing, which voids the whole file. A base keeps what it may still
 * have. */
static void drop_parts(struct collection *collection)
{
	for (guint i = 0; i < collection->dropped->len; i++) {
		const struct part_record *record = &g_array_index(collection->dropped, struct part_record, i);
		if (mirror_is_base(collection->parts.mirror, record->file))
			continue;
		tickets_drop_part(collection->tickets, record->file, record->part, record->lease);
		spare_tickets_keep(collection->spares, record->file);
	}
}

void collection_start(struct collection *collection)
{
	collection->started = clock_now();
	drop_parts(collection);
	try_all(collection, false);
	if (!collection_is_done(collection))
		timer_start(&collection->timer, collection->parts.loop, 0, on_timer, collection);
}

bool collection_is_done(const struct collection *collection)
{
	return collection->started && !g_hash_table_size(collection->files);
}

void collection_follow(struct collection *collection, const struct mirror_change *change)
{
	struct attr attr;
	if (!change->ino || !mirror_attr(collection->parts.db, change->ino, &attr))
		return;
	if (change->event == MIRROR_CONTENT && change->same_version)
		g_hash_table_add(collection->rewritten, g_memdup2(&attr.id, sizeof attr.id));
	if (collection->started && g_hash_table_contains(collection->files, &attr.id)) {
		g_array_append_val(collection->to_try, attr.id);
		timer_within(&collection->timer, collection->parts.loop, 0, on_timer, collection);
	}
}

struct collection *collection_new(const struct pool_parts *parts, struct tickets *tickets,
				  struct spare_tickets *spares, task_fn changed, void *context)
{
	struct collection *collection = g_new(struct collection, 1);
	*collection = (struct collection){
		.parts = *parts,
		.tickets = tickets,
		.spares = spares,
		.changed = changed,
		.context = context,
		.pages = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref),
		.files = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_file),
		.rewritten = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
		.dropped = g_array_new(FALSE, FALSE, sizeof(struct part_record)),
		.to_try = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
	};
	return collection;
}

void collection_free(struct collection *collection)
{
	timer_stop(&collection->timer);
	g_hash_table_unref(collection->files);
	g_hash_table_unref(collection->rewritten);
	g_array_unref(collection->dropped);
	g_array_unref(collection->to_try);
	g_ptr_array_unref(collection->pages);
	g_free(collection);
}
