#include "tests/unit/pump/desktop.h"

#include <fcntl.h>
#include <grp.h>
#include <signal.h>
#include <sodium.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/files.h"
#include "tests/unit/pump/client.h"

enum { NOBODY = 65534 };

void shell(const char *script)
{
	int status;
	assert_true(g_spawn_sync(NULL, (char *[]){"/bin/sh", "-ec", (char *)script, NULL}, NULL, 0, NULL,
				 NULL, NULL, NULL, &status, NULL));
	if (status)
		fail_msg("failed: %s", script);
}

void put_file(const char *path, const char *text)
{
	auto_fd fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
	assert_int_equal(write_at(fd, text, strlen(text), 0), 0);
}

void assert_file(const char *path, const char *text)
{
	g_autofree char *found = NULL;
	size_t size;
	if (!g_file_get_contents(path, &found, &size, NULL))
		fail_msg("%s is missing", path);
	assert_string_equal(found, text);
	assert_int_equal(size, strlen(text));
}

bool exists(const char *path)
{
	struct stat status;
	return !lstat(path, &status);
}

void *desktop_keep(struct desktop *desktop, void *memory)
{
	g_ptr_array_add(desktop->garbage, memory);
	return memory;
}

int desktop_set_up(void **state)
{
	struct desktop *desktop = *state = g_new0(struct desktop, 1);
	desktop->garbage = g_ptr_array_new_with_free_func(g_free);
	desktop->clients = g_ptr_array_new_with_free_func((GDestroyNotify)client_free);
	desktop->root = desktop_keep(desktop, g_dir_make_tmp("stagefs-XXXXXX", NULL));
	desktop->export = desktop_keep(desktop, g_build_filename(desktop->root, "export", NULL));
	desktop->state = desktop_keep(desktop, g_build_filename(desktop->root, "state", NULL));
	umask(022);
	return sodium_init() < 0 || mkdir(desktop->export, 0755) || chdir(desktop->export);
}

int desktop_tear_down(void **state)
{
	g_autofree struct desktop *desktop = *state;
	int status = desktop->pump && !kill(desktop->pump, SIGTERM) ? await_exit(desktop->pump) : 0;
	const char *log = desktop_log(desktop);
	bool alarming =
		status || strstr(log, "Sanitizer") || strstr(log, "runtime error") || strstr(log, "CRITICAL");
	if (alarming || getenv("STAGEFS_DEBUG"))
		fprintf(stderr, "the pump ended with status %d, and said:\n%s", status, log);
	g_ptr_array_unref(desktop->clients);
	assert_int_equal(chdir(desktop->root), 0);
	shell("chmod -R u+rwx . && rm -rf \"$PWD\"");
	g_ptr_array_unref(desktop->garbage);
	return alarming || chdir("/");
}

pid_t desktop_spawn(struct desktop *desktop, const char *const *words, int in, int out)
{
	g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
	g_autofree char *folder = g_path_get_dirname(self);
	g_autofree char *program = g_build_filename(folder, "..", "stagefs-pump", NULL);
	g_autofree char *log_path = g_build_filename(desktop->root, "log", NULL);
	g_autoptr(GPtrArray) argv = g_ptr_array_new();
	g_ptr_array_add(argv, program);
	g_ptr_array_add(argv, "--state");
	g_ptr_array_add(argv, desktop->state);
	do
		g_ptr_array_add(argv, (char *)*words);
	while (*words++);
	bool demote = desktop->unprivileged && !geteuid();
	auto_fd log = open(log_path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0644);
	auto_fd binary = open(program, O_RDONLY | O_CLOEXEC);
	assert_true(binary >= 0);
	pid_t child = fork();
	if (child)
		return child;
	if ((in >= 0 && dup2(in, 0) < 0) || dup2(out >= 0 ? out : log, 1) < 0 || dup2(log, 2) < 0 ||
	    chdir("/") || (demote && (setgroups(0, NULL) || setgid(NOBODY) || setuid(NOBODY))))
		_exit(126);
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	fexecve(binary, (char **)argv->pdata, environ);
	_exit(127);
}

int await_exit(pid_t process)
{
	int status = -1;
	for (int64_t deadline = clock_now() + TIMEOUT; !waitpid(process, &status, WNOHANG); g_usleep(1000))
		if (clock_now() > deadline)
			kill(process, SIGKILL);
	return status;
}

const char *desktop_log(struct desktop *desktop)
{
	char *text = NULL;
	g_autofree char *path = g_build_filename(desktop->root, "log", NULL);
	return g_file_get_contents(path, &text, NULL, NULL) ? desktop_keep(desktop, text) : "";
}

void desktop_start(struct desktop *desktop, const char *const *flags)
{
	static const char announcement[] = " on 127.0.0.1:";
	if (desktop->unprivileged && !geteuid())
		shell("find .. ! -uid 65534 -exec chown -h 65534:65534 {} +");
	g_autoptr(GPtrArray) words = g_ptr_array_new();
	for (const char *const *word = WORDS("serve", "--listen", "127.0.0.1:0", desktop->export); *word;
	     word++)
		g_ptr_array_add(words, (char *)*word);
	for (; flags && *flags; flags++)
		g_ptr_array_add(words, (char *)*flags);
	g_ptr_array_add(words, NULL);
	size_t before = strlen(desktop_log(desktop));
	desktop->pump = desktop_spawn(desktop, (const char *const *)words->pdata, -1, -1);
	const char *found;
	for (int64_t deadline = clock_now() + TIMEOUT;
	     !(found = strstr(desktop_log(desktop) + before, announcement)); g_usleep(1000))
		if (clock_now() > deadline)
			fail_msg("the pump did not start: %s", desktop_log(desktop));
	desktop->port = g_ascii_strtoull(found + strlen(announcement), NULL, 10);
}

void desktop_stop(struct desktop *desktop)
{
	kill(desktop->pump, SIGTERM);
	int status = await_exit(desktop->pump);
	desktop->pump = 0;
	assert_int_equal(status, 0);
}

void desktop_kill(struct desktop *desktop)
{
	kill(desktop->pump, SIGKILL);
	await_exit(desktop->pump);
	desktop->pump = 0;
}

const char *desktop_run(struct desktop *desktop, const char *const *words)
{
	g_autofree char *path = g_build_filename(desktop->root, "output", NULL);
	auto_fd out = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
	if (await_exit(desktop_spawn(desktop, words, -1, out)))
		fail_msg("%s failed: %s", *words, desktop_log(desktop));
	char *text;
	assert_true(g_file_get_contents(path, &text, NULL, NULL));
	return desktop_keep(desktop, text);
}

struct invitation desktop_invite(struct desktop *desktop, const char *expires)
{
	struct invitation invitation;
	assert_int_equal(invitation_parse(desktop_run(desktop, WORDS("invite", "--expires", expires)),
					  &invitation, NULL),
			 0);
	return invitation;
}

int desktop_metric(struct desktop *desktop, const char *name)
{
	g_autofree char *line = g_strconcat("\nstagefs_pump_", name, " ", NULL);
	const char *found = strstr(desktop_run(desktop, WORDS("metrics")), line);
	assert_non_null(found);
	return (int)g_ascii_strtod(found + strlen(line), NULL);
}
