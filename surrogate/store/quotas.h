/*
 * Who may have how much disk. Arithmetic only.
 *
 * Space goes first to addresses, then to the accounts at each, by max-min fairness over their demands.
 * An account demands what it holds; a hungry one, whose due was not free when it asked, a whole quota.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct quota_totals {
	uint64_t held, demand;
};

/* All three start zeroed, apart from the ledger's limits. */
struct quotas {
	uint64_t quota, address_max;
	struct quota_totals totals;
	GQueue groups;
};

/* The accounts of one address. */
struct quota_group {
	struct quota_totals totals;
	GQueue accounts;
	GList link;
};

struct quota_account {
	struct quota_group *group;
	struct quota_totals totals;
	GList link;
};

void quotas_open(struct quotas *quotas, struct quota_group *group, struct quota_account *account);
void quotas_close(struct quotas *quotas, struct quota_account *account);
void quotas_set(struct quotas *quotas, struct quota_account *account, uint64_t held, bool starved);

/* The most that the account is due out of `capacity`, as the others' demands stand. */
uint64_t quotas_share(const struct quotas *quotas, const struct quota_account *account, uint64_t capacity);

/* Whether so much more is free for the account now, whatever it is due. */
bool quotas_has_room(const struct quotas *quotas, const struct quota_account *account, uint64_t capacity,
		     uint64_t bytes);
