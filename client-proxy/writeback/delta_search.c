#include "client-proxy/writeback/delta_search.h"

enum { PLACES_MAX = 6, PROBE_BLOCKS_MAX = 16, MARGIN_MIN = 512 * 1024 };

struct search_place {
	struct delta_search *search;
	struct base base;
	struct extent stretch;
	size_t hits; /* of its probe */
};

struct delta_search {
	struct queries *queries;
	struct bases *bases;
	struct delta_window *window;
	struct search_place places[PLACES_MAX];
	unsigned count, tried, probing; /* the first `tried` places have been asked about */
	const struct search_place *chosen;
	uint64_t spent;
	task_fn done;
	void *context;
};

struct delta_search *delta_search_new(struct queries *queries, struct bases *bases,
				      struct delta_window *window)
{
	struct delta_search *search = g_new(struct delta_search, 1);
	*search = (struct delta_search){.queries = queries, .bases = bases, .window = window};
	search->chosen = search->places;
	return search;
}

void delta_search_free(struct delta_search *search)
{
	g_free(search);
}

static uint64_t span_size(const struct delta_search *search)
{
	return search->window->span.end - search->window->span.start;
}

/* `size` bytes from `start`, moved or cut to lie within the base. */
static struct extent fit(const struct base *base, int64_t start, uint64_t size)
{
	size = MIN(size, base->size);
	uint64_t fitted = MIN((uint64_t)MAX(start, 0), base->size - size);
	return (struct extent){fitted, fitted + size};
}

void delta_search_add(struct delta_search *search, const struct base *base, int64_t offset)
{
	uint64_t size = span_size(search);
	struct extent core = fit(base, offset, size);
	for (const struct search_place *place = search->places; place < search->places + search->count;
	     place++)
		if (place->base.id == base->id && place->stretch.start <= core.start &&
		    core.end <= place->stretch.end)
			return;
	uint64_t margin = MIN(MAX(4 * size, MARGIN_MIN), (QUERY_SEARCH_MAX - size) / 2);
	if (search->count < PLACES_MAX && base->size)
		search->places[search->count++] = (struct search_place){
			search, *base, fit(base, (int64_t)core.start - (int64_t)margin, size + 2 * margin),
			0};
}

void delta_search_add_rest(struct delta_search *search, const struct base *base)
{
	if (base->size > (uint64_t)PLACES_MAX * QUERY_SEARCH_MAX || span_size(search) < WINDOW_SIZE / 4)
		return;
	for (uint64_t at = 0; at < base->size; at += span_size(search))
		delta_search_add(search, base, (int64_t)at);
}

/* Returns false if the base is out of reach. */
static bool ask(struct search_place *place, const struct block_signature *signatures, uint32_t count,
		block_runs_fn done)
{
	struct delta_search *search = place->search;
	g_autofree char *path = bases_path(search->bases, &place->base);
	struct block_query query = {place->stretch.start, place->stretch.end - place->stretch.start,
				    search->window->block_size, signatures, count};
	search->spent += (uint64_t)count * BLOCK_SIGNATURE_SIZE + QUERY_OVERHEAD;
	if (path)
		queries_find_blocks_at(search->queries, path, place->base.id, &query, done, place);
	return path;
}

static void probe(struct delta_search *search);

static void on_all_blocks(void *context, int error, const struct block_run *runs, size_t count)
{
	const struct search_place *place = context;
	struct delta_search *search = place->search;
	search->chosen = place;
	if (!error)
		delta_window_add_runs(search->window, runs, count);
	if (search->window->matches->len || place->hits)
		search->done(search->context);
	else
		probe(search);
}

static void ask_about_all_blocks(struct search_place *place)
{
	const GArray *signatures = place->search->window->signatures;
	if (!ask(place, (const void *)signatures->data, signatures->len, on_all_blocks))
		on_all_blocks(place, -ESTALE, NULL, 0);
}

static void end_probes(struct delta_search *search)
{
	struct search_place *best = search->places;
	for (unsigned i = 1; i < search->tried; i++)
		if (search->places[i].hits > best->hits)
			best = &search->places[i];
	if (best->hits)
		ask_about_all_blocks(best);
	else
		search->done(search->context);
}

static void on_probe(void *context, int error, const struct block_run *runs, size_t count)
{
	struct search_place *place = context;
	uint32_t found = 0;
	for (size_t i = 0; !error && i < count; i++)
		found |= ((UINT32_C(1) << runs[i].count) - 1) << runs[i].first;
	place->hits = __builtin_popcount(found);
	if (!--place->search->probing)
		end_probes(place->search);
}

static void probe(struct delta_search *search)
{
	const GArray *all = search->window->signatures;
	uint64_t allowance = delta_window_allowance(search->window);
	while (search->tried < search->count &&
	       search->spent + QUERY_OVERHEAD + BLOCK_SIGNATURE_SIZE <= allowance) {
		struct block_signature samples[PROBE_BLOCKS_MAX];
		uint32_t count = MIN((allowance - search->spent - QUERY_OVERHEAD) / BLOCK_SIGNATURE_SIZE,
				     MIN(all->len, PROBE_BLOCKS_MAX));
		for (uint32_t i = 0; i < count; i++)
			samples[i] = g_array_index(all, struct block_signature,
						   (2 * i + 1) * all->len / (2 * count));
		search->probing += ask(&search->places[search->tried++], samples, count, on_probe);
	}
	if (!search->probing)
		end_probes(search);
}

void delta_search_start(struct delta_search *search, enum search_start start, task_fn done, void *context)
{
	search->done = done;
	search->context = context;
	if (!search->count || !search->window->signatures->len)
		done(context);
	else if (start == START_WITH_ALL_BLOCKS ||
		 (start == START_WITH_ALL_IF_CHEAP && delta_window_is_cheap(search->window)))
		ask_about_all_blocks(&search->places[search->tried++]);
	else
		probe(search);
}

struct base delta_search_base(const struct delta_search *search)
{
	return search->chosen->base;
}
