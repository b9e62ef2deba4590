#include "client-proxy/surrogates/portions.h"

#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/used_parts.h"
#include "common/proto/estimates.h"

/* Without this, reads all over a large file would have parts staged and unstaged without end. */
#define USED_PART_STAYS DAY

enum { CUT_STEP = 8 }; /* a part is cut at a multiple of so many chunks, so that a small change moves none */

static const struct chunk_span WHOLE_PART = {0, PART_CHUNKS_MAX};

void portions_set_limit(struct db *db, uint64_t ino, uint64_t cost, bool follows_use)
{
	if (cost)
		db_run(db, "REPLACE INTO portions VALUES(?, ?, ?)", "iid", ino, cost, follows_use);
	else if (portions_limit(db, ino))
		db_run(db, "DELETE FROM portions WHERE ino = ?", "i", ino);
}

uint64_t portions_limit(struct db *db, uint64_t ino)
{
	return db_int(db, "SELECT cost FROM portions WHERE ino = ?", "i", ino);
}

uint64_t portions_count(struct db *db)
{
	return db_int(
		db,
		"SELECT count(*) FROM portions WHERE EXISTS (SELECT 1 FROM tickets WHERE ino = portions.ino"
		" AND confirmed AND +lease IN " SURROGATES_COUNTED_LEASES ")",
		"");
}

void portions_each(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost), void *context)
{
	DB_EACH(row, db,
		"SELECT ino, (SELECT sum(cost) FROM tickets WHERE ino = portions.ino AND confirmed"
		" AND +lease IN " SURROGATES_COUNTED_LEASES ") FROM portions",
		"")
		visit(context, db_column_int(row, 0), db_column_int(row, 1));
}

/* A portion in the making. */
struct portion_choice {
	struct db *db;
	struct file_portion *portion;
	uint64_t size;
	bool whole_parts, is_full;
	GArray *rows; /* the file's tickets under counted leases */
};

/* In an array in order of part, the index of the first element from `part` on. */
static guint lower_bound(const GArray *array, size_t part_offset, uint64_t part)
{
	size_t element_size = g_array_get_element_size((GArray *)array);
	guint low = 0, high = array->len;
	while (low < high) {
		guint middle = low + (high - low) / 2;
		if (G_STRUCT_MEMBER(uint64_t, array->data + middle * element_size, part_offset) < part)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static const struct portion_part *other_from(const struct file_portion *portion, uint64_t part)
{
	guint at = lower_bound(portion->others, offsetof(struct portion_part, part), part);
	return at < portion->others->len ? &g_array_index(portion->others, struct portion_part, at) : NULL;
}

static const struct ticket_row *row_from(const struct portion_choice *choice, uint64_t part)
{
	guint at = lower_bound(choice->rows, offsetof(struct ticket_row, part), part);
	return at < choice->rows->len ? &g_array_index(choice->rows, struct ticket_row, at) : NULL;
}

static const struct ticket_row *last_row(const struct portion_choice *choice)
{
	return &g_array_index(choice->rows, struct ticket_row, choice->rows->len - 1);
}

static const struct ticket_row *row_of(const struct portion_choice *choice, uint64_t part)
{
	const struct ticket_row *row = row_from(choice, part);
	return row && ticket_row_first(row) <= part ? row : NULL;
}

struct chunk_span portion_chunks(const struct file_portion *portion, uint64_t part)
{
	if (!portion || part < portion->start_parts)
		return WHOLE_PART;
	const struct portion_part *other = other_from(portion, part);
	return other && other->part == part ? other->chunks : (struct chunk_span){0};
}

static uint64_t chunk_cost(const struct portion_choice *choice, const struct staged_part *staged,
			   unsigned chunk)
{
	if (staged->chunks[chunk].kind == STAGED_NOTHING)
		return placement_estimate(part_chunk_size(choice->size, staged->part, chunk));
	return staged->chunks[chunk].kind == STAGED_BLOB ? surrogate_charge(staged->chunks[chunk].name.size)
							 : 0;
}

/* Takes as much of the part as fits: from the chunk `from` to its end, and then backwards. */
static struct chunk_span cut_part(struct portion_choice *choice, uint64_t part, unsigned from)
{
	struct file_portion *portion = choice->portion;
	const struct ticket_row *row = row_of(choice, part);
	struct staged_part staged;
	if (row)
		ticket_row_load(choice->db, row, part, &staged);
	else
		staged_part_init(&staged, choice->size, part, STAGED_NOTHING);
	struct chunk_span span = {from - from % CUT_STEP, from - from % CUT_STEP};
	while (span.first || span.end < PART_CHUNKS_MAX) {
		unsigned step = span.end < PART_CHUNKS_MAX ? span.end : span.first - CUT_STEP;
		uint64_t cost = 0;
		for (unsigned i = step; i < step + CUT_STEP; i++)
			cost += chunk_cost(choice, &staged, i);
		if (portion->cost + cost > portion->limit)
			break;
		portion->cost += cost;
		span = (struct chunk_span){MIN(span.first, step), MAX(span.end, step + CUT_STEP)};
	}
	return span;
}

static void add_other(struct file_portion *portion, uint64_t part, struct chunk_span chunks)
{
	guint at = lower_bound(portion->others, offsetof(struct portion_part, part), part);
	if (chunks.first < chunks.end)
		g_array_insert_vals(portion->others, at, &(struct portion_part){part, chunks}, 1);
}

/* Pays for the whole part and returns true; or else adds what fits of it, and ends the choice. */
static bool afford(struct portion_choice *choice, uint64_t part, unsigned from)
{
	const struct ticket_row *row = row_of(choice, part);
	struct part_sums held = {0};
	for (const struct ticket_row *each = row; row && each <= last_row(choice) && each->part == row->part;
	     each++) {
		held.cost += each->sums.cost; /* it may be on several surrogates */
		held.bytes = MAX(held.bytes, each->sums.bytes);
	}
	uint64_t bytes = part_bytes(choice->size, part);
	uint64_t cost = held.cost + placement_estimate(bytes - MIN(bytes, held.bytes));
	choice->is_full = choice->portion->cost + cost > choice->portion->limit;
	if (!choice->is_full)
		choice->portion->cost += cost;
	else if (!choice->whole_parts)
		add_other(choice->portion, part, cut_part(choice, part, from));
	return !choice->is_full;
}

static bool is_chosen(const struct file_portion *portion, uint64_t part)
{
	return portion_chunks(portion, part).end;
}

/* The order in which used parts are taken. Within each kind, the one used last goes first. */
enum used_kind { STAYS_WHOLE, STAYS_CUT, ANY_USED };

static enum used_kind kind_of(const struct portion_choice *choice, const struct used_part *used)
{
	const struct ticket_row *row = row_of(choice, used->part);
	if (!row || clock_wall() - used->time > USED_PART_STAYS)
		return ANY_USED;
	return row->sums.bytes >= part_bytes(choice->size, used->part) ? STAYS_WHOLE : STAYS_CUT;
}

static void take_used(struct portion_choice *choice, const GArray *used_parts, enum used_kind kind)
{
	for (guint i = 0; i < used_parts->len && !choice->is_full; i++) {
		const struct used_part *used = &g_array_index(used_parts, struct used_part, i);
		if (used->part < part_count(choice->size) && kind_of(choice, used) <= kind &&
		    !is_chosen(choice->portion, used->part) && afford(choice, used->part, used->first_chunk))
			add_other(choice->portion, used->part, WHOLE_PART);
	}
}

/*
 * A change deletes the tickets for holes. So in a sparse file, parts with no ticket are taken for holes if a
 * staged part of the start follows them.
 */
static void take_start(struct portion_choice *choice, bool is_sparse)
{
	struct file_portion *portion = choice->portion;
	for (uint64_t part; (part = portion->start_parts) < part_count(choice->size) && !choice->is_full;) {
		const struct ticket_row *row = row_from(choice, part);
		if (row && !row->chunks && ticket_row_first(row) <= part)
			portion->start_parts = row->part + 1;
		else if (is_sparse && row && !row->confirmed && row->part > part &&
			 !is_chosen(portion, row->part))
			portion->start_parts = row->part;
		else if (is_chosen(portion, part) || afford(choice, part, 0))
			portion->start_parts++;
	}
}

static struct chunk_span chunks_to_keep(const void *portion, uint64_t part)
{
	return portion_chunks(portion, part);
}

struct file_portion *portion_choose(struct db *db, struct tickets *tickets, uint64_t ino,
				    const struct attr *attr, bool whole_parts)
{
	uint64_t limit = portions_limit(db, ino);
	if (!limit)
		return NULL;
	struct file_portion *portion = g_new(struct file_portion, 1);
	*portion = (struct file_portion){.limit = limit,
					 .others = g_array_new(FALSE, FALSE, sizeof(struct portion_part))};
	g_autoptr(GArray) all_rows = ticket_rows_of_file(db, ino);
	g_autoptr(GArray) rows = g_array_new(FALSE, FALSE, sizeof(struct ticket_row));
	TICKET_ROWS_EACH(row, all_rows)
		if (tickets_usage(tickets, row->lease).counted)
			g_array_append_vals(rows, row, 1);
	struct portion_choice choice = {db, portion, attr->size, whole_parts, false, rows};
	g_autoptr(GArray) used = used_parts_of(db, ino);
	bool follows_use = db_int(db, "SELECT follows_use FROM portions WHERE ino = ?", "i", ino);
	for (enum used_kind kind = follows_use ? ANY_USED : STAYS_WHOLE; kind <= ANY_USED; kind++)
		take_used(&choice, used, kind);
	take_start(&choice, placement_is_sparse(attr));
	tickets_trim(tickets, ino, chunks_to_keep, portion);
	return portion;
}

void portion_free(struct file_portion *portion)
{
	g_array_unref(portion->others);
	g_free(portion);
}

uint64_t portion_next_gap(const struct file_portion *portion, struct tickets *tickets, uint64_t ino,
			  uint64_t part)
{
	for (;;) {
		part = tickets_next_gap(tickets, ino, part);
		if (!portion || part < portion->start_parts)
			return part;
		const struct portion_part *other = other_from(portion, part);
		if (!other)
			return UINT64_MAX;
		if (other->part == part && !tickets_have_chunks(tickets, ino, part, other->chunks))
			return part;
		part = MAX(other->part, part + 1);
	}
}

bool portion_is_staged(const struct file_portion *portion, struct tickets *tickets, uint64_t ino,
		       uint64_t size)
{
	struct coverage coverage = tickets_coverage(tickets, ino);
	if (coverage.whole || !portion)
		return coverage.whole;
	return coverage.held.cost > portion->limit ||
	       portion_next_gap(portion, tickets, ino, 0) >= part_count(size);
}

uint64_t portion_cost_of_rest(const struct file_portion *portion, struct tickets *tickets, uint64_t ino,
			      const struct attr *attr)
{
	struct part_sums held = tickets_coverage(tickets, ino).held;
	uint64_t rest = estimate_rest(attr, held);
	return portion ? MIN(rest, portion->cost - MIN(held.cost, portion->cost)) : rest;
}
