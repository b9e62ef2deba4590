/*
 * A surrogate's list of blobs, for comparing with tickets. It is sorted, not hashed, so a hostile list cannot
 * make lookups slow.
 */
#pragma once

#include "common/proto/blob.h"

enum { BLOB_LIST_SURPLUS_MAX = 64 * 1024 }; /* how many more blobs than have tickets a list may name */

struct blob_list;

/* Borrows the `count` hashes, which lie end to end. */
struct blob_list *blob_list_new(const uint8_t *hashes, size_t count);
void blob_list_free(struct blob_list *list);

/* Notes that a ticket names the blob. Returns false if the list lacks it. */
bool blob_list_claim(struct blob_list *list, const struct blob_name *name);

/* Visits the other blobs, up to PART_CHUNKS_MAX at a time. Their sizes are unknown, and given as 1. */
void blob_list_each_unclaimed(const struct blob_list *list,
			      void (*visit)(void *context, const struct blob_name *names, size_t count),
			      void *context);
