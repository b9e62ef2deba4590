#include "client-proxy/cache/shift_search.h"

#include <string.h>

enum {
	SAMPLE_SIZE = BLOCK_SIZE_MIN,
	SAMPLES_MIN = 4,
	CHUNKS_PER_SAMPLE = 4,
	SIGNED_BLOCK_MAX = 8192,
	IN_PLACE_BLOCK = 2048,
	CHUNKS_PER_TURN = 8,
};

struct search_source {
	struct old_chunk old;
	bool is_chosen; /* to be signed in full */
};

/* Where a signed block comes from. */
struct block_origin {
	uint32_t source, from;
};

struct shift_search {
	struct search_request request;
	unsigned sought, first_sought, last_sought;
	GArray *sources; /* of struct search_source, in the file's order */
	/* The query that is being made or awaited. `origins` has an entry for each signature. */
	GArray *signatures, *origins;
	uint32_t block_size;
	unsigned next, samples; /* the next sample or source to sign, and how many samples to take */
	struct timer work;
};

static struct search_source *source_at(const struct shift_search *search, unsigned position)
{
	return &g_array_index(search->sources, struct search_source, position);
}

static int compare_indexes(const void *a, const void *b)
{
	int64_t left = *(const int64_t *)a, right = *(const int64_t *)b;
	return (left > right) - (left < right);
}

/* Lists the old chunks within `margin` of where each guess puts a sought chunk's data. */
static void gather_sources(struct shift_search *search, int64_t margin)
{
	const struct search_request *request = &search->request;
	const int64_t shifts[] = {0, request->shifts[0], request->shifts[1]};
	g_autoptr(GArray) centres = g_array_new(false, false, sizeof(int64_t));
	for (unsigned slot = 0; slot < MATCH_CHUNKS; slot++)
		for (unsigned i = 0; request->sought[slot] && i < G_N_ELEMENTS(shifts); i++) {
			int64_t centre = (int64_t)(request->first + slot) - shifts[i] / CHUNK_SIZE;
			g_array_append_val(centres, centre);
		}
	g_array_sort(centres, compare_indexes);
	int64_t index = 0;
	for (unsigned i = 0; i < centres->len; i++) {
		int64_t centre = g_array_index(centres, int64_t, i);
		for (index = MAX(index, centre - margin); index <= centre + margin; index++) {
			struct search_source source = {
				cache_find_old(request->cache, &request->lineage, index),
				request->edited_in_place};
			if (source.old.size >= SAMPLE_SIZE)
				g_array_append_val(search->sources, source);
		}
	}
}

static void begin_query(struct shift_search *search, uint32_t block_size, task_fn sign)
{
	g_array_set_size(search->signatures, 0);
	g_array_set_size(search->origins, 0);
	search->block_size = block_size;
	search->next = 0;
	timer_start(&search->work, search->request.loop, 0, sign, search);
}

/* A block of one repeated byte is found all over unrelated files, and compresses to nothing anyway. */
static void sign_block(struct shift_search *search, GBytes *bytes, struct block_origin origin)
{
	const uint8_t *block = (const uint8_t *)g_bytes_get_data(bytes, NULL) + origin.from;
	if (!memcmp(block, block + 1, search->block_size - 1))
		return;
	struct block_signature signature = block_sign(block, search->block_size);
	g_array_append_val(search->signatures, signature);
	g_array_append_val(search->origins, origin);
}

static void ask(struct shift_search *search, block_runs_fn done)
{
	const struct search_request *request = &search->request;
	if (!search->signatures->len) {
		request->done(request->context, 0, 0);
		return;
	}
	uint64_t start = (request->first + search->first_sought) * CHUNK_SIZE;
	uint64_t end = MIN((request->first + search->last_sought + 1) * CHUNK_SIZE + search->block_size,
			   request->file_size);
	start -= MIN(start, search->block_size);
	struct block_query query = {start, end - start, search->block_size,
				    (const void *)search->signatures->data, search->signatures->len};
	queries_find_blocks(request->queries, request->lineage.inos[0], &query, request->urgent, done,
			    search);
}

static struct block_origin origin_of(const struct shift_search *search, uint32_t block)
{
	return g_array_index(search->origins, struct block_origin, block);
}

static int64_t shift_of(const struct shift_search *search, uint32_t block, uint64_t offset)
{
	struct block_origin origin = origin_of(search, block);
	return (int64_t)(offset - source_at(search, origin.source)->old.index * CHUNK_SIZE - origin.from);
}

/* Reports a block that lies at `offset` to the one or two chunks that it overlaps. */
static void report_block(const struct shift_search *search, uint32_t block, uint64_t offset)
{
	const struct search_request *request = &search->request;
	struct block_origin origin = origin_of(search, block);
	for (uint64_t at = offset, end = offset + search->block_size, size; at < end; at += size) {
		uint64_t slot = at / CHUNK_SIZE - request->first;
		size = MIN(end - at, CHUNK_SIZE - at % CHUNK_SIZE);
		struct reused_range range = {source_at(search, origin.source)->old,
					     origin.from + (at - offset), at % CHUNK_SIZE, size};
		if (slot < MATCH_CHUNKS && request->sought[slot])
			request->found(request->context, slot, &range);
	}
}

static void on_blocks(void *context, int error, const struct block_run *runs, size_t count)
{
	struct shift_search *search = context;
	for (const struct block_run *run = runs; count && run < runs + count; run++)
		for (uint32_t i = 0; i < run->count; i++)
			report_block(search, run->first + i, run->offset + (uint64_t)i * search->block_size);
	search->request.done(search->request.context, error,
			     count ? shift_of(search, runs[count - 1].first, runs[count - 1].offset) : 0);
}

static void sign_chosen(void *context)
{
	struct shift_search *search = context;
	for (unsigned done = 0; search->next < search->sources->len; search->next++) {
		const struct search_source *source = source_at(search, search->next);
		if (!source->is_chosen)
			continue;
		if (done++ == CHUNKS_PER_TURN) {
			timer_start(&search->work, search->request.loop, 0, sign_chosen, search);
			return;
		}
		g_autoptr(GBytes) bytes = cache_read(search->request.cache, source->old.serial);
		for (uint32_t from = 0; bytes && from + search->block_size <= g_bytes_get_size(bytes);
		     from += search->block_size)
			sign_block(search, bytes, (struct block_origin){search->next, from});
	}
	ask(search, on_blocks);
}

/* Each edit costs about a block, and each block a signature. This size makes the sum of the two least. */
static uint32_t choose_block_size(const struct shift_search *search, uint64_t edits)
{
	uint64_t bytes = 0, size = BLOCK_SIZE_MIN;
	for (unsigned i = 0; i < search->sources->len; i++)
		bytes += source_at(search, i)->is_chosen ? source_at(search, i)->old.size : 0;
	while (bytes / size > QUERY_BLOCKS_MAX ||
	       (size < SIGNED_BLOCK_MAX && 2 * size * size * edits < bytes * BLOCK_SIGNATURE_SIZE))
		size *= 2;
	return size;
}

static void choose_around(struct shift_search *search, uint32_t position, uint32_t reach)
{
	for (uint32_t i = position - MIN(position, reach); i <= position + reach && i < search->sources->len;
	     i++)
		source_at(search, i)->is_chosen = true;
}

/*
 * Estimates the edits from the samples. Between two that were found there is an edit if the shift changes, or
 * if a sample is missing. One that has not moved lies in a chunk that was edited in place. Each sign of an
 * edit stands for as many as there are chunks for each sample.
 */
static void on_samples(void *context, int error, const struct block_run *runs, size_t count)
{
	struct shift_search *search = context;
	if (!count) {
		search->request.done(search->request.context, error, 0);
		return;
	}
	uint32_t stride = (search->sources->len + search->samples - 1) / search->samples;
	uint32_t previous = runs->first - 1;
	int64_t previous_shift = shift_of(search, runs->first, runs->offset);
	uint64_t signs = 0;
	for (const struct block_run *run = runs; run < runs + count; run++)
		for (uint32_t block = run->first; block < run->first + run->count; block++) {
			int64_t shift = shift_of(search, block,
						 run->offset + (uint64_t)(block - run->first) * SAMPLE_SIZE);
			choose_around(search, origin_of(search, block).source, 2 * stride);
			signs += block != previous + 1 ? CHUNK_SIZE / SAMPLE_SIZE
						       : !shift || shift != previous_shift;
			previous = block;
			previous_shift = shift;
		}
	begin_query(search, choose_block_size(search, 1 + signs * stride), sign_chosen);
}

/* The samples are spread evenly over the sources. */
static void sign_samples(void *context)
{
	struct shift_search *search = context;
	for (; search->sources->len && search->next < search->samples; search->next++) {
		uint64_t spot = (2 * (uint64_t)search->next + 1) * search->sources->len * CHUNK_SIZE /
				(2 * (uint64_t)search->samples);
		g_autoptr(GBytes) bytes =
			cache_read(search->request.cache, source_at(search, spot / CHUNK_SIZE)->old.serial);
		if (bytes && g_bytes_get_size(bytes) >= SAMPLE_SIZE)
			sign_block(search, bytes,
				   (struct block_origin){spot / CHUNK_SIZE,
							 spot % CHUNK_SIZE *
								 (g_bytes_get_size(bytes) - SAMPLE_SIZE) /
								 CHUNK_SIZE});
	}
	ask(search, on_samples);
}

struct shift_search *shift_search_start(const struct search_request *request)
{
	struct shift_search *search = g_new(struct shift_search, 1);
	*search = (struct shift_search){
		.request = *request,
		.sources = g_array_new(false, false, sizeof(struct search_source)),
		.signatures = g_array_new(false, false, sizeof(struct block_signature)),
		.origins = g_array_new(false, false, sizeof(struct block_origin)),
	};
	for (unsigned slot = 0; slot < MATCH_CHUNKS; slot++) {
		if (!request->sought[slot])
			continue;
		search->first_sought = search->sought++ ? search->first_sought : slot;
		search->last_sought = slot;
	}
	search->samples = SAMPLES_MIN + search->sought / CHUNKS_PER_SAMPLE;
	if (request->edited_in_place) {
		search->request.shifts[0] = search->request.shifts[1] = 0;
		gather_sources(search, 0);
		begin_query(search, IN_PLACE_BLOCK, sign_chosen);
	} else {
		gather_sources(search, 2 + search->sought / 8);
		begin_query(search, SAMPLE_SIZE, sign_samples);
	}
	return search;
}

void shift_search_hurry(struct shift_search *search)
{
	search->request.urgent = true;
	queries_hurry(search->request.queries, search);
}

void shift_search_free(struct shift_search *search)
{
	queries_cancel(search->request.queries, search);
	timer_stop(&search->work);
	g_array_unref(search->sources);
	g_array_unref(search->signatures);
	g_array_unref(search->origins);
	g_free(search);
}
