/* Collects changes, and decides when to replay them and whether anybody would hear. */
#include "client-proxy/fuse/events.h"

#include <errno.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/fuse/replay_plan.h"
#include "client-proxy/fuse/watchers.h"
#include "client-proxy/writeback/unsent.h"
#include "client-proxy/writeback/view.h"

#define PAIRING_DELAY (10 * MILLISECOND)  /* for the other half of a rename */
#define LISTING_DELAY (120 * MILLISECOND) /* the same, when it may come with a listing */
#define MERGE_WAIT (10 * SECOND)
#define NEW_FOLDER_TIME (30 * SECOND)
#define RELIST_INTERVAL (2 * SECOND)
/* A few changes cost less to replay than a search for watchers, which also cannot see them all. */
#define BLIND_INTERVAL (100 * MILLISECOND)
enum {
	BLIND_BURST = 64,
	UNKNOWN_NAMES_MAX = 4096, /* names that the kernel does not know are kept only to recognise moves */
	NAMES_PER_TURN = 256,
	FAILURES_MAX = 6,
	IDLE_SEARCH_FACTOR = 500, /* see keep_listed */
};

struct mount_events {
	struct fs *fs;
	struct changed_names *names;
	struct watchers *watchers;
	GQueue due, unsure;	 /* of the records; the second wait for a search for watchers */
	GQueue rewritten;	 /* records whose names the log is about to change */
	GHashTable *new_folders; /* what their first listings show has only just been made */
	struct timer work, reread, forget_folders, relist;
	int64_t paused_until;
	int64_t blind_until; /* each replay that is not known to have a watcher moves this on */

	bool is_busy; /* with `plan` */
	struct replay_plan plan;
	int64_t planned_at;
	unsigned flushes;
	uint64_t replays;
};

enum audience { NOBODY, SOMEBODY, UNSURE };

static void work(void *context);

static void wake(struct mount_events *events, int64_t delay)
{
	timer_within(&events->work, events->fs->loop, delay, work, events);
}

static bool is_known(const struct mount_events *events, uint64_t ino)
{
	return inodes_is_known(events->fs->inodes, ino);
}

static bool is_watched(const struct mount_events *events, uint64_t ino)
{
	return watchers_have(events->watchers, ino);
}

/* Whether `holds` for any node whose watchers would hear of the change, at either end of a move. */
static bool concerns(const struct mount_events *events, const struct changed_name *name,
		     bool (*holds)(const struct mount_events *events, uint64_t ino))
{
	const struct changed_name *from = changed_names_by_before(events->names, name->latest);
	const struct changed_name *to = changed_names_by_latest(events->names, name->before);
	return holds(events, name->entry.folder) || holds(events, name->before) ||
	       holds(events, name->latest) || (from && holds(events, from->entry.folder)) ||
	       (to && holds(events, to->entry.folder));
}

/* A program cannot be started while a replay has it open for writing, so that needs a real watcher. */
static bool may_replay_blind(const struct mount_events *events, const struct changed_name *name)
{
	int64_t in_use = MAX(events->blind_until - clock_now(), 0) / BLIND_INTERVAL;
	struct attr attr;
	return in_use + changed_names_count(events->names) <= BLIND_BURST &&
	       !(name->latest && view_attr(events->fs->log, name->latest, &attr) && S_ISREG(attr.mode) &&
		 attr.mode & (S_IXUSR | S_IXGRP | S_IXOTH));
}

/* A watch keeps its node in the kernel, so an unknown node has none. */
static enum audience audience_of(const struct mount_events *events, const struct changed_name *name)
{
	if (name->is_quiet || !events->fs->values->events || !concerns(events, name, is_known))
		return NOBODY;
	if (concerns(events, name, is_watched))
		return SOMEBODY;
	if (watchers_searched_at(events->watchers) > name->last_change)
		return NOBODY;
	return may_replay_blind(events, name) ? SOMEBODY : UNSURE;
}

static void end_plan(struct mount_events *events)
{
	struct changed_name *name = events->plan.name;
	const struct replay *replay = &events->plan.replay;
	bool is_final = replay->error == -ENODEV || replay->error == -EROFS;
	bool is_done = !replay->error || is_final || ++name->failures >= FAILURES_MAX;
	replay_plan_end(events->fs, events->names, &events->plan, is_done);
	if (!is_done) {
		events_pause(events, MILLISECOND << name->failures);
		return;
	}
	name->failures = 0;
	if (replay->error && replay->kind != REPLAY_VISIT)
		name->is_quiet = true; /* a folder still needs its path */
	else if (replay->kind != REPLAY_REMOVE && name->last_change < events->planned_at)
		changed_names_remove(events->names, name);
	else if (name->last_change >= events->planned_at)
		changed_name_enqueue(name, &events->due); /* so that it cannot hold up the rest */
}

static void on_replayed(void *context)
{
	struct mount_events *events = context;
	events->is_busy = false;
	end_plan(events);
	work(events);
}

static void on_flushed(void *context)
{
	struct mount_events *events = context;
	if (!--events->flushes)
		replayer_run(events->fs->replayer, &events->plan.replay, on_replayed, events);
}

static void await_kernel(struct mount_events *events, uint64_t ino)
{
	if (!ino)
		return;
	events->flushes++;
	notifier_flush(events->fs->notifier, ino, on_flushed, events);
}

/* A watcher that looks at the file must find the change, so the kernel's caches are invalidated first. */
static void carry_out(struct mount_events *events, struct changed_name *name, bool with_events)
{
	struct replay_plan *plan = &events->plan;
	events->planned_at = clock_now();
	if (!replay_plan_make(events->fs, events->names, name, with_events, plan)) {
		end_plan(events);
		return;
	}
	if (with_events && !concerns(events, name, is_watched))
		events->blind_until = MAX(events->blind_until, clock_now()) + BLIND_INTERVAL;
	events->is_busy = true;
	events->replays++;
	await_kernel(events, name->entry.folder);
	await_kernel(events, plan->source ? plan->source->entry.folder : 0);
	await_kernel(events, plan->replay.ino);
}

static void read_latest(void *context)
{
	struct mount_events *events = context;
	while (events->rewritten.head) {
		struct changed_name *name = events->rewritten.head->data;
		uint64_t ino = view_child(events->fs->log, name->entry.folder, name->entry.name, VIEW_ALL);
		changed_names_set_latest(events->names, name, ino);
		name->has_folder |= fs_knows_folder(events->fs, ino);
		changed_name_enqueue(name, &events->due);
	}
	wake(events, PAIRING_DELAY);
}

/*
 * The desktop's new folder may yet be merged with the one that it replaced, if unsent changes need that one.
 * They are merged only while the kernel does not know the new one, so no replay may show it.
 */
static bool awaits_merge(const struct mount_events *events, const struct changed_name *name)
{
	const struct fs *fs = events->fs;
	return name->has_folder && name->before && name->latest && unsent_changes(fs->log) &&
	       clock_now() < name->first_change + MERGE_WAIT && !view_has_path(fs->log, name->before);
}

static void take_step(struct mount_events *events, struct changed_name *head)
{
	if (awaits_merge(events, head)) {
		changed_name_enqueue(head, &events->rewritten);
		timer_within(&events->reread, events->fs->loop, LISTING_DELAY, read_latest, events);
		return;
	}
	enum audience audience = audience_of(events, head);
	if (audience == NOBODY && !head->has_folder) {
		changed_names_remove(events->names, head);
		return;
	}
	struct changed_name *name = head;
	if (audience != UNSURE || head->has_folder) {
		name = replay_plan_first(events->fs, events->names, head, &events->due);
		audience = audience_of(events, name);
	}
	if (audience != UNSURE) {
		carry_out(events, name, audience == SOMEBODY);
		return;
	}
	changed_name_enqueue(head, &events->unsure);
	watchers_search(events->watchers, events->fs->mountpoint);
}

static int64_t due_time(const struct mount_events *events, const struct changed_name *name)
{
	const struct lister *lister = events->fs->parts.lister;
	bool may_be_move =
		name->before && !name->latest && !changed_names_by_latest(events->names, name->before);
	bool awaits_listing = lister_is_catching_up(lister) || (may_be_move && !lister_is_idle(lister));
	return MAX(events->paused_until,
		   name->first_change + (awaits_listing ? LISTING_DELAY : PAIRING_DELAY));
}

static void work(void *context)
{
	struct mount_events *events = context;
	for (int steps = 0; !events->is_busy && events->due.head; steps++) {
		struct changed_name *head = events->due.head->data;
		int64_t delay = due_time(events, head) - clock_now();
		if (delay > 0 || steps == NAMES_PER_TURN) {
			wake(events, CLAMP(delay, 0, PAIRING_DELAY));
			return;
		}
		take_step(events, head);
	}
}

static struct changed_name *note_name(struct mount_events *events, uint64_t folder, const char *name,
				      uint64_t before, bool is_quiet)
{
	struct changed_name *changed = changed_names_find(events->names, folder, name);
	if (!changed) {
		changed = changed_names_add(events->names, folder, name);
		changed_names_tell(events->names, changed, before);
		changed_names_set_latest(events->names, changed, before);
		changed->first_change = clock_now();
		changed->is_quiet = true;
		changed_name_enqueue(changed, &events->due);
	}
	changed->is_quiet &= is_quiet;
	changed->last_change = clock_now();
	wake(events, PAIRING_DELAY);
	return changed;
}

static bool has_room(const struct mount_events *events, uint64_t folder, uint64_t ino)
{
	return changed_names_count(events->names) <
	       (is_known(events, folder) || is_known(events, ino) ? CHANGED_NAMES_MAX : UNKNOWN_NAMES_MAX);
}

static void forget_new_folders(void *context)
{
	g_hash_table_remove_all(((struct mount_events *)context)->new_folders);
}

static void note_if_new_folder(struct mount_events *events, uint64_t ino)
{
	struct attr attr;
	if (!ino || !mirror_attr(events->fs->parts.db, ino, &attr) || !S_ISDIR(attr.mode) ||
	    lister_has(events->fs->parts.lister, ino))
		return;
	g_hash_table_add(events->new_folders, g_memdup2(&ino, sizeof ino));
	timer_within(&events->forget_folders, events->fs->loop, NEW_FOLDER_TIME, forget_new_folders, events);
}

static void note_entry(struct mount_events *events, const struct mirror_change *change)
{
	const struct fs *fs = events->fs;
	bool is_news = !change->first_listing ||
		       g_hash_table_contains(events->new_folders, &change->folder) ||
		       changed_names_by_before(events->names, change->ino);
	bool is_heard = is_news && fs->values->events && change->ino != change->before &&
			has_room(events, change->folder, change->before);
	bool has_folder = fs_knows_folder(fs, change->before) || fs_knows_folder(fs, change->ino);
	/* An unsent change may hide the desktop's. */
	if (!(is_heard || has_folder) ||
	    view_child(fs->log, change->folder, change->name, VIEW_ALL) != change->ino)
		return;
	struct changed_name *name =
		note_name(events, change->folder, change->name, change->before, !is_heard);
	changed_names_set_latest(events->names, name, change->ino);
	name->is_invalidated = true;
	name->hints = change->hints;
	name->has_folder |= has_folder;
	if (is_heard)
		note_if_new_folder(events, change->ino);
}

struct node_change {
	struct mount_events *events;
	uint64_t ino;
	unsigned raise;
};

static bool note_node_at(void *context, const char *name, uint64_t folder)
{
	const struct node_change *change = context;
	struct mount_events *events = change->events;
	if (has_room(events, folder, change->ino) &&
	    (is_known(events, folder) || is_known(events, change->ino)) &&
	    view_child(events->fs->log, folder, name, VIEW_ALL) == change->ino)
		note_name(events, folder, name, change->ino, false)->raise |= change->raise;
	return true;
}

void events_note_mirror(struct mount_events *events, const struct mirror_change *change)
{
	if (change->event == MIRROR_ENTRY) {
		note_entry(events, change);
		return;
	}
	unsigned write = RAISE_MODIFY | (change->hints & HINT_STILL_OPEN ? 0 : RAISE_CLOSE_WRITE);
	unsigned raise = (change->edited ? write : 0) | (change->retouched ? RAISE_ATTRIB : 0);
	if (!raise || !events->fs->values->events)
		return;
	mirror_each_name(events->fs->parts.db, change->ino, note_node_at,
			 &(struct node_change){events, change->ino, raise});
	struct changed_name *old = changed_names_by_before(events->names, change->ino);
	if (old) /* it may be between two names */
		old->raise |= raise;
}

void events_note_name(struct mount_events *events, uint64_t folder, const char *name)
{
	uint64_t before = view_child(events->fs->log, folder, name, VIEW_ALL);
	if (!has_room(events, folder, before))
		return;
	struct changed_name *changed = note_name(events, folder, name, before, false);
	changed->is_invalidated = true;
	changed->has_folder |= fs_knows_folder(events->fs, before);
	changed_name_enqueue(changed, &events->rewritten);
	timer_within(&events->reread, events->fs->loop, 0, read_latest, events);
}

int64_t events_limit_lifetime(const struct mount_events *events, uint64_t folder, const char *name,
			      int64_t good_for)
{
	const struct changed_name *changed = changed_names_find(events->names, folder, name);
	return changed && changed->is_invalidated ? 0 : good_for;
}

static void on_searched(void *context)
{
	struct mount_events *events = context;
	while (events->unsure.head)
		changed_name_enqueue(events->unsure.head->data, &events->due);
	wake(events, 0);
}

static void ignore(G_GNUC_UNUSED void *context)
{
}

/*
 * The pump reports nothing about a folder that we have not listed, or that it cannot watch. A watcher makes
 * no request that would have it listed, so that is done here.
 */
static void keep_listed(void *context)
{
	struct mount_events *events = context;
	const struct fs *fs = events->fs;
	timer_start(&events->relist, fs->loop, RELIST_INTERVAL, keep_listed, events);
	if (!fs->values->events || !fs->session || !link_is_up(fs->link) ||
	    lister_all_valid(fs->parts.lister))
		return;
	g_autoptr(GList) inos = watchers_inos(events->watchers);
	for (const GList *each = inos; each; each = each->next) {
		uint64_t ino = *(const uint64_t *)each->data;
		uint64_t folder = fs_knows_folder(fs, ino) ? ino : mirror_parent(fs->parts.db, ino);
		if (lister_check(fs->parts.lister, folder, NULL) == -EAGAIN)
			lister_fetch(fs->parts.lister, folder, ignore, NULL);
	}
	if (clock_now() - watchers_searched_at(events->watchers) >
	    IDLE_SEARCH_FACTOR * watchers_cost(events->watchers))
		watchers_search(events->watchers, fs->mountpoint);
}

void events_pause(struct mount_events *events, int64_t time)
{
	events->paused_until = MAX(events->paused_until, clock_now() + time);
}

bool events_are_idle(const struct mount_events *events)
{
	return !events->is_busy;
}

struct event_counts events_counts(const struct mount_events *events)
{
	return (struct event_counts){events->replays, changed_names_count(events->names)};
}

struct mount_events *mount_events_new(struct fs *fs)
{
	struct mount_events *events = g_new(struct mount_events, 1);
	*events = (struct mount_events){
		.fs = fs,
		.names = changed_names_new(),
		.watchers = watchers_new(fs->loop, on_searched, events),
		.new_folders = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
	};
	timer_start(&events->relist, fs->loop, RELIST_INTERVAL, keep_listed, events);
	return events;
}

void mount_events_free(struct mount_events *events)
{
	watchers_free(events->watchers);
	timer_stop(&events->work);
	timer_stop(&events->reread);
	timer_stop(&events->forget_folders);
	timer_stop(&events->relist);
	changed_names_free(events->names);
	g_hash_table_unref(events->new_folders);
	g_free(events);
}
