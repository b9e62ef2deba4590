#include <errno.h>

#include "predict/builtin.h"
#include "predict/planner_private.h"

enum { STATE_MAGIC = 0x5346504c, STATE_VERSION = 1 };

struct victim {
	uint64_t id; /* first, as it is the key */
	GList link;
};

struct moves *moves_new(void)
{
	struct moves *moves = g_new0(struct moves, 1);
	moves->stage = g_array_new(FALSE, FALSE, sizeof(struct move));
	moves->drop = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	moves->portions = g_array_new(FALSE, FALSE, sizeof(struct portion_move));
	return moves;
}

void moves_free(struct moves *moves)
{
	g_array_unref(moves->stage);
	g_array_unref(moves->drop);
	g_array_unref(moves->portions);
	g_free(moves);
}

uint32_t planner_cost_value(uint64_t cost)
{
	return (uint32_t)CLAMP(cost / COST_UNIT + (cost % COST_UNIT != 0), 1, UINT32_MAX);
}

bool planner_is_guessing(const struct planner *planner, unsigned index)
{
	const struct predictor *predictor = planner_predictor(planner, index);
	return predictor != &LRU_PREDICTOR && !predictor->insists;
}

uint64_t planner_share(const struct planner *planner, unsigned index)
{
	return (uint64_t)(shares_get(planner->shares, index) * (double)planner->open_room);
}

double planner_part(const struct planner *planner, uint32_t cost)
{
	return cost / (double)MAX(planner->open_room, 1);
}

bool planner_appraise(const struct planner *planner, const struct predict_file *file, uint32_t staged_cost,
		      unsigned owner, struct offered_file *candidate)
{
	const struct planner_host *host = &planner->host;
	if (file->is_folder || !file->size)
		return false;
	uint32_t cost = staged_cost ? staged_cost : planner_cost_value(host->estimate(host->context, file));
	*candidate = (struct offered_file){{file->id, file->size}, cost, owner};
	return cost <= planner->room && !(host->forbids && host->forbids(host->context, file->id));
}

uint64_t planner_guess_limit(const struct planner *planner)
{
	return planner->guess_limit == GUESSES_AS_ROOM ? planner->world.room : planner->guess_limit;
}

uint64_t planner_guesses_left(const struct planner *planner)
{
	if (planner->is_forced)
		return UINT64_MAX;
	uint64_t limit = planner_guess_limit(planner);
	return limit - MIN(limit, budget_spent(&planner->budget) + planner->pending_total * COST_UNIT);
}

void planner_admit(struct planner *planner, const struct offered_file *candidate, bool is_staged,
		   struct moves *moves)
{
	const struct move *file = &candidate->file;
	idmap_set(planner->costs, file->id, candidate->cost);
	idmap_set(planner->owners, file->id, candidate->owner + 1);
	planner->used += candidate->cost;
	planner->used_by[candidate->owner] += candidate->cost;
	if (is_staged)
		return;
	if (planner_is_guessing(planner, candidate->owner) && !planner->is_forced) {
		idmap_set(planner->pending, file->id, planner_cost_value(file->size));
		planner->pending_total += planner_cost_value(file->size);
	}
	if (moves->stage->len < MOVES_MAX) {
		g_array_append_vals(moves->stage, file, 1);
	} else {
		moves->unlisted_files++;
		moves->unlisted_bytes += file->size;
	}
}

/* Returns the bytes that were pending. */
static uint64_t clear_pending(struct planner *planner, uint64_t id)
{
	uint64_t size = idmap_get(planner->pending, id);
	idmap_set(planner->pending, id, 0);
	planner->pending_total -= size;
	return size * COST_UNIT;
}

void planner_staged(struct planner *planner, uint64_t id, int64_t now)
{
	budget_advance(&planner->budget, now);
	budget_spend(&planner->budget, clear_pending(planner, id));
}

static void remove_victim(struct planner *planner, uint64_t id, unsigned owner)
{
	struct victim *victim = g_hash_table_lookup(planner->victims_by_id, &id);
	if (!victim)
		return;
	g_queue_unlink(&planner->victims[owner], &victim->link);
	g_hash_table_remove(planner->victims_by_id, victim);
}

bool planner_release(struct planner *planner, uint64_t id)
{
	uint32_t cost = idmap_get(planner->costs, id);
	if (!cost)
		return false;
	unsigned owner = idmap_get(planner->owners, id) - 1;
	remove_victim(planner, id, owner);
	clear_pending(planner, id);
	planner->used -= cost;
	planner->used_by[owner] -= cost;
	idmap_set(planner->costs, id, 0);
	idmap_set(planner->owners, id, 0);
	idmap_set(planner->portions.reserved, id, 0);
	return true;
}

void planner_requeue(struct planner *planner, uint64_t id, unsigned owner, bool goes_first)
{
	unsigned previous = idmap_get(planner->owners, id) - 1;
	uint32_t cost = idmap_get(planner->costs, id);
	remove_victim(planner, id, previous);
	planner->used_by[previous] -= cost;
	planner->used_by[owner] += cost;
	idmap_set(planner->owners, id, owner + 1);

	GQueue *queue = &planner->victims[owner];
	struct victim *victim = g_new(struct victim, 1);
	*victim = (struct victim){id, {.data = victim}};
	g_hash_table_add(planner->victims_by_id, victim);
	(goes_first ? g_queue_push_head_link : g_queue_push_tail_link)(queue, &victim->link);
	if (queue->length > VICTIMS_MAX)
		remove_victim(planner, victim_id(queue->tail), owner);
}

void planner_clear_victims(struct planner *planner)
{
	g_hash_table_remove_all(planner->victims_by_id);
	memset(planner->victims, 0, sizeof planner->victims);
}

/* A file that has left the working set stays staged until its room is needed. */
static void on_evicted(void *context, uint64_t id)
{
	struct planner *planner = context;
	if (!planner->is_suspended && idmap_get(planner->owners, id) == planner->lru + 1)
		planner_requeue(planner, id, planner->lru, true);
}

void planner_suspend(struct planner *planner)
{
	planner->is_suspended = true;
}

void planner_set_budget(struct planner *planner, uint64_t bytes_a_day, bool is_forced)
{
	planner->guess_limit = bytes_a_day;
	planner->is_forced = is_forced;
}

void planner_set_policy(struct planner *planner, struct policy *policy)
{
	if (planner->policy)
		policy_free(planner->policy);
	planner->policy = policy;
	planner->lru = PREDICTORS_MAX;
	bool guesses = false;
	for (unsigned i = policy_count(policy); i-- > 0;) {
		planner->lru = policy_predictor(policy, i) == &LRU_PREDICTOR ? i : planner->lru;
		guesses |= planner_is_guessing(planner, i);
	}
	working_set_allow_switching(planner->working_set, guesses);
	shares_set_policy(planner->shares, policy, planner->lru + 1);
	/* The plan's owners are indexes into the old policy, so no event may use them. */
	planner->is_suspended = planner->must_recall = true;
	memset(planner->opens, 0, sizeof planner->opens);
}

void planner_set_roots(struct planner *planner, const struct predict_root *roots, size_t count)
{
	planner->world.roots = roots;
	planner->world.root_count = count;
	planner->must_recall = true;
}

GBytes *planner_export(const struct planner *planner)
{
	GByteArray *out = g_byte_array_new();
	wire_put_u32(out, STATE_MAGIC);
	wire_put_u32(out, STATE_VERSION);
	budget_write(&planner->budget, out);
	shares_write(planner->shares, out);
	working_set_write(planner->working_set, out);
	return g_byte_array_free_to_bytes(out);
}

static void reset_statistics(struct planner *planner)
{
	g_clear_pointer(&planner->shares, shares_free);
	g_clear_pointer(&planner->working_set, working_set_free);
	planner->budget = (struct budget){0};
	planner->shares = shares_new();
	planner->working_set = working_set_new(on_evicted, planner);
}

int planner_import(struct planner *planner, const void *data, size_t size)
{
	struct reader in = wire_reader(data, size);
	uint32_t magic = wire_get_u32(&in), version = wire_get_u32(&in);
	if (magic != STATE_MAGIC || version != STATE_VERSION)
		return -EINVAL;
	reset_statistics(planner);
	budget_read(&planner->budget, &in);
	shares_read(planner->shares, &in);
	working_set_read(planner->working_set, &in);
	if (!wire_done(&in))
		reset_statistics(planner);
	planner_set_policy(planner, g_steal_pointer(&planner->policy));
	return wire_done(&in) ? 0 : -EINVAL;
}

struct planner *planner_new(const struct planner_host *host, struct policy *policy)
{
	struct planner *planner = g_new0(struct planner, 1);
	planner->host = *host;
	planner->world = (struct predict_world){.catalogue = host->catalogue, .history = host->history};
	planner->costs = idmap_new();
	planner->owners = idmap_new();
	planner->pending = idmap_new();
	planner->portions.staged = idmap_new();
	planner->portions.reserved = idmap_new();
	planner->victims_by_id = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	planner->guess_limit = GUESSES_AS_ROOM;
	reset_statistics(planner);
	planner_set_policy(planner, policy);
	return planner;
}

void planner_free(struct planner *planner)
{
	policy_free(planner->policy);
	idmap_free(planner->costs);
	idmap_free(planner->owners);
	idmap_free(planner->pending);
	idmap_free(planner->portions.staged);
	idmap_free(planner->portions.reserved);
	g_hash_table_unref(planner->victims_by_id);
	shares_free(planner->shares);
	working_set_free(planner->working_set);
	g_free(planner);
}
