/* What tickets.c and ticket_changes.c share. Together they implement tickets.h. */
#pragma once

#include "client-proxy/surrogates/tickets.h"

struct lease_account {
	uint64_t lease;
	bool live, was_counted;
	bool has_tickets; /* or has had since the last recount; a ticket for holes costs nothing */
	struct lease_usage usage;
};

struct tickets {
	struct loop *loop;
	struct db *db;
	void (*lost)(void *context, uint64_t ino, int error);
	void *context;
	GArray *accounts, *partial_files;
	bool sums_loaded;
	uint64_t files, bytes;
	struct timer purge;
	uint64_t purge_from;
	/* The coverage that was last worked out, or 0. It saves summing a large file several times for each
	 * ticket. */
	uint64_t summed_ino;
	struct coverage summed;
};

/* The account of a lease, or NULL if it has ended. */
struct lease_account *tickets_account(const struct tickets *tickets, uint64_t lease);
