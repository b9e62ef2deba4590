#include "client-proxy/writeback/excluded_ops.h"

#include "client-proxy/writeback/desktop_rules.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/op_paths.h"

static bool is_excluded_entry(const struct oplog *log, struct op_paths *paths, const struct dir_entry *entry)
{
	return entry->folder && desktop_excludes(log, entry->folder, op_paths_of_dir_entry(paths, entry));
}

bool op_is_excluded(const struct oplog *log, const struct op *op)
{
	if (!link_exclusions(log->parts.link))
		return false;
	struct op_paths *paths = op_paths_new(log);
	struct dir_entry last = {0};
	last.folder = mirror_last_entry(log->db, op->ino, &last.name);
	bool excluded = is_excluded_entry(log, paths, &op->from) || is_excluded_entry(log, paths, &op->to) ||
			is_excluded_entry(log, paths, &last);
	g_free(last.name);
	op_paths_free(paths);
	return excluded;
}
