#include "client-proxy/settings/path_rules.h"

#include <stdatomic.h>

#include "common/base/path_pattern.h"

struct pattern {
	char **parts;
	unsigned rule;
};

struct path_rules {
	atomic_uint references;
	unsigned used;
	GArray *patterns;
};

static void add_patterns(struct path_rules *rules, char **texts, enum path_rule rule)
{
	for (; *texts; texts++) {
		struct pattern pattern = {path_pattern_split(*texts), rule};
		g_array_append_val(rules->patterns, pattern);
		rules->used |= rule;
	}
}

struct path_rules *path_rules_new(char **never_stage, char **never_cache, char **always_revalidate)
{
	struct path_rules *rules = g_new0(struct path_rules, 1);
	atomic_init(&rules->references, 1);
	rules->patterns = g_array_new(FALSE, FALSE, sizeof(struct pattern));
	add_patterns(rules, never_stage, NEVER_STAGE);
	add_patterns(rules, never_cache, NEVER_CACHE);
	add_patterns(rules, always_revalidate, ALWAYS_REVALIDATE);
	return rules;
}

struct path_rules *path_rules_ref(struct path_rules *rules)
{
	atomic_fetch_add(&rules->references, 1);
	return rules;
}

void path_rules_unref(struct path_rules *rules)
{
	if (!rules || atomic_fetch_sub(&rules->references, 1) > 1)
		return;
	for (guint i = 0; i < rules->patterns->len; i++)
		g_strfreev(g_array_index(rules->patterns, struct pattern, i).parts);
	g_array_unref(rules->patterns);
	g_free(rules);
}

unsigned path_rules_used(const struct path_rules *rules)
{
	return rules->used;
}

unsigned path_rules_match(const struct path_rules *rules, const char *path)
{
	if (!rules->used)
		return 0;
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	unsigned found = 0;
	for (guint i = 0; i < rules->patterns->len; i++) {
		const struct pattern *pattern = &g_array_index(rules->patterns, struct pattern, i);
		if (!(found & pattern->rule) && path_pattern_matches(pattern->parts, names))
			found |= pattern->rule;
	}
	return found;
}
