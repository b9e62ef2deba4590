#include "client-proxy/writeback/comparisons.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/writeback/base_recovery.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"

/* A comparison goes in steps, one in each turn of the loop. Its load counts while it awaits the network. */
enum { COMPARED_PER_STEP = 64, RECOVERED_PER_STEP = 16, LOAD_MAX = 64, URGENT_MAX = 4, RESTARTS_MAX = 3 };

struct comparisons {
	struct oplog *log;
	struct lister *lister;
	GHashTable *all;     /* struct comparison, by ino and kind */
	GHashTable *changes; /* by the ino of each file compared: how often the mirror has changed it */
	GQueue ready;
	unsigned pending, load;
	struct timer timer;
	task_fn idle;
	void *context;
};

struct comparison {
	uint64_t key, ino, other;
	enum comparison_kind kind;
	struct comparisons *owner; /* NULL if it was given up during a step, whose end then frees it */
	enum comparison_answer answer;
	uint64_t fingerprint; /* of both files when it started */
	uint64_t size, next_chunk;
	uint64_t next_seek; /* before this chunk, there is no use in asking for the other file's holes */
	unsigned restarts, load;
	bool stale, unproven;
	GByteArray *expected; /* the digests that this step has asked for */
};

/* A number that changes whenever either file does. An op gets a new id each time that it is saved. */
static uint64_t fingerprint(const struct comparison *comparison)
{
	const struct comparisons *owner = comparison->owner;
	uint64_t sum = GPOINTER_TO_UINT(g_hash_table_lookup(owner->changes, &comparison->ino)) +
		       GPOINTER_TO_UINT(g_hash_table_lookup(owner->changes, &comparison->other));
	const struct node_ops *node_ops = oplog_node_ops(owner->log, comparison->ino);
	if (node_ops && comparison->kind == COMPARE_RESULT)
		QUEUE_EACH(each, &node_ops->ops)
			sum += ((const struct op *)each->data)->id;
	return sum;
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct comparisons *comparisons = context;
	unsigned count = GPOINTER_TO_UINT(g_hash_table_lookup(comparisons->changes, &change->ino));
	if (count && change->event != MIRROR_ENTRY)
		g_hash_table_insert(comparisons->changes, g_memdup2(&change->ino, sizeof change->ino),
				    GUINT_TO_POINTER(count + 1));
}

static void count_changes_of(struct comparisons *comparisons, uint64_t ino)
{
	if (!g_hash_table_contains(comparisons->changes, &ino))
		g_hash_table_insert(comparisons->changes, g_memdup2(&ino, sizeof ino), GUINT_TO_POINTER(1));
}

static void run_next(void *context);

static void wake(struct comparisons *comparisons)
{
	timer_within(&comparisons->timer, comparisons->log->parts.loop, 0, run_next, comparisons);
}

static void finish(struct comparison *comparison, enum comparison_answer answer)
{
	comparison->answer = answer;
	if (!--comparison->owner->pending)
		comparison->owner->idle(comparison->owner->context);
}

static void go_on(struct comparison *comparison)
{
	if (comparison->next_chunk < chunk_count(comparison->size))
		g_queue_push_tail(&comparison->owner->ready, comparison);
	else
		finish(comparison, comparison->unproven ? COMPARISON_UNKNOWN : COMPARISON_SAME);
}

static void free_comparison(void *data)
{
	struct comparison *comparison = data;
	comparison->owner = NULL;
	if (comparison->load)
		return;
	g_byte_array_unref(comparison->expected);
	g_free(comparison);
}

static void begin_wait(struct comparison *comparison, unsigned load)
{
	comparison->load = load;
	comparison->owner->load += load;
}

/* Returns false if the comparison was given up meanwhile, and is now freed. */
static bool end_wait(struct comparison *comparison)
{
	struct comparisons *owner = comparison->owner;
	unsigned load = comparison->load;
	comparison->load = 0;
	if (!owner) {
		free_comparison(comparison);
		return false;
	}
	owner->load -= load;
	wake(owner);
	return true;
}

static void on_recovered(void *comparison)
{
	if (end_wait(comparison))
		go_on(comparison);
}

/* Ends the wait for a query. Returns whether there is an answer to look at. */
static bool take_reply(struct comparison *comparison, int error)
{
	if (!end_wait(comparison))
		return false;
	struct comparisons *owner = comparison->owner;
	comparison->stale = error == -ESTALE || error == -EHOSTUNREACH;
	if (comparison->stale)
		lister_invalidate(owner->lister, mirror_parent(owner->log->db, comparison->other));
	if (error)
		finish(comparison, COMPARISON_UNKNOWN);
	return !error;
}

static void on_digests(void *context, int error, const uint8_t *digests)
{
	struct comparison *comparison = context;
	if (!take_reply(comparison, error))
		return;
	if (memcmp(digests, comparison->expected->data, comparison->expected->len) != 0)
		finish(comparison, COMPARISON_DIFFERENT);
	else
		go_on(comparison);
}

/* The digest of a chunk as the file's logged ops leave it. False if that needs bytes which are not here. */
static bool result_digest(const struct oplog *log, struct chunk_key key, uint64_t file_size, uint8_t *digest)
{
	size_t length = chunk_length(file_size, key.index), base_length = 0;
	struct extent range = {key.index * CHUNK_SIZE, key.index * CHUNK_SIZE + length};
	const struct node_ops *node_ops = oplog_node_ops(log, key.ino);
	g_autoptr(GPtrArray) stack = g_ptr_array_new();
	struct attr base;
	mirror_attr(log->db, key.ino, &base);
	bool untouched = chunk_length(base.size, key.index) == length;
	for (const GList *each = node_ops ? node_ops->ops.head : NULL; each; each = each->next) {
		const struct op *op = each->data;
		if (op->ino != key.ino || !op->extents)
			continue;
		struct extent gap = extents_gap(op->extents, range);
		untouched &= op->extents->keep >= range.end && gap.end - gap.start == length;
		g_ptr_array_add(stack, op->extents);
	}
	if (untouched)
		return content_digest(log->parts.content, key, digest);
	struct extent needed = view_log_needs(log, key.ino, range);
	g_autoptr(GBytes) bytes = needed.end ? content_peek(log->parts.content, key) : NULL;
	const void *base_data = bytes ? g_bytes_get_data(bytes, &base_length) : NULL;
	if (range.start + base_length < needed.end)
		return false;
	g_autofree uint8_t *data = g_malloc0(length);
	if (base_data)
		memcpy(data, base_data, MIN(base_length, length));
	for (unsigned i = 0; i < stack->len; i++)
		if (extents_apply(stack->pdata[i], range.start, data, length))
			return false;
	chunk_digest(data, length, digest);
	return true;
}

static void compare_chunks(struct comparison *comparison, uint64_t first)
{
	const struct oplog *log = comparison->owner->log;
	struct file_range ranges[COMPARED_PER_STEP];
	size_t count = 0;
	g_byte_array_set_size(comparison->expected, 0);
	for (struct chunk_key key = {comparison->ino, first}; key.index < comparison->next_chunk;
	     key.index++) {
		uint8_t digest[CHUNK_DIGEST_SIZE];
		if (comparison->kind == COMPARE_RESULT ? result_digest(log, key, comparison->size, digest)
						       : content_digest(log->parts.content, key, digest)) {
			g_byte_array_append(comparison->expected, digest, sizeof digest);
			ranges[count++] = (struct file_range){key.index * CHUNK_SIZE, CHUNK_SIZE};
		} else if (comparison->kind == COMPARE_KNOWN_PARTS) {
			comparison->unproven |= pool_has_ticket(log->parts.pool, key.ino, key.index);
		} else {
			finish(comparison, COMPARISON_UNKNOWN);
			return;
		}
	}
	if (!count) {
		go_on(comparison);
		return;
	}
	begin_wait(comparison, 1);
	queries_get_digests(log->parts.queries, comparison->other, ranges, count, count <= URGENT_MAX,
			    on_digests, comparison);
}

/* The stretch that was searched is all zeroes here, so a hole at its start needs no digests. */
static void on_holes(void *context, int error, const struct found_holes *found)
{
	struct comparison *comparison = context;
	if (!take_reply(comparison, error))
		return;
	const struct extent *hole = ranges_at(found->holes, 0);
	if (hole && hole->start == found->searched.start)
		comparison->next_chunk = hole->end / CHUNK_SIZE;
	comparison->next_seek = hole ? comparison->next_chunk + 1 : chunk_count(found->searched.end);
	go_on(comparison);
}

/* The end of the run of whole chunks, from the next one on, that are known to be zeroes on our side. */
static uint64_t end_of_zeroes(const struct comparison *comparison)
{
	const struct oplog *log = comparison->owner->log;
	struct chunk_key key = {comparison->ino, comparison->next_chunk};
	if (comparison->kind != COMPARE_RESULT)
		return MIN(holes_skip_empty(content_holes(log->parts.content), key),
			   comparison->size / CHUNK_SIZE);
	const struct node_ops *node_ops = oplog_node_ops(log, key.ino);
	uint64_t data = key.index * CHUNK_SIZE;
	if (node_ops && !node_ops->unlogged.head)
		view_seek(log, key.ino, true, false, &data);
	return MIN(data, comparison->size) / CHUNK_SIZE;
}

/* Returns whether it has asked the pump if a long run of zeroes is a hole in the other file. */
static bool compare_holes(struct comparison *comparison)
{
	uint64_t first = comparison->next_chunk,
		 end = first < comparison->next_seek ? 0 : end_of_zeroes(comparison);
	if (end < first + COMPARED_PER_STEP)
		return false;
	begin_wait(comparison, 1);
	queries_find_holes(comparison->owner->log->parts.queries, comparison->other,
			   (struct extent){first * CHUNK_SIZE, end * CHUNK_SIZE}, true, on_holes, comparison);
	return true;
}

static void run_next(void *context)
{
	struct comparisons *comparisons = context;
	struct comparison *comparison =
		comparisons->load < LOAD_MAX ? g_queue_pop_head(&comparisons->ready) : NULL;
	if (!comparison)
		return;
	wake(comparisons);
	bool recovers = comparison->kind == COMPARE_AND_RECOVER;
	if (!recovers && compare_holes(comparison))
		return;
	uint64_t first = comparison->next_chunk;
	if (recovers)
		first = holes_skip_empty(content_holes(comparisons->log->parts.content),
					 (struct chunk_key){comparison->ino, first});
	comparison->next_chunk = MIN(first + (recovers ? RECOVERED_PER_STEP : COMPARED_PER_STEP),
				     chunk_count(comparison->size));
	if (!recovers) {
		compare_chunks(comparison, first);
		return;
	}
	begin_wait(comparison, RECOVERED_PER_STEP);
	base_recover(comparisons->log, comparison->ino, comparison->other, first, comparison->next_chunk,
		     on_recovered, comparison);
}

/* Sets the size to go through. Returns the answer if that is clear already. */
static enum comparison_answer prepare(struct comparison *comparison)
{
	const struct oplog *log = comparison->owner->log;
	struct attr ours, theirs;
	if (comparison->kind == COMPARE_RESULT)
		view_attr(log, comparison->ino, &ours);
	else
		mirror_attr(log->db, comparison->ino, &ours);
	comparison->size = ours.size;
	if (comparison->kind == COMPARE_AND_RECOVER)
		return COMPARISON_PENDING;
	if (!mirror_attr(log->db, comparison->other, &theirs) || !S_ISREG(ours.mode) ||
	    !S_ISREG(theirs.mode) || ours.size != theirs.size)
		return COMPARISON_DIFFERENT;
	return queries_are_possible(log->parts.queries) ? COMPARISON_PENDING : COMPARISON_UNKNOWN;
}

static void start(struct comparison *comparison, uint64_t other)
{
	struct comparisons *owner = comparison->owner;
	count_changes_of(owner, comparison->ino);
	count_changes_of(owner, other);
	comparison->other = other;
	comparison->fingerprint = fingerprint(comparison);
	comparison->next_chunk = comparison->next_seek = 0;
	comparison->stale = false;
	comparison->unproven = comparison->kind == COMPARE_AND_RECOVER;
	comparison->answer = prepare(comparison);
	if (comparison->answer != COMPARISON_PENDING)
		return;
	owner->pending++;
	g_queue_push_tail(&owner->ready, comparison);
	wake(owner);
}

static bool is_outdated(const struct comparison *comparison, uint64_t other)
{
	return comparison->answer != COMPARISON_PENDING && comparison->kind != COMPARE_AND_RECOVER &&
	       (comparison->stale || comparison->other != other ||
		comparison->fingerprint != fingerprint(comparison));
}

enum comparison_answer comparisons_ask(struct comparisons *comparisons, enum comparison_kind kind,
				       uint64_t ino, uint64_t other)
{
	uint64_t key = ino * (COMPARE_AND_RECOVER + 1) + kind;
	struct comparison *comparison = g_hash_table_lookup(comparisons->all, &key);
	if (!comparison) {
		comparison = g_new(struct comparison, 1);
		*comparison = (struct comparison){key, ino, .kind = kind, .owner = comparisons,
						  .expected = g_byte_array_new()};
		g_hash_table_add(comparisons->all, comparison);
		start(comparison, other);
	} else if (is_outdated(comparison, other)) {
		if (comparison->restarts == RESTARTS_MAX)
			return COMPARISON_DIFFERENT;
		comparison->restarts++;
		start(comparison, other);
	}
	enum comparison_answer answer = comparison->answer;
	if (answer == COMPARISON_SAME)
		g_hash_table_remove(comparisons->all, &key);
	return answer;
}

bool comparisons_are_pending(const struct comparisons *comparisons)
{
	return comparisons->pending;
}

void comparisons_reset(struct comparisons *comparisons)
{
	g_queue_clear(&comparisons->ready);
	g_hash_table_remove_all(comparisons->all);
	g_hash_table_remove_all(comparisons->changes);
	comparisons->pending = comparisons->load = 0;
}

struct comparisons *comparisons_new(struct oplog *log, struct lister *lister, task_fn idle, void *context)
{
	struct comparisons *comparisons = g_new(struct comparisons, 1);
	*comparisons = (struct comparisons){
		.log = log,
		.lister = lister,
		.all = g_hash_table_new_full(g_int64_hash, g_int64_equal, free_comparison, NULL),
		.changes = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
		.idle = idle,
		.context = context,
	};
	mirror_watch(log->parts.mirror, on_mirror, comparisons);
	return comparisons;
}

void comparisons_free(struct comparisons *comparisons)
{
	mirror_unwatch(comparisons->log->parts.mirror, comparisons);
	timer_stop(&comparisons->timer);
	g_queue_clear(&comparisons->ready);
	g_hash_table_unref(comparisons->all);
	g_hash_table_unref(comparisons->changes);
	g_free(comparisons);
}
