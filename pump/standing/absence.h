/*
 * The pump's work for one device while that is away. It keeps the leases, and works in rounds: a survey of
 * the export, and then for each lease in turn a check, a plan and a refill. It runs on the orders' thread.
 */
#pragma once

#include "pump/staging/stager.h"
#include "pump/standing/order_store.h"
#include "pump/watch/tracker.h"

struct absence;

struct absence_host {
	struct loop *loop;
	struct workers *surveyor; /* its `done` calls run on `loop` */
	struct tracker *tracker;
	struct stager_host stager; /* as for stager_channel_open */
};

/* Borrows both. The order's terms must not change until it is freed. */
struct absence *absence_new(const struct absence_host *host, struct order_store *store);
void absence_free(struct absence *absence);

/* Call when anything in the export has changed. */
void absence_note_change(struct absence *absence);

/* Call when a file was written to, since its version may not show that. */
void absence_doubt(struct absence *absence, uint64_t id);
