#include "client-proxy/mount/mount.h"

#include <errno.h>
#include <malloc.h>
#include <signal.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "client-proxy/commands/dispatch.h"
#include "client-proxy/control/mount_record.h"
#include "client-proxy/mount/migrations.h"
#include "client-proxy/mount/stranded.h"
#include "client-proxy/notify/alerts.h"
#include "client-proxy/writeback/journal.h"
#include "client-proxy/writeback/open_write.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/units.h"

#define COMMIT_DELAY (500 * MILLISECOND)
#define FINAL_SEND_TIMEOUT (3 * SECOND) /* for the last changes and the history, when the mount ends */
enum { WORKER_THREADS = 2 };

struct mount {
	const struct mount_request *request;
	struct loop *loop;
	struct state state;
	struct identity *identity;
	struct settings *settings;
	struct control *control;
	struct mount_record *record;
	struct workers *workers;
	struct inodes *inodes;
	struct mirror *mirror;
	struct link *link;
	struct volumes *volumes;
	struct lister *lister;
	struct queries *queries;
	struct cache *cache;
	struct pool *pool;
	struct content *content;
	struct oplog *log;
	struct sender *sender;
	struct hoard *hoard;
	struct fs *fs;
	struct commands *commands;
	struct alerts *alerts;

	int signals;
	struct watch signal_watch;
	struct timer commit;
	bool stopping, handed_over, synced;
	int64_t last_mark;
	char *wrong_export; /* the error if the pump turns out to serve another export than before, or NULL */
	char *stranded;	    /* a state folder to take over before mounting, or NULL */
};

static void commit(void *context)
{
	struct mount *mount = context;
	if (db_commit(mount->state.db))
		timer_start(&mount->commit, mount->loop, 4 * COMMIT_DELAY, commit, mount);
}

static void schedule_commit(void *context)
{
	struct mount *mount = context;
	timer_within(&mount->commit, mount->loop, COMMIT_DELAY, commit, mount);
}

static void on_signal(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct mount *mount = context;
	struct signalfd_siginfo signal;
	mount->stopping |= read(mount->signals, &signal, sizeof signal) > 0;
	loop_quit(mount->loop);
}

static void catch_signals(struct mount *mount)
{
	sigset_t stops;
	sigemptyset(&stops);
	sigaddset(&stops, SIGINT);
	sigaddset(&stops, SIGTERM);
	sigaddset(&stops, SIGHUP);
	pthread_sigmask(SIG_BLOCK, &stops, NULL);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	mount->signals = signalfd(-1, &stops, SFD_NONBLOCK | SFD_CLOEXEC);
	watch_start(&mount->signal_watch, mount->loop, mount->signals, EPOLLIN, on_signal, mount);
}

/* Each file that is being written holds a descriptor. */
static void allow_many_files(void)
{
	struct rlimit limit;
	if (getrlimit(RLIMIT_NOFILE, &limit))
		return;
	limit.rlim_cur = limit.rlim_max;
	setrlimit(RLIMIT_NOFILE, &limit);
}

static void quit(void *loop)
{
	loop_quit(loop);
}

/* Runs the loop until `done` or the timeout. Only for starting and stopping. */
static void run_until(struct mount *mount, bool (*done)(struct mount *mount), int64_t timeout)
{
	struct timer tick = {0};
	for (int64_t deadline = clock_now() + timeout; !done(mount) && clock_now() < deadline;) {
		timer_start(&tick, mount->loop, 2 * MILLISECOND, quit, mount->loop);
		loop_run(mount->loop);
	}
	timer_stop(&tick);
}

static void measure(void *context, struct readings *readings)
{
	struct mount *mount = context;
	*readings = (struct readings){
		.pump_latency = link_is_up(mount->link) ? latency_estimate(link_latency(mount->link)) : 0,
		.surrogate_latency = pool_latency(mount->pool),
		.requests = fs_requests(mount->fs),
		.evictions = cache_evictions(mount->cache),
	};
}

/* Identifies a pump: by its public key over TCP, whatever its address; by host and folder over ssh. */
static char *pump_name(const struct source *source)
{
	return source->ssh ? g_strdup(source->name)
			   : g_base64_encode(source->invitation.pump_key, PUBLIC_KEY_SIZE);
}

static char *pump_address(const struct source *source)
{
	return source->ssh ? g_strdup(source->name)
			   : g_strdup_printf("%s %u", source->invitation.host, source->invitation.port);
}

static bool is_stored(struct db *db, const char *key, char *value)
{
	g_autofree char *taken = value, *stored = state_get_text(db, key);
	return !g_strcmp0(stored, taken);
}

static int open_state(struct mount *mount, char **why)
{
	const struct mount_request *request = mount->request;
	g_auto(GStrv) migrations = state_migrations();
	g_autofree char *key = g_build_filename(request->state, "device.key", NULL);
	g_autofree char *settings = g_build_filename(request->state, "settings.conf", NULL);
	int error = state_open(request->state, (const char *const *)migrations, &mount->state, why);
	if (error || (error = identity_load(key, &mount->identity, why)) ||
	    (error = settings_load(settings, request->mountpoint, request->settings, &mount->settings, why)))
		return error;
	struct db *db = mount->state.db;
	db_on_write(db, schedule_commit, mount);
	/* Unsent changes may go to a pump with a new key, provided it is at the old address. */
	if (journal_has_ops(db) && !is_stored(db, "pump", pump_name(request->source)) &&
	    !is_stored(db, "pump address", pump_address(request->source)))
		mount->wrong_export = g_strdup_printf(
			"%s holds unsent changes for another desktop; mount that one with it first, or "
			"name another --state",
			request->state);
	/* They may also go to one that proves to serve the same export. */
	if (mount->wrong_export && !link_stored_export(db).place)
		return fail(why, -EEXIST, "%s", mount->wrong_export);
	return control_open(mount->loop, request->state, &mount->control, why);
}

/* The two ways into a mount: the kernel's requests, and the user's commands. */
static void add_front_ends(struct mount *mount)
{
	const struct mount_request *request = mount->request;
	mount->fs = fs_new(&(struct fs_parts){mount->loop, mount->state.db, mount->settings, mount->link,
					      mount->mirror, mount->inodes, mount->volumes, mount->lister,
					      mount->cache, mount->content, mount->log, mount->sender,
					      mount->hoard, request->uid, request->gid, request->ready,
					      request->context, request->appearance});
	mount->commands = commands_new(
		&(struct commands_parts){request->source->name, request->mountpoint, request->state,
					 mount->loop, mount->state.db, mount->settings, mount->link,
					 mount->volumes, mount->lister, mount->pool, mount->cache,
					 mount->content, mount->log, mount->sender, mount->hoard, mount->fs},
		mount->control);
}

static int create_modules(struct mount *mount, char **why)
{
	const struct mount_request *request = mount->request;
	struct loop *loop = mount->loop;
	struct db *db = mount->state.db;
	mount->workers = workers_new(loop, WORKER_THREADS);
	mount->inodes = inodes_new();
	mount->mirror = mirror_new(db);
	mount->link = link_new(loop, db, request->source, mount->identity,
			       is_stored(db, "pump", pump_name(request->source)));
	if (mount->wrong_export)
		link_require_stored_export(mount->link, mount->wrong_export);
	mount->volumes = volumes_new(loop, db, mount->link);
	mount->lister = lister_new(loop, db, mount->mirror, mount->link, mount->volumes, mount->inodes,
				   mount->settings);
	mount->queries = queries_new(loop, db, mount->link, mount->mirror);
	mount->cache = cache_new(loop, &mount->state, mount->settings);
	struct pool_parts pool = {.loop = loop,
				  .workers = mount->workers,
				  .db = db,
				  .mirror = mount->mirror,
				  .inodes = mount->inodes,
				  .link = mount->link,
				  .lister = mount->lister,
				  .queries = mount->queries,
				  .settings = mount->settings};
	int error = pool_new(&pool, request->surrogates, &mount->pool, why);
	if (error)
		return error;
	mount->content = content_new(
		&(struct content_parts){loop, db, mount->mirror, mount->lister, mount->link, mount->pool,
					mount->cache, mount->settings, mount->volumes, mount->queries});
	mount->log = oplog_new(&(struct oplog_parts){loop, &mount->state, mount->mirror, mount->inodes,
						     mount->link, mount->cache, mount->content,
						     mount->volumes, mount->queries, mount->pool});
	mount->sender = sender_new(mount->log, mount->lister, mount->settings);
	struct hoard_parts hoard = {.loop = loop,
				    .state = request->state,
				    .db_path = mount->state.db_path,
				    .db = db,
				    .mirror = mount->mirror,
				    .lister = mount->lister,
				    .link = mount->link,
				    .content = mount->content,
				    .pool = mount->pool,
				    .settings = mount->settings,
				    .cache = mount->cache,
				    .volumes = mount->volumes};
	if ((error = hoard_new(&hoard, &mount->hoard, why)))
		return error;
	add_front_ends(mount);
	mount->alerts = alerts_new(&(struct alerts_parts){request->mountpoint, loop, mount->settings,
							  mount->link, mount->log, mount->sender});
	settings_follow(mount->settings, loop, request->state, measure, mount);
	return 0;
}

static bool first_attempt_ended(struct mount *mount)
{
	return mount->stopping || !link_may_return(mount->link);
}

/* Only a default state folder that was never used gives way, so that no pins or settings are lost. */
static bool finds_stranded_work(struct mount *mount)
{
	const struct mount_request *request = mount->request;
	g_autofree char *pump = state_get_text(mount->state.db, "pump");
	if (request->is_default_state && !pump && !link_welcome(mount->link)->read_only &&
	    !g_strv_contains(request->fuse_options, "ro"))
		mount->stranded = stranded_find(request->state, link_stored_export(mount->state.db),
						request->source->ssh);
	return mount->stranded;
}

/* Do this before mounting, because the other state folders may lie under the mount point. */
static void make_known(struct mount *mount)
{
	const struct mount_request *request = mount->request;
	known_mounts_record(mount->state.db, request->state, request->mountpoint, request->command);
	db_commit(mount->state.db);
	stranded_warn(request->state, link_stored_export(mount->state.db));
}

/* Waits for the first connection attempt. A paired machine may mount offline, unless the pump rejects it. */
static int await_pump(struct mount *mount, char **why)
{
	const struct source *source = mount->request->source;
	struct db *db = mount->state.db;
	run_until(mount, first_attempt_ended, HOUR);
	if (mount->stopping)
		return fail(why, -EINTR, "interrupted before the pump answered");
	if (link_is_up(mount->link) && finds_stranded_work(mount))
		return -EAGAIN;
	if (link_is_up(mount->link)) {
		g_autofree char *name = pump_name(source), *address = pump_address(source);
		state_set_text(db, "pump", name);
		state_set_text(db, "pump address", address);
		make_known(mount);
		return 0;
	}
	if (link_is_rejected(mount->link) || !is_stored(db, "pump", pump_name(source)))
		return fail(why, -EHOSTUNREACH, "%s", link_down_reason(mount->link));
	log_line("mounting offline: %s", link_down_reason(mount->link));
	make_known(mount);
	return 0;
}

static int attach(struct mount *mount, char **why)
{
	const struct mount_request *request = mount->request;
	mount->record = mount_record_new(request->fsname, request->mountpoint, request->state);
	g_autofree char *fsname = mount->record ? g_strdup(request->fsname) : fsname_of_state(request->state);
	int error = fs_mount(mount->fs, request->mountpoint, fsname, request->fuse_options, why);
	if (!error && mount->record)
		mount_record_publish(mount->record, mount->loop, mount->control, request->uid);
	return error;
}

static void set_flag(void *flag)
{
	*(bool *)flag = true;
}

static bool has_sent_all(struct mount *mount)
{
	return mount->handed_over && pool_standing_order(mount->pool) != STANDING_SENDING &&
	       sender_reached(mount->sender, mount->last_mark) != -EAGAIN &&
	       !fs_is_releasing_locks(mount->fs);
}

static bool is_quiet(struct mount *mount)
{
	return fs_quiesce(mount->fs);
}

static void on_last_sync(void *mount, G_GNUC_UNUSED int error)
{
	((struct mount *)mount)->synced = true;
}

static bool is_synced(struct mount *mount)
{
	return mount->synced && !oplog_is_syncing(mount->log);
}

/*
 * Keeps serving FUSE requests to the end, because a cache invalidation may be waiting for a kernel lock
 * that a request holds.
 */
static void shut_down(struct mount *mount)
{
	open_write_save_all(mount->log, 0);
	mount->last_mark = sender_mark(mount->sender);
	hoard_finish(mount->hoard, set_flag, &mount->handed_over);
	commands_stop(mount->commands);
	pool_flush_standing_order(mount->pool);
	run_until(mount, has_sent_all, FINAL_SEND_TIMEOUT);
	link_set_offline(mount->link, true);
	pool_stop(mount->pool);
	content_stop(mount->content);
	run_until(mount, is_quiet, HOUR);
	g_clear_pointer(&mount->record, mount_record_free);
	fs_unmount(mount->fs);
	open_write_save_all(mount->log, 0);
	oplog_sync(mount->log, on_last_sync, mount);
	run_until(mount, is_synced, HOUR);
}

static void free_modules(struct mount *mount)
{
	if (mount->pool && !mount->fs)
		pool_stop(mount->pool);
	if (mount->link)
		link_set_offline(mount->link, true);
	if (mount->queries)
		queries_stop(mount->queries);
	g_clear_pointer(&mount->control, control_free);
	g_clear_pointer(&mount->alerts, alerts_free);
	g_clear_pointer(&mount->workers, workers_free);
	loop_drain(mount->loop);
	g_clear_pointer(&mount->fs, fs_free);
	g_clear_pointer(&mount->content, content_free);
	g_clear_pointer(&mount->commands, commands_free);
	g_clear_pointer(&mount->hoard, hoard_free);
	g_clear_pointer(&mount->sender, sender_free);
	g_clear_pointer(&mount->log, oplog_free);
	g_clear_pointer(&mount->pool, pool_free);
	g_clear_pointer(&mount->cache, cache_free);
	g_clear_pointer(&mount->queries, queries_free);
	g_clear_pointer(&mount->lister, lister_free);
	g_clear_pointer(&mount->volumes, volumes_free);
	g_clear_pointer(&mount->link, link_free);
	g_clear_pointer(&mount->mirror, mirror_free);
	g_clear_pointer(&mount->inodes, inodes_free);
	g_clear_pointer(&mount->settings, settings_free);
	g_clear_pointer(&mount->identity, identity_free);
	state_close(&mount->state);
	g_free(mount->wrong_export);
	timer_stop(&mount->commit);
	watch_stop(&mount->signal_watch);
	close_fd(&mount->signals);
	loop_free(mount->loop);
}

/*
 * Chunks are made on one thread and freed on another, thousands a second. With one heap that is not handed
 * back at once, each reuses the last one's pages.
 */
static void tune_heap(void)
{
#ifdef M_ARENA_MAX
	mallopt(M_ARENA_MAX, 1);
	mallopt(M_MMAP_THRESHOLD, 2 * MIB);
	mallopt(M_TRIM_THRESHOLD, 4 * MIB);
#endif
}

int mount_run(const struct mount_request *request, char **why)
{
	tune_heap();
	struct mount mount = {.request = request, .loop = loop_new()};
	catch_signals(&mount);
	allow_many_files();
	int error = open_state(&mount, why);
	if (!error && !(error = create_modules(&mount, why))) {
		if (!(error = await_pump(&mount, why)) && !(error = attach(&mount, why)))
			loop_run(mount.loop);
		shut_down(&mount);
	}
	free_modules(&mount);
	g_autofree char *stranded = mount.stranded;
	if (!stranded)
		return error;
	if (mount.stopping)
		return fail(why, -EINTR, "interrupted");
	stranded_take_over(request->state, stranded);
	struct mount_request again = *request;
	again.is_default_state = false;
	return mount_run(&again, why);
}
