/*
 * How tickets are stored, and the lookups that need no sums. Only tickets.h changes the tables. Any thread
 * may read them with its own connection.
 *
 * A row of `tickets` is small, so that all of a large file's can be summed or marked at once. Its keys, names
 * and digests are in `ticket_chunks`. A run of parts that lie in one hole has a single row, under the number
 * of its last part, and no chunks.
 */
#pragma once

#include "common/base/db.h"
#include "common/proto/staged_part.h"

/* The first release's. `size` is the whole file's. `names` holds one blob_name_put for each blob. */
#define TICKETS_SCHEMA                                                                 \
	"CREATE TABLE tickets(ino, part, lease, size, cost, key, names,"               \
	" PRIMARY KEY(ino, part, lease)) WITHOUT ROWID;"                               \
	"CREATE TABLE unwanted_blobs(number INTEGER PRIMARY KEY, lease, cost, names);" \
	"CREATE INDEX unwanted_blobs_by_lease ON unwanted_blobs(lease);"

/* Splits that table in two. A part has 8,388,608 bytes, and a name 36. */
#define TICKETS_SCHEMA_2                                                                                   \
	"ALTER TABLE tickets RENAME TO old_tickets;"                                                       \
	"CREATE TABLE tickets(ino, part, lease, size, bytes, blobs, cost, confirmed, has_digests, chunks," \
	" PRIMARY KEY(ino, part, lease)) WITHOUT ROWID;"                                                   \
	"CREATE TABLE ticket_chunks(number INTEGER PRIMARY KEY, keys, names, chunks);"                     \
	"INSERT INTO tickets SELECT ino, part, lease, size, min(size - part * 8388608, 8388608),"          \
	" length(names) / 36, cost, 1, 0, row_number() OVER (ORDER BY ino, part, lease) FROM old_tickets;" \
	"INSERT INTO ticket_chunks SELECT chunks, key, names, NULL"                                        \
	" FROM tickets JOIN old_tickets USING (ino, part, lease);"                                         \
	"DROP TABLE old_tickets;"                                                                          \
	"CREATE TRIGGER ticket_deleted AFTER DELETE ON tickets"                                            \
	" BEGIN DELETE FROM ticket_chunks WHERE number = old.chunks; END;"

struct ticket_row {
	uint64_t ino, part, lease, size;
	struct part_sums sums;
	bool confirmed, has_digests; /* as in struct staged_part; a run of holes has no digests */
	uint64_t chunks;	     /* its row in `ticket_chunks`, or 0 for a run of holes */
};

/* Selects the columns that ticket_row_of reads. */
#define SELECT_TICKETS \
	"SELECT ino, part, lease, size, bytes, blobs, cost, confirmed, has_digests, chunks FROM tickets"
struct ticket_row ticket_row_of(sqlite3_stmt *row);

/* The first part that it describes. That is `part`, except in a run of holes. */
uint64_t ticket_row_first(const struct ticket_row *row);

/* Whether it is confirmed and lacks no chunk. */
bool ticket_row_covers(const struct ticket_row *row);

/* Arrays of struct ticket_row, which the caller unrefs: a file's, and those that describe one part. */
GArray *ticket_rows_of_file(struct db *db, uint64_t ino);
GArray *ticket_rows_of_part(struct db *db, uint64_t ino, uint64_t part);
#define TICKET_ROWS_EACH(row, rows)                                       \
	for (const struct ticket_row *(row) = (const void *)(rows)->data; \
	     (row) && (row) < (const struct ticket_row *)(void *)(rows)->data + (rows)->len; (row)++)

/* Whether there is any row: at all, for the file, for it with `size`, or for it and unconfirmed. */
bool ticket_rows_any(struct db *db);
bool ticket_rows_exist(struct db *db, uint64_t ino);
bool ticket_rows_have_size(struct db *db, uint64_t ino, uint64_t size);
bool ticket_rows_unconfirmed(struct db *db, uint64_t ino);

/* Loads one of the parts that the row describes. If the row is damaged, that holds nothing. */
void ticket_row_load(struct db *db, const struct ticket_row *row, uint64_t part, struct staged_part *staged);

/* Inserts a row, and fills in its `chunks`. `staged` is NULL for a run of holes. */
void ticket_row_insert(struct db *db, struct ticket_row *row, const struct staged_part *staged);
void ticket_row_delete(struct db *db, const struct ticket_row *row);

/* Implements pool_digest. */
bool ticket_rows_digest(struct db *db, uint64_t ino, uint64_t chunk, uint8_t digest[CHUNK_DIGEST_SIZE]);

/* Visits each blob that has a ticket under `lease`, in order of ino. */
void ticket_rows_each_blob(struct db *db, uint64_t lease,
			   void (*visit)(void *context, uint64_t ino, const struct blob_name *name),
			   void *context);
