/* Checks that a command's paths exist, fetching listings from the pump as needed. It does not block. */
#pragma once

#include "client-proxy/control/control.h"
#include "client-proxy/metadata/lister.h"

/* `errors` has path_walk_start's result for each path. The function must end the call, now or later. */
typedef void (*lookup_fn)(void *context, struct call *call, const int *errors);

struct lookups;

struct lookups *lookups_new(struct loop *loop, struct db *db, struct lister *lister);
void lookups_free(struct lookups *lookups);

/* Copies `paths`, which ends in NULL. `done` is not called if the user goes away first. */
void lookups_start(struct lookups *lookups, struct call *call, const char *const *paths, lookup_fn done,
		   void *context);

/* Whether a path with this result is acceptable: it exists, or cannot be checked while offline. */
bool lookup_allows(int error);

/* Describes the error, as the end of a sentence that starts with the path. */
const char *lookup_error_text(int error);

/* Fails the call at the first path that lookup_allows rejects. Returns whether it did. */
bool lookup_refuse(struct call *call, const char *const *paths, const int *errors);

/* Returns a new string for display: safe on a terminal, and "." for the root. */
char *path_shown(const char *path);
