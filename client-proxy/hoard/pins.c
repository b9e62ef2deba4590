/*
 * A "walk" here is one run of pin_set_run on the planner thread. One runs at a time. A trial walk adds the
 * paths of a pin request, to see whether they fit; its result is used only if they do.
 */
#include "client-proxy/hoard/pins.h"

#include <errno.h>

#include "client-proxy/hoard/pin_queue.h"
#include "client-proxy/metadata/file_index.h"
#include "common/base/log.h"
#include "common/base/units.h"

enum { PINS_MAX = 10000, REFRESH_REST = 20 /* times the duration of the last walk */ };
#define REFRESH_DELAY (200 * MILLISECOND)
#define POLL_EVERY (50 * MILLISECOND)

struct pins {
	struct hoard_parts parts;
	struct planner_thread *planner_thread;
	struct pin_queue *queue;
	struct pin_set *held, *next; /* the set in force, and the one being walked; either may be NULL */
	struct idmap *changed;	     /* pinned files that must be fetched again */
	bool stale, unpinned;	     /* since the last walk began */
	bool stopped;
	uint64_t cache_size;
	int64_t started, took;
	struct timer timer, poll;

	/*
	 * A request to pin waits in `to_check`, is `checking` during its trial walk, and then waits in
	 * `fetching` for its files.
	 */
	GQueue to_check, fetching;
	GQueue unpinning; /* requests to unpin, which wait for the next walk */
	struct pin_request *checking;
	bool is_trial;	   /* `next` is a trial walk, even if its request was cancelled */
	bool refresh_owed; /* the trial replaced a refresh, which is due again if the trial is refused */
};

/* Some of the cache must stay free for everything else that is read. */
static uint64_t limit_for(uint64_t cache_size)
{
	return cache_size - MIN(cache_size / 8, 16 * MIB);
}

bool pins_has(const struct pins *pins, const char *path)
{
	return db_int(pins->parts.db, "SELECT 1 FROM pins WHERE path = ?", "s", path);
}

/* `why` is NULL for success. */
static void end_request(struct pin_request *request, const char *why)
{
	request->done(request->context, why);
	g_free(request);
}

static struct pin_set *new_pin_set(const struct pins *pins, const char *const *more_paths)
{
	GPtrArray *paths = g_ptr_array_new();
	DB_EACH(row, pins->parts.db, "SELECT path FROM pins ORDER BY age", "")
		g_ptr_array_add(paths, g_strdup(db_column_string(row, 0)));
	for (; more_paths && *more_paths; more_paths++)
		if (!pins_has(pins, *more_paths))
			g_ptr_array_add(paths, g_strdup(*more_paths));
	g_ptr_array_add(paths, NULL);
	return pin_set_new((char **)g_ptr_array_free(paths, FALSE), limit_for(pins->cache_size));
}

/* Pinned folders are listed past listing.limit, and so are those of requests that are still being checked. */
static void want_listings(const struct pins *pins)
{
	g_autoptr(GStrvBuilder) all = g_strv_builder_new();
	DB_EACH(row, pins->parts.db, "SELECT path FROM pins", "")
		g_strv_builder_add(all, db_column_string(row, 0));
	for (const GList *each = pins->to_check.head; each; each = each->next)
		g_strv_builder_addv(all, (const char **)((const struct pin_request *)each->data)->paths);
	if (pins->checking)
		g_strv_builder_addv(all, (const char **)pins->checking->paths);
	g_auto(GStrv) paths = g_strv_builder_end(all);
	lister_want_trees(pins->parts.lister, WANTED_BY_PINS, (const char *const *)paths);
}

static void run_walk(void *context, const struct predict_catalogue *catalogue, struct db *db)
{
	struct pins *pins = context;
	pin_set_run(pins->next, catalogue, db);
}

static void on_walked(void *context);

static void start_walk(void *context)
{
	struct pins *pins = context;
	if (pins->next)
		return;
	/* If a refresh is due after a trial, do it first, so that requests cannot starve it. */
	pins->checking = pins->stale && pins->is_trial ? NULL : g_queue_pop_head(&pins->to_check);
	pins->is_trial = pins->checking;
	pins->refresh_owed = pins->is_trial && pins->stale;
	pins->stale = pins->unpinned = false;
	pins->started = clock_now();
	pins->next = new_pin_set(pins, pins->checking ? pins->checking->paths : NULL);
	want_listings(pins);
	planner_thread_run(pins->planner_thread, run_walk, on_walked, pins);
}

static void schedule(struct pins *pins, int64_t delay)
{
	if (!pins->stopped && !pins->next && (pins->stale || pins->to_check.length))
		timer_within(&pins->timer, pins->parts.loop, delay, start_walk, pins);
}

static void refresh(struct pins *pins, bool at_once)
{
	pins->stale = true;
	schedule(pins, at_once ? 0 : MAX(REFRESH_DELAY, REFRESH_REST * pins->took));
}

static void unpin_if_dropped(void *context, uint64_t ino)
{
	struct pins *pins = context;
	if (idmap_get(pins->next->members, ino))
		return;
	content_pin(pins->parts.content, ino, false);
	pin_queue_remove(pins->queue, ino);
}

/* Puts `next` in force: unpins the files that have left the set, and fetches new and changed ones. */
static void adopt(struct pins *pins)
{
	struct pin_set *old = pins->held, *new = pins->next;
	if (old)
		idmap_each(old->members, unpin_if_dropped, pins);
	for (guint i = 0; i < new->files->len; i++) {
		const struct move *file = &g_array_index(new->files, struct move, i);
		bool is_new = !old || !idmap_get(old->members, file->id);
		if (is_new)
			content_pin(pins->parts.content, file->id, true);
		if (is_new || idmap_get(pins->changed, file->id))
			pin_queue_add(pins->queue, file->id, file->size);
	}
	g_array_set_size(new->files, 0);
	if (!pins->stale) {
		idmap_free(pins->changed);
		pins->changed = idmap_new();
	}
	if (new->bytes > new->limit && (!old || old->bytes <= old->limit))
		log_line("the pinned files have grown to %s, so not all are kept; raise cache.size, or unpin "
			 "some",
			 format_size(new->bytes).text);
	g_clear_pointer(&old, pin_set_free);
	pins->held = g_steal_pointer(&pins->next);
	while (pins->unpinning.length && !pins->unpinned)
		end_request(g_queue_pop_head(&pins->unpinning), NULL);
}

/* Reports progress to the requests in `fetching`, and ends them once the queue is empty. */
static void poll_progress(void *context)
{
	struct pins *pins = context;
	struct pin_queue_state state = pin_queue_state(pins->queue);
	uint64_t left = pin_queue_bytes_left(pins->queue);
	for (GList *each = pins->fetching.head; each; each = each->next) {
		struct pin_request *request = each->data;
		request->total = MAX(request->total, state.bytes);
		request->progress(request->context, request->total - left, request->total);
	}
	if (state.files && pins->fetching.length) {
		timer_start(&pins->poll, pins->parts.loop, POLL_EVERY, poll_progress, pins);
		return;
	}
	bool is_up = link_is_up(pins->parts.link);
	g_autofree char *why = NULL;
	if (state.failed || !(pins->held->is_whole || is_up))
		why = g_strdup_printf(
			"the pin holds, but not all could be fetched yet (%s); it will be when it can",
			is_up ? g_strerror(-state.error) : "the desktop is out of reach");
	while (pins->fetching.length)
		end_request(g_queue_pop_head(&pins->fetching), why);
}

/*
 * Accepts or refuses a request after its trial walk, or queues it again if its folders are still being
 * listed. Returns true if it was accepted, and the walk's result should be put in force.
 */
static bool admit(struct pins *pins, struct pin_request *request)
{
	const struct pin_set *pin_set = pins->next;
	g_autofree char *why = NULL;
	if (pin_set->bytes > pin_set->limit)
		why = g_strdup_printf(
			"the pinned files would take %s, and a cache of %s has room for %s of them; "
			"raise cache.size, or pin less",
			format_size(pin_set->bytes).text, format_size(pins->cache_size).text,
			format_size(pin_set->limit).text);
	else if (g_strv_length(pin_set->paths) > PINS_MAX)
		why = g_strdup_printf("there can be %d pins; pin folders instead", PINS_MAX);
	if (why) {
		end_request(request, why);
		return false;
	}
	bool may_be_short = pins->stale || !lister_is_idle(pins->parts.lister);
	if (!pin_set->is_whole && may_be_short && link_is_up(pins->parts.link)) {
		lister_need_all(pins->parts.lister);
		g_queue_push_head(&pins->to_check, request);
		return false;
	}
	for (const char *const *path = request->paths; *path; path++)
		db_run(pins->parts.db, "INSERT OR IGNORE INTO pins(path) VALUES(?)", "s", *path);
	request->saved(request->context, db_commit(pins->parts.db));
	pin_queue_retry(pins->queue);
	if (!request->progress) {
		end_request(request, NULL);
		return true;
	}
	g_queue_push_tail(&pins->fetching, request);
	timer_start(&pins->poll, pins->parts.loop, 0, poll_progress, pins);
	return true;
}

static void on_walked(void *context)
{
	struct pins *pins = context;
	struct pin_request *request = g_steal_pointer(&pins->checking);
	pins->took = clock_now() - pins->started;
	if (pins->stopped && request)
		g_queue_push_head(&pins->to_check, request);
	if (!pins->stopped && (!pins->is_trial || (request && admit(pins, request))))
		adopt(pins);
	else
		pins->stale |= pins->refresh_owed;
	g_clear_pointer(&pins->next, pin_set_free);
	if (request)
		want_listings(pins);
	bool is_awaited = pins->to_check.length || pins->unpinning.length;
	schedule(pins, is_awaited ? POLL_EVERY : MAX(REFRESH_DELAY, REFRESH_REST * pins->took));
}

/* During a walk we do not know yet which files and folders matter, so any change causes a refresh. */
static void on_mirror(void *context, const struct mirror_change *change)
{
	struct pins *pins = context;
	const struct pin_set *held = pins->held;
	bool is_member = held && idmap_get(held->members, change->ino);
	if ((is_member || pins->next) && change->event == MIRROR_CONTENT)
		idmap_set(pins->changed, change->ino, 1);
	bool may_fit_now = held && held->bytes > held->limit && change->event == MIRROR_CONTENT;
	bool is_inside = held && change->event == MIRROR_ENTRY && idmap_get(held->folders, change->folder);
	if (change->event != MIRROR_ATTR && (pins->next || is_member || is_inside || may_fit_now))
		refresh(pins, false);
}

/* The size of a sparse file's data was only an estimate. */
static void on_mapped(void *context, uint64_t ino)
{
	struct pins *pins = context;
	if (pins->next || (pins->held && idmap_get(pins->held->members, ino)))
		refresh(pins, false);
}

static void on_link(void *context, bool up)
{
	struct pins *pins = context;
	if (up)
		pin_queue_retry(pins->queue);
}

void pins_add(struct pins *pins, const struct pin_request *request)
{
	g_queue_push_tail(&pins->to_check, g_memdup2(request, sizeof *request));
	schedule(pins, 0);
}

void pins_remove(struct pins *pins, const struct pin_request *request)
{
	for (const char *const *path = request->paths; *path; path++)
		db_run(pins->parts.db, "DELETE FROM pins WHERE path = ?", "s", *path);
	request->saved(request->context, db_commit(pins->parts.db));
	pins->unpinned = true;
	refresh(pins, true);
	g_queue_push_tail(&pins->unpinning, g_memdup2(request, sizeof *request));
}

static int lacks_context(const void *request, const void *context)
{
	return ((const struct pin_request *)request)->context != context;
}

void pins_cancel(struct pins *pins, const void *context)
{
	GQueue *queues[] = {&pins->to_check, &pins->fetching, &pins->unpinning};
	for (size_t i = 0; i < G_N_ELEMENTS(queues); i++) {
		GList *found = g_queue_find_custom(queues[i], context, lacks_context);
		if (found) {
			g_free(found->data);
			g_queue_delete_link(queues[i], found);
		}
	}
	if (pins->checking && pins->checking->context == context)
		g_clear_pointer(&pins->checking, g_free);
	want_listings(pins);
}

struct pins_report pins_report(const struct pins *pins)
{
	struct pin_queue_state state = pin_queue_state(pins->queue);
	return (struct pins_report){pins->held, limit_for(pins->cache_size), state.files + state.failed};
}

uint64_t pins_bytes_left(struct pins *pins)
{
	return pin_queue_bytes_left(pins->queue);
}

static int vet(void *context, const struct values *proposed, char **why)
{
	const struct pins *pins = context;
	if (!pins->held || proposed->cache_size >= pins->cache_size ||
	    pins->held->bytes <= limit_for(proposed->cache_size))
		return 0;
	return fail(why, -ENOSPC, "the pinned files take %s, which would not fit; unpin some first",
		    format_size(pins->held->bytes).text);
}

static void on_settings(void *context)
{
	struct pins *pins = context;
	uint64_t cache_size = settings_values(pins->parts.settings)->cache_size;
	if (cache_size != pins->cache_size && (pins->held || pins->next))
		refresh(pins, true);
	pins->cache_size = cache_size;
}

/* Scans on the loop's thread. If we waited for the planner thread, early reads could evict pinned files. */
static void pin_at_start(struct pins *pins)
{
	struct file_index *index = file_index_new(pins->parts.db);
	pins->next = new_pin_set(pins, NULL);
	want_listings(pins);
	pin_set_run(pins->next, file_index_view(index), pins->parts.db);
	file_index_free(index);
	adopt(pins);
}

struct pins *pins_new(const struct hoard_parts *parts, struct planner_thread *planner_thread)
{
	struct pins *pins = g_new(struct pins, 1);
	*pins = (struct pins){.parts = *parts,
			      .planner_thread = planner_thread,
			      .queue = pin_queue_new(parts->loop, parts->content),
			      .changed = idmap_new(),
			      .cache_size = settings_values(parts->settings)->cache_size};
	mirror_watch(parts->mirror, on_mirror, pins);
	holes_watch(content_holes(parts->content), on_mapped, pins);
	link_watch(parts->link, on_link, pins);
	settings_add_validator(parts->settings, vet, pins);
	settings_watch(parts->settings, on_settings, pins);
	if (db_int(parts->db, "SELECT 1 FROM pins", ""))
		pin_at_start(pins);
	return pins;
}

void pins_stop(struct pins *pins)
{
	pins->stopped = true;
	timer_stop(&pins->timer);
	timer_stop(&pins->poll);
	pin_queue_stop(pins->queue);
}

void pins_free(struct pins *pins)
{
	mirror_unwatch(pins->parts.mirror, pins);
	link_unwatch(pins->parts.link, pins);
	settings_unwatch(pins->parts.settings, pins);
	pins_stop(pins);
	pin_queue_free(pins->queue);
	g_clear_pointer(&pins->held, pin_set_free);
	g_clear_pointer(&pins->next, pin_set_free);
	idmap_free(pins->changed);
	g_free(pins->checking);
	g_queue_clear_full(&pins->to_check, g_free);
	g_queue_clear_full(&pins->fetching, g_free);
	g_queue_clear_full(&pins->unpinning, g_free);
	g_free(pins);
}
