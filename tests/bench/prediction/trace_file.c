#include "tests/bench/prediction/trace_file.h"

#include <errno.h>
#include <string.h>

#include "common/base/clock.h"
#include "common/base/csv.h"
#include "common/base/log.h"
#include "common/base/text.h"
#include "common/proto/protocol.h"

enum { TIME, PATH, SIZE, SOURCE, LATENCY, PROCESS, TASK };

static bool parse_row(const char *line, const char *separator, struct row *row)
{
	g_auto(GStrv) fields = csv_split(line, separator);
	guint count = g_strv_length(fields);
	char *end;
	guint64 size;
	if (count <= SIZE ||
	    !g_ascii_string_to_unsigned(g_strstrip(fields[SIZE]), 10, 0, INT64_MAX, &size, NULL))
		return false;
	double seconds = g_ascii_strtod(g_strstrip(fields[TIME]), &end);
	const char *path = fields[PATH] + (g_str_has_prefix(fields[PATH], "./") ? 2 : 0);
	if (*end || end == fields[TIME] || !(seconds >= 0 && seconds < 9e9) || !*path || !path_is_valid(path))
		return false;
	*row = (struct row){.time = (int64_t)(seconds * (double)SECOND),
			    .path = g_strdup(path),
			    .size = size,
			    .process = count > PROCESS ? (int)g_ascii_strtoll(fields[PROCESS], NULL, 10) : 0,
			    .is_scan = count > TASK && !strcmp(fields[TASK], "scan")};
	return true;
}

static bool is_header(const char *line, const char *separator)
{
	g_autofree char *lower = g_ascii_strdown(line, -1);
	g_auto(GStrv) cells = csv_split(lower, separator);
	return cells[TIME] && (!strcmp(cells[TIME], "time") || !strcmp(cells[TIME], "mtime")) &&
	       !g_strcmp0(cells[PATH], "path");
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
		/* The first cell is a time, so the separator is the first one in the row. */
		const char separator[] = {lines[i][strcspn(lines[i], ",;\t")], '\0'};
		if (!lines[i][strspn(lines[i], " ,;\t")] || is_header(lines[i], separator))
			continue;
		if (!parse_row(lines[i], separator, &row)) {
			fail(why, -EINVAL,
			     "%s, line %u: a row starts with a time, a relative path and a size", path,
			     i + 1);
			return NULL;
		}
		g_array_append_val(rows, row);
	}
	return g_steal_pointer(&rows);
}
