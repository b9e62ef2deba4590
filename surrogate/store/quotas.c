#include "surrogate/store/quotas.h"

void quotas_open(struct quotas *quotas, struct group *group, struct account *account)
{
	if (!group->accounts.length) {
		group->link.data = group;
		g_queue_push_tail_link(&quotas->groups, &group->link);
	}
	*account = (struct account){.group = group, .link.data = account};
	g_queue_push_tail_link(&group->accounts, &account->link);
}

void quotas_close(struct quotas *quotas, struct account *account)
{
	struct group *group = account->group;
	quotas_set(quotas, account, 0, false);
	g_queue_unlink(&group->accounts, &account->link);
	if (!group->accounts.length)
		g_queue_unlink(&quotas->groups, &group->link);
}

void quotas_set(struct quotas *quotas, struct account *account, uint64_t held, bool hungry)
{
	struct tally before = account->tally, after = {held, hungry ? MAX(held, quotas->quota) : held};
	struct tally *tallies[] = {&account->tally, &account->group->tally, &quotas->tally};
	for (size_t i = 0; i < G_N_ELEMENTS(tallies); i++) {
		tallies[i]->held += after.held - before.held;
		tallies[i]->demand += after.demand - before.demand;
	}
}

static int ascending(const void *a, const void *b)
{
	uint64_t first = *(const uint64_t *)a, second = *(const uint64_t *)b;
	return (first > second) - (first < second);
}

/* What one more party can get: those that demand less than an equal part get that, and the rest is split. */
static uint64_t fair_share(uint64_t total, GArray *demands)
{
	g_array_sort(demands, ascending);
	uint64_t parties = demands->len + 1;
	for (guint i = 0; i < demands->len && g_array_index(demands, uint64_t, i) <= total / parties; i++) {
		total -= g_array_index(demands, uint64_t, i);
		parties--;
	}
	return total / parties;
}

uint64_t quotas_due(const struct quotas *quotas, const struct account *account, uint64_t capacity)
{
	const struct group *own = account->group;
	uint64_t others = quotas->tally.demand - account->tally.demand;
	uint64_t neighbours = own->tally.demand - account->tally.demand;
	if (others + quotas->quota <= capacity && neighbours + quotas->quota <= quotas->address_max)
		return quotas->quota;

	g_autoptr(GArray) demands = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	for (const GList *link = quotas->groups.head; link; link = link->next) {
		const struct group *group = link->data;
		uint64_t demand = MIN(group->tally.demand, quotas->address_max);
		if (group != own && demand)
			g_array_append_val(demands, demand);
	}
	uint64_t for_address = fair_share(capacity, demands);

	g_array_set_size(demands, 0);
	for (const GList *link = own->accounts.head; link; link = link->next) {
		const struct account *neighbour = link->data;
		if (neighbour != account && neighbour->tally.demand)
			g_array_append_val(demands, neighbour->tally.demand);
	}
	uint64_t for_account = fair_share(MIN(for_address, quotas->address_max), demands);
	return MIN(for_account, quotas->quota);
}

bool quotas_has_room(const struct quotas *quotas, const struct account *account, uint64_t capacity,
		     uint64_t bytes)
{
	return quotas->tally.held + bytes <= capacity &&
	       account->group->tally.held + bytes <= quotas->address_max;
}
