#include <sodium.h>

#include "common/base/log.h"
#include "common/proto/blob_list.h"
#include "common/proto/surrogate_call.h"
#include "pump/standing/keeper_calls.h"

#define CALL_WITHIN (30 * SECOND)
#define LIST_WITHIN (5 * MINUTE)
#define RENEW_EVERY (10 * MINUTE) /* at least, so that a loss of blobs is noticed */
#define RETRY_MAX (5 * MINUTE)
#define LIST_INTERVAL_MAX \
	DAY /* each loss costs uploads, so a surrogate that keeps losing is asked less often */

enum { REPLAYS_MAX = 3 };

static void renew(void *context);

static void renew_in_time(struct lease_keeper *keeper)
{
	if (!keeper->bucket)
		timer_start(&keeper->renewal, keeper->loop, MIN(keeper->terms.lease / 3, RENEW_EVERY), renew,
			    keeper);
}

void lease_keeper_finish(struct lease_keeper *keeper, int error, const char *why)
{
	if (error && !keeper->failures) {
		g_autofree char *url = printable(keeper->url);
		log_line("cannot stage on %s for a device that is away: %s", url, why);
	}
	if (error || keeper->failures)
		order_store_set_trouble(keeper->store, keeper->lease, error ? why : "");
	db_commit(keeper->store->db);
	keeper->failures = error ? keeper->failures + 1 : 0;
	keeper->replays = 0;
	int64_t pause = MIN(SECOND / 4 << MIN(keeper->failures, 16), RETRY_MAX);
	if (error)
		http_close_connections(keeper->http);
	if (!error)
		renew_in_time(keeper);
	else if (error != -ENOKEY) /* only the device can register again */
		timer_start(&keeper->renewal, keeper->loop,
			    keeper->terms.lease ? MIN(pause, keeper->terms.lease / 3) : pause, renew, keeper);
	keeper_fn done = keeper->done;
	keeper->done = NULL;
	if (done)
		done(keeper->done_context, error);
}

/* Ends the call. Returns true if it succeeded; otherwise it has been repeated or reported. */
static bool succeeded(struct lease_keeper *keeper, int error, const char *why)
{
	keeper->call = NULL;
	if (error == -EAGAIN && keeper->replays++ < REPLAYS_MAX)
		keeper->repeat(keeper);
	else if (error)
		lease_keeper_finish(keeper, error, why);
	return !error;
}

/* The uploader signs as the same sender, and starts its counter from the clock. So this one has to keep up.
 */
static struct surrogate_session *begin_call(struct lease_keeper *keeper, task_fn repeat)
{
	g_clear_pointer(&keeper->call, http_cancel);
	timer_stop(&keeper->renewal);
	keeper->repeat = repeat;
	struct surrogate_session fresh;
	surrogate_session_init(&fresh, keeper->session.id, keeper->session.key, SENDER_PUMP);
	keeper->session.counter = MAX(keeper->session.counter, fresh.counter);
	sodium_memzero(&fresh, sizeof fresh);
	return &keeper->session;
}

static void on_listed(void *context, const struct http_reply *reply)
{
	struct lease_keeper *keeper = context;
	g_autofree char *why = NULL;
	size_t size, count = 0;
	const uint8_t *hashes = g_bytes_get_data(reply->body, &size);
	int error = surrogate_outcome(&keeper->session, reply, &why);
	if (!error && surrogate_parse_list(hashes, size, &count))
		error = fail(&why, -EPROTO, "its list of blobs makes no sense");
	if (!succeeded(keeper, error, why))
		return;
	if (part_store_reconcile(keeper->store->db, keeper->lease, hashes, count)) {
		keeper->has_lost_blobs = true;
		order_store_mark_worked(keeper->store, keeper->lease);
	}
	lease_keeper_finish(keeper, 0, NULL);
}

static void list(void *context)
{
	static const struct http_events events = {.done = on_listed};
	struct lease_keeper *keeper = context;
	struct surrogate_request request;
	uint64_t expected = part_store_blobs(keeper->store->db, keeper->lease);
	surrogate_list(&request, begin_call(keeper, list), MIN(expected + BLOB_LIST_SURPLUS_MAX, SIZE_MAX));
	keeper->call = surrogate_send(keeper->http, keeper->url, &request, LIST_WITHIN, &events, keeper);
}

static void on_renewed(void *context, const struct http_reply *reply)
{
	struct lease_keeper *keeper = context;
	g_autofree char *why = NULL;
	uint64_t quota = keeper->terms.quota;
	int error = surrogate_outcome_terms(&keeper->session, reply, &keeper->terms, &why);
	if (!succeeded(keeper, error, why))
		return;
	bool should_list = clock_now() >= keeper->list_after &&
			   keeper->terms.blobs != part_store_blobs(keeper->store->db, keeper->lease);
	if (keeper->done && should_list) {
		keeper->list_interval = CLAMP(4 * keeper->list_interval, SECOND, LIST_INTERVAL_MAX);
		keeper->list_after = clock_now() + keeper->list_interval;
		list(keeper);
		return;
	}
	if (!keeper->done && (should_list || keeper->failures || quota != keeper->terms.quota))
		keeper->wants_review(keeper->context);
	lease_keeper_finish(keeper, 0, NULL);
}

static void renew(void *context)
{
	static const struct http_events events = {.done = on_renewed};
	struct lease_keeper *keeper = context;
	if (keeper->bucket) {
		bucket_keeper_check(keeper->bucket);
		return;
	}
	struct surrogate_request request;
	surrogate_renew(&request, begin_call(keeper, renew));
	keeper->call = surrogate_send(keeper->http, keeper->url, &request, CALL_WITHIN, &events, keeper);
}

void lease_keeper_check(struct lease_keeper *keeper, keeper_fn done, void *context)
{
	keeper->done = done;
	keeper->done_context = context;
	renew(keeper);
}

static void on_unstaged(void *context, const struct http_reply *reply)
{
	struct lease_keeper *keeper = context;
	g_autofree char *why = NULL;
	int error = surrogate_outcome_terms(&keeper->session, reply, &keeper->terms, &why);
	if (!succeeded(keeper, error, why))
		return;
	part_store_unstaged(keeper->store->db, keeper->lease, &keeper->batch);
	lease_keeper_finish(keeper, 0, NULL);
}

static void unstage(void *context)
{
	static const struct http_events events = {.done = on_unstaged};
	struct lease_keeper *keeper = context;
	struct surrogate_request request;
	surrogate_unstage(&request, begin_call(keeper, unstage), keeper->batch.names, keeper->batch.count);
	keeper->call = surrogate_send(keeper->http, keeper->url, &request, CALL_WITHIN, &events, keeper);
}

static bool unstage_garbage(struct lease_keeper *keeper)
{
	part_store_next_garbage(keeper->store->db, keeper->lease, &keeper->batch);
	if (keeper->batch.count)
		unstage(keeper);
	return keeper->batch.count;
}

bool lease_keeper_make_room(struct lease_keeper *keeper, keeper_fn done, void *context)
{
	if (!(keeper->bucket ? bucket_keeper_make_room(keeper->bucket) : unstage_garbage(keeper)))
		return false;
	keeper->done = done;
	keeper->done_context = context;
	return true;
}

void lease_keeper_expect_uploads(struct lease_keeper *keeper)
{
	if (keeper->bucket)
		bucket_keeper_expect_uploads(keeper->bucket);
}

void lease_keeper_note_upload(struct lease_keeper *keeper)
{
	if (!keeper->call && !keeper->failures)
		renew_in_time(keeper);
}

bool lease_keeper_is_healthy(const struct lease_keeper *keeper)
{
	return !keeper->failures;
}

bool lease_keeper_has_lost_blobs(const struct lease_keeper *keeper)
{
	return keeper->has_lost_blobs;
}

const struct surrogate_terms *lease_keeper_terms(const struct lease_keeper *keeper)
{
	return &keeper->terms;
}

struct lease_keeper *lease_keeper_new(struct loop *loop, struct order_store *store,
				      const struct target *target, task_fn wants_review, void *context)
{
	struct lease_keeper *keeper = g_new0(struct lease_keeper, 1);
	keeper->loop = loop;
	keeper->store = store;
	keeper->lease = target->lease;
	keeper->url = g_strdup(target->url);
	keeper->http = http_new(loop, target->discovered ? REACH_GLOBAL : REACH_LOOPBACK);
	keeper->wants_review = wants_review;
	keeper->context = context;
	surrogate_session_init(&keeper->session, target->id, target->key, SENDER_PUMP);
	order_store_set_trouble(store, keeper->lease, "");
	if (target->bucket)
		keeper->bucket = bucket_keeper_new(keeper, target);
	else
		renew(keeper);
	return keeper;
}

void lease_keeper_free(struct lease_keeper *keeper)
{
	g_clear_pointer(&keeper->call, http_cancel);
	g_clear_pointer(&keeper->bucket, bucket_keeper_free);
	timer_stop(&keeper->renewal);
	http_free(keeper->http);
	sodium_memzero(&keeper->session, sizeof keeper->session);
	g_free(keeper->url);
	g_free(keeper);
}
