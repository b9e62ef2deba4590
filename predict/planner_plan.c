/* Makes a whole plan: gives each predictor its turn to fill the room. */
#include "common/base/clock.h"
#include "predict/planner_private.h"

enum {
	/* In the last tenth of the room, staged files go before new ones, so small moves in rank move no
	   data. */
	MARGIN_SHARE = 10,
	MARGIN_MAX = 256 * 1024 * 1024 / COST_UNIT, /* bounds the memory for its candidates */
	MISFITS_MAX = 1024,			    /* tried for the last gap, before it is left empty */
};

/* By then scan detection has passed an open on to the history, unless it was part of a long scan. */
#define HISTORY_DELAY MINUTE
#define GHOSTS_EVERY HOUR

/* One plan in the making. */
struct plan_draft {
	struct planner *planner;
	struct moves *moves;
	const struct idmap *staged, *previous;
	GArray *tail; /* the ids admitted last, in rank order */
	uint64_t margin_start;
	GArray *margin; /* the candidates that compete for it */
	struct idmap *in_margin;
	uint64_t margin_cost;
	struct idmap *withheld; /* guesses that the budget did not allow */
	uint64_t withheld_cost;
	bool all_fits; /* the room would hold every guess, so there will be no misses to keep budget for */
	bool is_over, knows_open_room;

	unsigned owner; /* these are of the current turn */
	uint64_t limit;
	unsigned misfits;
	bool in_working_set;
};

static bool is_planned(void *context, uint64_t id)
{
	const struct plan_draft *draft = context;
	return idmap_get(draft->planner->costs, id) || idmap_get(draft->in_margin, id);
}

static bool is_incumbent(const struct plan_draft *draft, uint64_t id)
{
	return idmap_get(draft->staged, id) || idmap_get(draft->previous, id);
}

static bool appraise(const struct plan_draft *draft, const struct predict_file *file,
		     struct offered_file *candidate)
{
	return !is_planned((void *)draft, file->id) &&
	       planner_appraise(draft->planner, file, idmap_get(draft->staged, file->id), draft->owner,
				candidate);
}

static bool lru_can_afford(const struct plan_draft *draft, const struct offered_file *candidate)
{
	const struct planner *planner = draft->planner;
	uint64_t id = candidate->file.id;
	int64_t idle = planner->world.now - working_set_last_use(planner->working_set, id);
	return candidate->cost <= planner->allowance || is_incumbent(draft, id) ||
	       (draft->in_working_set && idle < HISTORY_DELAY);
}

static bool budget_can_afford(struct plan_draft *draft, const struct offered_file *candidate)
{
	const struct planner *planner = draft->planner;
	uint64_t id = candidate->file.id;
	bool may_take_all = draft->all_fits || planner->world.on_reserve || idmap_get(draft->previous, id);
	uint64_t kept = may_take_all ? 0 : planner_guess_limit(planner) / BUDGET_KEPT;
	if (candidate->file.size + kept <= planner_guesses_left(planner))
		return true;
	draft->moves->is_over_budget = true;
	draft->withheld_cost += idmap_get(draft->withheld, id) ? 0 : candidate->cost;
	idmap_set(draft->withheld, id, 1);
	return false;
}

/* Whether the bytes that the candidate would move are within the limits on staging. */
static bool is_affordable(struct plan_draft *draft, const struct offered_file *candidate)
{
	const struct planner *planner = draft->planner;
	if (planner->is_forced || idmap_get(draft->staged, candidate->file.id))
		return true;
	if (candidate->owner == planner->lru)
		return lru_can_afford(draft, candidate);
	return !planner_is_guessing(planner, candidate->owner) || budget_can_afford(draft, candidate);
}

static void admit(struct plan_draft *draft, const struct offered_file *candidate)
{
	struct planner *planner = draft->planner;
	uint64_t id = candidate->file.id;
	if (candidate->owner == planner->lru && !is_incumbent(draft, id))
		planner->allowance -= candidate->cost;
	planner_admit(planner, candidate, idmap_get(draft->staged, id), draft->moves);
	if (draft->tail->len == 2 * VICTIMS_MAX)
		g_array_remove_range(draft->tail, 0, VICTIMS_MAX);
	g_array_append_val(draft->tail, id);
}

static bool offer(void *context, const struct predict_file *file)
{
	struct plan_draft *draft = context;
	struct planner *planner = draft->planner;
	uint64_t left = planner->room - planner->used;
	struct offered_file candidate;
	if (draft->is_over || planner->used >= draft->limit)
		return false;
	if (!appraise(draft, file, &candidate)) {
		if (!is_planned(draft, file->id))
			portions_note_misfit(planner, file, draft->owner);
		return true;
	}
	if (candidate.cost > left) {
		portions_note_misfit(planner, file, draft->owner);
		planner->is_full = true;
		draft->is_over = planner->used >= draft->margin_start && ++draft->misfits > MISFITS_MAX;
	} else if (!is_affordable(draft, &candidate)) {
		return candidate.owner == planner->lru || draft->withheld_cost <= left;
	} else if (planner->used < draft->margin_start || draft->in_working_set ||
		   planner->world.on_reserve || planner_predictor(planner, draft->owner)->insists) {
		admit(draft, &candidate);
	} else {
		g_array_append_val(draft->margin, candidate);
		idmap_set(draft->in_margin, file->id, 1);
		draft->margin_cost += candidate.cost;
		draft->is_over = draft->margin_cost >= 2 * left;
	}
	return !draft->is_over && planner->used < draft->limit;
}

struct recall {
	const struct planner *planner;
	GArray *uses;
};

static bool note_unseen_use(void *context, const struct predict_use *use)
{
	const struct recall *recall = context;
	const struct planner *planner = recall->planner;
	const struct predict_catalogue *catalogue = planner->host.catalogue;
	struct predict_file file;
	if (use->sweep || use->time <= working_set_last_use(planner->working_set, use->id) ||
	    idmap_get(planner->costs, use->id) || !catalogue->find(catalogue->self, use->id, &file))
		return true;
	struct offered_file candidate;
	if (planner_appraise(planner, &file, 0, planner->lru, &candidate))
		g_array_append_vals(recall->uses,
				    &(struct file_use){use->id, candidate.cost, use->time, false}, 1);
	return true;
}

/* Fits the working set to the room that is left for it, and adds the uses that it has not seen. */
static void update_working_set(struct planner *planner)
{
	const struct predict_history *history = planner->host.history;
	uint64_t room = planner->room - planner->used;
	if (planner->must_recall || room > planner->open_room + planner->open_room / 8) {
		working_set_clear(planner->working_set);
		planner->allowance = MAX(planner->allowance, 0) + (planner->open_room ? (int64_t)room : 0);
	}
	planner->must_recall = false;
	planner->open_room = room;
	working_set_resize(planner->working_set, room);
	g_autoptr(GArray) uses = g_array_new(FALSE, FALSE, sizeof(struct file_use));
	history->latest(history->self, note_unseen_use, &(struct recall){planner, uses});
	for (guint i = uses->len; i-- > 0;) {
		const struct file_use *use = &g_array_index(uses, struct file_use, i);
		working_set_recall(planner->working_set, use);
		planner->allowance += use->cost;
	}
}

static bool came_from_scan(const struct planner *planner, uint64_t id)
{
	const struct predict_history *history = planner->host.history;
	struct predict_use use;
	if (history->last(history->self, id, &use))
		return use.sweep;
	return planner->world.now - working_set_last_use(planner->working_set, id) > HISTORY_DELAY;
}

static void offer_working_set(struct plan_draft *draft)
{
	const struct planner *planner = draft->planner;
	const struct predict_catalogue *catalogue = planner->host.catalogue;
	g_autoptr(GArray) ids = working_set_list(planner->working_set);
	bool skips_scans = working_set_excludes_scans(planner->working_set);
	draft->in_working_set = true;
	for (guint i = 0; i < ids->len; i++) {
		uint64_t id = g_array_index(ids, uint64_t, i);
		struct predict_file file;
		if (!is_planned(draft, id) && !(skips_scans && came_from_scan(planner, id)) &&
		    catalogue->find(catalogue->self, id, &file) && !offer(draft, &file))
			break;
	}
	draft->in_working_set = false;
}

/* Returns whether `limit` cut the turn short. */
static bool give_turn(struct plan_draft *draft, unsigned index, uint64_t limit)
{
	struct planner *planner = draft->planner;
	draft->owner = index;
	draft->limit = limit;
	draft->misfits = 0;
	if (index == planner->lru)
		offer_working_set(draft);
	if (!draft->is_over && planner->used < limit)
		planner_predictor(planner, index)
			->rank(policy_state(planner->policy, index), &planner->world);
	return planner->used >= limit;
}

/* The room that the predictor must leave to later ones. Earned room comes only from `lru`. */
static uint64_t owed_by(const struct planner *planner, unsigned index)
{
	uint64_t owed = 0;
	for (unsigned i = index + 1; i < policy_count(planner->policy); i++) {
		uint64_t reserve = planner->open_room * planner_predictor(planner, i)->reserve / 100;
		owed += index == planner->lru ? planner_share(planner, i) : reserve;
	}
	return planner_predictor(planner, index)->insists ? 0
							  : MIN(owed, planner->open_room * RESERVE_MAX / 100);
}

/*
 * Once a predictor has had to stop for the sake of later ones, those get only their shares. A second round
 * then hands out whatever room is left, in order of precedence.
 */
static void give_turns(struct plan_draft *draft)
{
	struct planner *planner = draft->planner;
	unsigned count = policy_count(planner->policy), first_cut = count;
	for (unsigned i = 0; i < count; i++) {
		bool insists = planner_predictor(planner, i)->insists;
		if (!insists && !draft->knows_open_room)
			portions_reserve(planner);
		if (i == planner->lru)
			update_working_set(planner);
		else if (planner->lru == PREDICTORS_MAX && !insists && !draft->knows_open_room)
			planner->open_room = planner->room - planner->used;
		draft->knows_open_room |= !insists;
		uint64_t owed = owed_by(planner, i), limit = owed ? planner->room - owed : UINT64_MAX;
		planner->world.on_reserve = first_cut < i && planner_is_guessing(planner, i);
		if (planner->world.on_reserve)
			limit = planner->used + planner_share(planner, i);
		if (give_turn(draft, i, limit))
			first_cut = MIN(first_cut, i);
	}
	planner->world.on_reserve = false;
	for (unsigned i = first_cut; i < count; i++)
		give_turn(draft, i, UINT64_MAX);
	draft->all_fits = !planner->is_full && planner->used + draft->withheld_cost <= planner->room;
	for (unsigned i = 0; draft->all_fits && draft->withheld_cost && i < count; i++)
		if (planner_is_guessing(planner, i))
			give_turn(draft, i, UINT64_MAX);
}

static void fill_margin(struct plan_draft *draft, bool with_incumbents)
{
	struct planner *planner = draft->planner;
	for (guint i = 0; i < draft->margin->len; i++) {
		const struct offered_file *candidate = &g_array_index(draft->margin, struct offered_file, i);
		if (with_incumbents != is_incumbent(draft, candidate->file.id))
			continue;
		if (candidate->cost > planner->room - planner->used) {
			planner->is_full = true;
			portions_note_misfit(planner,
					     &(struct predict_file){.id = candidate->file.id,
								    .size = candidate->file.size},
					     candidate->owner);
		} else if (is_affordable(draft, candidate)) {
			admit(draft, candidate);
		}
	}
}

/* A staged file need not make way for a guess that the budget does not allow. */
static void keep_if_room(void *context, uint64_t id)
{
	struct plan_draft *draft = context;
	const struct planner *planner = draft->planner;
	const struct predict_catalogue *catalogue = planner->host.catalogue;
	struct predict_file file;
	struct offered_file candidate;
	draft->owner = policy_count(planner->policy) - 1;
	if (!is_planned(draft, id) && idmap_get(draft->staged, id) <= planner->room - planner->used &&
	    catalogue->find(catalogue->self, id, &file) && appraise(draft, &file, &candidate))
		admit(draft, &candidate);
}

static bool offer_ghost(void *context, const struct predict_file *file)
{
	struct plan_draft *draft = context;
	struct planner *planner = draft->planner;
	struct offered_file candidate;
	return !appraise(draft, file, &candidate) ||
	       shares_add_ghost(planner->shares, draft->owner, file->id,
				planner_part(planner, candidate.cost), planner->world.now);
}

/* Asks each guessing predictor that got no room what it would have staged. */
static void collect_ghosts(struct plan_draft *draft)
{
	struct planner *planner = draft->planner;
	planner->world.offer = offer_ghost;
	planner->ghosts_collected = planner->world.now;
	for (draft->owner = planner->lru + 1; draft->owner < policy_count(planner->policy); draft->owner++) {
		if (!planner_is_guessing(planner, draft->owner) || planner->used_by[draft->owner])
			continue;
		shares_begin_ghosts(planner->shares, draft->owner);
		planner_predictor(planner, draft->owner)
			->rank(policy_state(planner->policy, draft->owner), &planner->world);
	}
}

static void drop_unplanned(void *context, uint64_t id)
{
	struct plan_draft *draft = context;
	if (!idmap_get(draft->planner->costs, id) && !portions_include(draft->planner, id))
		g_array_append_val(draft->moves->drop, id);
}

static void drop_under_way(void *context, uint64_t id)
{
	const struct plan_draft *draft = context;
	if (!idmap_get(draft->staged, id))
		drop_unplanned(context, id);
}

static void charge_if_staged(void *context, uint64_t id)
{
	const struct plan_draft *draft = context;
	struct planner *planner = draft->planner;
	if (idmap_get(draft->staged, id))
		budget_spend(&planner->budget, (uint64_t)idmap_get(planner->pending, id) * COST_UNIT);
}

static void empty_plan(struct plan_draft *draft)
{
	struct planner *planner = draft->planner;
	idmap_each(planner->pending, charge_if_staged, draft);
	idmap_free(planner->pending);
	idmap_free(planner->owners);
	planner->costs = idmap_new();
	planner->owners = idmap_new();
	planner->pending = idmap_new();
	planner->used = planner->pending_total = 0;
	memset(planner->used_by, 0, sizeof planner->used_by);
	planner->is_full = planner->is_suspended = false;
	planner_clear_victims(planner);
	portions_begin(planner);
}

void planner_plan(struct planner *planner, uint64_t room, const struct idmap *staged, int64_t now,
		  struct moves *moves)
{
	g_autoptr(IdMap) previous = planner->costs;
	g_autoptr(IdMap) in_margin = idmap_new();
	g_autoptr(IdMap) withheld = idmap_new();
	g_autoptr(GArray) margin = g_array_new(FALSE, FALSE, sizeof(struct offered_file));
	g_autoptr(GArray) tail = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	planner->room = room / COST_UNIT;
	struct plan_draft draft = {.planner = planner,
				   .moves = moves,
				   .staged = staged,
				   .previous = previous,
				   .tail = tail,
				   .margin_start =
					   planner->room - MIN(planner->room / MARGIN_SHARE, MARGIN_MAX),
				   .margin = margin,
				   .in_margin = in_margin,
				   .withheld = withheld};
	budget_advance(&planner->budget, now);
	empty_plan(&draft);
	planner->world.now = now;
	planner->world.room = room;
	planner->world.offer = offer;
	planner->world.planned = is_planned;
	planner->world.planner = &draft;
	give_turns(&draft);
	fill_margin(&draft, true);
	fill_margin(&draft, false);
	moves->is_full = planner->is_full |= draft.is_over;
	if (draft.withheld_cost && !draft.all_fits)
		idmap_each(staged, keep_if_room, &draft);
	if (planner->is_full && now / GHOSTS_EVERY != planner->ghosts_collected / GHOSTS_EVERY)
		collect_ghosts(&draft);
	planner->world.planner = NULL;
	planner->allowance = MIN(planner->allowance, (int64_t)planner->room);
	for (guint i = 0; i < tail->len; i++) {
		uint64_t id = g_array_index(tail, uint64_t, i);
		planner_requeue(planner, id, idmap_get(planner->owners, id) - 1, true);
	}
	portions_finish(planner, staged, moves);
	idmap_each(staged, drop_unplanned, &draft);
	idmap_each(previous, drop_under_way, &draft);
}
