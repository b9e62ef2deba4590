/*
 * Kills the pump between two system calls of its applier, which is stepped with ptrace, and checks what the
 * next pump makes of it. STAGEFS_KILL_STRIDE=1 tries every system call.
 */
#include <errno.h>
#include <glob.h>
#include <signal.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "common/base/db.h"
#include "tests/unit/pump/client.h"

enum { PART = 200 * 1000, USUAL_STRIDE = 53, STEPS = 12 };

static sigset_t child_signal;

struct step {
	struct change change;
	const char *parts[2];
	struct change_copy base; /* if it has a path, the last part is taken from there */
};

/* The applier's thread is the one that a connection has started last, and so is listed last. */
static pid_t seize_applier(struct desktop *desktop)
{
	g_autofree char *path = g_strdup_printf("/proc/%d/task", desktop->pump);
	g_autoptr(GDir) threads = g_dir_open(path, 0, NULL);
	pid_t thread = 0;
	for (const char *name; (name = g_dir_read_name(threads));)
		thread = (pid_t)g_ascii_strtoll(name, NULL, 10);
	if (ptrace(PTRACE_SEIZE, thread, NULL, NULL) || ptrace(PTRACE_INTERRUPT, thread, NULL, NULL))
		fail_msg("this test needs ptrace: %s", g_strerror(errno));
	assert_int_equal(waitpid(thread, NULL, __WALL), thread);
	return thread;
}

/* Lets the thread make one system call. Returns false if it has finished `last` change instead. */
static bool advance(struct client *client, pid_t thread, uint64_t last)
{
	for (int stops = 0; stops < 2; stops++) {
		assert_int_equal(ptrace(PTRACE_SYSCALL, thread, NULL, NULL), 0);
		for (int64_t deadline = clock_now() + TIMEOUT; !waitpid(thread, NULL, __WALL | WNOHANG);) {
			assert_true(clock_now() < deadline);
			if (sigtimedwait(&child_signal, NULL,
					 &(struct timespec){.tv_nsec = 2 * MILLISECOND}) < 0)
				client_spin(client);
			if (client_has_outcome(client, last))
				return false;
		}
	}
	return true;
}

static void crash(struct desktop *desktop, pid_t thread)
{
	kill(desktop->pump, SIGKILL);
	for (int status = 0; waitpid(thread, &status, __WALL) == thread && WIFSTOPPED(status);)
		ptrace(PTRACE_CONT, thread, NULL, NULL);
	desktop_kill(desktop);
}

static void alter_intent_log(const char *sql)
{
	glob_t found;
	struct db *db;
	assert_int_equal(glob("../state/exports/*/*/logbook.db", 0, NULL, &found), 0);
	assert_int_equal(db_open(found.gl_pathv[0], (const char *[]){"", "", NULL}, &db, NULL), 0);
	db_run(db, sql, "");
	assert_int_equal(db_commit(db), 0);
	db_close(db);
	globfree(&found);
}

static void send_step(struct client *client, const struct step *step)
{
	struct change change = step->change;
	for (size_t i = 0; i < 2 && step->parts[i]; change.data_size += strlen(step->parts[i++])) {
		struct change_copy copy = step->base;
		copy.change = change.id;
		copy.sent_before = change.data_size;
		copy.offset = change.keep + change.data_size;
		if (i && copy.path)
			client_send_copy(client, copy, step->parts[i]);
		else
			client_send_data(client, change.id, copy.sent_before, copy.offset, step->parts[i],
					 strlen(step->parts[i]));
	}
	change.size = change.keep + change.data_size;
	client_send_change(client, &change);
}

static bool remembers(const struct client *client, uint64_t change)
{
	for (guint i = 0; i < client->remembered->len; i++)
		if (g_array_index(client->remembered, uint64_t, i) == change)
			return true;
	return false;
}

static void plan_work(struct client *client, struct step steps[static STEPS], const char *large)
{
	steps[0] = (struct step){client_plan(client, CHANGE_CREATE, NULL, "new"), .parts = {"new ", "file"}};
	steps[1] = (struct step){
		client_plan(client, CHANGE_CREATE, NULL, "replaced"),
		{large, large},
		{.path = "replaced", .id = client_stat(client, "replaced").id, .base_offset = 4}};
	steps[2] =
		(struct step){client_plan(client, CHANGE_STORE, "stored", NULL),
			      {"and ", "away"},
			      {.path = "stored", .id = client_stat(client, "stored").id, .base_offset = 9}};
	steps[2].change.keep = 5;
	steps[2].change.flags = CHANGE_FORCE;
	steps[3] = (struct step){.change = client_plan(client, CHANGE_CREATE, NULL, "folder")};
	steps[3].change.mode = S_IFDIR | 0555;
	steps[4] = (struct step){.change = client_plan(client, CHANGE_RENAME, "moved", "x")};
	steps[4].change.to = (struct change_path){"folder/moved", {.after = steps[3].change.id}, 0};
	steps[4].change.flags = CHANGE_FORCE;
	steps[5] = (struct step){.change = client_plan(client, CHANGE_LINK, "new", "linked")};
	steps[5].change.subject.after = steps[0].change.id;
	steps[6] = (struct step){.change = client_plan(client, CHANGE_REMOVE, "removed", NULL)};
	steps[7] = (struct step){.change = client_plan(client, CHANGE_CREATE, NULL, "turned")};
	steps[7].change.mode = S_IFLNK | 0777;
	steps[7].change.target = "new";
	steps[8] = (struct step){.change = client_plan(client, CHANGE_SETATTR, "stored", NULL)};
	steps[8].change.subject.after = steps[2].change.id;
	steps[8].change.flags = CHANGE_SET_MODE;
	steps[8].change.mode = 0400;
	steps[9] = (struct step){.change = client_plan(client, CHANGE_EXCHANGE, "left", "right")};
	steps[10] = (struct step){.change = client_plan(client, CHANGE_EXCHANGE, "up", "down")};
	steps[10].change.mode = S_IFDIR | 0755;
	steps[11] = (struct step){.change = client_plan(client, CHANGE_SETATTR, "tagged", NULL)};
	steps[11].change.flags = CHANGE_FORCE;
	steps[0].change.flags |= CHANGE_OWN_XATTRS;
	static const uint8_t tag[] = "\0\0\0\11user.tag\0\0\0\0\0\3red";
	for (const int *step = (const int[]){0, 3, 11, -1}; *step >= 0; step++) {
		steps[*step].change.xattrs = tag;
		steps[*step].change.xattrs_size = sizeof tag - 1;
	}
}

static void assert_tagged(const char *path)
{
	char value[8] = "";
	assert_int_equal(getxattr(path, "user.tag", value, sizeof value - 1), 3);
	assert_string_equal(value, "red");
}

static void assert_nothing_is_half_done(void)
{
	shell("test -z \"$(find . -name '.?*')\"; test -e turned -o -L turned\n"
	      "case $(cat stored) in 'kept cut away' | 'kept and away') ;; *) false ;; esac\n"
	      "case $(stat -c %a stored) in 444 | 400) ;; *) false ;; esac\n"
	      "case $(stat -c %s replaced) in 200004 | 400000) ;; *) false ;; esac\n"
	      "test ! -e new || test \"$(cat new)\" = 'new file'\n"
	      "test -e left -a -e right -a -d up -a -d down; test $(stat -c %a tagged) = 444\n"
	      "test ! -e folder || test $(stat -c %a folder) = 555");
}

/* Returns false if the pump got through all the work in fewer calls. */
static bool survive_a_kill(struct client *client, int calls, bool as_power_cut)
{
	struct desktop *desktop = client->desktop;
	struct step steps[STEPS];
	shell("chmod -R u+w .; rm -rf ./*; printf 'kept cut away' > stored; chmod 444 stored\n"
	      "echo L > left; echo RR > right; mkdir -m 755 up; mkdir -m 750 down; touch tagged; chmod 444 "
	      "tagged\n"
	      "for name in replaced moved removed turned; do echo old > $name; done; chown -R --reference=. "
	      ".; head -c 200000 /dev/zero | tr '\\0' x >> replaced");
	plan_work(client, steps, desktop_keep(desktop, g_strnfill(PART, 'x')));
	pid_t thread = seize_applier(desktop);
	for (size_t i = 0; i < G_N_ELEMENTS(steps); i++)
		send_step(client, &steps[i]);
	bool interrupted = true;
	for (int i = 0; interrupted && i < calls; i++)
		interrupted = advance(client, thread, client->last_change);
	crash(desktop, thread);
	if (as_power_cut)
		alter_intent_log("DELETE FROM boot");

	desktop_start(desktop, NULL);
	assert_nothing_is_half_done();
	assert_true(client_connect(client));
	for (size_t i = 0; i < G_N_ELEMENTS(steps); i++)
		if (!remembers(client, steps[i].change.id))
			send_step(client, &steps[i]);
	for (size_t i = 0; i < G_N_ELEMENTS(steps); i++)
		if (client_await_outcome(client, steps[i].change.id).failure)
			fail_msg("after a kill at call %d, step %zu failed", calls, i);
	shell("test \"$(find . -mindepth 1 ! -type d -printf '%P %y %m %n %s,\\n' -o -printf '%P %m,\\n' | "
	      "LC_ALL=C sort |"
	      "xargs)\" = 'down 755, folder 555, folder/moved f 644 1 4, left f 644 1 3, linked f 644 2 8, "
	      "new f 644 2 8, replaced f 644 1 400000, right f 644 1 2, stored f 400 1 13, "
	      "tagged f 444 1 0, turned l 777 1 3, up 750,'");
	assert_tagged("new");
	assert_tagged("folder");
	assert_tagged("tagged");
	assert_file("stored", "kept and away");
	return interrupted;
}

static void each_change_happens_once_wherever_the_pump_dies(void **state)
{
	const char *wanted_name = getenv("STAGEFS_KILL_STRIDE");
	int stride = wanted_name ? MAX((int)g_ascii_strtoll(wanted_name, NULL, 10), 1) : USUAL_STRIDE,
	    kills = 0;
	((struct desktop *)*state)->unprivileged = true;
	struct client *client = client_pair(*state);
	for (bool more = true; more; kills++)
		more = survive_a_kill(client, kills / 2 * stride + kills % 2 * stride / 2, kills % 2);
	assert_true(kills > 10);
	print_message("%d kills\n", kills);
}

static void crash_when(struct client *client, const struct step *step, const char *text)
{
	pid_t thread = seize_applier(client->desktop);
	send_step(client, step);
	for (bool reached = false; !reached;) {
		g_autofree char *found = NULL;
		assert_true(advance(client, thread, step->change.id));
		reached = g_file_get_contents("f", &found, NULL, NULL) && g_str_equal(found, text);
	}
	crash(client->desktop, thread);
}

static struct client *crash_in_a_store(struct desktop *desktop)
{
	put_file("f", "base");
	struct client *client = client_pair(desktop);
	crash_when(
		client,
		&(struct step){client_plan(client, CHANGE_STORE, "f", NULL), .parts = {"first ", "second"}},
		"first ");
	return client;
}

static void assert_recovery(struct client *client, const char *text, unsigned remembered)
{
	desktop_start(client->desktop, NULL);
	assert_file("f", text);
	assert_true(client_connect(client));
	assert_int_equal(client->remembered->len, remembered);
}

static void a_half_written_file_is_finished_at_the_next_start(void **state)
{
	assert_recovery(crash_in_a_store(*state), "first second", 1);
}

static void a_pump_that_excludes_the_file_leaves_it_to_the_next(void **state)
{
	struct client *client = crash_in_a_store(*state);
	desktop_start(*state, WORDS("--exclude", "f"));
	desktop_stop(*state);
	assert_file("f", "first ");
	assert_recovery(client, "first second", 1);
}

static void recovery_keeps_an_edit_that_shows_in_the_content(void **state)
{
	struct client *client = crash_in_a_store(*state);
	put_file("f", "desktop");
	assert_recovery(client, "desktop", 0);
}

static void recovery_keeps_an_edit_that_shows_only_in_the_time(void **state)
{
	struct client *client = crash_in_a_store(*state);
	alter_intent_log("UPDATE marks SET at = at - 60000000000");
	alter_intent_log("UPDATE intents SET queued = queued - 60000000000");
	put_file("f", "desk");
	assert_recovery(client, "desk", 0);
}

static void data_that_a_power_cut_lost_is_written_again(void **state)
{
	struct client *client = client_pair(*state);
	crash_when(client, &(struct step){client_plan(client, CHANGE_CREATE, NULL, "f"), .parts = {"whole"}},
		   "whole");
	put_file("f", "");
	alter_intent_log("DELETE FROM boot");
	assert_recovery(client, "whole", 1);
}

static void recovery_needs_no_base(void **state)
{
	put_file("f", "a second base");
	struct client *client = client_pair(*state);
	struct change_copy base = {.path = "f", .id = client_stat(client, "f").id, .base_offset = 2};
	crash_when(client,
		   &(struct step){
			   client_plan(client, CHANGE_STORE, "f", NULL), {"first part, ", "second"}, base},
		   "first part, ");
	assert_recovery(client, "first part, second", 1);
}

static bool has_called_fsync(pid_t thread)
{
	g_autofree char *path = g_strdup_printf("/proc/%d/syscall", thread);
	g_autofree char *text = NULL;
	assert_true(g_file_get_contents(path, &text, NULL, NULL));
	return g_ascii_strtoll(text, NULL, 10) == SYS_fsync;
}

static void a_change_that_a_power_cut_undid_is_not_remembered(void **state)
{
	put_file("f", "before");
	struct client *client = client_pair(*state);
	pid_t thread = seize_applier(*state);
	send_step(client, &(struct step){.change = client_plan(client, CHANGE_RENAME, "f", "g")});
	while (!exists("g"))
		assert_true(advance(client, thread, client->last_change));
	while (!has_called_fsync(thread))
		assert_true(advance(client, thread, client->last_change));
	client_await_callback(client, CALLBACK_APPLIED, 0, NULL);
	crash(*state, thread);
	shell("mv g f");
	alter_intent_log("DELETE FROM boot");
	assert_recovery(client, "before", 0);
}

static void a_damaged_intent_log_is_set_aside_and_a_newer_one_refused(void **state)
{
	struct client *client = client_pair(*state);
	client_change(client, client_plan(client, CHANGE_CREATE, NULL, "f"), "kept");
	desktop_stop(*state);
	shell("cd ../state/exports/*/*/; yes | dd of=logbook.db bs=4096 seek=1 count=9 iflag=fullblock "
	      "status=none");
	assert_recovery(client, "kept", 0);
	shell("test -s ../state/exports/*/*/logbook.db.damaged");

	desktop_stop(*state);
	alter_intent_log("PRAGMA user_version = 3");
	shell("cp ../state/exports/*/*/logbook.db ../before");
	desktop_start(*state, NULL);
	assert_false(client_connect(client));
	client_await_refusal(client, REFUSED_VERSION, "newer");
	shell("cmp ../state/exports/*/*/logbook.db ../before");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		desktop_test(each_change_happens_once_wherever_the_pump_dies),
		desktop_test(a_half_written_file_is_finished_at_the_next_start),
		desktop_test(a_pump_that_excludes_the_file_leaves_it_to_the_next),
		desktop_test(recovery_keeps_an_edit_that_shows_in_the_content),
		desktop_test(recovery_keeps_an_edit_that_shows_only_in_the_time),
		desktop_test(data_that_a_power_cut_lost_is_written_again),
		desktop_test(recovery_needs_no_base),
		desktop_test(a_change_that_a_power_cut_undid_is_not_remembered),
		desktop_test(a_damaged_intent_log_is_set_aside_and_a_newer_one_refused),
	};
	sigemptyset(&child_signal);
	sigaddset(&child_signal, SIGCHLD);
	sigprocmask(SIG_BLOCK, &child_signal, NULL);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
