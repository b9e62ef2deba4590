#include "client-proxy/link/link.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/link/internal.h"
#include "client-proxy/link/passwords.h"
#include "client-proxy/link/stored_exclusions.h"
#include "client-proxy/state/state.h"
#include "common/base/log.h"

#define RETRY_MIN (100 * MILLISECOND)
#define RETRY_MAX (3 * SECOND)
#define RETRY_SLOWLY (30 * SECOND)    /* when rejected, or when every attempt starts an ssh */
#define RETRY_LOGIN_MAX (10 * MINUTE) /* fail2ban bans for five refused logins in ten minutes */
#define GRACE (1500 * MILLISECOND)
#define FIRST_GRACE (3 * SECOND)
#define PROMPT_GRACE (20 * SECOND) /* for ssh to get as far as asking for a password */
#define ANSWER_DEADLINE (90 * SECOND)

static void dial(void *context);

static void end_grace(void *context)
{
	struct link *link = context;
	timer_stop(&link->grace);
	link->may_return = false;
	observers_notify_once(&link->waiters);
}

static void start_grace(struct link *link, int64_t grace)
{
	link->may_return = true;
	timer_start(&link->grace, link->loop, grace, end_grace, link);
}

static bool login_has_prompted(const struct link *link)
{
	return link->source->login && passwords_were_needed(link->source->login->passwords);
}

/* The mount does not start offline while a password is being typed, or the pump copied. */
static void end_first_grace(void *context)
{
	struct link *link = context;
	if (login_has_prompted(link) || (link->source->login && link->source->login->has_copied))
		timer_start(&link->grace, link->loop, SECOND, end_first_grace, link);
	else
		end_grace(link);
}

static void notify_observers(struct link *link)
{
	OBSERVERS_EACH(each, &link->observers)
		((link_fn)each.call)(each.context, link->phase == UP);
}

void link_drop(struct link *link, const char *reason)
{
	bool was_up = link->phase == UP;
	char *down_reason = printable(reason);
	if (was_up && !link->offline)
		log_line("lost the pump: %s", down_reason);
	g_free(link->down_reason);
	link->down_reason = down_reason;
	link->phase = DOWN;
	g_clear_pointer(&link->extras, extra_connections_free);
	g_clear_pointer(&link->dial, dial_free);
	timer_stop(&link->watchdog);
	timer_stop(&link->retry);

	/* A link that drops right after it came up gets no grace period and no immediate retry. */
	bool was_steady = was_up && clock_now() - link->opened_at > SECOND;
	if (was_steady)
		link->retry_delay = 0;
	if (was_steady && !link->offline && !link->rejected)
		start_grace(link, GRACE);
	else
		end_grace(link);
	link_fail_requests(link);
	if (was_up)
		notify_observers(link);
	if (link->offline)
		return;
	timer_start(&link->retry, link->loop,
		    link->rejected ? MAX(RETRY_SLOWLY, link->login_delay) : link->retry_delay, dial, link);
	link->retry_delay =
		CLAMP(2 * link->retry_delay, RETRY_MIN, link->source->ssh ? RETRY_SLOWLY : RETRY_MAX);
}

/* Samples the round-trip time, and drops a pump that sends heartbeats but does not answer requests. */
static void watchdog(void *context)
{
	struct link *link = context;
	int64_t since = link->phase == UP ? clock_now() : link->opened_at;
	if (clock_now() - MIN(since, link_requests_oldest(link)) > ANSWER_DEADLINE) {
		link_drop(link, "the pump does not answer; its disk may be stuck");
		return;
	}
	link_latency(link);
	timer_start(&link->watchdog, link->loop, 2 * SECOND, watchdog, link);
}

static void on_opened(void *context, G_GNUC_UNUSED const uint8_t *peer_key)
{
	struct link *link = context;
	link->phase = GREETING;
	link->opened_at = clock_now();
	link->heartbeats = 0;
	link->login_delay = 0;
	const struct ssh_login *login = link->source->login;
	if (login)
		state_set(link->db, "login prompts", login_has_prompted(link));
	if (login && login->export_paths)
		state_set_text(link->db, "export paths", login->export_paths);
	tunnel_set_log_first(dial_tunnel(link->dial), link->log_first);
	tunnel_send(dial_tunnel(link->dial), LANE_NAMES, link_make_hello(link, false));
	timer_start(&link->watchdog, link->loop, SECOND, watchdog, link);
}

static GByteArray *make_extra_hello(void *link)
{
	return link_make_hello(link, true);
}

static void send_read(void *link, GByteArray *request)
{
	link_send(link, LANE_URGENT, request);
}

static void on_extra_reply(void *context, uint32_t tag, struct reader *body)
{
	link_take_reply(context, tag, body);
	if (body->failed)
		link_drop(context, "the pump sent a malformed message");
}

static int64_t round_trip(void *link)
{
	return latency_estimate(link_latency(link));
}

static void come_up(struct link *link)
{
	link->phase = UP;
	/* Over ssh the pump can only guess what its end sends with. */
	if (link_has_feature(link, FEATURE_EXTRA_CONNECTIONS) &&
	    (!link->welcome.has_bbr || link_is_over_ssh(link)))
		link->extras = extra_connections_new(&(struct extra_connections_host){
			link->loop, link->source, link->identity, &link->extra_login_refused,
			make_extra_hello, send_read, on_extra_reply, round_trip, link});
	link_note_use(link);
	link->rejected = false;
	link->down_reason[0] = 0;
	notify_observers(link);
	state_set(link->db, "epoch", link->epoch);
	state_set(link->db, "export place", (int64_t)link->reached.place);
	state_set(link->db, "export folder", (int64_t)link->reached.folder);
	end_grace(link);
}

static void on_message(void *context, uint8_t type, uint32_t tag, struct reader *body)
{
	struct link *link = context;
	if (type == MSG_REFUSAL) {
		link->rejected = wire_get_u8(body) != REFUSED_FOR_NOW;
		link_drop(link, wire_get_string(body, 2 * (size_t)PATH_LENGTH_MAX));
		return;
	}
	/* An old pump refuses --exclude, but a wrapper around it might drop the option. */
	if (type == MSG_CAUGHT_UP && link->source->asks_exclusions && !link->exclusions) {
		link->rejected = true;
		link_drop(link, "the pump has ignored -o exclude; upgrade it, or check pump_command");
		return;
	}
	bool has_cursor = type == MSG_CALLBACKS || type == MSG_CAUGHT_UP;
	uint64_t cursor = has_cursor ? wire_get_u64(body) : 0;
	if (type == MSG_DATA && link->extras)
		extra_connections_note_data(link->extras, tag, body->left);
	if (type == MSG_WELCOME)
		link_take_welcome(link, body);
	else if (link->phase < CATCHING_UP || (type == MSG_CAUGHT_UP && link->phase == UP))
		wire_require(body, false);
	else if (type == MSG_EXCLUSIONS)
		link_set_exclusions(link, exclusions_get(body));
	else if (tag)
		link_take_reply(link, tag, body);
	else if (link->handlers[type].call)
		link->handlers[type].call(link->handlers[type].context, body);
	if (body->failed) {
		state_set(link->db, "epoch", 0);
		link_drop(link, "the pump sent a malformed message");
		return;
	}
	if (has_cursor)
		state_set(link->db, "cursor", cursor);
	if (type == MSG_CAUGHT_UP)
		come_up(link);
}

static void on_drained(void *context)
{
	struct link *link = context;
	if (link->phase == UP && link->sender.drained)
		link->sender.drained(link->sender.context);
}

static void on_closed(void *context, int error, const char *reason)
{
	struct link *link = context;
	link->rejected = error == -EKEYREJECTED || error == -ENOENT;
	bool is_refused_login = error == -EKEYREJECTED && link->source->ssh;
	link->login_delay =
		is_refused_login ? CLAMP(4 * link->login_delay, RETRY_SLOWLY, RETRY_LOGIN_MAX) : 0;
	if (login_has_prompted(link))
		state_set(link->db, "login prompts", true);
	link_drop(link, reason);
}

static void dial(void *context)
{
	static const struct tunnel_events events = {on_opened, on_message, on_drained, on_closed};
	struct link *link = context;
	link->phase = DIALLING;
	link->dial = dial_start(link->loop, link->source, link->identity, &events, link);
}

struct link *link_new(struct loop *loop, struct db *db, const struct source *source,
		      const struct identity *identity, bool paired)
{
	struct link *link = g_new(struct link, 1);
	char *device = state_get_text(db, "device");
	*link = (struct link){
		.loop = loop,
		.db = db,
		.source = source,
		.identity = identity,
		.down_reason = g_strdup("the pump has not answered yet"),
		.device = device ? device : g_strdup(""),
		.welcome.read_only = state_get(db, "read only"),
		.exclusions = stored_exclusions_load(db),
		.requests = g_hash_table_new(NULL, NULL),
	};
	int64_t grace = !paired ? 10 * MINUTE : state_get(db, "login prompts") ? PROMPT_GRACE : FIRST_GRACE;
	link->may_return = true;
	timer_start(&link->grace, loop, grace, end_first_grace, link);
	timer_start(&link->retry, loop, 0, dial, link);
	return link;
}

void link_free(struct link *link)
{
	link_set_offline(link, true);
	g_hash_table_unref(link->requests);
	observers_clear(&link->observers);
	observers_clear(&link->waiters);
	g_free(link->down_reason);
	exclusions_free(link->exclusions);
	g_free(link->device);
	g_free(link->wrong_export);
	g_free(link);
}

void link_set_offline(struct link *link, bool offline)
{
	link->offline = offline;
	if (offline)
		link_drop(link, "the mount was taken offline; `stagefs online` brings it back");
	else
		link_retry_now(link);
}

void link_retry_now(struct link *link)
{
	if (link->offline || link->phase == UP)
		return;
	start_grace(link, FIRST_GRACE);
	/* An attempt that began while the network was away may be sitting out a long retransmission timer. */
	if (link->phase == DOWN || (link->phase == DIALLING && !link->source->ssh)) {
		g_clear_pointer(&link->dial, dial_free);
		link->phase = DOWN;
		timer_start(&link->retry, link->loop, 0, dial, link);
	}
}

bool link_is_up(const struct link *link)
{
	return link->phase == UP;
}

bool link_may_return(const struct link *link)
{
	return link->may_return;
}

void link_await(struct link *link, task_fn call, void *context)
{
	observers_add(&link->waiters, (observer_fn)call, context);
}

bool link_is_rejected(const struct link *link)
{
	return link->rejected;
}

const char *link_down_reason(const struct link *link)
{
	return link->down_reason;
}

bool link_is_over_ssh(const struct link *link)
{
	return link->source->ssh;
}

char **link_export_paths(const struct link *link)
{
	g_autofree char *lines = state_get_text(link->db, "export paths");
	return g_strsplit(lines ? lines : "", "\n", -1);
}

bool link_has_bbr(const struct link *link)
{
	return link_is_up(link) && tunnel_has_bbr(dial_tunnel(link->dial));
}

const char *link_device(const struct link *link)
{
	return link->device;
}

const struct welcome *link_welcome(const struct link *link)
{
	return &link->welcome;
}

const struct exclusions *link_exclusions(const struct link *link)
{
	return link->exclusions;
}

bool link_has_feature(const struct link *link, uint64_t feature)
{
	return link->welcome.features & feature;
}

const struct latency *link_latency(struct link *link)
{
	uint64_t count = link->heartbeats;
	int64_t round_trip = link->phase >= GREETING ? tunnel_round_trip(dial_tunnel(link->dial), &count) : 0;
	if (round_trip && count != link->heartbeats)
		latency_add(&link->latency, round_trip);
	link->heartbeats = count;
	return &link->latency;
}

struct bandwidth_meter *link_bandwidth(struct link *link)
{
	return &link->bandwidth;
}

void link_watch(struct link *link, link_fn changed, void *context)
{
	observers_add(&link->observers, (observer_fn)changed, context);
}

void link_unwatch(struct link *link, const void *context)
{
	observers_remove(&link->observers, context);
	observers_remove(&link->waiters, context);
}

void link_handle(struct link *link, uint8_t type, void (*handler)(void *context, struct reader *body),
		 void *context)
{
	link->handlers[type].call = handler;
	link->handlers[type].context = context;
}

void link_set_sender(struct link *link, const struct link_sender *sender)
{
	link->sender = *sender;
}

void link_set_lock_holders(struct link *link, void (*put)(void *context, GByteArray *hello), void *context)
{
	link->put_lock_holders = put;
	link->locks = context;
}

size_t link_queued(const struct link *link, enum lane lane)
{
	return tunnel_queued(dial_tunnel(link->dial), lane);
}

uint64_t link_rate(const struct link *link)
{
	return link_is_up(link) ? tunnel_rate(dial_tunnel(link->dial)) : 0;
}

bool link_is_log_first(const struct link *link)
{
	return link->log_first;
}

void link_set_log_first(struct link *link, bool first)
{
	link->log_first = first;
	if (link->phase >= GREETING)
		tunnel_set_log_first(dial_tunnel(link->dial), first);
}

void link_note_use(struct link *link)
{
	link->used_at = clock_now();
}

int64_t link_idle_for(const struct link *link)
{
	return link_is_up(link) && link_queued(link, LANE_LOG) ? 0 : clock_now() - link->used_at;
}

void link_send(struct link *link, enum lane lane, GByteArray *message)
{
	if (lane == LANE_LOG)
		link_note_use(link);
	tunnel_send(dial_tunnel(link->dial), lane, message);
}

void link_send_background_read(struct link *link, GByteArray *request)
{
	if (link->extras)
		extra_connections_send(link->extras, link->last_tag, request);
	else
		send_read(link, request);
}

unsigned link_connections(const struct link *link)
{
	return link_is_up(link) + (link->extras ? extra_connections_count(link->extras) : 0);
}
