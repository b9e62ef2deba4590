/* The sums over tickets and leases, the lookups, and the queue of unwanted blobs. */
#include "client-proxy/surrogates/tickets_internal.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/surrogates/surrogate.h"

#define PURGE_PAUSE (10 * MILLISECOND)
enum { PURGE_INOS = 2048 };

struct lease_account *tickets_account(const struct tickets *tickets, uint64_t lease)
{
	for (guint i = 0; i < tickets->accounts->len; i++)
		if (g_array_index(tickets->accounts, struct lease_account, i).lease == lease)
			return &g_array_index(tickets->accounts, struct lease_account, i);
	return NULL;
}

struct lease_usage tickets_usage(const struct tickets *tickets, uint64_t lease)
{
	struct lease_account *account = tickets_account(tickets, lease);
	return account ? account->usage : (struct lease_usage){0};
}

struct ticket_totals tickets_totals(const struct tickets *tickets)
{
	struct ticket_totals totals = {tickets->files, tickets->bytes, 0};
	for (guint i = 0; i < tickets->accounts->len; i++) {
		const struct lease_usage *usage =
			&g_array_index(tickets->accounts, struct lease_account, i).usage;
		totals.cost += usage->counted ? usage->cost : 0;
	}
	return totals;
}

/* Sums one file's tickets, which must come in order of part. A part's bytes count only once. */
struct ticket_tally {
	uint64_t size, bytes;
	struct part_sums held;
	uint64_t part, part_confirmed,
		part_held; /* the latest part, and the most bytes that a ticket has of it */
};

/* Adds to *sum whatever `bytes` has more than *most. */
static void count_most(uint64_t *sum, uint64_t *most, uint64_t bytes)
{
	*sum += bytes - MIN(bytes, *most);
	*most = MAX(*most, bytes);
}

static void tally_add(struct ticket_tally *tally, const struct ticket_row *ticket)
{
	if (ticket->part != tally->part)
		tally->part_confirmed = tally->part_held = 0;
	tally->part = ticket->part;
	tally->held.cost += ticket->sums.cost;
	tally->held.blobs += ticket->sums.blobs;
	count_most(&tally->held.bytes, &tally->part_held, ticket->sums.bytes);
	if (!ticket->confirmed)
		return;
	tally->size = ticket->size;
	count_most(&tally->bytes, &tally->part_confirmed, ticket->sums.bytes);
}

static bool is_whole(const struct ticket_tally *tally)
{
	return tally->bytes && tally->bytes == tally->size;
}

struct coverage tickets_coverage(struct tickets *tickets, uint64_t ino)
{
	if (ino == tickets->summed_ino)
		return tickets->summed;
	struct ticket_tally counted = {0}, anywhere = {0};
	DB_EACH(row, tickets->db, SELECT_TICKETS " WHERE ino = ? ORDER BY part", "i", ino) {
		struct ticket_row ticket = ticket_row_of(row);
		struct lease_account *account = tickets_account(tickets, ticket.lease);
		if (account)
			tally_add(&anywhere, &ticket);
		if (account && account->usage.counted)
			tally_add(&counted, &ticket);
	}
	tickets->summed_ino = ino;
	tickets->summed = (struct coverage){is_whole(&counted), counted.size, counted.bytes, anywhere.bytes,
					    counted.held};
	return tickets->summed;
}

uint64_t tickets_next_gap(struct tickets *tickets, uint64_t ino, uint64_t part)
{
	uint64_t beyond = UINT64_MAX;
	DB_EACH(row, tickets->db, SELECT_TICKETS " WHERE ino = ? AND part >= ? ORDER BY part", "ii", ino,
		part) {
		struct ticket_row ticket = ticket_row_of(row);
		if (ticket.part > beyond)
			break;
		if (ticket.part < part)
			continue;
		bool covers = ticket_row_first(&ticket) <= part && ticket_row_covers(&ticket) &&
			      tickets_usage(tickets, ticket.lease).counted;
		part = covers ? ticket.part + 1 : part;
		beyond = covers ? UINT64_MAX : ticket.part;
	}
	return part;
}

bool tickets_have_chunks(struct tickets *tickets, uint64_t ino, uint64_t part, struct chunk_span chunks)
{
	g_autoptr(GArray) rows = ticket_rows_of_part(tickets->db, ino, part);
	TICKET_ROWS_EACH(row, rows) {
		if (!row->confirmed || !tickets_usage(tickets, row->lease).counted)
			continue;
		struct staged_part staged;
		ticket_row_load(tickets->db, row, part, &staged);
		unsigned next = chunks.first, end = MIN(chunks.end, part_chunks(row->size, part));
		while (next < end && staged.chunks[next].kind != STAGED_NOTHING)
			next++;
		if (next >= end)
			return true;
	}
	return false;
}

void tickets_each_file(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost),
		       void *context)
{
	struct ticket_tally tally = {0};
	uint64_t ino = 0;
	DB_EACH(row, db, SELECT_TICKETS " WHERE +lease IN " SURROGATES_COUNTED_LEASES " ORDER BY ino, part",
		"") {
		struct ticket_row ticket = ticket_row_of(row);
		if (ino != ticket.ino) {
			if (is_whole(&tally))
				visit(context, ino, tally.held.cost);
			tally = (struct ticket_tally){0};
		}
		ino = ticket.ino;
		tally_add(&tally, &ticket);
	}
	if (is_whole(&tally))
		visit(context, ino, tally.held.cost);
}

struct part_sums tickets_held(struct db *db, uint64_t ino)
{
	struct ticket_tally tally = {0};
	DB_EACH(row, db,
		SELECT_TICKETS " WHERE ino = ? AND +lease IN " SURROGATES_COUNTED_LEASES " ORDER BY part",
		"i", ino) {
		struct ticket_row ticket = ticket_row_of(row);
		tally_add(&tally, &ticket);
	}
	return tally.held;
}

/* Deletes the tickets of ended leases, one range of inos at a time so as not to stall the loop. */
static void purge_some(void *context)
{
	struct tickets *tickets = context;
	uint64_t from =
		db_int(tickets->db, "SELECT min(ino) FROM tickets WHERE ino >= ?", "i", tickets->purge_from);
	if (!from)
		return;
	tickets->purge_from = from + PURGE_INOS;
	db_run(tickets->db,
	       "DELETE FROM tickets WHERE ino >= ? AND ino < ? AND lease NOT IN " SURROGATES_LEASES, "ii",
	       from, tickets->purge_from);
	timer_start(&tickets->purge, tickets->loop, PURGE_PAUSE, purge_some, tickets);
}

static void recount_file(struct tickets *tickets, uint64_t ino, struct ticket_tally *before,
			 struct ticket_tally *now)
{
	if (is_whole(now)) {
		tickets->files++;
		tickets->bytes += now->size;
	} else if (is_whole(before)) {
		tickets->lost(tickets->context, ino, -EAGAIN);
	}
	if (now->held.cost && !is_whole(now))
		g_array_append_val(tickets->partial_files, ino);
	*before = *now = (struct ticket_tally){0};
}

/* Recomputes every sum from the tables, and reports the files that are no longer staged. */
static void recount(struct tickets *tickets)
{
	tickets->files = tickets->bytes = 0;
	g_array_set_size(tickets->partial_files, 0);
	for (guint i = 0; i < tickets->accounts->len; i++) {
		struct lease_account *account = &g_array_index(tickets->accounts, struct lease_account, i);
		account->usage.cost = account->usage.blobs = 0;
		account->has_tickets = false;
		account->usage.unwanted =
			db_int(tickets->db, "SELECT sum(cost) FROM unwanted_blobs WHERE lease = ?", "i",
			       account->lease);
	}
	struct ticket_tally before = {0}, now = {0};
	uint64_t ino = 0;
	bool any_dead = false;
	DB_EACH(row, tickets->db, SELECT_TICKETS " ORDER BY ino, part", "") {
		struct ticket_row ticket = ticket_row_of(row);
		if (ticket.ino != ino)
			recount_file(tickets, ino, &before, &now);
		ino = ticket.ino;
		struct lease_account *account = tickets_account(tickets, ticket.lease);
		any_dead |= !account || !account->live;
		if (!account)
			continue;
		account->usage.cost += ticket.sums.cost;
		account->usage.blobs += ticket.sums.blobs;
		account->has_tickets = true;
		if (account->was_counted)
			tally_add(&before, &ticket);
		if (account->usage.counted)
			tally_add(&now, &ticket);
	}
	recount_file(tickets, ino, &before, &now);
	db_run(tickets->db, "DELETE FROM unwanted_blobs WHERE lease NOT IN " SURROGATES_LEASES, "");
	if (any_dead) {
		tickets->purge_from = 0;
		timer_start(&tickets->purge, tickets->loop, PURGE_PAUSE, purge_some, tickets);
	}
	tickets->sums_loaded = true;
}

void tickets_set_leases(struct tickets *tickets, const struct lease_view *leases, size_t count)
{
	GArray *accounts = tickets->accounts;
	tickets->summed_ino = 0;
	for (guint i = 0; i < accounts->len; i++) {
		struct lease_account *account = &g_array_index(accounts, struct lease_account, i);
		account->was_counted = account->usage.counted;
		account->live = account->usage.counted = false;
	}
	bool needs_recount = !tickets->sums_loaded;
	for (size_t i = 0; i < count; i++) {
		if (!tickets_account(tickets, leases[i].lease))
			g_array_append_vals(accounts, &(struct lease_account){.lease = leases[i].lease}, 1);
		struct lease_account *account = tickets_account(tickets, leases[i].lease);
		account->live = true;
		account->usage.counted = leases[i].counted;
		if (leases[i].counted == account->was_counted && tickets->sums_loaded)
			continue;
		needs_recount |= account->has_tickets;
		surrogate_save_counted(tickets->db, leases[i].lease, leases[i].counted);
	}
	for (guint i = 0; i < accounts->len; i++) {
		struct lease_account *account = &g_array_index(accounts, struct lease_account, i);
		needs_recount |= !account->live && (account->has_tickets || account->usage.unwanted);
	}
	if (needs_recount)
		recount(tickets);
	for (guint i = accounts->len; i-- > 0;)
		if (!g_array_index(accounts, struct lease_account, i).live)
			g_array_remove_index(accounts, i);
}

enum chunk_state tickets_find_chunk(struct tickets *tickets, uint64_t ino, uint64_t chunk,
				    int64_t (*rank)(void *context, uint64_t lease), void *context,
				    struct chunk_ref *ref)
{
	enum chunk_state state = CHUNK_NOT_STAGED;
	int64_t best = INT64_MAX;
	if (!tickets->accounts->len)
		return state;
	g_autoptr(GArray) rows = ticket_rows_of_part(tickets->db, ino, chunk / PART_CHUNKS_MAX);
	TICKET_ROWS_EACH(row, rows) {
		struct staged_part staged;
		ticket_row_load(tickets->db, row, chunk / PART_CHUNKS_MAX, &staged);
		const struct staged_chunk *found = &staged.chunks[chunk % PART_CHUNKS_MAX];
		if (staged.confirmed && found->kind == STAGED_ZEROS)
			return CHUNK_IS_ZEROS;
		int64_t place = rank(context, row->lease);
		if (found->kind == STAGED_NOTHING || place < 0 || place >= best)
			continue;
		state = MAX(state, staged.confirmed ? CHUNK_HAS_BLOB : CHUNK_UNCONFIRMED);
		if (!staged.confirmed)
			continue;
		best = place;
		*ref = (struct chunk_ref){row->lease, ino, chunk, .name = found->name};
		memcpy(ref->key, found->key, sizeof ref->key);
	}
	return state;
}

bool tickets_ref_is_valid(struct tickets *tickets, const struct chunk_ref *ref)
{
	g_autoptr(GArray) rows = ticket_rows_of_part(tickets->db, ref->ino, ref->chunk / PART_CHUNKS_MAX);
	TICKET_ROWS_EACH(row, rows) {
		struct staged_part staged;
		ticket_row_load(tickets->db, row, ref->chunk / PART_CHUNKS_MAX, &staged);
		if (!memcmp(staged.chunks[ref->chunk % PART_CHUNKS_MAX].name.hash, ref->name.hash,
			    BLOB_HASH_SIZE))
			return row->lease == ref->lease;
	}
	return false;
}

void tickets_each_blob(struct tickets *tickets, uint64_t lease,
		       void (*visit)(void *context, uint64_t ino, const struct blob_name *name),
		       void *context)
{
	ticket_rows_each_blob(tickets->db, lease, visit, context);
}

void tickets_discard(struct tickets *tickets, uint64_t lease, const struct blob_name *names, size_t count)
{
	struct lease_account *account = tickets_account(tickets, lease);
	if (!account || !count)
		return;
	g_autoptr(GByteArray) packed = g_byte_array_new();
	uint64_t cost = 0;
	for (size_t i = 0; i < count; i++) {
		blob_name_put(packed, &names[i]);
		cost += surrogate_charge(names[i].size);
	}
	db_run(tickets->db, "INSERT INTO unwanted_blobs VALUES(NULL, ?, ?, ?)", "iib", lease, cost,
	       packed->data, (size_t)packed->len);
	account->usage.unwanted += cost;
}

void tickets_forget_unwanted(struct tickets *tickets, uint64_t lease)
{
	struct lease_account *account = tickets_account(tickets, lease);
	if (account)
		account->usage.unwanted = 0;
	db_run(tickets->db, "DELETE FROM unwanted_blobs WHERE lease = ?", "i", lease);
}

GArray *tickets_take_partial_files(struct tickets *tickets)
{
	GArray *partial_files = tickets->partial_files;
	tickets->partial_files = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	return partial_files;
}

void tickets_next_unstage(struct tickets *tickets, uint64_t lease, struct unstage_batch *batch)
{
	batch->lease = lease;
	batch->last = batch->cost = batch->count = 0;
	DB_EACH(row, tickets->db,
		"SELECT number, cost, names FROM unwanted_blobs WHERE lease = ? ORDER BY number", "i",
		lease) {
		if (batch->count + PART_CHUNKS_MAX > UNSTAGE_BLOBS_MAX)
			break;
		batch->last = db_column_int(row, 0);
		batch->cost += db_column_int(row, 1);
		size_t size;
		const void *names = db_column_blob(row, 2, &size);
		struct reader in = wire_reader(names, size);
		while (wire_more(&in) && batch->count < UNSTAGE_BLOBS_MAX)
			blob_name_get(&in, &batch->names[batch->count++]);
	}
}

void tickets_unstaged(struct tickets *tickets, const struct unstage_batch *batch)
{
	struct lease_account *account = tickets_account(tickets, batch->lease);
	if (!account)
		return;
	db_run(tickets->db, "DELETE FROM unwanted_blobs WHERE lease = ? AND number <= ?", "ii", batch->lease,
	       batch->last);
	account->usage.unwanted -= batch->count ? batch->cost : account->usage.unwanted;
}

struct tickets *tickets_new(struct loop *loop, struct db *db,
			    void (*lost)(void *context, uint64_t ino, int error), void *context)
{
	struct tickets *tickets = g_new(struct tickets, 1);
	*tickets = (struct tickets){
		.loop = loop,
		.db = db,
		.lost = lost,
		.context = context,
		.accounts = g_array_new(FALSE, FALSE, sizeof(struct lease_account)),
		.partial_files = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
	};
	return tickets;
}

void tickets_free(struct tickets *tickets)
{
	timer_stop(&tickets->purge);
	g_array_unref(tickets->accounts);
	g_array_unref(tickets->partial_files);
	g_free(tickets);
}
