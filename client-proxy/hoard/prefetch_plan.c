#include "client-proxy/hoard/prefetch_plan.h"

#include "client-proxy/cache/holes.h"
#include "client-proxy/cache/speculative_chunks.h"
#include "client-proxy/hoard/evicted_files.h"
#include "common/base/units.h"

#define SPARSE_MIN MIB /* a smaller file is not worth a query for its holes */

struct cache_survey {
	const struct prefetch_sources *sources;
	GArray *files;	       /* of struct cached_file */
	struct idmap *indexes; /* 1 + a file's index in `files` */
	struct idmap *evicted, *detached;
};

static void note_cached(void *context, const struct cached_file *file)
{
	struct cache_survey *survey = context;
	g_array_append_vals(survey->files, file, 1);
	idmap_set(survey->indexes, file->ino, survey->files->len);
}

static void note_detached(void *detached, uint64_t ino)
{
	idmap_set(detached, ino, 1);
}

static struct cached_file cached(const struct cache_survey *survey, uint64_t ino)
{
	uint32_t index = idmap_get(survey->indexes, ino);
	return index ? g_array_index(survey->files, struct cached_file, index - 1) : (struct cached_file){0};
}

/* A file that was evicted lately keeps its room empty. Otherwise other files would undo the eviction at once.
 */
static uint64_t cost_of(void *context, const struct predict_file *file, bool *is_held)
{
	const struct cache_survey *survey = context;
	if (idmap_get(survey->evicted, file->id) == EVICTED_LONG_AGO)
		return 0;
	struct cached_file held = cached(survey, file->id);
	uint64_t size = cache_size_on_disk(
		file->size < SPARSE_MIN ? file->size
					: holes_data_size(survey->sources->db, file->id, file->size));
	*is_held = held.speculative || held.old_speculative || idmap_get(survey->evicted, file->id);
	return MAX(size - MIN(size, held.ordinary), held.speculative) + held.old_speculative;
}

static bool forbids(void *context, uint64_t ino)
{
	const struct cache_survey *survey = context;
	const struct path_rules *rules = survey->sources->rules;
	if (!(path_rules_used(rules) & NEVER_CACHE) && !idmap_get(survey->detached, ino))
		return false;
	const struct predict_catalogue *catalogue = file_index_view(survey->sources->index);
	g_autofree char *path = catalogue->path(catalogue->self, ino);
	return !path || path_rules_match(rules, path) & NEVER_CACHE;
}

/* A file that is all there is listed only if it has joined a role, so that it is ranked again. */
static bool needs_work(const struct cache_survey *survey, const struct cache_choice *choice)
{
	struct cached_file held = cached(survey, choice->id);
	return !idmap_get(survey->evicted, choice->id) &&
	       (choice->cost > held.speculative + held.old_speculative ||
		(choice->insisted && !held.ranks_as_role));
}

/* What has left the plan stays while there is room. So does a file with no path, for its successor's sake. */
static void list_drops(struct cache_survey *survey, const struct idmap *planned, uint64_t left, GArray *drop)
{
	for (guint i = 0; i < survey->files->len; i++) {
		const struct cached_file *file = &g_array_index(survey->files, struct cached_file, i);
		uint64_t bytes = file->speculative + file->old_speculative;
		if (!bytes || idmap_get(planned, file->ino))
			continue;
		if (bytes <= left && (idmap_get(survey->detached, file->ino) || !forbids(survey, file->ino)))
			left -= bytes;
		else
			g_array_append_val(drop, file->ino);
	}
}

struct prefetch_plan *prefetch_plan_make(const struct prefetch_sources *sources, uint64_t room)
{
	g_autoptr(GArray) files = g_array_new(FALSE, FALSE, sizeof(struct cached_file));
	g_autoptr(IdMap) indexes = idmap_new();
	g_autoptr(IdMap) evicted = evicted_files_load(sources->db);
	g_autoptr(IdMap) detached = idmap_new();
	struct cache_survey survey = {sources, files, indexes, evicted, detached};
	cache_each_file(sources->db, note_cached, &survey);
	file_index_each_detached(sources->index, note_detached, detached);
	struct cache_planner_host host = {file_index_view(sources->index), sources->history, cost_of, forbids,
					  &survey};
	g_autoptr(GArray) choices =
		cache_planner_plan(&host, sources->policy, sources->roots, room, clock_wall());

	struct prefetch_plan *plan = g_new0(struct prefetch_plan, 1);
	plan->drop = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	plan->fetch = g_array_new(FALSE, FALSE, sizeof(struct prefetch_item));
	g_autoptr(IdMap) planned = idmap_new();
	for (guint i = 0; i < choices->len; i++) {
		const struct cache_choice *choice = &g_array_index(choices, struct cache_choice, i);
		idmap_set(planned, choice->id, 1);
		room -= choice->cost;
		if (needs_work(&survey, choice))
			g_array_append_vals(plan->fetch,
					    &(struct prefetch_item){choice->id, i, choice->insisted}, 1);
	}
	list_drops(&survey, planned, room, plan->drop);
	return plan;
}

void prefetch_plan_free(struct prefetch_plan *plan)
{
	g_array_unref(plan->drop);
	g_array_unref(plan->fetch);
	g_free(plan);
}
