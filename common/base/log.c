#include "common/base/log.h"

#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

static const char *prefix = "stagefs";
static bool debugging;

void log_init(const char *program)
{
	prefix = program;
	debugging = getenv("STAGEFS_DEBUG") != NULL;
}

void log_enable_debug(void)
{
	debugging = true;
}

static bool is_safe(gunichar c)
{
	bool reorders_text = (c >= 0x202a && c <= 0x202e) || (c >= 0x2066 && c <= 0x2069);
	return c <= 0x10ffff && !g_unichar_iscntrl(c) && !reorders_text;
}

char *printable(const char *bytes)
{
	GString *text = g_string_new(NULL);
	while (*bytes) {
		if (is_safe(g_utf8_get_char_validated(bytes, -1))) {
			const char *next = g_utf8_next_char(bytes);
			g_string_append_len(text, bytes, next - bytes);
			bytes = next;
		} else {
			g_string_append_printf(text, "\\x%02x", (unsigned char)*bytes++);
		}
	}
	return g_string_free(text, FALSE);
}

G_GNUC_PRINTF(1, 0) static void emit(const char *format, va_list arguments)
{
	int saved = errno;
	g_autofree char *raw = g_strdup_vprintf(format, arguments);
	g_autofree char *line = printable(raw);
	fprintf(stderr, "%s: %s\n", prefix, line);
	errno = saved;
}

void log_line(const char *format, ...)
{
	va_list arguments;
	va_start(arguments, format);
	emit(format, arguments);
	va_end(arguments);
}

void log_debug(const char *format, ...)
{
	if (!debugging)
		return;
	va_list arguments;
	va_start(arguments, format);
	emit(format, arguments);
	va_end(arguments);
}

int fail(char **why, int error, const char *format, ...)
{
	if (!why)
		return error;
	va_list arguments;
	va_start(arguments, format);
	char *message = g_strdup_vprintf(format, arguments);
	va_end(arguments);
	g_free(*why);
	*why = message;
	return error;
}
