#include "predict/role_list.h"

#include <errno.h>
#include <string.h>

#include "common/base/csv.h"
#include "common/base/log.h"
#include "common/base/pattern_list.h"
#include "common/base/text.h"
#include "common/proto/protocol.h"

enum { HEADER_WITHIN = 10 }; /* lines, since a title may come first */
static const char DIGITS[] = "0123456789", SEPARATORS[] = " \t,;";
static const char *const CELL_SEPARATORS[] = {",", ";", "\t"};
static const char *const PATH_HEADINGS[] = {
	"path",	    "paths",	 "file",     "files",	  "folder",    "folders",   "directory", "name",
	"filename", "file name", "filepath", "file path", "full path", "full name", "fullname",	 NULL};

/* The columns that a header row names. */
struct table {
	const char *separator; /* NULL if there is no header */
	int header, path, priority;
};

int parse_priority(const char *text)
{
	guint64 number;
	return g_ascii_string_to_unsigned(text, 10, PRIORITY_MIN, PRIORITY_MAX, &number, NULL) ? (int)number
											       : -1;
}

/* Drops slashes and dots that say nothing, and adds the reading if it is a new path inside the export. */
static void add_clean(struct role_line *line, const char *text, int priority)
{
	g_auto(GStrv) names = g_strsplit(text, "/", -1);
	g_autoptr(GString) path = g_string_new(NULL);
	for (char **name = names; *name; name++)
		if (**name && strcmp(*name, ".") != 0)
			g_string_append_printf(path, "%s%s", path->len ? "/" : "", *name);
	for (unsigned i = 0; i < line->count; i++)
		if (line->readings[i].priority == priority && !strcmp(line->readings[i].path, path->str))
			return;
	if (!path_is_valid(path->str))
		return;
	line->readings = g_renew(struct role_reading, line->readings, line->count + 1);
	line->readings[line->count++] = (struct role_reading){g_strdup(path->str), priority, false};
}

/* The path as it stands, and then as a Windows path, a file: URL or a path of this machine. */
static void add_readings(struct role_line *line, const char *text, size_t length, int priority,
			 const char *root)
{
	if (!length)
		return;
	bool quoted = length > 2 && (*text == '"' || *text == '\'') && text[length - 1] == *text;
	g_autofree char *bare = quoted ? g_strndup(text + 1, length - 2) : g_strndup(text, length);
	add_clean(line, bare, priority);
	if (strchr(bare, '\\') && *bare != '\\')
		add_clean(line, g_strdelimit(bare, "\\", '/'), priority);
	g_autofree char *local =
		g_str_has_prefix(bare, "file:") ? g_filename_from_uri(bare, NULL, NULL) : expand_home(bare);
	g_autofree char *inside = path_from_root(local ? local : bare, root);
	if (inside)
		add_clean(line, inside, priority);
	line->is_elsewhere |= !inside && local;
}

static void read_trailing_priority(struct role_line *line, const char *text, const char *root)
{
	size_t length = strlen(text), number = length;
	while (number && g_ascii_isdigit(text[number - 1]))
		number--;
	size_t end = number;
	while (end && strchr(SEPARATORS, text[end - 1]))
		end--;
	if (number < length && end < number)
		add_readings(line, text, end, parse_priority(text + number), root);
}

static void read_leading_priority(struct role_line *line, const char *text, const char *root)
{
	g_autofree char *number = g_strndup(text, strspn(text, DIGITS));
	const char *gap = text + strlen(number), *path = gap + strspn(gap, SEPARATORS);
	if (*number && path > gap)
		add_readings(line, path, strlen(path), parse_priority(number), root);
}

/* A spreadsheet may write 900 as 900.00, and 1000 as 1,000. Returns 0 if the cell is not a number. */
static int priority_in(const char *cell)
{
	if (!g_ascii_isdigit(cell[*cell == '-']) || cell[strspn(cell, "0123456789.,-")])
		return 0;
	if (!strcmp(cell, "1,000"))
		return PRIORITY_MAX;
	size_t whole = strcspn(cell, ".,");
	g_autofree char *digits = g_strndup(cell, whole);
	const char *fraction = cell + whole + (cell[whole] != '\0');
	/* 1.000 is either one or a thousand. */
	return fraction[strspn(fraction, "0")] || strlen(fraction) == 3 ? -1 : parse_priority(digits);
}

/* With no header, a row has a path and perhaps a priority, in either order. Empty cells do not count. */
static void read_cells(struct role_line *line, const char *text, const char *separator, const char *root)
{
	g_auto(GStrv) cells = csv_split(text, separator);
	const char *filled[3] = {0};
	for (size_t i = 0, count = 0; cells[i] && count < G_N_ELEMENTS(filled); i++)
		if (*cells[i])
			filled[count++] = cells[i];
	if (!filled[0] || filled[2])
		return;
	if (!filled[1] || priority_in(filled[1]))
		add_readings(line, filled[0], strlen(filled[0]), filled[1] ? priority_in(filled[1]) : 0,
			     root);
	else if (priority_in(filled[0]))
		add_readings(line, filled[1], strlen(filled[1]), priority_in(filled[0]), root);
}

static void read_line(struct role_line *line, const char *root)
{
	g_autofree char *text = g_strdup(line->text);
	add_readings(line, text, strlen(text), 0, root);
	for (char *mark = text + 1; (mark = strchr(mark, '#')); mark++)
		if (g_ascii_isspace(mark[-1])) {
			*mark = '\0';
			g_strchomp(text);
			add_readings(line, text, strlen(text), 0, root);
			break;
		}
	read_trailing_priority(line, text, root);
	read_leading_priority(line, text, root);
	for (size_t i = 0; i < G_N_ELEMENTS(CELL_SEPARATORS); i++)
		if (strstr(text, CELL_SEPARATORS[i]) || (!i && !strpbrk(text, ";\t")))
			read_cells(line, text, CELL_SEPARATORS[i], root);
}

static void read_row(struct role_line *line, const char *text, const struct table *table, const char *root)
{
	g_auto(GStrv) cells = csv_split(text, table->separator);
	int count = (int)g_strv_length(cells);
	const char *number = table->priority >= 0 && table->priority < count ? cells[table->priority] : "";
	int priority = *number && !priority_in(number) ? -1 : priority_in(number);
	if (table->path < count)
		add_readings(line, cells[table->path], strlen(cells[table->path]), priority, root);
}

static void add_other_spellings(struct role_line *line)
{
	unsigned written = line->count;
	for (unsigned i = 0; i < written; i++) {
		g_auto(GStrv) others = text_other_spellings(line->readings[i].path);
		for (char **other = others; *other; other++)
			add_clean(line, *other, line->readings[i].priority);
	}
	for (unsigned i = written; i < line->count; i++)
		line->readings[i].is_respelled = true;
}

static bool names_columns(const char *text, struct table *table)
{
	g_autofree char *lower = g_ascii_strdown(text, -1);
	g_auto(GStrv) cells = csv_split(g_strdelimit(lower, "_", ' '), table->separator);
	table->path = table->priority = -1;
	for (int i = 0; cells[i]; i++)
		if (!strcmp(cells[i], "priority") || !strcmp(cells[i], "prio"))
			table->priority = i;
		else if (g_strv_contains(PATH_HEADINGS, cells[i]) &&
			 (table->path < 0 || strstr(cells[i], "path")))
			table->path = i;
	/* Without "priority", a row such as "files,900" is data. */
	return table->path >= 0 && (table->priority >= 0 || (cells[1] && strstr(cells[table->path], "path") &&
							     !strpbrk(text, DIGITS)));
}

static struct table find_header(char **texts)
{
	for (int i = 0; i < HEADER_WITHIN && texts[i]; i++)
		for (size_t s = 0; s < G_N_ELEMENTS(CELL_SEPARATORS); s++) {
			struct table table = {.separator = CELL_SEPARATORS[s], .header = i};
			if (*texts[i] != '#' && names_columns(texts[i], &table))
				return table;
		}
	return (struct table){.header = -1};
}

/* Whether the first line may be the heading of a single column, or of two with spaces between them. */
static bool may_be_heading(const char *text)
{
	g_autofree char *lower = g_ascii_strdown(text, -1);
	char *priority = strstr(lower, "priority");
	if (priority)
		memset(priority, ' ', strlen("priority"));
	return g_strv_contains(PATH_HEADINGS, g_strstrip(g_strdelimit(lower, "\",;", ' ')));
}

static bool says_nothing(const char *text)
{
	return *text == '#' || !text[strspn(text, " \t,;\"")] ||
	       (strlen(text) == strlen("sep=,") && g_str_has_prefix(text, "sep="));
}

static void clear_line(void *data)
{
	struct role_line *line = data;
	g_free(line->text);
	for (unsigned i = 0; i < line->count; i++)
		g_free(line->readings[i].path);
	g_free(line->readings);
}

int role_list_parse(const void *data, size_t size, const char *root, GArray **lines, char **why)
{
	g_auto(GStrv) texts = NULL;
	int error = text_lines(data, size, &texts, why);
	if (error)
		return error;
	struct table table = find_header(texts);
	g_autoptr(GArray) found = g_array_new(FALSE, FALSE, sizeof(struct role_line));
	g_array_set_clear_func(found, clear_line);
	for (int i = 0; texts[i]; i++) {
		g_autofree char *text = g_strstrip(g_strdup(texts[i]));
		if (says_nothing(text) || (table.separator && !strcmp(texts[i], texts[table.header])))
			continue;
		if (found->len == ROLE_PATHS_MAX)
			return fail(why, -EINVAL, "it has more than %d paths; list their folders instead",
				    ROLE_PATHS_MAX);
		struct role_line line = {.number = i + 1,
					 .may_be_title =
						 i < table.header || (!found->len && may_be_heading(text))};
		line.text = g_steal_pointer(&text);
		bool fits = strlen(texts[i]) <= PATH_LENGTH_MAX;
		if (fits && table.separator && i > table.header)
			read_row(&line, texts[i], &table, root);
		else if (fits)
			read_line(&line, root);
		add_other_spellings(&line);
		g_array_append_val(found, line);
	}
	*lines = g_steal_pointer(&found);
	return 0;
}
