#include "client-proxy/commands/unsent.h"

#include <stdlib.h>
#include <string.h>

#include "client-proxy/writeback/check.h"
#include "client-proxy/writeback/op_paths.h"
#include "common/base/log.h"
#include "common/base/units.h"

/* A file is in the last of these that one of its ops is in. */
enum progress { WAITING, SENDING, HELD, REFUSED };
static const char *const PROGRESS_KEYS[] = {"waiting", "sending", "held", "refused"};

enum action { CREATED, REPLACED, WRITTEN, LINKED, RENAMED, MODE_SET, TIMES_SET, REMOVED, ACTIONS };
static const struct {
	const char *key, *words;
} ACTION_NAMES[ACTIONS] = {
	{"create", "created"}, {"replace", "replaced"},	  {"write", "written"},	      {"link", "linked"},
	{"rename", "renamed"}, {"chmod", "mode changed"}, {"times", "times changed"}, {"remove", "removed"},
};

struct file {
	const char *path, *from, *behind; /* the last two may be NULL */
	unsigned actions, changes;	  /* `actions` has a bit for each enum action */
	uint64_t bytes;
	enum progress progress;
	int error;
	const struct volume *absent; /* that it waits for, or NULL */
};

struct report {
	const struct oplog *log;
	struct op_paths *paths;
	GHashTable *by_path;
	GPtrArray *files;  /* in the order of their first ops */
	GHashTable *stuck; /* for each op that is refused or held, the refused op that is the cause */
};

static unsigned actions_of(const struct op *op)
{
	unsigned replaced = op->victim ? 1U << REPLACED : 0;
	switch (op->kind) {
	case CHANGE_CREATE:
		return replaced ? replaced : 1U << CREATED;
	case CHANGE_LINK:
		return replaced | 1U << LINKED;
	case CHANGE_RENAME:
		return replaced | 1U << RENAMED;
	case CHANGE_REMOVE:
		return 1U << REMOVED;
	default:
		return (op->extents ? 1U << WRITTEN : 0) |
		       (op->flags & CHANGE_SET_MODE ? 1U << MODE_SET : 0) |
		       (!op->extents && op->flags & (CHANGE_SET_ATIME | CHANGE_SET_MTIME) ? 1U << TIMES_SET
											  : 0);
	}
}

/* The refused op that `op` waits for, directly or not, or NULL. It follows the rules of log/check.c. */
static struct op *held_by(const struct report *report, const struct op *op)
{
	struct op *cause = NULL;
	for (enum op_link link = IN_SUBJECT; !cause && link <= IN_TO; link++)
		cause = g_hash_table_lookup(report->stuck, op_before(op, link));
	const GList *first = op->to.folder ? oplog_node_ops(report->log, op->to.folder)->ops.head : NULL;
	if (!cause && first && ((struct op *)first->data)->kind == CHANGE_CREATE)
		cause = g_hash_table_lookup(report->stuck, first->data);
	if (S_ISDIR(op->mode) && op_loser(op))
		for (const GList *each = oplog_node_ops(report->log, op_loser(op))->inside.head;
		     each && !cause; each = each->next)
			cause = g_hash_table_lookup(report->stuck, each->data);
	return cause;
}

static struct file *file_at(struct report *report, const char *path)
{
	struct file *file = g_hash_table_lookup(report->by_path, path);
	if (file)
		return file;
	file = g_new(struct file, 1);
	*file = (struct file){.path = *path ? path : "."};
	g_hash_table_insert(report->by_path, (char *)path, file);
	g_ptr_array_add(report->files, file);
	return file;
}

static void add_op(struct report *report, struct op *op)
{
	struct file *file = file_at(report, op_paths_of_op(report->paths, op));
	bool applied = op->state == OP_APPLIED;
	struct op *cause = applied ? NULL : op->error ? op : held_by(report, op);
	const struct volume *absent = applied ? NULL : check_absent_volume(report->log, op);
	file->absent = absent ? absent : file->absent;
	bool sending = (applied || op->exposed) && !absent && link_is_up(report->log->parts.link);
	enum progress progress = cause == op ? REFUSED : cause ? HELD : sending ? SENDING : WAITING;
	if (cause)
		g_hash_table_insert(report->stuck, op, cause);
	if (progress > file->progress) {
		file->progress = progress;
		file->error = cause ? cause->error : 0;
		file->behind = progress == HELD ? op_paths_of_op(report->paths, cause) : NULL;
	}
	if (op->kind == CHANGE_RENAME && !file->from && chain_survives(op))
		file->from = op_paths_of_dir_entry(report->paths, &op->from);
	file->actions |= actions_of(op);
	file->changes++;
	file->bytes += op->extents ? op->extents->bytes : 0;
}

static void append_name(GString *out, const char *before, const char *name)
{
	g_autofree char *shown = printable(name);
	g_string_append_printf(out, "%s%s", before, shown);
}

static void append_line(GString *out, const struct file *file)
{
	append_name(out, out->len ? "\n" : "", file->path);
	const char *separator = ": ";
	for (int action = 0; action < ACTIONS; action++) {
		if (!(file->actions & 1U << action))
			continue;
		g_string_append_printf(out, "%s%s", separator, ACTION_NAMES[action].words);
		if (action == RENAMED && file->from)
			append_name(out, " from ", file->from);
		separator = ", ";
	}
	if (file->bytes)
		g_string_append_printf(out, " (%s)", format_size(file->bytes).text);
	if (file->progress == REFUSED)
		g_string_append_printf(out, "; refused: %s", g_strerror(file->error));
	else if (file->progress == HELD)
		append_name(out, "; held behind ", *file->behind ? file->behind : ".");
	else if (file->absent)
		append_name(out, "; waiting for the volume at ", file->absent->path);
	else
		g_string_append(out, file->progress == SENDING ? "; being sent" : "; waiting");
}

static void append_json(GString *out, const struct file *file)
{
	json_t *actions = json_array();
	for (int action = 0; action < ACTIONS; action++)
		if (file->actions & 1U << action)
			json_array_append_new(actions, json_string(ACTION_NAMES[action].key));
	json_t *object =
		json_pack("{so so so si sI ss so so so}", "path", json_name(file->path), "actions", actions,
			  "from", json_name(file->from ? file->from : ""), "changes", file->changes, "bytes",
			  (json_int_t)file->bytes, "state", PROGRESS_KEYS[file->progress], "reason",
			  json_name(file->error ? g_strerror(file->error) : ""), "behind",
			  json_name(file->behind ? file->behind : ""), "volume",
			  json_name(file->absent ? file->absent->path : ""));
	char *text = json_dumps(object, JSON_ENSURE_ASCII);
	g_string_append_printf(out, "%s\n%s", out->len ? "," : "", text);
	free(text);
	json_decref(object);
}

static void unsent_command(void *context, struct call *call)
{
	const struct oplog *log = context;
	g_autoptr(OpPaths) paths = op_paths_new(log);
	g_autoptr(GHashTable) by_path = g_hash_table_new(g_str_hash, g_str_equal);
	g_autoptr(GHashTable) stuck = g_hash_table_new(NULL, NULL);
	g_autoptr(GPtrArray) files = g_ptr_array_new_with_free_func(g_free);
	struct report report = {log, paths, by_path, files, stuck};
	QUEUE_EACH(each, &log->applied)
		add_op(&report, each->data);
	QUEUE_EACH(each, &log->ops)
		add_op(&report, each->data);

	/* All in one reply, because a reader that falls far behind many replies is cut off. */
	bool json = call_option(call, "json");
	g_autoptr(GString) out = g_string_new("");
	for (unsigned i = 0; i < files->len; i++)
		(json ? append_json : append_line)(out, files->pdata[i]);
	if (json)
		call_print(call, "{\"files\": [%s]}", out->str);
	else if (out->len)
		call_print(call, "%s", out->str);
	call_finish(call);
}

void unsent_serve(struct oplog *log, struct control *control)
{
	control_add(control, "unsent", unsent_command, log);
}
