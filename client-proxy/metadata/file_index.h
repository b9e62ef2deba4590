/* The mirror as predictors see it. No read transaction stays open while a visitor runs. */
#pragma once

#include "common/base/db.h"
#include "predict/predictor.h"

/* Lets `newest` cost what it visits. */
#define FILE_INDEX_STAGEABLE "mode & 61440 = 32768 AND size > 0 AND flags & 1 = 0"
#define FILE_INDEX_SCHEMA \
	"CREATE INDEX nodes_by_age ON nodes(mtime, ino, size) WHERE " FILE_INDEX_STAGEABLE ";"

struct file_index;

/* Borrows `db`, and belongs to the thread that uses it. Files that the pump cannot read are left out. */
struct file_index *file_index_new(struct db *db);
void file_index_free(struct file_index *catalogue);
const struct predict_catalogue *file_index_view(const struct file_index *catalogue);

/* Forgets the folders' paths that it has remembered. Call it before each piece of work. */
void file_index_refresh(struct file_index *catalogue);
