#include "client-proxy/control/control.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client-proxy/control/call.h"
#include "client-proxy/control/messages.h"
#include "common/base/files.h"
#include "common/base/log.h"

enum { CALLS_MAX = 256 };

struct handler {
	command_fn serve;
	void *context;
};

struct describer {
	void (*describe)(void *context, json_t *status);
	void *context;
};

struct control {
	struct loop *loop;
	char *state, *mountpoint;
	int folder, listener;
	struct watch watch;
	struct timer pause;
	GHashTable *handlers;
	GArray *describers;
	GQueue calls;
};

static void dispatch(void *context, struct call *call)
{
	struct control *control = context;
	struct handler *handler = g_hash_table_lookup(control->handlers, call_name(call));
	if (handler)
		handler->serve(handler->context, call);
	else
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

static void serve_status(void *context, struct call *call)
{
	json_t *status = control_status(context);
	char *text = json_dumps(status, JSON_COMPACT);
	call_print(call, "%s", text);
	call_finish(call);
	free(text);
	json_decref(status);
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

int control_open(struct loop *loop, const char *state, const char *mountpoint, struct control **control,
		 char **why)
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
	**control = (struct control){
		.loop = loop,
		.state = g_strdup(state),
		.mountpoint = g_strdup(mountpoint),
		.folder = folder,
		.listener = listener,
		.handlers = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free),
		.describers = g_array_new(FALSE, FALSE, sizeof(struct describer)),
	};
	control_add(*control, "status", serve_status, *control);
	listen_on(*control);
	return 0;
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
	g_hash_table_unref(control->handlers);
	g_array_unref(control->describers);
	g_free(control->state);
	g_free(control->mountpoint);
	g_free(control);
}

void control_add(struct control *control, const char *name, command_fn handler, void *context)
{
	struct handler entry = {handler, context};
	g_hash_table_replace(control->handlers, g_strdup(name), g_memdup2(&entry, sizeof entry));
}

void control_add_status(struct control *control, void (*describe)(void *context, json_t *status),
			void *context)
{
	struct describer describer = {describe, context};
	g_array_append_val(control->describers, describer);
}

json_t *control_status(struct control *control)
{
	json_t *status = json_object();
	json_object_set_new(status, "mountpoint", json_name(control->mountpoint));
	json_object_set_new(status, "state_folder", json_name(control->state));
	for (guint i = 0; i < control->describers->len; i++) {
		struct describer *describer = &g_array_index(control->describers, struct describer, i);
		describer->describe(describer->context, status);
	}
	return status;
}

json_t *json_name(const char *bytes)
{
	if (g_utf8_validate(bytes, -1, NULL))
		return json_string(bytes);
	g_autofree char *text = printable(bytes);
	return json_string(text);
}
