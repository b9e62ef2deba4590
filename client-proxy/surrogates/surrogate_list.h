/* Which surrogates the mount has, stored, named or discovered; and which of them are worth filling. */
#pragma once

#include "client-proxy/surrogates/downloader.h"
#include "client-proxy/surrogates/orders.h"

enum { NAMED_MAX = 16, DISCOVERED_MAX = 8 };

struct surrogate_list;

/* Takes up the stored surrogates. `changed` should start a timer that calls surrogate_list_review. */
struct surrogate_list *surrogate_list_new(const struct pool_parts *parts, struct tickets *tickets,
					  task_fn changed, void *context);

/* Fails the fetches under way, and keeps the leases. */
void surrogate_list_free(struct surrogate_list *list);

/* In the order in which they were added. The array is the same for the roster's whole life. */
const GPtrArray *surrogate_list_surrogates(const struct surrogate_list *list);

/* These take a URL as the user spelt it, and fail with *why. A `token` overrides one in the URL. */
int surrogate_list_add(struct surrogate_list *list, const char *text, const char *token,
		       struct surrogate **added, char **why);
int surrogate_list_remove(struct surrogate_list *list, const char *text, char **why);

/* Counts this surrogate alone, or with NULL all that are in use. It takes effect at
 * surrogate_list_sync_leases. */
void surrogate_list_set_target(struct surrogate_list *list, const struct surrogate *surrogate);
const struct surrogate *surrogate_list_target(const struct surrogate_list *list);

/* Tells the tickets which leases there are and which count. Safe from inside any callback. */
void surrogate_list_sync_leases(struct surrogate_list *list);

/* Does that, and acts on every change in the surrogates, the link and the settings. From a timer only. */
void surrogate_list_review(struct surrogate_list *list, const struct orders *orders);

/* The link has come up or gone down, which often means another network. */
void surrogate_list_link_changed(struct surrogate_list *list);

/* Finds the chunk on the nearest surrogate that serves it, and returns that one's downloader; or NULL. */
struct downloader *surrogate_list_find_chunk(struct surrogate_list *list, uint64_t ino, uint64_t chunk,
					     struct chunk_ref *ref);

/* Takes the body of MSG_RELAY. */
void surrogate_list_relay(struct surrogate_list *list, struct reader *body);
