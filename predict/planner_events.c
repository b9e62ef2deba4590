/* Adjusts the plan to one event, and keeps the score of the working set and the predictors. */
#include "predict/planner_private.h"

/* The answer to one event, in the making. */
struct answer {
	struct planner *planner;
	struct moves *moves;
	unsigned owner;	 /* the predictor that is offering files */
	GArray *offered; /* the ids that it has got into the plan */
	bool is_refused; /* its further offers only go on its ghost list */
};

/* The files chosen to make way for another. */
struct eviction {
	GArray *ids;
	uint64_t free, needed;
};

static void mark_stale(struct moves *moves, enum staleness staleness)
{
	moves->staleness = MAX(moves->staleness, staleness);
}

static bool is_planned(void *context, uint64_t id)
{
	const struct answer *answer = context;
	return idmap_get(answer->planner->costs, id);
}

/* Chooses the owner's worst files until enough is free, or the owner is down to `floor`. */
static void choose_victims(const struct planner *planner, unsigned owner, uint64_t floor,
			   struct eviction *eviction)
{
	uint64_t used = planner->used_by[owner];
	for (const GList *link = planner->victims[owner].head;
	     link && used > floor && eviction->free < eviction->needed; link = link->next) {
		uint64_t id = victim_id(link), cost = idmap_get(planner->costs, id);
		if (floor && owner == planner->lru && used - cost < floor &&
		    working_set_has(planner->working_set, id))
			return; /* a large file that is in use does not go for the sake of a small share */
		g_array_append_val(eviction->ids, id);
		eviction->free += cost;
		used -= cost;
	}
}

static uint64_t total_shares(const struct planner *planner)
{
	uint64_t total = 0;
	for (unsigned i = 0; i < policy_count(planner->policy); i++)
		total += planner_share(planner, i);
	return MIN(total, planner->open_room * RESERVE_MAX / 100);
}

/*
 * Displaces files until the candidate fits; or does nothing, if that would not be enough. Later predictors
 * give way first. Then earlier ones do, if the candidate is within its predictor's share, and last its own.
 */
static bool make_room(struct answer *answer, const struct offered_file *candidate)
{
	struct planner *planner = answer->planner;
	unsigned owner = candidate->owner;
	if (candidate->cost <= planner->room - planner->used)
		return true;
	g_autoptr(GArray) ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	struct eviction eviction = {ids, planner->room - planner->used, candidate->cost};
	planner->is_full = true;
	for (unsigned i = policy_count(planner->policy); i-- > owner + 1;)
		choose_victims(planner, i, 0, &eviction);
	bool has_share = planner->used_by[owner] + candidate->cost <= planner_share(planner, owner);
	for (unsigned i = owner; has_share && i-- > 0;)
		if (!planner_predictor(planner, i)->insists)
			choose_victims(planner, i, planner->open_room - total_shares(planner), &eviction);
	choose_victims(planner, owner, 0, &eviction);
	if (eviction.free < eviction.needed)
		return false;
	for (guint i = 0; i < ids->len; i++)
		planner_release(planner, g_array_index(ids, uint64_t, i));
	g_array_append_vals(answer->moves->drop, ids->data, ids->len);
	return true;
}

static bool try_admit(struct answer *answer, const struct offered_file *candidate)
{
	struct planner *planner = answer->planner;
	if (planner_is_guessing(planner, candidate->owner) &&
	    candidate->file.size > planner_guesses_left(planner)) {
		answer->moves->is_over_budget = true;
		return false;
	}
	if (!make_room(answer, candidate)) {
		mark_stale(answer->moves, PLAN_AGEING);
		return false;
	}
	planner_admit(planner, candidate, false, answer->moves);
	return true;
}

static bool offer(void *context, const struct predict_file *file)
{
	struct answer *answer = context;
	struct planner *planner = answer->planner;
	struct offered_file candidate;
	if (planner->is_suspended)
		return false;
	if (is_planned(answer, file->id) || !planner_appraise(planner, file, 0, answer->owner, &candidate))
		return true;
	answer->is_refused = answer->is_refused || !try_admit(answer, &candidate);
	if (answer->is_refused)
		return shares_add_ghost(planner->shares, answer->owner, file->id,
					planner_part(planner, candidate.cost), planner->world.now);
	g_array_append_vals(answer->offered, &file->id, 1);
	return true;
}

static void notify_predictors(struct answer *answer, const struct predict_event *event)
{
	struct planner *planner = answer->planner;
	g_autoptr(GArray) offered = answer->offered = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	planner->world.offer = offer;
	planner->world.planned = is_planned;
	planner->world.planner = answer;
	for (answer->owner = 0; answer->owner < policy_count(planner->policy); answer->owner++) {
		const struct predictor *predictor = planner_predictor(planner, answer->owner);
		if (!predictor->notice)
			continue;
		answer->is_refused = false;
		shares_begin_ghosts(planner->shares, answer->owner);
		predictor->notice(policy_state(planner->policy, answer->owner), &planner->world, event);
		/* Only now can they be displaced, so that a worse offer never pushes out a better one. */
		for (guint i = offered->len; i-- > 0;)
			planner_requeue(planner, g_array_index(offered, uint64_t, i), answer->owner, false);
		g_array_set_size(offered, 0);
	}
	planner->world.planner = NULL;
}

static bool stage_file(struct answer *answer, uint64_t id, unsigned owner)
{
	struct planner *planner = answer->planner;
	const struct predict_catalogue *catalogue = planner->host.catalogue;
	struct predict_file file;
	struct offered_file candidate;
	if (!catalogue->find(catalogue->self, id, &file) ||
	    !planner_appraise(planner, &file, 0, owner, &candidate) || !try_admit(answer, &candidate))
		return false;
	planner_requeue(planner, id, owner, false);
	return true;
}

/* A changed file keeps its place, unless it has grown too much or is a guess over the budget. */
static void stage_again(struct answer *answer, uint64_t id)
{
	if (portions_include(answer->planner, id)) { /* only a plan gives out portions */
		answer->planner->portions.filler_has_changed |=
			id == answer->planner->portions.filler.file.id;
		mark_stale(answer->moves, PLAN_STALE);
		return;
	}
	unsigned owner = idmap_get(answer->planner->owners, id);
	if (planner_release(answer->planner, id) && !stage_file(answer, id, owner - 1))
		g_array_append_val(answer->moves->drop, id);
}

/* Stages a file of the working set at once, since it may be read again before the next plan. */
static void follow_working_set(struct answer *answer, const struct predict_event *event)
{
	struct planner *planner = answer->planner;
	uint64_t id = event->id;
	if (planner->is_suspended || !working_set_has(planner->working_set, id))
		return;
	unsigned owner = idmap_get(planner->owners, id);
	bool is_unwanted = event->in_scan && working_set_excludes_scans(planner->working_set);
	if (owner > planner->lru && !is_unwanted)
		planner_requeue(planner, id, planner->lru, false);
	if (owner || (is_unwanted && planner->is_full) || !stage_file(answer, id, planner->lru))
		return;
	planner->allowance -= idmap_get(planner->costs, id);
	if (is_unwanted)
		planner_requeue(planner, id, planner->lru, true);
}

/* False for a file that does not compete for `lru`'s room. */
static bool describe_use(const struct planner *planner, const struct predict_event *event, int64_t now,
			 struct file_use *use)
{
	unsigned owner = idmap_get(planner->owners, event->id);
	struct offered_file candidate;
	if (planner->lru == PREDICTORS_MAX || (owner && owner <= planner->lru) ||
	    !planner_appraise(planner, &(struct predict_file){.id = event->id, .size = event->size}, 0,
			      planner->lru, &candidate))
		return false;
	*use = (struct file_use){event->id, candidate.cost, now, event->in_scan};
	return true;
}

static void note_open(struct answer *answer, const struct predict_event *event, int64_t now)
{
	struct planner *planner = answer->planner;
	struct file_use use;
	if (!describe_use(planner, event, now, &use))
		return;
	planner->opens[use.id % OPENS_KEPT] =
		(struct recent_open){use.id, now, idmap_get(planner->owners, use.id),
				     working_set_has(planner->working_set, use.id)};
	if (working_set_opened(planner->working_set, &use))
		planner->allowance += use.cost + use.cost / 2;
	follow_working_set(answer, event);
}

static void score_guesses(struct planner *planner, const struct file_use *use)
{
	struct recent_open *open = &planner->opens[use->id % OPENS_KEPT];
	if (open->id != use->id)
		return;
	open->id = 0;
	if (open->in_working_set && !open->owner)
		shares_displaced_miss(planner->shares, planner_part(planner, use->cost));
	else if (open->in_working_set || use->in_scan)
		return;
	else if (!open->owner)
		shares_missed(planner->shares, use->id, open->time);
	else if (!idmap_get(planner->pending, use->id))
		shares_hit(planner->shares, open->owner - 1, planner_part(planner, use->cost));
}

void planner_fetched(struct planner *planner, const struct predict_event *event, int64_t now,
		     struct moves *moves)
{
	struct file_use use;
	if (!describe_use(planner, event, now, &use))
		return;
	score_guesses(planner, &use);
	if (working_set_fetched(planner->working_set, &use))
		mark_stale(moves, PLAN_STALE);
	follow_working_set(&(struct answer){.planner = planner, .moves = moves}, event);
	portions_give_way(planner, moves);
}

void planner_notice(struct planner *planner, const struct predict_event *event, int64_t now,
		    struct moves *moves)
{
	struct answer answer = {.planner = planner, .moves = moves};
	planner->world.now = now;
	budget_advance(&planner->budget, now);
	if (event->kind == PREDICT_OPENED)
		note_open(&answer, event, now);
	else if (event->kind == PREDICT_CHANGED && !planner->is_suspended)
		stage_again(&answer, event->id);
	notify_predictors(&answer, event);
	portions_give_way(planner, moves);
	/* While everything fits, the order does not matter. */
	if (!event->in_scan && event->size && (planner->is_full || !is_planned(&answer, event->id)))
		mark_stale(moves, PLAN_AGEING);
	if (moves->unlisted_files)
		mark_stale(moves, PLAN_STALE);
}

void planner_forget(struct planner *planner, uint64_t id, struct moves *moves)
{
	working_set_forget(planner->working_set, id);
	if (portions_include(planner, id))
		mark_stale(moves, PLAN_AGEING);
	portions_forget(planner, id);
	if (planner_release(planner, id) && planner->is_full)
		mark_stale(moves, PLAN_AGEING);
}
