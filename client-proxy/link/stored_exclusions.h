/* Keeps the pump's exclusions in the database, so that a mount with no link can go by them. */
#pragma once

#include "common/base/db.h"
#include "common/proto/exclusions.h"

struct exclusions *stored_exclusions_load(struct db *db); /* or NULL */
void stored_exclusions_save(struct db *db, const struct exclusions *exclusions);
