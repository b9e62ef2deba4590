#include "pump/cli/admin_socket.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"
#include "pump/base/counters.h"

enum { CONTROL_VERSION = 1, CALLERS_MAX = 16, REPLY_MAX = 64 * 1024, PATIENCE_SECONDS = 10 };

struct request {
	uint8_t version, kind, key[PUBLIC_KEY_SIZE];
};

struct caller {
	struct pump_control *control;
	int socket;
	struct watch watch;
};

struct pump_control {
	struct loop *loop;
	struct pump *pump;
	int socket;
	struct sockaddr_un address;
	struct watch watch;
	GQueue callers;
};

/* Through the descriptor, as the folder's own path may be too long for a socket's address. */
static struct sockaddr_un address_in(int state)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	snprintf(address.sun_path, sizeof address.sun_path, "%s/control", fd_path(state).text);
	return address;
}

static void dismiss(struct caller *caller)
{
	g_queue_remove(&caller->control->callers, caller);
	watch_stop(&caller->watch);
	close(caller->socket);
	g_free(caller);
}

static void on_request(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct caller *caller = context;
	struct request request;
	if (recv(caller->socket, &request, sizeof request, 0) == sizeof request &&
	    request.version == CONTROL_VERSION) {
		g_autoptr(GString) reply = g_string_new("");
		if (request.kind == CONTROL_REVOKE)
			pump_revoke(caller->control->pump, request.key);
		else
			counters_print(reply);
		send(caller->socket, reply->str, reply->len + 1, MSG_NOSIGNAL);
	}
	dismiss(caller);
}

static void on_caller(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct pump_control *control = context;
	int socket = accept4(control->socket, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
	if (socket < 0)
		return;
	if (control->callers.length == CALLERS_MAX)
		dismiss(g_queue_peek_head(&control->callers));
	struct caller *caller = g_new(struct caller, 1);
	*caller = (struct caller){.control = control, .socket = socket};
	g_queue_push_tail(&control->callers, caller);
	watch_start(&caller->watch, control->loop, socket, EPOLLIN, on_request, caller);
}

int pump_control_new(struct loop *loop, int state, struct pump *pump, struct pump_control **out, char **why)
{
	struct sockaddr_un address = address_in(state);
	unlink(address.sun_path);
	int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0 || bind(fd, (struct sockaddr *)&address, sizeof address) || listen(fd, CALLERS_MAX)) {
		close_fd(&fd);
		return fail(why, -errno, "cannot make a socket in the state folder: %s; name another --state",
			    g_strerror(errno));
	}
	struct pump_control *control = *out = g_new(struct pump_control, 1);
	*control = (struct pump_control){.loop = loop, .pump = pump, .socket = fd, .address = address};
	watch_start(&control->watch, loop, fd, EPOLLIN, on_caller, control);
	return 0;
}

void pump_control_free(struct pump_control *control)
{
	while (control->callers.length)
		dismiss(g_queue_peek_head(&control->callers));
	watch_stop(&control->watch);
	close(control->socket);
	unlink(control->address.sun_path);
	g_free(control);
}

int pump_control_call(const char *state, enum control_request kind, const uint8_t *key, char **reply)
{
	struct request request = {.version = CONTROL_VERSION, .kind = kind};
	if (key)
		memcpy(request.key, key, sizeof request.key);
	auto_fd folder = open(state, O_PATH | O_DIRECTORY | O_CLOEXEC);
	auto_fd fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
	struct sockaddr_un address = address_in(folder);
	struct timeval patience = {.tv_sec = PATIENCE_SECONDS};
	setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
	setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
	if (connect(fd, (struct sockaddr *)&address, sizeof address))
		return errno == ENOENT ? -ECONNREFUSED : -errno;
	g_autofree char *text = g_malloc0(REPLY_MAX + 1);
	ssize_t size =
		send(fd, &request, sizeof request, MSG_NOSIGNAL) < 0 ? -1 : recv(fd, text, REPLY_MAX, 0);
	if (size <= 0)
		return !size ? -EPROTO : errno == EAGAIN ? -ETIMEDOUT : -errno;
	*reply = g_steal_pointer(&text);
	return 0;
}
