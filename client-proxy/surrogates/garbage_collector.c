#include "client-proxy/surrogates/garbage_collector.h"

#include <errno.h>
#include <string.h>

#include "common/proto/blob_list.h"

#define UNSTAGE_WITHIN (20 * SECOND)
#define LIST_WITHIN (30 * SECOND)
#define LIST_INTERVAL_MAX HOUR
#define LOSS_LISTED_WITHIN (5 * MINUTE)

enum { MISSING_MAX = 256 };

struct garbage_collector {
	struct surrogate *surrogate;
	struct tickets *tickets;
	task_fn changed;
	void *context;
	struct transfer *call; /* unstage or list */
	uint64_t lease;	       /* that the call and `missing` belong to */
	struct unstage_batch batch;
	GArray *missing;	/* of struct chunk_ref */
	uint64_t missing_since; /* the surrogate's `renewals` when the first blob was missed */
	bool must_list;		/* list its blobs even if its count matches ours */
	int64_t list_after, list_interval;
	int64_t same_loss_until; /* 0 once a list has shown the extent of the last loss */
};

struct blob_inventory {
	struct blob_list *list;
	GArray *damaged; /* the inos of files that have lost a blob */
};

static void mark_ticketed(void *context, uint64_t ino, const struct blob_name *name)
{
	struct blob_inventory *inventory = context;
	GArray *damaged = inventory->damaged;
	if (!blob_list_claim(inventory->list, name) &&
	    (!damaged->len || g_array_index(damaged, uint64_t, damaged->len - 1) != ino))
		g_array_append_val(damaged, ino);
}

static void discard_leaks(void *context, const struct blob_name *names, size_t count)
{
	struct garbage_collector *gc = context;
	tickets_discard(gc->tickets, gc->lease, names, count);
}

/*
 * The pump may have unstaged blobs under a standing order, which is not the surrogate's fault. And all that
 * is missed until the next list is one loss: after a power cut, the surrogate checks its blobs before it
 * lists.
 */
static void blame_for_loss(struct garbage_collector *gc)
{
	if (gc->surrogate->left_to_pump || gc->surrogate->pump_worked || clock_now() < gc->same_loss_until)
		return;
	gc->same_loss_until = clock_now() + LOSS_LISTED_WITHIN;
	surrogate_lost_blobs(gc->surrogate);
}

static bool is_unlisted(void *list, const struct blob_name *name)
{
	return !blob_list_claim(list, name);
}

static void reconcile(struct garbage_collector *gc, const uint8_t *hashes, size_t count)
{
	g_autoptr(GArray) damaged = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	struct blob_inventory inventory = {blob_list_new(hashes, count), damaged};
	tickets_each_blob(gc->tickets, gc->lease, mark_ticketed, &inventory);
	blob_list_each_unclaimed(inventory.list, discard_leaks, gc);
	for (guint i = 0; i < damaged->len; i++)
		tickets_forget_lost(gc->tickets, g_array_index(damaged, uint64_t, i), gc->lease, is_unlisted,
				    inventory.list);
	blob_list_free(inventory.list);
	if (damaged->len)
		blame_for_loss(gc);
	gc->same_loss_until = 0;
	gc->surrogate->pump_worked = false;
}

/* False if the lease that the call was made under has ended since. */
static bool end_call(struct garbage_collector *gc)
{
	gc->call = NULL;
	gc->surrogate->listing = false;
	gc->changed(gc->context);
	return gc->lease == gc->surrogate->lease;
}

static void on_listed(void *context, const struct http_reply *reply)
{
	struct garbage_collector *gc = context;
	if (!end_call(gc) || gc->surrogate->left_to_pump)
		return;
	size_t size, count;
	const uint8_t *body = g_bytes_get_data(reply->body, &size);
	int error = surrogate_outcome(&gc->surrogate->session, reply, NULL);
	if (error == -EMSGSIZE)
		surrogate_start_over(gc->surrogate, "it holds far more than it was given");
	else if (!error && !surrogate_parse_list(body, size, &count))
		reconcile(gc, body, count);
}

/* No order is sent while `listing` is set, so the list and the tickets describe the same state. */
static void start_list(struct garbage_collector *gc, uint64_t blobs)
{
	static const struct http_events events = {.done = on_listed};
	struct surrogate *surrogate = gc->surrogate;
	struct surrogate_request request;
	gc->must_list = false;
	gc->list_interval = CLAMP(2 * gc->list_interval, SECOND, LIST_INTERVAL_MAX);
	gc->list_after = clock_now() + gc->list_interval;
	surrogate->listing = true;
	surrogate_invalidate_terms(surrogate);
	surrogate_list(&request, &surrogate->session, MIN(blobs + BLOB_LIST_SURPLUS_MAX, SIZE_MAX));
	gc->call = surrogate_send(surrogate->http, surrogate->url, &request, LIST_WITHIN, &events, gc);
}

static void on_unstaged(void *context, const struct http_reply *reply)
{
	struct garbage_collector *gc = context;
	struct surrogate *surrogate = gc->surrogate;
	if (!end_call(gc))
		return;
	g_autofree char *why = NULL;
	int error = surrogate_outcome(&surrogate->session, reply, &why);
	surrogate_invalidate_terms(surrogate);
	if (error)
		surrogate_failed(surrogate, why);
	else
		tickets_unstaged(gc->tickets, &gc->batch);
}

static void start_unstage(struct garbage_collector *gc)
{
	static const struct http_events events = {.done = on_unstaged};
	struct surrogate *surrogate = gc->surrogate;
	struct surrogate_request request;
	tickets_next_unstage(gc->tickets, gc->lease, &gc->batch);
	surrogate_unstage(&request, &surrogate->session, gc->batch.names, gc->batch.count);
	gc->call = surrogate_send(surrogate->http, surrogate->url, &request, UNSTAGE_WITHIN, &events, gc);
}

/* Only notes the blob and renews the lease, since the usual cause is that the whole lease has gone. */
void garbage_collector_missing(struct garbage_collector *gc, const struct chunk_ref *ref)
{
	if (ref->lease != gc->lease || !tickets_ref_is_valid(gc->tickets, ref))
		return;
	if (!gc->missing->len) {
		gc->missing_since = gc->surrogate->renewals;
		surrogate_renew_within(gc->surrogate, 0);
	}
	if (gc->missing->len < MISSING_MAX)
		g_array_append_vals(gc->missing, ref, 1);
}

static bool was_missed(void *context, const struct blob_name *name)
{
	const GArray *missing = context;
	for (guint i = 0; i < missing->len; i++)
		if (!memcmp(g_array_index(missing, struct chunk_ref, i).name.hash, name->hash,
			    BLOB_HASH_SIZE))
			return true;
	return false;
}

static void invalidate_missing(struct garbage_collector *gc)
{
	for (guint i = 0; i < gc->missing->len; i++) {
		const struct chunk_ref *ref = &g_array_index(gc->missing, struct chunk_ref, i);
		if (tickets_ref_is_valid(gc->tickets, ref))
			tickets_forget_lost(gc->tickets, ref->ino, ref->lease, was_missed, gc->missing);
	}
	g_array_set_size(gc->missing, 0);
	gc->must_list = true;
	blame_for_loss(gc);
}

void garbage_collector_review(struct garbage_collector *gc, bool filling)
{
	struct surrogate *surrogate = gc->surrogate;
	if (gc->missing->len && gc->lease == surrogate->lease && surrogate->renewals != gc->missing_since)
		invalidate_missing(gc);
	if (gc->lease != surrogate->lease) {
		g_clear_pointer(&gc->call, http_cancel);
		g_array_set_size(gc->missing, 0);
		gc->lease = surrogate->lease;
		gc->list_after = gc->list_interval = gc->same_loss_until = 0;
		surrogate->listing = surrogate->pump_worked = gc->must_list = false;
	}
	if (surrogate->left_to_pump) { /* an answer that came after the collection would be out of date */
		g_clear_pointer(&gc->call, http_cancel);
		surrogate->listing = false;
		gc->list_after = gc->list_interval = 0;
		return;
	}
	if (gc->call || surrogate->state != SURROGATE_ACTIVE)
		return;
	gc->must_list |= surrogate->pump_worked;
	struct lease_usage usage = tickets_usage(gc->tickets, gc->lease);
	bool comparable = surrogate->terms_fresh && !filling;
	bool agrees = surrogate->terms.blobs == usage.blobs && !gc->must_list;
	bool due = !agrees && (comparable || (gc->must_list && !filling));
	int64_t wait = gc->list_after - clock_now();
	if (usage.unwanted)
		start_unstage(gc);
	else if (due && wait > 0)
		surrogate_renew_within(surrogate, wait);
	else if (due)
		start_list(gc, usage.blobs);
	else if (comparable)
		gc->list_interval = 0;
}

struct garbage_collector *garbage_collector_new(struct surrogate *surrogate, struct tickets *tickets,
						task_fn changed, void *context)
{
	struct garbage_collector *gc = g_new0(struct garbage_collector, 1);
	gc->surrogate = surrogate;
	gc->tickets = tickets;
	gc->changed = changed;
	gc->context = context;
	gc->lease = surrogate->lease;
	gc->missing = g_array_new(FALSE, FALSE, sizeof(struct chunk_ref));
	return gc;
}

void garbage_collector_free(struct garbage_collector *gc)
{
	g_clear_pointer(&gc->call, http_cancel);
	g_array_unref(gc->missing);
	g_free(gc);
}
