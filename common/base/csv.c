#include "common/base/csv.h"

#include <glib.h>
#include <stdbool.h>
#include <string.h>

/* Appends the content of the quoted text that starts at `text`, and returns what follows it. */
static const char *read_quoted(const char *text, GString *cell)
{
	for (text++; *text && (*text != '"' || *++text == '"'); text++)
		g_string_append_c(cell, *text);
	return text;
}

char **csv_split(const char *line, const char *separators)
{
	g_autoptr(GStrvBuilder) cells = g_strv_builder_new();
	do {
		g_autoptr(GString) cell = g_string_new(NULL);
		line += strspn(line, " ");
		bool is_quoted = *line == '"';
		if (is_quoted)
			line = read_quoted(line, cell);
		size_t length = strcspn(line, separators);
		g_autofree char *rest = g_strchomp(g_strndup(line, length));
		if (is_quoted && *rest)
			return g_new0(char *, 1);
		g_strv_builder_add(cells, g_string_append(cell, rest)->str);
		line += length;
	} while (*line++);
	return g_strv_builder_end(cells);
}
