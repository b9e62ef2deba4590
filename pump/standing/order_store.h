/*
 * One device's standing order on disk: a database in that device's folder (docs/internals/formats.md).
 * It holds the terms, the roles and the state of each lease. part_store.h holds the tickets in the same
 * database. Everything here blocks on the disk, and the caller commits.
 */
#pragma once

#include "common/base/db.h"
#include "common/proto/standing_protocol.h"

struct order_store {
	struct db *db;
	GBytes *encoded_terms, *roles; /* the bodies of those messages */
	struct standing_terms terms;   /* borrows from `encoded_terms` */
};

bool order_store_exists(const char *folder);

/*
 * Opens the order in a device's folder, or makes an empty one whose terms have the id 0. Fails with *why, as
 * db_open does.
 */
int order_store_open(const char *folder, struct order_store **store, char **why);

/* For another process, which only reads. */
int order_store_open_reader(const char *folder, struct order_store **store, char **why);
void order_store_close(struct order_store *store);

/* Deletes an order that is not open. Returns 0 also if there is none. */
int order_store_delete(const char *folder);

/* Both take a message's body that has been checked. Leases that the terms leave out lose their tickets. */
void order_store_set_terms(struct order_store *store, GBytes *body);
void order_store_set_roles(struct order_store *store, GBytes *body);

/* Erases the leases' URLs and keys. The tickets stay, for the device to collect. */
void order_store_expire(struct order_store *store);

/* Wall times: when the order was first given, and when the device left, which is 0 while it is connected. */
int64_t order_store_began(const struct order_store *store);
int64_t order_store_left(const struct order_store *store);
void order_store_set_left(struct order_store *store, int64_t left);

/* The bytes that were staged on a guess in the current day. */
uint64_t order_store_guessed(const struct order_store *store);
void order_store_add_guessed(struct order_store *store, uint64_t bytes);

/* The ids of MSG_STANDING_FILL while the lease is to be filled, and otherwise NULL. The caller unrefs them.
 */
GBytes *order_store_fill(const struct order_store *store, uint64_t lease);
void order_store_set_fill(struct order_store *store, uint64_t lease, GBytes *ids);

/* Why nothing is staged under the lease at present, or "". The caller frees it. */
char *order_store_trouble(const struct order_store *store, uint64_t lease);
void order_store_set_trouble(struct order_store *store, uint64_t lease, const char *trouble);

/* Call before changing what the surrogate holds. The device is told so until order_store_collected. */
void order_store_mark_worked(struct order_store *store, uint64_t lease);
void order_store_put_worked(const struct order_store *store, GByteArray *out); /* u64 lease... */
void order_store_collected(struct order_store *store);

/* Whether it has grown past the size that one device may take. */
bool order_store_is_too_large(const struct order_store *store);
