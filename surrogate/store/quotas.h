/*
 * Computes each client's fair share of the disk. It is arithmetic only, with no I/O.
 *
 * Each registration has an account, and the accounts of one IP address form a group. Space is divided
 * among groups, and then among each group's accounts, by max-min fairness over their demands. An
 * account's demand is what it holds. A starved account, one that was refused space within its share,
 * demands a whole quota. An idle account demands nothing, so the others' shares include its space.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct quota_totals {
	uint64_t held, demand;
};

/* This, groups and accounts all start zeroed. The owner sets `quota` and `address_max`. */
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
	bool idle; /* the owner sets it, and then calls quotas_set */
	struct quota_totals totals;
	GList link;
};

/* Adds an account to a group, removes it, or records what it holds. The caller owns all the memory. */
void quotas_open(struct quotas *quotas, struct quota_group *group, struct quota_account *account);
void quotas_close(struct quotas *quotas, struct quota_account *account);
void quotas_set(struct quotas *quotas, struct quota_account *account, uint64_t held, bool starved);

/* The account's fair share of `capacity`, given the other accounts' present demands. */
uint64_t quotas_share(const struct quotas *quotas, const struct quota_account *account, uint64_t capacity);

/* Whether `bytes` more fit in the capacity and in the address's limit now, regardless of fair shares. */
bool quotas_has_room(const struct quotas *quotas, const struct quota_account *account, uint64_t capacity,
		     uint64_t bytes);
