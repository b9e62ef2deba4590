#include "client-proxy/fuse/replay_plan.h"

#include "client-proxy/fuse/internal.h"
#include "client-proxy/writeback/view.h"

enum { HOPS_MAX = 256, DEPTH_MAX = PATH_LENGTH_MAX / 2 }; /* both end cycles */

static uint32_t mode_of(const struct fs *fs, uint64_t ino)
{
	struct attr attr;
	return ino && view_attr(fs->log, ino, &attr) ? attr.mode : 0;
}

/* What the name leads to now. The mirror keeps the entries of a removed folder for a while. */
static uint64_t occupant(const struct fs *fs, const struct changed_name *name)
{
	uint64_t ino = view_child(fs->log, name->entry.folder, name->entry.name, VIEW_ALL);
	return ino && view_has_path(fs->log, name->entry.folder) ? ino : 0;
}

static bool has_moved(const struct fs *fs, const struct changed_name *from, const struct changed_name *to)
{
	return from && to && from->before && to->before != from->before && occupant(fs, to) == from->before &&
	       occupant(fs, from) != from->before;
}

struct emptying {
	const struct fs *fs;
	struct changed_names *names;
	const struct changed_name *folder;
	GQueue *queue;
};

static bool add_content(void *context, const char *name, uint64_t ino)
{
	const struct emptying *emptying = context;
	const struct changed_name *folder = emptying->folder;
	if (changed_names_find(emptying->names, folder->before, name))
		return true;
	struct changed_name *added = changed_names_add(emptying->names, folder->before, name);
	changed_names_tell(emptying->names, added, ino);
	added->first_change = folder->first_change;
	added->last_change = folder->last_change;
	added->is_invalidated = true;
	added->has_folder = fs_knows_folder(emptying->fs, ino);
	changed_name_enqueue(added, emptying->queue);
	return changed_names_count(emptying->names) < CHANGED_NAMES_MAX;
}

/* The pump reports a removed folder, but often not what was in it. */
static struct changed_name *first_inside(const struct fs *fs, struct changed_names *names,
					 struct changed_name *name, GQueue *queue)
{
	if (name->is_quiet || !fs_knows_folder(fs, name->before) || view_has_path(fs->log, name->before))
		return NULL;
	if (!name->is_emptied)
		view_list(fs->log, name->before, VIEW_ALL, add_content,
			  &(struct emptying){fs, names, name, queue});
	name->is_emptied = true;
	return changed_names_first_in(names, name->before);
}

struct changed_name *replay_plan_first(struct fs *fs, struct changed_names *names, struct changed_name *name,
				       GQueue *queue)
{
	const struct changed_name *start = name;
	for (int hops = 0; hops < HOPS_MAX; hops++) {
		struct changed_name *next = changed_names_by_latest(names, name->before);
		if (!has_moved(fs, name, next))
			next = first_inside(fs, names, name, queue);
		if (!next || next == start)
			break;
		name = next;
	}
	return name;
}

/* The path of a name as watchers know it, or NULL if it has none. */
static GArray *path_of(const struct fs *fs, const struct changed_names *names,
		       const struct changed_name *name)
{
	g_autoptr(GArray) path = replay_path_new();
	struct path_step step = {dir_entry_copy(name->entry.folder, name->entry.name), name->before};
	for (g_array_append_val(path, step); step.entry.folder != ROOT_INO; g_array_prepend_val(path, step)) {
		if (path->len > DEPTH_MAX)
			return NULL;
		step.ino = step.entry.folder;
		const struct changed_name *old = changed_names_by_before(names, step.ino);
		if (old)
			step.entry = dir_entry_copy(old->entry.folder, old->entry.name);
		else if (!view_name(fs->log, step.ino, &step.entry))
			return NULL;
	}
	return g_steal_pointer(&path);
}

/* A further name for a file comes with no write. */
static unsigned events_of_new_file(const struct changed_name *name, const struct attr *attr)
{
	if (!S_ISREG(attr->mode) || attr->nlink > 1)
		return 0;
	return (name->hints & HINT_STILL_OPEN ? name->raise & RAISE_CLOSE_WRITE : RAISE_CLOSE_WRITE) |
	       (attr->size ? RAISE_MODIFY : 0);
}

/*
 * A file that replaces another is moved in from outside, so that no watcher hears of a removal. It also gets
 * the events of a write, which on a local disk an editor's temporary file would have had.
 */
static void choose_events(const struct fs *fs, const struct attr *attr, struct replay_plan *plan)
{
	struct changed_name *name = plan->name;
	struct replay *replay = &plan->replay;
	uint32_t old_mode = mode_of(fs, name->before);
	if (name->before == replay->ino) {
		replay->raise = name->raise;
	} else if (name->before && (!replay->ino || S_ISDIR(old_mode) || S_ISDIR(attr->mode))) {
		*replay = (struct replay){REPLAY_REMOVE, .mode = old_mode};
		plan->source = NULL;
		plan->after = 0;
	} else if (plan->source) {
		replay->kind = REPLAY_MOVE;
		replay->raise = name->raise | plan->source->raise;
	} else {
		replay->kind = name->before || name->hints & HINT_MOVED_IN ? REPLAY_MOVE : REPLAY_CREATE;
		replay->raise = events_of_new_file(name, attr);
	}
	/* MODIFY alone takes a setattr, whose reply can give readers an old size again: see shrinks.h. */
	const struct inode *inode = inodes_find(fs->inodes, replay->ino);
	if (replay->raise & RAISE_MODIFY && inode && inode->opens)
		replay->raise |= RAISE_CLOSE_WRITE;
}

bool replay_plan_make(struct fs *fs, struct changed_names *names, struct changed_name *name, bool with_events,
		      struct replay_plan *plan)
{
	struct attr attr = {0};
	uint64_t ino = occupant(fs, name);
	if (ino)
		view_attr(fs->log, ino, &attr);
	struct changed_name *source = changed_names_by_before(names, ino);
	*plan = (struct replay_plan){{REPLAY_VISIT, .ino = ino, .mode = attr.mode},
				     name,
				     has_moved(fs, source, name) ? source : NULL,
				     ino};
	struct replay *replay = &plan->replay;
	if (with_events)
		choose_events(fs, &attr, plan);
	if (replay->kind != REPLAY_REMOVE)
		name->raise = 0;
	/* The name of a folder was only expired, which does not make getcwd fail. */
	if (!with_events && name->before != ino && fs_knows_folder(fs, name->before) &&
	    !view_has_path(fs->log, name->before))
		notifier_name(fs->notifier, name->entry.folder, name->entry.name, false);
	if (replay->kind == REPLAY_VISIT && !replay->raise &&
	    !(name->is_invalidated && fs_knows_folder(fs, ino)))
		return false;
	if (replay->kind == REPLAY_MOVE && plan->source)
		replay->from = path_of(fs, names, plan->source);
	replay->to = path_of(fs, names, name);
	return replay->to;
}

void replay_plan_end(struct fs *fs, struct changed_names *names, struct replay_plan *plan, bool is_done)
{
	struct changed_name *name = plan->name;
	struct replay *replay = &plan->replay;
	g_clear_pointer(&replay->from, g_array_unref);
	g_clear_pointer(&replay->to, g_array_unref);
	if (!is_done) {
		name->raise |= replay->raise;
		return;
	}
	if (replay->kind == REPLAY_REMOVE && S_ISDIR(replay->mode))
		notifier_name(fs->notifier, name->entry.folder, name->entry.name, false);
	if (plan->source) {
		changed_names_tell(names, plan->source, 0);
		plan->source->raise = 0;
	}
	changed_names_tell(names, name, plan->after);
}
