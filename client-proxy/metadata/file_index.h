/*
 * Lets predictors query the mirror: implements struct predict_catalogue (predict/predictor.h) with SQL.
 * Rows are read a page at a time, so no read transaction stays open while a predictor's visitor runs.
 */
#pragma once

#include "common/base/db.h"
#include "predict/predictor.h"

/* A partial index of readable, non-empty regular files, so that `newest` reads only the rows it visits. */
#define FILE_INDEX_STAGEABLE "mode & 61440 = 32768 AND size > 0 AND flags & 1 = 0"
#define FILE_INDEX_SCHEMA \
	"CREATE INDEX nodes_by_age ON nodes(mtime, ino, size) WHERE " FILE_INDEX_STAGEABLE ";"

struct file_index;

/* Borrows `db`, and belongs to the thread that uses it. Files that the pump cannot read are left out. */
struct file_index *file_index_new(struct db *db);
void file_index_free(struct file_index *index);

/* The interface to give to predictors. It lives as long as the index. */
const struct predict_catalogue *file_index_view(const struct file_index *index);

/* Visits the orphans and all that lies below them. Only these nodes can have no path. */
void file_index_each_detached(struct file_index *index, void (*visit)(void *context, uint64_t ino),
			      void *context);

/* Clears the cache of folder paths, which goes stale as the mirror changes. Call it before each job. */
void file_index_refresh(struct file_index *index);
