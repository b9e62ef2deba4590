/* Finds out for a command whether its paths exist, asking the desktop where need be. */
#pragma once

#include "client-proxy/control/control.h"
#include "client-proxy/metadata/lister.h"

/* `errors` has lister_resolve's verdict on each path. The function must end the call, or keep it. */
typedef void (*lookup_fn)(void *context, struct call *call, const int *errors);

struct lookups;

struct lookups *lookups_new(struct loop *loop, struct lister *lister);
void lookups_free(struct lookups *lookups);

/* Copies `paths`, which ends in NULL. `done` is not called if the user goes away first. */
void lookups_start(struct lookups *lookups, struct call *call, const char *const *paths, lookup_fn done,
		   void *context);

/* Whether the path may be there: it is, or only the desktop could tell. */
bool lookup_allows(int error);

/* Why not, as the end of a sentence about the path. */
const char *lookup_trouble(int error);

/* Fails the call for the first path that cannot be there, and says whether it did. */
bool lookup_refuse(struct call *call, const char *const *paths, const int *errors);

/* A path as people read it: safe on a terminal, and "." for the root. */
char *path_shown(const char *path);
