/* The commands about the link and the log: `sync`, `unmount`, `offline` and `online`; and their status. */
#include <errno.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/metadata/validity.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/unsent.h"
#include "common/base/log.h"
#include "common/base/units.h"

#define REFUSED_HINT "; see 'stagefs unsent' and 'stagefs discard --help'"
enum { REFUSED_LISTED_MAX = 100 };

struct sync_wait {
	struct call *call;
	int64_t mark, shown_at;
	uint64_t bytes, done; /* to send when it began, and the most that has been shown as sent */
	bool unmounting;
	unsigned unblockers; /* unsent changes that might unblock a refused one, at the last retry */
};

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

/* Why some changes up to the mark are still unsent, or NULL if all were sent. */
static char *obstacle(const struct commands *commands, int64_t mark, int error)
{
	if (error == -EHOSTUNREACH)
		return g_strdup_printf("the desktop is out of reach: %s",
				       link_down_reason(commands->parts.link));
	if (error)
		return g_strdup_printf("this laptop cannot write its log: %s", g_strerror(-error));
	struct unsent_obstacle first = unsent_obstacle(commands->parts.log, mark);
	g_autofree char *path = first.refused, *shown = path ? printable(path) : NULL;
	if (first.absent)
		return describe_absence(first.absent);
	if (path)
		return g_strdup_printf("the change to %s was refused: %s" REFUSED_HINT, shown,
				       g_strerror(first.error));
	return first.any_left ? g_strdup("they rest on a change that was refused" REFUSED_HINT) : NULL;
}

static void end_wait(struct commands *commands, struct sync_wait *wait, int error)
{
	g_autofree char *reason = obstacle(commands, wait->mark, error);
	unsigned count = unsent_changes(commands->parts.log);
	g_autofree char *left = g_strdup_printf("%u unsent change%s (%s)", count, count == 1 ? "" : "s",
						format_size(unsent_bytes(commands->parts.log)).text);
	warn_of_conflicts(commands, wait->call);
	if (wait->unmounting)
		fs_expect_unmount(commands->parts.fs);
	if (reason && wait->unmounting)
		call_warn(wait->call, "%s left, to be sent at the next mount, because %s", left, reason);
	if (reason && !wait->unmounting)
		call_fail(wait->call, "%s left, and kept, because %s", left, reason);
	else
		call_finish(wait->call);
	g_free(wait);
}

void check_sync_waits(void *context)
{
	struct commands *commands = context;
	for (unsigned count = commands->sync_waits.length; count--;) {
		struct sync_wait *wait = g_queue_pop_head(&commands->sync_waits);
		int error = sender_reached(commands->parts.sender, wait->mark);
		if (!error && unsent_unblockers(commands->parts.log, wait->mark) < wait->unblockers) {
			wait->unblockers = unsent_unblockers(commands->parts.log, wait->mark);
			sender_retry(commands->parts.sender);
			error = -EAGAIN;
		}
		if (error != -EAGAIN) {
			end_wait(commands, wait, error);
			continue;
		}
		g_queue_push_tail(&commands->sync_waits, wait);
		if (clock_now() - wait->shown_at < 100 * MILLISECOND)
			continue;
		wait->shown_at = clock_now();
		uint64_t left = sender_bytes_left(commands->parts.sender, wait->mark);
		wait->bytes = MAX(wait->bytes, left);
		wait->done = MAX(wait->done, wait->bytes - left);
		unsigned changes = unsent_changes(commands->parts.log);
		g_autofree char *label =
			g_strdup_printf("sending %u change%s", changes, changes == 1 ? "" : "s");
		call_progress(wait->call, label, wait->done, wait->bytes);
	}
}

static void on_cancel(void *context, struct call *call)
{
	struct commands *commands = context;
	for (GList *each = commands->sync_waits.head; each; each = each->next) {
		if (((struct sync_wait *)each->data)->call == call) {
			g_free(each->data);
			g_queue_delete_link(&commands->sync_waits, each);
			return;
		}
	}
}

static void start_wait(struct commands *commands, struct call *call, bool unmounting)
{
	open_write_save_all(commands->parts.log, 0);
	if (unsent_changes(commands->parts.log) && !unmounting)
		link_retry_now(commands->parts.link);
	sender_retry(commands->parts.sender);
	int64_t mark = sender_mark(commands->parts.sender);
	struct sync_wait wait = {
		.call = call,
		.mark = mark,
		.shown_at = clock_now(),
		.bytes = sender_bytes_left(commands->parts.sender, mark),
		.unmounting = unmounting,
		.unblockers = unsent_unblockers(commands->parts.log, mark),
	};
	g_queue_push_tail(&commands->sync_waits, g_memdup2(&wait, sizeof wait));
	call_on_cancel(call, on_cancel, commands);
}

void command_sync(struct commands *commands, struct call *call)
{
	start_wait(commands, call, false);
}

void command_unmount(struct commands *commands, struct call *call)
{
	start_wait(commands, call, true);
}

void command_offline(struct commands *commands, struct call *call)
{
	link_set_offline(commands->parts.link, true);
	call_finish(call);
}

static void end_online(void *context)
{
	g_autofree struct pending_call *dialling = context;
	const struct link *link = dialling->commands->parts.link;
	if (!link_is_up(link))
		call_warn(dialling->call, "not connected yet, and trying on: %s", link_down_reason(link));
	call_finish(dialling->call);
}

void command_online(struct commands *commands, struct call *call)
{
	struct pending_call *dialling = pending_call_new(commands, call);
	link_set_offline(commands->parts.link, false);
	if (link_may_return(commands->parts.link))
		link_await(commands->parts.link, end_online, dialling);
	else
		end_online(dialling);
}

static const char *state_word(const struct commands *commands)
{
	if (!link_is_up(commands->parts.link))
		return link_may_return(commands->parts.link) ? "reintegrating" : "disconnected";
	bool behind = sender_is_reintegrating(commands->parts.sender) ||
		      lister_is_catching_up(commands->parts.lister);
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

/* A pump of the first release has no features, and does not say what it sends with. */
static json_t *describe_bbr(const struct link *link)
{
	const struct welcome *welcome = link_welcome(link);
	return json_pack("{sb so}", "laptop", link_has_bbr(link), "desktop",
			 welcome->features ? json_boolean(welcome->has_bbr) : json_null());
}

static void add_refused(void *list, const char *path, int error)
{
	json_array_append_new(
		list, json_pack("{so so}", "path", json_name(path), "reason", json_name(g_strerror(error))));
}

void describe_syncing(const struct commands *commands, json_t *status)
{
	json_t *refused = json_array();
	json_int_t count = unsent_each_refused(commands->parts.log, REFUSED_LISTED_MAX, add_refused, refused);
	json_object_update_new(
		status, json_pack("{ss so sb s{sf so} s{sI sI sI} so}", "state", state_word(commands),
				  "device", json_name(link_device(commands->parts.link)), "read_only",
				  link_welcome(commands->parts.link)->read_only, "pump", "latency_ms",
				  (double)latency_estimate(link_latency(commands->parts.link)) / MILLISECOND,
				  "trouble", json_name(link_down_reason(commands->parts.link)), "unsent",
				  "changes", (json_int_t)unsent_changes(commands->parts.log), "bytes",
				  (json_int_t)unsent_bytes(commands->parts.log), "refused", count, "refused",
				  refused));
	json_object_set_new(status, "volumes", list_volumes(commands->parts.volumes));
	json_object_set_new(json_object_get(status, "pump"), "unwatched_folders",
			    json_integer(validity_count_unwatched(commands->parts.db)));
	json_object_set_new(json_object_get(status, "pump"), "over_ssh",
			    json_boolean(link_is_over_ssh(commands->parts.link)));
	json_object_set_new(json_object_get(status, "pump"), "connections",
			    json_integer(link_connections(commands->parts.link)));
	json_object_set_new(status, "bbr", describe_bbr(commands->parts.link));
}
