/*
 * The table of registered clients (tenants), with their keys, leases and disk use. It expires leases, and
 * evicts blobs from tenants that are above their fair share. It is kept only in memory. Use it on the
 * loop's thread.
 */
#pragma once

#include "surrogate/config/options.h"
#include "surrogate/store/bandwidth.h"
#include "surrogate/store/disk.h"
#include "surrogate/store/replay.h"

struct registry;
struct tenant; /* one client's registration */

/* Where a request came from: an IPv4 address mapped into IPv6, or the first 64 bits of an IPv6 one. */
struct origin {
	uint8_t bytes[16];
};

enum direction { INBOUND, OUTBOUND, DIRECTIONS };

/* What the HTTP layer needs to authenticate and rate-limit a tenant's requests. */
struct tenant_session {
	uint8_t id[SURROGATE_ID_SIZE], key[SURROGATE_KEY_SIZE];
	struct replay_window windows[SENDERS];
	struct flow flows[DIRECTIONS];
};

/* Totals for the status page and the metrics. quotas.h explains `starved`. */
struct registry_stats {
	uint64_t clients, addresses, starved, blobs, used, reserved, capacity, expired, evicted;
};

/* `options` and `disk` must outlive it. Before freeing it, drop every reference to a tenant. */
struct registry *registry_new(struct loop *loop, const struct surrogate_options *options, struct disk *disk);
void registry_free(struct registry *registry);
struct registry_stats registry_stats(struct registry *registry);

/*
 * Returns the tenant with this public key, registering it if it is new. At the limit on clients, it ends
 * an empty and idle registration to make room, or returns NULL if there is none. This and registry_find
 * return no reference of their own.
 */
struct tenant *registry_admit(struct registry *registry, const struct origin *origin,
			      const uint8_t *public_key);
struct tenant *registry_find(struct registry *registry, const uint8_t *id);

/* tenant_end ends a registration at once. Its memory and files stay until the last reference is dropped. */
struct tenant *tenant_ref(struct tenant *tenant);
void tenant_unref(struct tenant *tenant);
void tenant_end(struct tenant *tenant);
bool tenant_has_ended(const struct tenant *tenant);

struct tenant_session *tenant_session(struct tenant *tenant);
/* Restarts the lease. */
void tenant_renew(struct tenant *tenant);
struct surrogate_terms tenant_terms(struct tenant *tenant);

/* Recounts the tenant's disk use if its files seem to have been changed from outside. May block. */
void tenant_recount(struct tenant *tenant);

/* Call when a requested blob is not on disk. The next tenant_recount then counts the files. */
void tenant_note_missing_blob(struct tenant *tenant);

/*
 * Reserves space for one upload. Returns 0, -EDQUOT (over the quota), -ENOSPC (over the fair share, or no
 * room yet), or -EBUSY (UPLOADS_MAX uploads are under way).
 */
int tenant_reserve(struct tenant *tenant, uint64_t bytes);

/* Ends an upload: releases its reservation, and charges the tenant for `added`. */
void tenant_finish_upload(struct tenant *tenant, uint64_t reserved, struct disk_usage added);

/* Deletes the blobs named by `count` consecutive hashes, and ignores those that are missing. */
void tenant_unstage(struct tenant *tenant, const uint8_t *hashes, size_t count);
