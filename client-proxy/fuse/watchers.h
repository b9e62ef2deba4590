/*
 * Finds out which of the mount's nodes have an inotify or fanotify watch. The kernel does not tell a file
 * system, so this searches /proc, on a thread. It sees only the processes that the user may inspect.
 */
#pragma once

#include "common/base/loop.h"

struct watchers;

/* `searched` is called after each search. */
struct watchers *watchers_new(struct loop *loop, task_fn searched, void *context);
void watchers_free(struct watchers *watchers);

/* Asks for a search. Searches are spaced so that they take a small share of a processor. */
void watchers_search(struct watchers *watchers, const char *mountpoint);

/* What the last search found, when it began, and how much processor time it took. */
bool watchers_have(const struct watchers *watchers, uint64_t ino);
GList *watchers_inos(const struct watchers *watchers); /* of uint64_t *; free it with g_list_free */
int64_t watchers_searched_at(const struct watchers *watchers);
int64_t watchers_cost(const struct watchers *watchers);
