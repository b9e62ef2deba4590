#include "client-proxy/commands/discarding.h"

#include <string.h>

#include "client-proxy/control/discard_messages.h"
#include "client-proxy/writeback/discard.h"
#include "client-proxy/writeback/salvage.h"
#include "client-proxy/writeback/view.h"
#include "common/base/log.h"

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

static void explain(const struct oplog *log, struct call *call, const struct discard_plan *plan)
{
	const char *path = *call_operands(call)[0] ? call_operands(call)[0] : ".";
	const char *culprit = *plan->culprit ? plan->culprit : ".";
	struct link *link = log->parts.link;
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
			culprit, link_trouble(link));
}

/* Ends the call and returns NULL if there is an obstacle. */
static struct discard_plan *make_plan(const struct oplog *log, struct call *call)
{
	if (!call_operands(call)[0]) {
		call_fail(call, "'discard' needs PATH");
		return NULL;
	}
	struct discard_plan *plan =
		discard_plan_new(log, call_operands(call)[0], call_option(call, "recursive") != NULL);
	if (!plan->obstacle)
		return plan;
	explain(log, call, plan);
	discard_plan_free(plan);
	return NULL;
}

/* One file is saved as the place itself, and more than one in a folder. No two get the same name. */
static const char *name_to_save(const struct discard_plan *plan, const char *path, const struct op *op,
				GHashTable *taken)
{
	const char *own = op_paths_of_node(plan->paths, op->ino), *inside = discard_path_inside(path, own);
	if (!inside && (S_ISDIR(op->mode) || plan->to_save->len == 1))
		return "";
	const char *stem = inside ? inside : strrchr(own, '/') ? strrchr(own, '/') + 1 : own;
	char *name = g_strdup(stem);
	for (unsigned number = 2; !S_ISDIR(op->mode) && g_hash_table_contains(taken, name); number++) {
		g_free(name);
		name = g_strdup_printf("%s.%u", stem, number);
	}
	g_hash_table_add(taken, name);
	return name;
}

static void plan_command(void *context, struct call *call)
{
	const struct oplog *log = context;
	struct discard_plan *plan = make_plan(log, call);
	if (!plan)
		return;
	g_autoptr(GHashTable) taken = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
	g_autoptr(GByteArray) reply = g_byte_array_new();
	g_autofree char *digest = discard_plan_digest(log, plan);
	uint64_t bytes = 0;
	for (unsigned i = 0; i < plan->to_save->len; i++)
		bytes += salvage_bytes(log, ((struct op *)plan->to_save->pdata[i])->ino);
	wire_put_u8(reply, DISCARD_READY);
	wire_put_string(reply, digest);
	wire_put_u64(reply, bytes);
	for (unsigned i = 0; i < plan->to_save->len; i++) {
		const struct op *op = plan->to_save->pdata[i];
		struct attr attr;
		view_attr(log, op->ino, &attr);
		wire_put_string(reply, name_to_save(plan, call_operands(call)[0], op, taken));
		wire_put_u64(reply, op->ino);
		wire_put_u32(reply, attr.mode);
		wire_put_u64(reply, attr.size);
		wire_put_u64(reply, attr.mtime);
		wire_put_string(reply, op->target ? op->target : "");
	}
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

static void read_command(void *log, struct call *call)
{
	const char *const *operands = call_operands(call);
	guint64 ino, offset;
	if (operands[0] && operands[1] &&
	    g_ascii_string_to_unsigned(operands[0], 10, 1, INT64_MAX, &ino, NULL) &&
	    g_ascii_string_to_unsigned(operands[1], 10, 0, INT64_MAX, &offset, NULL))
		salvage_read(log, ino, offset, on_piece, call);
	else
		call_fail(call, "'discard read' needs an inode number and an offset");
}

struct dropping {
	struct oplog *log;
	struct call *call;
};

static void on_synced(void *context, int error)
{
	g_autofree struct dropping *dropping = context;
	call_warn_unsaved(dropping->call, error);
	dropping->log->observer.flush(dropping->log->observer.context, dropping->call);
}

static void drop_command(void *context, struct call *call)
{
	struct oplog *log = context;
	struct discard_plan *plan = make_plan(log, call);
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
	journal_sync(log->journal, on_synced,
		     g_memdup2(&(struct dropping){log, call}, sizeof(struct dropping)));
}

void discarding_serve(struct oplog *log, struct control *control)
{
	control_add(control, "discard plan", plan_command, log);
	control_add(control, "discard read", read_command, log);
	control_add(control, "discard drop", drop_command, log);
}
