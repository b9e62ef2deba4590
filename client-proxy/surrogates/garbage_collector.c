#include "client-proxy/surrogates/garbage_collector.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define UNSTAGE_WITHIN (20 * SECOND)
#define LIST_WITHIN (30 * SECOND)
#define LISTS_APART_MAX HOUR

enum { MISSING_MAX = 256, LEAKS_MAX = 64 * 1024 };

struct garbage_collector {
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
struct blob_inventory {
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
	struct blob_inventory *inventory = context;
	const uint8_t *hash = name->hash;
	const uint8_t **found =
		bsearch(&hash, inventory->hashes, inventory->count, sizeof hash, compare_hashes);
	GArray *damaged = inventory->damaged;
	if (found)
		inventory->ticketed[found - inventory->hashes] = true;
	else if (!damaged->len || g_array_index(damaged, uint64_t, damaged->len - 1) != ino)
		g_array_append_val(damaged, ino);
}

static void discard_leaks(struct garbage_collector *garbage_collector, const struct blob_inventory *inventory)
{
	struct blob_name leaks[PART_CHUNKS_MAX];
	size_t count = 0;
	for (size_t i = 0; i < inventory->count; i++) {
		if (inventory->ticketed[i])
			continue;
		memcpy(leaks[count].hash, inventory->hashes[i], BLOB_HASH_SIZE);
		leaks[count++].size = 1; /* unknown, and unstaging does not need it */
		if (count == G_N_ELEMENTS(leaks)) {
			tickets_discard(garbage_collector->tickets, garbage_collector->lease, leaks, count);
			count = 0;
		}
	}
	tickets_discard(garbage_collector->tickets, garbage_collector->lease, leaks, count);
}

static void reconcile(struct garbage_collector *garbage_collector, const uint8_t *list, size_t count)
{
	g_autofree const uint8_t **hashes = g_new(const uint8_t *, count + 1);
	g_autofree bool *ticketed = g_new0(bool, count + 1);
	g_autoptr(GArray) damaged = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	for (size_t i = 0; i < count; i++)
		hashes[i] = list + i * BLOB_HASH_SIZE;
	qsort(hashes, count, sizeof *hashes, compare_hashes);
	struct blob_inventory inventory = {hashes, ticketed, count, damaged};
	tickets_each_blob(garbage_collector->tickets, garbage_collector->lease, tick_off, &inventory);
	discard_leaks(garbage_collector, &inventory);
	for (guint i = 0; i < damaged->len; i++)
		tickets_void(garbage_collector->tickets, g_array_index(damaged, uint64_t, i),
			     garbage_collector->lease);
	if (damaged->len)
		surrogate_lost_blobs(garbage_collector->surrogate);
}

/* False if the lease that the call was made under has ended since. */
static bool end_call(struct garbage_collector *garbage_collector)
{
	garbage_collector->call = NULL;
	garbage_collector->surrogate->listing = false;
	garbage_collector->changed(garbage_collector->context);
	return garbage_collector->lease == garbage_collector->surrogate->lease;
}

static void on_listed(void *context, const struct http_reply *reply)
{
	struct garbage_collector *garbage_collector = context;
	if (!end_call(garbage_collector))
		return;
	size_t size, count;
	const uint8_t *body = g_bytes_get_data(reply->body, &size);
	int error = surrogate_outcome(&garbage_collector->surrogate->session, reply, NULL);
	if (error == -EMSGSIZE)
		surrogate_start_over(garbage_collector->surrogate, "it holds far more than it was given");
	else if (!error && !surrogate_parse_list(body, size, &count))
		reconcile(garbage_collector, body, count);
}

/* Nothing new is ordered meanwhile, so the list and the tickets speak of the same moment. */
static void start_list(struct garbage_collector *garbage_collector, uint64_t blobs)
{
	static const struct http_events events = {.done = on_listed};
	struct surrogate *surrogate = garbage_collector->surrogate;
	struct surrogate_request request;
	garbage_collector->doubted = false;
	garbage_collector->lists_apart = CLAMP(2 * garbage_collector->lists_apart, SECOND, LISTS_APART_MAX);
	garbage_collector->list_after = clock_now() + garbage_collector->lists_apart;
	surrogate->listing = true;
	surrogate_touch(surrogate);
	surrogate_list(&request, &surrogate->session, MIN(blobs + LEAKS_MAX, SIZE_MAX));
	garbage_collector->call = surrogate_send(surrogate->http, surrogate->url, &request, LIST_WITHIN,
						 &events, garbage_collector);
}

static void on_unstaged(void *context, const struct http_reply *reply)
{
	struct garbage_collector *garbage_collector = context;
	struct surrogate *surrogate = garbage_collector->surrogate;
	if (!end_call(garbage_collector))
		return;
	g_autofree char *why = NULL;
	int error = surrogate_outcome(&surrogate->session, reply, &why);
	surrogate_touch(surrogate);
	if (error)
		surrogate_failed(surrogate, why);
	else
		tickets_swept(garbage_collector->tickets, &garbage_collector->sweepings);
}

static void start_unstage(struct garbage_collector *garbage_collector)
{
	static const struct http_events events = {.done = on_unstaged};
	struct surrogate *surrogate = garbage_collector->surrogate;
	struct surrogate_request request;
	tickets_sweep(garbage_collector->tickets, garbage_collector->lease, &garbage_collector->sweepings);
	surrogate_unstage(&request, &surrogate->session, garbage_collector->sweepings.names,
			  garbage_collector->sweepings.count);
	garbage_collector->call = surrogate_send(surrogate->http, surrogate->url, &request, UNSTAGE_WITHIN,
						 &events, garbage_collector);
}

/* Waits for a renewal, since most often it is the whole lease that has gone. */
void garbage_collector_missing(struct garbage_collector *garbage_collector, const struct claim *claim)
{
	if (claim->lease != garbage_collector->lease || !tickets_stand_by(garbage_collector->tickets, claim))
		return;
	if (!garbage_collector->missing->len) {
		garbage_collector->missing_since = garbage_collector->surrogate->renewals;
		surrogate_check(garbage_collector->surrogate, 0);
	}
	if (garbage_collector->missing->len < MISSING_MAX)
		g_array_append_vals(garbage_collector->missing, claim, 1);
}

static void void_missing(struct garbage_collector *garbage_collector)
{
	for (guint i = 0; i < garbage_collector->missing->len; i++) {
		const struct claim *claim = &g_array_index(garbage_collector->missing, struct claim, i);
		if (tickets_stand_by(garbage_collector->tickets, claim))
			tickets_void(garbage_collector->tickets, claim->ino, claim->lease);
	}
	g_array_set_size(garbage_collector->missing, 0);
	garbage_collector->doubted = true;
	surrogate_lost_blobs(garbage_collector->surrogate);
}

void garbage_collector_review(struct garbage_collector *garbage_collector, bool filling)
{
	struct surrogate *surrogate = garbage_collector->surrogate;
	if (garbage_collector->missing->len && garbage_collector->lease == surrogate->lease &&
	    surrogate->renewals != garbage_collector->missing_since)
		void_missing(garbage_collector);
	if (garbage_collector->lease != surrogate->lease) {
		g_clear_pointer(&garbage_collector->call, http_cancel);
		g_array_set_size(garbage_collector->missing, 0);
		garbage_collector->lease = surrogate->lease;
		garbage_collector->list_after = garbage_collector->lists_apart = 0;
		surrogate->listing = garbage_collector->doubted = false;
	}
	if (garbage_collector->call || surrogate->state != SURROGATE_ACTIVE)
		return;
	struct holding holding = tickets_holding(garbage_collector->tickets, garbage_collector->lease);
	bool comparable = surrogate->terms_fresh && !filling;
	bool agrees = surrogate->terms.blobs == holding.blobs && !garbage_collector->doubted;
	bool due = !agrees && (comparable || (garbage_collector->doubted && !filling));
	int64_t wait = garbage_collector->list_after - clock_now();
	if (holding.unwanted)
		start_unstage(garbage_collector);
	else if (due && wait > 0)
		surrogate_check(surrogate, wait);
	else if (due)
		start_list(garbage_collector, holding.blobs);
	else if (comparable)
		garbage_collector->lists_apart = 0;
}

struct garbage_collector *garbage_collector_new(struct surrogate *surrogate, struct tickets *tickets,
						task_fn changed, void *context)
{
	struct garbage_collector *garbage_collector = g_new0(struct garbage_collector, 1);
	garbage_collector->surrogate = surrogate;
	garbage_collector->tickets = tickets;
	garbage_collector->changed = changed;
	garbage_collector->context = context;
	garbage_collector->lease = surrogate->lease;
	garbage_collector->missing = g_array_new(FALSE, FALSE, sizeof(struct claim));
	return garbage_collector;
}

void garbage_collector_free(struct garbage_collector *garbage_collector)
{
	g_clear_pointer(&garbage_collector->call, http_cancel);
	g_array_unref(garbage_collector->missing);
	g_free(garbage_collector);
}
