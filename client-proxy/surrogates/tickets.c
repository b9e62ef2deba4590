#include "client-proxy/surrogates/tickets.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/surrogates/surrogate.h"

#define PURGE_PAUSE (10 * MILLISECOND)
enum { PURGE_INOS = 2048 };

struct lease_account {
	uint64_t lease;
	bool live, was_counted;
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

/* Selects tickets without their key and names, in the order of columns that row_of reads. */
#define SELECT_ROWS "SELECT ino, part, lease, size, cost FROM tickets"

struct ticket_row {
	uint64_t ino, part, lease, size, cost;
};

static struct ticket_row row_of(sqlite3_stmt *row)
{
	return (struct ticket_row){db_column_int(row, 0), db_column_int(row, 1), db_column_int(row, 2),
				   db_column_int(row, 3), db_column_int(row, 4)};
}

/* Sums one file's tickets, which must come in order of part. A part counts only once in `bytes`. */
struct ticket_tally {
	uint64_t size, bytes, cost, next_part;
};

static void tally_add(struct ticket_tally *tally, const struct ticket_row *ticket)
{
	tally->size = ticket->size;
	tally->cost += ticket->cost;
	if (ticket->part >= tally->next_part)
		tally->bytes += part_bytes(ticket->size, ticket->part);
	tally->next_part = ticket->part + 1;
}

static bool is_whole(const struct ticket_tally *tally)
{
	return tally->bytes && tally->bytes == tally->size;
}

struct coverage tickets_coverage(struct tickets *tickets, uint64_t ino)
{
	struct ticket_tally counted = {0}, anywhere = {0};
	DB_EACH(row, tickets->db, SELECT_ROWS " WHERE ino = ? ORDER BY part", "i", ino) {
		struct ticket_row ticket = row_of(row);
		struct lease_account *account = account_of(tickets, ticket.lease);
		if (account)
			tally_add(&anywhere, &ticket);
		if (account && account->usage.counted)
			tally_add(&counted, &ticket);
	}
	return (struct coverage){is_whole(&counted), anywhere.size, counted.bytes, counted.cost,
				 anywhere.bytes};
}

bool tickets_cover_part(struct tickets *tickets, uint64_t ino, uint64_t part)
{
	DB_EACH(row, tickets->db, "SELECT lease FROM tickets WHERE ino = ? AND part = ?", "ii", ino, part)
		if (tickets_usage(tickets, db_column_int(row, 0)).counted)
			return true;
	return false;
}

void tickets_each_file(struct db *db,
		       void (*visit)(void *context, uint64_t ino, uint64_t bytes, uint64_t cost),
		       void *context)
{
	struct ticket_tally tally = {0};
	uint64_t ino = 0;
	DB_EACH(row, db, SELECT_ROWS " WHERE +lease IN " SURROGATES_COUNTED_LEASES " ORDER BY ino, part",
		"") {
		struct ticket_row ticket = row_of(row);
		if (ino && ino != ticket.ino) {
			visit(context, ino, tally.bytes, tally.cost);
			tally = (struct ticket_tally){0};
		}
		ino = ticket.ino;
		tally_add(&tally, &ticket);
	}
	if (ino)
		visit(context, ino, tally.bytes, tally.cost);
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
	if (now->bytes && !is_whole(now))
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
		account->usage.unwanted =
			db_int(tickets->db, "SELECT sum(cost) FROM unwanted_blobs WHERE lease = ?", "i",
			       account->lease);
	}
	struct ticket_tally before = {0}, now = {0};
	uint64_t ino = 0;
	bool any_dead = false;
	DB_EACH(row, tickets->db, SELECT_ROWS " ORDER BY ino, part", "") {
		struct ticket_row ticket = row_of(row);
		if (ticket.ino != ino)
			recount_file(tickets, ino, &before, &now);
		ino = ticket.ino;
		struct lease_account *account = account_of(tickets, ticket.lease);
		any_dead |= !account || !account->live;
		if (!account)
			continue;
		account->usage.cost += ticket.cost;
		account->usage.blobs += part_chunks(ticket.size, ticket.part);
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
		needs_recount |= account->usage.cost != 0;
		surrogate_save_counted(tickets->db, leases[i].lease, leases[i].counted);
	}
	for (guint i = 0; i < accounts->len; i++) {
		struct lease_account *account = &g_array_index(accounts, struct lease_account, i);
		needs_recount |= !account->live && (account->usage.cost || account->usage.unwanted);
	}
	if (needs_recount)
		recount(tickets);
	for (guint i = accounts->len; i-- > 0;)
		if (!g_array_index(accounts, struct lease_account, i).live)
			g_array_remove_index(accounts, i);
}

static struct reader column_reader(sqlite3_stmt *row, int column)
{
	size_t size;
	const void *data = db_column_blob(row, column, &size);
	return wire_reader(data, size);
}

/* From a row whose columns 1 and 2 are the key and the names. */
static bool read_chunk_ref(sqlite3_stmt *row, uint64_t ino, uint64_t chunk, struct chunk_ref *ref)
{
	struct reader key = column_reader(row, 1), names = column_reader(row, 2);
	size_t offset = chunk % PART_CHUNKS_MAX * BLOB_NAME_SIZE;
	if (offset >= names.left)
		return false;
	struct chunk_ref found = {.lease = db_column_int(row, 0), .ino = ino, .chunk = chunk};
	names = wire_reader(names.data + offset, names.left - offset);
	blob_name_get(&names, &found.name);
	wire_get_raw(&key, found.key, sizeof found.key);
	if (names.failed || !wire_done(&key))
		return false;
	*ref = found;
	return true;
}

bool tickets_find_chunk(struct tickets *tickets, uint64_t ino, uint64_t chunk,
			int64_t (*rank)(void *context, uint64_t lease), void *context, struct chunk_ref *ref)
{
	int64_t best = -1;
	if (!tickets->accounts->len)
		return false;
	DB_EACH(row, tickets->db, "SELECT lease, key, names FROM tickets WHERE ino = ? AND part = ?", "ii",
		ino, chunk / PART_CHUNKS_MAX) {
		int64_t place = rank(context, db_column_int(row, 0));
		if (place >= 0 && (best < 0 || place < best) && read_chunk_ref(row, ino, chunk, ref))
			best = place;
	}
	return best >= 0;
}

bool tickets_digest(struct tickets *tickets, uint64_t ino, uint64_t chunk, uint8_t digest[CHUNK_DIGEST_SIZE])
{
	size_t offset = chunk % PART_CHUNKS_MAX * CHUNK_DIGEST_SIZE;
	DB_EACH(row, tickets->db, "SELECT digests FROM tickets WHERE ino = ? AND part = ?", "ii", ino,
		chunk / PART_CHUNKS_MAX) {
		struct reader in = column_reader(row, 0);
		if (offset + CHUNK_DIGEST_SIZE <= in.left) {
			memcpy(digest, in.data + offset, CHUNK_DIGEST_SIZE);
			return true;
		}
	}
	return false;
}

bool tickets_ref_is_valid(struct tickets *tickets, const struct chunk_ref *ref)
{
	return db_int(tickets->db,
		      "SELECT 1 FROM tickets WHERE ino = ? AND part = ? AND lease = ? AND key = ?", "iiib",
		      ref->ino, ref->chunk / PART_CHUNKS_MAX, ref->lease, ref->key, sizeof ref->key);
}

void tickets_each_blob(struct tickets *tickets, uint64_t lease,
		       void (*visit)(void *context, uint64_t ino, const struct blob_name *name),
		       void *context)
{
	DB_EACH(row, tickets->db, "SELECT ino, names FROM tickets WHERE lease = ?", "i", lease)
		for (struct reader in = column_reader(row, 1); wire_more(&in);) {
			struct blob_name name;
			blob_name_get(&in, &name);
			visit(context, db_column_int(row, 0), &name);
		}
}

/* Appends the names to `out`, and returns the cost of their blobs. */
static uint64_t pack_names(GByteArray *out, const struct blob_name *names, size_t count)
{
	uint64_t cost = 0;
	for (size_t i = 0; i < count; i++) {
		blob_name_put(out, &names[i]);
		cost += surrogate_charge(names[i].size);
	}
	return cost;
}

void tickets_discard(struct tickets *tickets, uint64_t lease, const struct blob_name *names, size_t count)
{
	struct lease_account *account = account_of(tickets, lease);
	if (!account || !count)
		return;
	g_autoptr(GByteArray) packed = g_byte_array_new();
	uint64_t cost = pack_names(packed, names, count);
	db_run(tickets->db, "INSERT INTO unwanted_blobs VALUES(NULL, ?, ?, ?)", "iib", lease, cost,
	       packed->data, (size_t)packed->len);
	account->usage.unwanted += cost;
}

void tickets_add(struct tickets *tickets, uint64_t lease, uint64_t ino, uint64_t size, uint64_t part,
		 const struct ticket *ticket)
{
	struct lease_account *account = account_of(tickets, lease);
	if (!account || tickets_cover_part(tickets, ino, part) ||
	    db_int(tickets->db, "SELECT 1 FROM tickets WHERE ino = ? AND part = ? AND lease = ?", "iii", ino,
		   part, lease)) {
		tickets_discard(tickets, lease, ticket->names, ticket->count);
		return;
	}
	g_autoptr(GByteArray) packed = g_byte_array_new();
	uint64_t cost = pack_names(packed, ticket->names, ticket->count);
	db_run(tickets->db, "INSERT INTO tickets VALUES(?, ?, ?, ?, ?, ?, ?, NULL)", "iiiiibb", ino, part,
	       lease, size, cost, ticket->key, sizeof ticket->key, packed->data, (size_t)packed->len);
	account->usage.cost += cost;
	account->usage.blobs += ticket->count;
	if (account->usage.counted && (size <= PART_SIZE || tickets_coverage(tickets, ino).whole)) {
		tickets->files++;
		tickets->bytes += size;
	}
}

static void remove_under(struct tickets *tickets, uint64_t ino, struct lease_account *account)
{
	uint64_t cost = 0;
	DB_EACH(row, tickets->db, SELECT_ROWS " WHERE ino = ? AND lease = ?", "ii", ino, account->lease) {
		struct ticket_row ticket = row_of(row);
		cost += ticket.cost;
		account->usage.blobs -= part_chunks(ticket.size, ticket.part);
	}
	if (!cost)
		return;
	account->usage.cost -= cost;
	account->usage.unwanted += cost;
	db_run(tickets->db,
	       "INSERT INTO unwanted_blobs SELECT NULL, lease, cost, names FROM tickets WHERE ino = ? AND "
	       "lease = ?",
	       "ii", ino, account->lease);
	db_run(tickets->db, "DELETE FROM tickets WHERE ino = ? AND lease = ?", "ii", ino, account->lease);
}

enum which { COUNTED, EVERY, ONE };

/* Returns whether the file had tickets. If it stops being staged, `lost` gets `error`, unless that is 0. */
static bool remove_file(struct tickets *tickets, uint64_t ino, enum which which, uint64_t lease, int error)
{
	struct coverage before =
		tickets->accounts->len ? tickets_coverage(tickets, ino) : (struct coverage){0};
	if (!before.bytes_anywhere)
		return false;
	for (guint i = 0; i < tickets->accounts->len; i++) {
		struct lease_account *account = &g_array_index(tickets->accounts, struct lease_account, i);
		if (which == EVERY || (which == ONE ? account->lease == lease : account->usage.counted))
			remove_under(tickets, ino, account);
	}
	if (before.whole && (which != ONE || !tickets_coverage(tickets, ino).whole)) {
		tickets->files--;
		tickets->bytes -= before.size;
		if (error)
			tickets->lost(tickets->context, ino, error);
	}
	return true;
}

void tickets_drop(struct tickets *tickets, uint64_t ino)
{
	remove_file(tickets, ino, COUNTED, 0, 0);
}

bool tickets_outdate(struct tickets *tickets, uint64_t ino)
{
	return remove_file(tickets, ino, EVERY, 0, -ESTALE);
}

void tickets_invalidate(struct tickets *tickets, uint64_t ino, uint64_t lease)
{
	remove_file(tickets, ino, ONE, lease, -EAGAIN);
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
		struct reader in = column_reader(row, 2);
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

void tickets_erase(struct db *db, uint64_t ino)
{
	db_run(db, "DELETE FROM tickets WHERE ino = ?", "i", ino);
}
