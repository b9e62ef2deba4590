#include "pump/changes/journal.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/db.h"
#include "common/files.h"

#define RESERVE "reserve" /* given up on a full disk, so that a deletion can still be journaled */
#define SYNC_EVERY SECOND

enum { FORMAT = 1, RESERVE_SIZE = 1024 * 1024 };

static const char schema[] =
	"CREATE TABLE intents (number INTEGER PRIMARY KEY, change INTEGER, queued INTEGER, body BLOB,"
	"  in_file INTEGER, records BLOB);"
	"CREATE TABLE marks (number INTEGER PRIMARY KEY, at INTEGER, found BLOB);"
	"CREATE TABLE results (change INTEGER PRIMARY KEY, number INTEGER, at INTEGER, result BLOB);"
	"CREATE TABLE loans (path BLOB, id INTEGER, mode INTEGER);"
	"CREATE TABLE boot (only INTEGER PRIMARY KEY, id BLOB)";

struct journal {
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
	upload_free(intent->upload);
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

int journal_open(const char *path, int claim, struct journal **out, char **why)
{
	struct db *db;
	g_autofree char *db_path = g_build_filename(path, "journal.db", NULL);
	int error = db_open(db_path, FORMAT, schema, &db, why);
	if (error == -ENOSPC && !unlinkat(claim, RESERVE, 0)) {
		g_clear_pointer(why, g_free);
		error = db_open(db_path, FORMAT, schema, &db, why);
	}
	if (error)
		return error;
	auto_fd reserve = openat(claim, RESERVE, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
	fallocate(reserve, 0, 0, RESERVE_SIZE);
	struct journal *journal = *out = g_new(struct journal, 1);
	*journal = (struct journal){
		.db = db,
		.folder = claim,
		.last_number = MAX(db_int(db, "SELECT max(number) FROM intents", ""),
				   db_int(db, "SELECT max(number) FROM results", "")),
		.remembered = db_int(db, "SELECT count(*) FROM results", ""),
	};
	return 0;
}

void journal_close(struct journal *journal)
{
	db_close(journal->db);
	g_free(journal);
}

int journal_commit(struct journal *journal)
{
	int error = db_commit(journal->db);
	return error == -ENOSPC && !unlinkat(journal->folder, RESERVE, 0) ? db_commit(journal->db) : error;
}

int journal_sync(struct journal *journal)
{
	int error = journal_commit(journal);
	/* The first time, the folder too: the log's own name may be new. */
	if (!error && !journal->synced && !journal->sync_error)
		journal->sync_error = sync_files(&journal->folder, 1);
	if (!error && !journal->sync_error)
		journal->sync_error = db_sync(journal->db);
	journal->synced = clock_now();
	return error ? error : journal->sync_error;
}

/* The syncs keep journal_last_active near the truth through a power cut. */
static int commit_progress(struct journal *journal)
{
	return clock_now() - journal->synced > SYNC_EVERY ? journal_sync(journal) : journal_commit(journal);
}

int journal_error(const struct journal *journal)
{
	return journal->sync_error ? journal->sync_error : db_error(journal->db);
}

bool journal_in_doubt(struct journal *journal)
{
	g_autofree char *then = db_string(journal->db, "SELECT id FROM boot", "");
	g_autofree char *now = boot_id();
	return g_strcmp0(then, now) != 0;
}

void journal_set_doubt(struct journal *journal, bool doubt)
{
	g_autofree char *boot = doubt ? NULL : boot_id();
	db_run(journal->db, "REPLACE INTO boot VALUES (1, ?)", "s", boot);
}

void journal_add(struct journal *journal, struct intent *intent)
{
	const GByteArray *records = intent->upload ? intent->upload->records : NULL;
	intent->number = ++journal->last_number;
	intent->queued = clock_wall();
	db_run(journal->db, "INSERT INTO intents VALUES (?, ?, ?, ?, ?, ?)", "iiibdb", intent->number,
	       intent->change.id, intent->queued, g_bytes_get_data(intent->body, NULL),
	       g_bytes_get_size(intent->body), intent->upload && !records, records ? records->data : NULL,
	       (size_t)(records ? records->len : 0));
}

void journal_withdraw(struct journal *journal, const struct intent *intent)
{
	db_run(journal->db, "DELETE FROM intents WHERE number = ?", "i", intent->number);
	db_run(journal->db, "DELETE FROM marks WHERE number = ?", "i", intent->number);
	journal_forget(journal, intent->change.id);
}

void journal_retire(struct journal *journal)
{
	db_run(journal->db, "DELETE FROM intents", "");
	db_run(journal->db, "DELETE FROM marks", "");
}

GPtrArray *journal_intents(struct journal *journal)
{
	GPtrArray *intents = g_ptr_array_new_with_free_func((GDestroyNotify)intent_free);
	DB_EACH(row, journal->db, "SELECT number, queued, body, in_file, records FROM intents ORDER BY 1",
		"") {
		size_t size;
		const void *body = db_column_blob(row, 2, &size);
		struct intent *intent = intent_new(body, size);
		if (!intent)
			continue;
		intent->number = db_column_int(row, 0);
		intent->queued = db_column_int(row, 1);
		const void *records = db_column_int(row, 3) ? NULL : db_column_blob(row, 4, &size);
		intent->upload = upload_restore(journal->folder, intent->change.id, records, size);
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

int journal_mark(struct journal *journal, const struct intent *intent, const struct result *found)
{
	g_autoptr(GByteArray) bytes = g_byte_array_new();
	result_put(bytes, found);
	db_run(journal->db, "REPLACE INTO marks VALUES (?, ?, ?)", "iib", intent->number, clock_wall(),
	       bytes->data, (size_t)bytes->len);
	int64_t synced = journal->synced;
	int error = commit_progress(journal);
	/* The time that counts is the one just before the next step, and a sync takes long. */
	if (error || synced == journal->synced)
		return error;
	db_run(journal->db, "UPDATE marks SET at = ? WHERE number = ?", "ii", clock_wall(), intent->number);
	return journal_commit(journal);
}

GBytes *journal_marked(struct journal *journal, const struct intent *intent)
{
	DB_EACH(row, journal->db, "SELECT found FROM marks WHERE number = ?", "i", intent->number)
		return first_blob(row);
	return NULL;
}

int64_t journal_last_active(struct journal *journal)
{
	return db_int(journal->db,
		      "SELECT max(at) FROM (SELECT at FROM marks UNION ALL SELECT queued FROM intents"
		      " UNION ALL SELECT at FROM intents JOIN results USING (change))",
		      "");
}

static bool remembers(struct journal *journal, uint64_t change)
{
	return db_int(journal->db, "SELECT 1 FROM results WHERE change = ?", "i", change);
}

int journal_applied(struct journal *journal, const struct intent *intent, const struct result *result)
{
	g_autoptr(GByteArray) bytes = g_byte_array_new();
	result_put(bytes, result);
	journal->remembered += !remembers(journal, intent->change.id);
	db_run(journal->db, "REPLACE INTO results VALUES (?, ?, ?, ?)", "iiib", intent->change.id,
	       intent->number, clock_wall(), bytes->data, (size_t)bytes->len);
	return commit_progress(journal);
}

GBytes *journal_result(struct journal *journal, uint64_t change)
{
	DB_EACH(row, journal->db, "SELECT result FROM results WHERE change = ?", "i", change)
		return first_blob(row);
	return NULL;
}

GPtrArray *journal_results(struct journal *journal)
{
	GPtrArray *results = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
	DB_EACH(row, journal->db, "SELECT result FROM results ORDER BY number", "")
		g_ptr_array_add(results, first_blob(row));
	return results;
}

size_t journal_remembered(const struct journal *journal)
{
	return journal->remembered;
}

void journal_forget(struct journal *journal, uint64_t change)
{
	if (!remembers(journal, change))
		return;
	journal->remembered--;
	db_run(journal->db, "DELETE FROM results WHERE change = ?", "i", change);
}

int journal_lend(struct journal *journal, const char *path, uint64_t id, uint32_t mode)
{
	db_run(journal->db, "INSERT INTO loans VALUES (?, ?, ?)", "sid", path, id, mode);
	return journal_commit(journal);
}

void journal_each_loan(struct journal *journal, loan_fn visit, void *context)
{
	DB_EACH(row, journal->db, "SELECT path, id, mode FROM loans", "")
		visit(context, db_column_string(row, 0), db_column_int(row, 1), db_column_int(row, 2));
}

void journal_repaid(struct journal *journal)
{
	db_run(journal->db, "DELETE FROM loans", "");
}
