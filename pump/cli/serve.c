/* The two commands that export a folder: `serve` and `stdio`. */
#include <fcntl.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/folder_lock.h"
#include "common/base/log.h"
#include "common/base/state_folder.h"
#include "common/net/listener.h"
#include "pump/cli/admin_socket.h"
#include "pump/cli/commands.h"
#include "pump/server/pairing.h"

enum { STOP_SECONDS = 20 };

struct process {
	struct loop *loop;
	struct pump *pump;
	sigset_t stop_signals;
	int signals;
	struct watch signalled;
};

/* A second signal, or a disk that hangs, ends the process at once. The intent logs make that safe. */
static void on_signal(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct process *process = context;
	struct signalfd_siginfo info;
	if (read(process->signals, &info, sizeof info) != sizeof info)
		return;
	pthread_sigmask(SIG_UNBLOCK, &process->stop_signals, NULL);
	alarm(STOP_SECONDS);
	pump_stop(process->pump);
}

/* Call before starting any thread, since threads inherit the signal mask. */
static void process_start(struct process *process)
{
	*process = (struct process){.loop = loop_new()};
	struct rlimit files;
	if (!getrlimit(RLIMIT_NOFILE, &files))
		setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	sigemptyset(&process->stop_signals);
	sigaddset(&process->stop_signals, SIGINT);
	sigaddset(&process->stop_signals, SIGTERM);
	struct sigaction hangup;
	if (!sigaction(SIGHUP, NULL, &hangup) && hangup.sa_handler != SIG_IGN)
		sigaddset(&process->stop_signals, SIGHUP);
	pthread_sigmask(SIG_BLOCK, &process->stop_signals, NULL);
	process->signals = signalfd(-1, &process->stop_signals, SFD_NONBLOCK | SFD_CLOEXEC);
}

static void process_run(struct process *process)
{
	watch_start(&process->signalled, process->loop, process->signals, EPOLLIN, on_signal, process);
	loop_run(process->loop);
	watch_stop(&process->signalled);
	alarm(STOP_SECONDS);
}

static void process_end(struct process *process)
{
	g_clear_pointer(&process->pump, pump_free);
	close_fd(&process->signals);
	loop_free(process->loop);
}

/* `revoke` does this itself, unless it was cut short or could not end the device's connection. */
static void forget_revoked_keys(const char *state)
{
	g_autoptr(GArray) devices = NULL;
	g_autofree char *why = NULL;
	int64_t latest = 0;
	int error = pairing_devices(state, &devices, &why);
	for (guint i = 0; !error && i < devices->len; i++)
		latest = MAX(latest, g_array_index(devices, struct paired_device, i).revoked);
	if (latest && ticket_db_clear_once(state, latest, &why))
		log_line("cannot forget the keys of revoked devices: %s", why);
}

static int serve(struct process *process, const struct arguments *arguments, int state,
		 const struct identity *identity, char **why)
{
	struct listener listener;
	struct admin_socket *admin;
	const char *host = arguments->listen.host;
	int error = pump_new(process->loop, &arguments->service, &process->pump, why);
	if (!error)
		error = listener_open(*host ? host : NULL, arguments->listen.port, &listener, why);
	if (error)
		return error;
	forget_revoked_keys(arguments->state);
	pump_listen(process->pump, listener.socket, identity);
	error = pairing_set_address(arguments->state, listener.text, why);
	/* A full disk must not keep paired devices from their files. */
	if (error == -ENOSPC)
		g_clear_pointer(why, g_free);
	if (!error || error == -ENOSPC)
		error = admin_socket_new(process->loop, state, process->pump, &admin, why);
	if (error)
		return error;
	struct export *export = pump_export(process->pump);
	g_autofree char *outage = NULL;
	log_line("serving %s%s on %s", export_path(export),
		 arguments->service.read_only ? ", read-only," : "", listener.text);
	if (export_check(export, &outage))
		log_line("%s", outage);
	pump_keep_standing_orders(process->pump);
	process_run(process);
	admin_socket_free(admin);
	return 0;
}

int command_serve(const struct arguments *arguments, char **why)
{
	struct identity *identity;
	auto_folder_lock state = FOLDER_UNLOCKED;
	int error = state_folder_check(arguments->state, STATE_SOCKETS, "--state", why);
	if (!error)
		error = lock_folder(arguments->state, &state, why);
	if (!error)
		error = load_pump_identity(arguments->state, &identity, why);
	if (error)
		return error;
	struct process process;
	process_start(&process);
	error = serve(&process, arguments, state.folder, identity, why);
	process_end(&process);
	identity_free(identity);
	return error;
}

/* If a `stdio` pump cannot start, this answers the client's first message with the reason. */
struct startup_refusal {
	struct loop *loop;
	struct tunnel *tunnel;
	struct peer *peer;
	const char *reason;
	enum refusal refusal;
	struct timer deadline;
};

static void stop_refusing(void *refuser)
{
	loop_quit(((struct startup_refusal *)refuser)->loop);
}

static void await_hang_up(void *context)
{
	struct startup_refusal *refuser = context;
	timer_start(&refuser->deadline, refuser->loop, SECOND, stop_refusing, refuser);
}

static void ignore_opening(G_GNUC_UNUSED void *context, G_GNUC_UNUSED const uint8_t *key)
{
}

static void refuse_message(void *context, G_GNUC_UNUSED uint8_t type, G_GNUC_UNUSED uint32_t tag,
			   G_GNUC_UNUSED struct reader *body)
{
	struct startup_refusal *refuser = context;
	peer_refuse(refuser->peer, refuser->refusal, refuser->reason);
}

static void on_hung_up(void *refuser, G_GNUC_UNUSED int error, G_GNUC_UNUSED const char *reason)
{
	stop_refusing(refuser);
}

static void refuse_over_streams(struct loop *loop, int in, int out, int error, const char *reason)
{
	static const struct tunnel_events events = {ignore_opening, refuse_message, NULL, on_hung_up};
	struct startup_refusal refuser = {.loop = loop,
					  .reason = reason,
					  .refusal = error == -EPROTONOSUPPORT ? REFUSED_VERSION
									       : REFUSED_DEVICE};
	refuser.tunnel = tunnel_over_streams(loop, in, out, &events, &refuser);
	refuser.peer = peer_new(loop, refuser.tunnel, await_hang_up, &refuser);
	timer_start(&refuser.deadline, loop, 10 * SECOND, stop_refusing, &refuser);
	loop_run(loop);
	timer_stop(&refuser.deadline);
	peer_close(refuser.peer);
	peer_unref(refuser.peer);
	tunnel_free(refuser.tunnel);
}

static bool is_stream(int fd)
{
	struct stat status;
	return !fstat(fd, &status) && (S_ISFIFO(status.st_mode) || S_ISSOCK(status.st_mode));
}

int command_stdio(const struct arguments *arguments, char **why)
{
	if (!is_stream(STDIN_FILENO) || !is_stream(STDOUT_FILENO))
		return fail(why, -EINVAL,
			    "stdio talks to a mount, which starts it; on the laptop, run "
			    "'stagefs mount HOST:FOLDER MOUNTPOINT'");
	/* The tunnel closes its descriptors. Give it copies, so that no file ever gets number 0 or 1. */
	int in = fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 3), out = fcntl(STDOUT_FILENO, F_DUPFD_CLOEXEC, 3);
	auto_fd nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
	dup2(nothing, STDIN_FILENO);
	dup2(nothing, STDOUT_FILENO);
	struct process process;
	process_start(&process);
	int error =
		state_folder_check(arguments->state, 0, "-o pump_command='stagefs-pump --state DIR'", why);
	if (!error)
		error = pump_new(process.loop, &arguments->service, &process.pump, why);
	if (error) {
		refuse_over_streams(process.loop, in, out, error, *why);
	} else {
		pump_serve_streams(process.pump, in, out);
		process_run(&process);
	}
	process_end(&process);
	return error;
}
