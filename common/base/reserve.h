/*
 * A database that goes on working when its disk is full, so that devices still get in and can delete
 * something. Beside it lies a file that only takes up room, and that is given up when room is needed.
 */
#pragma once

#include "common/base/db.h"

/* Like db_open, db_commit and db_close. `folder` is the open folder that holds the database. */
int reserve_db_open(int folder, const char *path, const char *const *migrations, struct db **db, char **why);
int reserve_db_commit(int folder, struct db *db);
void reserve_db_close(int folder, struct db *db);
