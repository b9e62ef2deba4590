/*
 * Parses and edits the settings file: "KEY = VALUE" lines, then "[rule NAME]" sections. These functions
 * work on NULL-terminated arrays of lines, and do no I/O.
 */
#pragma once

#include "client-proxy/settings/rules.h"

#define CONF_VERSION 1
enum { CONF_SIZE_MAX = 1024 * 1024, CONF_RULES_MAX = 256 };

struct conf {
	struct conf_entry entries[SETTING_COUNT];
	GPtrArray *rules; /* struct rule: the built-in ones, unless replaced by name, then the file's */
	GPtrArray *notes; /* of strings: the lines that a later one overrides */
};

/* Returns 0, or -EINVAL with *why, which starts "line N: ". */
int conf_parse(char **lines, struct conf **conf, char **why);
void conf_free(struct conf *conf);

struct rule *conf_rule(const struct conf *conf, const char *name); /* or NULL */

/* Whether `value` can be written to the file and read back unchanged. */
bool conf_can_hold(const char *value);

/*
 * Returns a copy of the lines with setting `index` set to `value`, or with NULL removed. Comments and all
 * other lines are kept. Free it with g_strfreev.
 */
char **conf_edit(char **lines, int index, const char *value);
