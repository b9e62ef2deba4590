#include "client-proxy/hoard/planner_thread.h"

#include <errno.h>

#include "client-proxy/metadata/file_index.h"
#include "client-proxy/surrogates/placement.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "predict/scans.h"

enum { OPENS_AT_ONCE = 4096, OPENS_WAITING_MAX = 32 * 1024 };
#define OPENS_DELAY (100 * MILLISECOND)

enum event_type { EVENT_NOTICE, EVENT_FETCHED, EVENT_STAGED, EVENT_GONE };

struct event {
	enum event_type type;
	struct predict_event what; /* only EVENT_NOTICE has a kind */
	int pid;
	int64_t time;
};

/* The requests that the thread handles in one job, and their results. */
struct planner_batch {
	GArray *events;
	bool planning, prefetching, reads_mirror, names_changed, flush_opens;
	bool forced;
	uint64_t guesses;
	char **role_names;
	GArray *roots;
	struct policies policies;
	struct path_rules *rules;
	GPtrArray *histories;
	uint64_t room; /* 0 for no plan */
	struct idmap *only;
	void (*saved)(void *context, GBytes *history);
	void *saved_context;
	uint64_t prefetch_room;
	void (*prefetch_planned)(void *context, struct prefetch_plan *plan); /* NULL for no such plan */
	void *prefetch_context;

	struct moves *moves; /* the results start here */
	int64_t took;
	GBytes *history;
	struct prefetch_plan *prefetch_plan;
};

/* Used only by the planner thread while that runs. */
struct planner_state {
	struct db *db;
	struct file_index *index;
	struct history *history;
	struct scans *scans;
	struct planner *planner;
	struct policy *prefetch_policy;
	struct path_rules *rules;
	GArray *roots;
	struct idmap *detached; /* as of the last plan: the files that may have no path */
	char *history_path, *planner_path;
	bool needs_relink; /* names have changed, so the history's paths must be resolved again */
	bool holds_any;	   /* placement_holds_any, as of this job */
};

struct planner_thread {
	struct loop *loop;
	struct db *db;
	struct workers *thread; /* NULL once stopping */
	struct planner_state state;
	struct planner_batch next, current;
	bool planning, prefetching, forced, busy, due;
	uint64_t guesses;
	struct timer timer;
	void (*moved)(void *context, const struct moves *moves, int64_t took);
	void *context;
};

void policies_clear(struct policies *policies)
{
	g_clear_pointer(&policies->staging, policy_free);
	g_clear_pointer(&policies->prefetch, policy_free);
}

static void clear_batch(struct planner_batch *batch)
{
	g_clear_pointer(&batch->events, g_array_unref);
	g_strfreev(batch->role_names);
	g_clear_pointer(&batch->roots, g_array_unref);
	policies_clear(&batch->policies);
	g_clear_pointer(&batch->prefetch_plan, prefetch_plan_free);
	g_clear_pointer(&batch->rules, path_rules_unref);
	g_clear_pointer(&batch->histories, g_ptr_array_unref);
	g_clear_pointer(&batch->only, idmap_free);
	g_clear_pointer(&batch->moves, moves_free);
	g_clear_pointer(&batch->history, g_bytes_unref);
	*batch = (struct planner_batch){0};
}

/* A file with no path cannot be staged, though the mirror keeps it for a while. */
static bool forbids(void *context, uint64_t id)
{
	const struct planner_state *state = context;
	if (!(path_rules_used(state->rules) & NEVER_STAGE) && !idmap_get(state->detached, id))
		return false;
	const struct predict_catalogue *catalogue = file_index_view(state->index);
	g_autofree char *path = catalogue->path(catalogue->self, id);
	return !path || path_rules_match(state->rules, path) & NEVER_STAGE;
}

static void take_changes(struct planner_state *state, struct planner_batch *batch)
{
	planner_set_budget(state->planner, batch->guesses, batch->forced);
	if (batch->policies.staging) {
		planner_set_policy(state->planner, g_steal_pointer(&batch->policies.staging));
		policy_free(state->prefetch_policy);
		state->prefetch_policy = g_steal_pointer(&batch->policies.prefetch);
	}
	if (batch->rules) {
		path_rules_unref(state->rules);
		state->rules = g_steal_pointer(&batch->rules);
	}
	for (guint i = 0; batch->histories && i < batch->histories->len; i++) {
		gsize size;
		const void *data = g_bytes_get_data(batch->histories->pdata[i], &size);
		g_autofree char *why = NULL;
		if (history_merge(state->history, data, size, clock_wall(), &why))
			log_line("another machine's history is left out: %s", why);
	}
	state->needs_relink |= batch->names_changed || batch->histories;
}

/* Flushes the opens so far before it switches, since they belong to the old roles. */
static void take_roles(struct planner_state *state, struct planner_batch *batch)
{
	if (!batch->roots)
		return;
	scans_settle(state->scans, INT64_MAX);
	history_set_roles(state->history, (const char *const *)batch->role_names);
	g_clear_pointer(&state->roots, g_array_unref);
	state->roots = g_steal_pointer(&batch->roots);
	planner_set_roots(state->planner, (void *)state->roots->data, state->roots->len);
}

static void take_event(struct planner_state *state, struct planner_batch *batch, struct event *event)
{
	struct predict_event *what = &event->what;
	if (what->kind == PREDICT_OPENED)
		what->in_scan = scans_opened(state->scans, what->id, what->size, event->pid, event->time);
	else if (what->kind == PREDICT_MISSED || event->type == EVENT_FETCHED)
		what->in_scan = scans_took(state->scans, what->id);
	if (batch->prefetching && event->type == EVENT_NOTICE)
		cache_planner_notice(state->prefetch_policy, file_index_view(state->index),
				     history_view(state->history), what, event->time);
	if (event->type == EVENT_STAGED)
		planner_staged(state->planner, what->id, event->time);
	else if (event->type == EVENT_GONE)
		planner_forget(state->planner, what->id, batch->moves);
	else if (batch->planning && event->type == EVENT_FETCHED)
		planner_fetched(state->planner, what, event->time, batch->moves);
	else if (batch->planning)
		planner_notice(state->planner, what, event->time, batch->moves);
}

static uint64_t forecast(void *context, const struct predict_file *file)
{
	const struct planner_state *state = context;
	return placement_forecast(state->db, file->id, file->size, state->holds_any);
}

static void each_portion(void *state, portion_visit visit, void *context)
{
	placement_each_portion(((struct planner_state *)state)->db, visit, context);
}

static void each_in_use(void *state, portion_visit visit, void *context)
{
	placement_each_in_use(((struct planner_state *)state)->db, visit, context);
}

struct staged_files {
	const struct idmap *only;
	struct idmap *staged;
};

static void count_staged(void *context, uint64_t ino, uint64_t cost)
{
	struct staged_files *files = context;
	if (!files->only || idmap_get(files->only, ino))
		idmap_set(files->staged, ino, planner_cost_value(cost));
}

static void note_detached(void *detached, uint64_t ino)
{
	idmap_set(detached, ino, 1);
}

static void plan(struct planner_state *state, struct planner_batch *batch)
{
	idmap_free(state->detached);
	state->detached = idmap_new();
	file_index_each_detached(state->index, note_detached, state->detached);
	g_autoptr(IdMap) staged = idmap_new();
	placement_each(state->db, count_staged, &(struct staged_files){batch->only, staged});
	planner_plan(state->planner, batch->room, staged, clock_wall(), batch->moves);
}

static void plan_prefetch(const struct planner_state *state, struct planner_batch *batch, bool opens_wait)
{
	int64_t start = clock_now();
	struct prefetch_sources sources = {
		state->db,    state->index, history_view(state->history), state->prefetch_policy,
		state->roots, state->rules};
	batch->prefetch_plan = prefetch_plan_make(&sources, batch->prefetch_room);
	batch->prefetch_plan->is_ageing = opens_wait;
	batch->prefetch_plan->took = clock_now() - start;
}

static void save_bytes(const char *path, GBytes *bytes)
{
	int error = save_file(path, g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes));
	if (error)
		log_line("cannot write %s: %s", path, g_strerror(-error));
}

static void save(const struct planner_state *state, struct planner_batch *batch)
{
	g_autoptr(GBytes) learnt = planner_export(state->planner);
	batch->history = history_export(state->history, HISTORY_MAX);
	save_bytes(state->history_path, batch->history);
	save_bytes(state->planner_path, learnt);
}

static void work(void *context)
{
	struct planner_thread *planner_thread = context;
	struct planner_state *state = &planner_thread->state;
	struct planner_batch *batch = &planner_thread->current;
	int64_t start = clock_now();
	file_index_refresh(state->index);
	state->holds_any = placement_holds_any(state->db);
	batch->moves = moves_new();
	if (batch->room)
		planner_suspend(state->planner);
	take_changes(state, batch);
	for (guint i = 0; batch->events && i < batch->events->len; i++)
		take_event(state, batch, &g_array_index(batch->events, struct event, i));
	take_roles(state, batch);
	bool opens_wait = scans_settle(state->scans, batch->flush_opens ? INT64_MAX : clock_wall());
	if (state->needs_relink && (batch->room || batch->saved || batch->prefetch_planned)) {
		history_relink(state->history);
		state->needs_relink = false;
	}
	if (batch->room) {
		plan(state, batch);
		batch->moves->staleness = opens_wait ? PLAN_AGEING : PLAN_FRESH;
		batch->took = MAX(clock_now() - start, 1);
	}
	if (batch->prefetch_planned)
		plan_prefetch(state, batch, opens_wait);
	if (batch->saved)
		save(state, batch);
}

static void send_batch(void *context);

static void batch_done(void *context)
{
	struct planner_thread *planner_thread = context;
	struct planner_batch *batch = &planner_thread->current;
	if (planner_thread->thread && (batch->planning || batch->room))
		planner_thread->moved(planner_thread->context, batch->moves, batch->took);
	if (planner_thread->thread && batch->saved)
		batch->saved(batch->saved_context, batch->history);
	if (planner_thread->thread && batch->prefetch_planned)
		batch->prefetch_planned(batch->prefetch_context, g_steal_pointer(&batch->prefetch_plan));
	clear_batch(batch);
	planner_thread->busy = false;
	if (planner_thread->due && planner_thread->thread)
		timer_start(&planner_thread->timer, planner_thread->loop, 0, send_batch, planner_thread);
}

/* Hands `next` to the thread, or marks it due if the thread is busy. */
static void send_batch(void *context)
{
	struct planner_thread *planner_thread = context;
	planner_thread->due = planner_thread->busy;
	if (planner_thread->busy)
		return;
	if (planner_thread->next.reads_mirror)
		db_commit(planner_thread->db);
	planner_thread->current = planner_thread->next;
	planner_thread->current.planning = planner_thread->planning;
	planner_thread->current.prefetching = planner_thread->prefetching;
	planner_thread->current.forced = planner_thread->forced;
	planner_thread->current.guesses = planner_thread->guesses;
	planner_thread->next = (struct planner_batch){0};
	planner_thread->busy = true;
	workers_run(planner_thread->thread, work, batch_done, planner_thread);
}

/* Sends the batch in this turn of the loop, after a commit, so that the thread sees the current mirror. */
static void send_soon(struct planner_thread *planner_thread)
{
	planner_thread->next.reads_mirror = true;
	timer_within(&planner_thread->timer, planner_thread->loop, 0, send_batch, planner_thread);
}

static void add_event(struct planner_thread *planner_thread, enum event_type type, struct predict_event what,
		      int pid)
{
	if (!planner_thread->next.events)
		planner_thread->next.events = g_array_new(FALSE, FALSE, sizeof(struct event));
	GArray *events = planner_thread->next.events;
	bool is_read = what.kind == PREDICT_OPENED || what.kind == PREDICT_MISSED || type == EVENT_FETCHED;
	if (events->len >= OPENS_WAITING_MAX && is_read)
		return;
	struct event event = {type, what, pid, clock_wall()};
	g_array_append_val(events, event);
	if (planner_thread->planning && (what.kind == PREDICT_MISSED || what.kind == PREDICT_CHANGED))
		send_soon(planner_thread);
	else if (events->len == 1 || events->len == OPENS_AT_ONCE)
		timer_within(&planner_thread->timer, planner_thread->loop, events->len == 1 ? OPENS_DELAY : 0,
			     send_batch, planner_thread);
}

void planner_thread_notice(struct planner_thread *planner_thread, enum predict_event_kind kind, uint64_t ino,
			   uint64_t size, int pid)
{
	add_event(planner_thread, EVENT_NOTICE, (struct predict_event){kind, ino, size, false}, pid);
}

void planner_thread_fetched(struct planner_thread *planner_thread, uint64_t ino, uint64_t size)
{
	add_event(planner_thread, EVENT_FETCHED, (struct predict_event){.id = ino, .size = size}, 0);
}

void planner_thread_staged(struct planner_thread *planner_thread, uint64_t ino)
{
	add_event(planner_thread, EVENT_STAGED, (struct predict_event){.id = ino}, 0);
}

void planner_thread_forget(struct planner_thread *planner_thread, uint64_t ino)
{
	add_event(planner_thread, EVENT_GONE, (struct predict_event){.id = ino}, 0);
}

void planner_thread_set_budget(struct planner_thread *planner_thread, uint64_t guesses, bool forced)
{
	planner_thread->guesses = guesses;
	planner_thread->forced = forced;
}

void planner_thread_names_changed(struct planner_thread *planner_thread)
{
	planner_thread->next.names_changed = true;
}

void planner_thread_set_planning(struct planner_thread *planner_thread, bool planning)
{
	planner_thread->planning = planning;
}

void planner_thread_set_prefetching(struct planner_thread *planner_thread, bool prefetching)
{
	planner_thread->prefetching = prefetching;
}

void planner_thread_set_roles(struct planner_thread *planner_thread, char **names, GArray *roots)
{
	g_strfreev(planner_thread->next.role_names);
	g_clear_pointer(&planner_thread->next.roots, g_array_unref);
	planner_thread->next.role_names = names;
	planner_thread->next.roots = roots;
	send_batch(planner_thread); /* at once, so that later opens count for the new roles */
}

void planner_thread_set_policy(struct planner_thread *planner_thread, struct policies policies)
{
	policies_clear(&planner_thread->next.policies);
	planner_thread->next.policies = policies;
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
	send_soon(planner_thread);
}

void planner_thread_plan(struct planner_thread *planner_thread, uint64_t room, struct idmap *only,
			 bool flush_opens)
{
	planner_thread->next.room = room;
	planner_thread->next.only = only;
	planner_thread->next.flush_opens |= flush_opens;
	send_soon(planner_thread);
}

void planner_thread_plan_prefetch(struct planner_thread *planner_thread, uint64_t room,
				  void (*planned)(void *context, struct prefetch_plan *plan), void *context)
{
	planner_thread->next.prefetch_room = room;
	planner_thread->next.prefetch_planned = planned;
	planner_thread->next.prefetch_context = context;
	send_soon(planner_thread);
}

void planner_thread_save(struct planner_thread *planner_thread, bool flush_opens,
			 void (*saved)(void *context, GBytes *history), void *context)
{
	planner_thread->next.saved = saved;
	planner_thread->next.saved_context = context;
	planner_thread->next.flush_opens |= flush_opens;
	send_soon(planner_thread);
}

struct planner_job {
	struct planner_thread *planner_thread;
	void (*work)(void *context, const struct predict_catalogue *catalogue, struct db *db);
	task_fn done;
	void *context;
};

static void run_job(void *context)
{
	const struct planner_job *job = context;
	struct planner_state *state = &job->planner_thread->state;
	file_index_refresh(state->index);
	job->work(job->context, file_index_view(state->index), state->db);
}

static void end_job(void *context)
{
	g_autofree struct planner_job *job = context;
	if (job->planner_thread->thread)
		job->done(job->context);
}

void planner_thread_run(struct planner_thread *planner_thread,
			void (*job_work)(void *context, const struct predict_catalogue *catalogue,
					 struct db *db),
			task_fn done, void *context)
{
	struct planner_job job = {planner_thread, job_work, done, context};
	db_commit(planner_thread->db);
	workers_run(planner_thread->thread, run_job, end_job, g_memdup2(&job, sizeof job));
}

void planner_thread_watch(struct planner_thread *planner_thread,
			  void (*moved)(void *context, const struct moves *moves, int64_t took),
			  void *context)
{
	planner_thread->moved = moved;
	planner_thread->context = context;
}

/*
 * The history is only a hint, so a damaged one is ignored. One in a newer format is an error, since we would
 * overwrite it.
 */
static int load_history(struct planner_state *state, char **why)
{
	g_autofree char *data = NULL, *cause = NULL;
	gsize size;
	if (!g_file_get_contents(state->history_path, &data, &size, NULL))
		return 0;
	int error = history_merge(state->history, data, size, clock_wall(), &cause);
	if (error == -EPROTONOSUPPORT)
		return fail(why, error, "cannot use %s: %s", state->history_path, cause);
	if (error)
		log_line("cannot use %s: %s; starting a new history", state->history_path, cause);
	state->needs_relink = true;
	return 0;
}

static void load_planner(struct planner_state *state)
{
	g_autofree char *data = NULL;
	gsize size;
	if (g_file_get_contents(state->planner_path, &data, &size, NULL) &&
	    planner_import(state->planner, data, size))
		log_line("cannot use %s; the planner starts learning again", state->planner_path);
}

int planner_thread_new(const struct hoard_parts *parts, struct policies policies, struct planner_thread **out,
		       char **why)
{
	struct db *reader;
	int error = db_open_reader(parts->db_path, &reader, why);
	if (error) {
		policies_clear(&policies);
		return error;
	}
	struct planner_thread *planner_thread = *out = g_new0(struct planner_thread, 1);
	struct planner_state *state = &planner_thread->state;
	planner_thread->loop = parts->loop;
	planner_thread->db = parts->db;
	state->db = reader;
	state->detached = idmap_new();
	state->index = file_index_new(reader);
	const struct predict_catalogue *catalogue = file_index_view(state->index);
	state->history = history_new(catalogue);
	state->scans = scans_new(catalogue, state->history);
	struct planner_host host = {catalogue, history_view(state->history), forecast, forbids, state};
	state->planner = planner_new(&host, policies.staging);
	state->prefetch_policy = policies.prefetch;
	planner_allow_portions(state->planner, &(struct portion_source){each_portion, each_in_use});
	state->rules = path_rules_ref(settings_path_rules(parts->settings));
	state->history_path = g_build_filename(parts->state, "history", NULL);
	state->planner_path = g_build_filename(parts->state, "planner", NULL);
	load_planner(state);
	if ((error = load_history(state, why)))
		g_clear_pointer(out, planner_thread_free);
	else
		planner_thread->thread = workers_new(parts->loop, 1);
	return error;
}

void planner_thread_free(struct planner_thread *planner_thread)
{
	struct planner_state *state = &planner_thread->state;
	if (planner_thread->thread) {
		g_clear_pointer(&planner_thread->thread, workers_free);
		loop_drain(planner_thread->loop);
	}
	timer_stop(&planner_thread->timer);
	clear_batch(&planner_thread->next);
	planner_free(state->planner);
	policy_free(state->prefetch_policy);
	scans_free(state->scans);
	history_free(state->history);
	file_index_free(state->index);
	idmap_free(state->detached);
	db_close(state->db);
	path_rules_unref(state->rules);
	g_clear_pointer(&state->roots, g_array_unref);
	g_free(state->history_path);
	g_free(state->planner_path);
	g_free(planner_thread);
}
