#include "pump/apply/intent_log.h"

#include <errno.h>
#include <stdio.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "pump/base/reserve.h"

#define FILE_NAME "logbook.db"
#define SYNC_EVERY SECOND

static const char *const migrations[] = {
	"CREATE TABLE intents (number INTEGER PRIMARY KEY, change INTEGER, queued INTEGER, body BLOB,"
	"  in_file INTEGER, records BLOB);"
	"CREATE TABLE marks (number INTEGER PRIMARY KEY, at INTEGER, found BLOB);"
	"CREATE TABLE results (change INTEGER PRIMARY KEY, number INTEGER, at INTEGER, result BLOB);"
	"CREATE TABLE loans (path BLOB, id INTEGER, mode INTEGER);"
	"CREATE TABLE boot (only INTEGER PRIMARY KEY, id BLOB)",

	/* `interrupted` is when an intent last showed signs of life before its volume went away, or 0. */
	"ALTER TABLE intents ADD COLUMN interrupted INTEGER DEFAULT 0;"
	"ALTER TABLE intents ADD COLUMN in_doubt INTEGER DEFAULT 0",
	NULL,
};

struct logbook {
	struct db *db;
	int folder;
	int64_t last_number, synced;
	size_t remembered;
	int sync_error;
};

struct intent *intent_new(const void *body, size_t size)
{
	struct intent *intent = g_new0(struct intent, 1);
	intent->body = g_bytes_new(body, size);
	struct reader in = wire_reader(g_bytes_get_data(intent->body, NULL), size);
	change_get(&in, &intent->change);
	if (!wire_done(&in))
		g_clear_pointer(&intent, intent_free);
	return intent;
}

void intent_free(struct intent *intent)
{
	payload_free(intent->payload);
	g_bytes_unref(intent->body);
	g_free(intent);
}

struct result result_from(GBytes *bytes)
{
	struct result result = {0};
	if (bytes) {
		struct reader in = wire_reader(g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes));
		result_get(&in, &result);
	}
	return result;
}

static int open_checked(const char *path, int claim, struct db **db, char **why)
{
	int error = reserve_db_open(claim, path, migrations, db, why);
	if (error)
		return error;
	g_autofree char *verdict = db_string(*db, "PRAGMA quick_check(1)", "");
	error = db_error(*db) ? db_error(*db) : g_strcmp0(verdict, "ok") != 0 ? -EUCLEAN : 0;
	if (!error)
		return 0;
	db_close(*db);
	return fail(why, error, "cannot read %s: %s", path, g_strerror(-error));
}

/* Nothing is lost with it: the device keeps each change until it is durable, and a repeat is found stale. */
static int set_aside(const char *path, int claim, struct db **db, char **why)
{
	log_line("%s is damaged, and is set aside; changes that were under way may show as conflicts", path);
	renameat(claim, FILE_NAME "-wal", claim, FILE_NAME ".damaged-wal");
	renameat(claim, FILE_NAME, claim, FILE_NAME ".damaged");
	g_clear_pointer(why, g_free);
	return open_checked(path, claim, db, why);
}

int logbook_open(const char *path, int claim, struct logbook **out, char **why)
{
	struct db *db;
	g_autofree char *db_path = g_build_filename(path, FILE_NAME, NULL);
	int error = open_checked(db_path, claim, &db, why);
	if (error == -EUCLEAN)
		error = set_aside(db_path, claim, &db, why);
	if (error)
		return error;
	struct logbook *logbook = *out = g_new(struct logbook, 1);
	*logbook = (struct logbook){
		.db = db,
		.folder = claim,
		.last_number = MAX(db_int(db, "SELECT max(number) FROM intents", ""),
				   db_int(db, "SELECT max(number) FROM results", "")),
		.remembered = db_int(db, "SELECT count(*) FROM results", ""),
	};
	return 0;
}

void logbook_close(struct logbook *logbook)
{
	reserve_db_close(logbook->folder, logbook->db);
	g_free(logbook);
}

int logbook_commit(struct logbook *logbook)
{
	return reserve_db_commit(logbook->folder, logbook->db);
}

int logbook_sync(struct logbook *logbook)
{
	int error = logbook_commit(logbook);
	/* The first time, the folder too: the log's own name may be new. */
	if (!error && !logbook->synced && !logbook->sync_error)
		logbook->sync_error = sync_files(&logbook->folder, 1);
	if (!error && !logbook->sync_error)
		logbook->sync_error = db_sync(logbook->db);
	logbook->synced = clock_now();
	return error ? error : logbook->sync_error;
}

/* The syncs keep logbook_last_active near the truth through a power cut. */
static int commit_progress(struct logbook *logbook)
{
	return clock_now() - logbook->synced > SYNC_EVERY ? logbook_sync(logbook) : logbook_commit(logbook);
}

int logbook_error(const struct logbook *logbook)
{
	return logbook->sync_error ? logbook->sync_error : db_error(logbook->db);
}

bool logbook_needs_reopening(const struct logbook *logbook)
{
	return logbook->sync_error;
}

bool logbook_in_doubt(struct logbook *logbook)
{
	g_autofree char *then = db_string(logbook->db, "SELECT id FROM boot", "");
	g_autofree char *now = boot_id();
	return g_strcmp0(then, now) != 0;
}

void logbook_set_doubt(struct logbook *logbook, bool doubt)
{
	g_autofree char *boot = doubt ? NULL : boot_id();
	db_run(logbook->db, "REPLACE INTO boot VALUES (1, ?)", "s", boot);
}

void logbook_add(struct logbook *logbook, struct intent *intent)
{
	const GByteArray *records = intent->payload ? intent->payload->records : NULL;
	intent->number = ++logbook->last_number;
	intent->queued = clock_wall();
	db_run(logbook->db, "INSERT INTO intents VALUES (?, ?, ?, ?, ?, ?, 0, 0)", "iiibdb", intent->number,
	       intent->change.id, intent->queued, g_bytes_get_data(intent->body, NULL),
	       g_bytes_get_size(intent->body), intent->payload && !records, records ? records->data : NULL,
	       (size_t)(records ? records->len : 0));
}

void logbook_withdraw(struct logbook *logbook, const struct intent *intent)
{
	db_run(logbook->db, "DELETE FROM intents WHERE number = ?", "i", intent->number);
	db_run(logbook->db, "DELETE FROM marks WHERE number = ?", "i", intent->number);
	logbook_forget(logbook, intent->change.id);
}

void logbook_retire(struct logbook *logbook)
{
	db_run(logbook->db, "DELETE FROM intents WHERE NOT interrupted", "");
	db_run(logbook->db, "DELETE FROM marks WHERE number NOT IN (SELECT number FROM intents)", "");
}

void logbook_set_interrupted(struct logbook *logbook, struct intent *intent, int64_t when, bool in_doubt)
{
	intent->interrupted = when;
	intent->in_doubt = in_doubt;
	db_run(logbook->db, "UPDATE intents SET interrupted = ?, in_doubt = ? WHERE number = ?", "idi", when,
	       in_doubt, intent->number);
	if (when)
		logbook_forget(logbook, intent->change.id);
}

GArray *logbook_interrupted(struct logbook *logbook)
{
	GArray *changes = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	DB_EACH(row, logbook->db, "SELECT change FROM intents WHERE interrupted", "")
		g_array_append_vals(changes, &(uint64_t){db_column_int(row, 0)}, 1);
	return changes;
}

GPtrArray *logbook_intents(struct logbook *logbook)
{
	GPtrArray *intents = g_ptr_array_new_with_free_func((GDestroyNotify)intent_free);
	DB_EACH(row, logbook->db,
		"SELECT number, queued, body, in_file, records, interrupted, in_doubt FROM intents ORDER BY "
		"1",
		"") {
		size_t size;
		const void *body = db_column_blob(row, 2, &size);
		struct intent *intent = intent_new(body, size);
		if (!intent)
			continue;
		intent->number = db_column_int(row, 0);
		intent->queued = db_column_int(row, 1);
		intent->interrupted = db_column_int(row, 5);
		intent->in_doubt = db_column_int(row, 6);
		const void *records = db_column_int(row, 3) ? NULL : db_column_blob(row, 4, &size);
		intent->payload = payload_restore(logbook->folder, intent->change.id, records, size);
		g_ptr_array_add(intents, intent);
	}
	return intents;
}

static GBytes *first_blob(sqlite3_stmt *row)
{
	size_t size;
	const void *data = db_column_blob(row, 0, &size);
	return g_bytes_new(data, size);
}

int logbook_mark(struct logbook *logbook, const struct intent *intent, const struct result *found)
{
	g_autoptr(GByteArray) bytes = g_byte_array_new();
	result_put(bytes, found);
	db_run(logbook->db, "REPLACE INTO marks VALUES (?, ?, ?)", "iib", intent->number, clock_wall(),
	       bytes->data, (size_t)bytes->len);
	int64_t synced = logbook->synced;
	int error = commit_progress(logbook);
	/* The time that counts is the one just before the next step, and a sync takes long. */
	if (error || synced == logbook->synced)
		return error;
	db_run(logbook->db, "UPDATE marks SET at = ? WHERE number = ?", "ii", clock_wall(), intent->number);
	return logbook_commit(logbook);
}

GBytes *logbook_marked(struct logbook *logbook, const struct intent *intent)
{
	DB_EACH(row, logbook->db, "SELECT found FROM marks WHERE number = ?", "i", intent->number)
		return first_blob(row);
	return NULL;
}

int64_t logbook_marked_at(struct logbook *logbook, const struct intent *intent)
{
	return db_int(logbook->db, "SELECT at FROM marks WHERE number = ?", "i", intent->number);
}

int64_t logbook_last_active(struct logbook *logbook)
{
	return db_int(logbook->db,
		      "SELECT max(at) FROM (SELECT at FROM marks UNION ALL SELECT queued FROM intents"
		      " UNION ALL SELECT at FROM intents JOIN results USING (change))",
		      "");
}

static bool remembers(struct logbook *logbook, uint64_t change)
{
	return db_int(logbook->db, "SELECT 1 FROM results WHERE change = ?", "i", change);
}

int logbook_applied(struct logbook *logbook, const struct intent *intent, const struct result *result)
{
	g_autoptr(GByteArray) bytes = g_byte_array_new();
	result_put(bytes, result);
	logbook->remembered += !remembers(logbook, intent->change.id);
	db_run(logbook->db, "REPLACE INTO results VALUES (?, ?, ?, ?)", "iiib", intent->change.id,
	       intent->number, clock_wall(), bytes->data, (size_t)bytes->len);
	return commit_progress(logbook);
}

GBytes *logbook_result(struct logbook *logbook, uint64_t change)
{
	DB_EACH(row, logbook->db, "SELECT result FROM results WHERE change = ?", "i", change)
		return first_blob(row);
	return NULL;
}

GPtrArray *logbook_results(struct logbook *logbook)
{
	GPtrArray *results = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
	DB_EACH(row, logbook->db, "SELECT result FROM results ORDER BY number", "")
		g_ptr_array_add(results, first_blob(row));
	return results;
}

size_t logbook_remembered(const struct logbook *logbook)
{
	return logbook->remembered;
}

void logbook_forget(struct logbook *logbook, uint64_t change)
{
	if (!remembers(logbook, change))
		return;
	logbook->remembered--;
	db_run(logbook->db, "DELETE FROM results WHERE change = ?", "i", change);
}

int logbook_lend(struct logbook *logbook, const char *path, uint64_t id, uint32_t mode)
{
	db_run(logbook->db, "INSERT INTO loans VALUES (?, ?, ?)", "sid", path, id, mode);
	return logbook_commit(logbook);
}

void logbook_repay_loans(struct logbook *logbook, loan_fn repay, void *context)
{
	g_autoptr(GPtrArray) repaid = g_ptr_array_new_with_free_func(g_free);
	DB_EACH(row, logbook->db, "SELECT path, id, mode FROM loans", "")
		if (repay(context, db_column_string(row, 0), db_column_int(row, 1), db_column_int(row, 2)))
			g_ptr_array_add(repaid, g_strdup(db_column_string(row, 0)));
	for (guint i = 0; i < repaid->len; i++)
		logbook_repaid(logbook, repaid->pdata[i]);
}

void logbook_repaid(struct logbook *logbook, const char *path)
{
	db_run(logbook->db, "DELETE FROM loans WHERE path = ?", "s", path);
}
