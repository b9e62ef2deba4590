#include "client-proxy/settings/table.h"

#include <errno.h>
#include <stddef.h>
#include <string.h>

#include "common/base/log.h"
#include "common/base/pattern_list.h"
#include "common/base/units.h"

#define AT(field) .offset = offsetof(struct parsed, field)

const struct setting SETTINGS[SETTING_COUNT] = {
	{"cache.size", "1G", KIND_SIZE, AT(values.cache_size), .min = MIB},
	{"cache.policy", "lru", KIND_CHOICE, AT(values.cache_policy), .words = "lru|gds"},
	{"cache.prefetch", "25%", KIND_PORTION, AT(values.cache_prefetch)},
	{"listing.background", "on", KIND_SWITCH, AT(values.listing_background), .words = "off|on"},
	{"listing.limit", "500000", KIND_COUNT, AT(values.listing_limit), .max = 1000 * 1000 * 1000},
	{"staging.over-link", "on", KIND_SWITCH, AT(values.staging_over_link), .words = "off|on"},
	{"staging.enabled", "on", KIND_SWITCH, AT(values.staging_enabled), .words = "off|on"},
	{"staging.settle", "30s", KIND_DURATION, AT(values.staging_settle)},
	{"staging.rate", "0", KIND_RATE, AT(values.staging_rate)},
	{"staging.guesses", "quota", KIND_SIZE, AT(values.staging_guesses), .words = "quota"},
	{"staging.away", "14d", KIND_DURATION, AT(values.staging_away)},
	{"predict.policies", "hoard,lru,neighbours,recent", KIND_LIST, AT(values.predict_policies)},
	{"readahead.files", "32", KIND_COUNT, AT(values.readahead_files), .max = 1024},
	{"write.policy", "trickle", KIND_CHOICE, AT(values.write_policy), .words = "trickle|preempt|through"},
	{"locks", "local", KIND_CHOICE, AT(values.locks), .words = "local|desktop"},
	{"upload.rate", "0", KIND_RATE, AT(values.upload_rate), .min = 16 * KIB},
	{"download.rate", "0", KIND_RATE, AT(values.download_rate), .min = 16 * KIB},
	{"discovery", "auto", KIND_SWITCH, AT(values.discovery), .words = "off|auto"},
	{"notify.enabled", "on", KIND_SWITCH, AT(values.notify_enabled), .words = "off|on"},
	{"notify.unsent-after", "30min", KIND_DURATION, AT(values.notify_unsent_after)},
	{"events", "auto", KIND_SWITCH, AT(values.events), .words = "off|auto"},
	{"paths.never-stage", "", KIND_PATTERNS, AT(never_stage)},
	{"paths.never-cache", "", KIND_PATTERNS, AT(never_cache)},
	{"paths.always-revalidate", "", KIND_PATTERNS, AT(always_revalidate)},
	{"rules.disabled", "", KIND_LIST, AT(disabled_rules)},
};

int setting_find(const char *key, char **why)
{
	g_autofree char *plain = g_strdelimit(g_strdup(key), "_", '-');
	for (int i = 0; i < SETTING_COUNT; i++)
		if (!g_ascii_strcasecmp(plain, SETTINGS[i].key))
			return i;
	return fail(why, -EINVAL, "there is no setting '%s'; 'stagefs config --help' lists them", key);
}

static int word_index(const char *words, const char *text)
{
	g_auto(GStrv) list = g_strsplit(words, "|", -1);
	for (int i = 0; list[i]; i++)
		if (!g_ascii_strcasecmp(list[i], text))
			return i;
	return -1;
}

static int parse_word(const struct setting *setting, const char *text, int *value, char **why)
{
	*value = word_index(setting->words, text);
	int synonym = word_index("off|on|no|yes|false|true|0|1", text);
	if (*value < 0 && setting->kind == KIND_SWITCH && synonym >= 0)
		*value = synonym % 2;
	return *value < 0 ? fail(why, -EINVAL, "'%s' is not one of %s", text, setting->words) : 0;
}

static int parse_bytes(const struct setting *setting, const char *text, uint64_t *value, char **why)
{
	if (setting->words && word_index(setting->words, text) >= 0) {
		*value = UINT64_MAX;
		return 0;
	}
	g_autofree char *size = g_strdup(text);
	if (setting->kind == KIND_RATE && g_str_has_suffix(size, "/s"))
		size[strlen(size) - 2] = '\0';
	int error = parse_size(size, value, why);
	if (!error && *value < setting->min && (*value || setting->kind != KIND_RATE))
		return fail(why, -EINVAL, "'%s' is too small; give at least %s", text,
			    format_size(setting->min).text);
	return error;
}

static int parse_portion(const char *text, struct portion *value, char **why)
{
	*value = (struct portion){0};
	if (!g_ascii_strcasecmp(text, "off"))
		return 0;
	if (!g_str_has_suffix(text, "%"))
		return parse_size(text, &value->bytes, NULL)
			       ? fail(why, -EINVAL, "'%s' is neither a share like 25%% nor a size like 200M",
				      text)
			       : 0;
	char *end;
	value->percent = g_ascii_strtod(text, &end);
	if (end == text || strcmp(end + strspn(end, " \t"), "%") != 0 ||
	    !(value->percent >= 0 && value->percent <= 100))
		return fail(why, -EINVAL, "'%s' is not a share from 0%% to 100%%", text);
	return 0;
}

uint64_t portion_of(struct portion portion, uint64_t whole)
{
	if (portion.percent >= 100)
		return whole;
	return portion.percent > 0 ? (uint64_t)((double)whole * portion.percent / 100)
				   : MIN(portion.bytes, whole);
}

static int parse_count(const struct setting *setting, const char *text, unsigned *value, char **why)
{
	guint64 number;
	if (!g_ascii_string_to_unsigned(text, 10, 0, setting->max, &number, NULL))
		return fail(why, -EINVAL, "'%s' is not a whole number from 0 to %u", text,
			    (unsigned)setting->max);
	*value = number;
	return 0;
}

/* Items lie between commas; "\," is a comma within one. */
static char **parse_list(const char *text)
{
	g_autoptr(GStrvBuilder) items = g_strv_builder_new();
	while (*text) {
		g_autoptr(GString) item = g_string_new(NULL);
		for (; *text && *text != ','; text++) {
			text += text[0] == '\\' && text[1] == ',';
			g_string_append_c(item, *text);
		}
		text += *text == ',';
		if (*g_strstrip(item->str))
			g_strv_builder_add(items, item->str);
	}
	return g_strv_builder_end(items);
}

static int parse_value(const struct setting *setting, const char *text, void *field, char **why)
{
	int word, error;
	switch (setting->kind) {
	case KIND_SIZE:
	case KIND_RATE:
		return parse_bytes(setting, text, field, why);
	case KIND_PORTION:
		return parse_portion(text, field, why);
	case KIND_DURATION:
		return parse_duration(text, field, why);
	case KIND_COUNT:
		return parse_count(setting, text, field, why);
	case KIND_CHOICE:
		return parse_word(setting, text, field, why);
	case KIND_SWITCH:
		error = parse_word(setting, text, &word, why);
		*(bool *)field = word > 0;
		return error;
	case KIND_PATTERNS:
	case KIND_LIST:
		g_strfreev(*(char ***)field);
		*(char ***)field =
			setting->kind == KIND_LIST ? parse_list(text) : pattern_list_parse(text, NULL);
	}
	return 0;
}

int setting_parse(int index, const char *text, struct parsed *into, char **why)
{
	const struct setting *setting = &SETTINGS[index];
	g_autofree char *cause = NULL;
	if (parse_value(setting, text, (char *)into + setting->offset, &cause))
		return fail(why, -EINVAL, "%s: %s", setting->key, cause);
	return 0;
}

int setting_check(int index, const char *text, char **why)
{
	struct parsed scratch = {0};
	int error = setting_parse(index, text, &scratch, why);
	parsed_clear(&scratch);
	return error;
}

void parsed_clear(struct parsed *parsed)
{
	for (int i = 0; i < SETTING_COUNT; i++)
		if (setting_is_list(i))
			g_strfreev(*(char ***)(void *)((char *)parsed + SETTINGS[i].offset));
	*parsed = (struct parsed){0};
}

bool setting_is_list(int index)
{
	return SETTINGS[index].kind == KIND_LIST || SETTINGS[index].kind == KIND_PATTERNS;
}

bool setting_adds_up(int index)
{
	return SETTINGS[index].kind == KIND_PATTERNS ||
	       SETTINGS[index].offset == offsetof(struct parsed, disabled_rules);
}

char *setting_repeat(int index, const char *earlier, const char *later)
{
	return earlier && *earlier && *later && setting_adds_up(index)
		       ? g_strconcat(earlier, ", ", later, NULL)
		       : g_strdup(later);
}

char *setting_unquote(char *value)
{
	size_t length = strlen(value);
	if (length < 2 || (*value != '"' && *value != '\'') ||
	    strchr(value + 1, *value) != value + length - 1)
		return value;
	value[length - 1] = '\0';
	return value + 1;
}

int setting_split(const char *assignment, char **value, char **why)
{
	g_auto(GStrv) halves = g_strsplit(assignment, "=", 2);
	if (g_strv_length(halves) < 2)
		return fail(why, -EINVAL, "'%s' has no value; write KEY=VALUE", assignment);
	int index = setting_find(g_strstrip(halves[0]), why);
	const char *text = setting_unquote(g_strstrip(halves[1]));
	if (index < 0 || setting_check(index, text, why))
		return -EINVAL;
	*value = g_strdup(text);
	return index;
}
