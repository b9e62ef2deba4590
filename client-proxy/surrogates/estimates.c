#include "client-proxy/surrogates/estimates.h"

#include "client-proxy/surrogates/placement.h"
#include "client-proxy/surrogates/spare_tickets.h"
#include "common/base/units.h"

#define SPARSE_SIZE_MIN MIB /* a smaller file is estimated by its size, which saves the planner a lookup */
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

bool placement_holds_any(struct db *db)
{
	return ticket_rows_any(db);
}

uint64_t placement_forecast(struct db *db, uint64_t ino, uint64_t size, bool holds_any)
{
	struct attr attr = {0};
	if (size >= SPARSE_SIZE_MIN)
		mirror_attr(db, ino, &attr);
	attr.size = size;
	uint64_t holder = !holds_any ? 0 : ticket_rows_exist(db, ino) ? ino : spare_tickets_donor(db, ino);
	struct part_sums held = holder ? tickets_held(db, holder) : (struct part_sums){0};
	return MIN(held.cost + estimate_rest(&attr, held), placement_estimate(size));
}
