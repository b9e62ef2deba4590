/*
 * Reaching the pump: by TCP, or through ssh.
 *
 * ssh may go through the user's master connection (ControlMaster), which saves a password. But a master
 * outlives its link, and then every new session on it hangs. So if the login is slow and a master is
 * running, a second ssh tries a connection of its own, and the first to reach the far shell is kept.
 */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/link/pump_copy.h"
#include "client-proxy/link/source.h"
#include "client-proxy/link/ssh.h"
#include "common/base/files.h"

#define LOGIN_WAIT (30 * SECOND)
#define PROMPT_WAIT (2 * MINUTE) /* on a terminal, somebody may be typing a password */
#define MASTER_WAIT (5 * SECOND) /* for a master that is not under suspicion */
#define COPY_WAIT (3 * MINUTE)	 /* with no progress; ssh takes megabytes before it has sent them */
#define BYPASS_RETRY_MIN (100 * MILLISECOND)

struct dial {
	struct loop *loop;
	const struct source *source;
	struct tunnel_events events;
	void *context;
	struct tunnel *tunnel;

	struct ssh *ssh;	/* as the user configured it; later, the one that carries the tunnel */
	struct ssh *check;	/* asks whether a master is running */
	struct ssh *bypass;	/* uses no master */
	struct pump_copy *copy; /* from the remote command's first line until the pump follows */
	GString *paths;
	struct timer deadline, next_step;
	int64_t bypass_delay;
	bool is_extra, is_logged_in;
	bool heard; /* from the pump itself */
};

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
	if (error == -ETIMEDOUT && !dial->is_extra)
		dial->source->master->suspect = true;
	if (dial->heard)
		dial->events.closed(dial->context, error, reason);
	else
		ssh_await_exit(dial->ssh, error, reason);
}

/* Ends every ssh but `kept`, which may be NULL. */
static void end_login(struct dial *dial, struct ssh *kept)
{
	timer_stop(&dial->deadline);
	timer_stop(&dial->next_step);
	g_clear_pointer(&dial->copy, pump_copy_free);
	struct ssh *all[] = {dial->ssh, dial->check, dial->bypass};
	for (size_t i = 0; i < G_N_ELEMENTS(all); i++)
		if (all[i] != kept)
			ssh_free(all[i]);
	dial->ssh = kept;
	dial->check = dial->bypass = NULL;
}

static void on_deadline(void *context)
{
	struct dial *dial = context;
	end_login(dial, NULL);
	dial->events.closed(dial->context, -ETIMEDOUT,
			    dial->is_logged_in
				    ? "ssh logged in, but the pump did not start in time"
				    : "ssh did not log in in time; check that plain ssh to that host works");
}

static void on_copy_progress(void *context)
{
	struct dial *dial = context;
	timer_start(&dial->deadline, dial->loop, COPY_WAIT, on_deadline, dial);
}

static void keep_only(struct dial *dial, struct ssh *ssh)
{
	if (!dial->is_extra && !dial->is_logged_in)
		dial->source->master->suspect = ssh == dial->bypass;
	dial->is_logged_in = true;
	end_login(dial, ssh);
}

static void on_heard(void *context, struct ssh *ssh, int stream, const char *word, const char *rest)
{
	struct dial *dial = context;
	if (!dial->is_logged_in) {
		keep_only(dial, ssh);
		timer_start(&dial->deadline, dial->loop, LOGIN_WAIT, on_deadline, dial);
		dial->copy = pump_copy_new(dial->loop, dial->source->login, stream, !dial->is_extra,
					   on_copy_progress, dial);
		dial->paths = g_string_new(NULL);
	}
	/* A path that lacks its end had a line break in it. */
	if (strcmp(word, "path") != 0)
		pump_copy_hear(dial->copy, word, rest);
	else if (*rest == '/' && g_str_has_suffix(rest, "/.") && dial->paths->len < PATH_MAX)
		g_string_append_printf(dial->paths, "%s%.*s", dial->paths->len ? "\n" : "",
				       (int)strlen(rest) - 1, rest);
}

static void on_greeted(void *context, struct ssh *ssh, int stream)
{
	static const struct tunnel_events relay = {on_opened, on_message, on_drained, on_closed};
	struct dial *dial = context;
	keep_only(dial, ssh);
	if (dial->paths) {
		g_free(dial->source->login->export_paths);
		dial->source->login->export_paths = g_strdup(dial->paths->str);
	}
	dial->tunnel =
		tunnel_over_streams(dial->loop, stream, fcntl(stream, F_DUPFD_CLOEXEC, 0), &relay, dial);
}

static void on_ended(void *context, struct ssh *ssh, int error, const char *reason);

static const struct ssh_events ssh_events = {on_heard, on_greeted, on_ended};

static struct ssh *start_ssh(struct dial *dial, char **command)
{
	return ssh_start(dial->loop, command, dial->source->login, command == dial->source->ssh, &ssh_events,
			 dial);
}

static void start_check(void *context)
{
	struct dial *dial = context;
	dial->check = start_ssh(dial, dial->source->master->check);
}

static void start_bypass(void *context)
{
	struct dial *dial = context;
	dial->bypass = start_ssh(dial, dial->source->master->bypass);
}

static void on_ended(void *context, struct ssh *ssh, int error, const char *reason)
{
	struct dial *dial = context;
	if (ssh == dial->check) {
		g_clear_pointer(&dial->check, ssh_free);
		if (!error)
			start_bypass(dial);
	} else if (ssh == dial->bypass) {
		/* The master may yet answer. A refused login is not repeated: servers ban for that. */
		g_clear_pointer(&dial->bypass, ssh_free);
		dial->bypass_delay = MAX(2 * dial->bypass_delay, BYPASS_RETRY_MIN);
		if (error != -EKEYREJECTED && error != -ENOENT)
			timer_start(&dial->next_step, dial->loop, dial->bypass_delay, start_bypass, dial);
	} else {
		g_autofree char *no_pump = dial->copy ? g_strdup(pump_copy_failure(dial->copy)) : NULL;
		end_login(dial, NULL);
		dial->events.closed(dial->context, error ? error : -ECONNRESET, no_pump ? no_pump : reason);
	}
}

static void start_login(struct dial *dial)
{
	auto_fd terminal = open("/dev/tty", O_RDONLY | O_NOCTTY | O_CLOEXEC);
	dial->ssh = start_ssh(dial, dial->source->ssh);
	timer_start(&dial->deadline, dial->loop, terminal < 0 ? LOGIN_WAIT : PROMPT_WAIT, on_deadline, dial);
	timer_start(&dial->next_step, dial->loop, dial->source->master->suspect ? 0 : MASTER_WAIT,
		    start_check, dial);
}

struct dial *dial_start(struct loop *loop, const struct source *source, const struct identity *identity,
			const struct tunnel_events *events, void *context)
{
	struct dial *dial = g_new(struct dial, 1);
	*dial = (struct dial){.loop = loop, .source = source, .events = *events, .context = context};
	const struct invitation *pump = &source->invitation;
	if (source->ssh)
		start_login(dial);
	else
		dial->tunnel = tunnel_connect(loop, identity, pump->host, pump->port, pump->pump_key, events,
					      context);
	return dial;
}

struct dial *dial_start_extra(struct loop *loop, const struct source *source, const struct identity *identity,
			      const struct tunnel_events *events, void *context)
{
	if (!source->ssh)
		return dial_start(loop, source, identity, events, context);
	struct dial *dial = g_new(struct dial, 1);
	*dial = (struct dial){
		.loop = loop, .source = source, .events = *events, .context = context, .is_extra = true};
	dial->ssh = start_ssh(dial, source->master->bypass);
	timer_start(&dial->deadline, loop, LOGIN_WAIT, on_deadline, dial);
	return dial;
}

struct tunnel *dial_tunnel(struct dial *dial)
{
	return dial->tunnel;
}

void dial_free(struct dial *dial)
{
	if (!dial)
		return;
	if (dial->tunnel)
		tunnel_free(dial->tunnel);
	end_login(dial, NULL);
	if (dial->paths)
		g_string_free(dial->paths, TRUE);
	g_free(dial);
}
