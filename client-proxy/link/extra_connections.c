#include "client-proxy/link/extra_connections.h"

#include <errno.h>

#include "common/base/log.h"
#include "common/proto/protocol.h"

#define TICK (500 * MILLISECOND)
#define ROUND_TRIP_MIN (10 * MILLISECOND) /* a shorter link recovers from a loss at once */
#define REST (10 * MINUTE)		  /* after they have failed, or have not helped */
#define GAIN_MIN 1.3

enum {
	BUSY_TICKS = 2, /* to measure the main connection alone */
	TRIAL_TICKS = 6,
	IDLE_TICKS = 10,
	/* With more bytes than this in each round trip, losses are too rare to be what limits a connection.
	 */
	WINDOW_MAX = 192 * 1024,
};

struct extra_connection {
	struct extra_connections *extras;
	struct dial *dial;    /* NULL if it is closed */
	GHashTable *requests; /* copies of those that await a reply, by tag */
	bool is_ready;
};

struct extra_connections {
	struct extra_connections_host host;
	struct extra_connection all[EXTRA_CONNECTIONS_MAX];
	GHashTable *on_main; /* tags of the background READs there */
	enum { ALONE, ON_TRIAL, HELPING } phase;
	unsigned busy_ticks, idle_ticks;
	uint64_t bytes; /* received in the busy ticks so far */
	double rate_alone;
	int64_t rest_until;
	struct timer tick;
};

static void send_on_main(struct extra_connections *extras, uint32_t tag, GByteArray *request)
{
	g_hash_table_add(extras->on_main, GUINT_TO_POINTER(tag));
	extras->host.send(extras->host.context, request);
}

static int move_to_main(void *tag, void *request, void *extras)
{
	send_on_main(extras, GPOINTER_TO_UINT(tag), request);
	return true;
}

static void close_one(struct extra_connection *extra)
{
	extra->is_ready = false;
	g_clear_pointer(&extra->dial, dial_free);
	g_hash_table_foreach_steal(extra->requests, move_to_main, extra->extras);
}

static void start_phase(struct extra_connections *extras, int phase)
{
	extras->phase = phase;
	extras->bytes = extras->busy_ticks = 0;
}

static void close_all(struct extra_connections *extras, int64_t rest)
{
	for (int i = 0; i < EXTRA_CONNECTIONS_MAX; i++)
		close_one(&extras->all[i]);
	extras->rest_until = clock_now() + rest;
	start_phase(extras, ALONE);
}

static void on_closed(void *context, int error, const char *reason)
{
	struct extra_connection *extra = context;
	log_debug("an extra connection has closed: %s", reason);
	/* A refused login is not repeated: servers ban for that. */
	*extra->extras->host.login_refused |= error == -EKEYREJECTED;
	close_all(extra->extras, REST);
}

static void on_opened(void *context, G_GNUC_UNUSED const uint8_t *peer_key)
{
	struct extra_connection *extra = context;
	const struct extra_connections_host *host = &extra->extras->host;
	tunnel_send(dial_tunnel(extra->dial), LANE_NAMES, host->hello(host->context));
}

static void open_one(struct extra_connection *extra);

/* The others are opened only once the first has shown that a login needs no password. */
static void on_welcome(struct extra_connection *extra)
{
	struct extra_connections *extras = extra->extras;
	extra->is_ready = true;
	for (int i = 1; extra == extras->all && i < EXTRA_CONNECTIONS_MAX; i++)
		open_one(&extras->all[i]);
	start_phase(extras, ON_TRIAL);
}

static void on_message(void *context, uint8_t type, uint32_t tag, struct reader *body)
{
	struct extra_connection *extra = context;
	struct extra_connections *extras = extra->extras;
	GByteArray *request = g_hash_table_lookup(extra->requests, GUINT_TO_POINTER(tag));
	if (type == MSG_WELCOME && !extra->is_ready) {
		on_welcome(extra);
		return;
	}
	if (type != MSG_DATA || !request) {
		on_closed(extra, -EPROTO, "the pump has refused it");
		return;
	}
	g_hash_table_steal(extra->requests, GUINT_TO_POINTER(tag));
	/* Over ssh this is another process of the pump, which lacks the files that the main one holds. */
	struct reader head = *body;
	if (wire_get_u32(&head) || head.failed) {
		send_on_main(extras, tag, request);
		return;
	}
	g_byte_array_unref(request);
	extras->bytes += body->left;
	extras->host.reply(extras->host.context, tag, body);
}

static void open_one(struct extra_connection *extra)
{
	static const struct tunnel_events events = {on_opened, on_message, NULL, on_closed};
	const struct extra_connections_host *host = &extra->extras->host;
	extra->dial = dial_start_extra(host->loop, host->source, host->identity, &events, extra);
}

static unsigned count_waiting(const struct extra_connections *extras)
{
	unsigned count = g_hash_table_size(extras->on_main);
	for (int i = 0; i < EXTRA_CONNECTIONS_MAX; i++)
		count += g_hash_table_size(extras->all[i].requests);
	return count;
}

static void judge_rate(struct extra_connections *extras)
{
	double rate = (double)extras->bytes * SECOND / (double)(extras->busy_ticks * TICK);
	if (extras->phase == ALONE && extras->busy_ticks >= BUSY_TICKS) {
		int64_t round_trip = extras->host.round_trip(extras->host.context);
		bool may_help = round_trip >= ROUND_TRIP_MIN && rate > 0 &&
				rate * (double)round_trip / SECOND < WINDOW_MAX;
		if (may_help && !*extras->host.login_refused && clock_now() >= extras->rest_until &&
		    !extras->all[0].dial) {
			extras->rate_alone = rate;
			open_one(extras->all);
		}
		start_phase(extras, ALONE);
	} else if (extras->phase == ON_TRIAL && extras->busy_ticks >= TRIAL_TICKS) {
		log_debug("%.0f bytes a second with extra connections, and %.0f without", rate,
			  extras->rate_alone);
		if (rate < GAIN_MIN * extras->rate_alone)
			close_all(extras, REST);
		else
			start_phase(extras, HELPING);
	}
}

static void on_tick(void *context)
{
	struct extra_connections *extras = context;
	if (count_waiting(extras)) {
		extras->idle_ticks = 0;
		extras->busy_ticks++;
		judge_rate(extras);
	} else {
		start_phase(extras, extras->phase);
		extras->idle_ticks++;
	}
	if (extras->idle_ticks < IDLE_TICKS)
		timer_start(&extras->tick, extras->host.loop, TICK, on_tick, extras);
	else if (extras->all[0].dial)
		close_all(extras, 0);
}

void extra_connections_send(struct extra_connections *extras, uint32_t tag, GByteArray *request)
{
	struct extra_connection *best = NULL;
	unsigned fewest = g_hash_table_size(extras->on_main);
	for (struct extra_connection *each = extras->all; each < extras->all + EXTRA_CONNECTIONS_MAX;
	     each++) {
		if (each->is_ready && g_hash_table_size(each->requests) <= fewest) {
			best = each;
			fewest = g_hash_table_size(each->requests);
		}
	}
	extras->idle_ticks = 0;
	timer_within(&extras->tick, extras->host.loop, TICK, on_tick, extras);
	if (!best) {
		send_on_main(extras, tag, request);
		return;
	}
	g_hash_table_insert(best->requests, GUINT_TO_POINTER(tag),
			    g_byte_array_append(g_byte_array_new(), request->data, request->len));
	tunnel_send(dial_tunnel(best->dial), LANE_URGENT, request);
}

void extra_connections_note_data(struct extra_connections *extras, uint32_t tag, size_t size)
{
	g_hash_table_remove(extras->on_main, GUINT_TO_POINTER(tag));
	extras->bytes += extras->tick.place ? size : 0;
}

unsigned extra_connections_count(const struct extra_connections *extras)
{
	unsigned count = 0;
	for (int i = 0; i < EXTRA_CONNECTIONS_MAX; i++)
		count += extras->all[i].is_ready;
	return count;
}

struct extra_connections *extra_connections_new(const struct extra_connections_host *host)
{
	struct extra_connections *extras = g_new(struct extra_connections, 1);
	*extras = (struct extra_connections){.host = *host, .on_main = g_hash_table_new(NULL, NULL)};
	for (int i = 0; i < EXTRA_CONNECTIONS_MAX; i++)
		extras->all[i] = (struct extra_connection){
			extras, .requests = g_hash_table_new_full(NULL, NULL, NULL,
								  (GDestroyNotify)g_byte_array_unref)};
	return extras;
}

void extra_connections_free(struct extra_connections *extras)
{
	timer_stop(&extras->tick);
	for (int i = 0; i < EXTRA_CONNECTIONS_MAX; i++) {
		g_clear_pointer(&extras->all[i].dial, dial_free);
		g_hash_table_unref(extras->all[i].requests);
	}
	g_hash_table_unref(extras->on_main);
	g_free(extras);
}
