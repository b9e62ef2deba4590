#include "pump/watch/events.h"

#include <string.h>
#include <sys/inotify.h>

#include "pump/base/counters.h"
#include "pump/watch/scan.h"

enum {
	NAMES_MAX = 4096, /* changed in one folder at once; past that, listing it again is cheaper */
	READS_AT_ONCE = 32,
	LOOKS_MAX = 3,
};

#define NAME_EVENTS (IN_CREATE | IN_DELETE | IN_MOVE)
#define WRITE_EVENTS (IN_MODIFY | IN_CLOSE_WRITE)

struct touched_name {
	uint32_t events;
	uint8_t hints;
	uint64_t written_at; /* the position of the last write event */
	bool looked;
	bool excluded;
	bool moves_exclusions; /* a folder moved here or away, and patterns name what is inside it */
	struct attr attr;      /* owns a symlink's target */
	char name[];
};

struct touched_folder {
	uint32_t own_events, name_events;
	bool looked, lost;
	uint64_t id;
	struct attr self;
	GHashTable *entries;
};

struct events {
	struct tracker *tracker;
	GHashTable *folders; /* by watch */
	GPtrArray *in_order; /* the watches, by their first event */
	bool overflowed;
};

static void clear_attr(struct attr *attr)
{
	if (S_ISLNK(attr->mode))
		g_free((char *)attr->target);
	*attr = (struct attr){0};
}

static void free_name(void *name)
{
	clear_attr(&((struct touched_name *)name)->attr);
	g_free(name);
}

static void free_folder(void *folder)
{
	g_hash_table_unref(((struct touched_folder *)folder)->entries);
	g_free(folder);
}

struct events *events_new(struct tracker *tracker)
{
	struct events *events = g_new(struct events, 1);
	*events = (struct events){.tracker = tracker,
				  .folders = g_hash_table_new_full(NULL, NULL, NULL, free_folder),
				  .in_order = g_ptr_array_new()};
	return events;
}

void events_free(struct events *events)
{
	g_hash_table_unref(events->folders);
	g_ptr_array_unref(events->in_order);
	g_free(events);
}

static uint8_t hints_after(uint8_t hints, uint32_t mask)
{
	if (mask & (IN_CREATE | IN_MOVED_TO))
		return mask & IN_CREATE ? HINT_STILL_OPEN : HINT_MOVED_IN;
	return mask & IN_MODIFY	       ? hints | HINT_STILL_OPEN
	       : mask & IN_CLOSE_WRITE ? hints & ~HINT_STILL_OPEN
				       : hints;
}

static void note_name(struct touched_folder *folder, const char *name, uint32_t mask, uint64_t position)
{
	struct touched_name *touched = g_hash_table_lookup(folder->entries, name);
	folder->name_events |= mask;
	if (!touched && g_hash_table_size(folder->entries) == NAMES_MAX) {
		folder->own_events |= IN_Q_OVERFLOW;
		return;
	}
	if (!touched) {
		size_t size = strlen(name) + 1;
		touched = g_malloc0(sizeof *touched + size);
		g_hash_table_insert(folder->entries, memcpy(touched->name, name, size), touched);
	}
	touched->events |= mask;
	touched->hints = hints_after(touched->hints, mask);
	touched->written_at = mask & WRITE_EVENTS ? position : touched->written_at;
	touched->looked = false;
}

static void note(struct events *events, const struct inotify_event *event, uint64_t position)
{
	if (event->mask & IN_Q_OVERFLOW) {
		events->overflowed = true;
		return;
	}
	struct touched_folder *folder = g_hash_table_lookup(events->folders, GINT_TO_POINTER(event->wd));
	if (!folder) {
		folder = g_new0(struct touched_folder, 1);
		folder->entries = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, free_name);
		g_hash_table_insert(events->folders, GINT_TO_POINTER(event->wd), folder);
		g_ptr_array_add(events->in_order, GINT_TO_POINTER(event->wd));
	}
	folder->looked = false;
	if (!event->len)
		folder->own_events |= event->mask;
	else if (name_is_valid(event->name) && !g_str_has_prefix(event->name, TEMPORARY_PREFIX))
		note_name(folder, event->name, event->mask, position);
}

bool events_gather(struct events *events)
{
	_Alignas(struct inotify_event) char buffer[32 * 1024];
	struct folders *folders = tracker_folders(events->tracker);
	uint64_t position;
	int reads = 0;
	for (ssize_t size; reads < READS_AT_ONCE &&
			   (size = folders_read_events(folders, buffer, sizeof buffer, &position)) > 0;
	     reads++)
		for (ssize_t at = 0; at < size;) {
			const struct inotify_event *event = (const void *)(buffer + at);
			note(events, event, position + at);
			at += (ssize_t)(sizeof *event + event->len);
		}
	return reads;
}

static int look_at_name(struct tracker *tracker, int fd, const struct inode_info *folder,
			const char *folder_path, struct touched_name *touched)
{
	struct inode_info inode;
	g_autofree char *path = path_join(folder_path, touched->name);
	struct export *export = tracker_export(tracker);
	touched->excluded = export_excludes(export, path);
	touched->moves_exclusions = touched->events & IN_ISDIR && touched->events & IN_MOVE &&
				    exclusions_depend_on(export_exclusions(export), path);
	int error = scan_entry(tracker, &folder->volume, fd, touched->name, path, &inode);
	if (!error && touched->events & (IN_DELETE | IN_MOVED_FROM) &&
	    !export_has_spelling(&folder->volume, fd, touched->name))
		error = -ENOENT;
	if (error == -ENOENT && touched->events & IN_DELETE && touched->events & IN_ISDIR)
		volume_manager_note_removal(export_volumes(export), path);
	touched->looked = true;
	clear_attr(&touched->attr);
	if (error)
		return error == -ENOENT ? 0 : error;
	touched->attr = inode.attr;
	if (S_ISLNK(inode.attr.mode))
		touched->attr.target = g_strdup(inode.attr.target);
	struct folder *moved =
		S_ISDIR(inode.attr.mode) ? folders_find(tracker_folders(tracker), inode.attr.id) : NULL;
	if (moved)
		folders_move(moved, folder->attr.id, touched->name);
	return 0;
}

static void look_at_folder(struct tracker *tracker, int watch, struct touched_folder *touched)
{
	struct folder *folder = folders_find_watch(tracker_folders(tracker), watch);
	touched->id = folder ? folder->id : 0;
	touched->looked = true;
	touched->lost = false;
	if (!folder)
		return;
	struct inode_info inode;
	g_autofree char *path = NULL;
	auto_io fd = tracker_reopen_folder(tracker, touched->id, &inode, &path);
	int error = fd < 0 ? fd : inode.attr.flags & ATTR_UNREADABLE ? -EACCES : 0;
	GHashTableIter each;
	g_hash_table_iter_init(&each, touched->entries);
	for (void *name; !error && g_hash_table_iter_next(&each, NULL, &name);)
		if (!((struct touched_name *)name)->looked)
			error = look_at_name(tracker, fd, &inode, path, name);
	touched->lost = error;
	if (!error)
		touched->self = inode.attr;
}

/*
 * Returns whether any folder was not at its path. A second pass may find it, once a parent's rename is known.
 */
static bool look(struct events *events)
{
	bool any_lost = false;
	for (guint i = 0; i < events->in_order->len; i++) {
		void *watch = events->in_order->pdata[i];
		struct touched_folder *folder = g_hash_table_lookup(events->folders, watch);
		if (!folder->looked || folder->lost)
			look_at_folder(events->tracker, GPOINTER_TO_INT(watch), folder);
		any_lost |= folder->lost;
	}
	return any_lost;
}

/* New names are reported first, so that a client sees a rename, and not a removal and then a creation. */
enum notify_order { ARRIVED, PRESENT, GONE, FOLDERS };

static enum notify_order pass_of(const struct touched_name *touched)
{
	return !touched->attr.id ? GONE : touched->events & IN_MOVED_TO ? ARRIVED : PRESENT;
}

static void notify_entries(struct tracker *tracker, const struct touched_folder *folder,
			   enum notify_order pass)
{
	GHashTableIter each;
	g_hash_table_iter_init(&each, folder->entries);
	for (void *value; g_hash_table_iter_next(&each, NULL, &value);) {
		const struct touched_name *touched = value;
		if (pass_of(touched) != pass || touched->excluded)
			continue;
		bool rewritten = touched->events & WRITE_EVENTS && S_ISREG(touched->attr.mode) &&
				 !tracker_is_own_write(tracker, touched->attr.version, touched->written_at) &&
				 !tracker_masked_attr(tracker, touched->attr.id);
		tracker_notify(tracker,
			       &(struct callback){.kind = rewritten ? CALLBACK_REWRITTEN : CALLBACK_ENTRY,
						  .folder = folder->id,
						  .hints = touched->hints,
						  .name = touched->name,
						  .attr = touched->attr});
	}
}

/* Excluded names are never reported. But clients list again if a folder may have got its first, or lost its
 * last. */
static void notify_excluded(struct tracker *tracker, struct folder *folder,
			    const struct touched_folder *touched)
{
	bool all_lapsed = false, lapsed = false;
	GHashTableIter each;
	g_hash_table_iter_init(&each, touched->entries);
	for (void *value; g_hash_table_iter_next(&each, NULL, &value);) {
		const struct touched_name *name = value;
		uint32_t telling = folder->hides ? IN_DELETE | IN_MOVED_FROM : NAME_EVENTS;
		lapsed |= name->excluded && name->events & telling;
		all_lapsed |= name->moves_exclusions;
	}
	if (lapsed || all_lapsed)
		tracker_notify(tracker, &(struct callback){.kind = CALLBACK_LAPSED,
							   .folder = all_lapsed ? 0 : folder->id});
}

static void notify_folder(struct tracker *tracker, const struct touched_folder *touched)
{
	struct folder *folder = folders_find(tracker_folders(tracker), touched->id);
	if (!folder)
		return;
	if (touched->lost || touched->own_events & IN_IGNORED) {
		tracker_end_promise(tracker, folder);
		return;
	}
	if (touched->name_events & NAME_EVENTS || touched->own_events)
		tracker_notify(tracker, &(struct callback){.kind = CALLBACK_SELF,
							   .folder = folder->id,
							   .attr = touched->self});
	notify_excluded(tracker, folder, touched);
	if (touched->own_events & IN_Q_OVERFLOW)
		tracker_notify(tracker, &(struct callback){.kind = CALLBACK_LAPSED, .folder = folder->id});
}

static void notify_pass(struct events *events, enum notify_order pass)
{
	for (guint i = 0; i < events->in_order->len; i++) {
		struct touched_folder *folder =
			g_hash_table_lookup(events->folders, events->in_order->pdata[i]);
		if (pass == FOLDERS)
			notify_folder(events->tracker, folder);
		else if (folder->id && !folder->lost)
			notify_entries(events->tracker, folder, pass);
	}
}

void events_report(struct events *events)
{
	tracker_lock(events->tracker);
	events_gather(events);
	/* A file can be renamed while we stat it. The event with its new name is queued by then. */
	for (int looks = 1;; looks++) {
		bool any_lost = look(events);
		if (looks == LOOKS_MAX || !(events_gather(events) || any_lost))
			break;
	}
	for (enum notify_order pass = ARRIVED; pass <= FOLDERS; pass++)
		notify_pass(events, pass);
	if (events->overflowed) {
		tracker_notify(events->tracker, &(struct callback){.kind = CALLBACK_LAPSED});
		counter_add(COUNT_OVERFLOWS, 1);
	}
	tracker_unlock(events->tracker);
	events->overflowed = false;
	g_hash_table_remove_all(events->folders);
	g_ptr_array_set_size(events->in_order, 0);
}
