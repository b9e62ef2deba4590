/* The control socket, with the mount's loop on a thread and the command on the test's own. */
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cmocka.h>

#include "client-proxy/control/caller.h"
#include "client-proxy/control/control.h"
#include "client-proxy/control/mount_record.h"
#include "common/base/files.h"

struct rig {
	char *top;
	struct mounted mounted;
	struct loop *loop;
	struct control *control;
	pthread_t thread;
	sem_t started, cancelled;
	struct call *kept;
};

static void echo(G_GNUC_UNUSED void *context, struct call *call)
{
	size_t size;
	call_input(call, &size);
	for (const char *const *operand = call_operands(call); *operand; operand++)
		call_print(call, "%s", *operand);
	call_progress(call, "half", 1, 2);
	call_warn(call, "%zu bytes", size);
	if (call_option(call, "fail"))
		call_fail(call, "because %s", call_option(call, "fail"));
	else
		call_finish(call);
}

static void on_cancel(void *context, G_GNUC_UNUSED struct call *call)
{
	sem_post(&((struct rig *)context)->cancelled);
}

static void flood(void *context, struct call *call)
{
	call_on_cancel(call, on_cancel, context);
	for (int i = 0; call_operands(call)[0] && i < 20000; i++)
		call_print(call, "%1000d", i);
	sem_post(&((struct rig *)context)->started);
}

static void keep(void *context, struct call *call)
{
	struct rig *rig = context;
	rig->kept = call;
	sem_post(&rig->started);
}

static void finish_kept(void *context, struct call *call)
{
	struct rig *rig = context;
	call_print(rig->kept, "nobody hears this");
	call_finish(rig->kept);
	call_finish(call);
}

static void describe(void *context, struct call *call)
{
	const struct rig *rig = context;
	json_auto_t *status = json_pack("{so so}", "mountpoint", json_name(rig->mounted.mountpoint), "name",
					json_name("caf\xe9"));
	g_autofree char *text = json_dumps(status, 0);
	call_print(call, "%s", text);
	call_finish(call);
}

static bool dispatch(void *rig, const char *name, struct call *call)
{
	static const struct {
		const char *name;
		void (*serve)(void *context, struct call *call);
	} handlers[] = {{"echo", echo},
			{"flood", flood},
			{"keep", keep},
			{"finish kept", finish_kept},
			{"status", describe}};
	for (size_t i = 0; i < G_N_ELEMENTS(handlers); i++)
		if (!strcmp(name, handlers[i].name)) {
			handlers[i].serve(rig, call);
			return true;
		}
	return false;
}

static void *run_loop(void *loop)
{
	loop_run(loop);
	return NULL;
}

static void quit(void *loop)
{
	loop_quit(loop);
}

static int set_up(void **state)
{
	struct rig *rig = *state = g_new0(struct rig, 1);
	rig->top = g_dir_make_tmp("control-XXXXXX", NULL);
	/* Far longer than a socket's address can be. */
	rig->mounted =
		(struct mounted){"/mnt", g_strdup_printf("%s/%0200d", rig->top, 0), .owner = geteuid()};
	assert_int_equal(mkdir(rig->mounted.state, 0700), 0);
	rig->loop = loop_new();
	assert_int_equal(control_open(rig->loop, rig->mounted.state, &rig->control, NULL), 0);
	control_serve(rig->control, dispatch, rig);
	sem_init(&rig->started, 0, 0);
	sem_init(&rig->cancelled, 0, 0);
	return pthread_create(&rig->thread, NULL, run_loop, rig->loop);
}

static int tear_down(void **state)
{
	struct rig *rig = *state;
	loop_post(rig->loop, quit, rig->loop);
	pthread_join(rig->thread, NULL);
	control_free(rig->control);
	loop_free(rig->loop);
	assert_int_equal(caller_connect(&rig->mounted, NULL, NULL), -ECONNREFUSED);
	int error = rmdir(rig->mounted.state) || rmdir(rig->top);
	g_free(rig->mounted.state);
	g_free(rig->top);
	g_free(rig);
	return error;
}

static void note_print(void *context, const char *line)
{
	g_string_append_printf(context, "[%s]", line);
}

static void note_warning(void *context, const char *line)
{
	g_string_append_printf(context, "!%s", line);
}

static void note_progress(void *context, const char *label, uint64_t done, uint64_t total)
{
	g_string_append_printf(context, "%s %d/%d", label, (int)done, (int)total);
}

static void await(sem_t *event)
{
	struct timespec deadline = clock_to_timespec(clock_wall() + MINUTE);
	assert_int_equal(sem_timedwait(event, &deadline), 0);
}

static int send_body(struct rig *rig, GByteArray *body)
{
	int socket = caller_connect(&rig->mounted, NULL, NULL);
	g_autoptr(GByteArray) frame = g_byte_array_new();
	wire_put_bytes(frame, body->data, body->len);
	g_byte_array_unref(body);
	assert_int_equal(write(socket, frame->data, frame->len), frame->len);
	return socket;
}

static GString *read_to_end(int socket)
{
	GString *all = g_string_new(NULL);
	char piece[64 * 1024];
	for (ssize_t got; (got = read(socket, piece, sizeof piece)) > 0;)
		g_string_append_len(all, piece, got);
	return all;
}

static bool holds(const GString *bytes, const char *text)
{
	return memmem(bytes->str, bytes->len, text, strlen(text));
}

static void a_command_carries_bytes_both_ways(void **state)
{
	struct rig *rig = *state;
	g_autofree uint8_t *input = g_malloc0(1000000);
	struct request request = {"echo", NULL, (const char *[]){"", "a\n\xff", NULL}, input, 1000000};
	g_autoptr(GString) seen = g_string_new(NULL);
	struct call_output output = {note_print, note_warning, note_progress, seen, NULL};
	g_autofree char *why = NULL;
	assert_int_equal(caller_run(&rig->mounted, &request, &output, &why), 0);
	assert_string_equal(seen->str, "[][a\n\xff]half 1/2!1000000 bytes");

	request.options = (const char *[]){"fail", "asked", NULL};
	assert_int_equal(caller_run(&rig->mounted, &request, &output, &why), -EIO);
	assert_string_equal(why, "because asked");
	assert_int_equal(caller_run(&rig->mounted, &(struct request){.name = "dance"}, &output, &why), -EIO);
	assert_non_null(strstr(why, "does not know 'dance'"));
}

static void status_comes_back_as_json(void **state)
{
	struct rig *rig = *state;
	json_auto_t *status = caller_status(&rig->mounted, NULL);
	assert_string_equal(json_string_value(json_object_get(status, "mountpoint")), "/mnt");
	assert_string_equal(json_string_value(json_object_get(status, "name")), "caf\\xe9");
}

static void going_away_cancels(void **state)
{
	struct rig *rig = *state;
	int socket = send_body(rig, request_encode(&(struct request){.name = "flood"}));
	await(&rig->started);
	assert_int_equal(sem_trywait(&rig->cancelled), -1);
	close(socket);
	await(&rig->cancelled);
}

static void a_call_with_no_callback_outlives_its_user(void **state)
{
	struct rig *rig = *state;
	int socket = send_body(rig, request_encode(&(struct request){.name = "keep"}));
	await(&rig->started);
	close(socket);
	struct request request = {.name = "finish kept"};
	assert_int_equal(caller_run(&rig->mounted, &request, &(struct call_output){0}, NULL), 0);
}

static void a_reader_that_falls_behind_is_cut_off_and_told(void **state)
{
	struct rig *rig = *state;
	struct request request = {.name = "flood", .operands = (const char *[]){"hard", NULL}};
	auto_fd socket = send_body(rig, request_encode(&request));
	await(&rig->cancelled);
	g_autoptr(GString) all = read_to_end(socket);
	assert_in_range(all->len, 16 << 20, 17 << 20);
	assert_true(holds(all, "not read fast enough"));
}

static void another_version_is_refused(void **state)
{
	GByteArray *body = request_encode(&(struct request){.name = "echo"});
	body->data[3]++;
	auto_fd socket = send_body(*state, body);
	g_autoptr(GString) all = read_to_end(socket);
	assert_true(holds(all, "another version"));
}

static void a_request_cut_short_is_refused(G_GNUC_UNUSED void **state)
{
	struct request whole = {"echo", (const char *[]){"a", "b", NULL}, (const char *[]){"c", NULL}, NULL,
				0};
	g_autoptr(GByteArray) body = request_encode(&whole);
	for (size_t size = 0; size <= body->len; size++) {
		struct request request;
		assert_int_equal(request_decode(body->data, size, &request) == 0, size == body->len);
		g_free(request.options);
		g_free(request.operands);
	}
}

static void mounts_are_found_in_the_table(G_GNUC_UNUSED void **state)
{
	const char *folder = "/home/a b,c\\\n\xff%";
	g_autofree char *fsname = fsname_of_state(folder);
	assert_null(strpbrk(fsname, " ,\\\n"));
	g_autofree char *table = g_strdup_printf(
		"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n"
		"2 1 0:9 / /m/my\\040work rw shared:1 - fuse.stagefs %s rw,user_id=1000,group_id=7\n"
		"3 1 0:9 /sub /bound rw - fuse.stagefs %s rw,user_id=1000,group_id=7\n"
		"4 1 - fuse.stagefs stagefs:\n",
		fsname, fsname);
	g_autoptr(GPtrArray) mounts = mounts_parse(table);
	assert_int_equal(mounts->len, 1);
	const struct mounted *mounted = mounts_holding(mounts, "/m/my work/deep");
	assert_string_equal(mounted->state, folder);
	assert_int_equal(mounted->owner, 1000);
	assert_null(mounts_holding(mounts, "/m/my works"));
}

static void symlinks_are_followed_only_outside_mounts(void **state)
{
	struct rig *rig = *state;
	g_autofree char *link = g_build_filename(rig->top, "link", NULL);
	g_autofree char *path = g_build_filename(link, "./x//../y/", NULL);
	g_autofree char *table =
		g_strdup_printf("2 1 0:9 / %s rw - fuse.stagefs stagefs:/s user_id=0", rig->top);
	g_autoptr(GPtrArray) none = mounts_parse(""), one = mounts_parse(table);
	assert_int_equal(symlink("/no/such", link), 0);
	g_autofree char *outside = mounts_resolve(none, path), *inside = mounts_resolve(one, path);
	assert_string_equal(outside, "/no/such/y");
	assert_string_equal(path_below(rig->top, inside), "link/y");
	assert_int_equal(unlink(link) || symlink("link", link), 0);
	assert_null(mounts_resolve(none, path));
	unlink(link);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(a_command_carries_bytes_both_ways, set_up, tear_down),
		cmocka_unit_test_setup_teardown(status_comes_back_as_json, set_up, tear_down),
		cmocka_unit_test_setup_teardown(going_away_cancels, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_call_with_no_callback_outlives_its_user, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_reader_that_falls_behind_is_cut_off_and_told, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(another_version_is_refused, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_request_cut_short_is_refused, set_up, tear_down),
		cmocka_unit_test_setup_teardown(mounts_are_found_in_the_table, set_up, tear_down),
		cmocka_unit_test_setup_teardown(symlinks_are_followed_only_outside_mounts, set_up, tear_down),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
