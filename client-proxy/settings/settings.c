#include "client-proxy/settings/layers.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include "client-proxy/settings/path_rules.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/pattern_list.h"
#include "common/base/text.h"

/* A complete set of values that is not in force yet. */
struct proposal {
	struct setting_value current_values[SETTING_COUNT];
	struct parsed parsed;
};

static void clear_standings(struct setting_value *current_values)
{
	for (int i = 0; i < SETTING_COUNT; i++) {
		g_clear_pointer(&current_values[i].text, g_free);
		g_clear_pointer(&current_values[i].origin, g_free);
	}
}

static void proposal_clear(struct proposal *proposal)
{
	clear_standings(proposal->current_values);
	parsed_clear(&proposal->parsed);
}

#define auto_proposal __attribute__((cleanup(proposal_clear))) struct proposal

/* Takes ownership of `origin`. Parsing cannot fail, because every text was checked on input. */
static void set_value(struct proposal *proposal, int index, const char *text, char *origin)
{
	struct setting_value *current = &proposal->current_values[index];
	g_free(current->text);
	g_free(current->origin);
	*current = (struct setting_value){g_strdup(text), origin};
	setting_parse(index, text, &proposal->parsed, NULL);
}

static void stack_layers(const struct conf *conf, char *const *overrides, struct proposal *proposal)
{
	for (int i = 0; i < SETTING_COUNT; i++) {
		const struct conf_entry *entry = &conf->entries[i];
		if (overrides[i])
			set_value(proposal, i, overrides[i], g_strdup("-o"));
		else if (entry->text)
			set_value(proposal, i, entry->text, g_strdup_printf("line %u", entry->line));
		else
			set_value(proposal, i, SETTINGS[i].default_text, g_strdup("default"));
	}
	struct values *values = &proposal->parsed.values;
	values->staging_allowed = values->staging_enabled;
	for (guint r = 0; r < conf->rules->len; r++) {
		const struct rule *rule = conf->rules->pdata[r];
		if (!rule->in_force || rule_is_disabled(rule, &proposal->parsed))
			continue;
		for (int i = 0; i < SETTING_COUNT; i++)
			if (rule->sets[i].text)
				set_value(proposal, i, rule->sets[i].text,
					  g_strconcat("rule ", rule->name, NULL));
	}
}

/* Names what the proposal would change, as "KEY (ORIGIN), ..."; "" if nothing. */
static char *changes(const struct settings *settings, const struct proposal *proposal)
{
	GString *names = g_string_new(NULL);
	for (int i = 0; i < SETTING_COUNT; i++) {
		const struct setting_value *next = &proposal->current_values[i];
		if (g_strcmp0(settings->current_values[i].text, next->text))
			g_string_append_printf(names, "%s%s (%s)", names->len ? ", " : "", SETTINGS[i].key,
					       next->origin);
	}
	return g_string_free(names, FALSE);
}

static char ***patterns_of(struct parsed *parsed, int index)
{
	return SETTINGS[index].kind == KIND_PATTERNS ? (void *)((char *)parsed + SETTINGS[index].offset)
						     : NULL;
}

static int propose(const struct settings *settings, const struct conf *conf, char *const *overrides,
		   struct proposal *proposal, char **why)
{
	stack_layers(conf, overrides, proposal);
	for (int i = 0; i < SETTING_COUNT; i++) {
		char ***patterns = patterns_of(&proposal->parsed, i);
		if (patterns)
			pattern_list_anchor(patterns, settings->mountpoint, NULL);
	}
	int list = setting_find("rules.disabled", NULL);
	for (char **name = proposal->parsed.disabled_rules; *name; name++)
		if (g_ascii_strcasecmp(*name, "all") && !conf_rule(conf, *name))
			return fail(why, -EINVAL, "%s (%s): there is no rule '%s'; name a rule, or 'all'",
				    SETTINGS[list].key, proposal->current_values[list].origin, *name);
	g_autofree char *changed = changes(settings, proposal);
	if (!*changed)
		return 0;
	OBSERVERS_EACH(each, &settings->validators) {
		g_autofree char *cause = NULL;
		int error = ((validator_fn)each.call)(each.context, &proposal->parsed.values, &cause);
		if (error)
			return fail(why, error, "%s: %s", changed, cause);
	}
	return 0;
}

static bool same_list(char **a, char **b)
{
	return a && b && g_strv_equal((const char *const *)a, (const char *const *)b);
}

static void apply_proposal(struct settings *settings, struct proposal *proposal)
{
	struct parsed *now = &settings->parsed, *next = &proposal->parsed;
	g_autofree char *changed = changes(settings, proposal);
	clear_standings(settings->current_values);
	memcpy(settings->current_values, proposal->current_values, sizeof settings->current_values);
	memset(proposal->current_values, 0, sizeof proposal->current_values);
	if (!*changed && now->values.staging_allowed == next->values.staging_allowed)
		return;
	if (!same_list(now->never_stage, next->never_stage) ||
	    !same_list(now->never_cache, next->never_cache) ||
	    !same_list(now->always_revalidate, next->always_revalidate)) {
		path_rules_unref(settings->path_rules);
		settings->path_rules =
			path_rules_new(next->never_stage, next->never_cache, next->always_revalidate);
	}
	struct parsed old = *now;
	*now = *next;
	*next = old;
	observers_notify(&settings->watchers);
}

static int read_file(const char *path, char ***lines, struct stat *seen, char **why)
{
	*seen = (struct stat){0};
	int error = stat(path, seen) && errno != ENOENT ? -errno : 0;
	if (!error && seen->st_mode && (!S_ISREG(seen->st_mode) || seen->st_size > CONF_SIZE_MAX))
		return fail(why, -EFBIG, "%s: this is not a settings file of at most 1 MiB; move it away",
			    path);
	g_autofree char *data = g_malloc(seen->st_size + 1);
	ssize_t size = error;
	if (seen->st_mode) {
		auto_fd fd = open(path, O_RDONLY | O_CLOEXEC);
		size = fd < 0 ? -errno : read_at(fd, data, seen->st_size, 0);
	}
	if (size < 0)
		return fail(why, (int)size, "cannot read %s: %s", path, g_strerror((int)-size));
	g_autofree char *cause = NULL;
	error = text_lines(data, size, lines, &cause);
	return error ? fail(why, error, "%s: %s", path, cause) : 0;
}

static int write_file(const char *path, char **lines, char **why)
{
	g_autofree char *joined = g_strjoinv("\n", lines);
	g_autofree char *text = g_strconcat(joined, "\n", NULL);
	/* The file may be a link into the user's dotfiles. */
	g_autofree char *real = realpath(path, NULL);
	int error = strlen(text) > CONF_SIZE_MAX ? -EFBIG : save_file(real ? real : path, text, strlen(text));
	return error ? fail(why, error, "cannot write %s: %s", path, g_strerror(-error)) : 0;
}

/* Parses `lines` into a proposal. Rules keep their state by name, so a reload does not flap them. */
static int prepare(const struct settings *settings, char **lines, char *const *overrides, struct conf **conf,
		   struct proposal *proposal, char **why)
{
	g_autofree char *cause = NULL;
	if (conf_parse(lines, conf, &cause))
		return fail(why, -EINVAL, "%s, %s", settings->path, cause);
	for (guint i = 0; settings->conf && i < (*conf)->rules->len; i++) {
		struct rule *rule = (*conf)->rules->pdata[i];
		const struct rule *old = conf_rule(settings->conf, rule->name);
		rule->in_force = old && old->in_force && old->gauge == rule->gauge;
	}
	return propose(settings, *conf, overrides, proposal, why);
}

/*
 * The mistakes in a value's patterns. They stop only `config set`: a file or an option that version 0.1.0
 * took, or that suits another mount point, must still mount.
 */
static GPtrArray *pattern_faults(const struct settings *settings, int index, const char *text)
{
	GPtrArray *faults = g_ptr_array_new_with_free_func(g_free);
	if (text && SETTINGS[index].kind == KIND_PATTERNS) {
		g_auto(GStrv) patterns = pattern_list_parse(text, faults);
		pattern_list_anchor(&patterns, settings->mountpoint, faults);
	}
	return faults;
}

static void note_faults(struct settings *settings, int index, const char *text)
{
	g_autoptr(GPtrArray) faults = pattern_faults(settings, index, text);
	for (guint i = 0; i < faults->len && settings->notes->len < NOTES_MAX; i++)
		g_ptr_array_add(settings->notes,
				g_strconcat(SETTINGS[index].key, ": ", faults->pdata[i], NULL));
}

/* Logs the notes that are new. */
static void update_notes(struct settings *settings)
{
	g_autoptr(GPtrArray) old = settings->notes;
	GPtrArray *notes = settings->notes = g_ptr_array_new_with_free_func(g_free);
	for (guint i = 0; i < settings->conf->notes->len; i++)
		g_ptr_array_add(notes,
				g_strconcat(settings->path, ", ", settings->conf->notes->pdata[i], NULL));
	for (int i = 0; i < SETTING_COUNT; i++) {
		note_faults(settings, i,
			    settings->overrides[i] ? settings->overrides[i]
						   : settings->conf->entries[i].text);
		for (guint r = 0; r < settings->conf->rules->len; r++)
			note_faults(settings, i,
				    ((struct rule *)settings->conf->rules->pdata[r])->sets[i].text);
		char ***patterns = patterns_of(&settings->parsed, i);
		for (size_t j = 0; patterns && (*patterns)[j] && notes->len < NOTES_MAX; j++) {
			g_autofree char *doubt = pattern_doubt((*patterns)[j], settings->mountpoint);
			if (doubt)
				g_ptr_array_add(notes, g_strconcat(SETTINGS[i].key, ": ", doubt, NULL));
		}
	}
	for (guint i = 0; i < notes->len; i++)
		if (!old || !g_ptr_array_find_with_equal_func(old, notes->pdata[i], g_str_equal, NULL))
			log_line("%s", (const char *)notes->pdata[i]);
}

static int finish_change(struct settings *settings, int error, struct conf *conf, struct proposal *proposal)
{
	conf_free(error ? conf : settings->conf);
	if (error)
		return error;
	settings->conf = conf;
	g_clear_pointer(&settings->mistake, g_free);
	apply_proposal(settings, proposal);
	update_notes(settings);
	return 0;
}

int settings_reload(struct settings *settings, char **why)
{
	g_auto(GStrv) lines = NULL;
	auto_proposal proposal = {0};
	struct conf *conf = NULL;
	int error = read_file(settings->path, &lines, &settings->seen, why);
	if (!error)
		error = prepare(settings, lines, settings->overrides, &conf, &proposal, why);
	return finish_change(settings, error, conf, &proposal);
}

int settings_store(struct settings *settings, int index, const char *value, char **why)
{
	if (value && !conf_can_hold(value))
		return fail(why, -EINVAL,
			    "%s: a value is one line, with no quotes around it and no ' #' in it",
			    SETTINGS[index].key);
	g_autoptr(GPtrArray) faults = pattern_faults(settings, index, value);
	if (faults->len)
		return fail(why, -EINVAL, "%s: %s", SETTINGS[index].key, (const char *)faults->pdata[0]);
	g_auto(GStrv) lines = NULL;
	struct stat seen;
	if ((value && setting_check(index, value, why)) || read_file(settings->path, &lines, &seen, why))
		return -EINVAL;
	const char *first_lines[] = {"version = " G_STRINGIFY(CONF_VERSION), NULL};
	g_auto(GStrv) edited = conf_edit(g_strv_length(lines) ? lines : (char **)first_lines, index, value);
	char *overrides[SETTING_COUNT];
	memcpy(overrides, settings->overrides, sizeof overrides);
	overrides[index] = NULL;

	auto_proposal proposal = {0};
	struct conf *conf = NULL;
	int error = prepare(settings, edited, overrides, &conf, &proposal, why);
	if (!error)
		error = write_file(settings->path, edited, why);
	if (!error)
		g_clear_pointer(&settings->overrides[index], g_free);
	return finish_change(settings, error, conf, &proposal);
}

int settings_switch_rule(struct settings *settings, struct rule *rule, bool in_force, char **why)
{
	auto_proposal proposal = {0};
	bool before = rule->in_force;
	rule->in_force = in_force;
	int error = propose(settings, settings->conf, settings->overrides, &proposal, why);
	if (error)
		rule->in_force = before;
	else
		apply_proposal(settings, &proposal);
	return error;
}

static int parse_overrides(struct settings *settings, const char *const *overrides, char **why)
{
	for (; overrides && *overrides; overrides++) {
		g_autofree char *value = NULL;
		int index = setting_split(*overrides, &value, why);
		if (index < 0)
			return index;
		g_autofree char *earlier = settings->overrides[index];
		settings->overrides[index] = setting_repeat(index, earlier, value);
	}
	return 0;
}

int settings_load(const char *path, const char *mountpoint, const char *const *overrides,
		  struct settings **settings, char **why)
{
	struct settings *fresh = g_new0(struct settings, 1);
	fresh->path = g_strdup(path);
	fresh->mountpoint = g_strdup(mountpoint);
	int error = parse_overrides(fresh, overrides, why);
	if (!error)
		error = settings_reload(fresh, why);
	if (error)
		settings_free(fresh);
	else
		*settings = fresh;
	return error;
}

void settings_free(struct settings *settings)
{
	if (!settings)
		return;
	timer_stop(&settings->tick);
	timer_stop(&settings->reload);
	g_clear_pointer(&settings->metered, metered_free);
	for (int i = 0; i < SETTING_COUNT; i++)
		g_free(settings->overrides[i]);
	clear_standings(settings->current_values);
	parsed_clear(&settings->parsed);
	conf_free(settings->conf);
	path_rules_unref(settings->path_rules);
	observers_clear(&settings->watchers);
	observers_clear(&settings->validators);
	g_clear_pointer(&settings->notes, g_ptr_array_unref);
	g_free(settings->path);
	g_free(settings->mountpoint);
	g_free(settings->state);
	g_free(settings->mistake);
	g_free(settings->refusal);
	g_free(settings);
}

const struct values *settings_values(const struct settings *settings)
{
	return &settings->parsed.values;
}

struct settings_report settings_report(const struct settings *settings)
{
	return (struct settings_report){settings->path,	       settings->mistake, settings->current_values,
					settings->conf->rules, &settings->parsed, settings->notes};
}

char **settings_never_stage(const struct settings *settings)
{
	return settings->parsed.never_stage;
}

struct path_rules *settings_path_rules(const struct settings *settings)
{
	return settings->path_rules;
}

void settings_watch(struct settings *settings, task_fn changed, void *context)
{
	observers_add(&settings->watchers, (observer_fn)changed, context);
}

void settings_add_validator(struct settings *settings, validator_fn check, void *context)
{
	observers_add(&settings->validators, (observer_fn)check, context);
}

void settings_unwatch(struct settings *settings, const void *context)
{
	observers_remove(&settings->watchers, context);
	observers_remove(&settings->validators, context);
}
