/*
 * Plans portions of files that do not fit whole. The host chooses which parts make up a portion.
 *
 * A role's file, and files with parts in use, get some room ahead of the history and the guesses. Those
 * portions are in the plan like any file. One more file, the filler, gets whatever room the plan leaves. It
 * is not in the plan, and shrinks when an event needs that room.
 */
#include "predict/planner_private.h"

enum {
	PORTION_MIN = 1024 * 1024 / COST_UNIT,
	SHRINK_SHARE = 16, /* the filler gives up at least this fraction of its room at a time */
};

void planner_allow_portions(struct planner *planner, const struct portion_source *source)
{
	planner->portions.source = *source;
}

static uint64_t room_left(const struct planner *planner)
{
	return planner->room - planner->used;
}

static void note_staged(void *context, uint64_t id, uint64_t cost)
{
	idmap_set(context, id, planner_cost_value(cost));
}

void portions_begin(struct planner *planner)
{
	struct portions *portions = &planner->portions;
	portions->paid = portions->filler_has_changed ? (struct offered_file){0} : portions->filler;
	portions->filler_has_changed = false;
	portions->filler = (struct offered_file){0};
	idmap_free(portions->reserved);
	idmap_free(portions->staged);
	portions->reserved = idmap_new();
	portions->staged = idmap_new();
	if (portions->source.each_staged)
		portions->source.each_staged(planner->host.context, note_staged, portions->staged);
}

static bool may_stage(const struct planner *planner, const struct predict_file *file)
{
	const struct planner_host *host = &planner->host;
	return !file->is_folder && file->size / COST_UNIT >= PORTION_MIN &&
	       !idmap_get(planner->costs, file->id) &&
	       !(host->forbids && host->forbids(host->context, file->id));
}

/* Among one predictor's files, one that is staged in part keeps its place, so that no data moves. */
void portions_note_misfit(struct planner *planner, const struct predict_file *file, unsigned owner)
{
	struct portions *portions = &planner->portions;
	const struct offered_file *filler = &portions->filler;
	bool is_better =
		!filler->file.id || (owner == filler->owner && idmap_get(portions->staged, file->id) &&
				     !idmap_get(portions->staged, filler->file.id));
	if (portions->source.each_staged && is_better && may_stage(planner, file))
		portions->filler = (struct offered_file){{file->id, file->size}, 0, owner};
}

static void reserve(struct planner *planner, struct offered_file file, uint64_t cost)
{
	if (cost < PORTION_MIN)
		return;
	file.cost = MIN(cost, UINT32_MAX);
	planner_admit(planner, &file, true, NULL);
	idmap_set(planner->portions.reserved, file.file.id, 1);
}

struct in_use_room {
	struct planner *planner;
	uint64_t whole, left; /* the room for whole files, and what portions may still take of it */
};

static void reserve_in_use(void *context, uint64_t id, uint64_t cost)
{
	struct in_use_room *room = context;
	struct planner *planner = room->planner;
	const struct planner_host *host = &planner->host;
	struct predict_file file;
	struct predict_use use;
	if (room->left < PORTION_MIN || !host->history->last(host->history->self, id, &use) || use.sweep ||
	    !host->catalogue->find(host->catalogue->self, id, &file) || !may_stage(planner, &file) ||
	    planner_cost_value(host->estimate(host->context, &file)) <= room->whole)
		return;
	uint64_t taken = MIN(planner_cost_value(cost), room->left);
	room->left -= taken;
	portions_note_misfit(planner, &file, planner->lru);
	reserve(planner, (struct offered_file){{id, file.size}, 0, planner->lru}, taken);
}

void portions_reserve(struct planner *planner)
{
	const struct portions *portions = &planner->portions;
	if (portions->filler.file.id)
		reserve(planner, portions->filler, room_left(planner) / 2);
	if (portions->source.each_in_use && planner->lru < PREDICTORS_MAX)
		portions->source.each_in_use(
			planner->host.context, reserve_in_use,
			&(struct in_use_room){planner, room_left(planner), room_left(planner) / 2});
}

static void add_move(struct moves *moves, uint64_t id, uint64_t cost)
{
	g_array_append_vals(moves->portions, &(struct portion_move){id, cost * COST_UNIT}, 1);
}

static uint64_t reserved_cost(const struct planner *planner, uint64_t id)
{
	return idmap_get(planner->portions.reserved, id) ? idmap_get(planner->costs, id) : 0;
}

/* A guess pays for its growth when it is planned. Returns how much of `wanted` the budget allows. */
static uint64_t pay_for_guess(struct planner *planner, uint64_t wanted, uint32_t staged_whole,
			      struct moves *moves)
{
	const struct portions *portions = &planner->portions;
	uint64_t id = portions->filler.file.id;
	uint64_t held = MAX(idmap_get(portions->staged, id), staged_whole);
	uint64_t paid = MAX(held, id == portions->paid.file.id ? portions->paid.cost : 0);
	uint64_t left = planner_guesses_left(planner);
	uint64_t affordable =
		paid + (left - MIN(left, planner_guess_limit(planner) / BUDGET_KEPT)) / COST_UNIT;
	uint64_t cost = MIN(wanted, affordable);
	moves->is_over_budget |= cost < wanted;
	if (cost >= PORTION_MIN)
		budget_spend(&planner->budget, (cost - MIN(cost, paid)) * COST_UNIT);
	return cost;
}

struct portion_listing {
	const struct planner *planner;
	struct moves *moves;
};

static void list_reserved(void *context, uint64_t id)
{
	const struct portion_listing *listing = context;
	if (id != listing->planner->portions.filler.file.id)
		add_move(listing->moves, id, reserved_cost(listing->planner, id));
}

static void end_if_unwanted(void *context, uint64_t id)
{
	const struct portion_listing *listing = context;
	if (portions_include(listing->planner, id))
		return;
	if (idmap_get(listing->planner->costs, id))
		add_move(listing->moves, id, 0);
	else
		g_array_append_val(listing->moves->drop, id);
}

void portions_finish(struct planner *planner, const struct idmap *staged, struct moves *moves)
{
	struct portions *portions = &planner->portions;
	struct offered_file *filler = &portions->filler;
	uint64_t id = filler->file.id, cost = MIN(room_left(planner), UINT32_MAX);
	moves->is_full |= id != 0;
	if (id && planner_is_guessing(planner, filler->owner) && !planner->is_forced)
		cost = pay_for_guess(planner, cost, idmap_get(staged, id), moves);
	if (id && cost >= PORTION_MIN)
		filler->cost = cost;
	else
		*filler = (struct offered_file){0};
	struct portion_listing listing = {planner, moves};
	idmap_each(portions->reserved, list_reserved, &listing);
	if (filler->cost)
		add_move(moves, id, reserved_cost(planner, id) + filler->cost);
	idmap_each(portions->staged, end_if_unwanted, &listing);
}

bool portions_include(const struct planner *planner, uint64_t id)
{
	return id == planner->portions.filler.file.id || reserved_cost(planner, id);
}

void portions_give_way(struct planner *planner, struct moves *moves)
{
	struct offered_file *filler = &planner->portions.filler;
	uint64_t id = filler->file.id, reserved = reserved_cost(planner, id);
	if (!id || planner->is_suspended)
		return;
	bool is_whole = idmap_get(planner->costs, id) && !reserved;
	if (!is_whole && filler->cost <= room_left(planner))
		return;
	filler->cost = MIN(room_left(planner), filler->cost - filler->cost / SHRINK_SHARE);
	if (is_whole || filler->cost < PORTION_MIN)
		*filler = (struct offered_file){0};
	if (is_whole || reserved || filler->cost)
		add_move(moves, id, reserved + filler->cost);
	else
		g_array_append_val(moves->drop, id);
}

void portions_forget(struct planner *planner, uint64_t id)
{
	if (id == planner->portions.filler.file.id)
		planner->portions.filler = (struct offered_file){0};
}
