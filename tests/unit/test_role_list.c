#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <string.h>

#include "predict/role_list.h"

/* Lines are shown as "NUMBER: <PATH> PRIORITY <PATH> PRIORITY...;". */
static void expect(const char *text, const char *shown)
{
	g_autoptr(GArray) lines = NULL;
	g_autoptr(GString) actual = g_string_new(NULL);
	assert_int_equal(role_list_parse(text, strlen(text), "/mnt/work", &lines, NULL), 0);
	for (guint i = 0; i < lines->len; i++) {
		const struct role_line *line = &g_array_index(lines, struct role_line, i);
		g_string_append_printf(actual, "%u:", line->number);
		for (unsigned j = 0; j < line->count; j++)
			g_string_append_printf(actual, " <%s> %d", line->readings[j].path,
					       line->readings[j].priority);
		g_string_append_c(actual, ';');
	}
	assert_string_equal(actual->str, shown);
}

static void what_says_nothing_is_dropped(G_GNUC_UNUSED void **state)
{
	expect("\xef\xbb\xbf# trip\r\n\r\n  ./a//b/  \r\n/c\r\n.", "3: <a/b> 0;4: <c> 0;5: <> 0;");
	expect("\"two words\"", "1: <two words> 0;");
}

static void a_number_may_be_a_priority_or_part_of_the_name(G_GNUC_UNUSED void **state)
{
	expect("Chapter 3", "1: <Chapter 3> 0 <Chapter> 3;");
	expect("900\ta/", "1: <900\ta> 0 <a> 900;");
	expect("a,1000", "1: <a,1000> 0 <a> 1000;");
	expect("a 1001", "1: <a 1001> 0 <a> -1;");
	expect("2024", "1: <2024> 0;");
	expect("1 a 2 # b", "1: <1 a 2 # b> 0 <1 a 2> 0 <1 a> 2 <a 2> 1;");
}

static void paths_may_be_this_machines(G_GNUC_UNUSED void **state)
{
	expect("/mnt/work/a\n/mnt/workshop", "1: <mnt/work/a> 0 <a> 0;2: <mnt/workshop> 0;");
	expect("file:///mnt/work/a%20b", "1: <file:/mnt/work/a%20b> 0 <a b> 0;");
	expect("a\\b", "1: <a\\b> 0 <a/b> 0;");
}

static void cells_of_a_spreadsheet_are_read(G_GNUC_UNUSED void **state)
{
	expect("a,\n,,", "1: <a,> 0 <a> 0;");
	expect("\"a,b\";\"9\";", "1: <\"a,b\";\"9\";> 0 <a,b> 9;");
	expect("a,b", "1: <a,b> 0;");
	expect("sep=;\nNote;Priority;Path\nx;9,00;\"a \"\"b\"\"\"\n;;c\ny;high;d\nz;1.000;e",
	       "3: <a \"b\"> 9;4: <c> 0;5: <d> -1;6: <e> -1;");
}

static void a_path_out_of_the_export_has_no_reading(G_GNUC_UNUSED void **state)
{
	expect("a/../../b", "1:;");
}

static void too_long_a_list_is_refused(G_GNUC_UNUSED void **state)
{
	g_autoptr(GString) text = g_string_new(NULL);
	for (int i = 0; i <= ROLE_PATHS_MAX; i++)
		g_string_append(text, "a\n");
	GArray *lines = NULL;
	assert_int_equal(role_list_parse(text->str, text->len, "/mnt/work", &lines, NULL), -EINVAL);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(what_says_nothing_is_dropped),
		cmocka_unit_test(a_number_may_be_a_priority_or_part_of_the_name),
		cmocka_unit_test(paths_may_be_this_machines),
		cmocka_unit_test(cells_of_a_spreadsheet_are_read),
		cmocka_unit_test(a_path_out_of_the_export_has_no_reading),
		cmocka_unit_test(too_long_a_list_is_refused),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
