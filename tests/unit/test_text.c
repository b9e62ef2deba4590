#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <glib.h>

#include "common/base/text.h"

static void expect(const char *data, size_t size, const char *joined)
{
	g_auto(GStrv) lines = NULL;
	assert_int_equal(text_lines(data, size, &lines, NULL), 0);
	g_autofree char *actual = g_strjoinv("|", lines);
	assert_string_equal(actual, joined);
}

#define EXPECT(literal, joined) expect(literal, sizeof(literal) - 1, joined)

static void every_line_end_counts_once(G_GNUC_UNUSED void **state)
{
	EXPECT("a\nb\r\nc\rd\n\n\r\r\ne", "a|b|c|d||||e");
	EXPECT("a\n", "a");
	expect(NULL, 0, "");
}

static void marks_go_and_other_bytes_stay(G_GNUC_UNUSED void **state)
{
	EXPECT("\xef\xbb\xbfx\n\xef\xbb\xbf y \ncaf\xe9", "x| y |caf\xe9");
}

static void utf16_reads_either_way_round(G_GNUC_UNUSED void **state)
{
	EXPECT("\xff\xfex\0\r\0\n\0\xe9\0", "x|é");
	EXPECT("\xfe\xff\0x\0\r\0\n\0\xe9", "x|é");
	EXPECT("x\0\n\0\x3d\xd8\x00\xde", "x|😀");
	EXPECT("\0x\0\n\0y", "x|y");
}

static void what_is_not_text_is_refused(G_GNUC_UNUSED void **state)
{
	char **lines = NULL;
	assert_int_equal(text_lines("\177ELF\0\0\0\0", 8, &lines, NULL), -EINVAL);
	assert_int_equal(text_lines("\xff\xfex\0y", 5, &lines, NULL), -EINVAL);
	assert_int_equal(text_lines("\xff\xfe\x3d\xd8x\0", 6, &lines, NULL), -EINVAL);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(every_line_end_counts_once),
		cmocka_unit_test(marks_go_and_other_bytes_stay),
		cmocka_unit_test(utf16_reads_either_way_round),
		cmocka_unit_test(what_is_not_text_is_refused),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
