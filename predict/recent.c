/* Ranks the whole export, newest first. */
#include "predict/builtin.h"

#include <glib.h>

struct recent {
	const struct predict_world *world;
	int64_t horizon; /* the last ranking had no room for older files */
};

static void *create(void)
{
	struct recent *recent = g_new0(struct recent, 1);
	recent->horizon = INT64_MIN;
	return recent;
}

static bool offer(void *context, const struct predict_file *file)
{
	struct recent *recent = context;
	recent->horizon = file->mtime;
	return recent->world->offer(recent->world->planner, file);
}

static void rank(void *state, const struct predict_world *world)
{
	struct recent *recent = state;
	recent->world = world;
	if (world->catalogue->newest(world->catalogue->self, offer, recent))
		recent->horizon = INT64_MIN;
}

static void notice(void *state, const struct predict_world *world, const struct predict_event *event)
{
	const struct recent *recent = state;
	struct predict_file file;
	if (event->kind == PREDICT_CHANGED &&
	    world->catalogue->find(world->catalogue->self, event->id, &file) && file.mtime >= recent->horizon)
		world->offer(world->planner, &file);
}

const struct predictor RECENT_PREDICTOR = {
	.abi = PREDICTOR_ABI,
	.name = "recent",
	.create = create,
	.destroy = g_free,
	.rank = rank,
	.notice = notice,
};
