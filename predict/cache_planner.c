#include "predict/cache_planner.h"

#include <math.h>

enum {
	OFFERS_MAX = 256 * 1024, /* looked at for each predictor that does not insist */
	MISFITS_MAX = 1024,	 /* tried for the last gap in a role's room */
	PRUNE_MIN = 4096,	 /* candidates */
	SMALLEST_COST = 4096,
	BYTES_A_ROUND_TRIP = 384 * 1024, /* on a typical long link: 60 ms at 50 Mb/s */
	NEXT_PREDICTOR = 8,		 /* each predictor's files are taken to be this much less likely */
	FLAT_PLACES = 16,		 /* about this many at the head of a ranking are equally likely */
	HELD_BONUS = 2,			 /* so that small moves in rank move no data */
};

struct cache_draft {
	const struct cache_planner_host *host;
	struct idmap *seen;
	GArray *chosen, *candidates; /* of struct cache_choice */
	uint64_t room;		     /* that the insisting predictors have left */
	guint prune_at;
	float cutoff; /* the room is full of candidates that are worth this much */

	double weight; /* these are of the current predictor */
	unsigned place, misfits;
};

static bool was_seen(void *context, uint64_t id)
{
	const struct cache_draft *draft = context;
	return idmap_get(draft->seen, id);
}

/* Returns the file's cost, or 0 if it is no new candidate. */
static uint64_t appraise(struct cache_draft *draft, const struct predict_file *file, bool *is_held)
{
	if (file->is_folder || !file->size || was_seen(draft, file->id))
		return 0;
	idmap_set(draft->seen, file->id, 1);
	return draft->host->cost(draft->host->context, file, is_held);
}

static bool offer_insisted(void *context, const struct predict_file *file)
{
	struct cache_draft *draft = context;
	bool is_held;
	uint64_t cost = appraise(draft, file, &is_held);
	if (cost > draft->room) {
		draft->misfits += draft->room < BYTES_A_ROUND_TRIP;
	} else if (cost && !draft->host->forbids(draft->host->context, file->id)) {
		g_array_append_vals(draft->chosen, &(struct cache_choice){file->id, cost, INFINITY, true}, 1);
		draft->room -= cost;
	}
	return draft->misfits <= MISFITS_MAX;
}

/* The chance of a read, times the round trips that it would wait, for each byte. */
static float value_of(const struct cache_draft *draft, uint64_t cost)
{
	double chance = draft->weight / sqrt(FLAT_PLACES + draft->place);
	return (float)(chance * (1 / (double)cost + 1.0 / BYTES_A_ROUND_TRIP));
}

static int compare_values(const void *a, const void *b)
{
	const struct cache_choice *first = a, *second = b;
	return (first->value < second->value) - (first->value > second->value);
}

/* Sorts the candidates, and keeps the best that fit. */
static void prune(struct cache_draft *draft)
{
	GArray *candidates = draft->candidates;
	uint64_t left = draft->room;
	guint kept = 0;
	g_array_sort(candidates, compare_values);
	for (guint i = 0; i < candidates->len; i++) {
		struct cache_choice candidate = g_array_index(candidates, struct cache_choice, i);
		if (candidate.cost > left)
			continue;
		left -= candidate.cost;
		g_array_index(candidates, struct cache_choice, kept++) = candidate;
		if (left < SMALLEST_COST)
			draft->cutoff = candidate.value;
	}
	g_array_set_size(candidates, kept);
	draft->prune_at = kept + MAX(kept / 2, PRUNE_MIN);
}

static bool offer(void *context, const struct predict_file *file)
{
	struct cache_draft *draft = context;
	bool is_held = false;
	uint64_t cost = appraise(draft, file, &is_held);
	float value = cost ? value_of(draft, cost) * (is_held ? HELD_BONUS : 1) : 0;
	if (value > draft->cutoff && cost <= draft->room &&
	    !draft->host->forbids(draft->host->context, file->id))
		g_array_append_vals(draft->candidates, &(struct cache_choice){file->id, cost, value, false},
				    1);
	if (draft->candidates->len >= draft->prune_at)
		prune(draft);
	return ++draft->place < OFFERS_MAX && HELD_BONUS * value_of(draft, SMALLEST_COST) > draft->cutoff;
}

static void give_turns(struct cache_draft *draft, const struct policy *policy, struct predict_world *world,
		       bool insists)
{
	world->offer = insists ? offer_insisted : offer;
	draft->weight = 1;
	for (unsigned i = 0; i < policy_count(policy) && draft->room >= SMALLEST_COST; i++) {
		const struct predictor *predictor = policy_predictor(policy, i);
		if (predictor->insists != insists)
			continue;
		draft->place = draft->misfits = 0;
		predictor->rank(policy_state(policy, i), world);
		draft->weight /= NEXT_PREDICTOR;
	}
}

GArray *cache_planner_plan(const struct cache_planner_host *host, const struct policy *policy,
			   const GArray *roots, uint64_t room, int64_t now)
{
	g_autoptr(IdMap) seen = idmap_new();
	g_autoptr(GArray) candidates = g_array_new(FALSE, FALSE, sizeof(struct cache_choice));
	struct cache_draft draft = {.host = host,
				    .seen = seen,
				    .chosen = g_array_new(FALSE, FALSE, sizeof(struct cache_choice)),
				    .candidates = candidates,
				    .room = room,
				    .prune_at = PRUNE_MIN};
	struct predict_world world = {.catalogue = host->catalogue,
				      .history = host->history,
				      .roots = (const void *)roots->data,
				      .root_count = roots->len,
				      .now = now,
				      .room = room,
				      .planned = was_seen,
				      .planner = &draft};
	give_turns(&draft, policy, &world, true);
	give_turns(&draft, policy, &world, false);
	prune(&draft);
	return g_array_append_vals(draft.chosen, candidates->data, candidates->len);
}

static bool refuse(G_GNUC_UNUSED void *context, G_GNUC_UNUSED const struct predict_file *file)
{
	return false;
}

static bool is_never_planned(G_GNUC_UNUSED void *context, G_GNUC_UNUSED uint64_t id)
{
	return false;
}

void cache_planner_notice(const struct policy *policy, const struct predict_catalogue *catalogue,
			  const struct predict_history *history, const struct predict_event *event,
			  int64_t now)
{
	struct predict_world world = {.catalogue = catalogue,
				      .history = history,
				      .now = now,
				      .room = UINT32_MAX, /* any, since no offer is taken */
				      .offer = refuse,
				      .planned = is_never_planned};
	for (unsigned i = 0; i < policy_count(policy); i++)
		if (policy_predictor(policy, i)->notice)
			policy_predictor(policy, i)->notice(policy_state(policy, i), &world, event);
}
