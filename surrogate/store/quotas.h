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

struct tally {
	uint64_t held, demand;
};

/* All three start zeroed, apart from the ledger's limits. */
struct ledger {
	uint64_t quota, address_most;
	struct tally tally;
	GQueue groups;
};

/* The accounts of one address. */
struct group {
	struct tally tally;
	GQueue accounts;
	GList link;
};

struct account {
	struct group *group;
	struct tally tally;
	GList link;
};

void ledger_open(struct ledger *ledger, struct group *group, struct account *account);
void ledger_close(struct ledger *ledger, struct account *account);
void ledger_set(struct ledger *ledger, struct account *account, uint64_t held, bool hungry);

/* The most that the account is due out of `capacity`, as the others' demands stand. */
uint64_t ledger_due(const struct ledger *ledger, const struct account *account, uint64_t capacity);

/* Whether so much more is free for the account now, whatever it is due. */
bool ledger_has_room(const struct ledger *ledger, const struct account *account, uint64_t capacity,
		     uint64_t bytes);
