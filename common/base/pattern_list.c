#include "common/base/pattern_list.h"

#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "common/base/text.h"

static const char *const QUOTES[][2] = {{"\"", "\""}, {"'", "'"}, {"“", "”"}, {"‘", "’"}, {"`", "`"}};
static const char *const HOMES[] = {"~", "$HOME", "${HOME}"};
#define NO_BREAK_SPACE "\xc2\xa0"
#define BLANKS " \t"

enum { FAULTS_MAX = 100 };

struct list_parser {
	GPtrArray *patterns, *faults;
	size_t count; /* of the patterns met so far, usable or not */
};

static void G_GNUC_PRINTF(2, 3) add_fault(GPtrArray *faults, const char *format, ...)
{
	va_list arguments;
	va_start(arguments, format);
	if (faults && faults->len < FAULTS_MAX)
		g_ptr_array_add(faults, g_strdup_vprintf(format, arguments));
	va_end(arguments);
}

static size_t home_length(const char *text)
{
	for (size_t i = 0; i < G_N_ELEMENTS(HOMES); i++)
		if (g_str_has_prefix(text, HOMES[i]) && text[strlen(HOMES[i])] == '/')
			return strlen(HOMES[i]);
	return 0;
}

static const char *skip_blanks(const char *text)
{
	for (;; text += strlen(NO_BREAK_SPACE)) {
		text += strspn(text, BLANKS);
		if (!g_str_has_prefix(text, NO_BREAK_SPACE))
			return text;
	}
}

/* If a quoted item starts at `text`, sets *item to its content and returns what follows it. */
static const char *read_quoted(const char *text, char **item)
{
	for (size_t i = 0; i < G_N_ELEMENTS(QUOTES); i++) {
		if (!g_str_has_prefix(text, QUOTES[i][0]))
			continue;
		const char *start = text + strlen(QUOTES[i][0]), *close = QUOTES[i][1];
		for (const char *end = start; (end = strstr(end, close)); end++)
			if (strchr(BLANKS ",;]", end[strlen(close)])) {
				*item = g_strndup(start, end - start);
				return end + strlen(close);
			}
	}
	return NULL;
}

/* Whether the text starts like a pattern, and unlike the second word of a name. */
static bool starts_pattern(const char *text)
{
	return g_str_has_prefix(text, "*.") || g_str_has_prefix(text, "**/") || *text == '/' ||
	       home_length(text) || (*text == '.' && (g_ascii_isalpha(text[1]) || text[1] == '/'));
}

/* Whether the spaces or the semicolon at `gap` end the item that has been read so far. */
static bool ends_item(const GString *item, const char *gap)
{
	const char *next = skip_blanks(gap + (*gap == ';'));
	if (!*next || *next == ',' || *next == ';' || *next == '/' || home_length(next))
		return true;
	if (*gap == ';')
		return next > gap + 1 || starts_pattern(next);
	/* "Screenshot *.png" is one pattern, and "*.jpg *.png" is two. */
	bool is_complete = g_str_has_suffix(item->str, "/") || strstr(item->str, "/*.") ||
			   (starts_pattern(item->str) && !strchr(item->str, '/'));
	size_t word = strcspn(next, BLANKS ",;");
	return is_complete && (starts_pattern(next) || next[word - 1] == '/');
}

/* The length of a group such as {jpg,png} at `text`, or 0. */
static size_t group_length(const char *text)
{
	size_t inside = *text == '{' ? strcspn(text + 1, "{}") : 0;
	return inside && text[inside + 1] == '}' && memchr(text, ',', inside + 1) ? inside + 2 : 0;
}

static const char *read_bare(const char *text, bool in_brackets, char **out)
{
	GString *item = g_string_new(NULL);
	while (*text && *text != ',') {
		bool is_gap = *text == ';' || skip_blanks(text) > text;
		if ((is_gap && ends_item(item, text)) ||
		    (in_brackets && *text == ']' && !strchr(item->str, '[')))
			break;
		size_t length = *text == '\\' && text[1] ? 2
				: is_gap		 ? (size_t)MAX(skip_blanks(text) - text, 1)
							 : MAX(group_length(text), 1);
		g_string_append_len(item, text, (gssize)length);
		text += length;
	}
	*out = g_string_free(item, FALSE);
	return text;
}

/* A backslash before a letter escapes nothing, so it is a Windows path's. One before a comma has done its
 * job. */
static char *convert_backslashes(const char *text)
{
	GString *pattern = g_string_new(NULL);
	for (; *text; text++) {
		if (*text != '\\')
			g_string_append_c(pattern, *text);
		else if (!text[1] || g_ascii_isalnum(text[1]) || text[1] & 0x80 ||
			 (pattern->len && text[1] == '*' && text[2] == '.'))
			g_string_append_c(pattern, '/');
		else if (*++text == ',')
			g_string_append_c(pattern, ',');
		else
			g_string_append_len(pattern, text - 1, 2);
	}
	return g_string_free(pattern, FALSE);
}

static void add_pattern(GPtrArray *patterns, const char *item, GPtrArray *faults)
{
	g_autofree char *pattern = convert_backslashes(item);
	g_auto(GStrv) names = g_strsplit(pattern, "/", -1);
	if (g_strv_contains((const char *const *)names, ".."))
		add_fault(faults, "'%s' has '..' in it, so it matches nothing; write the path from the top",
			  item);
	else if (*pattern)
		g_ptr_array_add(patterns, g_steal_pointer(&pattern));
}

/* The first group that has a comma of its own, or NULL. */
static const char *find_group(const char *text)
{
	for (; *text; text += *text == '\\' && text[1] ? 2 : 1)
		if (group_length(text) && !memchr(text, '\\', group_length(text)))
			return text;
	return NULL;
}

static void add_expansions(struct list_parser *parser, const char *item)
{
	g_autoptr(GPtrArray) pending = g_ptr_array_new_with_free_func(g_free);
	g_ptr_array_add(pending, g_strdup(item));
	parser->count++;
	while (pending->len) {
		g_autofree char *text = g_ptr_array_steal_index(pending, 0);
		const char *group = parser->count > PATTERNS_MAX ? NULL : find_group(text);
		if (!group) {
			add_pattern(parser->patterns, text, parser->faults);
			continue;
		}
		if (strlen(text) > PATH_MAX) {
			add_fault(parser->faults,
				  "a pattern with braces is longer than %d bytes, so it matches nothing",
				  PATH_MAX);
			continue;
		}
		size_t length = group_length(group);
		g_autofree char *inside = g_strndup(group + 1, length - 2);
		g_auto(GStrv) choices = g_strsplit(inside, ",", -1);
		parser->count += g_strv_length(choices) - 1;
		for (char **choice = choices; *choice; choice++)
			g_ptr_array_add(pending, g_strdup_printf("%.*s%s%s", (int)(group - text), text,
								 g_strstrip(*choice), group + length));
	}
}

/* Tells the bracket that opens a JSON or YAML list from one that opens a set of characters. */
static bool opens_list(const char *text)
{
	if (*text != '[')
		return false;
	const char *first = skip_blanks(text + 1), *close = strchr(text, ']');
	g_autofree char *quoted = NULL;
	return close && (read_quoted(first, &quoted) ||
			 (strchr(",", *skip_blanks(close + 1)) &&
			  (first == close || starts_pattern(first) || memchr(text, ',', close - text))));
}

/*
 * Reads up to the next comma, or the list's closing bracket. If spaces or semicolons split that text, it may
 * still be one name, such as "Smith; Jones". So it becomes a pattern too.
 */
static const char *read_item(struct list_parser *parser, const char *text, bool in_brackets)
{
	const char *start = text;
	unsigned parts = 0;
	bool has_semicolon = false;
	while (*(text = skip_blanks(text)) && *text != ',' && !(in_brackets && *text == ']')) {
		if (*text == ';') {
			has_semicolon = true;
			text++;
			continue;
		}
		if (parts && !in_brackets && opens_list(text))
			break;
		g_autofree char *part = NULL;
		const char *rest = read_quoted(text, &part);
		if (!rest && *text == '"' && !strchr(text + 1, '"'))
			add_fault(parser->faults, "the quote in %s is not closed", text);
		text = rest ? rest : read_bare(text, in_brackets, &part);
		add_expansions(parser, part);
		parts++;
	}
	g_autofree char *whole = g_strchomp(g_strndup(start, text - start));
	if (parts + has_semicolon > 1 && strlen(whole) < PATH_MAX)
		add_pattern(parser->patterns, whole, NULL);
	return text;
}

char **pattern_list_parse(const char *text, GPtrArray *faults)
{
	struct list_parser parser = {g_ptr_array_new(), faults, 0};
	bool in_brackets = false;
	while (*(text = skip_blanks(text))) {
		bool is_bracket = in_brackets ? *text == ']' : opens_list(text);
		in_brackets ^= is_bracket;
		text = is_bracket || *text == ',' ? text + 1 : read_item(&parser, text, in_brackets);
	}
	if (parser.count > PATTERNS_MAX)
		add_fault(faults,
			  "there are more than %d patterns, so not all braces are expanded; name folders "
			  "instead",
			  PATTERNS_MAX);
	g_ptr_array_add(parser.patterns, NULL);
	return (char **)g_ptr_array_free(parser.patterns, FALSE);
}

char *pattern_quote(const char *pattern)
{
	size_t i = 0;
	while (i + 1 < G_N_ELEMENTS(QUOTES) && strstr(pattern, QUOTES[i][1]))
		i++;
	GString *quoted = g_string_new(pattern);
	g_string_replace(quoted, ",", "\\,", 0);
	g_string_prepend(quoted, QUOTES[i][0]);
	return g_string_free(g_string_append(quoted, QUOTES[i][1]), FALSE);
}

char *expand_home(const char *text)
{
	size_t length = home_length(text);
	return length ? g_build_filename(g_get_home_dir(), text + length, NULL) : NULL;
}

/* What follows `folder` in `path`: "", or text that starts with a slash. NULL if it lies elsewhere. */
static const char *after_folder(const char *path, const char *folder)
{
	size_t length = strlen(folder);
	while (length && folder[length - 1] == '/')
		length--;
	return !strncmp(path, folder, length) && (!path[length] || path[length] == '/') ? path + length
											: NULL;
}

char *path_from_root(const char *path, const char *root)
{
	const char *rest = after_folder(path, root), *in_home = after_folder(path, g_get_home_dir());
	/* The home folder may be the mount, which must not look at itself. */
	bool may_resolve = !rest && in_home && !after_folder(g_get_home_dir(), root);
	g_autofree char *real_home = may_resolve ? realpath(g_get_home_dir(), NULL) : NULL;
	g_autofree char *real_path = real_home ? g_strconcat(real_home, in_home, NULL) : NULL;
	if (real_path)
		rest = after_folder(real_path, root);
	return rest ? g_strdup(*rest ? rest : "/") : NULL;
}

void pattern_list_anchor(char ***patterns, const char *root, GPtrArray *faults)
{
	g_autoptr(GStrvBuilder) anchored = g_strv_builder_new();
	for (char **pattern = *patterns; *pattern; pattern++) {
		g_autofree char *expanded = expand_home(*pattern);
		g_autofree char *inside = path_from_root(expanded ? expanded : *pattern, root);
		if (expanded && !inside)
			add_fault(faults,
				  "'%s' is not inside %s, so it matches nothing; write the path from there, "
				  "with a slash in front",
				  *pattern, root);
		/* Under the root /data, "/data/x" may also mean a subfolder named data. Both readings hold.
		 */
		if (!expanded)
			g_strv_builder_add(anchored, *pattern);
		if (inside && strcmp(inside, *pattern) != 0)
			g_strv_builder_add(anchored, inside);
	}
	g_auto(GStrv) written = g_strv_builder_end(anchored);
	g_autoptr(GStrvBuilder) all = g_strv_builder_new();
	g_strv_builder_addv(all, (const char **)written);
	for (char **pattern = written; *pattern; pattern++) {
		/* Between brackets, each byte of another spelling would match by itself. */
		g_auto(GStrv) others = text_other_spellings(strchr(*pattern, '[') ? "" : *pattern);
		g_strv_builder_addv(all, (const char **)others);
	}
	g_strfreev(*patterns);
	*patterns = g_strv_builder_end(all);
}

/* Whether read_item takes this text both in parts and whole. */
static bool is_split(const char *text)
{
	g_autofree char *first = NULL;
	const char *rest = read_quoted(text, &first);
	if (!rest)
		rest = read_bare(text, false, &first);
	return *rest && *rest != ',';
}

char *pattern_doubt(const char *pattern, const char *root)
{
	g_autofree char *inside = path_from_root(pattern, root);
	if (!inside && strlen(g_get_home_dir()) > 1 && after_folder(pattern, g_get_home_dir()))
		return g_strdup_printf("'%s' is not inside %s, so it is taken to start there", pattern, root);
	if (*pattern == '!')
		return g_strdup_printf(
			"'%s' matches names that start with '!'; a pattern cannot make an exception",
			pattern);
	const char *gap = strpbrk(pattern, BLANKS ";");
	/* In the middle of a path, a space is surely part of a name. */
	if (gap && !inside && gap[-(gap > pattern)] != '\\' && (*gap == ';' || !strchr(gap, '/')) &&
	    !is_split(pattern))
		return g_strdup_printf(
			"'%s' is taken as one pattern; to give several, put commas between them", pattern);
	return NULL;
}
