#include <errno.h>
#include <sodium.h>
#include <string.h>

#include "client-proxy/surrogates/surrogate_private.h"
#include "common/base/log.h"

#define HEARTBEAT (20 * SECOND) /* keeps a connection warm, and finds a wiped surrogate */
#define BUCKET_HEARTBEAT HOUR	/* each request costs money */
#define AWAY_AFTER (20 * SECOND)
#define DROP_MAX HOUR
#define LOSSES_FORGOTTEN_AFTER (10 * MINUTE)
#define ONE_LOSS_LASTS SECOND

enum { FIRST_SAMPLES = 3, RECENT_SAMPLES = 8, LOSSES_TOLERATED = 3, PAUSES_TOLERATED = 4 };

static void make_call(void *context);

static int64_t backoff(int64_t first, unsigned times, int64_t max)
{
	return MIN(first << MIN(times, 20), max);
}

static void notify(void *context)
{
	struct surrogate *surrogate = context;
	surrogate->priv->host.changed(surrogate->priv->host.context);
}

static void set_state(struct surrogate *surrogate, enum surrogate_state state, const char *reason)
{
	if (state != surrogate->state && *reason) {
		bool notable = state == SURROGATE_DROPPED || !surrogate->discovered;
		(notable ? log_line : log_debug)("surrogate %s: %s", surrogate->url, reason);
	}
	char *copy = g_strdup(reason);
	g_free(surrogate->reason);
	surrogate->reason = copy;
	surrogate->state = state;
	notify(surrogate);
}

static void call_after(struct surrogate *surrogate, int64_t delay)
{
	timer_start(&surrogate->priv->next_call, surrogate->priv->host.loop, delay, make_call, surrogate);
}

void surrogate_deregistered(struct surrogate *surrogate)
{
	if (surrogate->state == SURROGATE_LEAVING)
		set_state(surrogate, SURROGATE_LEFT, "");
	else
		call_after(surrogate, 0);
}

/* Forgets the lease, if there is one, and schedules the next call. */
static void end_lease(struct surrogate *surrogate, bool deregister)
{
	surrogate_cancel_call(surrogate);
	if (deregister && surrogate->lease)
		surrogate_give_up_lease(surrogate);
	surrogate->lease = 0;
	surrogate->terms = (struct surrogate_terms){0};
	surrogate->terms_fresh = false;
	surrogate->bandwidth = (struct bandwidth_meter){0};
	sodium_memzero(&surrogate->session, sizeof surrogate->session);
	surrogate_save(surrogate);
	call_after(surrogate, 0);
}

static void drop(struct surrogate *surrogate, int64_t duration, const char *reason)
{
	surrogate->priv->dropped_until = clock_wall() + duration;
	end_lease(surrogate, true);
	set_state(surrogate, SURROGATE_DROPPED, reason);
}

/*
 * Records a loss, and returns true if the surrogate is dropped for it. Each loss costs a refill over the wide
 * area, so the drop gets longer each time.
 */
static bool count_loss(struct surrogate *surrogate)
{
	struct surrogate_private *priv = surrogate->priv;
	int64_t now = clock_now();
	priv->losses = now - priv->last_loss > LOSSES_FORGOTTEN_AFTER ? 1 : priv->losses + 1;
	priv->last_loss = now;
	if (priv->losses <= LOSSES_TOLERATED)
		return false;
	int64_t duration = backoff(15 * SECOND, 2 * (priv->losses - LOSSES_TOLERATED - 1), DROP_MAX);
	priv->last_loss += duration;
	drop(surrogate, duration, "it keeps losing blobs that it has acknowledged");
	return true;
}

void surrogate_call_failed(struct surrogate *surrogate, int error, const char *why)
{
	struct surrogate_private *priv = surrogate->priv;
	int64_t now = clock_now();
	if (!priv->failures++)
		priv->failing_since = now;
	surrogate->answers = false;
	http_close_connections(surrogate->http);
	int64_t failing_for = now - priv->failing_since;
	bool refused = error == -EACCES || error == -EBUSY || error == -ENOSPC || error == -EKEYREJECTED ||
		       error == -EKEYEXPIRED || error == -ENXIO;
	bool silent = error == -EHOSTUNREACH || error == -ETIMEDOUT;
	g_autofree char *reason =
		g_strconcat(silent && !surrogate->bucket ? "it does not answer: " : "", why, NULL);
	if (surrogate->lease && failing_for < AWAY_AFTER)
		set_state(surrogate, SURROGATE_RESTING, reason);
	else
		set_state(surrogate, refused ? SURROGATE_REFUSED : SURROGATE_AWAY, reason);
	int64_t longest =
		failing_for < 5 * MINUTE ? 5 * SECOND : (surrogate->bucket && refused ? 5 : 1) * MINUTE;
	bool wants_token = error == -EACCES && !surrogate->bucket;
	call_after(surrogate, wants_token ? MINUTE : backoff(SECOND / 4, priv->failures, longest));
}

void surrogate_call_succeeded(struct surrogate *surrogate, int64_t round_trip)
{
	struct surrogate_private *priv = surrogate->priv;
	int64_t now = clock_now();
	int64_t renew_after =
		surrogate->bucket ? BUCKET_HEARTBEAT : MIN(surrogate->terms.lease / 3, HEARTBEAT);
	priv->failures = priv->replays = 0;
	surrogate->renewals++;
	surrogate->answers = true;
	surrogate->terms_fresh = !priv->terms_outdated;
	latency_add(&surrogate->latency, round_trip);
	if (surrogate->latency.count < FIRST_SAMPLES)
		renew_after = 0;
	else if (now < priv->rest_until)
		renew_after = MIN(renew_after, priv->rest_until - now);
	else if (surrogate->state != SURROGATE_ACTIVE)
		set_state(surrogate, SURROGATE_ACTIVE, "");
	surrogate_renew_within(surrogate, renew_after);
	notify(surrogate);
}

void surrogate_lease_lost(struct surrogate *surrogate, const char *why)
{
	if (count_loss(surrogate))
		return;
	end_lease(surrogate, false);
	set_state(surrogate, SURROGATE_CONNECTING, why);
}

/* Renews the lease, or registers if there is none. A dropped surrogate first waits out its time. */
static void make_call(void *context)
{
	struct surrogate *surrogate = context;
	struct surrogate_private *priv = surrogate->priv;
	if (surrogate_is_calling(surrogate) || surrogate->state >= SURROGATE_LEAVING)
		return;
	if (surrogate->state == SURROGATE_DROPPED) {
		int64_t left = priv->dropped_until - clock_wall();
		if (left > 0 && left <= DROP_MAX) { /* more means that the clock was set back */
			call_after(surrogate, left);
			return;
		}
		priv->dropped_until = 0;
		set_state(surrogate, SURROGATE_CONNECTING, "");
	}
	priv->terms_outdated = false;
	surrogate_start_call(surrogate);
}

static void on_check_due(void *context)
{
	struct surrogate *surrogate = context;
	if (surrogate_is_calling(surrogate)) /* that call was sent too early to show the change */
		surrogate_renew_within(surrogate, 100 * MILLISECOND);
	else
		make_call(surrogate);
}

void surrogate_renew_within(struct surrogate *surrogate, int64_t delay)
{
	timer_within(&surrogate->priv->next_call, surrogate->priv->host.loop, delay, on_check_due, surrogate);
}

void surrogate_invalidate_terms(struct surrogate *surrogate)
{
	surrogate->priv->terms_outdated = true;
	surrogate->terms_fresh = false;
}

void surrogate_measured(struct surrogate *surrogate, int64_t round_trip)
{
	latency_add(&surrogate->latency, round_trip);
	if (surrogate->latency.count % RECENT_SAMPLES == 0)
		notify(surrogate);
}

void surrogate_target(const struct surrogate *surrogate, struct target *target)
{
	*target = (struct target){
		.lease = surrogate->lease, .discovered = surrogate->discovered, .url = surrogate->url};
	memcpy(target->id, surrogate->session.id, sizeof target->id);
	memcpy(target->key, surrogate->session.key, sizeof target->key);
	if (surrogate->bucket) {
		target->bucket = surrogate->bucket->access->data;
		target->bucket_size = surrogate->bucket->access->len;
	}
}

struct surrogate *surrogate_with_lease(const GPtrArray *surrogates, uint64_t lease)
{
	for (guint i = 0; lease && i < surrogates->len; i++)
		if (((struct surrogate *)surrogates->pdata[i])->lease == lease)
			return surrogates->pdata[i];
	return NULL;
}

int64_t surrogate_distance(const struct surrogate *surrogate)
{
	const struct latency *latency = &surrogate->latency;
	int64_t min = latency->count ? INT64_MAX : 0;
	for (uint64_t age = 1; age <= MIN(latency->count, RECENT_SAMPLES); age++)
		min = MIN(min, latency->samples[(latency->count - age) % LATENCY_SAMPLES]);
	return min;
}

bool surrogate_serves(const struct surrogate *surrogate, bool no_choice)
{
	if (!surrogate->lease)
		return false;
	if (surrogate->state == SURROGATE_ACTIVE || surrogate->state == SURROGATE_CONNECTING)
		return no_choice || !surrogate->standby;
	return no_choice && surrogate->answers;
}

bool surrogate_is_degraded(const struct surrogate *surrogate)
{
	return surrogate->state == SURROGATE_RESTING ||
	       (surrogate->paused && surrogate->priv->pauses > PAUSES_TOLERATED);
}

static void end_pause(void *context)
{
	struct surrogate *surrogate = context;
	surrogate->paused = false;
	timer_stop(&surrogate->priv->pause);
	set_state(surrogate, surrogate->state, surrogate->state == SURROGATE_ACTIVE ? "" : surrogate->reason);
}

void surrogate_upload_succeeded(struct surrogate *surrogate)
{
	if (!surrogate->paused)
		surrogate->priv->pauses = 0;
}

void surrogate_upload_failed(struct surrogate *surrogate, const char *reason)
{
	struct surrogate_private *priv = surrogate->priv;
	if (surrogate->paused || surrogate->state != SURROGATE_ACTIVE)
		return;
	surrogate->paused = true;
	timer_start(&priv->pause, priv->host.loop, backoff(SECOND / 5, priv->pauses++, 5 * MINUTE), end_pause,
		    surrogate);
	g_autofree char *text = g_strconcat("it does not take uploads: ", reason, NULL);
	set_state(surrogate, SURROGATE_ACTIVE, text);
	surrogate_renew_within(surrogate, 0);
}

void surrogate_failed(struct surrogate *surrogate, const char *reason)
{
	struct surrogate_private *priv = surrogate->priv;
	if (!surrogate_serves(surrogate, true))
		return;
	int64_t now = clock_now();
	priv->rests = now - priv->rest_until > MINUTE ? 0 : priv->rests + 1;
	priv->rest_until = now + backoff(2 * SECOND, priv->rests, 2 * MINUTE);
	surrogate->answers = false;
	surrogate_cancel_call(surrogate);
	http_close_connections(surrogate->http);
	set_state(surrogate, SURROGATE_RESTING, reason);
	surrogate_renew_within(surrogate, SECOND / 4);
}

bool surrogate_may_adopt(const struct surrogate *surrogate)
{
	return !surrogate->bucket && clock_now() >= surrogate->priv->adopt_after;
}

void surrogate_lost_blobs(struct surrogate *surrogate)
{
	surrogate->priv->adopt_after =
		MAX(surrogate->priv->adopt_after, clock_now() + LOSSES_FORGOTTEN_AFTER);
	if (surrogate->lease && clock_now() - surrogate->priv->last_loss > ONE_LOSS_LASTS)
		count_loss(surrogate);
}

void surrogate_bad_blob(struct surrogate *surrogate)
{
	surrogate->rejected++;
	surrogate->priv->adopt_after = INT64_MAX;
	if (surrogate->state < SURROGATE_DROPPED)
		drop(surrogate, DROP_MAX, "it served a blob that was not the one asked for");
}

void surrogate_start_over(struct surrogate *surrogate, const char *reason)
{
	if (!surrogate->lease || count_loss(surrogate))
		return;
	end_lease(surrogate, true);
	set_state(surrogate, SURROGATE_CONNECTING, reason);
}

void surrogate_set_named(struct surrogate *surrogate, const char *token)
{
	if (token) {
		g_free(surrogate->token);
		surrogate->token = g_strdup(token);
	}
	surrogate->discovered = false;
	surrogate_save(surrogate);
}

void surrogate_reset_faults(struct surrogate *surrogate)
{
	struct surrogate_private *priv = surrogate->priv;
	priv->dropped_until = priv->rest_until = 0;
	priv->losses = priv->rests = priv->pauses = priv->failures = 0;
	end_pause(surrogate);
	surrogate_save(surrogate);
	if (surrogate->state != SURROGATE_ACTIVE) {
		surrogate_cancel_call(surrogate);
		set_state(surrogate, SURROGATE_CONNECTING, "");
	}
	surrogate_renew_within(surrogate, 0);
}

void surrogate_leave(struct surrogate *surrogate)
{
	end_lease(surrogate, true);
	surrogate_delete(surrogate);
	set_state(surrogate, surrogate->priv->call ? SURROGATE_LEAVING : SURROGATE_LEFT, "");
}

bool surrogate_is_standby(const struct surrogate *surrogate)
{
	return surrogate->state == SURROGATE_ACTIVE && surrogate->standby;
}

const char *surrogate_reason(const struct surrogate *surrogate)
{
	if (surrogate->pump_is_too_old && !*surrogate->reason)
		return PUMP_TOO_OLD;
	if (surrogate_is_standby(surrogate) && !*surrogate->reason)
		return "it is too far away to help; `stagefs stage --to URL` fills it all the same";
	return surrogate->reason;
}

static void on_bucket_changed(void *context)
{
	struct surrogate *surrogate = context;
	if (surrogate->state >= SURROGATE_LEAVING)
		return;
	surrogate_save_bucket(surrogate);
	surrogate->terms.quota = surrogate->lease ? surrogate->bucket->config.access.quota : 0;
	notify(surrogate);
}

struct surrogate *surrogate_new(const struct surrogate_host *host, const char *url, const char *token,
				bool discovered, const struct bucket_config *config)
{
	struct surrogate *surrogate = g_new0(struct surrogate, 1);
	surrogate->url = g_strdup(url);
	surrogate->token = g_strdup(token);
	surrogate->discovered = discovered;
	surrogate->reason = g_strdup("");
	surrogate->http = http_new(host->loop, discovered ? REACH_SPECIAL : REACH_LOOPBACK);
	surrogate->priv = g_new0(struct surrogate_private, 1);
	surrogate->priv->host = *host;
	surrogate->priv->last_loss = surrogate->priv->rest_until = -DAY;
	surrogate_load(surrogate);
	if (config) {
		surrogate->bucket =
			bucket_new(&(struct bucket_host){host->loop, host->workers, surrogate->http,
							 on_bucket_changed, notify, surrogate},
				   config);
		on_bucket_changed(surrogate);
	}
	surrogate->priv->adopt_after = surrogate->priv->dropped_until ? INT64_MAX : 0;
	surrogate_save(surrogate);
	if (surrogate->priv->dropped_until > clock_wall())
		set_state(surrogate, SURROGATE_DROPPED,
			  "it misbehaved a short while ago; `surrogate add` forgives it");
	call_after(surrogate, 0);
	return surrogate;
}

void surrogate_free(struct surrogate *surrogate)
{
	surrogate_cancel_call(surrogate);
	timer_stop(&surrogate->priv->next_call);
	timer_stop(&surrogate->priv->pause);
	g_clear_pointer(&surrogate->bucket, bucket_free);
	http_free(surrogate->http);
	g_free(surrogate->priv);
	g_free(surrogate->url);
	g_free(surrogate->token);
	g_free(surrogate->reason);
	g_free(surrogate);
}
