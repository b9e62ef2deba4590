#include "client-proxy/settings/conf.h"

#include <errno.h>
#include <string.h>

#include "common/base/log.h"

enum { STOCK_RULE_COUNT = 3, REPEATS_MAX = 1000 };
static const char *const STOCK_RULES[] = {
	"[rule near-pump]",
	"watch = latency.difference",
	"on = below 2ms",
	"off = above 6ms",
	"staging.enabled = off",

	"[rule metered-link]",
	"watch = metered",
	"on = yes",
	"off = no",
	"listing.background = off",
	"cache.prefetch = 0",
	"staging.over-link = off",

	"[rule battery-saver]",
	"watch = battery",
	"on = below 20%",
	"off = above 30%",
	"cache.prefetch = 0",
	NULL,
};

static const char *const RULE_KEYS[] = {"watch", "on", "off"};
enum { WATCH, ON, OFF, RULE_KEY_COUNT };

struct parser {
	struct conf *conf;
	unsigned line; /* the line to name in an error */
	unsigned repeats;
	GHashTable *rule_names;
	struct rule *rule;
	unsigned rule_line;
	struct conf_entry rule_keys[RULE_KEY_COUNT]; /* parsed at the section's end, so any order works */
};

/* Where the line's content ends: before a comment and the spaces ahead of it. */
static size_t content_length(const char *line)
{
	size_t end = 0;
	for (size_t i = 0; line[i]; i++) {
		if ((line[i] == '#' && (!i || g_ascii_isspace(line[i - 1]))) || (line[i] == ';' && !end))
			break;
		if (!g_ascii_isspace(line[i]))
			end = i + 1;
	}
	return end;
}

/* Text copied from a web page has no-break spaces. They count as spaces, except inside a path. */
static char *content_of(const char *line)
{
	g_autofree char *content = g_strndup(line, content_length(line));
	const char *equals = strchr(content, '='), *paths = strcasestr(content, "paths.");
	const char *end = equals && paths && paths < equals ? equals : content + strlen(content);
	GString *plain = g_string_new_len(content, end - content);
	g_string_replace(plain, "\xc2\xa0", " ", 0);
	g_string_append(plain, end);
	return g_strstrip(g_string_free(plain, FALSE));
}

/* Cuts `content` down to its key, and returns the value, or NULL if there is no "=". */
static char *cut_value(char *content)
{
	char *value = strchr(content, '=');
	if (!value)
		return NULL;
	*value++ = '\0';
	g_strchomp(content);
	return setting_unquote(g_strchug(value));
}

static void set_entry(struct conf_entry *entry, const char *text, unsigned line)
{
	g_free(entry->text);
	*entry = (struct conf_entry){g_strdup(text), line};
}

static void note_repeat(struct parser *parser, const struct conf_entry *earlier, const char *key,
			const char *value)
{
	if (earlier->text && strcmp(earlier->text, value) != 0 && parser->conf->notes->len < NOTES_MAX)
		g_ptr_array_add(parser->conf->notes,
				g_strdup_printf("line %u has no effect, because line %u sets %s again",
						earlier->line, parser->line, key));
}

static int add_setting(struct parser *parser, struct conf_entry *entry, int index, const char *value,
		       char **why)
{
	if (!setting_adds_up(index) || !*value)
		note_repeat(parser, entry, SETTINGS[index].key, value);
	if (entry->text && setting_adds_up(index) && ++parser->repeats > REPEATS_MAX)
		return fail(why, -EINVAL, "keys are repeated more than %d times; put several items on a line",
			    REPEATS_MAX);
	g_autofree char *whole = setting_repeat(index, entry->text, value);
	set_entry(entry, whole, parser->line);
	return 0;
}

static int read_rule_key(struct parser *parser, int key, char **why)
{
	struct rule *rule = parser->rule;
	const struct conf_entry *entry = &parser->rule_keys[key];
	parser->line = entry->text ? entry->line : parser->rule_line;
	if (!entry->text)
		return fail(why, -EINVAL, "rule %s needs a line '%s = ...'", rule->name, RULE_KEYS[key]);
	g_autofree char *cause = NULL;
	int result = key == WATCH ? gauge_find(entry->text, &cause)
				  : mark_parse(rule->gauge, entry->text, key == ON ? &rule->on : &rule->off,
					       &cause);
	if (result < 0)
		return fail(why, result, "%s: %s", RULE_KEYS[key], cause);
	if (key == WATCH)
		rule->gauge = result;
	return 0;
}

static int end_rule(struct parser *parser, char **why)
{
	struct rule *rule = parser->rule;
	unsigned line = parser->line;
	if (!rule)
		return 0;
	for (int key = 0; key < RULE_KEY_COUNT; key++)
		if (read_rule_key(parser, key, why))
			return -EINVAL;
	if (!rule_has_gap(rule))
		return fail(
			why, -EINVAL,
			"off: rule %s would flap; leave a gap, as in 'on = below 10' and 'off = above 20'",
			rule->name);
	parser->line = parser->rule_line;
	bool sets_any = false;
	for (int i = 0; i < SETTING_COUNT; i++)
		sets_any |= rule->sets[i].text != NULL;
	if (!sets_any)
		return fail(why, -EINVAL, "rule %s sets nothing; add a line like 'staging.enabled = off'",
			    rule->name);
	for (int key = 0; key < RULE_KEY_COUNT; key++)
		set_entry(&parser->rule_keys[key], NULL, 0);
	parser->line = line;
	parser->rule = NULL;
	return 0;
}

static int start_rule(struct parser *parser, const char *content, char **why)
{
	g_autofree char *inside = g_ascii_strdown(content + 1, -1);
	char *end = strchr(inside, ']');
	bool closed = end && !end[1];
	if (closed)
		*end = '\0';
	g_strstrip(inside);
	const char *name = g_str_has_prefix(inside, "rule ") ? g_strchug(inside + strlen("rule ")) : "";
	if (!closed || !*name || name[strspn(name, G_CSET_a_2_z G_CSET_DIGITS "-_.")])
		return fail(why, -EINVAL, "'%s' is not a heading; write it like [rule low-battery]", content);
	GPtrArray *rules = parser->conf->rules;
	if (!g_hash_table_add(parser->rule_names, g_strdup(name)) && parser->conf->notes->len < NOTES_MAX)
		g_ptr_array_add(
			parser->conf->notes,
			g_strdup_printf("line %u replaces an earlier rule named %s", parser->line, name));
	g_ptr_array_remove(rules, conf_rule(parser->conf, name));
	if (rules->len == CONF_RULES_MAX + STOCK_RULE_COUNT)
		return fail(why, -EINVAL, "there are more than %d rules; remove some", CONF_RULES_MAX);
	parser->rule = g_new0(struct rule, 1);
	parser->rule->name = g_strdup(name);
	parser->rule_line = parser->line;
	g_ptr_array_add(rules, parser->rule);
	return 0;
}

static int read_version(const char *value, char **why)
{
	if (!g_ascii_string_to_unsigned(value, 10, 1, CONF_VERSION, NULL, NULL))
		return fail(why, -EINVAL, "version: this stagefs reads version %d, not '%s'; upgrade it",
			    CONF_VERSION, value);
	return 0;
}

static int read_line(struct parser *parser, const char *line, char **why)
{
	g_autofree char *key = content_of(line);
	if (!*key)
		return 0;
	if (*key == '[')
		return end_rule(parser, why) ? -EINVAL : start_rule(parser, key, why);
	const char *value = cut_value(key);
	if (!value)
		return fail(why, -EINVAL, "'%s' has no value; write KEY = VALUE", key);
	if (!g_ascii_strcasecmp(key, "version"))
		return read_version(value, why);
	for (int i = 0; parser->rule && i < RULE_KEY_COUNT; i++) {
		if (!g_ascii_strcasecmp(key, RULE_KEYS[i])) {
			note_repeat(parser, &parser->rule_keys[i], key, value);
			set_entry(&parser->rule_keys[i], value, parser->line);
			return 0;
		}
	}
	int index = setting_find(key, why);
	if (index < 0 || setting_check(index, value, why))
		return -EINVAL;
	if (parser->rule && SETTINGS[index].offset == offsetof(struct parsed, disabled_rules))
		return fail(why, -EINVAL, "%s: a rule cannot set this; move it above the first rule", key);
	return add_setting(parser, parser->rule ? &parser->rule->sets[index] : &parser->conf->entries[index],
			   index, value, why);
}

static int read_lines(struct conf *conf, const char *const *lines, char **why)
{
	g_autoptr(GHashTable) rule_names = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
	struct parser parser = {.conf = conf, .rule_names = rule_names};
	g_autofree char *cause = NULL;
	int error = 0;
	for (; *lines && !error; lines++) {
		parser.line++;
		error = read_line(&parser, *lines, &cause);
	}
	if (!error)
		error = end_rule(&parser, &cause);
	for (int key = 0; key < RULE_KEY_COUNT; key++)
		g_free(parser.rule_keys[key].text);
	return error ? fail(why, error, "line %u: %s", parser.line, cause) : 0;
}

int conf_parse(char **lines, struct conf **conf, char **why)
{
	struct conf *fresh = g_new0(struct conf, 1);
	fresh->rules = g_ptr_array_new_with_free_func(rule_free);
	fresh->notes = g_ptr_array_new_with_free_func(g_free);
	if (read_lines(fresh, STOCK_RULES, why) || read_lines(fresh, (const char *const *)lines, why)) {
		conf_free(fresh);
		return -EINVAL;
	}
	*conf = fresh;
	return 0;
}

void conf_free(struct conf *conf)
{
	if (!conf)
		return;
	for (int i = 0; i < SETTING_COUNT; i++)
		g_free(conf->entries[i].text);
	g_ptr_array_unref(conf->rules);
	g_ptr_array_unref(conf->notes);
	g_free(conf);
}

struct rule *conf_rule(const struct conf *conf, const char *name)
{
	for (guint i = 0; i < conf->rules->len; i++) {
		struct rule *rule = conf->rules->pdata[i];
		if (!g_ascii_strcasecmp(rule->name, name))
			return rule;
	}
	return NULL;
}

bool conf_can_hold(const char *value)
{
	g_autofree char *line = g_strconcat("key = ", value, NULL);
	g_autofree char *content = content_of(line);
	return !strpbrk(value, "\r\n") && !g_strcmp0(cut_value(content), value);
}

char **conf_edit(char **lines, int index, const char *value)
{
	g_autoptr(GPtrArray) edited = g_ptr_array_new();
	g_autofree char *assignment =
		value ? g_strchomp(g_strdup_printf("%s = %s", SETTINGS[index].key, value)) : NULL;
	guint place =
		0; /* for a new line: after the last setting, and so ahead of any rule and its comments */
	bool in_rules = false, placed = !value;
	for (; *lines; lines++) {
		g_autofree char *key = content_of(*lines);
		in_rules |= *key == '[';
		cut_value(key);
		const char *comment = *lines + content_length(*lines);
		if (in_rules || setting_find(key, NULL) != index) {
			g_ptr_array_add(edited, g_strdup(*lines));
		} else if (!placed) {
			g_ptr_array_add(edited, g_strconcat(assignment, comment, NULL));
			placed = true;
		} else if (strchr(comment, '#')) {
			g_ptr_array_add(edited, g_strchug(g_strdup(comment)));
		}
		if (*key && !in_rules)
			place = edited->len;
	}
	if (!placed)
		g_ptr_array_insert(edited, (int)(in_rules ? place : edited->len),
				   g_steal_pointer(&assignment));
	g_ptr_array_add(edited, NULL);
	return (char **)g_ptr_array_free(g_steal_pointer(&edited), FALSE);
}
