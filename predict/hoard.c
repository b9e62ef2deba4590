/* Ranks the subtrees that the active roles list, by priority. */
#include "predict/builtin.h"
#include "predict/walk.h"

/* Folders cannot form a loop, but two reads of a changing catalogue can show one. */
enum { DEPTH_MAX = 16 * 1024 };

struct hoard_predictor {
	struct idmap *roots; /* as of the last ranking */
};

static void *create(void)
{
	struct hoard_predictor *hoard = g_new(struct hoard_predictor, 1);
	hoard->roots = idmap_new();
	return hoard;
}

static void destroy(void *state)
{
	struct hoard_predictor *hoard = state;
	idmap_free(hoard->roots);
	g_free(hoard);
}

static void rank(void *state, const struct predict_world *world)
{
	struct hoard_predictor *hoard = state;
	const struct predict_catalogue *catalogue = world->catalogue;
	g_autoptr(IdMap) walked = idmap_new();
	idmap_free(hoard->roots);
	hoard->roots = idmap_new();
	for (size_t i = 0; i < world->root_count; i++) {
		uint64_t root = catalogue->resolve(catalogue->self, world->roots[i].path);
		if (!root)
			continue;
		idmap_set(hoard->roots, root, 1);
		if (!walk_tree(catalogue, root, walked, world->offer, world->planner))
			return;
	}
}

static void notice(void *state, const struct predict_world *world, const struct predict_event *event)
{
	const struct hoard_predictor *hoard = state;
	const struct predict_catalogue *catalogue = world->catalogue;
	if (event->kind != PREDICT_CHANGED || !world->root_count)
		return;
	uint64_t above = event->id;
	for (int depth = 0; above && !idmap_get(hoard->roots, above); depth++)
		above = depth < DEPTH_MAX ? catalogue->parent(catalogue->self, above) : 0;
	struct predict_file file;
	if (above && catalogue->find(catalogue->self, event->id, &file))
		world->offer(world->planner, &file);
}

const struct predictor HOARD_PREDICTOR = {
	.abi = PREDICTOR_ABI,
	.name = "hoard",
	.insists = true,
	.create = create,
	.destroy = destroy,
	.rank = rank,
	.notice = notice,
};
