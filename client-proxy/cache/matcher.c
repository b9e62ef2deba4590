#include "client-proxy/cache/matcher.h"

#include <string.h>

#include "client-proxy/cache/shift_search.h"
#include "common/base/units.h"

#define SMALL_FILE (128 * KIB) /* its reads carry a digest instead, which costs no round trip */
#define IDLE_BYTES_MAX (4 * MIB)
enum {
	HASHES_PER_TURN = 16,
	FRUITLESS_MAX =
		4, /* after so many parts in a row with nothing found, only one in so many is searched */
};

enum slot_state {
	SLOT_UNCOMPARED, /* there was nothing to compare */
	SLOT_ASKED,
	SLOT_SAME, /* the old chunk is the new one, or starts it, or starts with it */
	SLOT_DIFFERENT,
};

struct match_slot {
	enum slot_state state;
	struct old_chunk old;
	uint8_t digest[CHUNK_DIGEST_SIZE]; /* the pump's, of as much as both chunks have */
	GArray *found;			   /* of struct reused_range, or NULL */
};

struct match_waiter {
	int slot; /* -1 waits only for the comparison */
	task_fn done;
	void *context;
};

struct match_part {
	struct chunk_key key; /* of its first chunk */
	struct matcher *matcher;
	enum { PART_COMPARING, PART_COMPARED, PART_SEARCHING, PART_SEARCHED } stage;
	uint64_t file_size;
	struct lineage lineage;
	int64_t growth;	    /* of the file, as far as the old chunks show */
	int64_t shift;	    /* of the last data found, here or else in a neighbour */
	unsigned fruitless; /* parts in a row, up to this one, in which nothing was found */
	unsigned next, ranges;
	bool urgent;
	GArray *waiters;
	struct shift_search *search;
	struct timer work;
	GList idle_link; /* `data` is set while it is in the queue */
	struct match_slot slots[MATCH_CHUNKS];
};

struct matcher {
	struct matcher_parts parts;
	GHashTable *by_key;
	GQueue idle; /* parts with no work under way, the next to be forgotten first */
	uint64_t idle_bytes;
};

static struct match_part *part_of(const struct matcher *matcher, struct chunk_key key)
{
	key.index -= key.index % MATCH_CHUNKS;
	return g_hash_table_lookup(matcher->by_key, &key);
}

static struct chunk_key key_of(const struct match_part *part, unsigned slot)
{
	return (struct chunk_key){part->key.ino, part->key.index + slot};
}

static uint32_t length_of(const struct match_part *part, unsigned slot)
{
	return chunk_length(part->file_size, part->key.index + slot);
}

static uint32_t common_length(const struct match_part *part, unsigned slot)
{
	return MIN(length_of(part, slot), part->slots[slot].old.size);
}

static uint64_t memory_of(const struct match_part *part)
{
	return sizeof *part + part->ranges * sizeof(struct reused_range);
}

static void leave_idle(struct match_part *part)
{
	if (!part->idle_link.data)
		return;
	g_queue_unlink(&part->matcher->idle, &part->idle_link);
	part->idle_link.data = NULL;
	part->matcher->idle_bytes -= memory_of(part);
}

static void wake(const struct match_part *part, const struct match_waiter *waiter)
{
	loop_post(part->matcher->parts.loop, waiter->done, waiter->context);
}

static void wake_all(struct match_part *part)
{
	for (unsigned i = 0; i < part->waiters->len; i++)
		wake(part, &g_array_index(part->waiters, struct match_waiter, i));
	g_array_set_size(part->waiters, 0);
}

static void free_part(void *context)
{
	struct match_part *part = context;
	wake_all(part);
	leave_idle(part);
	queries_cancel(part->matcher->parts.queries, part);
	timer_stop(&part->work);
	g_clear_pointer(&part->search, shift_search_free);
	for (unsigned i = 0; i < MATCH_CHUNKS; i++)
		g_clear_pointer(&part->slots[i].found, g_array_unref);
	g_array_unref(part->waiters);
	g_free(part);
}

static void forget(struct match_part *part)
{
	g_hash_table_remove(part->matcher->by_key, part);
}

static void become_idle(struct match_part *part)
{
	struct matcher *matcher = part->matcher;
	wake_all(part);
	part->urgent = false;
	while (matcher->idle_bytes > IDLE_BYTES_MAX)
		forget(matcher->idle.head->data);
	part->idle_link.data = part;
	g_queue_push_tail_link(&matcher->idle, &part->idle_link);
	matcher->idle_bytes += memory_of(part);
}

/* The part before this one, or else the one after it, if it has been searched. */
static const struct match_part *searched_neighbour(const struct matcher *matcher, struct chunk_key key)
{
	const struct match_part *part =
		part_of(matcher, (struct chunk_key){key.ino, key.index - MATCH_CHUNKS});
	if (!part || part->stage != PART_SEARCHED)
		part = part_of(matcher, (struct chunk_key){key.ino, key.index + MATCH_CHUNKS});
	return part && part->stage == PART_SEARCHED ? part : NULL;
}

static bool has_old_at(const struct match_part *part, unsigned slot, int64_t shift)
{
	int64_t offset = (int64_t)((part->key.index + slot) * CHUNK_SIZE) - shift;
	struct cache *cache = part->matcher->parts.cache;
	return (offset >= 0 && cache_find_old(cache, &part->lineage, offset / CHUNK_SIZE).serial) ||
	       (offset > -CHUNK_SIZE &&
		cache_find_old(cache, &part->lineage, offset / CHUNK_SIZE + 1).serial);
}

/* Whether the chunk must come from the pump, and some old chunk is likely to have its data. */
static bool is_worth_seeking(const struct match_part *part, unsigned slot)
{
	const struct matcher_parts *parts = &part->matcher->parts;
	struct chunk_key key = key_of(part, slot);
	if (part->slots[slot].state == SLOT_SAME || length_of(part, slot) < BLOCK_SIZE_MIN ||
	    cache_has(parts->cache, key) || pool_holds(parts->pool, key.ino, key.index))
		return false;
	return part->slots[slot].state == SLOT_DIFFERENT ||
	       (part->growth && has_old_at(part, slot, part->growth)) ||
	       (part->shift && has_old_at(part, slot, part->shift));
}

static void on_found(void *context, unsigned slot, const struct reused_range *range)
{
	struct match_part *part = context;
	GArray **found = &part->slots[slot].found;
	if (!*found)
		*found = g_array_new(false, false, sizeof *range);
	struct reused_range *last =
		(*found)->len ? &g_array_index(*found, struct reused_range, (*found)->len - 1) : NULL;
	if (last && last->source.serial == range->source.serial && last->from + last->size == range->from &&
	    last->offset + last->size == range->offset) {
		last->size += range->size;
		return;
	}
	g_array_append_val(*found, *range);
	part->ranges++;
}

static void on_searched(void *context, int error, int64_t shift)
{
	struct match_part *part = context;
	if (error) {
		forget(part);
		return;
	}
	g_clear_pointer(&part->search, shift_search_free);
	part->stage = PART_SEARCHED;
	part->shift = part->ranges ? shift : part->shift;
	part->fruitless = part->ranges ? 0 : part->fruitless + 1;
	become_idle(part);
}

static void start_search(struct match_part *part)
{
	const struct matcher_parts *parts = &part->matcher->parts;
	const struct match_part *neighbour = searched_neighbour(part->matcher, part->key);
	part->shift = neighbour ? neighbour->shift : 0;
	struct search_request request = {parts->loop,
					 parts->cache,
					 parts->queries,
					 part->lineage,
					 part->key.index,
					 part->file_size,
					 .shifts = {part->growth, part->shift},
					 .urgent = part->urgent,
					 .found = on_found,
					 .done = on_searched,
					 .context = part};
	unsigned same = 0, sought = 0, last_same = 0, last_sought = 0;
	for (unsigned i = 0; i < MATCH_CHUNKS; i++) {
		if (part->slots[i].state == SLOT_SAME) {
			same++;
			last_same = i;
		} else if ((request.sought[i] = is_worth_seeking(part, i))) {
			sought++;
			last_sought = i;
		}
	}
	request.edited_in_place = same >= 4 * sought && last_same > last_sought;
	part->fruitless = neighbour && !same ? neighbour->fruitless : 0;
	part->stage = PART_SEARCHING;
	if (!sought || (part->fruitless > FRUITLESS_MAX && part->fruitless % FRUITLESS_MAX))
		on_searched(part, 0, 0);
	else
		part->search = shift_search_start(&request);
}

static void confirm_slot(const struct match_part *part, unsigned slot)
{
	const struct matcher_parts *parts = &part->matcher->parts;
	const struct match_slot *match = &part->slots[slot];
	if (match->state == SLOT_SAME && match->old.size == length_of(part, slot) &&
	    parts->may_confirm(parts->context, key_of(part, slot), match->digest))
		cache_confirm(parts->cache, key_of(part, slot), match->old.serial);
}

static void end_comparison(struct match_part *part)
{
	part->stage = PART_COMPARED;
	unsigned left = 0;
	for (unsigned i = 0; i < part->waiters->len; i++) {
		struct match_waiter waiter = g_array_index(part->waiters, struct match_waiter, i);
		if (waiter.slot >= 0 && is_worth_seeking(part, waiter.slot))
			g_array_index(part->waiters, struct match_waiter, left++) = waiter;
		else
			wake(part, &waiter);
	}
	g_array_set_size(part->waiters, left);
	if (left)
		start_search(part);
	else
		become_idle(part);
}

static void compare_some(void *context)
{
	struct match_part *part = context;
	const struct matcher_parts *parts = &part->matcher->parts;
	for (unsigned hashes = 0; part->next < MATCH_CHUNKS; part->next++) {
		struct match_slot *match = &part->slots[part->next];
		if (match->state != SLOT_ASKED)
			continue;
		if (hashes++ == HASHES_PER_TURN) {
			timer_start(&part->work, parts->loop, 0, compare_some, part);
			return;
		}
		uint8_t digest[CHUNK_DIGEST_SIZE];
		if (!cache_digest(parts->cache, match->old.serial, common_length(part, part->next), digest))
			match->state = SLOT_UNCOMPARED;
		else
			match->state =
				memcmp(digest, match->digest, sizeof digest) ? SLOT_DIFFERENT : SLOT_SAME;
		confirm_slot(part, part->next);
	}
	end_comparison(part);
}

static void on_digests(void *context, int error, const uint8_t *digests)
{
	struct match_part *part = context;
	if (error) {
		forget(part);
		return;
	}
	for (unsigned i = 0; i < MATCH_CHUNKS; i++) {
		if (part->slots[i].state != SLOT_ASKED)
			continue;
		memcpy(part->slots[i].digest, digests, CHUNK_DIGEST_SIZE);
		digests += CHUNK_DIGEST_SIZE;
	}
	compare_some(part);
}

static void start_comparison(struct match_part *part)
{
	const struct matcher_parts *parts = &part->matcher->parts;
	struct file_range ranges[MATCH_CHUNKS];
	size_t count = 0;
	for (unsigned i = 0; i < MATCH_CHUNKS && length_of(part, i); i++) {
		struct match_slot *match = &part->slots[i];
		match->old = cache_find_old(parts->cache, &part->lineage, part->key.index + i);
		if (!match->old.serial || cache_has(parts->cache, key_of(part, i)))
			continue;
		match->state = SLOT_ASKED;
		ranges[count++] =
			(struct file_range){(part->key.index + i) * CHUNK_SIZE, common_length(part, i)};
	}
	if (count)
		queries_get_digests(parts->queries, part->key.ino, ranges, count, part->urgent, on_digests,
				    part);
	else
		end_comparison(part);
}

static struct match_part *add_part(struct matcher *matcher, struct chunk_key key, uint64_t file_size,
				   bool urgent)
{
	struct match_part *part = g_new0(struct match_part, 1);
	part->key = (struct chunk_key){key.ino, key.index - key.index % MATCH_CHUNKS};
	part->matcher = matcher;
	part->file_size = file_size;
	part->urgent = urgent;
	part->waiters = g_array_new(false, false, sizeof(struct match_waiter));
	part->lineage = cache_lineage(matcher->parts.cache, key.ino);
	struct old_chunk last = cache_last_old(matcher->parts.cache, &part->lineage);
	part->growth = last.serial ? (int64_t)(file_size - last.index * CHUNK_SIZE - last.size) : 0;
	const struct match_part *neighbour = searched_neighbour(matcher, part->key);
	part->shift = neighbour ? neighbour->shift : 0;
	g_hash_table_add(matcher->by_key, part);
	start_comparison(part);
	return part;
}

/* The part that holds `key`, which is begun if need be. NULL for a file of at most `size_min` bytes. */
static struct match_part *need_part(struct matcher *matcher, struct chunk_key key, uint64_t size_min,
				    bool urgent)
{
	const struct matcher_parts *parts = &matcher->parts;
	struct attr attr;
	if (!queries_are_possible(parts->queries) || !cache_has_history(parts->cache, key.ino) ||
	    !mirror_attr(parts->db, key.ino, &attr) || attr.size <= size_min)
		return NULL;
	struct match_part *part = part_of(matcher, key);
	return part ? part : add_part(matcher, key, attr.size, urgent);
}

static void hurry(struct match_part *part)
{
	if (part->urgent || part->idle_link.data)
		return;
	part->urgent = true;
	queries_hurry(part->matcher->parts.queries, part);
	if (part->search)
		shift_search_hurry(part->search);
}

bool matcher_await(struct matcher *matcher, struct chunk_key key, bool urgent, task_fn done, void *context)
{
	struct match_part *part = need_part(matcher, key, SMALL_FILE, urgent);
	unsigned slot = key.index % MATCH_CHUNKS;
	if (!part || part->stage == PART_SEARCHED ||
	    (part->slots[slot].state != SLOT_ASKED && !is_worth_seeking(part, slot)))
		return false;
	g_array_append_vals(part->waiters, &(struct match_waiter){(int)slot, done, context}, 1);
	leave_idle(part);
	if (urgent)
		hurry(part);
	if (part->stage == PART_COMPARED)
		start_search(part);
	return true;
}

void matcher_hurry(struct matcher *matcher, struct chunk_key key)
{
	struct match_part *part = part_of(matcher, key);
	if (part)
		hurry(part);
}

bool matcher_confirm(struct matcher *matcher, struct chunk_key key, task_fn done, void *context)
{
	struct match_part *part = need_part(matcher, key, 0, false);
	/* A predecessor's chunks could not be confirmed when they were compared. They may be the file's by
	 * now. */
	for (unsigned i = 0; part && i < MATCH_CHUNKS; i++)
		confirm_slot(part, i);
	if (!part || part->stage != PART_COMPARING)
		return false;
	g_array_append_vals(part->waiters, &(struct match_waiter){-1, done, context}, 1);
	return true;
}

bool matcher_found_edit(const struct matcher *matcher, struct chunk_key key)
{
	const struct match_part *part = part_of(matcher, key);
	for (unsigned i = 0; part && i < MATCH_CHUNKS; i++)
		if (part->slots[i].state == SLOT_DIFFERENT)
			return true;
	return false;
}

static struct chunk_draft *draft_from_start_of(struct cache *cache, size_t size, struct old_chunk old)
{
	return draft_from_ranges(cache, size, &(struct reused_range){old, 0, 0, MIN(size, old.size)}, 1);
}

static struct old_chunk old_in_place(struct cache *cache, struct chunk_key key)
{
	struct lineage lineage = cache_lineage(cache, key.ino);
	return cache_find_old(cache, &lineage, key.index);
}

struct chunk_draft *matcher_draft(struct matcher *matcher, struct chunk_key key, size_t size)
{
	struct cache *cache = matcher->parts.cache;
	if (!queries_are_possible(matcher->parts.queries) || !cache_has_history(cache, key.ino))
		return NULL;
	struct old_chunk confirmed = {cache_serial(cache, key), key.index, size, false};
	if (confirmed.serial)
		return draft_from_start_of(cache, size, confirmed);
	const struct match_part *part = part_of(matcher, key);
	const struct match_slot *match = part ? &part->slots[key.index % MATCH_CHUNKS] : NULL;
	if (match && match->found)
		return draft_from_ranges(cache, size, (const void *)match->found->data, match->found->len);
	if (match && match->state == SLOT_SAME)
		return draft_from_start_of(cache, size, match->old);
	if (match && match->state == SLOT_DIFFERENT)
		return NULL;
	return draft_from_guess(cache, size, old_in_place(cache, key));
}

struct chunk_draft *matcher_draft_by_ticket(struct matcher *matcher, struct chunk_key key, size_t size)
{
	struct cache *cache = matcher->parts.cache;
	if (!cache_has_history(cache, key.ino))
		return NULL;
	uint8_t wanted[CHUNK_DIGEST_SIZE], held[CHUNK_DIGEST_SIZE];
	struct old_chunk old = old_in_place(cache, key);
	if (old.size != size || !pool_digest(matcher->parts.pool, key.ino, key.index, wanted) ||
	    !cache_digest(cache, old.serial, size, held) || memcmp(wanted, held, sizeof held) != 0)
		return NULL;
	struct chunk_draft *draft = draft_from_start_of(cache, size, old);
	if (draft_missing(draft))
		g_clear_pointer(&draft, draft_free);
	return draft;
}

bool matcher_may_search(struct matcher *matcher, uint64_t ino)
{
	struct attr attr;
	return queries_are_possible(matcher->parts.queries) && mirror_attr(matcher->parts.db, ino, &attr) &&
	       attr.size > SMALL_FILE;
}

static int is_of_file(void *part, G_GNUC_UNUSED void *value, void *ino)
{
	return ((struct match_part *)part)->key.ino == *(uint64_t *)ino;
}

void matcher_outdate(struct matcher *matcher, uint64_t ino)
{
	g_hash_table_foreach_remove(matcher->by_key, is_of_file, &ino);
}

static int is_busy(void *part, G_GNUC_UNUSED void *value, G_GNUC_UNUSED void *context)
{
	return !((struct match_part *)part)->idle_link.data;
}

static void on_link(void *context, bool up)
{
	struct matcher *matcher = context;
	if (!up)
		g_hash_table_foreach_remove(matcher->by_key, is_busy, NULL);
}

struct matcher *matcher_new(const struct matcher_parts *parts)
{
	struct matcher *matcher = g_new0(struct matcher, 1);
	matcher->parts = *parts;
	matcher->by_key = g_hash_table_new_full(chunk_key_hash, chunk_key_equal, free_part, NULL);
	link_watch(parts->link, on_link, matcher);
	return matcher;
}

void matcher_free(struct matcher *matcher)
{
	link_unwatch(matcher->parts.link, matcher);
	g_hash_table_unref(matcher->by_key);
	g_free(matcher);
}
