#include "pump/apply/applier.h"

#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/workers.h"
#include "pump/apply/base_files.h"
#include "pump/apply/change_group.h"
#include "pump/apply/device_lock.h"
#include "pump/apply/lock_requests.h"
#include "pump/apply/recover.h"

#define DEVICE_LOCK_TIMEOUT (20 * SECOND)
#define AWAITS_VOLUME                                                                                     \
	"a change waits for a volume that is away, or on a path that is now excluded; see 'stagefs-pump " \
	"volumes' on the desktop"

enum { INBOX_MAX = 4 * UNSPOOLED_MAX, REPORT_EVERY = 512 * 1024 };

struct applier {
	struct applier_host host;
	struct peer *peer;
	struct workers *thread;
	atomic_bool cancelled;
	void (*ready)(void *context, const struct resume_state *resume);
	task_fn gone;
	task_fn recovered;
	bool wants_recovery, is_recovering, had_interrupted;
	void *context;
	GByteArray *inbox; /* u8 type, u32 tag, bytes body... */
	bool busy;
	struct timer start_work;
	struct watch takeover_watch;
	int takeover_fifo;

	/* While `busy`, these belong to the applier's thread. */
	GByteArray *taken;
	GArray *still_held;
	struct folder_lock device_lock;
	struct device_state device_state;
	struct spool *spool;
	struct base_files *bases;
	struct device_locks *locks;
	struct change_group *group;
	uint64_t spooled, reported;
	struct resume_state resume;
	enum refusal refusal;
	char *error_text;
};

static int open_intent_log(struct device_state *device_state, const char *folder, int folder_fd,
			   bool *resumable, char **why)
{
	int error = export_check(tracker_export(device_state->tracker), why);
	if (!error)
		error = intent_log_open(folder, folder_fd, &device_state->intent_log, why);
	if (error)
		return error;
	*resumable = !intent_log_may_have_lost_writes(device_state->intent_log);
	error = recover_intent_log(device_state);
	return error ? fail(why, error, "cannot recover the intent log in %s: %s", folder, g_strerror(-error))
		     : 0;
}

void applier_recover_all(const struct applier_host *host)
{
	struct export *export = tracker_export(host->tracker);
	g_autoptr(GDir) listing = g_dir_open(export_state(export), 0, NULL);
	for (const char *name; listing && (name = g_dir_read_name(listing));) {
		struct device_state device_state = {host->tracker, host->fd_cache,
						    .device = g_ascii_strtoull(name, NULL, 16)};
		g_autofree char *folder = export_device_folder(export, device_state.device);
		g_autofree char *why = NULL;
		bool resumable = true;
		atomic_bool cancelled = false;
		auto_folder_lock device_lock = FOLDER_UNLOCKED;
		if (!g_str_has_suffix(folder, name) ||
		    device_lock_take(folder, 0, &cancelled, &device_lock, &why))
			continue;
		int error = open_intent_log(&device_state, folder, device_lock.folder, &resumable, &why);
		if (error && error != -EHOSTDOWN)
			log_line("%s", why);
		g_autoptr(GArray) interrupted =
			error ? NULL : intent_log_interrupted(device_state.intent_log);
		if (!error && !resumable)
			spool_close(spool_open(device_lock.folder, false, interrupted));
		g_clear_pointer(&device_state.intent_log, intent_log_close);
	}
}

static void attach(void *context)
{
	struct applier *applier = context;
	struct device_state *device_state = &applier->device_state;
	g_autofree char *folder =
		export_device_folder(tracker_export(device_state->tracker), device_state->device);
	bool resumable;
	int error = device_lock_take(folder, DEVICE_LOCK_TIMEOUT, &applier->cancelled, &applier->device_lock,
				     &applier->error_text);
	if (!error)
		error = open_intent_log(device_state, folder, applier->device_lock.folder, &resumable,
					&applier->error_text);
	if (error == -EPROTONOSUPPORT)
		applier->refusal = REFUSED_VERSION;
	if (error)
		return;
	applier->takeover_fifo = device_lock_open_takeover(applier->device_lock.folder);
	GArray *interrupted = intent_log_interrupted(device_state->intent_log);
	applier->spool = spool_open(applier->device_lock.folder, resumable, interrupted);
	applier->bases = base_files_new(tracker_export(device_state->tracker), device_state->fd_cache,
					device_state->device);
	applier->group =
		change_group_new(device_state, applier->peer, applier->host.read_only, &applier->cancelled);
	fd_cache_release_others(device_state->fd_cache, device_state->device, applier->still_held);
	applier->locks =
		lock_table_arrive(applier->host.lock_table, device_state->device, applier->still_held);
	const struct payload *partial = spool_newest(applier->spool);
	applier->resume = (struct resume_state){intent_log_results(device_state->intent_log),
						partial ? partial->change : 0, partial ? partial->size : 0,
						interrupted};
	if (intent_log_error(device_state->intent_log))
		fail(&applier->error_text, 0, "the intent log in %s cannot be read; move that folder aside",
		     folder);
	else if (interrupted->len && device_state->lacks_volumes_feature)
		fail(&applier->error_text, 0, AWAITS_VOLUME);
}

static void detach(void *context)
{
	struct applier *applier = context;
	if (applier->locks) {
		lock_table_leave(g_steal_pointer(&applier->locks), applier->host.grace);
		fd_cache_leave(applier->host.fd_cache, applier->device_state.device, applier->host.grace);
	}
	g_clear_pointer(&applier->group, change_group_free);
	g_clear_pointer(&applier->spool, spool_close);
	g_clear_pointer(&applier->bases, base_files_free);
	g_clear_pointer(&applier->device_state.intent_log, intent_log_close);
	close_fd(&applier->takeover_fifo);
	unlock_folder(&applier->device_lock);
}

static void report_spooled(struct applier *applier)
{
	GByteArray *message = tunnel_message(MSG_SPOOLED, 0);
	wire_put_u64(message, applier->reported = applier->spooled);
	peer_post(applier->peer, LANE_LOG, message);
}

struct change_data {
	uint64_t change, sent_before, offset;
	const uint8_t *bytes;
	size_t size;
};

static struct change_data change_data_get(struct reader *in)
{
	struct change_data data;
	data.change = wire_get_u64(in);
	data.sent_before = wire_get_u64(in);
	data.offset = wire_get_u64(in);
	data.bytes = wire_get_bytes(in, MESSAGE_MAX, &data.size);
	wire_require(in, data.change && data.offset <= (uint64_t)INT64_MAX - data.size);
	return data;
}

static bool wants_data(struct applier *applier, uint64_t change)
{
	return !applier->host.read_only && !change_group_is_interrupted(applier->group, change);
}

static void count_data(struct applier *applier, size_t size)
{
	applier->spooled += size;
	if (applier->spooled - applier->reported >= REPORT_EVERY)
		report_spooled(applier);
}

static void take_data(struct applier *applier, struct reader *body)
{
	struct change_data data = change_data_get(body);
	if (wants_data(applier, data.change))
		spool_add(applier->spool, data.change, data.sent_before, data.offset, data.bytes, data.size);
	count_data(applier, data.size);
}

static void spool_copy(struct applier *applier, const struct change_copy *copy)
{
	g_autofree uint8_t *data = g_malloc(copy->size);
	int error = base_files_read(applier->bases, copy, data);
	/* The client names the base as it will be after the changes that it has sent. */
	if (error && change_group_flush(applier->group))
		error = base_files_read(applier->bases, copy, data);
	if (error) {
		log_debug("cannot take a change's data from %s: %s", copy->path, g_strerror(-error));
		spool_fail(applier->spool, copy->change, BASE_DIFFERS);
	}
	for (size_t at = 0; !error && at < copy->size; at += CHUNK_SIZE)
		spool_add(applier->spool, copy->change, copy->sent_before + at, copy->offset + at, data + at,
			  MIN(copy->size - at, CHUNK_SIZE));
}

static void take_copy(struct applier *applier, struct reader *body)
{
	struct change_copy copy;
	change_copy_get(body, &copy);
	if (wants_data(applier, copy.change))
		spool_copy(applier, &copy);
	count_data(applier, copy.size);
}

/* Each report tells the client that the disk is not stuck. */
static bool show_progress(void *context)
{
	struct applier *applier = context;
	report_spooled(applier);
	return !applier->cancelled;
}

static void take_keep_base(struct applier *applier, struct reader *body)
{
	struct keep_base request;
	keep_base_get(body, &request);
	if (applier->host.read_only)
		return;
	if (request.snapshot)
		change_group_flush(applier->group);
	if (base_files_keep(applier->bases, &request, show_progress, applier) == -ESTALE &&
	    change_group_flush(applier->group))
		base_files_keep(applier->bases, &request, show_progress, applier);
}

static void take_change(struct applier *applier, struct reader *body)
{
	struct intent *intent = intent_new(body->data, body->left);
	intent->payload = spool_take(applier->spool, intent->change.id);
	change_group_add(applier->group, intent);
}

static void take_forget(struct applier *applier, struct reader *body)
{
	while (wire_more(body)) {
		uint64_t change = wire_get_u64(body);
		payload_discard(spool_take(applier->spool, change));
		change_group_forget(applier->group, change);
	}
}

static const char *hold_get(struct reader *in, uint64_t *id)
{
	const char *path = wire_get_string(in, PATH_LENGTH_MAX);
	*id = wire_get_u64(in);
	wire_require(in, path_is_valid(path));
	return path;
}

/* `released` has the ids of earlier RELEASEs that are yet to be carried out. */
static void take_hold(struct applier *applier, struct reader *body, GArray *released)
{
	uint64_t id;
	const char *path = hold_get(body, &id);
	for (guint i = released->len; i--;)
		if (g_array_index(released, uint64_t, i) == id)
			g_array_remove_index_fast(released, i);
	fd_cache_hold_open(applier->host.fd_cache, applier->device_state.device, path, id);
}

static void work(void *context)
{
	struct applier *applier = context;
	g_autoptr(GByteArray) messages = g_steal_pointer(&applier->taken);
	g_autoptr(GArray) released = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	change_group_recover(applier->group);
	for (struct reader in = wire_reader(messages->data, messages->len);
	     wire_more(&in) && !applier->cancelled;) {
		size_t size;
		uint8_t type = wire_get_u8(&in);
		uint32_t tag = wire_get_u32(&in);
		const uint8_t *bytes = wire_get_bytes(&in, MESSAGE_MAX, &size);
		struct reader body = wire_reader(bytes, size);
		if (type == MSG_CHANGE_DATA)
			take_data(applier, &body);
		else if (type == MSG_CHANGE_COPY)
			take_copy(applier, &body);
		else if (type == MSG_KEEP_BASE)
			take_keep_base(applier, &body);
		else if (type == MSG_CHANGE)
			take_change(applier, &body);
		else if (type == MSG_FORGET)
			take_forget(applier, &body);
		else if (type == MSG_HOLD)
			take_hold(applier, &body, released);
		else if (type == MSG_LOCK)
			lock_request_answer(&applier->host, applier->locks, applier->peer, tag, &body);
		else
			g_array_append_vals(released, &(uint64_t){wire_get_u64(&body)}, 1);
	}
	if (applier->reported != applier->spooled)
		report_spooled(applier);
	int error = change_group_finish(applier->group);
	/* Release last, since the change that holds a file may have been in this same group. */
	for (guint i = 0; i < released->len; i++)
		fd_cache_release(applier->device_state.fd_cache, applier->device_state.device,
				 g_array_index(released, uint64_t, i));
	if (error == -EHOSTDOWN)
		fail(&applier->error_text, 0, "the export is away");
	else if (error == CHANGE_INTERRUPTED)
		fail(&applier->error_text, 0, AWAITS_VOLUME);
	else if (error)
		fail(&applier->error_text, 0, "the desktop cannot make changes durable: %s",
		     g_strerror(-error));
}

static void start_work(void *context);

/* Returns whether the session goes on. */
static bool job_over(struct applier *applier)
{
	if (applier->cancelled)
		return false;
	if (applier->error_text) {
		log_line("%s", applier->error_text);
		peer_refuse(applier->peer, applier->refusal, applier->error_text);
		return false;
	}
	applier->busy = false;
	return true;
}

static void worked(void *context)
{
	struct applier *applier = context;
	if (!job_over(applier))
		return;
	if (applier->is_recovering)
		applier->recovered(applier->context);
	/* The volume may have come back before the change was known to be interrupted. */
	applier->wants_recovery |= !applier->had_interrupted && change_group_has_interrupted(applier->group);
	start_work(applier);
}

static void start_work(void *context)
{
	struct applier *applier = context;
	if (applier->busy || (!applier->inbox->len && !applier->wants_recovery))
		return;
	applier->is_recovering = applier->wants_recovery;
	applier->wants_recovery = false;
	applier->had_interrupted = change_group_has_interrupted(applier->group);
	applier->busy = true;
	applier->taken = applier->inbox;
	applier->inbox = g_byte_array_new();
	workers_run(applier->thread, work, worked, applier);
}

static void on_takeover(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct applier *applier = context;
	watch_stop(&applier->takeover_watch);
	peer_refuse(applier->peer, REFUSED_FOR_NOW, "a newer connection of this device has taken over");
}

static void attached(void *context)
{
	struct applier *applier = context;
	if (job_over(applier)) {
		if (applier->takeover_fifo >= 0)
			watch_start(&applier->takeover_watch, applier->host.loop, applier->takeover_fifo,
				    EPOLLIN, on_takeover, applier);
		applier->ready(applier->context, &applier->resume);
	}
	g_clear_pointer(&applier->resume.results, g_ptr_array_unref);
	g_clear_pointer(&applier->resume.interrupted, g_array_unref);
}

struct applier *applier_new(const struct applier_host *host, struct peer *peer, uint64_t device,
			    GArray *still_held,
			    void (*ready)(void *context, const struct resume_state *resume),
			    task_fn recovered, void *context)
{
	struct applier *applier = g_new(struct applier, 1);
	*applier = (struct applier){
		.host = *host,
		.peer = peer_ref(peer),
		.thread = workers_new(host->loop, 1),
		.ready = ready,
		.recovered = recovered,
		.context = context,
		.inbox = g_byte_array_new(),
		.busy = true,
		.takeover_fifo = -1,
		.still_held = still_held,
		.device_lock = FOLDER_UNLOCKED,
		.device_state = {.tracker = host->tracker,
				 .fd_cache = host->fd_cache,
				 .device = device,
				 .lacks_volumes_feature = host->lacks_volumes_feature},
		.refusal = REFUSED_FOR_NOW,
	};
	workers_run(applier->thread, attach, attached, applier);
	return applier;
}

static void detached(void *context)
{
	g_autofree struct applier *applier = context;
	workers_free(applier->thread);
	g_byte_array_unref(applier->inbox);
	g_array_unref(applier->still_held);
	g_free(applier->error_text);
	peer_unref(applier->peer);
	applier->gone(applier->context);
}

void applier_free(struct applier *applier, task_fn gone, void *context)
{
	applier->cancelled = true;
	applier->gone = gone;
	applier->context = context;
	timer_stop(&applier->start_work);
	watch_stop(&applier->takeover_watch);
	workers_run(applier->thread, detach, detached, applier);
}

void applier_recover(struct applier *applier)
{
	if (!change_group_has_interrupted(applier->group) && !applier->wants_recovery) {
		applier->recovered(applier->context);
		return;
	}
	applier->wants_recovery = true;
	start_work(applier);
}

static bool is_well_formed(uint8_t type, struct reader body)
{
	if (type == MSG_CHANGE_DATA)
		change_data_get(&body);
	else if (type == MSG_CHANGE_COPY)
		change_copy_get(&body, &(struct change_copy){0});
	else if (type == MSG_KEEP_BASE)
		keep_base_get(&body, &(struct keep_base){0});
	else if (type == MSG_CHANGE)
		change_get(&body, &(struct change){0});
	else if (type == MSG_HOLD)
		hold_get(&body, &(uint64_t){0});
	else if (type == MSG_LOCK)
		return lock_request_is_well_formed(body);
	else
		return type == MSG_FORGET ? body.left % sizeof(uint64_t) == 0 : body.left == sizeof(uint64_t);
	return wire_done(&body);
}

bool applier_submit(struct applier *applier, uint8_t type, uint32_t tag, struct reader *body)
{
	if (!is_well_formed(type, *body) || applier->inbox->len > INBOX_MAX)
		return false;
	wire_put_u8(applier->inbox, type);
	wire_put_u32(applier->inbox, tag);
	wire_put_bytes(applier->inbox, body->data, body->left);
	timer_within(&applier->start_work, applier->host.loop, 0, start_work, applier);
	return true;
}
