/*
 * The packs that a bucket holds under one lease: their sizes, and how much of each the tickets still name.
 * The rest of a pack is dead, and takes up quota until the whole pack is deleted. Pure functions.
 */
#pragma once

#include "common/proto/blob.h"

struct pack_set;

struct pack_entry {
	uint64_t id;
	uint64_t size, live;
};

struct pack_set *pack_set_new(void);
void pack_set_free(struct pack_set *set);

/* Notes that the pack exists, and has at least `size` bytes. */
void pack_set_add(struct pack_set *set, uint64_t id, uint64_t size);

/* The same for the packs of these blobs. It skips a blob that has no place. */
void pack_set_add_blobs(struct pack_set *set, const struct blob_name *names, size_t count);
void pack_set_remove(struct pack_set *set, uint64_t id);
void pack_set_clear(struct pack_set *set);

uint64_t pack_set_count(const struct pack_set *set);
uint64_t pack_set_bytes(const struct pack_set *set);

/* Whether the blob lies within one of the packs. */
bool pack_set_holds(const struct pack_set *set, const struct blob_name *name);

/* To count what is live, reset the counts and then claim every ticket's blobs. This returns pack_set_holds.
 */
void pack_set_reset_claims(struct pack_set *set);
bool pack_set_claim(struct pack_set *set, const struct blob_name *name);

/* The packs that have dead bytes, as struct pack_entry, with the largest dead share first. Unref the array.
 */
GArray *pack_set_wasteful(const struct pack_set *set);

/* The ids of the packs with no live blob, as uint64_t. Unref the array. */
GArray *pack_set_dead(const struct pack_set *set);
