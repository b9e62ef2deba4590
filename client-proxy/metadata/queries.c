#include "client-proxy/metadata/queries.h"

#include <errno.h>

enum { BACKGROUND_IN_FLIGHT_MAX = 4 };

struct queries {
	struct loop *loop;
	struct db *db;
	struct link *link;
	struct mirror *mirror;
	GQueue urgent, background, sent;
	unsigned background_sent;
	struct timer work;
};

struct pending_query {
	struct queries *queries;
	uint64_t ino, version;
	char *path; /* with `id`, in place of `ino` */
	uint64_t id;
	bool urgent, outdated, cancelled;
	GByteArray *question; /* from its kind on */
	size_t range_count;
	struct block_query search; /* without its signatures */
	digests_fn on_digests;
	block_runs_fn on_runs;
	struct extent stretch;
	holes_fn on_holes;
	void *context;
};

static void work(void *context);

static void enqueue(struct pending_query *query)
{
	struct queries *queries = query->queries;
	g_queue_push_tail(query->urgent ? &queries->urgent : &queries->background, query);
	timer_within(&queries->work, queries->loop, 0, work, queries);
}

static void free_query(struct pending_query *query)
{
	g_byte_array_unref(query->question);
	g_free(query->path);
	g_free(query);
}

static void finish(struct pending_query *query, int error, const void *answer, size_t count)
{
	if (query->on_digests)
		query->on_digests(query->context, error, answer);
	else if (query->on_holes)
		query->on_holes(query->context, error, answer);
	else
		query->on_runs(query->context, error, answer, count);
	free_query(query);
}

static void take_digests(struct pending_query *query, struct reader *body)
{
	g_autofree uint8_t *digests = g_malloc(query->range_count * CHUNK_DIGEST_SIZE);
	wire_get_raw(body, digests, query->range_count * CHUNK_DIGEST_SIZE);
	finish(query, wire_done(body) ? 0 : -EIO, digests, 0);
}

static void take_runs(struct pending_query *query, struct reader *body)
{
	const struct block_query *search = &query->search;
	g_autoptr(GArray) runs = g_array_new(false, false, sizeof(struct block_run));
	for (uint64_t at = search->offset, end = at + search->size; wire_more(body);) {
		struct block_run run;
		block_run_get(body, &run);
		uint64_t size = (uint64_t)run.count * search->block_size;
		wire_require(body, run.count && (uint64_t)run.first + run.count <= search->count &&
					   run.offset >= at && run.offset <= end && size <= end - run.offset);
		at = run.offset + size;
		g_array_append_val(runs, run);
	}
	finish(query, body->failed ? -EIO : 0, runs->data, body->failed ? 0 : runs->len);
}

static void take_holes(struct pending_query *query, struct reader *body)
{
	struct extent searched = {query->stretch.start, wire_get_u64(body)};
	wire_require(body, searched.start < searched.end && searched.end <= query->stretch.end &&
				   body->left <= (size_t)QUERY_HOLES_MAX * EXTENT_RECORD &&
				   ranges_are_valid(*body, searched));
	g_autoptr(GArray) holes = ranges_new();
	while (wire_more(body))
		ranges_add(holes, extent_get(body));
	finish(query, body->failed ? -EIO : 0, &(struct found_holes){searched, holes}, 0);
}

/* This laptop's own rename or chmod gives a file a new version, and leaves its content as it was. */
static bool has_new_version(const struct pending_query *query)
{
	struct attr attr;
	return mirror_attr(query->queries->db, query->ino, &attr) && attr.version != query->version;
}

static bool on_reply(void *context, struct reader *body)
{
	struct pending_query *query = context;
	struct queries *queries = query->queries;
	g_queue_remove(&queries->sent, query);
	queries->background_sent -= !query->urgent;
	timer_within(&queries->work, queries->loop, 0, work, queries);
	uint32_t error = body ? wire_get_u32(body) : EHOSTUNREACH;
	if (query->cancelled)
		free_query(query);
	else if (query->outdated)
		finish(query, -ESTALE, NULL, 0);
	else if (error == ESTALE && has_new_version(query))
		enqueue(query);
	else if (error)
		finish(query,
		       error == VOLUME_UNAVAILABLE ? -EHOSTUNREACH
		       : error < 512		   ? -(int)error
						   : -EIO,
		       NULL, 0);
	else
		(query->on_digests ? take_digests : query->on_holes ? take_holes : take_runs)(query, body);
	return false;
}

static int send_query(struct queries *queries, struct pending_query *query)
{
	struct attr attr = {.id = query->id};
	if (!queries_are_possible(queries))
		return link_is_up(queries->link) ? -EOPNOTSUPP : -EHOSTUNREACH;
	if (!query->path && (query->outdated || !mirror_attr(queries->db, query->ino, &attr) || !attr.id))
		return -ESTALE;
	g_autofree char *path = query->path ? g_strdup(query->path) : mirror_path(queries->db, query->ino);
	query->version = attr.version;
	GByteArray *message = link_request(queries->link, MSG_QUERY, query->urgent ? LANE_URGENT : LANE_BULK,
					   on_reply, query);
	wire_put_u8(message, (query->urgent ? 0 : READ_BACKGROUND) | (query->path ? READ_ANY_VERSION : 0));
	wire_put_string(message, path);
	wire_put_u64(message, attr.id);
	wire_put_u64(message, attr.version);
	wire_put_raw(message, query->question->data, query->question->len);
	g_queue_push_tail(&queries->sent, query);
	queries->background_sent += !query->urgent;
	link_send(queries->link, query->urgent ? LANE_URGENT : LANE_BULK, tunnel_compress(message));
	return 0;
}

static void work(void *context)
{
	struct queries *queries = context;
	while (queries->sent.length < QUERIES_IN_FLIGHT_MAX) {
		struct pending_query *query = g_queue_pop_head(&queries->urgent);
		if (!query && queries->background_sent < BACKGROUND_IN_FLIGHT_MAX)
			query = g_queue_pop_head(&queries->background);
		if (!query)
			return;
		int error = send_query(queries, query);
		if (error)
			finish(query, error, NULL, 0);
	}
}

static struct pending_query *start(struct queries *queries, uint64_t ino, enum query_kind kind, bool urgent,
				   void *context)
{
	struct pending_query *query = g_new(struct pending_query, 1);
	*query = (struct pending_query){queries, ino, .urgent = urgent, .question = g_byte_array_new(),
					.context = context};
	wire_put_u8(query->question, kind);
	enqueue(query);
	return query;
}

void queries_get_digests(struct queries *queries, uint64_t ino, const struct file_range *ranges, size_t count,
			 bool urgent, digests_fn done, void *context)
{
	struct pending_query *query = start(queries, ino, QUERY_DIGESTS, urgent, context);
	query->on_digests = done;
	query->range_count = count;
	for (size_t i = 0; i < count; i++) {
		wire_put_u64(query->question, ranges[i].offset);
		wire_put_u32(query->question, ranges[i].size);
	}
}

static void put_search(struct pending_query *query, const struct block_query *search, block_runs_fn done)
{
	query->on_runs = done;
	query->search = *search;
	query->search.signatures = NULL;
	wire_put_u64(query->question, search->offset);
	wire_put_u32(query->question, search->size);
	wire_put_u32(query->question, search->block_size);
	for (uint32_t i = 0; i < search->count; i++)
		block_signature_put(query->question, &search->signatures[i]);
}

void queries_find_blocks(struct queries *queries, uint64_t ino, const struct block_query *search, bool urgent,
			 block_runs_fn done, void *context)
{
	put_search(start(queries, ino, QUERY_BLOCKS, urgent, context), search, done);
}

void queries_find_blocks_at(struct queries *queries, const char *path, uint64_t id,
			    const struct block_query *search, block_runs_fn done, void *context)
{
	struct pending_query *query = start(queries, 0, QUERY_BLOCKS, true, context);
	query->path = g_strdup(path);
	query->id = id;
	put_search(query, search, done);
}

void queries_find_holes(struct queries *queries, uint64_t ino, struct extent stretch, bool urgent,
			holes_fn done, void *context)
{
	struct pending_query *query = start(queries, ino, QUERY_HOLES, urgent, context);
	query->on_holes = done;
	query->stretch = stretch;
	wire_put_u64(query->question, stretch.start);
	wire_put_u64(query->question, stretch.end);
}

static struct pending_query *take_from(GQueue *queue, const void *context)
{
	for (GList *each = queue->head; each; each = each->next) {
		struct pending_query *query = each->data;
		if (query->context == context) {
			g_queue_delete_link(queue, each);
			return query;
		}
	}
	return NULL;
}

void queries_hurry(struct queries *queries, const void *context)
{
	for (struct pending_query *query; (query = take_from(&queries->background, context));) {
		query->urgent = true;
		enqueue(query);
	}
}

void queries_cancel(struct queries *queries, const void *context)
{
	for (struct pending_query *query; (query = take_from(&queries->urgent, context)) ||
					  (query = take_from(&queries->background, context));)
		free_query(query);
	for (GList *each = queries->sent.head; each; each = each->next) {
		struct pending_query *query = each->data;
		query->cancelled |= query->context == context;
	}
}

bool queries_are_possible(const struct queries *queries)
{
	return link_is_up(queries->link) && link_has_feature(queries->link, FEATURE_DELTAS);
}

static void outdate(void *data, void *ino)
{
	struct pending_query *query = data;
	query->outdated |= query->ino == *(const uint64_t *)ino;
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct queries *queries = context;
	uint64_t ino = change->ino;
	if (change->event != MIRROR_CONTENT && change->event != MIRROR_GONE && !change->doubted)
		return;
	g_queue_foreach(&queries->urgent, outdate, &ino);
	g_queue_foreach(&queries->background, outdate, &ino);
	g_queue_foreach(&queries->sent, outdate, &ino);
}

struct queries *queries_new(struct loop *loop, struct db *db, struct link *link, struct mirror *mirror)
{
	struct queries *queries = g_new(struct queries, 1);
	*queries = (struct queries){.loop = loop, .db = db, .link = link, .mirror = mirror};
	mirror_watch(mirror, on_mirror, queries);
	return queries;
}

void queries_stop(struct queries *queries)
{
	work(queries);
}

void queries_free(struct queries *queries)
{
	mirror_unwatch(queries->mirror, queries);
	timer_stop(&queries->work);
	g_free(queries);
}
