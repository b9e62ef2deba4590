#include "client-proxy/surrogates/ticket_rows.h"

#include <string.h>

struct ticket_row ticket_row_of(sqlite3_stmt *row)
{
	return (struct ticket_row){
		.ino = db_column_int(row, 0),
		.part = db_column_int(row, 1),
		.lease = db_column_int(row, 2),
		.size = db_column_int(row, 3),
		.sums = {db_column_int(row, 4), db_column_int(row, 5), db_column_int(row, 6)},
		.confirmed = db_column_int(row, 7),
		.has_digests = db_column_int(row, 8),
		.chunks = db_column_int(row, 9),
	};
}

uint64_t ticket_row_first(const struct ticket_row *row)
{
	return row->chunks ? row->part : row->part + 1 - part_count(row->sums.bytes);
}

bool ticket_row_covers(const struct ticket_row *row)
{
	return row->confirmed && row->sums.bytes >= part_bytes(row->size, row->part);
}

GArray *ticket_rows_of_file(struct db *db, uint64_t ino)
{
	GArray *rows = g_array_new(FALSE, FALSE, sizeof(struct ticket_row));
	DB_EACH(row, db, SELECT_TICKETS " WHERE ino = ? ORDER BY part", "i", ino) {
		struct ticket_row ticket = ticket_row_of(row);
		g_array_append_val(rows, ticket);
	}
	return rows;
}

/* No other row lies within a run of holes, so only the nearest rows from `part` on can describe it. */
GArray *ticket_rows_of_part(struct db *db, uint64_t ino, uint64_t part)
{
	GArray *rows = g_array_new(FALSE, FALSE, sizeof(struct ticket_row));
	uint64_t nearest = UINT64_MAX;
	DB_EACH(row, db, SELECT_TICKETS " WHERE ino = ? AND part >= ? ORDER BY part", "ii", ino, part) {
		struct ticket_row ticket = ticket_row_of(row);
		if (ticket.part > nearest)
			break;
		nearest = ticket.part;
		if (ticket_row_first(&ticket) <= part)
			g_array_append_val(rows, ticket);
	}
	return rows;
}

bool ticket_rows_exist(struct db *db, uint64_t ino)
{
	return db_int(db, "SELECT 1 FROM tickets WHERE ino = ?", "i", ino);
}

bool ticket_rows_any(struct db *db)
{
	return db_int(db, "SELECT 1 FROM tickets", "");
}

bool ticket_rows_have_size(struct db *db, uint64_t ino, uint64_t size)
{
	return db_int(db, "SELECT 1 FROM tickets WHERE ino = ? AND size = ?", "ii", ino, size);
}

bool ticket_rows_unconfirmed(struct db *db, uint64_t ino)
{
	return db_int(db, "SELECT 1 FROM tickets WHERE ino = ? AND NOT confirmed", "i", ino);
}

static struct reader column_reader(sqlite3_stmt *row, int column)
{
	size_t size;
	const void *data = db_column_blob(row, column, &size);
	return wire_reader(data, size);
}

void ticket_row_load(struct db *db, const struct ticket_row *row, uint64_t part, struct staged_part *staged)
{
	staged_part_init(staged, row->size, part, row->chunks ? STAGED_NOTHING : STAGED_ZEROS);
	DB_EACH(stored, db, "SELECT keys, names, chunks FROM ticket_chunks WHERE number = ?", "i",
		row->chunks)
		if (!staged_part_get(staged, column_reader(stored, 0), column_reader(stored, 1),
				     column_reader(stored, 2)))
			staged_part_init(staged, row->size, part, STAGED_NOTHING);
	staged->confirmed = row->confirmed;
	staged->has_digests = row->has_digests || !row->chunks;
}

void ticket_row_insert(struct db *db, struct ticket_row *row, const struct staged_part *staged)
{
	row->chunks = staged ? db_int(db, "SELECT max(number) FROM ticket_chunks", "") + 1 : 0;
	if (staged) {
		g_autoptr(GByteArray) keys = g_byte_array_new();
		g_autoptr(GByteArray) names = g_byte_array_new();
		g_autoptr(GByteArray) chunks = g_byte_array_new();
		staged_part_put(staged, keys, names, chunks);
		db_run(db, "INSERT INTO ticket_chunks VALUES(?, ?, ?, ?)", "ibbb", row->chunks, keys->data,
		       (size_t)keys->len, names->data, (size_t)names->len, chunks->data, (size_t)chunks->len);
	}
	db_run(db, "INSERT INTO tickets VALUES(?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", "iiiiiiiddi", row->ino,
	       row->part, row->lease, row->size, row->sums.bytes, row->sums.blobs, row->sums.cost,
	       row->confirmed, row->has_digests, row->chunks);
}

void ticket_row_delete(struct db *db, const struct ticket_row *row)
{
	db_run(db, "DELETE FROM tickets WHERE ino = ? AND part = ? AND lease = ?", "iii", row->ino, row->part,
	       row->lease);
}

bool ticket_rows_digest(struct db *db, uint64_t ino, uint64_t chunk, uint8_t digest[CHUNK_DIGEST_SIZE])
{
	g_autoptr(GArray) rows = ticket_rows_of_part(db, ino, chunk / PART_CHUNKS_MAX);
	TICKET_ROWS_EACH(row, rows) {
		struct staged_part staged;
		ticket_row_load(db, row, chunk / PART_CHUNKS_MAX, &staged);
		const struct staged_chunk *found = &staged.chunks[chunk % PART_CHUNKS_MAX];
		if (staged.confirmed && staged.has_digests && found->kind != STAGED_NOTHING) {
			memcpy(digest, found->digest, CHUNK_DIGEST_SIZE);
			return true;
		}
	}
	return false;
}

void ticket_rows_each_blob(struct db *db, uint64_t lease,
			   void (*visit)(void *context, uint64_t ino, const struct blob_name *name),
			   void *context)
{
	DB_EACH(row, db,
		"SELECT ino, names FROM tickets JOIN ticket_chunks ON number = tickets.chunks WHERE lease = ?"
		" ORDER BY ino",
		"i", lease)
		for (struct reader in = column_reader(row, 1); wire_more(&in);) {
			struct blob_name name;
			blob_name_get(&in, &name);
			visit(context, db_column_int(row, 0), &name);
		}
}
