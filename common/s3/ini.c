#include "common/s3/ini.h"

#include <stdbool.h>
#include <string.h>

struct ini_parser {
	GHashTable *sections, *section;
	char *parent; /* the last name that had no value */
	size_t parent_indent;
};

static void open_section(struct ini_parser *parser, const char *text)
{
	g_autofree char *inside = g_strndup(text, strcspn(text, "]"));
	g_auto(GStrv) words = g_strsplit_set(inside, " \t\"'", -1);
	g_autoptr(GString) title = g_string_new(NULL);
	for (char **word = words; *word; word++)
		if (**word)
			g_string_append_printf(title, "%s%s", title->len ? " " : "", *word);
	g_clear_pointer(&parser->parent, g_free);
	parser->section = g_hash_table_lookup(parser->sections, title->str);
	if (parser->section)
		return;
	parser->section = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
	g_hash_table_insert(parser->sections, g_strdup(title->str), parser->section);
}

static bool starts_comment(const char *text)
{
	return *text == '#' || *text == ';';
}

/* Drops a comment after a space, and quotes around the whole value. */
static char *value_of(const char *text)
{
	char *value = g_strdup(text), quote = 0;
	for (char *each = value; *each; each++) {
		if (*each == quote)
			quote = 0;
		else if (!quote && (*each == '"' || *each == '\''))
			quote = *each;
		else if (!quote && g_ascii_isspace(*each) && starts_comment(each + 1))
			each[1] = '\0';
	}
	size_t length = strlen(g_strstrip(value));
	if ((*value == '"' || *value == '\'') && strchr(value + 1, *value) == value + length - 1) {
		memmove(value, value + 1, length - 2);
		value[length - 2] = '\0';
	}
	return value;
}

static void take_property(struct ini_parser *parser, const char *text, size_t indent)
{
	if (g_str_has_prefix(text, "export "))
		text += strlen("export ");
	size_t length = strcspn(text, "=:");
	if (!text[length])
		return;
	g_autofree char *name = g_strstrip(g_ascii_strdown(text, length));
	g_autofree char *value = value_of(text + length + 1);
	bool is_nested = parser->parent && indent > parser->parent_indent;
	if (!is_nested) {
		g_free(parser->parent);
		parser->parent = *value ? NULL : g_strdup(name);
		parser->parent_indent = indent;
	}
	if (*value)
		g_hash_table_insert(parser->section,
				    is_nested ? g_strconcat(parser->parent, ".", name, NULL) : g_strdup(name),
				    g_steal_pointer(&value));
}

GHashTable *s3_ini_parse(char *const *lines)
{
	struct ini_parser parser = {.sections = g_hash_table_new_full(g_str_hash, g_str_equal, g_free,
								      (GDestroyNotify)g_hash_table_unref)};
	for (; *lines; lines++) {
		/* Text that was copied from a web page has no-break spaces. */
		g_autoptr(GString) line = g_string_new(*lines);
		g_string_replace(line, "\xc2\xa0", " ", 0);
		size_t indent = strspn(line->str, " \t");
		const char *text = line->str + indent;
		if (*text == '[')
			open_section(&parser, text + 1);
		else if (parser.section && !starts_comment(text))
			take_property(&parser, text, indent);
	}
	g_free(parser.parent);
	return parser.sections;
}

static gboolean has_title(void *title, G_GNUC_UNUSED void *section, void *wanted)
{
	return !g_ascii_strcasecmp(title, wanted);
}

GHashTable *s3_ini_section(GHashTable *sections, const char *title)
{
	GHashTable *exact = g_hash_table_lookup(sections, title);
	return exact ? exact : g_hash_table_find(sections, has_title, (void *)title);
}
