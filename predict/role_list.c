#include "predict/role_list.h"

#include <errno.h>
#include <string.h>

#include "common/base/log.h"
#include "common/base/text.h"
#include "common/proto/protocol.h"

static const char DIGITS[] = "0123456789", SEPARATORS[] = " \t,;";

int parse_priority(const char *text)
{
	guint64 number;
	return g_ascii_string_to_unsigned(text, 10, PRIORITY_MIN, PRIORITY_MAX, &number, NULL) ? (int)number
											       : -1;
}

/* Drops quotes, and slashes and dots that say nothing. NULL unless it is a path inside the export. */
static char *clean_path(const char *text, size_t length)
{
	bool quoted = length > 2 && (*text == '"' || *text == '\'') && text[length - 1] == *text;
	g_autofree char *bare = quoted ? g_strndup(text + 1, length - 2) : g_strndup(text, length);
	g_auto(GStrv) names = g_strsplit(bare, "/", -1);
	GString *path = g_string_new(NULL);
	for (char **name = names; *name; name++)
		if (**name && strcmp(*name, ".") != 0)
			g_string_append_printf(path, "%s%s", path->len ? "/" : "", *name);
	return g_string_free(path, !length || !path_is_valid(path->str));
}

static void add_reading(struct role_line *line, const char *text, size_t length, int priority)
{
	char *path = clean_path(text, length);
	if (path)
		line->readings[line->count++] = (struct role_reading){path, priority};
}

static void read_trailing_priority(struct role_line *line, const char *text)
{
	size_t length = strlen(text), number = length;
	while (number && g_ascii_isdigit(text[number - 1]))
		number--;
	size_t end = number;
	while (end && strchr(SEPARATORS, text[end - 1]))
		end--;
	if (number < length && end < number)
		add_reading(line, text, end, parse_priority(text + number));
}

static void read_leading_priority(struct role_line *line, const char *text)
{
	g_autofree char *number = g_strndup(text, strspn(text, DIGITS));
	const char *gap = text + strlen(number), *path = gap + strspn(gap, SEPARATORS);
	if (*number && path > gap)
		add_reading(line, path, strlen(path), parse_priority(number));
}

static void read_line(struct role_line *line)
{
	g_autofree char *text = g_strdup(line->text);
	if (strlen(text) > PATH_LENGTH_MAX)
		return;
	add_reading(line, text, strlen(text), 0);
	for (char *mark = text + 1; (mark = strchr(mark, '#')); mark++)
		if (g_ascii_isspace(mark[-1])) {
			*mark = '\0';
			g_strchomp(text);
			add_reading(line, text, strlen(text), 0);
			break;
		}
	read_trailing_priority(line, text);
	read_leading_priority(line, text);
}

static void clear_line(void *data)
{
	struct role_line *line = data;
	g_free(line->text);
	for (unsigned i = 0; i < line->count; i++)
		g_free(line->readings[i].path);
}

int role_list_parse(const void *data, size_t size, GArray **lines, char **why)
{
	g_auto(GStrv) texts = NULL;
	int error = text_lines(data, size, &texts, why);
	if (error)
		return error;
	g_autoptr(GArray) found = g_array_new(FALSE, FALSE, sizeof(struct role_line));
	g_array_set_clear_func(found, clear_line);
	for (unsigned i = 0; texts[i]; i++) {
		const char *text = g_strstrip(texts[i]);
		if (!*text || *text == '#')
			continue;
		if (found->len == ROLE_PATHS_MAX)
			return fail(why, -EINVAL, "it has more than %d paths; list their folders instead",
				    ROLE_PATHS_MAX);
		struct role_line line = {.number = i + 1, .text = g_strdup(text)};
		read_line(&line);
		g_array_append_val(found, line);
	}
	*lines = g_steal_pointer(&found);
	return 0;
}
