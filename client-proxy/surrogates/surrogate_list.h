/* Which surrogates the mount has, stored, named or discovered; and which of them are worth filling. */
#pragma once

#include "client-proxy/surrogates/downloader.h"
#include "client-proxy/surrogates/orders.h"

enum { NAMED_MOST = 16, DISCOVERED_MOST = 8 };

struct roster;

/* Takes up the stored surrogates. `changed` should start a timer that calls roster_review. */
struct roster *roster_new(const struct pool_parts *parts, struct tickets *tickets, task_fn changed,
			  void *context);

/* Fails the fetches under way, and keeps the leases. */
void roster_free(struct roster *roster);

/* In the order in which they were added. The array is the same for the roster's whole life. */
const GPtrArray *roster_surrogates(const struct roster *roster);

/* These take a URL as the user spelt it, and fail with *why. A `token` overrides one in the URL. */
int roster_add(struct roster *roster, const char *text, const char *token, struct surrogate **added,
	       char **why);
int roster_remove(struct roster *roster, const char *text, char **why);

/* Counts this surrogate alone, or with NULL all that are in use. It takes effect at roster_count. */
void roster_aim(struct roster *roster, const struct surrogate *surrogate);
const struct surrogate *roster_aimed(const struct roster *roster);

/* Tells the tickets which leases there are and which count. Safe from inside any callback. */
void roster_count(struct roster *roster);

/* Does that, and acts on every change in the surrogates, the link and the settings. From a timer only. */
void roster_review(struct roster *roster, const struct orders *orders);

/* The link has come up or gone down, which often means another network. */
void roster_link_changed(struct roster *roster);

/* Finds the chunk on the nearest surrogate that serves it, and returns that one's downloader; or NULL. */
struct downloader *roster_claim(struct roster *roster, uint64_t ino, uint64_t chunk, struct claim *claim);

/* Takes the body of MSG_RELAY. */
void roster_relay(struct roster *roster, struct reader *body);
