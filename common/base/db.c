#include "common/base/db.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/wire.h"

struct db {
	sqlite3 *handle;
	char *path;
	GHashTable *statements; /* by the address of their text */
	GByteArray *redo;	/* every write since the last commit */
	int commit_error, read_error;
	bool is_only_writer;
	void (*on_write)(void *context);
	void *context;
};

static int errno_of(struct db *db, int code)
{
	if (code == SQLITE_CORRUPT || code == SQLITE_NOTADB)
		return -EUCLEAN;
	int cause = sqlite3_system_errno(db->handle);
	return code == SQLITE_FULL || cause == ENOSPC || cause == EDQUOT ? -ENOSPC : -EIO;
}

static void give_up(struct db *db, int code)
{
	if (db->read_error)
		return;
	log_line("cannot use %s: %s", db->path, sqlite3_errmsg(db->handle));
	db->read_error = errno_of(db, code) == -EUCLEAN || code == SQLITE_ERROR ? -EUCLEAN : -EIO;
}

/* Returns a cached statement that is not in use. Nested loops over the same SQL each need their own. */
static sqlite3_stmt *prepare(struct db *db, const char *sql)
{
	GSList *kept = g_hash_table_lookup(db->statements, sql);
	for (GSList *each = kept; each; each = each->next)
		if (!sqlite3_stmt_busy(each->data))
			return each->data;
	sqlite3_stmt *statement;
	int code = sqlite3_prepare_v3(db->handle, sql, -1, SQLITE_PREPARE_PERSISTENT, &statement, NULL);
	if (code) {
		give_up(db, code);
		return NULL;
	}
	g_hash_table_steal(db->statements, sql);
	g_hash_table_insert(db->statements, (void *)sql, g_slist_prepend(kept, statement));
	return statement;
}

static void finalize_all(void *statements)
{
	for (GSList *each = statements; each; each = each->next)
		sqlite3_finalize(each->data);
	g_slist_free(statements);
}

/* Binds the parameters, and records them in `record` unless that is NULL. */
static void bind(sqlite3_stmt *statement, const char *types, va_list arguments, GByteArray *record)
{
	for (int i = 0; types[i]; i++) {
		bool is_number = types[i] == 'i' || types[i] == 'd';
		if (record)
			wire_put_u8(record, is_number);
		if (is_number) {
			int64_t number =
				types[i] == 'i' ? va_arg(arguments, int64_t) : va_arg(arguments, int);
			sqlite3_bind_int64(statement, i + 1, number);
			if (record)
				wire_put_u64(record, number);
			continue;
		}
		const void *data = va_arg(arguments, const void *);
		data = data ? data : "";
		size_t size = types[i] == 'b' ? va_arg(arguments, size_t) : strlen(data);
		sqlite3_bind_blob64(statement, i + 1, data, size, SQLITE_TRANSIENT);
		if (record)
			wire_put_bytes(record, data, size);
	}
}

static int execute(sqlite3_stmt *statement)
{
	int code = statement ? sqlite3_step(statement) : SQLITE_ERROR;
	sqlite3_reset(statement);
	return code == SQLITE_DONE ? SQLITE_OK : code;
}

static int begin(struct db *db)
{
	return sqlite3_get_autocommit(db->handle) ? execute(prepare(db, "BEGIN")) : SQLITE_OK;
}

/*
 * Replays the uncommitted writes after SQLite rolled them back. Cache spill is off, so this needs no
 * disk.
 */
static void rebuild(struct db *db)
{
	if (!sqlite3_get_autocommit(db->handle))
		execute(prepare(db, "ROLLBACK"));
	int code = execute(prepare(db, "BEGIN"));
	for (struct reader in = wire_reader(db->redo->data, db->redo->len); !code && wire_more(&in);) {
		sqlite3_stmt *statement = prepare(db, (const char *)(uintptr_t)wire_get_u64(&in));
		for (int i = 1, count = wire_get_u8(&in); i <= count; i++) {
			size_t size;
			if (wire_get_u8(&in)) {
				sqlite3_bind_int64(statement, i, (int64_t)wire_get_u64(&in));
				continue;
			}
			const void *data = wire_get_bytes(&in, SIZE_MAX, &size);
			sqlite3_bind_blob64(statement, i, data, size, SQLITE_TRANSIENT);
		}
		code = execute(statement);
	}
	if (code)
		give_up(db, code);
}

void db_run(struct db *db, const char *sql, const char *types, ...)
{
	sqlite3_stmt *statement = db->read_error ? NULL : prepare(db, sql);
	if (!statement)
		return;
	bool first = !db->redo->len;
	int code = first ? begin(db) : SQLITE_OK;
	wire_put_u64(db->redo, (uintptr_t)sql);
	wire_put_u8(db->redo, strlen(types));
	va_list arguments;
	va_start(arguments, types);
	bind(statement, types, arguments, db->redo);
	va_end(arguments);
	if (code || execute(statement))
		rebuild(db);
	if (first && db->on_write)
		db->on_write(db->context);
}

int db_commit(struct db *db)
{
	if (db->read_error || !db->redo->len)
		return db->read_error;
	int code = execute(prepare(db, "COMMIT"));
	if (code) {
		if (!db->commit_error)
			log_line("cannot write %s: %s", db->path, sqlite3_errmsg(db->handle));
		db->commit_error = errno_of(db, code);
		rebuild(db);
		return db->commit_error;
	}
	g_byte_array_unref(db->redo);
	db->redo = g_byte_array_new();
	return db->commit_error = 0;
}

/*
 * Syncing the WAL is enough, as SQLite syncs the database before it reuses the WAL. Closing our
 * descriptor drops no lock, as SQLite holds none on that file.
 */
int db_sync(struct db *db)
{
	g_autofree char *path = g_strconcat(db->path, "-wal", NULL);
	auto_fd fd = open(path, O_RDONLY | O_CLOEXEC);
	return fd < 0 || fdatasync(fd) ? -errno : 0;
}

int db_error(const struct db *db)
{
	return db->read_error ? db->read_error : db->commit_error;
}

G_GNUC_WARN_UNUSED_RESULT static sqlite3_stmt *query(struct db *db, const char *sql, const char *types,
						     va_list arguments)
{
	if (db->is_only_writer && !db->redo->len)
		begin(db);
	sqlite3_stmt *statement = prepare(db, sql);
	if (statement)
		bind(statement, types, arguments, NULL);
	return statement;
}

sqlite3_stmt *db_query(struct db *db, const char *sql, const char *types, ...)
{
	va_list arguments;
	va_start(arguments, types);
	sqlite3_stmt *statement = query(db, sql, types, arguments);
	va_end(arguments);
	return statement;
}

bool db_step(struct db *db, sqlite3_stmt *row)
{
	int code = row ? sqlite3_step(row) : SQLITE_DONE;
	if (code != SQLITE_ROW && code != SQLITE_DONE)
		give_up(db, code);
	return code == SQLITE_ROW;
}

void db_finish(sqlite3_stmt **row)
{
	sqlite3_reset(*row);
}

int64_t db_column_int(sqlite3_stmt *row, int column)
{
	return sqlite3_column_int64(row, column);
}

const char *db_column_string(sqlite3_stmt *row, int column)
{
	const char *text = (const char *)sqlite3_column_text(row, column);
	return text ? text : "";
}

const void *db_column_blob(sqlite3_stmt *row, int column, size_t *size)
{
	const void *data = sqlite3_column_blob(row, column);
	*size = sqlite3_column_bytes(row, column);
	return data ? data : "";
}

int64_t db_int(struct db *db, const char *sql, const char *types, ...)
{
	va_list arguments;
	va_start(arguments, types);
	__attribute__((cleanup(db_finish))) sqlite3_stmt *row = query(db, sql, types, arguments);
	va_end(arguments);
	return db_step(db, row) ? db_column_int(row, 0) : 0;
}

char *db_string(struct db *db, const char *sql, const char *types, ...)
{
	va_list arguments;
	va_start(arguments, types);
	__attribute__((cleanup(db_finish))) sqlite3_stmt *row = query(db, sql, types, arguments);
	va_end(arguments);
	return db_step(db, row) ? g_strdup(db_column_string(row, 0)) : NULL;
}

void db_set_only_writer(struct db *db)
{
	db->is_only_writer = true;
}

void db_allow_long_wal(struct db *db)
{
	sqlite3_exec(db->handle, "PRAGMA wal_autocheckpoint = 2000; PRAGMA journal_size_limit = 8800000",
		     NULL, NULL, NULL);
}

void db_on_write(struct db *db, void (*call)(void *context), void *context)
{
	db->on_write = call;
	db->context = context;
}

/* Otherwise each of SQLite's allocations takes a global lock, to keep statistics that nobody reads. */
__attribute__((constructor)) static void skip_memory_statistics(void)
{
	sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);
}

static int connect_to(const char *path, int flags, struct db **out)
{
	struct db *db = *out = g_new0(struct db, 1);
	db->path = g_strdup(path);
	db->statements = g_hash_table_new_full(NULL, NULL, NULL, finalize_all);
	db->redo = g_byte_array_new();
	int code = sqlite3_open_v2(path, &db->handle, flags | SQLITE_OPEN_NOMUTEX, NULL);
	return code ? code : sqlite3_busy_timeout(db->handle, 5000);
}

static int refuse(struct db **db, int code, char **why)
{
	int error = fail(why, errno_of(*db, code), "cannot open %s: %s", (*db)->path,
			 sqlite3_errmsg((*db)->handle));
	g_clear_pointer(db, db_close);
	return error;
}

static int read_number(void *number, G_GNUC_UNUSED int columns, char **values, G_GNUC_UNUSED char **names)
{
	*(int64_t *)number = g_ascii_strtoll(values[0], NULL, 10);
	return 0;
}

static int migrate(struct db *db, const char *script, int64_t version)
{
	g_autofree char *whole = g_strdup_printf(
		"BEGIN; %s; PRAGMA user_version = %" G_GINT64_FORMAT "; COMMIT", script, version);
	return sqlite3_exec(db->handle, whole, NULL, NULL, NULL);
}

/* SQLite gives a new -wal or -shm the mode of the database. */
static void make_private(struct db *db)
{
	static const char *const SUFFIXES[] = {"", "-wal", "-shm"};
	const char *name = sqlite3_db_filename(db->handle, "main");
	for (size_t i = 0; name && *name && i < G_N_ELEMENTS(SUFFIXES); i++) {
		g_autofree char *path = g_strconcat(name, SUFFIXES[i], NULL);
		struct stat file;
		if (!stat(path, &file) && file.st_mode & 077 && chmod(path, file.st_mode & 0700))
			log_line("cannot make %s private: %s", path, g_strerror(errno));
	}
}

int db_open(const char *path, const char *const *migrations, struct db **db, char **why)
{
	int64_t found = 0, version = g_strv_length((char **)migrations);
	/* A database may hold keys. Closing a descriptor of ours would drop another thread's locks on it. */
	if (strcmp(path, ":memory:") != 0)
		mknod(path, S_IFREG | 0600, 0);
	int code = connect_to(path, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE, db);
	if (!code)
		make_private(*db);
	if (!code)
		code = sqlite3_exec((*db)->handle, "PRAGMA user_version", read_number, &found, NULL);
	if (!code && found < 0)
		code = SQLITE_CORRUPT;
	if (!code && found > version) {
		sqlite3_db_config((*db)->handle, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
		g_clear_pointer(db, db_close);
		return fail(why, -EPROTONOSUPPORT, "%s was written by a newer stagefs; upgrade this one",
			    path);
	}
	if (!code)
		code = sqlite3_exec(
			(*db)->handle,
			"PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"
			"PRAGMA cache_spill = OFF; PRAGMA cache_size = -4096; PRAGMA temp_store = MEMORY;"
			"PRAGMA wal_autocheckpoint = 500; PRAGMA journal_size_limit = 2200000",
			NULL, NULL, NULL);
	for (; !code && found < version; found++)
		code = migrate(*db, migrations[found], found + 1);
	return code ? refuse(db, code, why) : 0;
}

int db_open_reader(const char *path, struct db **db, char **why)
{
	int code = connect_to(path, SQLITE_OPEN_READONLY, db);
	if (!code)
		code = sqlite3_exec((*db)->handle, "PRAGMA user_version", NULL, NULL, NULL);
	return code ? refuse(db, code, why) : 0;
}

void db_close(struct db *db)
{
	db_commit(db);
	g_hash_table_unref(db->statements);
	sqlite3_close(db->handle);
	g_byte_array_unref(db->redo);
	g_free(db->path);
	g_free(db);
}
