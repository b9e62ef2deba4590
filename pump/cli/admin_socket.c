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

enum { ADMIN_VERSION = 1, CALLERS_MAX = 16, REPLY_MAX = 64 * 1024, TIMEOUT_SECONDS = 10 };

struct admin_request {
	uint8_t version, kind, key[PUBLIC_KEY_SIZE];
};

struct admin_caller {
	struct admin_socket *admin;
	int socket;
	struct watch watch;
};

struct admin_socket {
	struct loop *loop;
	struct pump *pump;
	int socket;
	struct sockaddr_un address;
	struct watch watch;
	GQueue callers;
};

/* Goes through /proc/self/fd, since the folder's own path may be too long for a socket address. */
static struct sockaddr_un address_in(int state)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	snprintf(address.sun_path, sizeof address.sun_path, "%s/control", fd_path(state).text);
	return address;
}

static void close_caller(struct admin_caller *caller)
{
	g_queue_remove(&caller->admin->callers, caller);
	watch_stop(&caller->watch);
	close(caller->socket);
	g_free(caller);
}

static void on_request(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct admin_caller *caller = context;
	struct admin_request request;
	if (recv(caller->socket, &request, sizeof request, 0) == sizeof request &&
	    request.version == ADMIN_VERSION) {
		g_autoptr(GString) reply = g_string_new("");
		if (request.kind == ADMIN_REVOKE)
			pump_revoke(caller->admin->pump, request.key);
		else if (request.kind == ADMIN_CONNECTED)
			pump_list_connected(caller->admin->pump, reply);
		else
			counters_print(reply);
		send(caller->socket, reply->str, reply->len + 1, MSG_NOSIGNAL);
	}
	close_caller(caller);
}

static void on_caller(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct admin_socket *admin = context;
	int socket = accept4(admin->socket, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
	if (socket < 0)
		return;
	if (admin->callers.length == CALLERS_MAX)
		close_caller(g_queue_peek_head(&admin->callers));
	struct admin_caller *caller = g_new(struct admin_caller, 1);
	*caller = (struct admin_caller){.admin = admin, .socket = socket};
	g_queue_push_tail(&admin->callers, caller);
	watch_start(&caller->watch, admin->loop, socket, EPOLLIN, on_request, caller);
}

int admin_socket_new(struct loop *loop, int state, struct pump *pump, struct admin_socket **out, char **why)
{
	struct sockaddr_un address = address_in(state);
	unlink(address.sun_path);
	int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (fd < 0 || bind(fd, (struct sockaddr *)&address, sizeof address) || listen(fd, CALLERS_MAX)) {
		close_fd(&fd);
		return fail(why, -errno, "cannot make a socket in the state folder: %s; name another --state",
			    g_strerror(errno));
	}
	struct admin_socket *admin = *out = g_new(struct admin_socket, 1);
	*admin = (struct admin_socket){.loop = loop, .pump = pump, .socket = fd, .address = address};
	watch_start(&admin->watch, loop, fd, EPOLLIN, on_caller, admin);
	return 0;
}

void admin_socket_free(struct admin_socket *admin)
{
	while (admin->callers.length)
		close_caller(g_queue_peek_head(&admin->callers));
	watch_stop(&admin->watch);
	close(admin->socket);
	unlink(admin->address.sun_path);
	g_free(admin);
}

int admin_socket_call(const char *state, enum admin_command kind, const uint8_t *key, char **reply)
{
	struct admin_request request = {.version = ADMIN_VERSION, .kind = kind};
	if (key)
		memcpy(request.key, key, sizeof request.key);
	auto_fd folder = open(state, O_PATH | O_DIRECTORY | O_CLOEXEC);
	auto_fd fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
	struct sockaddr_un address = address_in(folder);
	struct timeval timeout = {.tv_sec = TIMEOUT_SECONDS};
	setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout);
	setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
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
