/*
 * Seals and uploads chunks that the laptop holds, so that they do not cross the wide area again.
 *
 * It takes orders as the pump does, and answers each with one ticket. Every order gets a new key. A chunk
 * that has left the cache meanwhile is CHUNK_LEFT_OUT. Call it on the event loop. Sealing runs on workers,
 * and uploads use the surrogate's own HTTP client, so the guard on discovered addresses applies.
 */
#pragma once

#include "client-proxy/surrogates/pool.h"
#include "client-proxy/surrogates/surrogate.h"
#include "common/proto/staging_protocol.h"

struct local_stager;

/* All borrowed. */
struct local_stager_parts {
	struct loop *loop;
	struct workers *workers;
	const GPtrArray *surrogates;
	const struct local_chunks *chunks;
	void (*done)(void *context, const struct ticket *ticket); /* only from the loop; must not call back */
	void *context;
};

struct local_stager *local_stager_new(const struct local_stager_parts *parts);

/* `done` is never called again. Running jobs free themselves, by the end of workers_free and loop_drain. */
void local_stager_free(struct local_stager *stager);

/* Queues the chunks that are WANT_SEALED. Cancel the order if the file's content changes. */
void local_stager_add(struct local_stager *stager, const struct order *order, uint64_t ino,
		      const struct chunk_request *requests);

/* Seals no more of the order. Its ticket still follows. */
void local_stager_cancel(struct local_stager *stager, uint64_t tag);

/* Caps the sealed bytes a second; 0 is no cap. */
void local_stager_set_rate(struct local_stager *stager, uint64_t rate);

/* Cancels the uploads to surrogates whose lease has ended. */
void local_stager_review(struct local_stager *stager);
