/* The settings file: "KEY = VALUE" lines, then "[rule NAME]" sections. These work on its lines alone. */
#pragma once

#include "client-proxy/settings/rules.h"

#define CONF_VERSION 1
enum { CONF_SIZE_MAX = 1024 * 1024, CONF_RULES_MAX = 256 };

struct conf {
	struct conf_entry entries[SETTING_COUNT];
	GPtrArray *rules; /* the stock rules, unless replaced by name, then the file's */
};

/* Returns 0, or -EINVAL with *why, which starts "line N: ". */
int conf_parse(char **lines, struct conf **conf, char **why);
void conf_free(struct conf *conf);

struct rule *conf_rule(const struct conf *conf, const char *name); /* or NULL */

/* Whether `value` would read back from a line as it is. */
bool conf_can_hold(const char *value);

/* Returns the lines with one setting changed or added, or with NULL removed. All else stays as it is. */
char **conf_edit(char **lines, int index, const char *value);
