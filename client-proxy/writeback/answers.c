/* Takes the pump's answers to changes, and tells it when it may forget them. */
#include <errno.h>

#include "client-proxy/writeback/holds.h"
#include "client-proxy/writeback/results.h"
#include "client-proxy/writeback/sender_state.h"
#include "client-proxy/writeback/view.h"

enum { FAILURES_MAX = 4 };

static struct op *find_maybe_sent(const struct sender *sender, uint64_t id)
{
	return g_hash_table_lookup(sender->maybe_sent, &id);
}

static void on_result(void *context, const struct callback *callback)
{
	struct sender *sender = context;
	const struct result *result = &callback->result;
	struct op *op = find_maybe_sent(sender, result->change);
	if (!op)
		return;
	if (callback->kind == CALLBACK_TORN) {
		results_take_torn(sender->log, op, &result->subject);
		return;
	}
	if (op->state == OP_APPLIED) {
		results_take_again(sender->log, op, result);
		return;
	}
	sender->in_flight -= op->state == OP_SENT;
	if (op == sender->upload.op)
		sender->upload.op = NULL;
	holds_note_applied(sender->log, op);
	results_take(sender->log, sender->lister, op, result);
	if (!sender->in_flight && sender->passed_blocked) {
		sender->passed_blocked = false;
		oplog_rewind(sender->log);
	}
	sender_note_answer(sender);
}

static void doubt_listings(struct sender *sender, const struct op *op)
{
	const uint64_t folders[] = {op->from.folder, op->to.folder, op->ino, op->victim,
				    mirror_parent(sender->log->db, op->ino)};
	for (size_t i = 0; i < G_N_ELEMENTS(folders); i++)
		lister_invalidate(sender->lister, folders[i]);
}

static bool suspect_volume(struct sender *sender, const struct op *op)
{
	uint64_t top = mirror_find(sender->log->db, view_volume(sender->log, op->ino)->root);
	return volumes_suspect(sender->log->parts.volumes, top) || op->interrupted;
}

static void on_interrupted(void *context, struct reader *body)
{
	struct sender *sender = context;
	g_autoptr(GHashTable) named = g_hash_table_new(NULL, NULL);
	while (wire_more(body))
		g_hash_table_add(named, find_maybe_sent(sender, wire_get_u64(body)));
	g_autoptr(GList) ops = g_hash_table_get_values(sender->maybe_sent);
	for (GList *each = ops; each && !body->failed; each = each->next) {
		struct op *op = each->data;
		if (g_hash_table_contains(named, op))
			op->interrupted = true;
		else if (op->interrupted && op->state != OP_SENT && op->state != OP_APPLIED)
			sender_set_maybe_sent(sender, op, false);
	}
	oplog_rewind(sender->log);
}

static void on_failed(void *context, struct reader *body)
{
	struct sender *sender = context;
	struct op *op = find_maybe_sent(sender, wire_get_u64(body));
	uint8_t failure = wire_get_u8(body);
	uint32_t error = wire_get_u32(body);
	wire_require(body, op && op->state == OP_SENT);
	if (body->failed || !op)
		return;
	sender_set_maybe_sent(sender, op, op->interrupted);
	op->state = OP_WAITING;
	sender->in_flight--;
	bool is_first = !sender->draining;
	sender->draining = sender->restart = true;
	deltas_reset(sender->deltas);
	if (sender->upload.op) {
		sender->resumable = sender->upload.op->id;
		sender->resumable_bytes = sender->upload.sent;
		sender_set_maybe_sent(sender, g_steal_pointer(&sender->upload.op), false);
	}
	if (failure == FAILED_REFUSED && error == VOLUME_UNAVAILABLE && suspect_volume(sender, op)) {
		sender_note_answer(sender);
		return;
	}
	if (failure == FAILED_CONTENT) {
		mirror_set_rewritten(sender->log->parts.mirror, op->victim ? op->victim : op->ino);
		failure = FAILED_STALE;
	}
	if (failure == FAILED_STALE) {
		sender->awaits_listings = true;
		doubt_listings(sender, op);
		lister_need_all(sender->lister);
	}
	if (failure == FAILED_BASE && op->base_failures < BASE_FAILURES_MAX)
		op->base_failures++;
	else if (failure == FAILED_REFUSED)
		sender_refuse(sender, op, error && error < 512 ? (int)error : EIO);
	else if (is_first && ++op->failures >= FAILURES_MAX)
		sender_refuse(sender, op, failure == FAILED_STALE ? ESTALE : EIO);
	sender_note_answer(sender);
}

/* The pump may forget a change only when no power cut here can bring it back into the log. */
static void on_durable(void *context, struct reader *body)
{
	struct sender *sender = context;
	for (uint64_t id; wire_more(body) && (id = wire_get_u64(body));) {
		struct op *op = find_maybe_sent(sender, id);
		if (op && op->state != OP_APPLIED)
			continue;
		wire_put_u64(sender->durable, id);
		if (op) {
			sender_set_maybe_sent(sender, op, false);
			oplog_drop(sender->log, op);
		}
	}
	journal_sync_within(sender->log->journal, journal_batch_delay(sender->log->journal));
	sender_note_answer(sender);
}

static bool on_syncing(void *context)
{
	struct sender *sender = context;
	struct oplog *log = sender->log;
	wire_put_raw(sender->forgettable, sender->durable->data, sender->durable->len);
	g_byte_array_set_size(sender->durable, 0);
	/* These ops are sent next. Freeze them, or a file that keeps changing would never be sent. */
	if (link_is_up(sender->link) && log->cursor && !journal_may_send(log->journal, log->cursor))
		log->frozen_seq = log->last_seq;
	return link_is_up(sender->link);
}

static void on_synced(void *context)
{
	struct sender *sender = context;
	if (!journal_error(sender->log->journal)) {
		if (sender->forgettable->len && link_is_up(sender->link)) {
			GByteArray *message = tunnel_message(MSG_FORGET, 0);
			wire_put_raw(message, sender->forgettable->data, sender->forgettable->len);
			link_send(sender->link, LANE_LOG, message);
		}
		g_byte_array_set_size(sender->forgettable, 0);
	}
	sender_wake(sender);
}

/*
 * After a reconnect, the pump lists the changes that it remembers. An applied op that is not listed was lost,
 * and is sent again. An unapplied op that is not listed never arrived, and may be changed again.
 */
static void on_caught_up(void *context, struct reader *body)
{
	struct sender *sender = context;
	struct oplog *log = sender->log;
	g_autoptr(GHashTable) remembered = g_hash_table_new(NULL, NULL);
	while (wire_more(body))
		g_hash_table_add(remembered, find_maybe_sent(sender, wire_get_u64(body)));
	for (struct op *op = g_queue_peek_head(&log->applied), *next; op && !body->failed; op = next) {
		next = op_after(op, IN_LOG);
		if (g_hash_table_contains(remembered, op))
			continue;
		oplog_detach(log, op);
		op->state = OP_WAITING;
		oplog_attach(log, op);
		journal_mark_applied(log->journal, op);
	}
	QUEUE_EACH(each, &log->ops)
		if (!body->failed && !g_hash_table_contains(remembered, each->data) &&
		    !((struct op *)each->data)->interrupted)
			sender_set_maybe_sent(sender, each->data, false);
}

static void on_spooled(void *context, struct reader *body)
{
	struct sender *sender = context;
	sender->upload.spooled = wire_get_u64(body);
	sender_note_answer(sender);
}

static void on_lister_idle(void *context)
{
	struct sender *sender = context;
	if (sender->unresolved)
		oplog_rewind(sender->log);
	sender->unresolved = sender->awaits_listings = false;
	sender_wake(sender);
}

static bool has_unsent(void *context)
{
	return ((struct sender *)context)->log->ops.length;
}

void answers_listen(struct sender *sender)
{
	journal_set_events(sender->log->journal, &(struct journal_events){on_syncing, on_synced, sender});
	lister_set_sender(sender->lister, on_result, on_lister_idle, has_unsent, sender);
	link_handle(sender->link, MSG_CAUGHT_UP, on_caught_up, sender);
	link_handle(sender->link, MSG_SPOOLED, on_spooled, sender);
	link_handle(sender->link, MSG_FAILED, on_failed, sender);
	link_handle(sender->link, MSG_INTERRUPTED, on_interrupted, sender);
	link_handle(sender->link, MSG_DURABLE, on_durable, sender);
}
