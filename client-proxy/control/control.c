#include "client-proxy/control/control.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client-proxy/control/call.h"
#include "client-proxy/control/messages.h"
#include "common/base/files.h"
#include "common/base/log.h"

enum { CALLS_MAX = 256 };

struct control {
	struct loop *loop;
	int folder, listener;
	struct watch watch;
	struct timer pause;
	dispatch_fn dispatch;
	void *context;
	GQueue calls;
};

static void dispatch(void *context, struct call *call)
{
	struct control *control = context;
	if (!control->dispatch(control->context, call_name(call), call))
		call_fail(call, "this mount does not know '%s'; if stagefs was upgraded, mount again",
			  call_name(call));
}

static void on_listener(void *context, uint32_t events);

static void listen_on(void *context)
{
	struct control *control = context;
	watch_start(&control->watch, control->loop, control->listener, EPOLLIN, on_listener, control);
}

static void on_listener(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct control *control = context;
	int socket = -1;
	if (control->calls.length < CALLS_MAX)
		socket = accept4(control->listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
	if (socket < 0) {
		/* Out of room or of descriptors, the listener stays readable and would spin. */
		watch_stop(&control->watch);
		timer_start(&control->pause, control->loop, 100 * MILLISECOND, listen_on, control);
	} else if (peer_is_owner(socket, NULL)) {
		call_accept(control->loop, socket, &control->calls, dispatch, control);
	} else {
		close(socket);
	}
}

/* The caller holds the folder's lock, so a socket found there is a dead mount's. */
static int listen_in(int folder)
{
	struct sockaddr_un address = control_address(folder);
	int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	unlinkat(folder, CONTROL_SOCKET, 0);
	if (listener < 0 || bind(listener, (struct sockaddr *)&address, sizeof address) ||
	    fchmodat(folder, CONTROL_SOCKET, 0600, 0) || listen(listener, SOMAXCONN)) {
		close_fd(&listener);
		return -errno;
	}
	return listener;
}

int control_open(struct loop *loop, const char *state, struct control **control, char **why)
{
	int folder = open(state, O_PATH | O_DIRECTORY | O_CLOEXEC);
	int listener = folder < 0 ? -errno : listen_in(folder);
	if (listener < 0) {
		close_fd(&folder);
		return fail(why, listener,
			    "cannot make a socket in %s: %s; choose another folder with --state", state,
			    g_strerror(-listener));
	}
	*control = g_new(struct control, 1);
	**control = (struct control){.loop = loop, .folder = folder, .listener = listener};
	return 0;
}

void control_serve(struct control *control, dispatch_fn serve, void *context)
{
	control->dispatch = serve;
	control->context = context;
	listen_on(control);
}

void control_free(struct control *control)
{
	if (!control)
		return;
	watch_stop(&control->watch);
	timer_stop(&control->pause);
	unlinkat(control->folder, CONTROL_SOCKET, 0);
	close(control->listener);
	close(control->folder);
	while (control->calls.head)
		call_hang_up(control->calls.head->data);
	g_free(control);
}

json_t *json_name(const char *bytes)
{
	if (g_utf8_validate(bytes, -1, NULL))
		return json_string(bytes);
	g_autofree char *text = printable(bytes);
	return json_string(text);
}
