/*
 * The list of this mount's surrogates: those stored, those named by the user and those found over mDNS.
 *
 * It creates and frees each one with its downloader, garbage collector and relay. It also decides which of
 * them to fill, and which to read a chunk from. Only the pool uses it, on the event loop.
 */
#pragma once

#include "client-proxy/surrogates/downloader.h"
#include "client-proxy/surrogates/orders.h"
#include "client-proxy/surrogates/read_time.h"

enum { NAMED_MAX = 16, DISCOVERED_MAX = 8 };

struct surrogate_list;

/* Loads the stored surrogates. `changed` should start a timer that calls surrogate_list_review. */
struct surrogate_list *surrogate_list_new(const struct pool_parts *parts, struct tickets *tickets,
					  task_fn changed, void *context);

/* Fails the fetches under way, and keeps the leases. */
void surrogate_list_free(struct surrogate_list *list);

/* Every struct surrogate, in the order added. The array is borrowed, and valid as long as the list. */
const GPtrArray *surrogate_list_surrogates(const struct surrogate_list *list);

/* These take a URL as the user typed it, and fail with *why. A `token` overrides one in the URL. */
int surrogate_list_add(struct surrogate_list *list, const char *text, const char *token,
		       struct surrogate **added, char **why);
int surrogate_list_remove(struct surrogate_list *list, const char *text, char **why);

/* Like surrogate_list_add, and also takes a new bucket from this process's AWS settings. It may block. */
int surrogate_list_add_at_mount(struct surrogate_list *list, const char *text, char **why);

/* These implement pool_add_bucket and pool_removal. */
void surrogate_list_add_bucket(struct surrogate_list *list, const struct bucket_config *config,
			       bucket_added_fn done, void *context);
enum removal surrogate_list_removal(const struct surrogate_list *list, const char *url, const char **why);

/* Fills only this surrogate, or with NULL all usable ones. Takes effect at surrogate_list_sync_leases. */
void surrogate_list_set_target(struct surrogate_list *list, const struct surrogate *surrogate);
const struct surrogate *surrogate_list_target(const struct surrogate_list *list);

/* Tells tickets.h which leases exist and which are counted. Safe from inside any callback. */
void surrogate_list_sync_leases(struct surrogate_list *list);

/*
 * Syncs the leases, and acts on all changes in the surrogates, the link and the settings. It may free
 * surrogates and fail fetches, so call it only from a timer.
 */
void surrogate_list_review(struct surrogate_list *list, const struct orders *orders);

/* Call when the link goes up or down. Checks every surrogate, since the network has often changed. */
void surrogate_list_link_changed(struct surrogate_list *list);

/* Its measured delay and bandwidth. */
struct source_speed surrogate_speed(const struct surrogate *surrogate);

/* Like tickets_find_chunk, among the surrogates that serve now. It takes the quickest for `read_size` bytes.
 */
enum chunk_state surrogate_list_find_chunk(struct surrogate_list *list, uint64_t ino, uint64_t chunk,
					   uint64_t read_size, struct chunk_ref *ref);

/* The downloader of the surrogate that has `lease`. There must be one. */
struct downloader *surrogate_list_downloader(const struct surrogate_list *list, uint64_t lease);

/* Handle the bodies of MSG_RELAY, MSG_RELAY_PIECE and MSG_BUCKET_COUNTS. */
void surrogate_list_relay(struct surrogate_list *list, struct reader *body);
void surrogate_list_relay_piece(struct surrogate_list *list, struct reader *body);
void surrogate_list_take_counts(struct surrogate_list *list, struct reader *body);
