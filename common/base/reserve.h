/*
 * A disk reserve: a file beside a database that only takes up space. It is deleted when the disk is
 * full, so that the database still opens and the user can still get in to delete something.
 *
 * `folder` is an open folder, or AT_FDCWD. Every call blocks on the disk.
 */
#pragma once

#include "common/base/db.h"

/* Grows the file `name` to `size` bytes, or as far as the disk allows. */
void reserve_fill(int folder, const char *name, int64_t size);

/* Deletes the file if `error` may mean a full disk. Returns whether it did, so that a retry may work. */
bool reserve_release(int folder, const char *name, int error);

/* Like db_open, db_commit and db_close, with a reserve of 1 MiB in the file "reserve". */
int reserve_db_open(int folder, const char *path, const char *const *migrations, struct db **db, char **why);
int reserve_db_commit(int folder, struct db *db);
void reserve_db_close(int folder, struct db *db);
