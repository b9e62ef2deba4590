/* Sources, and dialling through a stand-in for ssh that runs the far command in a local shell. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "client-proxy/link/source.h"

static void assert_name(const char *text, const char *port, const char *name)
{
	struct source source;
	assert_int_equal(source_parse(text, &(struct ssh_choices){.port = port}, &source, NULL), 0);
	assert_string_equal(source.name, name);
	source_clear(&source);
}

static void spellings_of_one_folder_share_a_name(G_GNUC_UNUSED void **state)
{
	assert_name("me@Desk:work/", NULL, "me@desk:work");
	assert_name("me@desk:~/./work//", "22", "me@desk:work");
	assert_name("me@desk:/work", NULL, "me@desk:/work");
	assert_name("desk:~", NULL, "desk:");
	assert_name("desk:/", "2222", "[desk]:2222:/");
	assert_name("me@corp@[::1]:a:b@c", NULL, "me@corp@[::1]:a:b@c");
}

static void what_is_no_source_is_refused(G_GNUC_UNUSED void **state)
{
	const char *bad[] = {"",       "folder", "/a/b:c", ":x",	 "@h:x",  "-oProxyCommand=x:y",
			     "-u@h:x", "h h:x",	 "[::1:x", "http://h/x", "a[b]:x"};
	struct source source;
	for (size_t i = 0; i < G_N_ELEMENTS(bad); i++)
		assert_int_equal(source_parse(bad[i], &(struct ssh_choices){0}, &source, NULL), -EINVAL);
	assert_int_equal(source_parse("h:x", &(struct ssh_choices){.port = "0"}, &source, NULL), -EINVAL);
	assert_int_equal(source_parse("h:x", &(struct ssh_choices){.ssh_command = "'"}, &source, NULL),
			 -EINVAL);
}

static void a_token_reaches_neither_name_nor_message(G_GNUC_UNUSED void **state)
{
	struct invitation invitation = {.host = "desk", .port = 7420, .pump_key = {0xab}};
	memset(invitation.token, 0x77, sizeof invitation.token);
	g_autofree char *text = invitation_format(&invitation), *why = NULL;
	assert_name(text, NULL, "stagefs://desk:7420");
	struct source source;
	for (size_t lost = 1; lost < 25; lost++) {
		assert_int_equal(source_parse(text + lost, &(struct ssh_choices){0}, &source, &why), -EINVAL);
		assert_null(strstr(why, "7777"));
	}
}

struct outcome {
	struct loop *loop;
	struct dial *dial;
	int error;
	char *reason;
};

static void on_opened(G_GNUC_UNUSED void *context, const uint8_t *peer_key)
{
	assert_null(peer_key);
}

static void on_closed(void *context, int error, const char *reason)
{
	struct outcome *outcome = context;
	dial_free(outcome->dial);
	outcome->error = error;
	outcome->reason = g_strdup(reason);
	loop_quit(outcome->loop);
}

static void assert_dial_fails(const char *text, const char *ssh, const char *pump, int error,
			      const char *part)
{
	struct source source;
	assert_int_equal(source_parse(text, &(struct ssh_choices){ssh, .pump_command = pump}, &source, NULL),
			 0);
	struct outcome outcome = {.loop = loop_new()};
	struct tunnel_events events = {.opened = on_opened, .closed = on_closed};
	outcome.dial = dial_start(outcome.loop, &source, NULL, &events, &outcome);
	loop_run(outcome.loop);
	if (outcome.error != error || !strstr(outcome.reason, part))
		fail_msg("got %d, '%s'", outcome.error, outcome.reason);
	g_free(outcome.reason);
	loop_free(outcome.loop);
	source_clear(&source);
}

#define LOCAL_SHELL "sh -c 'echo Welcome; for last; do :; done; exec sh -c \"$last\"'"

static void the_folder_arrives_as_it_was_typed(G_GNUC_UNUSED void **state)
{
	assert_dial_fails("h:-it's \"$(x)\" `y` \\ !z; *", LOCAL_SHELL,
			  "show() { printf '<%s>' \"$@\" >&2; exit 1; }; show", -ENOENT,
			  "<stdio><./-it's \"$(x)\" `y` \\ !z; *>");
}

static void each_failure_has_its_own_advice(G_GNUC_UNUSED void **state)
{
	assert_dial_fails("h:x", LOCAL_SHELL, "/no/such/pump", -ENOENT, "install the stagefs-pump package");
	assert_dial_fails("h:x", "sh -c 'echo This service allows sftp connections only.; exit 1'", NULL,
			  -ENOENT, "can run commands");
	assert_dial_fails("h:x", "/no/such/ssh", NULL, -ENOENT, "install openssh-client");
	assert_dial_fails("h:x", "sh -c 'echo h: Permission denied. >&2; exit 255'", NULL, -EKEYREJECTED,
			  "could not log in");
	assert_dial_fails("h:x", "sh -c 'echo No route to host >&2; exit 255'", NULL, -EHOSTUNREACH,
			  "No route to host");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(spellings_of_one_folder_share_a_name),
		cmocka_unit_test(what_is_no_source_is_refused),
		cmocka_unit_test(a_token_reaches_neither_name_nor_message),
		cmocka_unit_test(the_folder_arrives_as_it_was_typed),
		cmocka_unit_test(each_failure_has_its_own_advice),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
