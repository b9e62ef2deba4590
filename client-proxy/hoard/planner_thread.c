#include "client-proxy/hoard/planner_thread.h"

#include <errno.h>

#include "client-proxy/metadata/file_index.h"
#include "client-proxy/surrogates/placement.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "predict/scans.h"

enum { OPENS_AT_ONCE = 4096, OPENS_WAITING_MAX = 32 * 1024 };
#define OPENS_DELAY (100 * MILLISECOND)

struct event {
	struct predict_event what; /* of kind 0 for a file that is gone */
	int pid;
	int64_t time;
};

struct planner_order {
	GArray *events;
	bool planning, reads_mirror, names_changed, thorough;
	char **role_names;
	GArray *roots;
	struct policy *policy;
	struct path_rules *rules;
	GPtrArray *histories;
	uint64_t room; /* 0 for no plan */
	struct idmap *only;
	void (*saved)(void *context, GBytes *history);
	void *saved_context;

	struct moves *moves; /* these are its results */
	int64_t took;
	GBytes *history;
};

/* What the thread alone touches. */
struct desk {
	struct db *db;
	struct file_index *catalogue;
	struct history *history;
	struct scans *scans;
	struct planner *planner;
	struct path_rules *rules;
	GArray *roots;
	char *history_path;
	bool unlinked; /* the history's paths may lead to other files by now */
};

struct planner_thread {
	struct loop *loop;
	struct db *db;
	struct workers *thread; /* NULL once stopping */
	struct desk desk;
	struct planner_order next, current;
	bool planning, busy, due;
	struct timer timer;
	void (*moved)(void *context, const struct moves *moves, int64_t took);
	void *context;
};

static void clear_order(struct planner_order *order)
{
	g_clear_pointer(&order->events, g_array_unref);
	g_strfreev(order->role_names);
	g_clear_pointer(&order->roots, g_array_unref);
	g_clear_pointer(&order->policy, policy_free);
	g_clear_pointer(&order->rules, path_rules_unref);
	g_clear_pointer(&order->histories, g_ptr_array_unref);
	g_clear_pointer(&order->only, idmap_free);
	g_clear_pointer(&order->moves, moves_free);
	g_clear_pointer(&order->history, g_bytes_unref);
	*order = (struct planner_order){0};
}

static bool forbids(void *context, uint64_t id)
{
	const struct desk *desk = context;
	if (!(path_rules_used(desk->rules) & NEVER_STAGE))
		return false;
	const struct predict_catalogue *catalogue = file_index_view(desk->catalogue);
	g_autofree char *path = catalogue->path(catalogue->self, id);
	return !path || path_rules_match(desk->rules, path) & NEVER_STAGE;
}

static void take_changes(struct desk *desk, struct planner_order *order)
{
	if (order->policy)
		planner_set_policy(desk->planner, g_steal_pointer(&order->policy));
	if (order->rules) {
		path_rules_unref(desk->rules);
		desk->rules = g_steal_pointer(&order->rules);
	}
	for (guint i = 0; order->histories && i < order->histories->len; i++) {
		gsize size;
		const void *data = g_bytes_get_data(order->histories->pdata[i], &size);
		g_autofree char *why = NULL;
		if (history_merge(desk->history, data, size, clock_wall(), &why))
			log_line("another machine's history is left out: %s", why);
	}
	desk->unlinked |= order->names_changed || order->histories;
}

/* The opens so far belong to the old roles. */
static void take_roles(struct desk *desk, struct planner_order *order)
{
	if (!order->roots)
		return;
	scans_settle(desk->scans, INT64_MAX);
	history_set_roles(desk->history, (const char *const *)order->role_names);
	g_clear_pointer(&desk->roots, g_array_unref);
	desk->roots = g_steal_pointer(&order->roots);
	planner_set_roots(desk->planner, (void *)desk->roots->data, desk->roots->len);
}

static void take_event(struct desk *desk, struct planner_order *order, struct event *event)
{
	struct predict_event *what = &event->what;
	if (what->kind == PREDICT_OPENED)
		what->in_scan = scans_opened(desk->scans, what->id, what->size, event->pid, event->time);
	else if (what->kind == PREDICT_MISSED)
		what->in_scan = scans_took(desk->scans, what->id);
	if (order->planning && what->kind)
		planner_notice(desk->planner, what, event->time, order->moves);
	else if (order->planning)
		planner_forget(desk->planner, what->id, order->moves);
}

struct staged_census {
	struct db *db;
	const struct idmap *only;
	struct idmap *staged;
};

static void count_staged(void *context, uint64_t ino, uint64_t bytes, uint64_t cost)
{
	struct staged_census *census = context;
	struct attr attr;
	bool is_whole = bytes % CHUNK_SIZE || (mirror_attr(census->db, ino, &attr) && attr.size == bytes);
	if (is_whole && (!census->only || idmap_get(census->only, ino)))
		idmap_set(census->staged, ino, planner_cost_value(cost));
}

static void plan(struct desk *desk, struct planner_order *order)
{
	g_autoptr(IdMap) staged = idmap_new();
	placement_each(desk->db, count_staged, &(struct staged_census){desk->db, order->only, staged});
	planner_plan(desk->planner, order->room, staged, clock_wall(), order->moves);
}

static void save(const struct desk *desk, struct planner_order *order)
{
	gsize size;
	order->history = history_export(desk->history, HISTORY_MAX);
	const void *data = g_bytes_get_data(order->history, &size);
	int error = save_file(desk->history_path, data, size);
	if (error)
		log_line("cannot write %s: %s", desk->history_path, g_strerror(-error));
}

static void work(void *context)
{
	struct planner_thread *planner_thread = context;
	struct desk *desk = &planner_thread->desk;
	struct planner_order *order = &planner_thread->current;
	int64_t start = clock_now();
	file_index_refresh(desk->catalogue);
	order->moves = moves_new();
	if (order->room)
		planner_suspend(desk->planner);
	take_changes(desk, order);
	for (guint i = 0; order->events && i < order->events->len; i++)
		take_event(desk, order, &g_array_index(order->events, struct event, i));
	take_roles(desk, order);
	bool opens_wait = scans_settle(desk->scans, order->thorough ? INT64_MAX : clock_wall());
	if (desk->unlinked && (order->room || order->saved)) {
		history_relink(desk->history);
		desk->unlinked = false;
	}
	if (order->room) {
		plan(desk, order);
		order->moves->staleness = opens_wait ? PLAN_AGEING : PLAN_FRESH;
		order->took = MAX(clock_now() - start, 1);
	}
	if (order->saved)
		save(desk, order);
}

static void send_order(void *context);

static void order_done(void *context)
{
	struct planner_thread *planner_thread = context;
	struct planner_order *order = &planner_thread->current;
	if (planner_thread->thread && (order->planning || order->room))
		planner_thread->moved(planner_thread->context, order->moves, order->took);
	if (planner_thread->thread && order->saved)
		order->saved(order->saved_context, order->history);
	clear_order(order);
	planner_thread->busy = false;
	if (planner_thread->due && planner_thread->thread)
		timer_start(&planner_thread->timer, planner_thread->loop, 0, send_order, planner_thread);
}

static void send_order(void *context)
{
	struct planner_thread *planner_thread = context;
	planner_thread->due = planner_thread->busy;
	if (planner_thread->busy)
		return;
	if (planner_thread->next.reads_mirror)
		db_commit(planner_thread->db);
	planner_thread->current = planner_thread->next;
	planner_thread->current.planning = planner_thread->planning;
	planner_thread->next = (struct planner_order){0};
	planner_thread->busy = true;
	workers_run(planner_thread->thread, work, order_done, planner_thread);
}

static void hurry(struct planner_thread *planner_thread)
{
	planner_thread->next.reads_mirror = true;
	timer_within(&planner_thread->timer, planner_thread->loop, 0, send_order, planner_thread);
}

void planner_thread_notice(struct planner_thread *planner_thread, enum predict_event_kind kind, uint64_t ino,
			   uint64_t size, int pid)
{
	if (!planner_thread->next.events)
		planner_thread->next.events = g_array_new(FALSE, FALSE, sizeof(struct event));
	GArray *events = planner_thread->next.events;
	if (events->len >= OPENS_WAITING_MAX && (kind == PREDICT_OPENED || kind == PREDICT_MISSED))
		return;
	struct event event = {{kind, ino, size, false}, pid, clock_wall()};
	g_array_append_val(events, event);
	if (kind == PREDICT_MISSED || kind == PREDICT_CHANGED)
		hurry(planner_thread);
	else if (events->len == 1 || events->len == OPENS_AT_ONCE)
		timer_within(&planner_thread->timer, planner_thread->loop, events->len == 1 ? OPENS_DELAY : 0,
			     send_order, planner_thread);
}

void planner_thread_forget(struct planner_thread *planner_thread, uint64_t ino)
{
	planner_thread_notice(planner_thread, 0, ino, 0, 0);
}

void planner_thread_names_changed(struct planner_thread *planner_thread)
{
	planner_thread->next.names_changed = true;
}

void planner_thread_set_planning(struct planner_thread *planner_thread, bool planning)
{
	planner_thread->planning = planning;
}

void planner_thread_set_roles(struct planner_thread *planner_thread, char **names, GArray *roots)
{
	g_strfreev(planner_thread->next.role_names);
	g_clear_pointer(&planner_thread->next.roots, g_array_unref);
	planner_thread->next.role_names = names;
	planner_thread->next.roots = roots;
	send_order(planner_thread); /* at once, so that no later open joins this order */
}

void planner_thread_set_policy(struct planner_thread *planner_thread, struct policy *policy)
{
	g_clear_pointer(&planner_thread->next.policy, policy_free);
	planner_thread->next.policy = policy;
}

void planner_thread_set_rules(struct planner_thread *planner_thread, struct path_rules *rules)
{
	g_clear_pointer(&planner_thread->next.rules, path_rules_unref);
	planner_thread->next.rules = rules;
}

void planner_thread_merge(struct planner_thread *planner_thread, GBytes *history)
{
	if (!planner_thread->next.histories)
		planner_thread->next.histories =
			g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
	g_ptr_array_add(planner_thread->next.histories, history);
	hurry(planner_thread);
}

void planner_thread_plan(struct planner_thread *planner_thread, uint64_t room, struct idmap *only,
			 bool thorough)
{
	planner_thread->next.room = room;
	planner_thread->next.only = only;
	planner_thread->next.thorough |= thorough;
	hurry(planner_thread);
}

void planner_thread_save(struct planner_thread *planner_thread, bool thorough,
			 void (*saved)(void *context, GBytes *history), void *context)
{
	planner_thread->next.saved = saved;
	planner_thread->next.saved_context = context;
	planner_thread->next.thorough |= thorough;
	hurry(planner_thread);
}

struct loan {
	struct planner_thread *planner_thread;
	void (*work)(void *context, const struct predict_catalogue *catalogue, struct db *db);
	task_fn done;
	void *context;
};

static void work_on_loan(void *context)
{
	const struct loan *loan = context;
	struct desk *desk = &loan->planner_thread->desk;
	file_index_refresh(desk->catalogue);
	loan->work(loan->context, file_index_view(desk->catalogue), desk->db);
}

static void end_loan(void *context)
{
	g_autofree struct loan *loan = context;
	if (loan->planner_thread->thread)
		loan->done(loan->context);
}

void planner_thread_lend(struct planner_thread *planner_thread,
			 void (*lent_work)(void *context, const struct predict_catalogue *catalogue,
					   struct db *db),
			 task_fn done, void *context)
{
	struct loan loan = {planner_thread, lent_work, done, context};
	db_commit(planner_thread->db);
	workers_run(planner_thread->thread, work_on_loan, end_loan, g_memdup2(&loan, sizeof loan));
}

void planner_thread_watch(struct planner_thread *planner_thread,
			  void (*moved)(void *context, const struct moves *moves, int64_t took),
			  void *context)
{
	planner_thread->moved = moved;
	planner_thread->context = context;
}

/* History is only advice, so a damaged one is done without; but a newer one must not be written over. */
static int load_history(struct desk *desk, char **why)
{
	g_autofree char *data = NULL, *cause = NULL;
	gsize size;
	if (!g_file_get_contents(desk->history_path, &data, &size, NULL))
		return 0;
	int error = history_merge(desk->history, data, size, clock_wall(), &cause);
	if (error == -EPROTONOSUPPORT)
		return fail(why, error, "cannot use %s: %s", desk->history_path, cause);
	if (error)
		log_line("cannot use %s: %s; starting a new history", desk->history_path, cause);
	desk->unlinked = true;
	return 0;
}

int planner_thread_new(const struct staging_parts *parts, struct policy *policy, struct planner_thread **out,
		       char **why)
{
	struct db *reader;
	int error = db_open_reader(parts->db_path, &reader, why);
	if (error) {
		policy_free(policy);
		return error;
	}
	struct planner_thread *planner_thread = *out = g_new0(struct planner_thread, 1);
	struct desk *desk = &planner_thread->desk;
	planner_thread->loop = parts->loop;
	planner_thread->db = parts->db;
	desk->db = reader;
	desk->catalogue = file_index_new(reader);
	const struct predict_catalogue *catalogue = file_index_view(desk->catalogue);
	desk->history = history_new(catalogue);
	desk->scans = scans_new(catalogue, desk->history);
	struct planner_host host = {catalogue, history_view(desk->history), placement_estimate, forbids,
				    desk};
	desk->planner = planner_new(&host, policy);
	desk->rules = path_rules_ref(settings_path_rules(parts->settings));
	desk->history_path = g_build_filename(parts->state, "history", NULL);
	if ((error = load_history(desk, why)))
		g_clear_pointer(out, planner_thread_free);
	else
		planner_thread->thread = workers_new(parts->loop, 1);
	return error;
}

void planner_thread_free(struct planner_thread *planner_thread)
{
	struct desk *desk = &planner_thread->desk;
	if (planner_thread->thread) {
		g_clear_pointer(&planner_thread->thread, workers_free);
		loop_drain(planner_thread->loop);
	}
	timer_stop(&planner_thread->timer);
	clear_order(&planner_thread->next);
	planner_free(desk->planner);
	scans_free(desk->scans);
	history_free(desk->history);
	file_index_free(desk->catalogue);
	db_close(desk->db);
	path_rules_unref(desk->rules);
	g_clear_pointer(&desk->roots, g_array_unref);
	g_free(desk->history_path);
	g_free(planner_thread);
}
