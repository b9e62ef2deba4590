/* Reaching the pump: by TCP, or through an ssh process whose last words explain a failure. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "client-proxy/link/source.h"
#include "common/files.h"

#define LOGIN_WAIT (30 * SECOND)
#define PROMPT_WAIT (2 * MINUTE) /* on a terminal, somebody may be typing a password */
#define EXIT_WAIT (2 * SECOND)
#define EXIT_POLL (10 * MILLISECOND)

enum { SAID_MOST = 2048, SSH_FAILED = 255, NOT_FOUND = 127, STOP_POLLS = 100 };

struct dial {
	struct loop *loop;
	struct tunnel_events events;
	void *context;
	struct tunnel *tunnel;

	pid_t ssh;	    /* 0 once reaped */
	int stream, errors; /* its standard input and output, and its standard error */
	struct watch stream_watch, errors_watch;
	struct timer timer;
	char line_end[sizeof SSH_GREETING]; /* the last bytes read before the tunnel starts */
	GString *said;
	bool heard; /* from the pump itself */
	int64_t exit_deadline;
	int error;
	char *reason;
};

static void read_errors(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct dial *dial = context;
	char piece[16 * 1024];
	ssize_t got = read(dial->errors, piece, sizeof piece);
	if (!got)
		watch_stop(&dial->errors_watch);
	for (ssize_t i = 0; i < got; i++)
		if (piece[i] && piece[i] != '\r')
			g_string_append_c(dial->said, piece[i]);
	if (dial->said->len > SAID_MOST)
		g_string_erase(dial->said, 0, (gssize)(dial->said->len - SAID_MOST));
}

static void set_reason(struct dial *dial, int error, char *reason)
{
	g_free(dial->reason);
	dial->error = error;
	dial->reason = reason;
}

static void explain_exit(struct dial *dial, int code)
{
	read_errors(dial, 0);
	const char *said = g_strchomp(dial->said->str), *last = strrchr(said, '\n');
	last = last ? last + 1 : said;
	if (code == NOT_FOUND)
		set_reason(
			dial, -ENOENT,
			g_strdup("the far machine has no stagefs-pump on its PATH; install the stagefs-pump "
				 "package there, or name the program with -o pump_command=PATH"));
	else if (code == SSH_FAILED &&
		 (strstr(said, "Permission denied") || strstr(said, "key verification failed")))
		set_reason(
			dial, -EKEYREJECTED,
			g_strdup_printf("ssh could not log in (%s); check that plain ssh to that host works",
					last));
	else if (code == SSH_FAILED && *last)
		set_reason(dial, -EHOSTUNREACH,
			   g_strdup_printf("ssh failed (%s); check that plain ssh to that host works", last));
	else if (*last)
		set_reason(dial, strstr(last, "in use") ? -EBUSY : -ENOENT,
			   g_strdup_printf("the far machine says: %s", last));
}

static void report(void *context)
{
	struct dial *dial = context;
	watch_stop(&dial->stream_watch);
	watch_stop(&dial->errors_watch);
	g_autofree char *reason = g_steal_pointer(&dial->reason);
	dial->events.closed(dial->context, dial->error, reason);
}

static void poll_exit(void *context)
{
	struct dial *dial = context;
	int status = 0;
	if (waitpid(dial->ssh, &status, WNOHANG)) {
		dial->ssh = 0;
		if (WIFEXITED(status) && WEXITSTATUS(status))
			explain_exit(dial, WEXITSTATUS(status));
	}
	if (dial->ssh && clock_now() < dial->exit_deadline)
		timer_start(&dial->timer, dial->loop, EXIT_POLL, poll_exit, dial);
	else
		report(dial);
}

/* The streams close a moment before ssh exits, and its exit status knows better than `reason`. */
static void await_exit(struct dial *dial, int error, const char *reason)
{
	set_reason(dial, error, g_strdup(reason));
	watch_stop(&dial->stream_watch);
	dial->exit_deadline = clock_now() + EXIT_WAIT;
	poll_exit(dial);
}

static void on_opened(void *context, const uint8_t *peer_key)
{
	struct dial *dial = context;
	dial->events.opened(dial->context, peer_key);
}

static void on_message(void *context, uint8_t type, uint32_t tag, struct reader *body)
{
	struct dial *dial = context;
	dial->heard = true;
	dial->events.message(dial->context, type, tag, body);
}

static void on_drained(void *context)
{
	struct dial *dial = context;
	if (dial->events.drained)
		dial->events.drained(dial->context);
}

static void on_closed(void *context, int error, const char *reason)
{
	struct dial *dial = context;
	if (dial->heard)
		dial->events.closed(dial->context, error, reason);
	else
		await_exit(dial, error, reason);
}

/* A byte at a time, so that nothing of the pump's is taken. */
static void read_greeting(void *context, G_GNUC_UNUSED uint32_t events)
{
	static const struct tunnel_events relay = {on_opened, on_message, on_drained, on_closed};
	struct dial *dial = context;
	size_t last = sizeof dial->line_end - 1;
	char byte;
	ssize_t got = recv(dial->stream, &byte, 1, MSG_DONTWAIT);
	if (got <= 0) {
		if (!got || (errno != EAGAIN && errno != EINTR))
			await_exit(
				dial, -ECONNRESET,
				"ssh ended before the pump started; check that plain ssh to that host works");
		return;
	}
	memmove(dial->line_end, dial->line_end + 1, last);
	dial->line_end[last] = byte;
	if (memcmp(dial->line_end, SSH_GREETING "\n", sizeof dial->line_end) != 0)
		return;
	watch_stop(&dial->stream_watch);
	timer_stop(&dial->timer);
	dial->tunnel = tunnel_over_streams(dial->loop, dial->stream, fcntl(dial->stream, F_DUPFD_CLOEXEC, 0),
					   &relay, dial);
	dial->stream = -1;
}

/* Ctrl-C and a closed terminal reach ssh too, which must stay for the mount's last messages. */
static void prepare_child(G_GNUC_UNUSED void *unused)
{
	sigset_t none;
	sigemptyset(&none);
	signal(SIGINT, SIG_IGN);
	signal(SIGHUP, SIG_IGN);
	sigprocmask(SIG_SETMASK, &none, NULL);
}

static void start_ssh(struct dial *dial, char **command)
{
	int pair[2] = {-1, -1};
	g_autoptr(GError) error = NULL;
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair))
		g_set_error_literal(&error, G_SPAWN_ERROR, G_SPAWN_ERROR_FAILED, g_strerror(errno));
	else
		g_spawn_async_with_pipes_and_fds(NULL, (const char *const *)command, NULL,
						 G_SPAWN_SEARCH_PATH | G_SPAWN_DO_NOT_REAP_CHILD |
							 G_SPAWN_CLOEXEC_PIPES,
						 prepare_child, NULL, pair[1], pair[1], -1, NULL, NULL, 0,
						 &dial->ssh, NULL, NULL, &dial->errors, &error);
	close_fd(&pair[1]);
	dial->stream = pair[0];
	if (error) {
		set_reason(dial, error->code == G_SPAWN_ERROR_NOENT ? -ENOENT : -EAGAIN,
			   g_strdup_printf(
				   "cannot run ssh (%s); install openssh-client, or correct -o ssh_command",
				   error->message));
		timer_start(&dial->timer, dial->loop, 0, report, dial);
		return;
	}
	fcntl(dial->errors, F_SETFL, O_NONBLOCK);
	watch_start(&dial->errors_watch, dial->loop, dial->errors, EPOLLIN, read_errors, dial);
	watch_start(&dial->stream_watch, dial->loop, dial->stream, EPOLLIN, read_greeting, dial);
	auto_fd terminal = open("/dev/tty", O_RDONLY | O_NOCTTY | O_CLOEXEC);
	set_reason(dial, -ETIMEDOUT,
		   g_strdup("ssh did not log in in time; check that plain ssh to that host works"));
	timer_start(&dial->timer, dial->loop, terminal < 0 ? LOGIN_WAIT : PROMPT_WAIT, report, dial);
}

struct dial *dial_start(struct loop *loop, const struct source *source, const struct identity *identity,
			const struct tunnel_events *events, void *context)
{
	struct dial *dial = g_new(struct dial, 1);
	*dial = (struct dial){.loop = loop,
			      .events = *events,
			      .context = context,
			      .stream = -1,
			      .errors = -1,
			      .said = g_string_new(NULL)};
	const struct invitation *pump = &source->invitation;
	if (source->ssh)
		start_ssh(dial, source->ssh);
	else
		dial->tunnel = tunnel_connect(loop, identity, pump->host, pump->port, pump->pump_key, events,
					      context);
	return dial;
}

struct tunnel *dial_tunnel(struct dial *dial)
{
	return dial->tunnel;
}

/* SIGTERM first, so that ssh can put the terminal right after a prompt. */
static void stop_ssh(pid_t ssh)
{
	kill(ssh, SIGTERM);
	for (int i = 0; i < STOP_POLLS; i++) {
		if (waitpid(ssh, NULL, WNOHANG))
			return;
		g_usleep(1000);
	}
	kill(ssh, SIGKILL);
	waitpid(ssh, NULL, 0);
}

void dial_free(struct dial *dial)
{
	if (!dial)
		return;
	if (dial->tunnel)
		tunnel_free(dial->tunnel);
	timer_stop(&dial->timer);
	watch_stop(&dial->stream_watch);
	watch_stop(&dial->errors_watch);
	close_fd(&dial->stream);
	close_fd(&dial->errors);
	if (dial->ssh)
		stop_ssh(dial->ssh);
	g_string_free(dial->said, TRUE);
	g_free(dial->reason);
	g_free(dial);
}
