#include "tests/bench/prediction/trace_file.h"

#include <errno.h>
#include <string.h>

#include "common/base/clock.h"
#include "common/base/log.h"
#include "common/base/text.h"
#include "common/proto/protocol.h"

enum { TIME, PATH, SIZE, SOURCE, LATENCY, PROCESS, TASK };

static GPtrArray *split_fields(const char *line)
{
	GPtrArray *fields = g_ptr_array_new_with_free_func(g_free);
	g_autoptr(GString) field = g_string_new(NULL);
	for (bool quoted = false;; line++) {
		if (!*line || (*line == ',' && !quoted)) {
			g_ptr_array_add(fields, g_strdup(field->str));
			g_string_truncate(field, 0);
		} else if (*line != '"' || (quoted && line[1] == '"')) {
			g_string_append_c(field, *line);
			line += *line == '"';
		} else {
			quoted = !quoted;
		}
		if (!*line)
			return fields;
	}
}

static bool parse_row(const char *line, struct row *row)
{
	g_autoptr(GPtrArray) array = split_fields(line);
	char **fields = (char **)array->pdata, *end;
	guint64 size;
	if (array->len <= SIZE ||
	    !g_ascii_string_to_unsigned(g_strstrip(fields[SIZE]), 10, 0, INT64_MAX, &size, NULL))
		return false;
	double seconds = g_ascii_strtod(g_strstrip(fields[TIME]), &end);
	const char *path = fields[PATH] + (g_str_has_prefix(fields[PATH], "./") ? 2 : 0);
	if (*end || end == fields[TIME] || !(seconds >= 0 && seconds < 9e9) || !*path || !path_is_valid(path))
		return false;
	*row = (struct row){.time = (int64_t)(seconds * (double)SECOND),
			    .path = g_strdup(path),
			    .size = size,
			    .process = array->len > PROCESS ? (int)g_ascii_strtoll(fields[PROCESS], NULL, 10)
							    : 0,
			    .is_scan = array->len > TASK && !strcmp(fields[TASK], "scan")};
	return true;
}

static void clear_row(void *row)
{
	g_free(((struct row *)row)->path);
}

GArray *trace_file_read(const char *path, char **why)
{
	g_autofree char *data = NULL, *cause = NULL;
	g_autoptr(GError) trouble = NULL;
	g_auto(GStrv) lines = NULL;
	gsize size;
	if (!g_file_get_contents(path, &data, &size, &trouble) || text_lines(data, size, &lines, &cause)) {
		fail(why, -EINVAL, "cannot read %s: %s", path, trouble ? trouble->message : cause);
		return NULL;
	}
	g_autoptr(GArray) rows = g_array_new(FALSE, FALSE, sizeof(struct row));
	g_array_set_clear_func(rows, clear_row);
	for (unsigned i = 0; lines[i]; i++) {
		struct row row;
		if (!*lines[i] || !g_ascii_strncasecmp(lines[i], "time,", strlen("time,")))
			continue;
		if (!parse_row(lines[i], &row)) {
			fail(why, -EINVAL,
			     "%s, line %u: a row starts with a time, a relative path and a size", path,
			     i + 1);
			return NULL;
		}
		g_array_append_val(rows, row);
	}
	return g_steal_pointer(&rows);
}
