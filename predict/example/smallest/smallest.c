/*
 * An example plug-in: stages the smallest files first, since a round trip costs them the most.
 *
 *   cc -shared -fPIC -I STAGEFS_SOURCES -o smallest.so smallest.c
 *   stagefs config set predict.policies hoard,$PWD/smallest.so
 */
#include "predict/predictor.h"

struct size_class {
	const struct predict_world *world;
	uint64_t above, max;
	bool any_larger;
};

static bool offer_if_in_class(void *context, const struct predict_file *file)
{
	struct size_class *class = context;
	class->any_larger |= file->size > class->max;
	if (file->size <= class->above || file->size > class->max)
		return true;
	return class->world->offer(class->world->planner, file);
}

/* One pass for each class of sizes needs no memory, however large the export is. */
static void rank(void *state, const struct predict_world *world)
{
	(void)state;
	const struct predict_catalogue *catalogue = world->catalogue;
	struct size_class class = {world, 0, 4096, false};
	while (catalogue->newest(catalogue->self, offer_if_in_class, &class) && class.any_larger &&
	       class.max < world->room)
		class = (struct size_class){world, class.max, class.max * 4, false};
}

const struct predictor stagefs_predictor = {.abi = PREDICTOR_ABI, .name = "smallest", .rank = rank};
