/* Ranks what followed the files in use the last time, and what lies beside them. */
#include "common/base/clock.h"
#include "predict/builtin.h"
#include "predict/walk.h"

enum {
	RESERVE = 10,	   /* percent of the room */
	SEEDS = 128,	   /* the latest misses and returns to old work, which guesses start from */
	SEED_SHARE = 12,   /* each kind of guess from one seed takes at most this fraction of the room */
	FILE_SHARE = 16,   /* and no guess is a file larger than this fraction */
	LOOKS_MAX = 256,   /* entries that one guess looks at */
	FOLDERS_MAX = 512, /* around the files used before */
};

/* An open after so long a pause is a return to old work. */
#define PAUSE (10 * MINUTE)
/* By now the history has a seed's open, unless a long scan made it. */
#define VERDICT_DELAY MINUTE

struct seed {
	uint64_t id;
	int64_t time;
};

struct neighbours {
	struct seed seeds[SEEDS]; /* a ring */
	unsigned count;
};

struct guess {
	const struct predict_world *world;
	struct idmap *walked;
	uint64_t bytes_left;
	unsigned looks_left, folders_left;
	bool refused; /* the planner wants no more */
};

static void renew(struct guess *guess)
{
	guess->bytes_left = guess->world->room / SEED_SHARE;
	guess->looks_left = LOOKS_MAX;
}

static bool may_go_on(struct guess *guess)
{
	return !guess->refused && guess->bytes_left && guess->looks_left && --guess->looks_left;
}

static bool offer_file(void *context, const struct predict_file *file)
{
	struct guess *guess = context;
	const struct predict_world *world = guess->world;
	if (!file->is_folder && file->size <= world->room / FILE_SHARE &&
	    !world->planned(world->planner, file->id)) {
		guess->bytes_left -= MIN(guess->bytes_left, file->size);
		guess->refused = !world->offer(world->planner, file);
	}
	return may_go_on(guess);
}

static bool offer_use(void *context, const struct predict_use *use)
{
	struct guess *guess = context;
	const struct predict_world *world = guess->world;
	struct predict_file file;
	if (world->planned(world->planner, use->id) ||
	    !world->catalogue->find(world->catalogue->self, use->id, &file))
		return may_go_on(guess);
	return offer_file(guess, &file);
}

static void offer_successors(struct guess *guess, uint64_t id)
{
	const struct predict_history *history = guess->world->history;
	renew(guess);
	if (!guess->refused)
		history->successors(history->self, id, guess->world->now, offer_use, guess);
}

/* The files of its folder from it onward; with `widely`, then the folders below and those alongside. */
static void offer_surroundings(struct guess *guess, uint64_t id, bool widely)
{
	const struct predict_catalogue *catalogue = guess->world->catalogue;
	uint64_t folder = catalogue->parent(catalogue->self, id);
	renew(guess);
	if (guess->refused || !folder || idmap_get(guess->walked, folder))
		return;
	if (!catalogue->list(catalogue->self, folder, id, offer_file, guess) || !widely)
		idmap_set(guess->walked, folder, 1);
	else if (walk_tree(catalogue, folder, guess->walked, offer_file, guess))
		walk_tree(catalogue, catalogue->parent(catalogue->self, folder), guess->walked, offer_file,
			  guess);
}

static bool offer_beside_use(void *context, const struct predict_use *use)
{
	struct guess *guess = context;
	const struct predict_catalogue *catalogue = guess->world->catalogue;
	if (use->sweep)
		return false;
	if (idmap_get(guess->walked, catalogue->parent(catalogue->self, use->id)))
		return true;
	offer_surroundings(guess, use->id, false);
	return !guess->refused && --guess->folders_left;
}

static bool came_from_scan(const struct predict_world *world, const struct seed *seed)
{
	struct predict_use use;
	if (world->history->last(world->history->self, seed->id, &use))
		return use.sweep;
	return world->now - seed->time > VERDICT_DELAY;
}

static void rank(void *state, const struct predict_world *world)
{
	const struct neighbours *neighbours = state;
	g_autoptr(IdMap) walked = idmap_new();
	struct guess guess = {.world = world, .walked = walked, .folders_left = FOLDERS_MAX};
	for (unsigned age = 1; age <= MIN(neighbours->count, SEEDS); age++) {
		const struct seed *seed = &neighbours->seeds[(neighbours->count - age) % SEEDS];
		if (came_from_scan(world, seed) || (world->on_reserve && world->now - seed->time > PAUSE))
			continue;
		offer_successors(&guess, seed->id);
		offer_surroundings(&guess, seed->id, true);
	}
	if (!guess.refused && !world->on_reserve)
		world->history->latest(world->history->self, offer_beside_use, &guess);
}

static bool is_return(const struct neighbours *neighbours, const struct predict_world *world, uint64_t id)
{
	struct predict_use use;
	/* One seed stands for the burst of opens that follows it. */
	if (neighbours->count &&
	    world->now - neighbours->seeds[(neighbours->count - 1) % SEEDS].time < SECOND)
		return false;
	return world->history->last(world->history->self, id, &use) && world->now - use.time > PAUSE;
}

static void notice(void *state, const struct predict_world *world, const struct predict_event *event)
{
	struct neighbours *neighbours = state;
	bool missed = event->kind == PREDICT_MISSED;
	if (event->in_scan || event->kind == PREDICT_CHANGED ||
	    !(missed || is_return(neighbours, world, event->id)))
		return;
	neighbours->seeds[neighbours->count++ % SEEDS] = (struct seed){event->id, world->now};
	g_autoptr(IdMap) walked = idmap_new();
	struct guess guess = {.world = world, .walked = walked};
	offer_successors(&guess, event->id);
	if (missed)
		offer_surroundings(&guess, event->id, true);
}

static void *create(void)
{
	return g_new0(struct neighbours, 1);
}

const struct predictor NEIGHBOURS_PREDICTOR = {
	.abi = PREDICTOR_ABI,
	.name = "neighbours",
	.reserve = RESERVE,
	.create = create,
	.destroy = g_free,
	.rank = rank,
	.notice = notice,
};
