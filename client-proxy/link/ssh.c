#include "client-proxy/link/ssh.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "client-proxy/link/passwords.h"
#include "client-proxy/link/remote_command.h"
#include "common/base/files.h"
#include "common/base/log.h"

#define EXIT_WAIT (2 * SECOND)
#define EXIT_POLL (10 * MILLISECOND)

enum { STDERR_TAIL_MAX = 2048, LINE_KEPT_MAX = 8192, SSH_FAILED = 255, NOT_FOUND = 127, STOP_POLLS = 100 };

struct ssh {
	struct loop *loop;
	struct ssh_events events;
	void *context;

	pid_t pid;	    /* 0 once reaped */
	int stream, errors; /* its standard input and output, and its standard error */
	struct watch stream_watch, errors_watch;
	struct timer timer;
	GString *line;		 /* the end of the line that is being read */
	struct askpass *askpass; /* NULL once the pump follows */
	char *foreign_line;	 /* the last one, while the remote command has printed none */
	bool has_shell, greeted, verbose;
	GString *stderr_tail;
	int64_t exit_deadline;
	int error;
	char *reason;
};

static void log_errors(const char *piece, size_t size)
{
	g_autofree char *text = g_strndup(piece, size);
	g_auto(GStrv) lines = g_strsplit_set(text, "\r\n", -1);
	for (char **line = lines; *line; line++)
		if (**line)
			log_line("ssh: %s", *line);
}

static void read_errors(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct ssh *ssh = context;
	char piece[16 * 1024];
	ssize_t got = read(ssh->errors, piece, sizeof piece);
	if (!got)
		watch_stop(&ssh->errors_watch);
	if (got > 0 && ssh->verbose)
		log_errors(piece, got);
	for (ssize_t i = 0; i < got; i++)
		if (piece[i] && piece[i] != '\r')
			g_string_append_c(ssh->stderr_tail, piece[i]);
	if (ssh->stderr_tail->len > STDERR_TAIL_MAX)
		g_string_erase(ssh->stderr_tail, 0, (gssize)(ssh->stderr_tail->len - STDERR_TAIL_MAX));
}

static void set_reason(struct ssh *ssh, int error, char *reason)
{
	g_free(ssh->reason);
	ssh->error = error;
	ssh->reason = reason;
}

static void explain_exit(struct ssh *ssh, int code)
{
	read_errors(ssh, 0);
	const char *stderr_tail = g_strchomp(ssh->stderr_tail->str), *last = strrchr(stderr_tail, '\n');
	last = last ? last + 1 : stderr_tail;
	if (code == NOT_FOUND)
		set_reason(
			ssh, -ENOENT,
			g_strdup("the far machine has no stagefs-pump on its PATH; install the stagefs-pump "
				 "package there, or name the program with -o pump_command=PATH"));
	else if (code == SSH_FAILED && (strstr(stderr_tail, "Permission denied") ||
					strstr(stderr_tail, "key verification failed") ||
					strstr(stderr_tail, "Too many authentication failures")))
		set_reason(
			ssh, -EKEYREJECTED,
			g_strdup_printf("ssh could not log in (%s); check that plain ssh to that host works",
					last));
	else if (code == SSH_FAILED && *last)
		set_reason(ssh, -EHOSTUNREACH,
			   g_strdup_printf("ssh failed (%s); check that plain ssh to that host works", last));
	else if (*last)
		set_reason(ssh, strstr(last, "in use") ? -EBUSY : -ENOENT,
			   g_strdup_printf("the far machine says: %s", last));
	else if (ssh->foreign_line)
		set_reason(ssh, -ENOENT,
			   g_strdup_printf(
				   "the far machine says '%.200s'; stagefs needs an account there that can "
				   "run commands, not only SFTP",
				   ssh->foreign_line));
}

static void report(void *context)
{
	struct ssh *ssh = context;
	watch_stop(&ssh->stream_watch);
	watch_stop(&ssh->errors_watch);
	g_autofree char *reason = g_steal_pointer(&ssh->reason);
	ssh->events.ended(ssh->context, ssh, ssh->error, reason);
}

static void poll_exit(void *context)
{
	struct ssh *ssh = context;
	int status = 0;
	if (waitpid(ssh->pid, &status, WNOHANG)) {
		ssh->pid = 0;
		const char *unanswered = ssh->askpass ? askpass_failure(ssh->askpass) : NULL;
		if (unanswered)
			set_reason(ssh, -EKEYREJECTED,
				   g_strconcat("ssh could not log in: ", unanswered, NULL));
		else if (WIFEXITED(status) && WEXITSTATUS(status))
			explain_exit(ssh, WEXITSTATUS(status));
		else if (WIFEXITED(status) && !ssh->greeted)
			ssh->error = 0;
		if (ssh->askpass && !unanswered && ssh->error == -EKEYREJECTED)
			askpass_note_refusal(ssh->askpass);
	}
	if (ssh->pid && clock_now() < ssh->exit_deadline)
		timer_start(&ssh->timer, ssh->loop, EXIT_POLL, poll_exit, ssh);
	else
		report(ssh);
}

/* The streams close just before ssh exits, so wait briefly for its status, which says more than `reason`. */
void ssh_await_exit(struct ssh *ssh, int error, const char *reason)
{
	set_reason(ssh, error, g_strdup(reason));
	watch_stop(&ssh->stream_watch);
	ssh->exit_deadline = clock_now() + EXIT_WAIT;
	timer_start(&ssh->timer, ssh->loop, 0, poll_exit, ssh);
}

static void take_line(struct ssh *ssh)
{
	g_autofree char *line = g_strdup(ssh->line->str);
	g_string_truncate(ssh->line, 0);
	char *word = strstr(line, REMOTE_PREFIX);
	g_clear_pointer(&ssh->foreign_line, g_free);
	ssh->has_shell |= word != NULL;
	if (!word) {
		if (!ssh->has_shell && *line)
			ssh->foreign_line = g_steal_pointer(&line);
		return;
	}
	word += strlen(REMOTE_PREFIX);
	if (strcmp(word, "follows") != 0) {
		char *rest = strchrnul(word, ' ');
		if (*rest)
			*rest++ = '\0';
		ssh->events.heard(ssh->context, ssh, ssh->stream, word, rest);
		return;
	}
	watch_stop(&ssh->stream_watch);
	g_clear_pointer(&ssh->askpass, askpass_free);
	int stream = ssh->stream;
	ssh->stream = -1;
	ssh->greeted = true;
	ssh->events.greeted(ssh->context, ssh, stream);
}

/* Reads a byte at a time, so as not to consume the pump's data after the greeting. */
static void read_greeting(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct ssh *ssh = context;
	char byte;
	ssize_t got = recv(ssh->stream, &byte, 1, MSG_DONTWAIT);
	if (got <= 0) {
		if (!got || (errno != EAGAIN && errno != EINTR))
			ssh_await_exit(
				ssh, -ECONNRESET,
				"ssh ended before the pump started; check that plain ssh to that host works");
		return;
	}
	if (ssh->line->len >= LINE_KEPT_MAX)
		g_string_erase(ssh->line, 0, LINE_KEPT_MAX / 2);
	if (byte == '\n')
		take_line(ssh);
	else if (byte)
		g_string_append_c(ssh->line, byte);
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

static void spawn(struct ssh *ssh, char **command)
{
	int pair[2] = {-1, -1};
	g_autoptr(GError) error = NULL;
	g_auto(GStrv) environment = askpass_environment(ssh->askpass);
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair))
		g_set_error_literal(&error, G_SPAWN_ERROR, G_SPAWN_ERROR_FAILED, g_strerror(errno));
	else
		g_spawn_async_with_pipes_and_fds(
			NULL, (const char *const *)command, (const char *const *)environment,
			G_SPAWN_SEARCH_PATH | G_SPAWN_DO_NOT_REAP_CHILD | G_SPAWN_CLOEXEC_PIPES,
			prepare_child, NULL, pair[1], pair[1], -1, NULL, NULL, 0, &ssh->pid, NULL, NULL,
			&ssh->errors, &error);
	close_fd(&pair[1]);
	ssh->stream = pair[0];
	if (error) {
		set_reason(ssh, error->code == G_SPAWN_ERROR_NOENT ? -ENOENT : -EAGAIN,
			   g_strdup_printf(
				   "cannot run ssh (%s); install openssh-client, or correct -o ssh_command",
				   error->message));
		timer_start(&ssh->timer, ssh->loop, 0, report, ssh);
		return;
	}
	fcntl(ssh->errors, F_SETFL, O_NONBLOCK);
	watch_start(&ssh->errors_watch, ssh->loop, ssh->errors, EPOLLIN, read_errors, ssh);
	watch_start(&ssh->stream_watch, ssh->loop, ssh->stream, EPOLLIN, read_greeting, ssh);
}

struct ssh *ssh_start(struct loop *loop, char **command, struct ssh_login *login, bool may_ask,
		      const struct ssh_events *events, void *context)
{
	struct ssh *ssh = g_new(struct ssh, 1);
	*ssh = (struct ssh){.loop = loop,
			    .events = *events,
			    .context = context,
			    .stream = -1,
			    .errors = -1,
			    .line = g_string_new(NULL),
			    .askpass = askpass_new(loop, login->passwords, may_ask),
			    .verbose = login->verbose,
			    .stderr_tail = g_string_new(NULL)};
	spawn(ssh, command);
	askpass_set_ssh(ssh->askpass, ssh->pid, command);
	return ssh;
}

/* SIGTERM first, so that ssh can put the terminal right after a prompt. */
static void stop_process(pid_t pid)
{
	kill(pid, SIGTERM);
	for (int i = 0; i < STOP_POLLS; i++) {
		if (waitpid(pid, NULL, WNOHANG))
			return;
		g_usleep(1000);
	}
	kill(pid, SIGKILL);
	waitpid(pid, NULL, 0);
}

void ssh_free(struct ssh *ssh)
{
	if (!ssh)
		return;
	timer_stop(&ssh->timer);
	watch_stop(&ssh->stream_watch);
	watch_stop(&ssh->errors_watch);
	close_fd(&ssh->stream);
	close_fd(&ssh->errors);
	if (ssh->pid)
		stop_process(ssh->pid);
	g_clear_pointer(&ssh->askpass, askpass_free);
	g_string_free(ssh->line, TRUE);
	g_free(ssh->foreign_line);
	g_string_free(ssh->stderr_tail, TRUE);
	g_free(ssh->reason);
	g_free(ssh);
}
