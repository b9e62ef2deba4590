#include "client-proxy/cache/draft.h"

#include <string.h>

#include "common/proto/partial_read.h"

struct chunk_draft {
	uint8_t *data;
	size_t size;
	struct read_ranges gaps;
	struct held_prefix guess; /* its size is 0 unless the draft is a guess */
	uint64_t whole_source;	  /* the serial of an old chunk that has this size and fills the draft */
};

static struct chunk_draft *draft_new(size_t size)
{
	struct chunk_draft *draft = g_new0(struct chunk_draft, 1);
	draft->data = g_malloc(size);
	draft->size = size;
	return draft;
}

void draft_free(struct chunk_draft *draft)
{
	g_free(draft->data);
	g_free(draft);
}

/* With too many gaps, the last one grows over what lies between. */
static void add_gap(struct read_ranges *gaps, uint32_t start, uint32_t end)
{
	if (start >= end)
		return;
	if (gaps->count < READ_RANGES_MAX)
		gaps->ranges[gaps->count++].offset = start;
	struct chunk_range *last = &gaps->ranges[gaps->count - 1];
	last->size = end - last->offset;
}

struct chunk_draft *draft_from_ranges(struct cache *cache, size_t size, const struct reused_range *ranges,
				      unsigned count)
{
	struct chunk_draft *draft = draft_new(size);
	g_autoptr(GBytes) source = NULL;
	uint32_t filled = 0;
	for (unsigned i = 0; i < count; i++) {
		const struct reused_range *range = &ranges[i];
		if (!i || range->source.serial != ranges[i - 1].source.serial) {
			g_clear_pointer(&source, g_bytes_unref);
			source = cache_read(cache, range->source.serial);
		}
		if (!source || range->from + range->size > g_bytes_get_size(source))
			continue;
		memcpy(draft->data + range->offset,
		       (const uint8_t *)g_bytes_get_data(source, NULL) + range->from, range->size);
		add_gap(&draft->gaps, filled, range->offset);
		filled = range->offset + range->size;
		if (range->size == size && range->source.size == size)
			draft->whole_source = range->source.serial;
		/* In a full cache, the new chunk should evict what it was made from, and not what is yet to
		 * come. */
		if (range->source.is_spare && range->from + range->size == range->source.size)
			cache_demote(cache, range->source.serial);
	}
	add_gap(&draft->gaps, filled, size);
	return draft;
}

struct chunk_draft *draft_from_guess(struct cache *cache, size_t size, struct old_chunk old)
{
	struct held_prefix guess = {.size = MIN(size, old.size)};
	g_autoptr(GBytes) bytes = old.serial && guess.size ? cache_read(cache, old.serial) : NULL;
	if (!bytes || !cache_digest(cache, old.serial, guess.size, guess.digest))
		return NULL;
	struct chunk_draft *draft = draft_new(size);
	memcpy(draft->data, g_bytes_get_data(bytes, NULL), guess.size);
	add_gap(&draft->gaps, guess.size, size);
	draft->guess = guess;
	draft->whole_source = old.size == size ? old.serial : 0;
	return draft;
}

size_t draft_missing(const struct chunk_draft *draft)
{
	return draft->guess.size ? draft->size : read_ranges_size(&draft->gaps);
}

uint8_t draft_read_flag(const struct chunk_draft *draft)
{
	return draft->guess.size ? READ_UNLESS_HELD : READ_RANGES;
}

void draft_put_request(const struct chunk_draft *draft, GByteArray *out)
{
	if (draft->guess.size)
		held_prefix_put(out, &draft->guess);
	else
		read_ranges_put(out, &draft->gaps);
}

GBytes *draft_finish(struct chunk_draft *draft, const uint8_t *data, size_t size, uint64_t *same_as)
{
	*same_as = 0;
	if (draft->guess.size && size == draft->size)
		return g_bytes_new(data, size);
	if (size != read_ranges_size(&draft->gaps))
		return NULL;
	for (unsigned i = 0; i < draft->gaps.count; i++) {
		const struct chunk_range *gap = &draft->gaps.ranges[i];
		memcpy(draft->data + gap->offset, data, gap->size);
		data += gap->size;
	}
	*same_as = draft->whole_source;
	return g_bytes_new_take(g_steal_pointer(&draft->data), draft->size);
}
