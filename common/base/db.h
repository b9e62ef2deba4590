/*
 * A thin wrapper of SQLite that caches prepared statements and batches writes. Calls block on the disk.
 * Use a connection from one thread at a time.
 *
 * The first write opens a transaction, which lasts until db_commit. If the commit fails, the writes are
 * replayed in memory and the next commit tries again. So later queries still see them.
 *
 * `sql` must be a string literal, as statements are cached by its address. `types` has a letter for each
 * parameter:
 *   i  int64_t or uint64_t
 *   d  int or unsigned
 *   s  a string, bound as a blob because names are bytes; NULL is ""
 *   b  a pointer and a size_t
 */
#pragma once

#include <glib.h>
#include <sqlite3.h>
#include <stdbool.h>
#include <stdint.h>

struct db;

/*
 * Opens or makes the database, and brings it up to date. `migrations` ends with NULL, and its script N
 * turns version N into version N + 1; an empty database is version 0. Each script commits together with
 * its version number, so a kill leaves the one version or the other. A released script never changes.
 *
 * Fails with *why: -EPROTONOSUPPORT, having changed nothing, if the version is newer than the scripts;
 * -EUCLEAN if the database is damaged.
 */
int db_open(const char *path, const char *const *migrations, struct db **db, char **why);

/* Opens a second connection, with which another thread can read committed data. */
int db_open_reader(const char *path, struct db **db, char **why);
void db_close(struct db *db); /* commits first */

/*
 * Promises that no other connection writes. Queries then share one read transaction until the next commit,
 * which saves each of them the system calls for a lock.
 */
void db_set_only_writer(struct db *db);

/* Lets the WAL grow to 8 MB and not 2. Fewer commits then have to wait for the syncs of a checkpoint. */
void db_allow_long_wal(struct db *db);

/* Called with the first write of each transaction, so that the owner can schedule its commit. */
void db_on_write(struct db *db, void (*call)(void *context), void *context);

/* Runs a statement that writes. A failure shows in db_commit and db_error. */
void db_run(struct db *db, const char *sql, const char *types, ...);

/* The first column of the first row, or 0 if there is none. */
int64_t db_int(struct db *db, const char *sql, const char *types, ...);

/* The same as a new string, or NULL. */
char *db_string(struct db *db, const char *sql, const char *types, ...);

/*
 * Loops over rows: DB_EACH(row, db, sql, types, ...) { db_column_int(row, 0); }. It is safe to break out,
 * return or nest.
 */
#define DB_EACH(row, db, ...)                                                                   \
	for (__attribute__((cleanup(db_finish))) sqlite3_stmt *row = db_query(db, __VA_ARGS__); \
	     db_step(db, row);)
sqlite3_stmt *db_query(struct db *db, const char *sql, const char *types, ...);
bool db_step(struct db *db, sqlite3_stmt *row);
void db_finish(sqlite3_stmt **row);
int64_t db_column_int(sqlite3_stmt *row, int column);
const char *db_column_string(sqlite3_stmt *row, int column); /* never NULL; good until the next step */
const void *db_column_blob(sqlite3_stmt *row, int column, size_t *size);

/* Returns 0 once all writes would survive a kill of this process, or -ENOSPC, -EIO or -EUCLEAN. */
int db_commit(struct db *db);

/* Makes what is committed survive a power cut. Blocks, and may be called from any thread. */
int db_sync(struct db *db);

/*
 * Returns 0, or the error of the last commit. A failed read looks like "no rows" to its caller, so it is
 * fatal: from then on this returns -EUCLEAN or -EIO, and nothing more is committed.
 */
int db_error(const struct db *db);
