/*
 * The files that the user has evicted and not opened since. Prefetching leaves them alone, across remounts
 * too. Call it on the event loop, except for evicted_files_load.
 */
#pragma once

#include "client-proxy/metadata/mirror.h"
#include "predict/idmap.h"

/* `time` is wall-clock time. */
#define EVICTED_SCHEMA "CREATE TABLE evicted(ino INTEGER PRIMARY KEY, time);"

struct evicted_files;

/* Borrows its arguments. It follows the mirror, so that a file which replaces an evicted one counts as
 * evicted. */
struct evicted_files *evicted_files_new(struct db *db, struct mirror *mirror);
void evicted_files_free(struct evicted_files *evicted);

/* With `ino` 0, adds every file that has a chunk in the cache. */
void evicted_files_add(struct evicted_files *evicted, uint64_t ino);

/* These two are cheap for a file that is not evicted. */
void evicted_files_remove(struct evicted_files *evicted, uint64_t ino);
bool evicted_files_have(const struct evicted_files *evicted, uint64_t ino);

/* A new map from each file to its age. Another thread may call it with its own database connection. */
enum eviction_age { EVICTED_IN_LAST_DAY = 1, EVICTED_LONG_AGO };
struct idmap *evicted_files_load(struct db *db);
