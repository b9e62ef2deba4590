/* Ranks what the user opened in the active roles, latest first. */
#include "predict/builtin.h"

#include <glib.h>

static bool offer_use(void *context, const struct predict_use *use)
{
	const struct predict_world *world = context;
	struct predict_file file;
	return world->planned(world->planner, use->id) ||
	       !world->catalogue->find(world->catalogue->self, use->id, &file) ||
	       world->offer(world->planner, &file);
}

static void rank(G_GNUC_UNUSED void *state, const struct predict_world *world)
{
	world->history->latest(world->history->self, offer_use, (void *)world);
}

const struct predictor LRU_PREDICTOR = {.abi = PREDICTOR_ABI, .name = "lru", .rank = rank};
