/* The commands `conflicts` and `conflicts resolve`, and the conflicts' part of `status`. */
#include <string.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/writeback/conflicts.h"
#include "common/base/log.h"

enum { LISTED_MAX = 1000 };

static const char *const GAP_NOTES[] = {
	[COPY_WHOLE] = "",
	[COPY_PADDED] = " (partial: what was never cached here is zeroes)",
	[COPY_APPENDED] = " (partial: only what was appended here)",
};

void describe_conflicts(const struct commands *commands, json_t *status)
{
	g_autoptr(GArray) conflicts = conflicts_load(commands->parts.log);
	json_t *list = json_array();
	for (unsigned i = 0; i < MIN(conflicts->len, LISTED_MAX); i++) {
		const struct conflict *conflict = &g_array_index(conflicts, struct conflict, i);
		json_array_append_new(list,
				      json_pack("{so so ss ss sb sb sI}", "path", json_name(conflict->path),
						"copy", json_name(conflict->copy ? conflict->copy : ""),
						"kind", conflict->key, "reason", conflict->words, "partial",
						conflict->gaps != COPY_WHOLE, "appended_only",
						conflict->gaps == COPY_APPENDED, "time",
						(json_int_t)(conflict->time / SECOND)));
	}
	json_object_set_new(status, "conflicts", json_integer(conflicts->len));
	json_object_set_new(status, "conflict_list", list);
}

void command_conflicts(struct commands *commands, struct call *call)
{
	g_autoptr(GArray) conflicts = conflicts_load(commands->parts.log);
	for (unsigned i = 0; i < conflicts->len; i++) {
		const struct conflict *conflict = &g_array_index(conflicts, struct conflict, i);
		g_autofree char *path = printable(conflict->path),
				*copy = printable(conflict->copy ? conflict->copy : "");
		call_print(call, "%s: %s%s%s%s", path, conflict->words, *copy ? "; this laptop's is " : "",
			   copy, GAP_NOTES[conflict->gaps]);
	}
	call_finish(call);
}

static const struct conflict *find(const GArray *conflicts, const char *path)
{
	for (unsigned i = conflicts->len; i--;) {
		const struct conflict *conflict = &g_array_index(conflicts, struct conflict, i);
		if (!g_strcmp0(path, conflict->path) || (path && !g_strcmp0(path, conflict->copy)))
			return conflict;
	}
	return NULL;
}

void command_conflicts_resolve(struct commands *commands, struct call *call)
{
	struct oplog *log = commands->parts.log;
	g_autoptr(GArray) conflicts = conflicts_load(log);
	const char *path = call_operands(call)[0], *keep = call_option(call, "keep");
	const struct conflict *conflict = find(conflicts, path);
	g_autofree char *shown = printable(path ? path : ""), *side = g_ascii_strdown(keep ? keep : "", -1);
	bool laptop = !strcmp(side, "laptop"), both = !strcmp(side, "both");
	int error = 0;
	if (!laptop && !both && strcmp(side, "desktop") != 0)
		call_fail(call, "say which side to keep: --keep laptop, desktop or both");
	else if (!conflict)
		call_fail(call, "there is no conflict at %s; `stagefs conflicts` lists them", shown);
	else if (laptop && conflict->gaps != COPY_WHOLE)
		call_fail(call,
			  "this laptop's copy of %s is partial; merge it by hand, then keep desktop or both",
			  shown);
	else if ((error = conflicts_resolve(log, conflict,
					    both     ? KEEP_BOTH
					    : laptop ? KEEP_LAPTOP
						     : KEEP_DESKTOP)))
		call_fail(call, "cannot resolve %s: %s; do it by hand, then keep both", shown,
			  g_strerror(-error));
	else {
		call_warn_unsaved(call, db_commit(commands->parts.db));
		finish_after_kernel(commands, call);
	}
}
