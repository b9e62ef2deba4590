/* Identity files and invitations. */
#include <errno.h>
#include <glib/gstdio.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "common/tunnel/invitation.h"

static int make_path(void **state)
{
	g_autofree char *folder = g_dir_make_tmp("stagefs-XXXXXX", NULL);
	*state = g_build_filename(folder, "key", NULL);
	return 0;
}

/* Fails if a temporary file was left beside the key. */
static int remove_path(void **state)
{
	g_autofree char *path = *state;
	g_autofree char *folder = g_path_get_dirname(path);
	return g_unlink(path) || g_rmdir(folder);
}

static void *load(void *path)
{
	struct identity *identity = NULL;
	identity_load(path, &identity, NULL);
	return identity;
}

static void racing_loads_agree_on_one_private_key(void **state)
{
	pthread_t threads[4];
	for (size_t i = 0; i < G_N_ELEMENTS(threads); i++)
		pthread_create(&threads[i], NULL, load, *state);
	struct identity *first = load(*state);
	assert_non_null(first);
	for (size_t i = 0; i < G_N_ELEMENTS(threads); i++) {
		void *other;
		pthread_join(threads[i], &other);
		assert_non_null(other);
		assert_memory_equal(identity_public_key(first), identity_public_key(other), PUBLIC_KEY_SIZE);
		identity_free(other);
	}
	identity_free(first);
	GStatBuf status;
	assert_int_equal(g_stat(*state, &status), 0);
	assert_int_equal(status.st_mode & 0777, 0600);
}

static void expect_refused_untouched(const char *path, const char *text, int error)
{
	assert_true(g_file_set_contents(path, text, -1, NULL));
	struct identity *identity;
	g_autofree char *why = NULL;
	g_autofree char *after = NULL;
	assert_int_equal(identity_load(path, &identity, &why), error);
	assert_non_null(strstr(why, path));
	assert_true(g_file_get_contents(path, &after, NULL, NULL));
	assert_string_equal(after, text);
}

static void a_damaged_or_newer_key_is_refused_untouched(void **state)
{
	identity_free(load(*state));
	g_autofree char *text = NULL;
	assert_true(g_file_get_contents(*state, &text, NULL, NULL));
	text[30] = text[30] == '0' ? '1' : '0';
	expect_refused_untouched(*state, text, -EBADMSG);
	expect_refused_untouched(*state, "", -EBADMSG);
	expect_refused_untouched(*state, "stagefs-identity 2 something else\n", -EPROTONOSUPPORT);
}

static const struct invitation SAMPLE = {"desk.example", 7420, {1, 2, 3, [31] = 0xfe}, {9, [15] = 0xab}};

static void expect_parsed(const char *text, const struct invitation *expected)
{
	struct invitation parsed;
	assert_int_equal(invitation_parse(text, &parsed, NULL), 0);
	assert_int_equal(g_ascii_strcasecmp(parsed.host, expected->host), 0);
	assert_int_equal(parsed.port, expected->port);
	assert_memory_equal(parsed.pump_key, expected->pump_key, PUBLIC_KEY_SIZE);
	assert_memory_equal(parsed.token, expected->token, TOKEN_SIZE);
}

static void an_invitation_needs_no_quoting(G_GNUC_UNUSED void **state)
{
	const char *hosts[] = {"desk.example", "192.0.2.1", "::1", "2001:db8::", "fe80::1%eth0"};
	for (size_t i = 0; i < G_N_ELEMENTS(hosts); i++) {
		struct invitation invitation = SAMPLE;
		g_strlcpy(invitation.host, hosts[i], sizeof invitation.host);
		g_autofree char *text = invitation_format(&invitation);
		assert_null(strpbrk(text, " []#?&*,;$'\""));
		expect_parsed(text, &invitation);
	}
}

static void pasting_is_forgiven(G_GNUC_UNUSED void **state)
{
	g_autofree char *text = invitation_format(&SAMPLE);
	g_autofree char *mailed = g_strdup_printf("\xef\xbb\xbf <%.60s\r\n  %s>.\r\n", text, text + 60);
	g_autofree char *quoted = g_strdup_printf("\xe2\x80\x9c%s/\xe2\x80\x9d", text);
	g_autofree char *shouted = g_ascii_strup(text, -1);
	expect_parsed(mailed, &SAMPLE);
	expect_parsed(quoted, &SAMPLE);
	expect_parsed(shouted, &SAMPLE);
}

static void expect_invalid(const char *text, const char *code)
{
	struct invitation parsed;
	g_autofree char *why = NULL;
	assert_int_equal(invitation_parse(text, &parsed, &why), -EINVAL);
	assert_null(strstr(why, code));
}

static void every_cut_and_every_typo_in_the_code_is_caught(G_GNUC_UNUSED void **state)
{
	g_autofree char *text = invitation_format(&SAMPLE);
	const char *code = strrchr(text, '/') + 1;
	for (size_t i = 0; text[i]; i++) {
		g_autofree char *cut = g_strndup(text, i);
		g_autofree char *typo = g_strdup(text);
		expect_invalid(cut, code);
		typo[i] = typo[i] == '0' ? '1' : '0';
		if (text + i >= code)
			expect_invalid(typo, code);
	}
	const char *addresses[] = {"", "host", ":7420", "host:0", "host:65536", "[]:1", "a$b:1"};
	for (size_t i = 0; i < G_N_ELEMENTS(addresses); i++) {
		g_autofree char *bad = g_strdup_printf("stagefs://%s/%s", addresses[i], code);
		expect_invalid(bad, code);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(racing_loads_agree_on_one_private_key, make_path,
						remove_path),
		cmocka_unit_test_setup_teardown(a_damaged_or_newer_key_is_refused_untouched, make_path,
						remove_path),
		cmocka_unit_test(an_invitation_needs_no_quoting),
		cmocka_unit_test(pasting_is_forgiven),
		cmocka_unit_test(every_cut_and_every_typo_in_the_code_is_caught),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
