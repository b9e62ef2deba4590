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

struct intent_log {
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

static int open_checked(const char *path, int device_lock, struct db **db, char **why)
{
	int error = reserve_db_open(device_lock, path, migrations, db, why);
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
static int set_aside(const char *path, int device_lock, struct db **db, char **why)
{
	log_line("%s is damaged, and is set aside; changes that were under way may show as conflicts", path);
	renameat(device_lock, FILE_NAME "-wal", device_lock, FILE_NAME ".damaged-wal");
	renameat(device_lock, FILE_NAME, device_lock, FILE_NAME ".damaged");
	g_clear_pointer(why, g_free);
	return open_checked(path, device_lock, db, why);
}

int intent_log_open(const char *path, int device_lock, struct intent_log **out, char **why)
{
	struct db *db;
	g_autofree char *db_path = g_build_filename(path, FILE_NAME, NULL);
	int error = open_checked(db_path, device_lock, &db, why);
	if (error == -EUCLEAN)
		error = set_aside(db_path, device_lock, &db, why);
	if (error)
		return error;
	struct intent_log *intent_log = *out = g_new(struct intent_log, 1);
	*intent_log = (struct intent_log){
		.db = db,
		.folder = device_lock,
		.last_number = MAX(db_int(db, "SELECT max(number) FROM intents", ""),
				   db_int(db, "SELECT max(number) FROM results", "")),
		.remembered = db_int(db, "SELECT count(*) FROM results", ""),
	};
	return 0;
}

void intent_log_close(struct intent_log *intent_log)
{
	reserve_db_close(intent_log->folder, intent_log->db);
	g_free(intent_log);
}

int intent_log_commit(struct intent_log *intent_log)
{
	return reserve_db_commit(intent_log->folder, intent_log->db);
}

int intent_log_sync(struct intent_log *intent_log)
{
	int error = intent_log_commit(intent_log);
	/* The first time, the folder too: the log's own name may be new. */
	if (!error && !intent_log->synced && !intent_log->sync_error)
		intent_log->sync_error = sync_files(&intent_log->folder, 1);
	if (!error && !intent_log->sync_error)
		intent_log->sync_error = db_sync(intent_log->db);
	intent_log->synced = clock_now();
	return error ? error : intent_log->sync_error;
}

/* The syncs keep intent_log_last_active near the truth through a power cut. */
static int commit_progress(struct intent_log *intent_log)
{
	return clock_now() - intent_log->synced > SYNC_EVERY ? intent_log_sync(intent_log)
							     : intent_log_commit(intent_log);
}

int intent_log_error(const struct intent_log *intent_log)
{
	return intent_log->sync_error ? intent_log->sync_error : db_error(intent_log->db);
}

bool intent_log_needs_reopening(const struct intent_log *intent_log)
{
	return intent_log->sync_error;
}

bool intent_log_in_doubt(struct intent_log *intent_log)
{
	g_autofree char *then = db_string(intent_log->db, "SELECT id FROM boot", "");
	g_autofree char *now = boot_id();
	return g_strcmp0(then, now) != 0;
}

void intent_log_set_doubt(struct intent_log *intent_log, bool doubt)
{
	g_autofree char *boot = doubt ? NULL : boot_id();
	db_run(intent_log->db, "REPLACE INTO boot VALUES (1, ?)", "s", boot);
}

void intent_log_add(struct intent_log *intent_log, struct intent *intent)
{
	const GByteArray *records = intent->payload ? intent->payload->records : NULL;
	intent->number = ++intent_log->last_number;
	intent->queued = clock_wall();
	db_run(intent_log->db, "INSERT INTO intents VALUES (?, ?, ?, ?, ?, ?, 0, 0)", "iiibdb",
	       intent->number, intent->change.id, intent->queued, g_bytes_get_data(intent->body, NULL),
	       g_bytes_get_size(intent->body), intent->payload && !records, records ? records->data : NULL,
	       (size_t)(records ? records->len : 0));
}

void intent_log_withdraw(struct intent_log *intent_log, const struct intent *intent)
{
	db_run(intent_log->db, "DELETE FROM intents WHERE number = ?", "i", intent->number);
	db_run(intent_log->db, "DELETE FROM marks WHERE number = ?", "i", intent->number);
	intent_log_forget(intent_log, intent->change.id);
}

void intent_log_retire(struct intent_log *intent_log)
{
	db_run(intent_log->db, "DELETE FROM intents WHERE NOT interrupted", "");
	db_run(intent_log->db, "DELETE FROM marks WHERE number NOT IN (SELECT number FROM intents)", "");
}

void intent_log_set_interrupted(struct intent_log *intent_log, struct intent *intent, int64_t when,
				bool in_doubt)
{
	intent->interrupted = when;
	intent->in_doubt = in_doubt;
	db_run(intent_log->db, "UPDATE intents SET interrupted = ?, in_doubt = ? WHERE number = ?", "idi",
	       when, in_doubt, intent->number);
	if (when)
		intent_log_forget(intent_log, intent->change.id);
}

GArray *intent_log_interrupted(struct intent_log *intent_log)
{
	GArray *changes = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	DB_EACH(row, intent_log->db, "SELECT change FROM intents WHERE interrupted", "")
		g_array_append_vals(changes, &(uint64_t){db_column_int(row, 0)}, 1);
	return changes;
}

GPtrArray *intent_log_intents(struct intent_log *intent_log)
{
	GPtrArray *intents = g_ptr_array_new_with_free_func((GDestroyNotify)intent_free);
	DB_EACH(row, intent_log->db,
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
		intent->payload = payload_restore(intent_log->folder, intent->change.id, records, size);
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

int intent_log_mark(struct intent_log *intent_log, const struct intent *intent, const struct result *found)
{
	g_autoptr(GByteArray) bytes = g_byte_array_new();
	result_put(bytes, found);
	db_run(intent_log->db, "REPLACE INTO marks VALUES (?, ?, ?)", "iib", intent->number, clock_wall(),
	       bytes->data, (size_t)bytes->len);
	int64_t synced = intent_log->synced;
	int error = commit_progress(intent_log);
	/* The time that counts is the one just before the next step, and a sync takes long. */
	if (error || synced == intent_log->synced)
		return error;
	db_run(intent_log->db, "UPDATE marks SET at = ? WHERE number = ?", "ii", clock_wall(),
	       intent->number);
	return intent_log_commit(intent_log);
}

GBytes *intent_log_marked(struct intent_log *intent_log, const struct intent *intent)
{
	DB_EACH(row, intent_log->db, "SELECT found FROM marks WHERE number = ?", "i", intent->number)
		return first_blob(row);
	return NULL;
}

int64_t logbook_marked_at(struct intent_log *intent_log, const struct intent *intent)
{
	return db_int(intent_log->db, "SELECT at FROM marks WHERE number = ?", "i", intent->number);
}

int64_t intent_log_last_active(struct intent_log *intent_log)
{
	return db_int(intent_log->db,
		      "SELECT max(at) FROM (SELECT at FROM marks UNION ALL SELECT queued FROM intents"
		      " UNION ALL SELECT at FROM intents JOIN results USING (change))",
		      "");
}

static bool remembers(struct intent_log *intent_log, uint64_t change)
{
	return db_int(intent_log->db, "SELECT 1 FROM results WHERE change = ?", "i", change);
}

int intent_log_applied(struct intent_log *intent_log, const struct intent *intent,
		       const struct result *result)
{
	g_autoptr(GByteArray) bytes = g_byte_array_new();
	result_put(bytes, result);
	intent_log->remembered += !remembers(intent_log, intent->change.id);
	db_run(intent_log->db, "REPLACE INTO results VALUES (?, ?, ?, ?)", "iiib", intent->change.id,
	       intent->number, clock_wall(), bytes->data, (size_t)bytes->len);
	return commit_progress(intent_log);
}

GBytes *intent_log_result(struct intent_log *intent_log, uint64_t change)
{
	DB_EACH(row, intent_log->db, "SELECT result FROM results WHERE change = ?", "i", change)
		return first_blob(row);
	return NULL;
}

GPtrArray *intent_log_results(struct intent_log *intent_log)
{
	GPtrArray *results = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
	DB_EACH(row, intent_log->db, "SELECT result FROM results ORDER BY number", "")
		g_ptr_array_add(results, first_blob(row));
	return results;
}

size_t intent_log_remembered(const struct intent_log *intent_log)
{
	return intent_log->remembered;
}

void intent_log_forget(struct intent_log *intent_log, uint64_t change)
{
	if (!remembers(intent_log, change))
		return;
	intent_log->remembered--;
	db_run(intent_log->db, "DELETE FROM results WHERE change = ?", "i", change);
}

int intent_log_lend(struct intent_log *intent_log, const char *path, uint64_t id, uint32_t mode)
{
	db_run(intent_log->db, "INSERT INTO loans VALUES (?, ?, ?)", "sid", path, id, mode);
	return intent_log_commit(intent_log);
}

void intent_log_repay_loans(struct intent_log *intent_log, loan_fn repay, void *context)
{
	g_autoptr(GPtrArray) repaid = g_ptr_array_new_with_free_func(g_free);
	DB_EACH(row, intent_log->db, "SELECT path, id, mode FROM loans", "")
		if (repay(context, db_column_string(row, 0), db_column_int(row, 1), db_column_int(row, 2)))
			g_ptr_array_add(repaid, g_strdup(db_column_string(row, 0)));
	for (guint i = 0; i < repaid->len; i++)
		intent_log_repaid(intent_log, repaid->pdata[i]);
}

void intent_log_repaid(struct intent_log *intent_log, const char *path)
{
	db_run(intent_log->db, "DELETE FROM loans WHERE path = ?", "s", path);
}
