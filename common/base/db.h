/*
 * SQLite with cached statements and one lazy transaction. A connection serves one thread at a time.
 *
 * Writes join an open transaction until db_commit. If the disk refuses it, the transaction is rebuilt
 * in memory and tried again at the next commit, so what the caller wrote never silently unhappens.
 *
 * `sql` is a string literal. `types` has a letter for each parameter: i int64_t or uint64_t, d int or
 * unsigned, s a string bound as a blob (names are bytes; NULL is ""), b a pointer and a size_t.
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

/* A further connection, for another thread to read what is committed. */
int db_open_reader(const char *path, struct db **db, char **why);
void db_close(struct db *db); /* commits first */

/* Called with the first write of each transaction, so that the owner can schedule its commit. */
void db_on_write(struct db *db, void (*call)(void *context), void *context);

void db_run(struct db *db, const char *sql, const char *types, ...);

/* The first column of the first row, or 0 if there is none. */
int64_t db_int(struct db *db, const char *sql, const char *types, ...);

/* The same as a new string, or NULL. */
char *db_string(struct db *db, const char *sql, const char *types, ...);

/* Loops over rows: DB_EACH(row, db, sql, types, ...) { db_column_int(row, 0); }. It may be left or nested. */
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
 * 0, or why the last commit failed. After a read has failed, and so looked like "no rows", this is
 * -EUCLEAN or -EIO for good, and nothing more is committed.
 */
int db_error(const struct db *db);
