#include "client-proxy/commands/syncing.h"

#include <errno.h>

#include "client-proxy/metadata/trust.h"
#include "client-proxy/writeback/check.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/view.h"
#include "common/base/log.h"
#include "common/base/units.h"

#define WAY_OUT "; see 'stagefs unsent' and 'stagefs discard --help'"
enum { REFUSED_LISTED_MAX = 100 };

struct syncing {
	struct oplog *log;
	struct link *link;
	struct sender *sender;
	struct lister *lister;
	GQueue waits;
};

struct wait {
	struct call *call;
	int64_t mark, shown_at;
	uint64_t bytes; /* unsent when it began */
	bool unmounting;
	unsigned cures; /* how many were unsent when the refused changes were last tried */
};

static unsigned unsent_changes(const struct oplog *log)
{
	return log->ops.length + log->applied.length;
}

/* Changes up to the mark that may give the desktop the space or the permission for one that it refused. */
static unsigned count_cures(const struct oplog *log, int64_t mark)
{
	unsigned count = 0;
	QUEUE_EACH(each, &log->ops) {
		const struct op *op = each->data;
		bool only_adds = (op->kind == CHANGE_CREATE || op->kind == CHANGE_LINK) && !op->victim;
		count += op->seq <= mark && !only_adds;
	}
	return count;
}

static char *refused_path(const struct oplog *log, const struct op *op)
{
	char *path = view_path(log, op->ino, VIEW_ALL, NULL);
	if (!path)
		path = mirror_path(log->db, op->ino);
	return path ? path
		    : g_strdup(op->to.folder	 ? op->to.name
			       : op->from.folder ? op->from.name
						 : "a removed file");
}

static enum volume_state shown_state(const struct volume *volume)
{
	return volume->state == VOLUME_PRESENT && volume_is_absent(volume) ? VOLUME_NOT_ANSWERING
									   : volume->state;
}

static char *describe_absence(const struct volume *volume)
{
	g_autofree char *path = printable(volume->path);
	return g_strdup_printf(
		"the desktop's volume at %s is %s%s", path, volume_state_name(shown_state(volume)),
		volume->state == VOLUME_AWAY ? "; mount it there, or let it go with 'stagefs-pump forget'"
					     : "");
}

/* Why changes up to the mark are left, or NULL if none is. */
static char *obstacle(const struct syncing *syncing, int64_t mark, int error)
{
	if (error == -EHOSTUNREACH)
		return g_strdup_printf("the desktop is out of reach: %s", link_trouble(syncing->link));
	if (error)
		return g_strdup_printf("this laptop cannot write its log: %s", g_strerror(-error));
	QUEUE_EACH(each, &syncing->log->ops) {
		const struct op *op = each->data;
		if (op->seq > mark)
			break;
		const struct volume *absent = check_absent_volume(syncing->log, op);
		if (absent)
			return describe_absence(absent);
		if (op->state != OP_REFUSED)
			continue;
		g_autofree char *path = refused_path(syncing->log, op), *shown = printable(path);
		return g_strdup_printf("the change to %s was refused: %s" WAY_OUT, shown,
				       g_strerror(op->error));
	}
	const struct op *first = g_queue_peek_head(&syncing->log->ops);
	return first && first->seq <= mark ? g_strdup("they rest on a change that was refused" WAY_OUT)
					   : NULL;
}

static void end_wait(struct syncing *syncing, struct wait *wait, int error)
{
	g_autofree char *reason = obstacle(syncing, wait->mark, error);
	unsigned count = unsent_changes(syncing->log);
	g_autofree char *left = g_strdup_printf("%u unsent change%s (%s)", count, count == 1 ? "" : "s",
						format_size(syncing->log->bytes).text);
	if (reason && wait->unmounting)
		call_warn(wait->call, "%s left, to be sent at the next mount, because %s", left, reason);
	if (reason && !wait->unmounting)
		call_fail(wait->call, "%s left, and kept, because %s", left, reason);
	else
		call_finish(wait->call);
	g_free(wait);
}

static void check_waits(void *context)
{
	struct syncing *syncing = context;
	for (unsigned count = syncing->waits.length; count--;) {
		struct wait *wait = g_queue_pop_head(&syncing->waits);
		int error = sender_reached(syncing->sender, wait->mark);
		if (!error && count_cures(syncing->log, wait->mark) < wait->cures) {
			wait->cures = count_cures(syncing->log, wait->mark);
			sender_retry(syncing->sender);
			error = -EAGAIN;
		}
		if (error != -EAGAIN) {
			end_wait(syncing, wait, error);
			continue;
		}
		g_queue_push_tail(&syncing->waits, wait);
		if (clock_now() - wait->shown_at < 100 * MILLISECOND)
			continue;
		wait->shown_at = clock_now();
		uint64_t left = syncing->log->bytes - sender_progress(syncing->sender);
		unsigned changes = unsent_changes(syncing->log);
		g_autofree char *label =
			g_strdup_printf("sending %u change%s", changes, changes == 1 ? "" : "s");
		call_progress(wait->call, label, wait->bytes - MIN(wait->bytes, left), wait->bytes);
	}
}

static void on_cancel(void *context, struct call *call)
{
	struct syncing *syncing = context;
	for (GList *each = syncing->waits.head; each; each = each->next) {
		if (((struct wait *)each->data)->call == call) {
			g_free(each->data);
			g_queue_delete_link(&syncing->waits, each);
			return;
		}
	}
}

static void start_wait(struct syncing *syncing, struct call *call, bool unmounting)
{
	open_write_publish_all(syncing->log, 0);
	if (unsent_changes(syncing->log) && !unmounting)
		link_hurry(syncing->link);
	sender_retry(syncing->sender);
	int64_t mark = sender_mark(syncing->sender);
	struct wait wait = {
		.call = call,
		.mark = mark,
		.shown_at = clock_now(),
		.bytes = syncing->log->bytes,
		.unmounting = unmounting,
		.cures = count_cures(syncing->log, mark),
	};
	g_queue_push_tail(&syncing->waits, g_memdup2(&wait, sizeof wait));
	call_on_cancel(call, on_cancel, syncing);
}

static void sync_command(void *syncing, struct call *call)
{
	start_wait(syncing, call, false);
}

static void unmount_command(void *syncing, struct call *call)
{
	start_wait(syncing, call, true);
}

static void offline_command(void *context, struct call *call)
{
	struct syncing *syncing = context;
	link_set_offline(syncing->link, true);
	call_finish(call);
}

struct dialling {
	struct link *link;
	struct call *call;
};

static void end_online(void *context)
{
	g_autofree struct dialling *dialling = context;
	if (!link_is_up(dialling->link))
		call_warn(dialling->call, "not connected yet, and trying on: %s",
			  link_trouble(dialling->link));
	call_finish(dialling->call);
}

static void online_command(void *context, struct call *call)
{
	struct syncing *syncing = context;
	struct dialling *dialling = g_memdup2(&(struct dialling){syncing->link, call}, sizeof *dialling);
	link_set_offline(syncing->link, false);
	if (link_may_return(syncing->link))
		link_await(syncing->link, end_online, dialling);
	else
		end_online(dialling);
}

static const char *state_word(const struct syncing *syncing)
{
	if (!link_is_up(syncing->link))
		return link_may_return(syncing->link) ? "reintegrating" : "disconnected";
	bool behind = sender_is_reintegrating(syncing->sender) || lister_is_catching_up(syncing->lister);
	return behind ? "reintegrating" : "connected";
}

static json_t *list_volumes(const struct volumes *volumes)
{
	json_t *list = json_array();
	const GPtrArray *all = volumes_all(volumes);
	for (unsigned i = 0; i < all->len; i++) {
		const struct volume *volume = all->pdata[i];
		json_array_append_new(list, json_pack("{so ss}", "path", json_name(volume->path), "state",
						      volume_state_name(shown_state(volume))));
	}
	return list;
}

static void describe(void *context, json_t *status)
{
	struct syncing *syncing = context;
	json_t *refused = json_array();
	json_int_t count = 0;
	QUEUE_EACH(each, &syncing->log->ops) {
		const struct op *op = each->data;
		if (!op->error || count++ >= REFUSED_LISTED_MAX)
			continue;
		g_autofree char *path = refused_path(syncing->log, op);
		json_array_append_new(refused, json_pack("{so so}", "path", json_name(path), "reason",
							 json_name(g_strerror(op->error))));
	}
	json_object_update_new(
		status, json_pack("{ss so sb s{sf so} s{sI sI sI} so}", "state", state_word(syncing),
				  "device", json_name(link_device(syncing->link)), "read_only",
				  link_welcome(syncing->link)->read_only, "pump", "latency_ms",
				  (double)monitor_figure(link_latency(syncing->link)) / MILLISECOND,
				  "trouble", json_name(link_trouble(syncing->link)), "unsent", "changes",
				  (json_int_t)unsent_changes(syncing->log), "bytes",
				  (json_int_t)syncing->log->bytes, "refused", count, "refused", refused));
	json_object_set_new(status, "volumes", list_volumes(syncing->log->parts.volumes));
	json_object_set_new(json_object_get(status, "pump"), "unwatched_folders",
			    json_integer(trust_count_unwatched(syncing->log->db)));
}

struct syncing *syncing_new(struct oplog *log, struct sender *sender, struct lister *lister,
			    struct control *control)
{
	struct syncing *syncing = g_new(struct syncing, 1);
	*syncing = (struct syncing){log, log->parts.link, sender, lister, G_QUEUE_INIT};
	sender_watch(sender, check_waits, syncing);
	control_add(control, "sync", sync_command, syncing);
	control_add(control, "unmount", unmount_command, syncing);
	control_add(control, "offline", offline_command, syncing);
	control_add(control, "online", online_command, syncing);
	control_add_status(control, describe, syncing);
	return syncing;
}

void syncing_free(struct syncing *syncing)
{
	sender_unwatch(syncing->sender, syncing);
	g_free(syncing);
}
