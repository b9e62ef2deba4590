/* The mount's side of `discard`: see control/discard_messages.h. */
#include "client-proxy/commands/internal.h"
#include "client-proxy/control/discard_messages.h"
#include "client-proxy/writeback/discard.h"
#include "client-proxy/writeback/salvage.h"
#include "client-proxy/writeback/view.h"
#include "common/base/log.h"
#include "common/proto/xattrs.h"

G_GNUC_PRINTF(3, 4)
static void decline(struct call *call, enum discard_answer answer, const char *format, ...)
{
	va_list arguments;
	va_start(arguments, format);
	g_autofree char *text = g_strdup_vprintf(format, arguments);
	va_end(arguments);
	g_autoptr(GByteArray) reply = g_byte_array_new();
	wire_put_u8(reply, answer);
	wire_put_string(reply, text);
	call_data(call, reply);
	call_finish(call);
}

static void explain(const struct link *link, struct call *call, const struct discard_plan *plan)
{
	const char *path = *call_operands(call)[0] ? call_operands(call)[0] : ".";
	const char *culprit = *plan->culprit ? plan->culprit : ".";
	if (plan->obstacle == DISCARD_NOTHING)
		decline(call, DISCARD_REFUSED,
			"%s has no unsent changes; 'stagefs unsent' lists those that do", path);
	else if (plan->obstacle == DISCARD_RENAMED)
		decline(call, DISCARD_REFUSED, "%s was renamed; its changes are listed under %s", path,
			culprit);
	else if (plan->obstacle == DISCARD_ONLY_INSIDE)
		decline(call, DISCARD_REFUSED,
			"%s has no unsent changes of its own; add --recursive for those inside it", path);
	else if (plan->obstacle == DISCARD_OPEN)
		decline(call, DISCARD_AWAIT_CLOSE, "%s is open; close it, and try again", culprit);
	else if (plan->obstacle == DISCARD_INSIDE_ITSELF)
		decline(call, DISCARD_REFUSED,
			"%s cannot move back, because its old folder now lies inside it; discard that move "
			"first",
			culprit);
	else if (link_is_up(link) || link_may_return(link))
		decline(call, DISCARD_AWAIT_PUMP,
			"a change to %s is being sent; try again when 'stagefs sync' has returned", culprit);
	else
		decline(call, DISCARD_REFUSED,
			"a change to %s may have reached the desktop, and only the desktop can tell; "
			"try again when connected (%s)",
			culprit, link_down_reason(link));
}

/* Ends the call and returns NULL if there is an obstacle. */
static struct discard_plan *make_plan(const struct commands *commands, struct call *call)
{
	if (!call_operands(call)[0]) {
		call_fail(call, "'discard' needs PATH");
		return NULL;
	}
	struct discard_plan *plan = discard_plan_new(commands->parts.log, call_operands(call)[0],
						     call_option(call, "recursive") != NULL);
	if (!plan->obstacle)
		return plan;
	explain(commands->parts.link, call, plan);
	discard_plan_free(plan);
	return NULL;
}

struct save_list {
	const struct oplog *log;
	GByteArray *nodes;
	uint64_t bytes;
};

static void put_node(void *context, const struct node_to_save *node)
{
	struct save_list *list = context;
	list->bytes += salvage_bytes(list->log, node->ino);
	wire_put_string(list->nodes, node->name);
	wire_put_u64(list->nodes, node->ino);
	wire_put_u32(list->nodes, node->attr.mode);
	wire_put_u64(list->nodes, node->attr.size);
	wire_put_u64(list->nodes, node->attr.mtime);
	wire_put_string(list->nodes, node->attr.target);
	g_autoptr(GBytes) xattrs = NULL;
	view_xattrs(list->log, node->ino, &xattrs);
	wire_put_bytes(list->nodes, xattrs_reader(xattrs).data, xattrs_reader(xattrs).left);
}

void command_discard_plan(struct commands *commands, struct call *call)
{
	const struct oplog *log = commands->parts.log;
	struct discard_plan *plan = make_plan(commands, call);
	if (!plan)
		return;
	g_autoptr(GByteArray) reply = g_byte_array_new(), nodes = g_byte_array_new();
	g_autofree char *digest = discard_plan_digest(log, plan);
	struct save_list list = {log, nodes, 0};
	discard_plan_each_saved(log, plan, call_operands(call)[0], put_node, &list);
	wire_put_u8(reply, DISCARD_READY);
	wire_put_string(reply, digest);
	wire_put_u64(reply, list.bytes);
	wire_put_raw(reply, nodes->data, nodes->len);
	discard_plan_free(plan);
	call_data(call, reply);
	call_finish(call);
}

static void on_piece(void *call, int error, const struct salvaged *piece)
{
	if (error) {
		call_fail(call, "its unsent data cannot be read: %s", g_strerror(-error));
		return;
	}
	g_autoptr(GByteArray) reply = g_byte_array_new();
	wire_put_u64(reply, piece->offset);
	wire_put_u64(reply, piece->unfetched);
	wire_put_u64(reply, piece->lost);
	wire_put_raw(reply, piece->data, piece->size);
	call_data(call, reply);
	call_finish(call);
}

void command_discard_read(struct commands *commands, struct call *call)
{
	const char *const *operands = call_operands(call);
	guint64 ino, offset;
	if (operands[0] && operands[1] &&
	    g_ascii_string_to_unsigned(operands[0], 10, 1, INT64_MAX, &ino, NULL) &&
	    g_ascii_string_to_unsigned(operands[1], 10, 0, INT64_MAX, &offset, NULL))
		salvage_read(commands->parts.log, ino, offset, on_piece, call);
	else
		call_fail(call, "'discard read' needs an inode number and an offset");
}

static void on_synced(void *context, int error)
{
	g_autofree struct pending_call *dropping = context;
	call_warn_unsaved(dropping->call, error);
	finish_after_kernel(dropping->commands, dropping->call);
}

void command_discard_drop(struct commands *commands, struct call *call)
{
	struct oplog *log = commands->parts.log;
	struct discard_plan *plan = make_plan(commands, call);
	if (!plan)
		return;
	const char *path = *call_operands(call)[0] ? call_operands(call)[0] : ".";
	g_autofree char *digest = discard_plan_digest(log, plan), *shown = printable(path);
	if (g_strcmp0(digest, call_option(call, "digest"))) {
		decline(call, DISCARD_REFUSED, "%s changed while it was being saved; try again", path);
		discard_plan_free(plan);
		return;
	}
	unsigned count = plan->ops->len, copies = discard_apply(log, plan);
	discard_plan_free(plan);
	log_line("discarded %u change%s to %s", count, count == 1 ? "" : "s", path);
	call_print(call, "%s: discarded %u change%s", shown, count, count == 1 ? "" : "s");
	if (copies)
		call_warn(call,
			  "%u other file%s had taken a name that is in use again, and got a new one; "
			  "see 'stagefs conflicts'",
			  copies, copies == 1 ? "" : "s");
	g_autoptr(GByteArray) reply = g_byte_array_new();
	wire_put_u8(reply, DISCARD_READY);
	call_data(call, reply);
	oplog_sync(log, on_synced, pending_call_new(commands, call));
}
