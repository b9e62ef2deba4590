#include "pump/staging/ticket_db.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/db.h"
#include "common/base/folder_lock.h"
#include "common/base/log.h"

#define DB_NAME "tickets.db"
#define USE_WITHIN (2 * SECOND)
#define CLEAR_WITHIN (10 * SECOND)

enum { DROPPED_AT_ONCE = 64 };

/* `holder` is the one registration that has had the part's blobs, or 0. Newer rows have higher numbers. */
static const char *const migrations[] = {
	"CREATE TABLE parts(number INTEGER PRIMARY KEY, surrogate, file, path, part, holder, chunks,"
	" UNIQUE(surrogate, file, part), UNIQUE(surrogate, path, part));"
	"CREATE TABLE clearing(only INTEGER PRIMARY KEY, time, revocation)",
	NULL,
};

struct ticket_db {
	struct folder_lock lock;
	char *path;
	struct db *db;
	int64_t cleared; /* wall time */
	bool has_grown;
};

struct stored_part {
	int64_t number; /* 0 if there is none */
	uint64_t file, path, holder;
	struct issued_chunk chunks[PART_CHUNKS_MAX];
};

/* Each chunk is a byte of this kind, then any new key, and then the start of its blob's hash. */
enum { STORED_UNKNOWN, STORED_NEW_KEY, STORED_SAME_KEY };

static void put_chunks(GByteArray *out, const struct issued_chunk *chunks, unsigned count)
{
	const uint8_t *key = NULL;
	for (const struct issued_chunk *chunk = chunks; chunk < chunks + count; chunk++) {
		if (!chunk->is_known) {
			wire_put_u8(out, STORED_UNKNOWN);
			continue;
		}
		bool is_new = !key || memcmp(key, chunk->key, BLOB_KEY_SIZE) != 0;
		key = chunk->key;
		wire_put_u8(out, is_new ? STORED_NEW_KEY : STORED_SAME_KEY);
		if (is_new)
			wire_put_raw(out, key, BLOB_KEY_SIZE);
		wire_put_raw(out, chunk->hash_prefix, HASH_PREFIX_SIZE);
	}
}

/* A damaged row needs no check here. It gives chunks that match no blob. */
static void get_chunks(struct reader in, struct issued_chunk chunks[PART_CHUNKS_MAX])
{
	struct issued_chunk chunk = {.is_known = true};
	for (unsigned i = 0; i < PART_CHUNKS_MAX && wire_more(&in); i++) {
		uint8_t kind = wire_get_u8(&in);
		if (kind == STORED_UNKNOWN)
			continue;
		if (kind == STORED_NEW_KEY)
			wire_get_raw(&in, chunk.key, BLOB_KEY_SIZE);
		wire_get_raw(&in, chunk.hash_prefix, HASH_PREFIX_SIZE);
		chunks[i] = chunk;
	}
}

/* A rename keeps a file's id, and a save by rename its path. */
static void load_part(struct db *db, const struct part_place *place, struct stored_part *stored)
{
	*stored = (struct stored_part){0};
	int64_t number = db_int(db, "SELECT number FROM parts WHERE surrogate = ? AND file = ? AND part = ?",
				"iii", place->surrogate, place->file, place->part);
	if (!number)
		number = db_int(db, "SELECT number FROM parts WHERE surrogate = ? AND path = ? AND part = ?",
				"iii", place->surrogate, place->path, place->part);
	DB_EACH(row, db, "SELECT file, path, holder, chunks FROM parts WHERE number = ?", "i", number) {
		size_t size;
		const void *chunks = db_column_blob(row, 3, &size);
		stored->number = number;
		stored->file = db_column_int(row, 0);
		stored->path = db_column_int(row, 1);
		stored->holder = db_column_int(row, 2);
		get_chunks(wire_reader(chunks, size), stored->chunks);
	}
}

bool ticket_db_find(struct ticket_db *tickets, const struct part_place *place, struct issued_chunk *chunks,
		    unsigned count)
{
	struct stored_part stored;
	load_part(tickets->db, place, &stored);
	if (!stored.number || stored.holder == place->registration)
		return false;
	memcpy(chunks, stored.chunks, count * sizeof *chunks);
	return true;
}

void ticket_db_add(struct ticket_db *tickets, const struct issued_ticket *ticket)
{
	const struct part_place *place = &ticket->place;
	struct stored_part stored;
	if (ticket->ordered <= tickets->cleared)
		return;
	load_part(tickets->db, place, &stored);
	bool adds = false, keeps = false;
	for (unsigned i = 0; i < ticket->chunk_count; i++) {
		adds |= ticket->chunks[i].is_known;
		keeps |= !ticket->chunks[i].is_known && stored.chunks[i].is_known;
		if (ticket->chunks[i].is_known)
			stored.chunks[i] = ticket->chunks[i];
	}
	if (!adds && (!keeps || (stored.file == place->file && stored.path == place->path)))
		return;
	bool is_shared = ticket->has_adopted || (keeps && stored.holder != place->registration);
	g_autoptr(GByteArray) chunks = g_byte_array_new();
	put_chunks(chunks, stored.chunks, ticket->chunk_count);
	db_run(tickets->db, "REPLACE INTO parts VALUES(NULL, ?, ?, ?, ?, ?, ?)", "iiiiib", place->surrogate,
	       place->file, place->path, place->part, is_shared ? (uint64_t)0 : place->registration,
	       chunks->data, (size_t)chunks->len);
	tickets->has_grown = true;
}

static void free_tickets(struct ticket_db *tickets)
{
	g_clear_pointer(&tickets->db, db_close);
	unlock_folder(&tickets->lock);
	g_free(tickets->path);
	g_free(tickets);
}

/* Takes the lock, and leaves the database closed. The caller frees *out even after a failure. */
static int lock_tickets(const char *state, int64_t within, struct ticket_db **out, char **why)
{
	g_autofree char *folder = g_build_filename(state, "tickets", NULL);
	struct ticket_db *tickets = *out = g_new0(struct ticket_db, 1);
	tickets->path = g_build_filename(folder, DB_NAME, NULL);
	int64_t deadline = clock_now() + within;
	int error;
	while ((error = lock_folder(folder, &tickets->lock, why)) == -EBUSY && clock_now() < deadline) {
		g_clear_pointer(why, g_free);
		g_usleep(2000);
	}
	return error;
}

static int delete_files(struct ticket_db *tickets, char **why)
{
	static const char *const names[] = {DB_NAME, DB_NAME "-wal", DB_NAME "-shm"};
	g_clear_pointer(&tickets->db, db_close);
	for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
		if (unlinkat(tickets->lock.folder, names[i], 0) && errno != ENOENT)
			return fail(why, -errno, "cannot delete %s: %s", tickets->path, g_strerror(errno));
	return 0;
}

/* Replaces the database with an empty one. If that cannot be made, as on a full disk, `db` is left NULL. */
static int start_afresh(struct ticket_db *tickets, int64_t revocation, char **why)
{
	int error = delete_files(tickets, why);
	if (error)
		return error;
	fsync(tickets->lock.folder);
	tickets->cleared = clock_wall();
	if (!db_open(tickets->path, migrations, &tickets->db, NULL))
		db_run(tickets->db, "INSERT INTO clearing VALUES(1, ?, ?)", "ii", tickets->cleared,
		       revocation);
	return 0;
}

static int64_t last_revocation(struct db *db)
{
	return db_int(db, "SELECT revocation FROM clearing", "");
}

int ticket_db_open(const char *state, struct ticket_db **out, char **why)
{
	int error = lock_tickets(state, USE_WITHIN, out, why);
	struct ticket_db *tickets = *out;
	if (!error)
		error = db_open(tickets->path, migrations, &tickets->db, why);
	if (error == -EUCLEAN && !delete_files(tickets, NULL)) {
		g_clear_pointer(why, g_free);
		error = db_open(tickets->path, migrations, &tickets->db, why);
	}
	if (!error)
		tickets->cleared = db_int(tickets->db, "SELECT time FROM clearing", "");
	if (!error && tickets->cleared > clock_wall()) /* the clock was set back */
		error = start_afresh(tickets, last_revocation(tickets->db), why);
	if (!error && !tickets->db)
		error = fail(why, -EIO, "cannot make %s", tickets->path);
	if (error)
		g_clear_pointer(out, free_tickets);
	return error;
}

static uint64_t bytes_in_use(struct db *db)
{
	return (db_int(db, "PRAGMA page_count", "") - db_int(db, "PRAGMA freelist_count", "")) *
	       db_int(db, "PRAGMA page_size", "");
}

int ticket_db_close(struct ticket_db *tickets, uint64_t size_max)
{
	struct db *db = tickets->db;
	while (tickets->has_grown && !db_error(db) && bytes_in_use(db) > size_max &&
	       db_int(db, "SELECT 1 FROM parts", ""))
		db_run(db,
		       "DELETE FROM parts WHERE number IN (SELECT number FROM parts ORDER BY number LIMIT ?)",
		       "d", DROPPED_AT_ONCE);
	int error = db_commit(db);
	if (error == -EUCLEAN)
		error = delete_files(tickets, NULL);
	free_tickets(tickets);
	return error;
}

int ticket_db_clear(const char *state, int64_t revocation, char **why)
{
	struct ticket_db *tickets;
	int error = lock_tickets(state, CLEAR_WITHIN, &tickets, why);
	if (!error)
		error = start_afresh(tickets, revocation, why);
	free_tickets(tickets);
	return error;
}

int ticket_db_clear_once(const char *state, int64_t revocation, char **why)
{
	struct ticket_db *tickets;
	int error = lock_tickets(state, CLEAR_WITHIN, &tickets, why);
	if (!error && (db_open(tickets->path, migrations, &tickets->db, NULL) ||
		       last_revocation(tickets->db) < revocation))
		error = start_afresh(tickets, revocation, why);
	free_tickets(tickets);
	return error;
}
