/* The table of all settings, SETTINGS in table.c: each one's key, default and type, and the parsers. */
#pragma once

#include "client-proxy/settings/settings.h"

/* All parsed values: the public ones, and the lists that only this folder reads. */
struct parsed {
	struct values values;
	char **never_stage, **never_cache, **always_revalidate, **disabled_rules;
};

enum setting_kind {
	KIND_SIZE,
	KIND_PORTION,
	KIND_RATE,
	KIND_DURATION,
	KIND_COUNT,
	KIND_SWITCH,
	KIND_CHOICE,
	KIND_LIST,
	KIND_PATTERNS /* a list that pattern_list.h reads */
};

struct setting {
	const char *key, *default_text;
	enum setting_kind kind;
	size_t offset; /* in struct parsed */
	/* Of a switch or a choice, in the enum's order, with "|" between. Of a size, a word for UINT64_MAX.
	 */
	const char *words;
	uint64_t min, max;
};

enum { SETTING_COUNT = 25 };
extern const struct setting SETTINGS[SETTING_COUNT];

/* Returns the index in SETTINGS, whatever the letter case, or -EINVAL with *why. */
int setting_find(const char *key, char **why);

/* Stores the value, or returns -EINVAL with *why, which names the key. `into` starts zeroed. */
int setting_parse(int index, const char *text, struct parsed *into, char **why);
int setting_check(int index, const char *text, char **why);
void parsed_clear(struct parsed *parsed);

bool setting_is_list(int index);

/* Whether the values of a repeated key add up, as patterns and rule names do. */
bool setting_adds_up(int index);

/* Returns the value once `later` is given too. `earlier` may be NULL. An empty value starts a list afresh. */
char *setting_repeat(int index, const char *earlier, const char *later);

/* Removes the quotes around a whole value, in place. Those of "a", "b" belong to the items, and stay. */
char *setting_unquote(char *value);

/* Takes "KEY=VALUE" apart and checks it. Returns the index and *value (g_free it), or -EINVAL with *why. */
int setting_split(const char *assignment, char **value, char **why);
