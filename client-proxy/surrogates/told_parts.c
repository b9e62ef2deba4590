#include "client-proxy/surrogates/told_parts.h"

#include <string.h>

#include "client-proxy/metadata/mirror.h"
#include "client-proxy/surrogates/ticket_rows.h"
#include "common/proto/standing_protocol.h"

enum { ROWS_AT_ONCE = 512 };

struct told_part {
	uint64_t ino, part, lease, fingerprint;
};

uint64_t told_parts_order(struct db *db)
{
	return db_int(db, "SELECT id FROM standing_order", "");
}

void told_parts_reset(struct db *db, uint64_t id)
{
	db_run(db, "DELETE FROM standing_order", "");
	db_run(db, "DELETE FROM told_parts", "");
	if (!id)
		return;
	db_run(db, "INSERT INTO standing_order VALUES(?)", "i", id);
	db_run(db, "INSERT INTO told_parts SELECT ino, part, lease, 0, 1, 0 FROM tickets", "");
}

bool told_parts_touch(struct db *db, uint64_t ino)
{
	bool is_told = db_int(db, "SELECT 1 FROM told_parts WHERE ino = ? AND NOT due", "i", ino);
	if (is_told)
		db_run(db, "UPDATE told_parts SET due = 1 WHERE ino = ?", "i", ino);
	return is_told;
}

void told_parts_doubt(struct db *db, uint64_t ino, uint64_t part, uint64_t lease)
{
	db_run(db, "UPDATE told_parts SET due = 1, fingerprint = 0 WHERE ino = ? AND part = ? AND lease = ?",
	       "iii", ino, part, lease);
}

bool told_parts_any_due(struct db *db)
{
	return db_int(db, "SELECT 1 FROM told_parts WHERE due", "");
}

/* Returns the ticket's fingerprint. */
static uint64_t put_ticket(struct db *db, const struct told_part *told, const struct ticket_row *row,
			   GByteArray *message)
{
	struct attr attr = {0};
	g_autofree char *path = mirror_path(db, row->ino);
	mirror_attr(db, row->ino, &attr);
	struct part_record record = {.lease = row->lease,
				     .file = row->ino,
				     .part = row->part,
				     .kind = row->chunks ? RECORD_CHUNKS : RECORD_HOLES,
				     .id = attr.id,
				     .size = row->size,
				     .version = row->confirmed ? attr.version : 0,
				     .path = path && strlen(path) <= PATH_LENGTH_MAX ? path : "",
				     .holes = row->part + 1 - ticket_row_first(row)};
	struct staged_part staged;
	ticket_row_load(db, row, row->part, &staged);
	g_autoptr(GByteArray) packed = part_record_pack(&staged);
	record.chunks = packed->data;
	record.chunks_size = packed->len;
	uint64_t fingerprint =
		hash_numbers(hash_bytes(packed->data, packed->len), record.size, record.holes, record.kind);
	if (fingerprint == told->fingerprint)
		record.kind = RECORD_SAME;
	part_record_put(message, &record);
	return fingerprint;
}

/* Returns 0 if the ticket is gone. */
static uint64_t put_part(struct db *db, const struct told_part *told, GByteArray *message)
{
	DB_EACH(stored, db, SELECT_TICKETS " WHERE ino = ? AND part = ? AND lease = ?", "iii", told->ino,
		told->part, told->lease) {
		struct ticket_row row = ticket_row_of(stored);
		return put_ticket(db, told, &row, message);
	}
	part_record_put(message,
			&(struct part_record){told->lease, told->ino, told->part, .kind = RECORD_GONE});
	return 0;
}

void told_parts_put(struct db *db, const GPtrArray *surrogates, GByteArray *message)
{
	struct told_part due[ROWS_AT_ONCE];
	size_t count = 0;
	DB_EACH(row, db, "SELECT ino, part, lease, fingerprint FROM told_parts WHERE due LIMIT ?", "d",
		ROWS_AT_ONCE)
		due[count++] = (struct told_part){db_column_int(row, 0), db_column_int(row, 1),
						  db_column_int(row, 2), db_column_int(row, 3)};
	for (const struct told_part *told = due; told < due + count && message->len < STANDING_PAGE; told++) {
		uint64_t fingerprint =
			surrogate_with_lease(surrogates, told->lease) ? put_part(db, told, message) : 0;
		db_run(db,
		       "UPDATE told_parts SET fingerprint = ?, due = 0, sent = 1"
		       " WHERE ino = ? AND part = ? AND lease = ?",
		       "iiii", fingerprint, told->ino, told->part, told->lease);
	}
}

void told_parts_stored(struct db *db)
{
	db_run(db, "DELETE FROM told_parts WHERE sent AND NOT due AND NOT fingerprint", "");
	db_run(db, "UPDATE told_parts SET sent = 0 WHERE sent", "");
}

void told_parts_lost(struct db *db)
{
	if (db_int(db, "SELECT 1 FROM told_parts WHERE sent", ""))
		db_run(db, "UPDATE told_parts SET fingerprint = 0, due = 1, sent = 0 WHERE sent", "");
}
