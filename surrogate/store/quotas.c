#include "surrogate/store/quotas.h"

void quotas_open(struct quotas *quotas, struct quota_group *group, struct quota_account *account)
{
	if (!group->accounts.length) {
		group->link.data = group;
		g_queue_push_tail_link(&quotas->groups, &group->link);
	}
	*account = (struct quota_account){.group = group, .link.data = account};
	g_queue_push_tail_link(&group->accounts, &account->link);
}

void quotas_close(struct quotas *quotas, struct quota_account *account)
{
	struct quota_group *group = account->group;
	quotas_set(quotas, account, 0, false);
	g_queue_unlink(&group->accounts, &account->link);
	if (!group->accounts.length)
		g_queue_unlink(&quotas->groups, &group->link);
}

void quotas_set(struct quotas *quotas, struct quota_account *account, uint64_t held, bool starved)
{
	uint64_t demand = starved ? MAX(held, quotas->quota) : account->idle ? 0 : held;
	struct quota_totals before = account->totals, after = {held, demand};
	struct quota_totals *levels[] = {&account->totals, &account->group->totals, &quotas->totals};
	for (size_t i = 0; i < G_N_ELEMENTS(levels); i++) {
		levels[i]->held += after.held - before.held;
		levels[i]->demand += after.demand - before.demand;
	}
}

static int ascending(const void *a, const void *b)
{
	uint64_t first = *(const uint64_t *)a, second = *(const uint64_t *)b;
	return (first > second) - (first < second);
}

/*
 * The max-min fair share of one more claimant. Demands below an equal share are met in full, and the rest
 * is split equally.
 */
static uint64_t fair_share(uint64_t total, GArray *demands)
{
	g_array_sort(demands, ascending);
	uint64_t claimants = demands->len + 1;
	for (guint i = 0; i < demands->len && g_array_index(demands, uint64_t, i) <= total / claimants; i++) {
		total -= g_array_index(demands, uint64_t, i);
		claimants--;
	}
	return total / claimants;
}

uint64_t quotas_share(const struct quotas *quotas, const struct quota_account *account, uint64_t capacity)
{
	const struct quota_group *own = account->group;
	uint64_t others = quotas->totals.demand - account->totals.demand;
	uint64_t neighbours = own->totals.demand - account->totals.demand;
	if (others + quotas->quota <= capacity && neighbours + quotas->quota <= quotas->address_max)
		return quotas->quota;

	g_autoptr(GArray) demands = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	for (const GList *link = quotas->groups.head; link; link = link->next) {
		const struct quota_group *group = link->data;
		uint64_t demand = MIN(group->totals.demand, quotas->address_max);
		if (group != own && demand)
			g_array_append_val(demands, demand);
	}
	uint64_t for_address = fair_share(capacity, demands);

	g_array_set_size(demands, 0);
	for (const GList *link = own->accounts.head; link; link = link->next) {
		const struct quota_account *neighbour = link->data;
		if (neighbour != account && neighbour->totals.demand)
			g_array_append_val(demands, neighbour->totals.demand);
	}
	uint64_t for_account = fair_share(MIN(for_address, quotas->address_max), demands);
	return MIN(for_account, quotas->quota);
}

bool quotas_has_room(const struct quotas *quotas, const struct quota_account *account, uint64_t capacity,
		     uint64_t bytes)
{
	return quotas->totals.held + bytes <= capacity &&
	       account->group->totals.held + bytes <= quotas->address_max;
}
