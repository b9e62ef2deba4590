#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <string.h>

#include "client-proxy/writeback/conflicts.h"

#define WHEN (1700000000 * SECOND)
#define MARK ".conflict-laptop-20231114-221320"

static void expect(const char *name, const char *device, bool partial, int attempt, const char *expected)
{
	g_autofree char *copy = conflicts_copy_name(name, device, WHEN, partial, attempt);
	assert_string_equal(copy, expected);
}

static void the_mark_goes_before_the_extension(G_GNUC_UNUSED void **state)
{
	expect("notes.txt", "laptop", false, 1, "notes" MARK ".txt");
	expect("all.tar.gz", "laptop", false, 1, "all.tar" MARK ".gz");
	expect("Makefile", "laptop", false, 1, "Makefile" MARK);
	expect(".profile", "laptop", false, 1, ".profile" MARK);
	expect("Dr. Smith's long letter home", "laptop", false, 1, "Dr. Smith's long letter home" MARK);
	expect("caf\xe9.%s", "laptop", false, 1, "caf\xe9" MARK ".%s");
}

static void later_and_partial_copies_say_so(G_GNUC_UNUSED void **state)
{
	expect("a.c", "laptop", false, 2, "a" MARK "-2.c");
	expect("a.c", "laptop", true, 1, "a" MARK "-partial.c");
	expect("a.c", "laptop", true, 3, "a" MARK "-3-partial.c");
}

static void a_device_cannot_name_a_path(G_GNUC_UNUSED void **state)
{
	expect("a", "../b c\n", false, 1, "a.conflict-___b_c_-20231114-221320");
}

static void expect_fit(const char *name, const char *extension)
{
	g_autofree char *device = g_strnfill(NAME_LENGTH_MAX, 'd');
	g_autofree char *first = conflicts_copy_name(name, device, WHEN, true, 1);
	g_autofree char *later = conflicts_copy_name(name, device, WHEN, true, INT32_MAX);
	assert_true(name_is_valid(first) && name_is_valid(later));
	assert_true(g_utf8_validate(first, -1, NULL) && g_utf8_validate(later, -1, NULL));
	assert_true(g_str_has_suffix(first, extension) && strstr(first, "-partial"));
	assert_memory_equal(first, name, MIN(strcspn(name, "."), 100));
	assert_string_not_equal(first, later);
}

static void every_length_fits_and_no_character_is_cut(G_GNUC_UNUSED void **state)
{
	const char *const letters[] = {"a", "é", "語", "😀"}, *const extensions[] = {"", ".c",
										    ".fifteen-letters"};
	for (size_t i = 0; i < G_N_ELEMENTS(letters); i++) {
		for (size_t j = 0; j < G_N_ELEMENTS(extensions); j++) {
			g_autoptr(GString) name = g_string_new(extensions[j]);
			while (g_string_prepend(name, letters[i])->len <= NAME_LENGTH_MAX)
				expect_fit(name->str, extensions[j]);
		}
	}
}

int main(void)
{
	g_setenv("TZ", "UTC", true);
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_mark_goes_before_the_extension),
		cmocka_unit_test(later_and_partial_copies_say_so),
		cmocka_unit_test(a_device_cannot_name_a_path),
		cmocka_unit_test(every_length_fits_and_no_character_is_cut),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
