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

/* What the user in uid= may ask of a mount that root made. */
/* clang-format off */
static const char *const FOR_GUESTS[] = {
	"status", "sync", "unsent", "where", "pin", "unpin", "evict", "stage", "offline", "online", "trace",
	"conflicts", "conflicts resolve", "conflicts sides", "discard plan", "discard read", "discard drop",
	"role add", "role on", "role off", "role remove", "role list", "role import",
	"config get", "config list", "surrogate list", NULL,
};
/* clang-format on */

struct control_socket {
	struct control *control;
	int fd;
	uid_t user; /* the only one that it serves */
	command_fn dispatch;
	struct watch watch;
	struct timer pause;
};

struct control {
	struct loop *loop;
	int folder;
	struct control_socket own, guest;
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

static void dispatch_guest(void *control, struct call *call)
{
	if (g_strv_contains(FOR_GUESTS, call_name(call)) && !call_option(call, "to"))
		dispatch(control, call);
	else
		call_fail(call, "root made this mount, so only root can do that; use sudo");
}

static void on_listener(void *context, uint32_t events);

static void listen_on(void *context)
{
	struct control_socket *listener = context;
	watch_start(&listener->watch, listener->control->loop, listener->fd, EPOLLIN, on_listener, listener);
}

static void on_listener(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct control_socket *listener = context;
	struct control *control = listener->control;
	int socket = -1;
	if (control->calls.length < CALLS_MAX)
		socket = accept4(listener->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
	if (socket < 0) {
		/* Out of room or of descriptors, the listener stays readable and would spin. */
		watch_stop(&listener->watch);
		timer_start(&listener->pause, control->loop, 100 * MILLISECOND, listen_on, listener);
	} else if (peer_is_user(socket, listener->user, NULL)) {
		call_accept(control->loop, socket, &control->calls, listener->dispatch, control);
	} else {
		close(socket);
	}
}

static void stop_listening(struct control_socket *listener)
{
	watch_stop(&listener->watch);
	timer_stop(&listener->pause);
	close_fd(&listener->fd);
}

/* The caller holds the folder's lock or the mount's device, so a socket found there is a dead mount's. */
static int listen_at(struct sockaddr_un address)
{
	int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	unlink(address.sun_path);
	if (listener < 0 || bind(listener, (struct sockaddr *)&address, sizeof address) ||
	    chmod(address.sun_path, 0600) || listen(listener, SOMAXCONN)) {
		close_fd(&listener);
		return -errno;
	}
	return listener;
}

int control_open(struct loop *loop, const char *state, struct control **control, char **why)
{
	int folder = open(state, O_PATH | O_DIRECTORY | O_CLOEXEC);
	int listener = folder < 0 ? -errno : listen_at(control_address(folder));
	if (listener < 0) {
		close_fd(&folder);
		return fail(why, listener,
			    "cannot make a socket in %s: %s; choose another folder with --state", state,
			    g_strerror(-listener));
	}
	*control = g_new(struct control, 1);
	**control = (struct control){.loop = loop,
				     .folder = folder,
				     .own = {*control, listener, geteuid(), .dispatch = dispatch},
				     .guest.fd = -1};
	return 0;
}

int control_admit(struct control *control, uid_t guest, const char *path)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	g_strlcpy(address.sun_path, path, sizeof address.sun_path);
	stop_listening(&control->guest);
	int listener = listen_at(address);
	if (listener < 0)
		return listener;
	control->guest = (struct control_socket){control, listener, guest, .dispatch = dispatch_guest};
	listen_on(&control->guest);
	return lchown(path, guest, -1) ? -errno : 0;
}

void control_serve(struct control *control, dispatch_fn serve, void *context)
{
	control->dispatch = serve;
	control->context = context;
	listen_on(&control->own);
}

void control_free(struct control *control)
{
	if (!control)
		return;
	stop_listening(&control->own);
	stop_listening(&control->guest);
	unlinkat(control->folder, CONTROL_SOCKET, 0);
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
