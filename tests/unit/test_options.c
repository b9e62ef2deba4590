/* The option parser and the HOST:PORT parser that the three programs share. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <glib.h>

#include "common/base/options.h"
#include "common/net/endpoint.h"

static const struct option_spec TABLE[] = {
	{"ttl", "TIME", .letter = 't'},
	{.name = "ttl-min", .value = "TIME"},
	{.name = "ttl-max", .value = "TIME"},
	{"quiet", .letter = 'q'},
	{0},
};

static void assert_reads(const char *line, bool abbreviations, const char *expected)
{
	g_auto(GStrv) words = g_strsplit(line, " ", -1);
	struct option_reader reader = {.next = words, .abbreviations = abbreviations};
	g_autoptr(GString) seen = g_string_new(NULL);
	g_autofree char *why = NULL;
	while (option_next(&reader, TABLE, &why) > 0)
		g_string_append_printf(seen, "%s(%s) ", reader.option ? reader.option->name : "",
				       reader.value ?: "");
	assert_string_equal(why ?: g_strchomp(seen->str), expected);
}

static void options_and_operands_mix(G_GNUC_UNUSED void **state)
{
	assert_reads("a --ttl 1 --ttl=2=3 -t4 -t -q - -q", false,
		     "(a) ttl(1) ttl(2=3) ttl(4) ttl(-q) (-) quiet()");
	assert_reads("--ttl -- -- -q --", false, "ttl(--) (-q) (--)");
	assert_reads("--ttl", false, "--ttl needs a value");
	assert_reads("--quiet=1", false, "--quiet takes no value");
}

static void an_abbreviation_must_be_allowed_and_unambiguous(G_GNUC_UNUSED void **state)
{
	assert_reads("--q --ttl-mi=1 --ttl 2", true, "quiet() ttl-min(1) ttl(2)");
	assert_reads("--q", false, "there is no option '--q' here");
	assert_reads("--ttl-m 1", true, "there is no option '--ttl-m' here");
	assert_reads("--tt=1", true, "there is no option '--tt' here");
}

static void assert_endpoint(bool valid, const struct endpoint *endpoint, const char *expected)
{
	g_autofree char *seen = valid ? g_strdup_printf("%s %u", endpoint->host, endpoint->port) : NULL;
	assert_string_equal(seen ?: "bad", expected);
}

static void only_a_partial_endpoint_may_lack_its_port(G_GNUC_UNUSED void **state)
{
	static const char *const cases[][3] = {
		{" box:1 ", "box 1", "box 1"}, {"[::1]:2", "::1 2", "::1 2"}, {":0", " 0", " 0"},
		{"box", "bad", "box 9"},       {"[::1]", "bad", "::1 9"},     {"3", "bad", " 3"},
		{"::1:4", "::1 4", "::1:4 9"}, {"box:65536", "bad", "bad"},   {"a b:1", "bad", "bad"},
		{"[a]b:1", "bad", "bad"},      {"box:", "bad", "bad"},	      {"", "bad", "bad"},
	};
	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		struct endpoint endpoint;
		assert_endpoint(endpoint_parse(cases[i][0], &endpoint), &endpoint, cases[i][1]);
		assert_endpoint(endpoint_parse_partial(cases[i][0], 9, &endpoint), &endpoint, cases[i][2]);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(options_and_operands_mix),
		cmocka_unit_test(an_abbreviation_must_be_allowed_and_unambiguous),
		cmocka_unit_test(only_a_partial_endpoint_may_lack_its_port),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
