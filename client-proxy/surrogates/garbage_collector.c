#include "client-proxy/surrogates/garbage_collector.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define UNSTAGE_WITHIN (20 * SECOND)
#define LIST_WITHIN (30 * SECOND)
#define LISTS_APART_MOST HOUR

enum { MISSING_MOST = 256, LEAKS_MOST = 64 * 1024 };

struct tidier {
	struct surrogate *surrogate;
	struct tickets *tickets;
	task_fn changed;
	void *context;
	struct transfer *call; /* unstage or list */
	uint64_t lease;	       /* that the call and `missing` belong to */
	struct sweepings sweepings;
	GArray *missing;	/* struct claim */
	uint64_t missing_since; /* the surrogate's count of renewals */
	bool doubted;		/* list it even if its sums are right */
	int64_t list_after, lists_apart;
};

/* The surrogate's list, sorted so that no choice of hashes can make searching it slow. */
struct inventory {
	const uint8_t **hashes;
	bool *ticketed;
	size_t count;
	GArray *damaged; /* inos */
};

static int compare_hashes(const void *a, const void *b)
{
	return memcmp(*(const uint8_t *const *)a, *(const uint8_t *const *)b, BLOB_HASH_SIZE);
}

static void tick_off(void *context, uint64_t ino, const struct blob_name *name)
{
	struct inventory *inventory = context;
	const uint8_t *hash = name->hash;
	const uint8_t **found =
		bsearch(&hash, inventory->hashes, inventory->count, sizeof hash, compare_hashes);
	GArray *damaged = inventory->damaged;
	if (found)
		inventory->ticketed[found - inventory->hashes] = true;
	else if (!damaged->len || g_array_index(damaged, uint64_t, damaged->len - 1) != ino)
		g_array_append_val(damaged, ino);
}

static void discard_leaks(struct tidier *tidier, const struct inventory *inventory)
{
	struct blob_name leaks[PART_CHUNKS_MOST];
	size_t count = 0;
	for (size_t i = 0; i < inventory->count; i++) {
		if (inventory->ticketed[i])
			continue;
		memcpy(leaks[count].hash, inventory->hashes[i], BLOB_HASH_SIZE);
		leaks[count++].size = 1; /* unknown, and unstaging does not need it */
		if (count == G_N_ELEMENTS(leaks)) {
			tickets_discard(tidier->tickets, tidier->lease, leaks, count);
			count = 0;
		}
	}
	tickets_discard(tidier->tickets, tidier->lease, leaks, count);
}

static void reconcile(struct tidier *tidier, const uint8_t *list, size_t count)
{
	g_autofree const uint8_t **hashes = g_new(const uint8_t *, count + 1);
	g_autofree bool *ticketed = g_new0(bool, count + 1);
	g_autoptr(GArray) damaged = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	for (size_t i = 0; i < count; i++)
		hashes[i] = list + i * BLOB_HASH_SIZE;
	qsort(hashes, count, sizeof *hashes, compare_hashes);
	struct inventory inventory = {hashes, ticketed, count, damaged};
	tickets_each_blob(tidier->tickets, tidier->lease, tick_off, &inventory);
	discard_leaks(tidier, &inventory);
	for (guint i = 0; i < damaged->len; i++)
		tickets_void(tidier->tickets, g_array_index(damaged, uint64_t, i), tidier->lease);
	if (damaged->len)
		surrogate_lost_blobs(tidier->surrogate);
}

/* False if the lease that the call was made under has ended since. */
static bool end_call(struct tidier *tidier)
{
	tidier->call = NULL;
	tidier->surrogate->listing = false;
	tidier->changed(tidier->context);
	return tidier->lease == tidier->surrogate->lease;
}

static void on_listed(void *context, const struct http_reply *reply)
{
	struct tidier *tidier = context;
	if (!end_call(tidier))
		return;
	size_t size, count;
	const uint8_t *body = g_bytes_get_data(reply->body, &size);
	int error = surrogate_outcome(&tidier->surrogate->session, reply, NULL);
	if (error == -EMSGSIZE)
		surrogate_start_over(tidier->surrogate, "it holds far more than it was given");
	else if (!error && !surrogate_parse_list(body, size, &count))
		reconcile(tidier, body, count);
}

/* Nothing new is ordered meanwhile, so the list and the tickets speak of the same moment. */
static void start_list(struct tidier *tidier, uint64_t blobs)
{
	static const struct http_events events = {.done = on_listed};
	struct surrogate *surrogate = tidier->surrogate;
	struct surrogate_request request;
	tidier->doubted = false;
	tidier->lists_apart = CLAMP(2 * tidier->lists_apart, SECOND, LISTS_APART_MOST);
	tidier->list_after = clock_now() + tidier->lists_apart;
	surrogate->listing = true;
	surrogate_touch(surrogate);
	surrogate_list(&request, &surrogate->session, MIN(blobs + LEAKS_MOST, SIZE_MAX));
	tidier->call =
		surrogate_send(surrogate->http, surrogate->url, &request, LIST_WITHIN, &events, tidier);
}

static void on_unstaged(void *context, const struct http_reply *reply)
{
	struct tidier *tidier = context;
	struct surrogate *surrogate = tidier->surrogate;
	if (!end_call(tidier))
		return;
	g_autofree char *why = NULL;
	int error = surrogate_outcome(&surrogate->session, reply, &why);
	surrogate_touch(surrogate);
	if (error)
		surrogate_failed(surrogate, why);
	else
		tickets_swept(tidier->tickets, &tidier->sweepings);
}

static void start_unstage(struct tidier *tidier)
{
	static const struct http_events events = {.done = on_unstaged};
	struct surrogate *surrogate = tidier->surrogate;
	struct surrogate_request request;
	tickets_sweep(tidier->tickets, tidier->lease, &tidier->sweepings);
	surrogate_unstage(&request, &surrogate->session, tidier->sweepings.names, tidier->sweepings.count);
	tidier->call =
		surrogate_send(surrogate->http, surrogate->url, &request, UNSTAGE_WITHIN, &events, tidier);
}

/* Waits for a renewal, since most often it is the whole lease that has gone. */
void tidier_missing(struct tidier *tidier, const struct claim *claim)
{
	if (claim->lease != tidier->lease || !tickets_stand_by(tidier->tickets, claim))
		return;
	if (!tidier->missing->len) {
		tidier->missing_since = tidier->surrogate->renewals;
		surrogate_check(tidier->surrogate, 0);
	}
	if (tidier->missing->len < MISSING_MOST)
		g_array_append_vals(tidier->missing, claim, 1);
}

static void void_missing(struct tidier *tidier)
{
	for (guint i = 0; i < tidier->missing->len; i++) {
		const struct claim *claim = &g_array_index(tidier->missing, struct claim, i);
		if (tickets_stand_by(tidier->tickets, claim))
			tickets_void(tidier->tickets, claim->ino, claim->lease);
	}
	g_array_set_size(tidier->missing, 0);
	tidier->doubted = true;
	surrogate_lost_blobs(tidier->surrogate);
}

void tidier_review(struct tidier *tidier, bool filling)
{
	struct surrogate *surrogate = tidier->surrogate;
	if (tidier->missing->len && tidier->lease == surrogate->lease &&
	    surrogate->renewals != tidier->missing_since)
		void_missing(tidier);
	if (tidier->lease != surrogate->lease) {
		g_clear_pointer(&tidier->call, http_cancel);
		g_array_set_size(tidier->missing, 0);
		tidier->lease = surrogate->lease;
		tidier->list_after = tidier->lists_apart = 0;
		surrogate->listing = tidier->doubted = false;
	}
	if (tidier->call || surrogate->state != SURROGATE_ACTIVE)
		return;
	struct holding holding = tickets_holding(tidier->tickets, tidier->lease);
	bool comparable = surrogate->terms_fresh && !filling;
	bool agrees = surrogate->terms.blobs == holding.blobs && !tidier->doubted;
	bool due = !agrees && (comparable || (tidier->doubted && !filling));
	int64_t wait = tidier->list_after - clock_now();
	if (holding.unwanted)
		start_unstage(tidier);
	else if (due && wait > 0)
		surrogate_check(surrogate, wait);
	else if (due)
		start_list(tidier, holding.blobs);
	else if (comparable)
		tidier->lists_apart = 0;
}

struct tidier *tidier_new(struct surrogate *surrogate, struct tickets *tickets, task_fn changed,
			  void *context)
{
	struct tidier *tidier = g_new0(struct tidier, 1);
	tidier->surrogate = surrogate;
	tidier->tickets = tickets;
	tidier->changed = changed;
	tidier->context = context;
	tidier->lease = surrogate->lease;
	tidier->missing = g_array_new(FALSE, FALSE, sizeof(struct claim));
	return tidier;
}

void tidier_free(struct tidier *tidier)
{
	g_clear_pointer(&tidier->call, http_cancel);
	g_array_unref(tidier->missing);
	g_free(tidier);
}
