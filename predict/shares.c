#include "predict/shares.h"

#include "common/base/clock.h"

enum { GHOSTS_MAX = 1024, NAME_LENGTH_MAX = 64, FIXED_POINT = 1 << 24 };

#define EARNED_MAX 0.25
#define GHOST_ROOM 0.1			 /* what a ghost list stands for, and the most that it can earn */
#define STAGING_TIME (200 * MILLISECOND) /* a guess that is younger at the open would have come too late */
/* A loss counts more than a gain, so a share settles only where the guesses clearly pay. */
#define LOSS_WEIGHT 3
#define GHOST_WEIGHT 0.5

struct ghost {
	uint64_t id; /* first, as it is the key */
	double size;
	int64_t time;
	unsigned index;
	GList link;
};

struct share {
	char name[NAME_LENGTH_MAX + 1];
	double part, max;
	bool is_earned;
	GQueue ghosts; /* oldest first */
	double ghost_size, run_size;
	unsigned run_count;
};

struct shares {
	struct share each[PREDICTORS_MAX];
	GHashTable *ghosts;
};

double shares_get(const struct shares *shares, unsigned index)
{
	return shares->each[index].part;
}

static void grow(struct share *share, double by, double max)
{
	if (share->is_earned && share->part < max)
		share->part = MIN(share->part + by, max);
}

void shares_hit(struct shares *shares, unsigned index, double size)
{
	grow(&shares->each[index], size, shares->each[index].max);
}

void shares_displaced_miss(struct shares *shares, double size)
{
	double total = 0;
	for (unsigned i = 0; i < PREDICTORS_MAX; i++)
		total += shares->each[i].is_earned ? shares->each[i].part : 0;
	double kept = total > LOSS_WEIGHT * size ? 1 - LOSS_WEIGHT * size / total : 0;
	for (unsigned i = 0; i < PREDICTORS_MAX; i++)
		shares->each[i].part *= shares->each[i].is_earned ? kept : 1;
}

static void remove_ghost(struct shares *shares, struct ghost *ghost)
{
	struct share *share = &shares->each[ghost->index];
	share->ghost_size -= ghost->size;
	g_queue_unlink(&share->ghosts, &ghost->link);
	g_hash_table_remove(shares->ghosts, ghost);
}

void shares_begin_ghosts(struct shares *shares, unsigned index)
{
	shares->each[index].run_size = 0;
	shares->each[index].run_count = 0;
}

bool shares_add_ghost(struct shares *shares, unsigned index, uint64_t id, double size, int64_t now)
{
	struct share *share = &shares->each[index];
	if (!share->is_earned || ++share->run_count > GHOSTS_MAX)
		return false;
	if (size > GHOST_ROOM)
		return true;
	if ((share->run_size += size) > GHOST_ROOM)
		return false;
	if (g_hash_table_contains(shares->ghosts, &id))
		return true;
	while (share->ghosts.length == GHOSTS_MAX ||
	       (share->ghosts.length && share->ghost_size + size > GHOST_ROOM))
		remove_ghost(shares, g_queue_peek_head(&share->ghosts));
	struct ghost *ghost = g_new(struct ghost, 1);
	*ghost = (struct ghost){id, size, now, index, {.data = ghost}};
	g_hash_table_add(shares->ghosts, ghost);
	g_queue_push_tail_link(&share->ghosts, &ghost->link);
	share->ghost_size += size;
	return true;
}

void shares_missed(struct shares *shares, uint64_t id, int64_t opened)
{
	struct ghost *ghost = g_hash_table_lookup(shares->ghosts, &id);
	if (!ghost)
		return;
	if (opened - ghost->time >= STAGING_TIME)
		grow(&shares->each[ghost->index], GHOST_WEIGHT * ghost->size, GHOST_ROOM);
	remove_ghost(shares, ghost);
}

void shares_set_policy(struct shares *shares, const struct policy *policy, unsigned first)
{
	struct shares old = *shares;
	g_hash_table_remove_all(shares->ghosts);
	memset(shares->each, 0, sizeof shares->each);
	for (unsigned i = 0; i < policy_count(policy); i++) {
		const struct predictor *predictor = policy_predictor(policy, i);
		struct share *share = &shares->each[i];
		g_strlcpy(share->name, predictor->name ? predictor->name : "", sizeof share->name);
		share->part = predictor->reserve / 100.0;
		share->max = MAX(share->part, EARNED_MAX);
		share->is_earned = i >= first && !predictor->insists;
		for (unsigned j = 0; share->is_earned && j < PREDICTORS_MAX; j++)
			if (old.each[j].is_earned && !strcmp(old.each[j].name, share->name))
				share->part = MIN(old.each[j].part, share->max);
	}
}

void shares_write(const struct shares *shares, GByteArray *out)
{
	for (unsigned i = 0; i < PREDICTORS_MAX; i++) {
		const struct share *share = &shares->each[i];
		wire_put_string(out, share->is_earned ? share->name : "");
		wire_put_u32(out, (uint32_t)(share->part * FIXED_POINT));
	}
}

void shares_read(struct shares *shares, struct reader *in)
{
	for (unsigned i = 0; i < PREDICTORS_MAX; i++) {
		struct share *share = &shares->each[i];
		g_strlcpy(share->name, wire_get_string(in, NAME_LENGTH_MAX), sizeof share->name);
		share->part = (double)wire_get_u32(in) / FIXED_POINT;
		share->is_earned = *share->name;
	}
}

struct shares *shares_new(void)
{
	struct shares *shares = g_new0(struct shares, 1);
	shares->ghosts = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
	return shares;
}

void shares_free(struct shares *shares)
{
	g_hash_table_unref(shares->ghosts);
	g_free(shares);
}
