#include "client-proxy/cache/content.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/cache/backfill.h"
#include "client-proxy/cache/prefetcher.h"
#include "client-proxy/cache/ram.h"
#include "client-proxy/cache/recheck.h"
#include "client-proxy/cache/speculative_chunks.h"
#include "common/base/units.h"

#define RAM_LIMIT (READAHEAD_BUDGET + 4 * MIB)
#define TIDY_DELAY (2 * SECOND)
enum { RESTARTS_MAX = 20, MATCHED_RESTARTS_MAX = 1, TIDY_FILES_MAX = 256 };

struct content {
	struct content_parts parts;
	struct ram *ram;
	struct backfill *backfill;
	struct matcher *matcher;
	struct rechecker *rechecker;
	struct fetcher *fetcher;
	struct prefetcher *prefetcher;
	struct digests digests;
	struct holes *holes;
	GQueue reads;	    /* reads that are waiting for chunks */
	GHashTable *untidy; /* the inos of files that may have become whole, and still have old chunks */
	struct timer tidy;
};

struct content_read {
	struct content *content;
	uint64_t ino, offset;
	size_t size;
	unsigned flags, missing, restarts;
	int error;
	bool outdated, unstable;
	void (*done)(void *context, int error, const struct file_slice *slice);
	void *context;
	GList link;
	unsigned count;
	struct chunk chunks[]; /* from the one that holds `offset` */
};

static bool find(struct content *content, struct chunk_key key, struct chunk *chunk)
{
	const struct chunk *in_ram = ram_get(content->ram, key);
	if (in_ram)
		*chunk = (struct chunk){g_bytes_ref(in_ram->bytes), in_ram->tier};
	else if (backfill_has(content->backfill, key))
		*chunk = (struct chunk){backfill_get(content->backfill, key), TIER_CACHE};
	else if (!cache_get(content->parts.cache, key, chunk))
		*chunk = (struct chunk){holes_get_chunk(content->holes, key), TIER_CACHE};
	return chunk->bytes;
}

static void drop_chunks(struct content_read *read)
{
	for (unsigned i = 0; i < read->count; i++)
		g_clear_pointer(&read->chunks[i].bytes, g_bytes_unref);
}

/* Fills in the slice. If it spans chunks, returns the buffer that joins them, which the caller frees. */
static uint8_t *assemble(struct content_read *read, struct file_slice *slice)
{
	uint8_t *joined = read->count > 1 ? g_malloc(read->size) : NULL;
	*slice = (struct file_slice){joined, 0, TIER_CACHE, read->unstable};
	size_t skip = read->offset % CHUNK_SIZE, size = CHUNK_SIZE;
	for (unsigned i = 0; i < read->count && read->chunks[i].bytes && size == CHUNK_SIZE; i++, skip = 0) {
		const uint8_t *data = g_bytes_get_data(read->chunks[i].bytes, &size);
		if (size <= skip)
			break;
		size_t taken = MIN(size - skip, read->size - slice->size);
		if (joined)
			memcpy(joined + slice->size, data + skip, taken);
		else
			slice->data = data + skip;
		slice->size += taken;
		slice->tier = MAX(slice->tier, read->chunks[i].tier);
	}
	return joined;
}

static void note_use(struct content_read *read)
{
	struct content *content = read->content;
	for (unsigned i = 0; i < read->count && read->chunks[i].bytes && !read->unstable; i++) {
		struct chunk_key key = {read->ino, read->offset / CHUNK_SIZE + i};
		if (key.index * CHUNK_SIZE + g_bytes_get_size(read->chunks[i].bytes) <=
		    read->offset + read->size)
			ram_mark_consumed(content->ram, key);
		else if (!ram_get(content->ram, key))
			ram_put(content->ram, key, &read->chunks[i]);
		cache_touch(content->parts.cache, key);
	}
}

static void gather_chunks(struct content_read *read);

static void finish_read(struct content_read *read)
{
	if (read->outdated && read->restarts++ < RESTARTS_MAX) {
		drop_chunks(read);
		read->outdated = read->unstable = false;
		read->error = 0;
		read->flags |= read->restarts > MATCHED_RESTARTS_MAX ? FETCH_DIRECT : 0;
		gather_chunks(read);
		return;
	}
	g_queue_unlink(&read->content->reads, &read->link);
	struct file_slice slice = {0};
	int error = read->outdated ? -ESTALE : read->error;
	uint8_t *joined = error ? NULL : assemble(read, &slice);
	read->done(read->context, error, &slice);
	g_free(joined);
	if (!error)
		note_use(read);
	drop_chunks(read);
	g_free(read);
}

static void on_fetched(void *context, const struct fetch_result *result)
{
	struct content_read *read = context;
	if (result->error == -EHOSTUNREACH)
		prefetcher_note_miss(read->content->prefetcher, result->key);
	if (result->error)
		read->error = result->error;
	else
		read->chunks[result->key.index - read->offset / CHUNK_SIZE] =
			(struct chunk){g_bytes_ref(result->chunk.bytes), result->chunk.tier};
	read->outdated |= result->error == -EAGAIN;
	read->unstable |= result->unstable;
	if (!--read->missing)
		finish_read(read);
}

static void gather_chunks(struct content_read *read)
{
	struct content *content = read->content;
	struct attr attr;
	if (!mirror_attr(content->parts.db, read->ino, &attr))
		read->error = -ESTALE;
	for (unsigned i = 0; i < read->count; i++) {
		struct chunk_key key = {read->ino, read->offset / CHUNK_SIZE + i};
		if (!chunk_length(attr.size, key.index) || find(content, key, &read->chunks[i]))
			continue;
		read->missing++;
		holes_note_miss(content->holes, key, &attr);
		fetcher_get(content->fetcher, key, read->flags | FETCH_URGENT, on_fetched, read);
	}
	if (!read->missing)
		finish_read(read);
}

void content_read(struct content *content, uint64_t ino, uint64_t offset, size_t size, unsigned flags,
		  void (*done)(void *context, int error, const struct file_slice *slice), void *context)
{
	unsigned count = size ? chunk_count(offset % CHUNK_SIZE + size) : 0;
	struct content_read *read = g_malloc0(sizeof *read + count * sizeof *read->chunks);
	*read = (struct content_read){
		content,	   ino,		  offset, size, flags, .done = done, .context = context,
		.link.data = read, .count = count};
	g_queue_push_tail_link(&content->reads, &read->link);
	gather_chunks(read);
}

static bool has_chunk(struct content *content, struct chunk_key key)
{
	return ram_get(content->ram, key) || backfill_has(content->backfill, key) ||
	       cache_has(content->parts.cache, key);
}

bool content_prefetch(struct content *content, struct chunk_key key, unsigned flags)
{
	if (has_chunk(content, key) || holes_skip_empty(content->holes, key) > key.index)
		return true;
	if (fetcher_backlog(content->fetcher) >= READAHEAD_BUDGET || !fetcher_can_get(content->fetcher, key))
		return false;
	fetcher_get(content->fetcher, key, flags, NULL, NULL);
	return true;
}

GBytes *content_peek(struct content *content, struct chunk_key key)
{
	struct chunk chunk;
	return find(content, key, &chunk) ? chunk.bytes : NULL;
}

static void digest_of(GBytes *bytes, uint8_t digest[CHUNK_DIGEST_SIZE])
{
	chunk_digest(g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes), digest);
}

bool content_digest(struct content *content, struct chunk_key key, uint8_t digest[CHUNK_DIGEST_SIZE])
{
	struct cache *cache = content->parts.cache;
	struct attr attr;
	uint64_t serial = cache_serial(cache, key);
	if (serial && mirror_attr(content->parts.db, key.ino, &attr) &&
	    cache_digest(cache, serial, chunk_length(attr.size, key.index), digest))
		return true;
	g_autoptr(GBytes) bytes = content_peek(content, key);
	if (bytes)
		digest_of(bytes, digest);
	return bytes || digests_get(&content->digests, key, cache_generation(cache, key.ino), digest) ||
	       pool_digest(content->parts.pool, key.ino, key.index, digest);
}

unsigned content_rules(struct content *content, uint64_t ino)
{
	const struct path_rules *rules = settings_path_rules(content->parts.settings);
	if (!(path_rules_used(rules) & (NEVER_CACHE | ALWAYS_REVALIDATE)))
		return 0;
	g_autofree char *path = mirror_path(content->parts.db, ino);
	return path ? path_rules_match(rules, path) : 0;
}

static void keep_on_disk(struct content *content, struct chunk_key key, const struct chunk *chunk,
			 bool speculative)
{
	if (content_rules(content, key.ino) & NEVER_CACHE ||
	    holes_take_chunk(content->holes, key, chunk->bytes))
		return;
	int64_t cost = pool_holds(content->parts.pool, key.ino, key.index)
			       ? pool_latency(content->parts.pool)
			       : latency_estimate(link_latency(content->parts.link));
	(speculative ? cache_put_speculative : cache_put)(content->parts.cache, key, chunk, cost);
}

/* A new file is not in the mirror yet, so its volume is not known. */
static bool needs_digests(const struct content *content, uint64_t ino)
{
	const struct volumes *volumes = content->parts.volumes;
	return volumes_any(volumes, VOLUME_WEAK_VERSIONS) &&
	       (volumes_of(volumes, ino)->traits.flags & VOLUME_WEAK_VERSIONS ||
		!mirror_parent(content->parts.db, ino));
}

const struct digests *content_digests(const struct content *content)
{
	return &content->digests;
}

struct holes *content_holes(const struct content *content)
{
	return content->holes;
}

static void note_digest(struct content *content, struct chunk_key key, const uint8_t *digest)
{
	digests_note(&content->digests, key, cache_generation(content->parts.cache, key.ino), digest);
}

/*
 * Records the digest of a chunk of the desktop's file, on a volume with weak versions. Returns false, and
 * does not, if it shows a change that the version hid.
 */
static bool accept_digest(void *context, struct chunk_key key, const uint8_t *digest)
{
	struct content *content = context;
	if (!needs_digests(content, key.ino))
		return true;
	/* Keep the old digests of a base: they describe what the unsent change was made to. */
	if (digests_contradict(&content->digests, key, digest))
		return mirror_is_base(content->parts.mirror, key.ino);
	note_digest(content, key, digest);
	return true;
}

/*
 * A change that the version hid is left for a reader to find. Until then programs assume the content that
 * they last read, so its digest must stay, or their next save would overwrite the change.
 */
static bool is_unseen_change(struct content *content, const struct fetch_result *result)
{
	uint8_t digest[CHUNK_DIGEST_SIZE];
	if (!result->speculative || !needs_digests(content, result->key.ino))
		return false;
	digest_of(result->chunk.bytes, digest);
	return digests_contradict(&content->digests, result->key, digest);
}

static void before_readers(void *context, const struct fetch_result *result)
{
	struct content *content = context;
	struct chunk_key key = result->key;
	if (is_unseen_change(content, result))
		return;
	if (needs_digests(content, key.ino)) {
		uint8_t digest[CHUNK_DIGEST_SIZE];
		digest_of(result->chunk.bytes, digest);
		if (!accept_digest(content, key, digest)) {
			mirror_outdate_content(content->parts.mirror, key.ino);
			note_digest(content, key, digest);
		}
	}
	if (!result->speculative)
		ram_put(content->ram, key, &result->chunk);
}

static bool is_whole(struct content *content, uint64_t ino)
{
	struct attr attr;
	return mirror_attr(content->parts.db, ino, &attr) && content_cached(content, ino) >= attr.size;
}

/* A file that is whole again has no use for its old chunks. */
static void tidy(void *context)
{
	struct content *content = context;
	GHashTableIter each;
	g_hash_table_iter_init(&each, content->untidy);
	for (void *ino; g_hash_table_iter_next(&each, &ino, NULL); g_hash_table_iter_remove(&each))
		if (is_whole(content, *(uint64_t *)ino))
			cache_drop_old(content->parts.cache, *(uint64_t *)ino);
}

static void tidy_later(struct content *content, uint64_t ino)
{
	g_hash_table_add(content->untidy, g_memdup2(&ino, sizeof ino));
	timer_start(&content->tidy, content->parts.loop,
		    g_hash_table_size(content->untidy) < TIDY_FILES_MAX ? TIDY_DELAY : 0, tidy, content);
}

/* Returns true if the cache has the chunk already. Otherwise it saves the old chunk from being replaced. */
static bool reuse_place(struct content *content, const struct fetch_result *result)
{
	struct cache *cache = content->parts.cache;
	struct chunk_key key = result->key;
	if (!cache_has_history(cache, key.ino))
		return false;
	rechecker_note_fetch(content->rechecker, key.ino);
	tidy_later(content, key.ino);
	if (result->same_as && cache_confirm(cache, key, result->same_as))
		return true;
	if (matcher_may_search(content->matcher, key.ino))
		cache_set_aside(cache, key.ino, key.index, key.index + 1);
	return false;
}

static void after_readers(void *context, const struct fetch_result *result)
{
	struct content *content = context;
	if (is_unseen_change(content, result))
		return;
	const struct chunk *in_ram = ram_get(content->ram, result->key);
	struct chunk chunk = in_ram ? *in_ram : result->chunk;
	if (result->speculative)
		chunk.tier = TIER_CACHE; /* its reader will not have waited */
	if ((!result->no_disk || cache_is_protected(content->parts.cache, result->key.ino)) &&
	    !reuse_place(content, result))
		keep_on_disk(content, result->key, &chunk, result->speculative);
}

void content_store(struct content *content, struct chunk_key key, GBytes *bytes)
{
	content_drop(content, key.ino, key.index, key.index + 1);
	keep_on_disk(content, key, &(struct chunk){bytes, TIER_CACHE}, false);
	if (needs_digests(content, key.ino)) {
		uint8_t digest[CHUNK_DIGEST_SIZE];
		digest_of(bytes, digest);
		note_digest(content, key, digest);
	}
}

static void store_backfilled(void *content, struct chunk_key key, GBytes *bytes)
{
	content_store(content, key, bytes);
}

void content_store_from_file(struct content *content, uint64_t ino, const char *path, const GArray *chunks)
{
	const struct extent *range;
	for (unsigned i = 0; (range = ranges_at(chunks, i)); i++)
		content_drop(content, ino, range->start, range->end);
	backfill_add(content->backfill, ino, path, chunks);
}

void content_drop(struct content *content, uint64_t ino, uint64_t first, uint64_t end)
{
	ram_drop(content->ram, ino);
	backfill_drop(content->backfill, ino, first, end);
	cache_drop(content->parts.cache, ino, first, end);
	holes_drop(content->holes, ino, first, end);
	digests_drop(&content->digests, ino, first, end);
}

void content_evict(struct content *content, uint64_t ino)
{
	ram_drop(content->ram, ino);
	backfill_drop(content->backfill, ino, 0, UINT64_MAX);
	holes_evict(content->holes, ino);
	/* What a nameless predecessor has would pass to the file. */
	struct lineage lineage = cache_lineage(content->parts.cache, ino);
	for (unsigned i = 0; i < lineage.count; i++)
		if (!lineage.is_named[i])
			cache_evict(content->parts.cache, lineage.inos[i]);
}

/* Old chunks past the end of a protected file must not keep its protection. */
static void release_tail(struct content *content, uint64_t ino)
{
	struct attr attr;
	if (cache_is_protected(content->parts.cache, ino) && mirror_attr(content->parts.db, ino, &attr))
		cache_set_aside(content->parts.cache, ino, chunk_count(attr.size), UINT64_MAX);
}

static void outdate_copies(struct content *content, const struct mirror_change *change)
{
	struct cache *cache = content->parts.cache;
	if (holes_outdate(content->holes, change->ino, change->ino))
		rechecker_note_change(content->rechecker, change->ino);
	/* Keep the digests if the version is the same: programs still assume the content they last read. */
	if (!change->same_version)
		digests_drop(&content->digests, change->ino, 0, UINT64_MAX);
	if (!cache_has_any(cache, change->ino) && !digests_exist(&content->digests, change->ino))
		return;
	cache_outdate(cache, change->ino);
	release_tail(content, change->ino);
	rechecker_note_change(content->rechecker, change->ino);
}

static void pass_on_copies(struct content *content, uint64_t ino, uint64_t successor)
{
	bool is_wanted = successor && !is_whole(content, successor) &&
			 !(content_rules(content, successor) & NEVER_CACHE);
	bool had_empty = holes_outdate(content->holes, ino, is_wanted ? successor : 0);
	is_wanted = is_wanted && cache_has_any(content->parts.cache, ino);
	digests_drop(&content->digests, ino, 0, UINT64_MAX);
	rechecker_forget(content->rechecker, ino);
	cache_bequeath(content->parts.cache, ino, is_wanted ? successor : 0);
	if (is_wanted || had_empty)
		rechecker_note_change(content->rechecker, successor);
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct content *content = context;
	if (change->event != MIRROR_CONTENT && change->event != MIRROR_GONE && !change->doubted)
		return;
	fetcher_outdate(content->fetcher, change->ino);
	matcher_outdate(content->matcher, change->ino);
	prefetcher_outdate(content->prefetcher, change->ino);
	for (GList *each = content->reads.head; each; each = each->next) {
		struct content_read *read = each->data;
		read->outdated |= read->ino == change->ino;
	}
	if (change->doubted) { /* its chunks, and those known to be empty, are about to be compared */
		holes_unmap(content->holes, change->ino);
		return;
	}
	ram_drop(content->ram, change->ino);
	if (change->own) /* it has already updated the chunks on disk */
		return;
	backfill_drop(content->backfill, change->ino, 0, UINT64_MAX);
	if (change->event == MIRROR_GONE)
		pass_on_copies(content, change->ino, change->successor);
	else
		outdate_copies(content, change);
}

uint64_t content_cached(struct content *content, uint64_t ino)
{
	return cache_file_bytes(content->parts.cache, ino) + holes_empty_bytes(content->holes, ino);
}

uint64_t content_fetched(const struct content *content, enum tier tier)
{
	return fetcher_total(content->fetcher, tier);
}

void content_pin(struct content *content, uint64_t ino, bool pinned)
{
	cache_protect(content->parts.cache, ino, CACHE_PROTECT_PIN, pinned);
	release_tail(content, ino);
}

void content_fetch_file(struct content *content, uint64_t ino, void (*done)(void *context, int error),
			void *context)
{
	prefetcher_add(content->prefetcher, ino, done, context);
}

void content_speculate(struct content *content, uint64_t ino, void (*done)(void *context, int error),
		       void *context)
{
	prefetcher_speculate(content->prefetcher, ino, done, context);
}

void content_cancel_speculation(struct content *content, bool discard)
{
	prefetcher_cancel_speculation(content->prefetcher, discard);
}

int64_t content_until_idle(const struct content *content)
{
	return fetcher_until_idle(content->fetcher);
}

static bool has_local_chunk(void *content, uint64_t ino, uint64_t index)
{
	return has_chunk(content, (struct chunk_key){ino, index});
}

static GBytes *get_local_chunk(void *content, uint64_t ino, uint64_t index)
{
	return content_peek(content, (struct chunk_key){ino, index});
}

struct content *content_new(const struct content_parts *parts)
{
	struct content *content = g_new0(struct content, 1);
	content->parts = *parts;
	content->digests = digests_open(parts->db);
	content->holes = holes_new(parts->db, parts->queries, parts->cache);
	content->ram = ram_new(RAM_LIMIT);
	content->backfill = backfill_new(parts->loop, parts->link, store_backfilled, content);
	content->untidy = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	content->matcher =
		matcher_new(&(struct matcher_parts){parts->loop, parts->db, parts->link, parts->cache,
						    parts->queries, parts->pool, accept_digest, content});
	content->rechecker = rechecker_new(parts, content->matcher, content->holes);
	content->fetcher = fetcher_new(&(struct fetcher_parts){
		parts->loop, parts->db, parts->link, parts->lister, parts->pool, parts->volumes,
		content->matcher, settings_values(parts->settings), before_readers, after_readers, content});
	content->prefetcher = prefetcher_new(parts, content->fetcher, content->holes, content->backfill);
	mirror_watch(parts->mirror, on_mirror, content);
	pool_set_local_chunks(parts->pool, &(struct local_chunks){has_local_chunk, get_local_chunk, content});
	return content;
}

void content_stop(struct content *content)
{
	fetcher_stop(content->fetcher);
}

void content_free(struct content *content)
{
	mirror_unwatch(content->parts.mirror, content);
	prefetcher_free(content->prefetcher);
	fetcher_free(content->fetcher);
	rechecker_free(content->rechecker);
	matcher_free(content->matcher);
	timer_stop(&content->tidy);
	g_hash_table_unref(content->untidy);
	backfill_free(content->backfill);
	ram_free(content->ram);
	holes_free(content->holes);
	g_free(content);
}
