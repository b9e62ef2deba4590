/*
 * A mount's state folder: its lock, its SQLite database, and the folders for cached chunks and unsent data.
 * The `meta` table stores single values by name. All of this blocks on the local disk.
 */
#pragma once

#include "common/base/db.h"
#include "common/base/folder_lock.h"

#define META_SCHEMA "CREATE TABLE meta(key PRIMARY KEY, value) WITHOUT ROWID;"

struct state {
	char *db_path, *chunks, *unsent; /* the last two are folders */
	struct db *db;
	struct folder_lock lock;
	bool crashed; /* the last mount did not end in state_close */
};

/*
 * Locks the folder, creates what is missing, and opens the database as db_open does. A damaged database is
 * moved to a damaged-* folder with its unsent data, and a new one is made. Returns 0, or an error with
 * *why.
 */
int state_open(const char *folder, const char *const *migrations, struct state *state, char **why);
void state_close(struct state *state);

/* Read and write the `meta` table. A number that was never set is 0. The caller frees returned text. */
int64_t state_get(struct db *db, const char *key);
void state_set(struct db *db, const char *key, int64_t value);
char *state_get_text(struct db *db, const char *key); /* or NULL */
void state_set_text(struct db *db, const char *key, const char *value);

/* True after a database error that makes query results unreliable. A full disk does not count. */
bool state_is_broken(const struct db *db);

/* Whether `bytes` more fit on the disk that holds `fd`, with room left for the database. */
bool state_has_room(int fd, uint64_t bytes);

/*
 * Logs where the folder's database has objects in buckets, since nothing else knows. Call it before giving
 * the database up. Returns false if that cannot be read.
 */
bool state_warn_of_objects(const char *folder);
