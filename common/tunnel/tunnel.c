#include "common/tunnel/tunnel.h"

#include <errno.h>

#include "common/base/log.h"
#include "common/base/units.h"
#include "common/tunnel/connector.h"
#include "common/tunnel/frame_writer.h"
#include "common/tunnel/heartbeat.h"

#define OPEN_TIMEOUT (10 * SECOND)
#define OPEN_TIMEOUT_STREAMS (2 * MINUTE) /* ssh may be asking for a password */
enum { READS_PER_PASS = 32 };

enum phase {
	CONNECTING,
	HANDSHAKING,
	AWAITING_PREFACE, /* over streams, where nothing else shows that the peer is there */
	OPEN,
	CLOSED,
};

struct tunnel {
	struct loop *loop;
	struct tunnel_events events;
	void *context;
	enum phase phase;
	int64_t created;

	const struct identity *identity;
	uint8_t pinned_key[PUBLIC_KEY_SIZE];
	struct connector *connector;
	struct transport *transport;
	struct watch readable, writable;
	struct timer flush_timer; /* while it is pending, small messages collect to leave in one packet */
	struct timer alarm;	  /* the timeout for opening, and after that the next heartbeat check */

	struct frame_writer frame_writer;
	struct inbox *inbox;
	struct heartbeat heartbeat;
	int64_t round_trip;
	uint64_t round_trips;

	int error; /* once set, nothing more is written, and `closed` is on its way */
	char *why;
	bool busy, freed; /* an event handler may call tunnel_free while `advance` is running */

	size_t input_size;
	uint8_t input[2 * FRAME_MAX];
};

static void on_flush_timer(void *context);
static void on_alarm(void *context);
static void on_ready(void *context, uint32_t events);

static int64_t age(const struct tunnel *tunnel)
{
	return clock_now() - tunnel->created;
}

static int64_t time_suspended(void)
{
	struct timespec awake;
	clock_gettime(CLOCK_MONOTONIC, &awake);
	return clock_now() - clock_from_timespec(awake);
}

static void hang_up(struct tunnel *tunnel)
{
	tunnel->phase = CLOSED;
	timer_stop(&tunnel->flush_timer);
	timer_stop(&tunnel->alarm);
	watch_stop(&tunnel->readable);
	watch_stop(&tunnel->writable);
	g_clear_pointer(&tunnel->connector, connector_free);
	g_clear_pointer(&tunnel->transport, transport_free);
}

static void destroy(struct tunnel *tunnel)
{
	frame_writer_clear(&tunnel->frame_writer);
	inbox_free(tunnel->inbox);
	g_free(tunnel->why);
	g_free(tunnel);
}

static void watch_writable(struct tunnel *tunnel, bool wanted)
{
	if (wanted)
		watch_start(&tunnel->writable, tunnel->loop, transport_out(tunnel->transport), EPOLLOUT,
			    on_ready, tunnel);
	else
		watch_stop(&tunnel->writable);
}

static void flush(struct tunnel *tunnel)
{
	if (tunnel->error || (tunnel->phase != OPEN && tunnel->phase != AWAITING_PREFACE))
		return;
	int result = frame_writer_flush(&tunnel->frame_writer, tunnel->transport, age(tunnel), &tunnel->why);
	watch_writable(tunnel, result == -EAGAIN);
	if (result != -EAGAIN)
		tunnel->error = result;
}

static void set_alarm(struct tunnel *tunnel)
{
	timer_within(&tunnel->alarm, tunnel->loop, heartbeat_due(&tunnel->heartbeat) - age(tunnel), on_alarm,
		     tunnel);
}

static void mark_open(struct tunnel *tunnel)
{
	tunnel->phase = OPEN;
	tunnel->heartbeat.heard = tunnel->heartbeat.beat = age(tunnel);
	tunnel->heartbeat.asleep = time_suspended();
	tunnel->frame_writer.heartbeat_due = true;
	timer_stop(&tunnel->alarm);
	set_alarm(tunnel);
	flush(tunnel);
	tunnel->events.opened(tunnel->context, transport_peer_key(tunnel->transport));
}

static int take_pong(struct tunnel *tunnel, const struct ping *pong)
{
	int64_t now = age(tunnel);
	if (!pacer_pong(&tunnel->frame_writer.pacer, pong, now))
		return fail(&tunnel->why, -EPROTO, "the other side answered a heartbeat that was never sent");
	if (pong->heartbeat) {
		tunnel->round_trip = MAX(now - pong->time, 1);
		tunnel->round_trips++;
	}
	return 0;
}

static int dispatch(struct tunnel *tunnel, struct parsed_frame *parsed)
{
	if (parsed->kind == PARSED_PREFACE && tunnel->phase == AWAITING_PREFACE) {
		mark_open(tunnel);
	} else if (parsed->kind == PARSED_MESSAGE) {
		tunnel->events.message(tunnel->context, parsed->type, parsed->tag, &parsed->body);
	} else if (parsed->kind == PARSED_PING) {
		tunnel->frame_writer.pong = parsed->ping;
		tunnel->frame_writer.pong_due = true;
		/* Answer at once, or our time on the next messages would count as the link's delay. */
		if (!tunnel->writable.loop)
			flush(tunnel);
	} else if (parsed->kind == PARSED_PONG) {
		return take_pong(tunnel, &parsed->ping);
	}
	return 0;
}

static int parse_input(struct tunnel *tunnel)
{
	struct reader in = wire_reader(tunnel->input, tunnel->input_size);
	struct parsed_frame parsed;
	int error;
	do
		error = inbox_take(tunnel->inbox, &in, &parsed, &tunnel->why) ?: dispatch(tunnel, &parsed);
	while (!error && parsed.kind != PARSED_NOTHING && tunnel->phase != CLOSED);
	memmove(tunnel->input, in.data, in.left);
	tunnel->input_size = in.left;
	return error;
}

/* Also runs after a failed write, because a peer that disconnected may have sent a reason. */
static void receive(struct tunnel *tunnel)
{
	for (int i = 0; i < READS_PER_PASS && tunnel->phase != CLOSED; i++) {
		ssize_t got = transport_read(tunnel->transport, tunnel->input + tunnel->input_size,
					     sizeof tunnel->input - tunnel->input_size, &tunnel->why);
		if (got == -EAGAIN)
			return;
		tunnel->input_size += MAX(got, 0);
		int error = got < 0 ? (int)got : parse_input(tunnel);
		if (error) {
			tunnel->error = error;
			return;
		}
	}
}

static void continue_handshake(struct tunnel *tunnel)
{
	bool writing = false;
	int result = transport_handshake(tunnel->transport, &writing, &tunnel->why);
	if (result == -EAGAIN && writing)
		watch_stop(&tunnel->readable);
	else
		watch_start(&tunnel->readable, tunnel->loop, transport_in(tunnel->transport), EPOLLIN,
			    on_ready, tunnel);
	watch_writable(tunnel, result == -EAGAIN && writing);
	if (result)
		tunnel->error = result == -EAGAIN ? 0 : result;
	else if (transport_peer_key(tunnel->transport))
		mark_open(tunnel);
	else
		tunnel->phase = AWAITING_PREFACE;
}

/* Does whatever handshaking, reading and writing is possible now. Every event is raised from here. */
static void advance(struct tunnel *tunnel, bool readable)
{
	tunnel->busy = true;
	if (tunnel->phase == HANDSHAKING && !tunnel->error) {
		continue_handshake(tunnel);
		readable = true;
	}
	bool talking = tunnel->phase == OPEN || tunnel->phase == AWAITING_PREFACE;
	if (talking && (readable || tunnel->error == -ECONNRESET))
		receive(tunnel);
	if (!tunnel->error) {
		flush(tunnel);
		if (tunnel->error == -ECONNRESET && talking)
			receive(tunnel);
	}
	if (tunnel->phase == OPEN && !tunnel->error && tunnel->frame_writer.drained) {
		tunnel->frame_writer.drained = false;
		if (tunnel->events.drained)
			tunnel->events.drained(tunnel->context);
	} else if (tunnel->phase != CLOSED && tunnel->error) {
		hang_up(tunnel);
		tunnel->events.closed(tunnel->context, tunnel->error, tunnel->why);
	}
	tunnel->busy = false;
	if (tunnel->freed)
		destroy(tunnel);
}

static void on_ready(void *context, uint32_t events)
{
	struct tunnel *tunnel = context;
	/* Part of a TLS record is a sign of life too: on a slow link a whole one takes long. */
	if (events & EPOLLIN)
		tunnel->heartbeat.heard = age(tunnel);
	advance(tunnel, events != EPOLLOUT);
}

static void on_flush_timer(void *context)
{
	advance(context, false);
}

static void schedule_flush(struct tunnel *tunnel)
{
	timer_within(&tunnel->flush_timer, tunnel->loop, 0, on_flush_timer, tunnel);
}

static int check_heartbeat(struct tunnel *tunnel)
{
	int64_t now = age(tunnel);
	enum heartbeat_action action =
		heartbeat_check(&tunnel->heartbeat, now, clock_now() - tunnel->alarm.due, time_suspended());
	if (action == HEARTBEAT_SUSPENDED)
		return fail(&tunnel->why, -ETIMEDOUT, "this machine was suspended");
	if (action == HEARTBEAT_TIMED_OUT)
		return fail(&tunnel->why, -ETIMEDOUT, "the other side has been silent for %s",
			    format_duration(now - tunnel->heartbeat.heard).text);
	tunnel->frame_writer.heartbeat_due |= action == HEARTBEAT_SEND;
	set_alarm(tunnel);
	return 0;
}

static void on_alarm(void *context)
{
	struct tunnel *tunnel = context;
	if (!tunnel->error && tunnel->phase == OPEN)
		tunnel->error = check_heartbeat(tunnel);
	else if (!tunnel->error)
		tunnel->error = fail(&tunnel->why, -ETIMEDOUT, "the other side did not %s within %s",
				     tunnel->phase == CONNECTING ? "answer" : "finish the handshake",
				     format_duration(age(tunnel) / SECOND * SECOND).text);
	advance(tunnel, false);
}

static struct tunnel *tunnel_new(struct loop *loop, int64_t timeout, bool untrusted,
				 const struct tunnel_events *events, void *context)
{
	struct tunnel *tunnel = g_new0(struct tunnel, 1);
	tunnel->loop = loop;
	tunnel->events = *events;
	tunnel->context = context;
	tunnel->created = clock_now();
	tunnel->inbox = inbox_new(untrusted);
	frame_writer_init(&tunnel->frame_writer);
	timer_start(&tunnel->alarm, loop, timeout, on_alarm, tunnel);
	return tunnel;
}

static struct tunnel *attach(struct tunnel *tunnel, struct transport *transport)
{
	tunnel->transport = transport;
	tunnel->phase = HANDSHAKING;
	schedule_flush(tunnel);
	return tunnel;
}

static void on_connected(void *context, int socket, const char *reason)
{
	struct tunnel *tunnel = context;
	g_clear_pointer(&tunnel->connector, connector_free);
	if (socket < 0)
		tunnel->error = fail(&tunnel->why, socket, "%s", reason);
	else
		attach(tunnel, transport_tls(socket, tunnel->identity, tunnel->pinned_key));
	schedule_flush(tunnel);
}

struct tunnel *tunnel_connect(struct loop *loop, const struct identity *identity, const char *host,
			      uint16_t port, const uint8_t *pinned_key, const struct tunnel_events *events,
			      void *context)
{
	struct tunnel *tunnel = tunnel_new(loop, OPEN_TIMEOUT, false, events, context);
	tunnel->identity = identity;
	memcpy(tunnel->pinned_key, pinned_key, PUBLIC_KEY_SIZE);
	tunnel->connector = connector_start(loop, host, port, on_connected, tunnel);
	return tunnel;
}

struct tunnel *tunnel_accept(struct loop *loop, const struct identity *identity, int socket,
			     const struct tunnel_events *events, void *context)
{
	return attach(tunnel_new(loop, OPEN_TIMEOUT, true, events, context),
		      transport_tls(socket, identity, NULL));
}

struct tunnel *tunnel_over_streams(struct loop *loop, int in, int out, const struct tunnel_events *events,
				   void *context)
{
	return attach(tunnel_new(loop, OPEN_TIMEOUT_STREAMS, false, events, context),
		      transport_streams(in, out));
}

void tunnel_free(struct tunnel *tunnel)
{
	if (!tunnel)
		return;
	if ((tunnel->phase == OPEN || tunnel->phase == AWAITING_PREFACE) && !tunnel->error)
		frame_writer_finish(&tunnel->frame_writer, tunnel->transport, age(tunnel));
	hang_up(tunnel);
	tunnel->freed = true;
	if (!tunnel->busy)
		destroy(tunnel);
}

void tunnel_send(struct tunnel *tunnel, enum lane lane, GByteArray *message)
{
	if (message->len > MESSAGE_HEADER + MESSAGE_MAX && !tunnel->error)
		tunnel->error = fail(&tunnel->why, -EMSGSIZE, "a message of type %u is too long to send",
				     message->data[1]);
	if (tunnel->phase == CLOSED || tunnel->error) {
		g_byte_array_unref(message);
	} else {
		frame_writer_add(&tunnel->frame_writer, lane, message, age(tunnel));
		if (!tunnel->writable.loop &&
		    (!tunnel->flush_timer.place || tunnel_queued(tunnel, lane) >= FRAME_MAX))
			flush(tunnel);
	}
	if (tunnel->phase != CLOSED && !tunnel->flush_timer.place)
		schedule_flush(tunnel);
}

size_t tunnel_queued(const struct tunnel *tunnel, enum lane lane)
{
	return frame_writer_queued(&tunnel->frame_writer, lane);
}

bool tunnel_has_bbr(const struct tunnel *tunnel)
{
	return tunnel->transport && transport_has_bbr(tunnel->transport);
}

uint64_t tunnel_rate(const struct tunnel *tunnel)
{
	return tunnel->frame_writer.pacer.rate;
}

void tunnel_set_waiting(struct tunnel *tunnel, bool waiting)
{
	if (waiting == tunnel->heartbeat.waiting)
		return;
	tunnel->heartbeat.waiting = waiting;
	tunnel->heartbeat.waiting_since = age(tunnel);
	if (tunnel->phase == OPEN)
		set_alarm(tunnel);
}

void tunnel_set_log_first(struct tunnel *tunnel, bool first)
{
	tunnel->frame_writer.log_first = first;
	if (tunnel->phase == OPEN)
		schedule_flush(tunnel);
}

int64_t tunnel_round_trip(const struct tunnel *tunnel, uint64_t *count)
{
	if (count)
		*count = tunnel->round_trips;
	return tunnel->round_trip;
}
