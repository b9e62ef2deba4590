/* Adds, confirms, outdates and deletes tickets, and keeps the sums in step. */
#include <errno.h>
#include <string.h>

#include "client-proxy/surrogates/tickets_internal.h"

/* Call after changing a file's tickets, with its coverage from before. `error` is as in tickets_outdate. */
static void update_totals(struct tickets *tickets, uint64_t ino, struct coverage before, int error)
{
	tickets->summed_ino = 0;
	struct coverage now = tickets_coverage(tickets, ino);
	tickets->files += now.whole - before.whole;
	tickets->bytes += (now.whole ? now.size : 0) - (before.whole ? before.size : 0);
	if (error && !now.whole && (before.whole || (error == -EAGAIN && now.bytes < before.bytes)))
		tickets->lost(tickets->context, ino, error);
}

/* Deletes a row. Its blobs are queued for unstaging unless it `is_rewritten`. */
static void delete_row(struct tickets *tickets, const struct ticket_row *row, bool is_rewritten)
{
	struct lease_account *account = tickets_account(tickets, row->lease);
	if (account) {
		account->usage.cost -= row->sums.cost;
		account->usage.blobs -= row->sums.blobs;
	}
	if (account && row->sums.cost && !is_rewritten) {
		account->usage.unwanted += row->sums.cost;
		db_run(tickets->db,
		       "INSERT INTO unwanted_blobs SELECT NULL, ?, ?, names FROM ticket_chunks WHERE number "
		       "= ?",
		       "iii", row->lease, row->sums.cost, row->chunks);
	}
	ticket_row_delete(tickets->db, row);
}

static void insert_row(struct tickets *tickets, struct ticket_row row, const struct staged_part *staged)
{
	struct lease_account *account = tickets_account(tickets, row.lease);
	account->usage.cost += row.sums.cost;
	account->usage.blobs += row.sums.blobs;
	account->has_tickets = true;
	ticket_row_insert(tickets->db, &row, staged);
}

static void store_part(struct tickets *tickets, uint64_t lease, uint64_t ino,
		       const struct staged_part *staged, const struct replaced_blobs *replaced)
{
	struct ticket_row row = {ino,
				 staged->part,
				 lease,
				 staged->size,
				 staged_part_sums(staged),
				 staged->confirmed,
				 staged->has_digests,
				 0};
	insert_row(tickets, row, staged);
	tickets_discard(tickets, lease, replaced->names, replaced->count);
}

static void confirm_part(struct tickets *tickets, uint64_t ino, uint64_t size, uint64_t part,
			 const struct part_digests *digests)
{
	g_autoptr(GArray) rows = ticket_rows_of_part(tickets->db, ino, part);
	TICKET_ROWS_EACH(row, rows) {
		if (row->confirmed || !tickets_account(tickets, row->lease))
			continue;
		struct staged_part staged;
		struct replaced_blobs replaced;
		ticket_row_load(tickets->db, row, part, &staged);
		staged_part_confirm(&staged, size, digests, &replaced);
		delete_row(tickets, row, true);
		store_part(tickets, row->lease, ino, &staged, &replaced);
	}
}

void tickets_confirm(struct tickets *tickets, uint64_t ino, uint64_t size, uint64_t part,
		     const struct part_digests *digests)
{
	struct coverage before = tickets_coverage(tickets, ino);
	confirm_part(tickets, ino, size, part, digests);
	update_totals(tickets, ino, before, 0);
}

/* A ticket that covers the part has every digest, which confirms the other leases' tickets for free. */
static void confirm_others(struct tickets *tickets, uint64_t ino, const struct staged_part *staged)
{
	struct part_digests digests = {0};
	for (unsigned i = 0; i < part_chunks(staged->size, staged->part); i++) {
		digests.known[i] = true;
		memcpy(digests.of[i], staged->chunks[i].digest, CHUNK_DIGEST_SIZE);
	}
	confirm_part(tickets, ino, staged->size, staged->part, &digests);
}

static void add_chunks(struct tickets *tickets, uint64_t lease, uint64_t ino, uint64_t size, uint64_t part,
		       const struct ticket *ticket)
{
	struct staged_part staged;
	struct replaced_blobs replaced;
	staged_part_init(&staged, size, part, STAGED_NOTHING);
	g_autoptr(GArray) rows = ticket_rows_of_part(tickets->db, ino, part);
	TICKET_ROWS_EACH(row, rows) {
		if (row->chunks && row->lease == lease)
			ticket_row_load(tickets->db, row, part, &staged);
		if (!row->chunks || row->lease == lease)
			delete_row(tickets, row, true);
	}
	staged_part_merge(&staged, size, ticket, &replaced);
	store_part(tickets, lease, ino, &staged, &replaced);
	if (staged_part_sums(&staged).bytes < part_bytes(size, part))
		return;
	/* What the other surrogates that we fill have of the part is of no use now, and takes their room. */
	TICKET_ROWS_EACH(row, rows)
		if (row->chunks && row->lease != lease && tickets_usage(tickets, row->lease).counted)
			delete_row(tickets, row, false);
	if (staged.has_digests)
		confirm_others(tickets, ino, &staged);
}

/* Stores a run of holes. It absorbs the rows that it overlaps, except other leases' rows for the same run. */
static void add_holes(struct tickets *tickets, uint64_t lease, uint64_t ino, uint64_t size, uint64_t first,
		      uint64_t last)
{
	g_autoptr(GArray) rows = ticket_rows_of_file(tickets->db, ino);
	TICKET_ROWS_EACH(row, rows)
		if (!row->chunks && row->part >= first && ticket_row_first(row) <= last) {
			first = MIN(first, ticket_row_first(row));
			last = MAX(last, row->part);
		}
	TICKET_ROWS_EACH(row, rows)
		if (row->part >= first && row->part <= last &&
		    (row->chunks || row->part != last || row->lease == lease))
			delete_row(tickets, row, false);
	uint64_t bytes = (last - first) * PART_SIZE + part_bytes(size, last);
	insert_row(tickets, (struct ticket_row){ino, last, lease, size, {.bytes = bytes}, .confirmed = true},
		   NULL);
}

void tickets_add(struct tickets *tickets, uint64_t lease, uint64_t ino, uint64_t size, uint64_t part,
		 const struct ticket *ticket)
{
	if (!tickets_account(tickets, lease) || tickets_next_gap(tickets, ino, part) != part) {
		tickets_discard(tickets, lease, ticket->names, ticket->count);
		return;
	}
	struct coverage before = tickets_coverage(tickets, ino);
	if (ticket->hole_parts)
		add_holes(tickets, lease, ino, size, part, part + ticket->hole_parts - 1);
	else
		add_chunks(tickets, lease, ino, size, part, ticket);
	update_totals(tickets, ino, before, 0);
}

void tickets_replace(struct tickets *tickets, uint64_t lease, uint64_t ino, const struct staged_part *staged)
{
	if (!tickets_account(tickets, lease))
		return;
	g_autoptr(GArray) rows = ticket_rows_of_part(tickets->db, ino, staged->part);
	TICKET_ROWS_EACH(row, rows)
		if (!staged->confirmed && (!row->chunks || row->lease == lease) && ticket_row_covers(row))
			return;
	struct coverage before = tickets_coverage(tickets, ino);
	TICKET_ROWS_EACH(row, rows)
		if (!row->chunks || row->lease == lease)
			delete_row(tickets, row, true);
	insert_row(tickets,
		   (struct ticket_row){ino, staged->part, lease, staged->size, staged_part_sums(staged),
				       staged->confirmed, .has_digests = true},
		   staged);
	update_totals(tickets, ino, before, 0);
}

/* Which of a file's tickets to delete. The last two take an argument. */
enum which { COUNTED, EVERY, WITHOUT_DIGESTS, UNDER_LEASE, UNFIT_FOR_SIZE };

static bool is_selected(const struct tickets *tickets, const struct ticket_row *row, enum which which,
			uint64_t argument)
{
	switch (which) {
	case COUNTED:
		return tickets_usage(tickets, row->lease).counted;
	case WITHOUT_DIGESTS:
		return !row->has_digests;
	case UNDER_LEASE:
		return row->lease == argument;
	case UNFIT_FOR_SIZE: /* if the first chunk's length has changed, there is no second in one of the two
			      */
		return !row->confirmed &&
		       part_chunk_size(argument, row->part, 0) != part_chunk_size(row->size, row->part, 0);
	default:
		return true;
	}
}

static void delete_rows(struct tickets *tickets, uint64_t ino, enum which which, uint64_t argument)
{
	g_autoptr(GArray) rows = ticket_rows_of_file(tickets->db, ino);
	TICKET_ROWS_EACH(row, rows)
		if (is_selected(tickets, row, which, argument))
			delete_row(tickets, row, false);
}

static void remove_file(struct tickets *tickets, uint64_t ino, enum which which, uint64_t argument, int error)
{
	if (!ticket_rows_exist(tickets->db, ino))
		return;
	struct coverage before = tickets_coverage(tickets, ino);
	delete_rows(tickets, ino, which, argument);
	update_totals(tickets, ino, before, error);
}

void tickets_drop(struct tickets *tickets, uint64_t ino)
{
	remove_file(tickets, ino, COUNTED, 0, 0);
}

void tickets_drop_everywhere(struct tickets *tickets, uint64_t ino)
{
	remove_file(tickets, ino, EVERY, 0, -ESTALE);
}

void tickets_drop_unconfirmed(struct tickets *tickets, uint64_t ino, uint64_t size)
{
	remove_file(tickets, ino, UNFIT_FOR_SIZE, size, 0);
}

void tickets_invalidate(struct tickets *tickets, uint64_t ino, uint64_t lease)
{
	remove_file(tickets, ino, UNDER_LEASE, lease, -EAGAIN);
}

void tickets_forget_lost(struct tickets *tickets, uint64_t ino, uint64_t lease,
			 bool (*is_lost)(void *context, const struct blob_name *name), void *context)
{
	struct coverage before = tickets_coverage(tickets, ino);
	g_autoptr(GArray) rows = ticket_rows_of_file(tickets->db, ino);
	TICKET_ROWS_EACH(row, rows) {
		if (row->lease != lease || !row->chunks)
			continue;
		struct staged_part staged;
		ticket_row_load(tickets->db, row, row->part, &staged);
		for (struct staged_chunk *chunk = staged.chunks; chunk < staged.chunks + PART_CHUNKS_MAX;
		     chunk++)
			if (chunk->kind == STAGED_BLOB && is_lost(context, &chunk->name))
				*chunk = (struct staged_chunk){0};
		struct part_sums left = staged_part_sums(&staged);
		if (left.blobs == row->sums.blobs)
			continue;
		delete_row(tickets, row, true);
		if (left.bytes)
			store_part(tickets, lease, ino, &staged, &(struct replaced_blobs){0});
	}
	update_totals(tickets, ino, before, -EAGAIN);
	if (before.whole && tickets_coverage(tickets, ino).held.cost)
		g_array_append_val(tickets->partial_files, ino);
}

void tickets_move_blobs(struct tickets *tickets, uint64_t ino, uint64_t lease,
			bool (*move)(void *context, struct blob_name *name), void *context)
{
	g_autoptr(GArray) rows = ticket_rows_of_file(tickets->db, ino);
	TICKET_ROWS_EACH(row, rows) {
		if (row->lease != lease || !row->chunks || !tickets_account(tickets, lease))
			continue;
		struct staged_part staged;
		ticket_row_load(tickets->db, row, row->part, &staged);
		bool has_moved = false;
		for (unsigned i = 0; i < PART_CHUNKS_MAX; i++)
			has_moved |=
				staged.chunks[i].kind == STAGED_BLOB && move(context, &staged.chunks[i].name);
		if (!has_moved)
			continue;
		delete_row(tickets, row, true);
		store_part(tickets, lease, ino, &staged, &(struct replaced_blobs){0});
	}
}

static void cut_row(struct tickets *tickets, const struct ticket_row *row, struct chunk_span kept)
{
	struct staged_part staged;
	struct replaced_blobs replaced = {0};
	ticket_row_load(tickets->db, row, row->part, &staged);
	for (unsigned i = 0; i < PART_CHUNKS_MAX; i++) {
		if (staged.chunks[i].kind != STAGED_BLOB || (i >= kept.first && i < kept.end))
			continue;
		replaced.names[replaced.count++] = staged.chunks[i].name;
		staged.chunks[i] = (struct staged_chunk){0};
	}
	if (!replaced.count)
		return;
	delete_row(tickets, row, true);
	store_part(tickets, row->lease, row->ino, &staged, &replaced);
}

void tickets_trim(struct tickets *tickets, uint64_t ino,
		  struct chunk_span (*kept)(const void *context, uint64_t part), const void *context)
{
	struct coverage before = tickets_coverage(tickets, ino);
	g_autoptr(GArray) rows = ticket_rows_of_file(tickets->db, ino);
	TICKET_ROWS_EACH(row, rows) {
		struct chunk_span span = kept(context, row->part);
		if (!row->sums.cost || !tickets_usage(tickets, row->lease).counted)
			continue;
		if (span.first == span.end)
			delete_row(tickets, row, false);
		else if (span.end - span.first < PART_CHUNKS_MAX)
			cut_row(tickets, row, span);
	}
	update_totals(tickets, ino, before, 0);
}

void tickets_drop_part(struct tickets *tickets, uint64_t ino, uint64_t part, uint64_t lease)
{
	struct coverage before = tickets_coverage(tickets, ino);
	g_autoptr(GArray) rows = ticket_rows_of_part(tickets->db, ino, part);
	TICKET_ROWS_EACH(row, rows)
		if (row->part == part && row->lease == lease)
			delete_row(tickets, row, false);
	update_totals(tickets, ino, before, -EAGAIN);
}

void tickets_outdate_stored(struct db *db, uint64_t ino, bool is_gone)
{
	db_run(db, "DELETE FROM tickets WHERE ino = ? AND (? OR NOT has_digests)", "id", ino, is_gone);
	db_run(db, "UPDATE tickets SET confirmed = 0 WHERE ino = ? AND confirmed", "i", ino);
}

bool tickets_outdate(struct tickets *tickets, uint64_t ino, int error)
{
	if (!db_int(tickets->db, "SELECT 1 FROM tickets WHERE ino = ? AND confirmed", "i", ino))
		return ticket_rows_exist(tickets->db, ino);
	struct coverage before = tickets_coverage(tickets, ino);
	delete_rows(tickets, ino, WITHOUT_DIGESTS, 0);
	tickets_outdate_stored(tickets->db, ino, false);
	update_totals(tickets, ino, before, error);
	return true;
}

void tickets_pass(struct tickets *tickets, uint64_t from, uint64_t to)
{
	tickets_outdate(tickets, from, 0);
	db_run(tickets->db, "UPDATE tickets SET ino = ? WHERE ino = ?", "ii", to, from);
	tickets->summed_ino = 0;
}
