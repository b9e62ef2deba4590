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

void *desk_keep(struct desk *desk, void *memory)
{
	g_ptr_array_add(desk->garbage, memory);
	return memory;
}

int desk_set_up(void **state)
{
	struct desk *desk = *state = g_new0(struct desk, 1);
	desk->garbage = g_ptr_array_new_with_free_func(g_free);
	desk->clients = g_ptr_array_new_with_free_func((GDestroyNotify)client_free);
	desk->root = desk_keep(desk, g_dir_make_tmp("stagefs-XXXXXX", NULL));
	desk->export = desk_keep(desk, g_build_filename(desk->root, "export", NULL));
	desk->state = desk_keep(desk, g_build_filename(desk->root, "state", NULL));
	umask(022);
	return sodium_init() < 0 || mkdir(desk->export, 0755) || chdir(desk->export);
}

int desk_tear_down(void **state)
{
	g_autofree struct desk *desk = *state;
	int status = desk->pump && !kill(desk->pump, SIGTERM) ? await_exit(desk->pump) : 0;
	const char *log = desk_log(desk);
	bool alarming =
		status || strstr(log, "Sanitizer") || strstr(log, "runtime error") || strstr(log, "CRITICAL");
	if (alarming || getenv("STAGEFS_DEBUG"))
		fprintf(stderr, "the pump ended with status %d, and said:\n%s", status, log);
	g_ptr_array_unref(desk->clients);
	assert_int_equal(chdir(desk->root), 0);
	shell("chmod -R u+rwx . && rm -rf \"$PWD\"");
	g_ptr_array_unref(desk->garbage);
	return alarming || chdir("/");
}

pid_t desk_spawn(struct desk *desk, const char *const *words, int in, int out)
{
	g_autofree char *self = g_file_read_link("/proc/self/exe", NULL);
	g_autofree char *folder = g_path_get_dirname(self);
	g_autofree char *program = g_build_filename(folder, "..", "stagefs-pump", NULL);
	g_autofree char *log_path = g_build_filename(desk->root, "log", NULL);
	g_autoptr(GPtrArray) argv = g_ptr_array_new();
	g_ptr_array_add(argv, program);
	g_ptr_array_add(argv, "--state");
	g_ptr_array_add(argv, desk->state);
	do
		g_ptr_array_add(argv, (char *)*words);
	while (*words++);
	bool demote = desk->unprivileged && !geteuid();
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
	for (int64_t deadline = clock_now() + PATIENCE; !waitpid(process, &status, WNOHANG); g_usleep(1000))
		if (clock_now() > deadline)
			kill(process, SIGKILL);
	return status;
}

const char *desk_log(struct desk *desk)
{
	char *text = NULL;
	g_autofree char *path = g_build_filename(desk->root, "log", NULL);
	return g_file_get_contents(path, &text, NULL, NULL) ? desk_keep(desk, text) : "";
}

void desk_start(struct desk *desk, const char *const *flags)
{
	static const char announcement[] = " on 127.0.0.1:";
	if (desk->unprivileged && !geteuid())
		shell("find .. ! -uid 65534 -exec chown -h 65534:65534 {} +");
	g_autoptr(GPtrArray) words = g_ptr_array_new();
	for (const char *const *word = WORDS("serve", "--listen", "127.0.0.1:0", desk->export); *word; word++)
		g_ptr_array_add(words, (char *)*word);
	for (; flags && *flags; flags++)
		g_ptr_array_add(words, (char *)*flags);
	g_ptr_array_add(words, NULL);
	size_t before = strlen(desk_log(desk));
	desk->pump = desk_spawn(desk, (const char *const *)words->pdata, -1, -1);
	const char *found;
	for (int64_t deadline = clock_now() + PATIENCE;
	     !(found = strstr(desk_log(desk) + before, announcement)); g_usleep(1000))
		if (clock_now() > deadline)
			fail_msg("the pump did not start: %s", desk_log(desk));
	desk->port = g_ascii_strtoull(found + strlen(announcement), NULL, 10);
}

void desk_stop(struct desk *desk)
{
	kill(desk->pump, SIGTERM);
	int status = await_exit(desk->pump);
	desk->pump = 0;
	assert_int_equal(status, 0);
}

void desk_kill(struct desk *desk)
{
	kill(desk->pump, SIGKILL);
	await_exit(desk->pump);
	desk->pump = 0;
}

const char *desk_run(struct desk *desk, const char *const *words)
{
	g_autofree char *path = g_build_filename(desk->root, "output", NULL);
	auto_fd out = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
	if (await_exit(desk_spawn(desk, words, -1, out)))
		fail_msg("%s failed: %s", *words, desk_log(desk));
	char *text;
	assert_true(g_file_get_contents(path, &text, NULL, NULL));
	return desk_keep(desk, text);
}

struct invitation desk_invite(struct desk *desk, const char *expires)
{
	struct invitation invitation;
	assert_int_equal(
		invitation_parse(desk_run(desk, WORDS("invite", "--expires", expires)), &invitation, NULL),
		0);
	return invitation;
}

int desk_metric(struct desk *desk, const char *name)
{
	g_autofree char *line = g_strconcat("\nstagefs_pump_", name, " ", NULL);
	const char *found = strstr(desk_run(desk, WORDS("metrics")), line);
	assert_non_null(found);
	return (int)g_ascii_strtod(found + strlen(line), NULL);
}
