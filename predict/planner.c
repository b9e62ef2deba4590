#include "predict/planner.h"

enum {
	COST_UNIT = 512,
	/* In the last tenth of the room, files that are staged go before equals that are not: no churn. */
	MARGIN_SHARE = 10,
	TAIL_MAX = 32 * 1024,
	MARGIN_MAX = 256 * 1024 * 1024 / COST_UNIT, /* bounds the memory for its candidates */
	MISFITS_MAX = 1024,			    /* tried for the last gap, before it is left empty */
};

struct entry {
	struct move file;
	uint32_t cost; /* in COST_UNIT, like all room here */
	uint8_t place; /* of its predictor in the policy */
};

struct planner {
	struct planner_host host;
	struct policy *policy;
	struct predict_world world;
	struct idmap *plan; /* costs */
	GArray *tail;	    /* the plan's last entries, in rank order */
	uint64_t room, used;
	uint64_t reserve_spent; /* on answering events, since the last plan */
	bool is_full;
};

/* One plan, or the answer to one event, in the making. */
struct draft {
	struct planner *planner;
	struct moves *moves;
	unsigned place;
	const struct idmap *staged, *previous;
	uint64_t firm, limit; /* where the margin begins, and where this predictor's turn ends */
	GArray *margin;	      /* the entries that compete for it */
	struct idmap *in_margin;
	uint64_t margin_cost;
	unsigned misfits;
	bool over;
};

struct moves *moves_new(void)
{
	struct moves *moves = g_new0(struct moves, 1);
	moves->stage = g_array_new(FALSE, FALSE, sizeof(struct move));
	moves->drop = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	return moves;
}

void moves_free(struct moves *moves)
{
	g_array_unref(moves->stage);
	g_array_unref(moves->drop);
	g_free(moves);
}

uint32_t planner_cost_value(uint64_t cost)
{
	return (uint32_t)CLAMP(cost / COST_UNIT + (cost % COST_UNIT != 0), 1, UINT32_MAX);
}

static const struct predictor *predictor_at(const struct planner *planner, unsigned place)
{
	return policy_predictor(planner->policy, place);
}

static bool is_planned(void *context, uint64_t id)
{
	const struct draft *draft = context;
	return idmap_get(draft->planner->plan, id) || (draft->in_margin && idmap_get(draft->in_margin, id));
}

/* False for what is no candidate at all. */
static bool appraise(struct draft *draft, const struct predict_file *file, struct entry *entry)
{
	const struct planner_host *host = &draft->planner->host;
	if (file->is_folder || !file->size || is_planned(draft, file->id))
		return false;
	uint32_t cost = draft->staged ? idmap_get(draft->staged, file->id) : 0;
	*entry = (struct entry){{file->id, file->size},
				cost ? cost : planner_cost_value(host->estimate(host->context, file)),
				draft->place};
	return entry->cost <= draft->planner->room &&
	       !(host->forbids && host->forbids(host->context, file->id));
}

static void admit(struct draft *draft, const struct entry *entry)
{
	struct moves *moves = draft->moves;
	idmap_set(draft->planner->plan, entry->file.id, entry->cost);
	draft->planner->used += entry->cost;
	if (draft->staged && idmap_get(draft->staged, entry->file.id))
		return;
	if (moves->stage->len < MOVES_MAX) {
		g_array_append_vals(moves->stage, &entry->file, 1);
	} else {
		moves->unlisted_files++;
		moves->unlisted_bytes += entry->file.size;
	}
}

static void append(struct draft *draft, const struct entry *entry)
{
	GArray *tail = draft->planner->tail;
	admit(draft, entry);
	if (tail->len == 2 * TAIL_MAX - 1)
		g_array_remove_range(tail, 0, TAIL_MAX);
	g_array_append_vals(tail, entry, 1);
}

static bool is_firm(const struct draft *draft)
{
	return draft->planner->used < draft->firm || predictor_at(draft->planner, draft->place)->insists;
}

static bool offer_for_plan(void *context, const struct predict_file *file)
{
	struct draft *draft = context;
	struct planner *planner = draft->planner;
	uint64_t left = planner->room - planner->used;
	struct entry entry;
	if (draft->over || planner->used >= draft->limit)
		return false;
	if (!appraise(draft, file, &entry))
		return true;
	if (entry.cost > left) {
		planner->is_full = true;
		draft->over = planner->used >= draft->firm && ++draft->misfits > MISFITS_MAX;
	} else if (is_firm(draft)) {
		append(draft, &entry);
	} else {
		g_array_append_val(draft->margin, entry);
		idmap_set(draft->in_margin, file->id, 1);
		draft->margin_cost += entry.cost;
		draft->over = draft->margin_cost >= 2 * left;
	}
	return !draft->over && planner->used < draft->limit;
}

/* Returns whether the limit cut it short. */
static bool give_turn(struct draft *draft, unsigned place, uint64_t limit)
{
	struct planner *planner = draft->planner;
	draft->place = place;
	draft->limit = limit;
	draft->misfits = 0;
	if (!draft->over)
		predictor_at(planner, place)->rank(policy_state(planner->policy, place), &planner->world);
	return planner->used >= limit;
}

static unsigned reserves_after(const struct planner *planner, unsigned place)
{
	unsigned percent = 0;
	for (unsigned i = place + 1; i < policy_count(planner->policy); i++)
		percent += predictor_at(planner, i)->reserve;
	return MIN(percent, RESERVE_MAX);
}

/* Those that had to leave a reserve get a second turn as soon as the last reserve has been served. */
static void give_turns(struct draft *draft)
{
	struct planner *planner = draft->planner;
	bool cut_short[PREDICTORS_MAX] = {false}, any_cut = false;
	for (unsigned place = 0; place < policy_count(planner->policy); place++) {
		const struct predictor *predictor = predictor_at(planner, place);
		unsigned owed = reserves_after(planner, place);
		uint64_t limit = UINT64_MAX, left = draft->firm - MIN(draft->firm, planner->used);
		if (owed && !predictor->insists)
			limit = planner->used + left * (100 - owed) / 100;
		else if (any_cut && predictor->reserve)
			limit = planner->used + left;
		planner->world.on_reserve = any_cut && predictor->reserve;
		/* Having offered only its best, it may have more for any room that is left after all. */
		cut_short[place] = give_turn(draft, place, limit) || planner->world.on_reserve;
		any_cut |= cut_short[place];
		planner->world.on_reserve = false;
		for (unsigned again = 0; any_cut && !owed && again <= place; again++)
			if (cut_short[again])
				cut_short[again] = give_turn(draft, again, UINT64_MAX);
	}
}

static void fill_margin(struct draft *draft, bool with_incumbents)
{
	struct planner *planner = draft->planner;
	for (guint i = 0; i < draft->margin->len; i++) {
		const struct entry *entry = &g_array_index(draft->margin, struct entry, i);
		uint64_t id = entry->file.id;
		if (with_incumbents != (idmap_get(draft->staged, id) || idmap_get(draft->previous, id)))
			continue;
		if (entry->cost <= planner->room - planner->used)
			append(draft, entry);
		else
			planner->is_full = true;
	}
}

static void drop_unplanned(void *context, uint64_t id)
{
	struct draft *draft = context;
	if (!idmap_get(draft->planner->plan, id))
		g_array_append_val(draft->moves->drop, id);
}

static void drop_under_way(void *context, uint64_t id)
{
	const struct draft *draft = context;
	if (!idmap_get(draft->staged, id))
		drop_unplanned(context, id);
}

void planner_plan(struct planner *planner, uint64_t room, const struct idmap *staged, int64_t now,
		  struct moves *moves)
{
	g_autoptr(IdMap) previous = planner->plan;
	g_autoptr(IdMap) in_margin = idmap_new();
	g_autoptr(GArray) margin = g_array_new(FALSE, FALSE, sizeof(struct entry));
	planner->plan = idmap_new();
	planner->room = room / COST_UNIT;
	planner->used = planner->reserve_spent = 0;
	planner->is_full = false;
	g_array_set_size(planner->tail, 0);
	struct draft draft = {.planner = planner,
			      .moves = moves,
			      .staged = staged,
			      .previous = previous,
			      .firm = planner->room - MIN(planner->room / MARGIN_SHARE, MARGIN_MAX),
			      .margin = margin,
			      .in_margin = in_margin};
	planner->world.now = now;
	planner->world.room = room;
	planner->world.offer = offer_for_plan;
	planner->world.planner = &draft;
	give_turns(&draft);
	planner->world.planner = NULL;
	fill_margin(&draft, true);
	fill_margin(&draft, false);
	moves->is_full = planner->is_full |= draft.over;
	idmap_each(staged, drop_unplanned, &draft);
	idmap_each(previous, drop_under_way, &draft);
}

static void age(struct moves *moves, enum staleness staleness)
{
	moves->staleness = MAX(moves->staleness, staleness);
}

static bool release(struct planner *planner, uint64_t id)
{
	uint32_t cost = idmap_get(planner->plan, id);
	planner->used -= cost;
	idmap_set(planner->plan, id, 0);
	return cost;
}

static bool has_spent_reserve(const struct planner *planner, unsigned place)
{
	unsigned reserve = predictor_at(planner, place)->reserve;
	return reserve && planner->reserve_spent > planner->room * reserve / 100;
}

static bool outranks(const struct planner *planner, unsigned place, const struct entry *entry)
{
	if (place < entry->place)
		return true;
	if (predictor_at(planner, entry->place)->insists)
		return false;
	return place == entry->place ||
	       (predictor_at(planner, place)->reserve && !has_spent_reserve(planner, place));
}

/* Gives up the tail of the plan until `cost` fits; or does nothing, if that would not be enough. */
static bool make_room(struct draft *draft, uint64_t cost)
{
	struct planner *planner = draft->planner;
	const struct entry *tail = (const struct entry *)(void *)planner->tail->data;
	guint kept = planner->tail->len;
	for (uint64_t left = planner->room - planner->used; left < cost; kept--) {
		planner->is_full = true;
		if (!kept || !outranks(planner, draft->place, &tail[kept - 1]))
			return false;
		left += idmap_get(planner->plan, tail[kept - 1].file.id);
	}
	for (guint i = planner->tail->len; i-- > kept;) {
		if (!release(planner, tail[i].file.id))
			continue;
		g_array_append_vals(draft->moves->drop, &tail[i].file.id, 1);
		planner->reserve_spent += tail[i].place < draft->place ? tail[i].cost : 0;
	}
	g_array_set_size(planner->tail, kept);
	return true;
}

static bool offer_for_event(void *context, const struct predict_file *file)
{
	struct draft *draft = context;
	struct planner *planner = draft->planner;
	struct entry entry;
	if (!appraise(draft, file, &entry))
		return planner->room;
	if (!make_room(draft, entry.cost)) {
		age(draft->moves, has_spent_reserve(planner, draft->place) ? PLAN_STALE : PLAN_AGEING);
		return false;
	}
	admit(draft, &entry);
	return true;
}

/* A changed file keeps its place, unless it has grown too much for it. */
static void stage_again(struct draft *draft, uint64_t id)
{
	struct planner *planner = draft->planner;
	const struct predict_catalogue *catalogue = planner->host.catalogue;
	struct predict_file file;
	struct entry entry;
	if (!release(planner, id) || !catalogue->find(catalogue->self, id, &file) ||
	    !appraise(draft, &file, &entry))
		return;
	draft->place = policy_count(planner->policy) - 1;
	if (make_room(draft, entry.cost))
		admit(draft, &entry);
}

void planner_notice(struct planner *planner, const struct predict_event *event, int64_t now,
		    struct moves *moves)
{
	struct draft draft = {.planner = planner, .moves = moves};
	if (event->kind == PREDICT_CHANGED && planner->room)
		stage_again(&draft, event->id);
	planner->world.now = now;
	planner->world.offer = offer_for_event;
	planner->world.planner = &draft;
	for (draft.place = 0; draft.place < policy_count(planner->policy); draft.place++) {
		const struct predictor *predictor = predictor_at(planner, draft.place);
		if (predictor->notice)
			predictor->notice(policy_state(planner->policy, draft.place), &planner->world, event);
	}
	planner->world.planner = NULL;
	/* Where there is room for all, the order is of no account. */
	if (!event->in_scan && event->size && (planner->is_full || !is_planned(&draft, event->id)))
		age(moves, PLAN_AGEING);
	if (moves->unlisted_files)
		age(moves, PLAN_STALE);
}

void planner_suspend(struct planner *planner)
{
	planner->room = 0;
}

void planner_forget(struct planner *planner, uint64_t id, struct moves *moves)
{
	if (release(planner, id) && planner->is_full)
		age(moves, PLAN_AGEING);
}

void planner_set_policy(struct planner *planner, struct policy *policy)
{
	policy_free(planner->policy);
	planner->policy = policy;
	g_array_set_size(planner->tail, 0); /* its places are those of the old policy */
}

void planner_set_roots(struct planner *planner, const struct predict_root *roots, size_t count)
{
	planner->world.roots = roots;
	planner->world.root_count = count;
}

struct planner *planner_new(const struct planner_host *host, struct policy *policy)
{
	struct planner *planner = g_new0(struct planner, 1);
	planner->host = *host;
	planner->policy = policy;
	planner->world = (struct predict_world){
		.catalogue = host->catalogue, .history = host->history, .planned = is_planned};
	planner->plan = idmap_new();
	planner->tail = g_array_new(FALSE, FALSE, sizeof(struct entry));
	return planner;
}

void planner_free(struct planner *planner)
{
	policy_free(planner->policy);
	idmap_free(planner->plan);
	g_array_unref(planner->tail);
	g_free(planner);
}
