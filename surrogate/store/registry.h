/* The registrations: their keys, leases and use of the disk. All on the loop's thread. */
#pragma once

#include "surrogate/config/options.h"
#include "surrogate/store/bandwidth.h"
#include "surrogate/store/disk.h"
#include "surrogate/store/replay.h"

struct registry;
struct tenant; /* one registration */

/* Where a request came from: an IPv4 address mapped into IPv6, or the first 64 bits of an IPv6 one. */
struct origin {
	uint8_t bytes[16];
};

enum direction { INBOUND, OUTBOUND, DIRECTIONS };

/* What a tenant's requests are checked and paced with. */
struct tenant_session {
	uint8_t id[SURROGATE_ID_SIZE], key[SURROGATE_KEY_SIZE];
	struct replay_window windows[SENDERS];
	struct flow flows[DIRECTIONS];
};

struct registry_stats {
	uint64_t clients, addresses, starved, blobs, used, reserved, capacity, expired, evicted;
};

/* `options` and `disk` outlive it. Free it only when no tenant is held. */
struct registry *registry_new(struct loop *loop, const struct surrogate_options *options, struct disk *disk);
void registry_free(struct registry *registry);
struct registry_stats registry_stats(struct registry *registry);

/*
 * Makes a registration, or returns the one that this public key has. When there are too many, an
 * empty and idle one gives way; failing that, returns NULL. This and the next return a borrowed tenant.
 */
struct tenant *registry_admit(struct registry *registry, const struct origin *origin,
			      const uint8_t *public_key);
struct tenant *registry_find(struct registry *registry, const uint8_t *id);

/* A tenant that is held may end, but its memory and its files stay until it is let go. */
struct tenant *tenant_ref(struct tenant *tenant);
void tenant_unref(struct tenant *tenant);
void tenant_end(struct tenant *tenant);
bool tenant_has_ended(const struct tenant *tenant);

struct tenant_session *tenant_session(struct tenant *tenant);
void tenant_renew(struct tenant *tenant);
struct surrogate_terms tenant_terms(struct tenant *tenant);

/* Counts the tenant's files again if somebody else has been at them. */
void tenant_recount(struct tenant *tenant);

/* Says that a blob was asked for and not found, which makes the next audit count. */
void tenant_note_missing_blob(struct tenant *tenant);

/* Sets space aside for one upload. Returns 0, -EDQUOT, -ENOSPC, or -EBUSY with UPLOADS_MAX under way. */
int tenant_reserve(struct tenant *tenant, uint64_t bytes);

/* Ends an upload that reserved so much, and stored `added`. */
void tenant_finish_upload(struct tenant *tenant, uint64_t reserved, struct disk_usage added);

/* Deletes those that it has of `count` hashes, laid end to end. */
void tenant_unstage(struct tenant *tenant, const uint8_t *hashes, size_t count);
