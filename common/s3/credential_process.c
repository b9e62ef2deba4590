#include "common/s3/credential_process.h"

#include <errno.h>
#include <jansson.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/s3/replies.h"

#define FINISH_WITHIN (20 * SECOND)

enum { OUTPUT_MAX = 64 * 1024, POLL_MS = 20 };

static char **merged_environment(char *const *environment)
{
	char **merged = g_get_environ();
	for (; *environment; environment++) {
		g_auto(GStrv) pair = g_strsplit(*environment, "=", 2);
		if (pair[0] && pair[1])
			merged = g_environ_setenv(merged, pair[0], pair[1], TRUE);
	}
	return merged;
}

/* Our threads block signals, and the child would inherit that. */
static void unblock_signals(G_GNUC_UNUSED void *unused)
{
	sigset_t none;
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
}

/* Reads until the child has exited, even if an agent that it started keeps the pipe open. */
static int collect(GPid child, int fd, GString *output, int *status)
{
	int64_t deadline = clock_now() + FINISH_WITHIN;
	struct pollfd pipe = {.fd = fd, .events = POLLIN};
	bool has_exited = false;
	while (clock_now() < deadline && output->len <= OUTPUT_MAX) {
		char buffer[4096];
		if (poll(&pipe, 1, has_exited ? 0 : POLL_MS) > 0) {
			ssize_t size = read(fd, buffer, sizeof buffer);
			if (size > 0)
				g_string_append_len(output, buffer, size);
			else
				pipe.fd = -1;
		} else if (has_exited) {
			return 0;
		} else {
			has_exited = waitpid(child, status, WNOHANG) != 0;
		}
	}
	if (!has_exited) {
		kill(child, SIGKILL);
		waitpid(child, status, 0);
	}
	return output->len > OUTPUT_MAX ? -EMSGSIZE : -ETIMEDOUT;
}

static int parse_output(struct s3_credentials *credentials, const GString *output, const char *program,
			char **why)
{
	json_auto_t *root = json_loadb(output->str, output->len, 0, NULL);
	const char *key_id = json_string_value(json_object_get(root, "AccessKeyId"));
	const char *secret = json_string_value(json_object_get(root, "SecretAccessKey"));
	if (!key_id || !secret)
		return fail(
			why, -EINVAL,
			"the credential_process %s did not print JSON with AccessKeyId and SecretAccessKey",
			program);
	return s3_credentials_init(
		credentials, key_id, secret, json_string_value(json_object_get(root, "SessionToken")),
		s3_parse_time(json_string_value(json_object_get(root, "Expiration"))), why);
}

int s3_run_credential_process(struct s3_credentials *credentials, const char *command,
			      char *const *environment, char **why)
{
	g_auto(GStrv) words = NULL;
	if (!g_shell_parse_argv(command, NULL, &words, NULL))
		return fail(why, -EINVAL,
			    "the profile's credential_process is not a command: check its quotes");
	g_autofree char *program = printable(words[0]);
	g_auto(GStrv) merged = merged_environment(environment);
	g_autoptr(GError) trouble = NULL;
	auto_fd fd = -1;
	GPid child;
	if (!g_spawn_async_with_pipes(NULL, words, merged,
				      G_SPAWN_SEARCH_PATH_FROM_ENVP | G_SPAWN_DO_NOT_REAP_CHILD |
					      G_SPAWN_STDERR_TO_DEV_NULL | G_SPAWN_CLOEXEC_PIPES,
				      unblock_signals, NULL, &child, NULL, &fd, NULL, &trouble))
		return fail(why, -ENOEXEC, "cannot run the profile's credential_process: %s",
			    trouble->message);
	g_autoptr(GString) output = g_string_new(NULL);
	int status = 0, error = collect(child, fd, output, &status);
	if (error)
		return fail(why, error, "the credential_process %s %s", program,
			    error == -ETIMEDOUT ? "did not finish in time" : "printed too much");
	if (status)
		return fail(why, -ENOKEY, "the credential_process %s failed; run it yourself to see why",
			    program);
	return parse_output(credentials, output, program, why);
}
