/* The definition of struct settings. Private to settings.c, which computes the values, and follow.c. */
#pragma once

#include <sys/stat.h>

#include "client-proxy/settings/conf.h"
#include "client-proxy/settings/metered.h"
#include "common/base/observers.h"

struct settings {
	char *path, *mountpoint;
	struct stat seen; /* the file when it was last read, or zeroes */
	struct conf *conf;
	char *overrides[SETTING_COUNT];

	struct setting_value current_values[SETTING_COUNT];
	struct parsed parsed;
	GPtrArray *notes; /* see struct settings_report */
	struct path_rules *path_rules;
	struct observers watchers, validators;

	/* Set by settings_follow. */
	struct loop *loop;
	char *state;
	void (*measure)(void *context, struct readings *readings);
	void *measure_context;
	struct timer tick, reload;
	struct meter meter;
	struct metered *metered; /* NULL until a rule watches it */
	char *mistake;		 /* the error in the current file, or NULL */
	char *refusal;		 /* the last reason why a rule could not apply */
};

/* Each of these returns 0, or an error with *why, and then leaves everything as it was. */

/* Reads the file again. */
int settings_reload(struct settings *settings, char **why);

/* Activates or deactivates a rule. */
int settings_switch_rule(struct settings *settings, struct rule *rule, bool in_force, char **why);
