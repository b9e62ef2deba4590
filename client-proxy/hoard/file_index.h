/* The mirror as predictors see it. No read transaction stays open while a visitor runs. */
#pragma once

#include "common/base/db.h"
#include "predict/predictor.h"

/* Lets `newest` cost what it visits. */
#define CATALOGUE_STAGEABLE "mode & 61440 = 32768 AND size > 0 AND flags & 1 = 0"
#define CATALOGUE_SCHEMA "CREATE INDEX nodes_by_age ON nodes(mtime, ino, size) WHERE " CATALOGUE_STAGEABLE ";"

struct catalogue;

/* Borrows `db`, and belongs to the thread that uses it. Files that the pump cannot read are left out. */
struct catalogue *catalogue_new(struct db *db);
void catalogue_free(struct catalogue *catalogue);
const struct predict_catalogue *catalogue_view(const struct catalogue *catalogue);

/* Forgets the folders' paths that it has remembered. Call it before each piece of work. */
void catalogue_refresh(struct catalogue *catalogue);
