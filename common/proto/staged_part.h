/*
 * What one surrogate holds of one part of a file: for each chunk its digest, key and blob. This is a stored
 * ticket in memory. Its chunks may come from several sealings, each with its own key. Pure functions.
 *
 * A part is "confirmed" while its chunks are known to be those of the file's current content. An unconfirmed
 * one describes older content, and must not be read. Confirming it keeps the chunks whose digests still
 * match.
 */
#pragma once

#include "common/proto/staging_protocol.h"

enum staged_kind { STAGED_NOTHING, STAGED_ZEROS, STAGED_BLOB };

struct staged_chunk {
	uint8_t kind;
	uint8_t digest[CHUNK_DIGEST_SIZE];
	uint8_t key[BLOB_KEY_SIZE]; /* this and `name` are for STAGED_BLOB */
	struct blob_name name;
};

struct staged_part {
	uint64_t size,
		part; /* `size` is that of the whole file, as it was when the part was last confirmed */
	bool confirmed;
	bool has_digests; /* false if a pump of the first release sealed it; it then cannot outlast a change
			   */
	struct staged_chunk chunks[PART_CHUNKS_MAX];
};

/* Makes a confirmed part that holds nothing, or only zeroes. */
void staged_part_init(struct staged_part *staged, uint64_t size, uint64_t part, enum staged_kind kind);

/* Whether it has a chunk that may be right for a file of `size` bytes. If it is confirmed, the chunk is. */
bool staged_part_may_hold(const struct staged_part *staged, uint64_t size, unsigned chunk);

/* The file's bytes that it covers, and its blobs with their cost. */
struct part_sums {
	uint64_t bytes, blobs, cost;
};
struct part_sums staged_part_sums(const struct staged_part *staged);

/*
 * Fills in the requests that make it whole for a file of `size` bytes. Returns the most that their blobs can
 * cost.
 */
uint64_t staged_part_requests(const struct staged_part *staged, uint64_t size,
			      struct chunk_request requests[PART_CHUNKS_MAX]);

/* Blobs that a part no longer names. */
struct replaced_blobs {
	size_t count;
	struct blob_name names[PART_CHUNKS_MAX];
};

/* Confirms it with a good ticket that answers those requests, or a plain order. Not for `hole_parts`. */
void staged_part_merge(struct staged_part *staged, uint64_t size, const struct ticket *ticket,
		       struct replaced_blobs *replaced);

/* Digests of a part's current content. */
struct part_digests {
	bool known[PART_CHUNKS_MAX];
	uint8_t of[PART_CHUNKS_MAX][CHUNK_DIGEST_SIZE];
};

/* Confirms it by digests. A chunk whose digest is not known is dropped. */
void staged_part_confirm(struct staged_part *staged, uint64_t size, const struct part_digests *digests,
			 struct replaced_blobs *replaced);

/* The stored form (docs/internals/staging.md). `chunks` is empty in a ticket of the first release. */
void staged_part_put(const struct staged_part *staged, GByteArray *keys, GByteArray *names,
		     GByteArray *chunks);

/* Reads it into a part that holds nothing. Returns false if it is damaged. */
bool staged_part_get(struct staged_part *staged, struct reader keys, struct reader names,
		     struct reader chunks);
