/* The commands `conflicts` and `conflicts resolve`, and the conflicts' part of `status`. */
#include <string.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/control/mounts.h"
#include "client-proxy/writeback/conflicts.h"
#include "common/base/log.h"

enum { LISTED_MAX = 1000, WARNED_MAX = 5 };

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
		describe_conflict_sides(commands->parts.log, conflict, json_array_get(list, i));
	}
	json_object_set_new(status, "conflicts", json_integer(conflicts->len));
	json_object_set_new(status, "conflict_list", list);
}

static char *conflict_line(const struct conflict *conflict)
{
	g_autofree char *path = printable(conflict->path),
			*copy = printable(conflict->copy ? conflict->copy : "");
	return g_strdup_printf("%s: %s%s%s%s", path, conflict->words, *copy ? "; this laptop's is " : "",
			       copy, GAP_NOTES[conflict->gaps]);
}

void command_conflicts(struct commands *commands, struct call *call)
{
	g_autoptr(GArray) conflicts = conflicts_load(commands->parts.log);
	for (unsigned i = 0; i < conflicts->len; i++) {
		g_autofree char *line = conflict_line(&g_array_index(conflicts, struct conflict, i));
		call_print(call, "%s", line);
	}
	call_finish(call);
}

void warn_of_conflicts(const struct commands *commands, struct call *call)
{
	g_autoptr(GArray) conflicts = conflicts_load(commands->parts.log);
	for (unsigned i = conflicts->len - MIN(conflicts->len, WARNED_MAX); i < conflicts->len; i++) {
		g_autofree char *line = conflict_line(&g_array_index(conflicts, struct conflict, i));
		call_warn(call, "conflict at %s", line);
	}
	if (conflicts->len)
		call_warn(call, "%u conflict%s to resolve; see 'stagefs conflicts'", conflicts->len,
			  conflicts->len == 1 ? "" : "s");
}

const struct conflict *named_conflict(struct call *call, const GArray *conflicts)
{
	const char *path = call_operands(call)[0];
	for (unsigned i = conflicts->len; path && i--;) {
		const struct conflict *conflict = &g_array_index(conflicts, struct conflict, i);
		if (!strcmp(path, conflict->path) || !g_strcmp0(path, conflict->copy))
			return conflict;
	}
	g_autofree char *shown = printable(path ? path : "");
	call_fail(call, "there is no conflict at %s; `stagefs conflicts` lists them", shown);
	return NULL;
}

static int resolve(struct oplog *log, const struct conflict *conflict, enum conflict_side keep, char **why)
{
	g_autofree char *shown = printable(conflict->path);
	if (keep == KEEP_LAPTOP && conflict->gaps != COPY_WHOLE)
		return fail(
			why, -EINVAL,
			"this laptop's copy of %s is partial; merge it by hand, then keep desktop or both",
			shown);
	int error = conflicts_resolve(log, conflict, keep);
	return error ? fail(why, error, "cannot resolve %s: %s; do it by hand, then keep both", shown,
			    g_strerror(-error))
		     : 0;
}

static void resolve_one(struct commands *commands, struct call *call, enum conflict_side keep)
{
	g_autoptr(GArray) conflicts = conflicts_load(commands->parts.log);
	const struct conflict *conflict = named_conflict(call, conflicts);
	g_autofree char *why = NULL;
	if (!conflict)
		return;
	if (resolve(commands->parts.log, conflict, keep, &why)) {
		call_fail(call, "%s", why);
		return;
	}
	call_warn_unsaved(call, db_commit(commands->parts.db));
	finish_after_kernel(commands, call);
}

static void fail_with_some_left(void *call)
{
	call_fail(call, "some conflicts are left; see 'stagefs conflicts'");
}

/* The oldest goes first, so that the newest of several copies of one file is the one that is kept. */
static void resolve_all(struct commands *commands, struct call *call, enum conflict_side keep)
{
	const char *folder = call_operands(call)[0];
	g_autoptr(GArray) conflicts = conflicts_load(commands->parts.log);
	unsigned resolved = 0, failed = 0;
	for (unsigned i = 0; i < conflicts->len; i++) {
		const struct conflict *listed = &g_array_index(conflicts, struct conflict, i);
		if (folder && *folder && !path_below(folder, listed->path))
			continue;
		g_autoptr(GArray) now = conflicts_reload(commands->parts.log, listed);
		g_autofree char *why = NULL;
		if (now->len &&
		    resolve(commands->parts.log, &g_array_index(now, struct conflict, 0), keep, &why))
			call_warn(call, "%s", why);
		failed += why != NULL;
		resolved += !why;
	}
	call_warn_unsaved(call, db_commit(commands->parts.db));
	call_print(call, "resolved %u conflict%s", resolved, resolved == 1 ? "" : "s");
	if (failed)
		fs_flush(commands->parts.fs, fail_with_some_left, call);
	else
		finish_after_kernel(commands, call);
}

void command_conflicts_resolve(struct commands *commands, struct call *call)
{
	static const char *const words[] = {
		[KEEP_LAPTOP] = "laptop", [KEEP_DESKTOP] = "desktop", [KEEP_BOTH] = "both"};
	const char *given = call_option(call, "keep");
	for (enum conflict_side keep = KEEP_LAPTOP; given && keep <= KEEP_BOTH; keep++) {
		if (!g_ascii_strcasecmp(given, words[keep])) {
			(call_option(call, "all") ? resolve_all : resolve_one)(commands, call, keep);
			return;
		}
	}
	call_fail(call, "say which side to keep: --keep laptop, desktop or both");
}
