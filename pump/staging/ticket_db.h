/*
 * The database of the tickets that the pump has issued, in the folder "tickets" of the state folder. It is
 * only a hint: a damaged one is replaced, and the oldest rows go when it is full.
 *
 * All pumps of a state folder share it, and one at a time has it open. Every call blocks.
 */
#pragma once

#include "common/proto/staging_protocol.h"

enum { HASH_PREFIX_SIZE = 8 };

/* One part of a file, as staged under one registration. The hashes come from hash_bytes. */
struct part_place {
	uint64_t surrogate, registration; /* hashes of the surrogate's mark and of the registration's id */
	uint64_t file, path;		  /* the file's id, and the hash of its path */
	uint64_t part;
};

/* How a chunk was last sealed. The chunk may have changed since, which the blob's hash then shows. */
struct issued_chunk {
	bool is_known;
	uint8_t key[BLOB_KEY_SIZE];
	uint8_t hash_prefix[HASH_PREFIX_SIZE];
};

/* A good ticket, as far as it is remembered. */
struct issued_ticket {
	struct part_place place;
	int64_t ordered; /* wall time */
	bool has_adopted;
	unsigned chunk_count;
	struct issued_chunk chunks[];
};

struct ticket_db;

/* Waits a short while for other processes, and then fails with -EBUSY. */
int ticket_db_open(const char *state, struct ticket_db **tickets, char **why);

/* Drops the oldest rows until the rest take at most `size_max` bytes, commits and closes. */
int ticket_db_close(struct ticket_db *tickets, uint64_t size_max);

/*
 * Finds the part by its file, or else by its path, and fills in `count` chunks. Returns false if there is
 * none, or if only the registration that asks has had its blobs.
 */
bool ticket_db_find(struct ticket_db *tickets, const struct part_place *place, struct issued_chunk *chunks,
		    unsigned count);

/* Merges the ticket into what is known of its part, unless it was ordered before the last ticket_db_clear. */
void ticket_db_add(struct ticket_db *tickets, const struct issued_ticket *ticket);

/*
 * Forgets every ticket, so that no key of a revoked device is issued again. `revocation` is the time of that
 * revocation if the device is known to be disconnected, and otherwise 0.
 */
int ticket_db_clear(const char *state, int64_t revocation, char **why);

/* Clears it, unless that has been done for this revocation or a later one. */
int ticket_db_clear_once(const char *state, int64_t revocation, char **why);
