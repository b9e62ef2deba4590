/* The command `unsent`, which shows the log file by file, and the start of that list in `status`. */
#include <stdlib.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/writeback/unsent.h"
#include "common/base/log.h"
#include "common/base/units.h"

enum { STATUS_CHANGES_MAX = 50 };

static const char *const PROGRESS_KEYS[] = {"waiting", "sending", "held", "refused"};

static const struct {
	const char *key, *words;
} ACTION_NAMES[ACTIONS] = {
	{"create", "created"},	   {"replace", "replaced"},    {"write", "written"},
	{"link", "linked"},	   {"rename", "renamed"},      {"exchange", "exchanged"},
	{"chmod", "mode changed"}, {"times", "times changed"}, {"xattrs", "extended attributes changed"},
	{"remove", "removed"},
};

static void append_name(GString *out, const char *before, const char *name)
{
	g_autofree char *shown = printable(name);
	g_string_append_printf(out, "%s%s", before, shown);
}

static void append_line(void *context, const struct unsent_file *file)
{
	GString *out = context;
	append_name(out, out->len ? "\n" : "", file->path);
	const char *separator = ": ";
	for (int action = 0; action < ACTIONS; action++) {
		if (!(file->actions & 1U << action))
			continue;
		g_string_append_printf(out, "%s%s", separator, ACTION_NAMES[action].words);
		if ((action == ACTION_RENAMED || action == ACTION_EXCHANGED) && file->from)
			append_name(out, action == ACTION_RENAMED ? " from " : " with ", file->from);
		separator = ", ";
	}
	if (file->bytes)
		g_string_append_printf(out, " (%s)", format_size(file->bytes).text);
	if (file->progress == UNSENT_REFUSED)
		g_string_append_printf(out, "; refused: %s", g_strerror(file->error));
	else if (file->progress == UNSENT_BLOCKED)
		append_name(out, "; held behind ", *file->behind ? file->behind : ".");
	else if (file->absent)
		append_name(out, "; waiting for the volume at ", file->absent->path);
	else
		g_string_append(out, file->progress == UNSENT_SENDING ? "; being sent" : "; waiting");
}

static json_t *describe_file(const struct unsent_file *file)
{
	json_t *actions = json_array();
	for (int action = 0; action < ACTIONS; action++)
		if (file->actions & 1U << action)
			json_array_append_new(actions, json_string(ACTION_NAMES[action].key));
	return json_pack("{so so so si sI ss so so so}", "path", json_name(file->path), "actions", actions,
			 "from", json_name(file->from ? file->from : ""), "changes", file->changes, "bytes",
			 (json_int_t)file->bytes, "state", PROGRESS_KEYS[file->progress], "reason",
			 json_name(file->error ? g_strerror(file->error) : ""), "behind",
			 json_name(file->behind ? file->behind : ""), "volume",
			 json_name(file->absent ? file->absent->path : ""));
}

static void append_json(void *context, const struct unsent_file *file)
{
	GString *out = context;
	json_t *object = describe_file(file);
	char *text = json_dumps(object, JSON_ENSURE_ASCII);
	g_string_append_printf(out, "%s\n%s", out->len ? "," : "", text);
	free(text);
	json_decref(object);
}

void command_unsent(struct commands *commands, struct call *call)
{
	/* All in one reply, because a reader that falls far behind many replies is cut off. */
	bool json = call_option(call, "json");
	g_autoptr(GString) out = g_string_new("");
	unsent_each_file(commands->parts.log, UINT_MAX, json ? append_json : append_line, out);
	if (json)
		call_print(call, "{\"files\": [%s]}", out->str);
	else if (out->len)
		call_print(call, "%s", out->str);
	call_finish(call);
}

static void add_to_list(void *list, const struct unsent_file *file)
{
	json_array_append_new(list, describe_file(file));
}

void describe_unsent(const struct commands *commands, json_t *status)
{
	json_t *list = json_array();
	unsent_each_file(commands->parts.log, STATUS_CHANGES_MAX, add_to_list, list);
	json_object_set_new(status, "unsent_list", list);
}
