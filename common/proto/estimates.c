#include "common/proto/estimates.h"

enum { BLOCK_SIZE = 512 };

uint64_t placement_estimate(uint64_t size)
{
	uint64_t rest = size % CHUNK_SIZE;
	return size / CHUNK_SIZE * surrogate_charge(BLOB_MAX) +
	       (rest ? surrogate_charge(blob_size_max(rest)) : 0);
}

/* Some file systems report no blocks for any file. */
bool placement_is_sparse(const struct attr *attr)
{
	return attr->size >= SPARSE_SIZE_MIN && attr->blocks &&
	       attr->blocks < (attr->size - CHUNK_SIZE) / BLOCK_SIZE;
}

uint64_t estimate_rest(const struct attr *attr, struct part_sums held)
{
	uint64_t bytes = attr->size - MIN(held.bytes, attr->size);
	if (placement_is_sparse(attr)) {
		uint64_t chunks = (attr->blocks * BLOCK_SIZE + CHUNK_SIZE - 1) / CHUNK_SIZE;
		bytes = MIN(bytes, (chunks - MIN(held.blobs, chunks)) * CHUNK_SIZE);
	}
	return placement_estimate(bytes);
}
