/* The `config` commands, and the settings' part of `status`. */
#include <string.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/settings/rules.h"
#include "common/base/log.h"

/* With a `key`, gives only the notes about that setting. */
static void finish_with_notes(const struct settings *settings, struct call *call, const char *key)
{
	const GPtrArray *notes = settings_report(settings).notes;
	for (guint i = 0; i < notes->len; i++)
		if (!key || g_str_has_prefix(notes->pdata[i], key))
			call_warn(call, "%s", (const char *)notes->pdata[i]);
	call_finish(call);
}

static void warn_of_remount(const struct commands *commands, struct call *call)
{
	if (fs_awaits_remount(commands->parts.fs))
		call_warn(call, "the new value of locks takes effect at the next mount");
}

void command_config_list(struct commands *commands, struct call *call)
{
	struct settings_report report = settings_report(commands->parts.settings);
	if (report.mistake)
		call_warn(call, "%s; the old settings stay in force", report.mistake);
	warn_of_remount(commands, call);
	for (int i = 0; i < SETTING_COUNT; i++) {
		g_autofree char *text = printable(report.current_values[i].text);
		g_autofree char *line = g_strdup_printf("%s = %s", SETTINGS[i].key, text);
		call_print(call, "%-47s # %s", line, report.current_values[i].origin);
	}
	finish_with_notes(commands->parts.settings, call, NULL);
}

/* Returns the index of the first operand's setting, or fails the call. */
static int named_setting(struct call *call, unsigned operands)
{
	if (g_strv_length((char **)call_operands(call)) != operands) {
		call_fail(call, "wrong number of operands; see 'stagefs config --help'");
		return -1;
	}
	g_autofree char *why = NULL;
	int index = setting_find(call_operands(call)[0], &why);
	if (index < 0)
		call_fail(call, "%s", why);
	return index;
}

void command_config_get(struct commands *commands, struct call *call)
{
	struct settings_report report = settings_report(commands->parts.settings);
	int index = named_setting(call, 1);
	if (index < 0)
		return;
	g_autofree char *text = printable(report.current_values[index].text);
	call_print(call, "%s", text);
	call_finish(call);
}

static void store(struct commands *commands, struct call *call, int index, const char *value)
{
	struct settings *settings = commands->parts.settings;
	g_autofree char *why = NULL;
	if (settings_store(settings, index, value, &why)) {
		call_fail(call, "%s", why);
		return;
	}
	const struct setting_value *current = &settings_report(settings).current_values[index];
	if (g_str_has_prefix(current->origin, "rule ") && g_strcmp0(current->text, value))
		call_warn(call,
			  "saved, but %s holds %s at '%s' for now; 'config set rules.disabled %s' lifts it",
			  current->origin, SETTINGS[index].key, current->text,
			  current->origin + strlen("rule "));
	warn_of_remount(commands, call);
	finish_with_notes(settings, call, SETTINGS[index].key);
}

void command_config_set(struct commands *commands, struct call *call)
{
	int index = named_setting(call, 2);
	if (index < 0)
		return;
	g_autofree char *value = g_strstrip(g_strdup(call_operands(call)[1]));
	store(commands, call, index, setting_unquote(value));
}

void command_config_reset(struct commands *commands, struct call *call)
{
	int index = named_setting(call, 1);
	if (index >= 0)
		store(commands, call, index, NULL);
}

void command_config_reload(struct commands *commands, struct call *call)
{
	struct settings *settings = commands->parts.settings;
	if (settings_refresh(settings))
		call_fail(call, "%s; the old settings stay in force", settings_report(settings).mistake);
	else
		finish_with_notes(settings, call, NULL);
}

static json_t *describe_rule(const struct parsed *parsed, const struct rule *rule)
{
	json_t *sets = json_object();
	for (int i = 0; i < SETTING_COUNT; i++)
		if (rule->sets[i].text)
			json_object_set_new(sets, SETTINGS[i].key, json_name(rule->sets[i].text));
	bool disabled = rule_is_disabled(rule, parsed);
	g_autofree char *pauses = rule_explain(rule);
	return json_pack("{ss ss sb sb so ss}", "name", rule->name, "watch", gauge_name(rule->gauge),
			 "in_force", rule->in_force && !disabled, "disabled", disabled, "sets", sets,
			 "pauses", pauses ? pauses : "");
}

void describe_settings(const struct commands *commands, json_t *status)
{
	struct settings_report report = settings_report(commands->parts.settings);
	json_t *rules = json_array();
	for (guint i = 0; i < report.rules->len; i++)
		json_array_append_new(rules, describe_rule(report.parsed, report.rules->pdata[i]));
	json_t *notes = json_array();
	for (guint i = 0; i < report.notes->len; i++)
		json_array_append_new(notes, json_name(report.notes->pdata[i]));
	json_object_set_new(status, "rules", rules);
	json_object_set_new(status, "settings",
			    json_pack("{so so so}", "notes", notes, "file", json_name(report.path), "mistake",
				      json_name(report.mistake ? report.mistake : "")));
}
