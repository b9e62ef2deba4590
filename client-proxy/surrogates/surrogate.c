#include "client-proxy/surrogates/surrogate.h"

#include <errno.h>
#include <sodium.h>
#include <string.h>

#include "common/base/log.h"

#define CALL_WITHIN (4 * SECOND)
#define HEARTBEAT (20 * SECOND) /* keeps a connection warm, and finds a wiped surrogate */
#define AWAY_AFTER (20 * SECOND)
#define DROP_MAX HOUR
#define LOSSES_FORGOTTEN_AFTER (10 * MINUTE)
#define ONE_LOSS_LASTS SECOND

enum { FIRST_SAMPLES = 3, RECENT_SAMPLES = 8, REPLAYS_MAX = 3, LOSSES_TOLERATED = 3, PAUSES_TOLERATED = 4 };

struct surrogate_private {
	struct surrogate_host host;
	struct transfer *call; /* register, renew or deregister */
	struct surrogate_keypair keypair;
	struct timer next_call, pause;
	bool terms_outdated; /* since the call was sent */
	unsigned replays;    /* these three count calls or uploads in a row */
	unsigned failures, pauses;
	unsigned rests, losses;
	int64_t failing_since, rest_until, last_loss;
	int64_t adopt_after;
	int64_t dropped_until; /* by the wall clock, since it outlasts the mount */
};

static void make_call(void *context);

static int64_t backoff(int64_t first, unsigned times, int64_t max)
{
	return MIN(first << MIN(times, 20), max);
}

static void notify(struct surrogate *surrogate)
{
	surrogate->priv->host.changed(surrogate->priv->host.context);
}

static void save(struct surrogate *surrogate)
{
	db_run(surrogate->priv->host.db,
	       "INSERT INTO surrogates VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, 0, ?8) ON CONFLICT(url) DO UPDATE "
	       "SET"
	       " token = ?2, discovered = ?3, lease = ?4, id = ?5, key = ?6, quota = ?7, dropped_until = ?8",
	       "ssdibbii", surrogate->url, surrogate->token, surrogate->discovered, surrogate->lease,
	       surrogate->session.id, sizeof surrogate->session.id, surrogate->session.key,
	       sizeof surrogate->session.key, surrogate->terms.quota, surrogate->priv->dropped_until);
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

static void on_deregistered(void *context, G_GNUC_UNUSED const struct http_reply *reply)
{
	struct surrogate *surrogate = context;
	surrogate->priv->call = NULL;
	if (surrogate->state == SURROGATE_LEAVING)
		set_state(surrogate, SURROGATE_LEFT, "");
	else
		call_after(surrogate, 0);
}

/* Forgets the lease, if there is one, and schedules the next call. */
static void end_lease(struct surrogate *surrogate, bool deregister)
{
	static const struct http_events events = {.done = on_deregistered};
	struct surrogate_private *priv = surrogate->priv;
	g_clear_pointer(&priv->call, http_cancel);
	if (deregister && surrogate->lease) {
		struct surrogate_request request;
		surrogate_deregister(&request, &surrogate->session);
		priv->call = surrogate_send(surrogate->http, surrogate->url, &request, CALL_WITHIN, &events,
					    surrogate);
	}
	surrogate->lease = 0;
	surrogate->terms = (struct surrogate_terms){0};
	surrogate->terms_fresh = false;
	surrogate->bandwidth = (struct bandwidth_meter){0};
	sodium_memzero(&surrogate->session, sizeof surrogate->session);
	save(surrogate);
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

static void call_failed(struct surrogate *surrogate, int error, const char *why)
{
	struct surrogate_private *priv = surrogate->priv;
	int64_t now = clock_now();
	if (!priv->failures++)
		priv->failing_since = now;
	surrogate->answers = false;
	http_close_connections(surrogate->http);
	int64_t failing_for = now - priv->failing_since;
	bool refused = error == -EACCES || error == -EBUSY || error == -ENOSPC;
	bool silent = error == -EHOSTUNREACH || error == -ETIMEDOUT;
	g_autofree char *reason = g_strconcat(silent ? "it does not answer: " : "", why, NULL);
	if (surrogate->lease && failing_for < AWAY_AFTER)
		set_state(surrogate, SURROGATE_RESTING, reason);
	else
		set_state(surrogate, refused ? SURROGATE_REFUSED : SURROGATE_AWAY, reason);
	int64_t longest = failing_for < 5 * MINUTE ? 5 * SECOND : MINUTE;
	call_after(surrogate, error == -EACCES ? MINUTE : backoff(SECOND / 4, priv->failures, longest));
}

static void call_succeeded(struct surrogate *surrogate, int64_t round_trip)
{
	struct surrogate_private *priv = surrogate->priv;
	int64_t now = clock_now(), renew_after = MIN(surrogate->terms.lease / 3, HEARTBEAT);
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

static void on_registered(void *context, const struct http_reply *reply)
{
	struct surrogate *surrogate = context;
	struct surrogate_private *priv = surrogate->priv;
	g_autofree char *why = NULL;
	priv->call = NULL;
	size_t size;
	const void *body = g_bytes_get_data(reply->body, &size);
	struct surrogate_terms terms;
	int error = surrogate_outcome(NULL, reply, &why);
	if (error == -ENOENT || (!error && surrogate_parse_registration(&priv->keypair, body, size,
									&surrogate->session, &terms))) {
		call_failed(surrogate, -EPROTO, "what answers there is not a surrogate; check the URL");
	} else if (error) {
		call_failed(surrogate, error, why);
	} else {
		randombytes_buf(&surrogate->lease, sizeof surrogate->lease);
		surrogate->lease = surrogate->lease >> 1 | 1;
		surrogate->terms = terms;
		save(surrogate);
		call_succeeded(surrogate, reply->wait);
	}
	sodium_memzero(&priv->keypair, sizeof priv->keypair);
}

static void on_renewed(void *context, const struct http_reply *reply)
{
	struct surrogate *surrogate = context;
	struct surrogate_private *priv = surrogate->priv;
	g_autofree char *why = NULL;
	uint64_t quota = surrogate->terms.quota;
	priv->call = NULL;
	int error = surrogate_outcome_terms(&surrogate->session, reply, &surrogate->terms, &why);
	if (!error) {
		if (surrogate->terms.quota != quota)
			save(surrogate);
		call_succeeded(surrogate, reply->wait);
	} else if (error == -EAGAIN && priv->replays++ < REPLAYS_MAX) {
		call_after(surrogate, 0);
	} else if (error != -ENOKEY) {
		call_failed(surrogate, error, why);
	} else if (!count_loss(surrogate)) {
		end_lease(surrogate, false);
		set_state(surrogate, SURROGATE_CONNECTING, why);
	}
}

/* Renews the lease, or registers if there is none. A dropped surrogate first waits out its time. */
static void make_call(void *context)
{
	static const struct http_events renewal = {.done = on_renewed},
					registration = {.done = on_registered};
	struct surrogate *surrogate = context;
	struct surrogate_private *priv = surrogate->priv;
	if (priv->call || surrogate->state >= SURROGATE_LEAVING)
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
	struct surrogate_request request;
	if (surrogate->lease)
		surrogate_renew(&request, &surrogate->session);
	else
		surrogate_register(&request, &priv->keypair, surrogate->token);
	priv->terms_outdated = false;
	priv->call = surrogate_send(surrogate->http, surrogate->url, &request, CALL_WITHIN,
				    surrogate->lease ? &renewal : &registration, surrogate);
}

static void on_check_due(void *context)
{
	struct surrogate *surrogate = context;
	if (surrogate->priv->call) /* that call was sent too early to show the change */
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
	g_clear_pointer(&priv->call, http_cancel);
	http_close_connections(surrogate->http);
	set_state(surrogate, SURROGATE_RESTING, reason);
	surrogate_renew_within(surrogate, SECOND / 4);
}

bool surrogate_may_adopt(const struct surrogate *surrogate)
{
	return clock_now() >= surrogate->priv->adopt_after;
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
	save(surrogate);
}

void surrogate_reset_faults(struct surrogate *surrogate)
{
	struct surrogate_private *priv = surrogate->priv;
	priv->dropped_until = priv->rest_until = 0;
	priv->losses = priv->rests = priv->pauses = priv->failures = 0;
	end_pause(surrogate);
	save(surrogate);
	if (surrogate->state != SURROGATE_ACTIVE) {
		g_clear_pointer(&priv->call, http_cancel);
		set_state(surrogate, SURROGATE_CONNECTING, "");
	}
	surrogate_renew_within(surrogate, 0);
}

void surrogate_leave(struct surrogate *surrogate)
{
	end_lease(surrogate, true);
	db_run(surrogate->priv->host.db, "DELETE FROM surrogates WHERE url = ?", "s", surrogate->url);
	set_state(surrogate, surrogate->priv->call ? SURROGATE_LEAVING : SURROGATE_LEFT, "");
}

bool surrogate_is_standby(const struct surrogate *surrogate)
{
	return surrogate->state == SURROGATE_ACTIVE && surrogate->standby;
}

const char *surrogate_reason(const struct surrogate *surrogate)
{
	if (surrogate_is_standby(surrogate) && !*surrogate->reason)
		return "it is too far away to help; `stagefs stage --to URL` fills it all the same";
	return surrogate->reason;
}

GPtrArray *surrogate_stored_urls(struct db *db)
{
	GPtrArray *urls = g_ptr_array_new_with_free_func(g_free);
	DB_EACH(row, db, "SELECT url FROM surrogates ORDER BY rowid", "")
		g_ptr_array_add(urls, g_strdup(db_column_string(row, 0)));
	return urls;
}

bool surrogate_was_discovered(struct db *db, const char *url)
{
	return db_int(db, "SELECT discovered FROM surrogates WHERE url = ?", "s", url);
}

void surrogate_save_counted(struct db *db, uint64_t lease, bool counted)
{
	db_run(db, "UPDATE surrogates SET counted = ? WHERE lease = ?", "di", counted, lease);
}

static void load(struct surrogate *surrogate)
{
	DB_EACH(row, surrogate->priv->host.db,
		"SELECT token, lease, id, key, quota, dropped_until FROM surrogates WHERE url = ?", "s",
		surrogate->url) {
		size_t id_size, key_size;
		const uint8_t *id = db_column_blob(row, 2, &id_size),
			      *key = db_column_blob(row, 3, &key_size);
		if (!surrogate->token)
			surrogate->token = g_strdup(db_column_string(row, 0));
		surrogate->priv->dropped_until = db_column_int(row, 5);
		if (id_size != SURROGATE_ID_SIZE || key_size != SURROGATE_KEY_SIZE)
			continue;
		surrogate->lease = db_column_int(row, 1);
		surrogate->terms.quota = db_column_int(row, 4);
		surrogate_session_init(&surrogate->session, id, key, SENDER_CLIENT);
	}
}

struct surrogate *surrogate_new(const struct surrogate_host *host, const char *url, const char *token,
				bool discovered)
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
	load(surrogate);
	surrogate->priv->adopt_after = surrogate->priv->dropped_until ? INT64_MAX : 0;
	save(surrogate);
	if (surrogate->priv->dropped_until > clock_wall())
		set_state(surrogate, SURROGATE_DROPPED,
			  "it misbehaved a short while ago; `surrogate add` forgives it");
	call_after(surrogate, 0);
	return surrogate;
}

void surrogate_free(struct surrogate *surrogate)
{
	g_clear_pointer(&surrogate->priv->call, http_cancel);
	timer_stop(&surrogate->priv->next_call);
	timer_stop(&surrogate->priv->pause);
	http_free(surrogate->http);
	g_free(surrogate->priv);
	g_free(surrogate->url);
	g_free(surrogate->token);
	g_free(surrogate->reason);
	g_free(surrogate);
}
