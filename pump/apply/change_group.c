#include "pump/apply/change_group.h"

#include <string.h>

#include "common/base/log.h"
#include "pump/apply/apply.h"
#include "pump/apply/recover.h"
#include "pump/base/counters.h"

enum { CHANGES_MAX = 256, BYTES_MAX = 4 * 1024 * 1024 };

struct change_group {
	struct device_state *device_state;
	struct peer *peer;
	bool read_only;
	const atomic_bool *cancelled;
	bool halted; /* all changes are skipped until CHANGE_RESTART; see enum failure */
	atomic_bool any_interrupted;
	int error;

	GQueue gathered;
	uint64_t bytes;
	GHashTable *paths, *folders; /* the gathered changes' paths, and their ancestors */
	GArray *forgotten;
	GQueue synced; /* synced in the export; their results are not yet synced in the intent log */
};

struct change_group *change_group_new(struct device_state *device_state, struct peer *peer, bool read_only,
				      const atomic_bool *cancelled)
{
	struct change_group *group = g_new(struct change_group, 1);
	*group = (struct change_group){
		.device_state = device_state,
		.peer = peer,
		.read_only = read_only,
		.cancelled = cancelled,
		.paths = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
		.folders = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
		.forgotten = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
	};
	g_autoptr(GArray) interrupted = intent_log_interrupted(device_state->intent_log);
	group->any_interrupted = interrupted->len;
	return group;
}

GByteArray *interrupted_message(const GArray *changes)
{
	GByteArray *message = tunnel_message(MSG_INTERRUPTED, 0);
	for (guint i = 0; i < changes->len; i++)
		wire_put_u64(message, g_array_index(changes, uint64_t, i));
	return message;
}

void change_group_free(struct change_group *group)
{
	g_queue_clear_full(&group->synced, (GDestroyNotify)intent_free);
	g_hash_table_unref(group->paths);
	g_hash_table_unref(group->folders);
	g_array_unref(group->forgotten);
	g_free(group);
}

static void dispose(struct intent *intent)
{
	g_clear_pointer(&intent->payload, payload_discard);
	intent_free(intent);
}

/* Sends MSG_FAILED, and frees the intent. */
static void reject(struct change_group *group, struct intent *intent, int error)
{
	enum failure failure = error == -ESTALE		  ? FAILED_STALE
			       : error == CONTENT_DIFFERS ? FAILED_CONTENT
			       : error == BASE_DIFFERS	  ? FAILED_BASE
			       : error == -ECANCELED	  ? FAILED_SKIPPED
							  : FAILED_REFUSED;
	GByteArray *message = tunnel_message(MSG_FAILED, 0);
	wire_put_u64(message, intent->change.id);
	wire_put_u8(message, failure);
	wire_put_u32(message, -error);
	peer_post(group->peer, LANE_NAMES, message);
	group->halted |= (intent->change.flags & CHANGE_LOCKED) != 0;
	counter_add(COUNT_FAILED, 1);
	log_debug("change %" G_GUINT64_FORMAT " (%s, %s) failed: %s", intent->change.id,
		  intent->change.from.path, intent->change.to.path, g_strerror(-error));
	dispose(intent);
}

static int sync_intent_log(struct change_group *group)
{
	int error = intent_log_sync(group->device_state->intent_log);
	if (error || !group->synced.length)
		return error;
	GByteArray *message = tunnel_message(MSG_DURABLE, 0);
	for (struct intent *intent; (intent = g_queue_pop_head(&group->synced)); dispose(intent))
		wire_put_u64(message, intent->change.id);
	peer_post(group->peer, LANE_NAMES, message);
	return 0;
}

static void withdraw_gathered(struct change_group *group)
{
	for (GList *each = group->gathered.head; each; each = each->next)
		intent_log_withdraw(group->device_state->intent_log, each->data);
}

static int record_gathered(struct change_group *group)
{
	for (GList *each = group->gathered.head; each; each = each->next)
		intent_log_add(group->device_state->intent_log, each->data);
	int error = sync_intent_log(group);
	if (error)
		withdraw_gathered(group);
	if (error != -ENOSPC || intent_log_needs_reopening(group->device_state->intent_log))
		return error;
	while (group->gathered.length)
		reject(group, g_queue_pop_head(&group->gathered), error);
	return 0;
}

static void skip_gathered_if_halted(struct change_group *group)
{
	while (group->halted && group->gathered.length)
		reject(group, g_queue_pop_head(&group->gathered), -ECANCELED);
}

/* Withdraws the intent and syncs that before MSG_FAILED, so that recovery never applies a failed change. */
static int fail_first(struct change_group *group, int cause)
{
	const struct intent *first = group->gathered.head->data;
	group->halted = cause == -ESTALE || cause == CONTENT_DIFFERS || first->change.flags & CHANGE_LOCKED;
	if (group->halted)
		withdraw_gathered(group);
	else
		intent_log_withdraw(group->device_state->intent_log, group->gathered.head->data);
	int error = sync_intent_log(group);
	if (error)
		return error;
	reject(group, g_queue_pop_head(&group->gathered), cause);
	skip_gathered_if_halted(group);
	return 0;
}

static void send_interrupted(struct change_group *group)
{
	g_autoptr(GArray) changes = intent_log_interrupted(group->device_state->intent_log);
	group->any_interrupted = changes->len;
	peer_post(group->peer, LANE_NAMES, interrupted_message(changes));
}

/* The device hears that the change has failed, but the intent and its data stay for recovery. */
static int keep_first_for_later(struct change_group *group)
{
	struct intent *intent = g_queue_pop_head(&group->gathered);
	intent_log_set_interrupted(group->device_state->intent_log, intent, clock_wall(), false);
	g_clear_pointer(&intent->payload, payload_free);
	if (intent->change.flags & CHANGE_LOCKED)
		withdraw_gathered(group);
	int error = sync_intent_log(group);
	if (error || group->device_state->lacks_volumes_feature) {
		intent_free(intent);
		return error ? error : CHANGE_INTERRUPTED;
	}
	send_interrupted(group);
	reject(group, intent, -VOLUME_UNAVAILABLE);
	skip_gathered_if_halted(group);
	return 0;
}

static int apply_gathered(struct change_group *group, GQueue *applied)
{
	int error = 0;
	while (!error && group->gathered.length && !*group->cancelled) {
		int outcome = apply_change(group->device_state, group->gathered.head->data);
		if (!outcome)
			g_queue_push_tail(applied, g_queue_pop_head(&group->gathered));
		else if (outcome == -EHOSTDOWN || intent_log_error(group->device_state->intent_log))
			error = outcome;
		else if (outcome == CHANGE_INTERRUPTED)
			error = keep_first_for_later(group);
		else
			error = fail_first(group, outcome);
	}
	counter_add(COUNT_APPLIED, applied->length);
	return error;
}

/* After an error the intents stay in the intent log, for the next connection to recover. */
static int commit_gathered(struct change_group *group)
{
	GQueue applied = G_QUEUE_INIT;
	int error = record_gathered(group);
	if (!error)
		error = apply_gathered(group, &applied);
	int sync_error = dirty_sync(&group->device_state->dirty);
	if (sync_error)
		intent_log_set_lost_writes(group->device_state->intent_log, true);
	if (error || sync_error) {
		g_queue_clear_full(&applied, (GDestroyNotify)intent_free);
		return error ? error : sync_error;
	}
	intent_log_retire(group->device_state->intent_log);
	while (applied.length)
		g_queue_push_tail(&group->synced, g_queue_pop_head(&applied));
	return 0;
}

static void run(struct change_group *group)
{
	if (group->gathered.length && !group->error && !*group->cancelled)
		group->error = commit_gathered(group);
	g_queue_clear_full(&group->gathered, (GDestroyNotify)intent_free);
	g_hash_table_remove_all(group->paths);
	g_hash_table_remove_all(group->folders);
	group->bytes = 0;
	for (guint i = 0; !group->error && i < group->forgotten->len; i++)
		intent_log_forget(group->device_state->intent_log,
				  g_array_index(group->forgotten, uint64_t, i));
	g_array_set_size(group->forgotten, 0);
}

static size_t paths_of(const struct change *change, const char *paths[2])
{
	size_t count = 0;
	if (change->kind != CHANGE_CREATE)
		paths[count++] = change->from.path;
	if (change->kind != CHANGE_STORE && change->kind != CHANGE_SETATTR && change->kind != CHANGE_REMOVE)
		paths[count++] = change->to.path;
	return count;
}

/*
 * Recovery judges each change by what is at its paths. So the changes of a group must not share a path, or
 * depend on each other's result.
 */
static bool can_join(const struct change_group *group, const struct change *change)
{
	const char *paths[2];
	if (group->gathered.length == CHANGES_MAX || group->bytes > BYTES_MAX ||
	    change->flags & CHANGE_RESTART ||
	    (change->kind == CHANGE_RENAME && g_hash_table_contains(group->folders, change->from.path)))
		return false;
	for (size_t i = paths_of(change, paths); i--;)
		if (g_hash_table_contains(group->paths, paths[i]) ||
		    (change->kind == CHANGE_EXCHANGE && g_hash_table_contains(group->folders, paths[i])))
			return false;
	for (GList *each = group->gathered.head; each; each = each->next) {
		const struct change *earlier = &((const struct intent *)each->data)->change;
		uint64_t id = earlier->id;
		/* Below two exchanged folders, a path leads to a file whether or not the exchange was made.
		 */
		if (earlier->kind == CHANGE_EXCHANGE && S_ISDIR(earlier->mode))
			return false;
		/* Recovery does not redo a locked store, so a power cut must not reorder it with its journal.
		 */
		if (earlier->flags & change->flags & CHANGE_LOCKED &&
		    (earlier->kind == CHANGE_STORE || change->kind == CHANGE_STORE))
			return false;
		if (id == change->id || id == change->subject.after || id == change->victim.after)
			return false;
	}
	return true;
}

static void gather(struct change_group *group, struct intent *intent)
{
	const char *paths[2];
	for (size_t i = paths_of(&intent->change, paths); i--;) {
		g_hash_table_add(group->paths, g_strdup(paths[i]));
		for (const char *end = strrchr(paths[i], '/'); end;
		     end = memrchr(paths[i], '/', end - paths[i]))
			if (!g_hash_table_add(group->folders, g_strndup(paths[i], end - paths[i])))
				break;
	}
	group->bytes += intent->change.data_size + g_bytes_get_size(intent->body);
	g_queue_push_tail(&group->gathered, intent);
}

bool change_group_is_interrupted(struct change_group *group, uint64_t change)
{
	g_autoptr(GArray) changes =
		group->any_interrupted ? intent_log_interrupted(group->device_state->intent_log) : NULL;
	for (guint i = 0; changes && i < changes->len; i++)
		if (g_array_index(changes, uint64_t, i) == change)
			return true;
	return false;
}

/* The checks that need no access to the export. Also syncs the spooled data of a store. */
static int precheck(struct change_group *group, struct intent *intent)
{
	const struct change *change = &intent->change;
	if (group->read_only)
		return -EROFS;
	if (change_group_is_interrupted(group, change->id))
		return -VOLUME_UNAVAILABLE;
	if (intent_log_result_count(group->device_state->intent_log) >= RESULTS_MAX)
		return -EDQUOT;
	if (!change->data_size) {
		g_clear_pointer(&intent->payload, payload_discard);
		return 0;
	}
	const struct payload *payload = intent->payload;
	if (payload && payload->error && payload->error != -ENODATA)
		return payload->error;
	if (!payload || payload->error || payload->size != change->data_size)
		return -ECANCELED;
	if (payload->end > change->size)
		return -EINVAL;
	return change->kind == CHANGE_STORE ? payload_sync(payload) : 0;
}

static void answer_again(struct change_group *group, struct intent *intent, GBytes *bytes)
{
	struct result result = result_from(bytes);
	tracker_lock(group->device_state->tracker);
	tracker_notify_result(group->device_state->tracker, group->device_state->device, CALLBACK_APPLIED,
			      &result);
	tracker_unlock(group->device_state->tracker);
	g_queue_push_tail(&group->synced, intent);
}

/* A change that lacks its base comes again at once, so later ones must not overtake it. */
static void reject_untried(struct change_group *group, struct intent *intent, int error)
{
	reject(group, intent, group->halted ? -ECANCELED : error);
	group->halted |= error == BASE_DIFFERS;
}

void change_group_add(struct change_group *group, struct intent *intent)
{
	int precheck_error = group->halted && !(intent->change.flags & CHANGE_RESTART)
				     ? -ECANCELED
				     : precheck(group, intent);
	if (precheck_error || !can_join(group, &intent->change))
		run(group);
	g_autoptr(GBytes) result = intent_log_result(group->device_state->intent_log, intent->change.id);
	if (result)
		run(group);
	if (intent->change.flags & CHANGE_RESTART)
		group->halted = false;
	if (group->error || *group->cancelled)
		intent_free(intent);
	else if (result)
		answer_again(group, intent, result);
	else if (group->halted || precheck_error)
		reject_untried(group, intent, precheck_error);
	else
		gather(group, intent);
}

bool change_group_flush(struct change_group *group)
{
	bool any = group->gathered.length;
	run(group);
	return any;
}

bool change_group_has_interrupted(const struct change_group *group)
{
	return group->any_interrupted;
}

void change_group_recover(struct change_group *group)
{
	struct intent_log *intent_log = group->device_state->intent_log;
	g_autoptr(GArray) before = group->any_interrupted ? intent_log_interrupted(intent_log) : NULL;
	if (!before || group->error || (group->error = recover_intent_log(group->device_state)))
		return;
	GByteArray *durable = tunnel_message(MSG_DURABLE, 0);
	for (guint i = 0; i < before->len; i++) {
		g_autoptr(GBytes) result = intent_log_result(intent_log, g_array_index(before, uint64_t, i));
		if (result)
			wire_put_u64(durable, g_array_index(before, uint64_t, i));
	}
	peer_post(group->peer, LANE_NAMES, durable);
	send_interrupted(group);
}

void change_group_forget(struct change_group *group, uint64_t change)
{
	g_array_append_val(group->forgotten, change);
}

int change_group_finish(struct change_group *group)
{
	run(group);
	if (!group->error && group->synced.length)
		group->error = sync_intent_log(group);
	else
		intent_log_commit(group->device_state->intent_log);
	return group->error;
}
