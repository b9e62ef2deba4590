#include "pump/apply/intent_log.h"

#include <errno.h>
#include <stdio.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/reserve.h"

#define FILE_NAME "logbook.db"
#define SYNC_EVERY SECOND

/* The table `loans` holds the saved modes. */
static const char *const migrations[] = {
	"CREATE TABLE intents (number INTEGER PRIMARY KEY, change INTEGER, queued INTEGER, body BLOB,"
	"  in_file INTEGER, records BLOB);"
	"CREATE TABLE marks (number INTEGER PRIMARY KEY, at INTEGER, found BLOB);"
	"CREATE TABLE results (change INTEGER PRIMARY KEY, number INTEGER, at INTEGER, result BLOB);"
	"CREATE TABLE loans (path BLOB, id INTEGER, mode INTEGER);"
	"CREATE TABLE boot (only INTEGER PRIMARY KEY, id BLOB)",

	/*
	 * `interrupted` is the time of an intent's last activity before its volume went away, or 0.
	 * `in_doubt` is intent.lost_writes.
	 */
	"ALTER TABLE intents ADD COLUMN interrupted INTEGER DEFAULT 0;"
	"ALTER TABLE intents ADD COLUMN in_doubt INTEGER DEFAULT 0",
	NULL,
};

struct intent_log {
	struct db *db;
	int folder;
	int64_t last_number, synced;
	size_t result_count;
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

static int open_checked(const char *path, int folder, struct db **db, char **why)
{
	int error = reserve_db_open(folder, path, migrations, db, why);
	if (error)
		return error;
	db_set_only_writer(*db);
	g_autofree char *check = db_string(*db, "PRAGMA quick_check(1)", "");
	error = db_error(*db) ? db_error(*db) : g_strcmp0(check, "ok") != 0 ? -EUCLEAN : 0;
	if (!error)
		return 0;
	db_close(*db);
	return fail(why, error, "cannot read %s: %s", path, g_strerror(-error));
}

/* No change is lost: the device keeps each until it is durable, and one that is repeated fails as stale. */
static int set_aside(const char *path, int folder, struct db **db, char **why)
{
	log_line("%s is damaged, and is set aside; changes that were under way may show as conflicts", path);
	renameat(folder, FILE_NAME "-wal", folder, FILE_NAME ".damaged-wal");
	renameat(folder, FILE_NAME, folder, FILE_NAME ".damaged");
	g_clear_pointer(why, g_free);
	return open_checked(path, folder, db, why);
}

int intent_log_open(const char *path, int folder, struct intent_log **out, char **why)
{
	struct db *db;
	g_autofree char *db_path = g_build_filename(path, FILE_NAME, NULL);
	int error = open_checked(db_path, folder, &db, why);
	if (error == -EUCLEAN)
		error = set_aside(db_path, folder, &db, why);
	if (error)
		return error;
	struct intent_log *log = *out = g_new(struct intent_log, 1);
	*log = (struct intent_log){
		.db = db,
		.folder = folder,
		.last_number = MAX(db_int(db, "SELECT max(number) FROM intents", ""),
				   db_int(db, "SELECT max(number) FROM results", "")),
		.result_count = db_int(db, "SELECT count(*) FROM results", ""),
	};
	return 0;
}

void intent_log_close(struct intent_log *log)
{
	reserve_db_close(log->folder, log->db);
	g_free(log);
}

int intent_log_commit(struct intent_log *log)
{
	return reserve_db_commit(log->folder, log->db);
}

int intent_log_sync(struct intent_log *log)
{
	int error = intent_log_commit(log);
	/* The first time, sync the folder too, since the database file may be new. */
	if (!error && !log->synced && !log->sync_error)
		log->sync_error = sync_files(&log->folder, 1);
	if (!error && !log->sync_error)
		log->sync_error = db_sync(log->db);
	log->synced = clock_now();
	return error ? error : log->sync_error;
}

/* Syncs once a second, so that intent_log_last_active is nearly right even after a power cut. */
static int commit_progress(struct intent_log *log)
{
	return clock_now() - log->synced > SYNC_EVERY ? intent_log_sync(log) : intent_log_commit(log);
}

int intent_log_error(const struct intent_log *log)
{
	return log->sync_error ? log->sync_error : db_error(log->db);
}

bool intent_log_needs_reopening(const struct intent_log *log)
{
	return log->sync_error;
}

bool intent_log_may_have_lost_writes(struct intent_log *log)
{
	g_autofree char *then = db_string(log->db, "SELECT id FROM boot", "");
	g_autofree char *now = boot_id();
	return g_strcmp0(then, now) != 0;
}

void intent_log_set_lost_writes(struct intent_log *log, bool lost_writes)
{
	g_autofree char *boot = lost_writes ? NULL : boot_id();
	db_run(log->db, "REPLACE INTO boot VALUES (1, ?)", "s", boot);
}

void intent_log_add(struct intent_log *log, struct intent *intent)
{
	const GByteArray *records = intent->payload ? intent->payload->records : NULL;
	intent->number = ++log->last_number;
	intent->queued = clock_wall();
	db_run(log->db, "INSERT INTO intents VALUES (?, ?, ?, ?, ?, ?, 0, 0)", "iiibdb", intent->number,
	       intent->change.id, intent->queued, g_bytes_get_data(intent->body, NULL),
	       g_bytes_get_size(intent->body), intent->payload && !records, records ? records->data : NULL,
	       (size_t)(records ? records->len : 0));
}

void intent_log_withdraw(struct intent_log *log, const struct intent *intent)
{
	db_run(log->db, "DELETE FROM intents WHERE number = ?", "i", intent->number);
	db_run(log->db, "DELETE FROM marks WHERE number = ?", "i", intent->number);
	intent_log_forget(log, intent->change.id);
}

void intent_log_retire(struct intent_log *log)
{
	db_run(log->db, "DELETE FROM intents WHERE NOT interrupted", "");
	db_run(log->db, "DELETE FROM marks WHERE number NOT IN (SELECT number FROM intents)", "");
}

void intent_log_set_interrupted(struct intent_log *log, struct intent *intent, int64_t when, bool lost_writes)
{
	intent->interrupted = when;
	intent->lost_writes = lost_writes;
	db_run(log->db, "UPDATE intents SET interrupted = ?, in_doubt = ? WHERE number = ?", "idi", when,
	       lost_writes, intent->number);
	if (when)
		intent_log_forget(log, intent->change.id);
}

GArray *intent_log_interrupted(struct intent_log *log)
{
	GArray *changes = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	DB_EACH(row, log->db, "SELECT change FROM intents WHERE interrupted", "")
		g_array_append_vals(changes, &(uint64_t){db_column_int(row, 0)}, 1);
	return changes;
}

GPtrArray *intent_log_intents(struct intent_log *log)
{
	GPtrArray *intents = g_ptr_array_new_with_free_func((GDestroyNotify)intent_free);
	DB_EACH(row, log->db,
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
		intent->lost_writes = db_column_int(row, 6);
		const void *records = db_column_int(row, 3) ? NULL : db_column_blob(row, 4, &size);
		intent->payload = payload_restore(log->folder, intent->change.id, records, size);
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

int intent_log_mark(struct intent_log *log, const struct intent *intent, const struct result *found)
{
	g_autoptr(GByteArray) bytes = g_byte_array_new();
	result_put(bytes, found);
	db_run(log->db, "REPLACE INTO marks VALUES (?, ?, ?)", "iib", intent->number, clock_wall(),
	       bytes->data, (size_t)bytes->len);
	int64_t synced = log->synced;
	int error = commit_progress(log);
	/* A sync was made, which is slow. Update the time, which must be from just before the next write. */
	if (error || synced == log->synced)
		return error;
	db_run(log->db, "UPDATE marks SET at = ? WHERE number = ?", "ii", clock_wall(), intent->number);
	return intent_log_commit(log);
}

GBytes *intent_log_marked(struct intent_log *log, const struct intent *intent)
{
	DB_EACH(row, log->db, "SELECT found FROM marks WHERE number = ?", "i", intent->number)
		return first_blob(row);
	return NULL;
}

int64_t intent_log_marked_at(struct intent_log *log, const struct intent *intent)
{
	return db_int(log->db, "SELECT at FROM marks WHERE number = ?", "i", intent->number);
}

int64_t intent_log_last_active(struct intent_log *log)
{
	return db_int(log->db,
		      "SELECT max(at) FROM (SELECT at FROM marks UNION ALL SELECT queued FROM intents"
		      " UNION ALL SELECT at FROM intents JOIN results USING (change))",
		      "");
}

static bool has_result(struct intent_log *log, uint64_t change)
{
	return db_int(log->db, "SELECT 1 FROM results WHERE change = ?", "i", change);
}

int intent_log_applied(struct intent_log *log, const struct intent *intent, const struct result *result)
{
	g_autoptr(GByteArray) bytes = g_byte_array_new();
	result_put(bytes, result);
	log->result_count += !has_result(log, intent->change.id);
	db_run(log->db, "REPLACE INTO results VALUES (?, ?, ?, ?)", "iiib", intent->change.id, intent->number,
	       clock_wall(), bytes->data, (size_t)bytes->len);
	return commit_progress(log);
}

GBytes *intent_log_result(struct intent_log *log, uint64_t change)
{
	DB_EACH(row, log->db, "SELECT result FROM results WHERE change = ?", "i", change)
		return first_blob(row);
	return NULL;
}

GPtrArray *intent_log_results(struct intent_log *log)
{
	GPtrArray *results = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
	DB_EACH(row, log->db, "SELECT result FROM results ORDER BY number", "")
		g_ptr_array_add(results, first_blob(row));
	return results;
}

size_t intent_log_result_count(const struct intent_log *log)
{
	return log->result_count;
}

void intent_log_forget(struct intent_log *log, uint64_t change)
{
	if (!has_result(log, change))
		return;
	log->result_count--;
	db_run(log->db, "DELETE FROM results WHERE change = ?", "i", change);
}

int intent_log_save_mode(struct intent_log *log, const char *path, uint64_t id, uint32_t mode)
{
	db_run(log->db, "INSERT INTO loans VALUES (?, ?, ?)", "sid", path, id, mode);
	return intent_log_commit(log);
}

void intent_log_restore_modes(struct intent_log *log, restore_mode_fn restore, void *context)
{
	g_autoptr(GPtrArray) restored = g_ptr_array_new_with_free_func(g_free);
	DB_EACH(row, log->db, "SELECT path, id, mode FROM loans", "")
		if (restore(context, db_column_string(row, 0), db_column_int(row, 1), db_column_int(row, 2)))
			g_ptr_array_add(restored, g_strdup(db_column_string(row, 0)));
	for (guint i = 0; i < restored->len; i++)
		intent_log_forget_mode(log, restored->pdata[i]);
}

void intent_log_forget_mode(struct intent_log *log, const char *path)
{
	db_run(log->db, "DELETE FROM loans WHERE path = ?", "s", path);
}
