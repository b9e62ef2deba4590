#include "client-proxy/surrogates/tickets.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/surrogates/surrogate.h"

#define PURGE_PAUSE (10 * MILLISECOND)
enum { PURGE_INOS = 2048 };

struct lease_account {
	uint64_t lease;
	bool live, was_counted;
	bool has_tickets; /* or has had since the last recount; a ticket for holes costs nothing */
	struct lease_usage usage;
};

struct tickets {
	struct loop *loop;
	struct db *db;
	void (*lost)(void *context, uint64_t ino, int error);
	void *context;
	GArray *accounts, *partial_files;
	bool sums_loaded;
	uint64_t files, bytes;
	struct timer purge;
	uint64_t purge_from;
	/* The coverage that was last worked out, or 0. It saves summing a large file several times for each
	 * ticket. */
	uint64_t summed_ino;
	struct coverage summed;
};

static struct lease_account *account_of(const struct tickets *tickets, uint64_t lease)
{
	for (guint i = 0; i < tickets->accounts->len; i++)
		if (g_array_index(tickets->accounts, struct lease_account, i).lease == lease)
			return &g_array_index(tickets->accounts, struct lease_account, i);
	return NULL;
}

struct lease_usage tickets_usage(const struct tickets *tickets, uint64_t lease)
{
	struct lease_account *account = account_of(tickets, lease);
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
		struct lease_account *account = account_of(tickets, ticket.lease);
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
		struct lease_account *account = account_of(tickets, ticket.lease);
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
		if (!account_of(tickets, leases[i].lease))
			g_array_append_vals(accounts, &(struct lease_account){.lease = leases[i].lease}, 1);
		struct lease_account *account = account_of(tickets, leases[i].lease);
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
	struct lease_account *account = account_of(tickets, lease);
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

/* Call after changing a file's tickets, with its coverage from before. `error` is as in tickets_outdate. */
static void update_totals(struct tickets *tickets, uint64_t ino, struct coverage before, int error)
{
	tickets->summed_ino = 0;
	struct coverage now = tickets_coverage(tickets, ino);
	tickets->files += now.whole - before.whole;
	tickets->bytes += (now.whole ? now.size : 0) - (before.whole ? before.size : 0);
	if (error && before.whole && !now.whole)
		tickets->lost(tickets->context, ino, error);
}

/* Deletes a row. Its blobs are queued for unstaging unless it `is_rewritten`. */
static void delete_row(struct tickets *tickets, const struct ticket_row *row, bool is_rewritten)
{
	struct lease_account *account = account_of(tickets, row->lease);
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
	struct lease_account *account = account_of(tickets, row.lease);
	account->usage.cost += row.sums.cost;
	account->usage.blobs += row.sums.blobs;
	account->has_tickets = true;
	ticket_row_insert(tickets->db, &row, staged);
}

static void store_part(struct tickets *tickets, uint64_t lease, uint64_t ino,
		       const struct staged_part *staged, const struct replaced_blobs *replaced)
{
	struct ticket_row row = {ino,  staged->part,	    lease, staged->size, staged_part_sums(staged),
				 true, staged->has_digests, 0};
	insert_row(tickets, row, staged);
	tickets_discard(tickets, lease, replaced->names, replaced->count);
}

static void confirm_part(struct tickets *tickets, uint64_t ino, uint64_t size, uint64_t part,
			 const struct part_digests *digests)
{
	g_autoptr(GArray) rows = ticket_rows_of_part(tickets->db, ino, part);
	TICKET_ROWS_EACH(row, rows) {
		if (row->confirmed || !account_of(tickets, row->lease))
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
	if (!account_of(tickets, lease) || tickets_next_gap(tickets, ino, part) != part) {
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
	struct lease_account *account = account_of(tickets, batch->lease);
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
