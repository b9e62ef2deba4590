/* Implements the forecasts of placement.h. */
#include "client-proxy/surrogates/placement.h"
#include "client-proxy/surrogates/spare_tickets.h"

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
