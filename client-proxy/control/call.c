#include "client-proxy/control/call.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/control/messages.h"
#include "common/base/files.h"

enum { BACKLOG_MAX = 16 * 1024 * 1024, PIECE = 64 * 1024 };
#define REQUEST_WAIT (10 * SECOND)

struct call {
	struct loop *loop;
	int socket; /* negative once hung up */
	struct watch watch;
	struct timer deadline, heartbeat, cancel;
	GQueue *calls;
	GList link;
	command_fn dispatch, cancelled;
	void *dispatch_context, *cancel_context;
	GByteArray *in, *out;
	size_t sent; /* of `out` */
	struct request request;
	bool dispatched;
	bool held;  /* a handler has it */
	bool ended; /* its last reply is queued */
};

static void free_if_unused(struct call *call)
{
	if (call->held || call->socket >= 0)
		return;
	timer_stop(&call->cancel);
	g_free(call->request.options);
	g_free(call->request.operands);
	g_byte_array_unref(call->in);
	g_byte_array_unref(call->out);
	g_free(call);
}

static void cancel(void *context)
{
	struct call *call = context;
	if (call->held && call->cancelled) {
		call->cancelled(call->cancel_context, call);
		call->held = false;
	}
	free_if_unused(call);
}

static void write_some(struct call *call)
{
	while (call->sent < call->out->len) {
		ssize_t put = send(call->socket, call->out->data + call->sent, call->out->len - call->sent,
				   MSG_NOSIGNAL);
		if (put <= 0)
			break;
		call->sent += put;
	}
	/* Compact only when half is sent, so that the total cost of copying stays linear. */
	if (call->sent && call->sent >= call->out->len / 2) {
		g_byte_array_remove_range(call->out, 0, call->sent);
		call->sent = 0;
	}
}

void call_hang_up(struct call *call)
{
	write_some(call);
	watch_stop(&call->watch);
	timer_stop(&call->deadline);
	timer_stop(&call->heartbeat);
	close_fd(&call->socket);
	g_queue_unlink(call->calls, &call->link);
	cancel(call);
}

static void on_socket(void *context, uint32_t events);

static void watch_socket(struct call *call)
{
	uint32_t events = call->dispatched ? EPOLLRDHUP : EPOLLIN;
	if (call->out->len || call->ended)
		events |= EPOLLOUT;
	watch_start(&call->watch, call->loop, call->socket, events, on_socket, call);
}

static GByteArray *new_reply(enum reply_kind kind, const char *text)
{
	GByteArray *reply = g_byte_array_new();
	wire_put_u8(reply, kind);
	if (text)
		wire_put_string(reply, text);
	return reply;
}

static void send_reply(struct call *call, GByteArray *reply)
{
	if (call->socket >= 0 && !call->ended) {
		wire_put_bytes(call->out, reply->data, reply->len);
		call->ended = reply->data[0] == REPLY_DONE || reply->data[0] == REPLY_FAILED;
		if (call->ended || call->out->len - call->sent >= PIECE)
			write_some(call);
		watch_socket(call);
	}
	g_byte_array_unref(reply);
}

static void on_heartbeat(void *context)
{
	struct call *call = context;
	if (!call->out->len)
		send_reply(call, new_reply(REPLY_HEARTBEAT, NULL));
	timer_start(&call->heartbeat, call->loop, CONTROL_HEARTBEAT_SECONDS * SECOND, on_heartbeat, call);
}

static void start(struct call *call, const struct reader *body)
{
	call->dispatched = call->held = true;
	timer_stop(&call->deadline);
	timer_start(&call->heartbeat, call->loop, CONTROL_HEARTBEAT_SECONDS * SECOND, on_heartbeat, call);
	watch_socket(call);
	if (!body)
		call_fail(call, "the command is too long; name fewer paths at a time");
	else if (request_decode(body->data, body->left, &call->request))
		call_fail(call, "the mount runs another version of stagefs; unmount it and mount again");
	else
		call->dispatch(call->dispatch_context, call);
}

static void read_request(struct call *call)
{
	uint8_t piece[PIECE];
	ssize_t got = recv(call->socket, piece, sizeof piece, 0);
	if (got <= 0) {
		if (!got || (errno != EAGAIN && errno != EINTR))
			call_hang_up(call);
		return;
	}
	g_byte_array_append(call->in, piece, got);
	struct reader body;
	ssize_t taken = frame_take(call->in, REQUEST_MAX, &body);
	if (taken)
		start(call, taken > 0 ? &body : NULL);
}

static void on_socket(void *context, uint32_t events)
{
	struct call *call = context;
	if (!call->dispatched) {
		read_request(call);
		return;
	}
	write_some(call);
	if (events & (EPOLLRDHUP | EPOLLHUP | EPOLLERR) || (call->ended && !call->out->len))
		call_hang_up(call);
	else
		watch_socket(call);
}

static void on_deadline(void *context)
{
	call_hang_up(context);
}

void call_accept(struct loop *loop, int socket, GQueue *calls, command_fn dispatch, void *context)
{
	struct call *call = g_new(struct call, 1);
	*call = (struct call){.loop = loop,
			      .socket = socket,
			      .calls = calls,
			      .link.data = call,
			      .dispatch = dispatch,
			      .dispatch_context = context,
			      .in = g_byte_array_new(),
			      .out = g_byte_array_new()};
	g_queue_push_tail_link(calls, &call->link);
	timer_start(&call->deadline, loop, REQUEST_WAIT, on_deadline, call);
	watch_socket(call);
}

const char *call_name(const struct call *call)
{
	return call->request.name;
}

const char *const *call_operands(const struct call *call)
{
	return call->request.operands;
}

const char *call_option(const struct call *call, const char *name)
{
	for (const char **option = call->request.options; *option; option += 2)
		if (!strcmp(*option, name))
			return option[1];
	return NULL;
}

const uint8_t *call_input(const struct call *call, size_t *size)
{
	*size = call->request.input_size;
	return call->request.input;
}

G_GNUC_PRINTF(3, 0)
static void send_text(struct call *call, enum reply_kind kind, const char *format, va_list arguments)
{
	if (call->socket < 0 || call->ended)
		return;
	if (call->out->len - call->sent > BACKLOG_MAX) {
		send_reply(call, new_reply(REPLY_FAILED, "the output was not read fast enough, and is cut "
							 "short here; send it to a file instead"));
		timer_start(&call->cancel, call->loop, 0, cancel, call);
		return;
	}
	g_autofree char *text = g_strdup_vprintf(format, arguments);
	send_reply(call, new_reply(kind, text));
}

void call_print(struct call *call, const char *format, ...)
{
	va_list arguments;
	va_start(arguments, format);
	send_text(call, REPLY_PRINT, format, arguments);
	va_end(arguments);
}

void call_warn(struct call *call, const char *format, ...)
{
	va_list arguments;
	va_start(arguments, format);
	send_text(call, REPLY_WARN, format, arguments);
	va_end(arguments);
}

void call_warn_unsaved(struct call *call, int error)
{
	if (error)
		call_warn(call, "the change holds, but cannot be saved yet: %s", g_strerror(-error));
}

void call_data(struct call *call, const GByteArray *data)
{
	send_reply(call, g_byte_array_append(new_reply(REPLY_DATA, NULL), data->data, data->len));
}

void call_progress(struct call *call, const char *label, uint64_t done, uint64_t total)
{
	if (call->out->len - call->sent >= PIECE)
		return;
	GByteArray *reply = new_reply(REPLY_PROGRESS, label);
	wire_put_u64(reply, done);
	wire_put_u64(reply, total);
	send_reply(call, reply);
}

void call_on_cancel(struct call *call, void (*cancelled)(void *context, struct call *call), void *context)
{
	call->cancelled = cancelled;
	call->cancel_context = context;
	if (call->socket < 0 || call->ended)
		timer_start(&call->cancel, call->loop, 0, cancel, call);
}

void call_finish(struct call *call)
{
	send_reply(call, new_reply(REPLY_DONE, NULL));
	call->held = false;
	free_if_unused(call);
}

void call_fail(struct call *call, const char *format, ...)
{
	va_list arguments;
	va_start(arguments, format);
	send_text(call, REPLY_FAILED, format, arguments);
	va_end(arguments);
	call_finish(call);
}

void call_end(struct call *call, const char *why)
{
	if (why)
		call_fail(call, "%s", why);
	else
		call_finish(call);
}
