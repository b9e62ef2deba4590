#include "client-proxy/writeback/sender.h"

#include <errno.h>

#include "client-proxy/writeback/cancel.h"
#include "client-proxy/writeback/check.h"
#include "client-proxy/writeback/holds.h"
#include "client-proxy/writeback/merge.h"
#include "client-proxy/writeback/overtake.h"
#include "client-proxy/writeback/resolve.h"
#include "client-proxy/writeback/sender_state.h"
#include "client-proxy/writeback/view.h"
#include "common/base/log.h"

#define STALL_DEADLINE (3 * MINUTE)
#define PACING_MIN (20 * MILLISECOND)
#define RETRY_MIN (10 * SECOND)
#define RETRY_MAX (10 * MINUTE)

static void work(void *context);

void sender_wake(void *context)
{
	struct sender *sender = context;
	timer_within(&sender->work, sender->log->parts.loop, 0, work, sender);
}

void sender_set_maybe_sent(struct sender *sender, struct op *op, bool maybe_sent)
{
	op->maybe_sent = maybe_sent;
	op->interrupted &= maybe_sent;
	if (maybe_sent)
		g_hash_table_replace(sender->maybe_sent, &op->id, op);
	else
		g_hash_table_remove(sender->maybe_sent, &op->id);
}

void sender_retry(struct sender *sender)
{
	QUEUE_EACH(each, &sender->log->ops) {
		struct op *op = each->data;
		op->state = op->state == OP_REFUSED ? OP_WAITING : op->state;
	}
	oplog_rewind(sender->log);
}

static void retry_later(void *context)
{
	struct sender *sender = context;
	sender->retry_delay = MIN(2 * sender->retry_delay, RETRY_MAX);
	sender_retry(sender);
}

void sender_refuse(struct sender *sender, struct op *op, int error)
{
	if (op->error != error) {
		g_autofree char *path = view_path(sender->log, op->ino, VIEW_ALL, NULL);
		log_line("cannot send a change to %s: %s; it is kept", path ? path : "a removed file",
			 g_strerror(error));
	}
	op->state = OP_REFUSED;
	op->error = error;
	op->failures = 0;
	timer_within(&sender->retry, sender->log->parts.loop, sender->retry_delay, retry_later, sender);
}

/* An op is sent only once it would survive a power cut here. If it would not yet, this asks for a sync. */
static bool awaits_sync(const struct oplog *log, const struct op *op)
{
	if (journal_may_send(log->journal, op))
		return false;
	journal_sync_within(log->journal,
			    journal_error(log->journal) ? SECOND : journal_batch_delay(log->journal));
	return true;
}

/* The next op to send, or NULL if there is none for now. */
static struct op *pick(struct sender *sender)
{
	struct oplog *log = sender->log;
	for (struct op *op; (op = log->cursor); log->cursor = op_after(op, IN_LOG)) {
		if (op->state != OP_WAITING || op->open_since)
			continue;
		if (awaits_sync(log, op))
			return NULL;
		enum op_verdict verdict = check_op(log, op);
		if (verdict == VERDICT_READY)
			return op;
		if (verdict == VERDICT_BLOCKED) {
			sender->passed_blocked = true;
		} else if (verdict != VERDICT_SOON && (!lister_is_idle(sender->lister) ||
						       comparisons_are_pending(sender->comparisons))) {
			sender->unresolved = true;
			lister_need_all(sender->lister);
		} else {
			if (!sender->in_flight) {
				resolve_log(log, sender->comparisons);
				journal_sync_within(log->journal, 0);
			}
			return NULL;
		}
	}
	return NULL;
}

/* Returns -EAGAIN if the op is no longer ready: a callback may have come while its data was being sent. */
static int send_change(struct sender *sender, struct op *op)
{
	bool is_similar = deltas_finish(sender->deltas, op);
	if (check_op(sender->log, op) != VERDICT_READY)
		return -EAGAIN;
	holds_mark(sender->log, op);
	g_autoptr(GByteArray) message = tunnel_message(MSG_CHANGE, 0);
	int error = check_put_change(sender->log, op, sender->restart ? CHANGE_RESTART : 0, message);
	if (error)
		return error;
	bases_before_change(sender->bases, op, is_similar);
	link_send(sender->link, LANE_LOG, g_steal_pointer(&message));
	op->state = OP_SENT;
	sender->xattr_bytes = (sender->in_flight ? sender->xattr_bytes : 0) +
			      (op->xattrs ? g_bytes_get_size(op->xattrs) : 0);
	sender->in_flight++;
	sender->restart = false;
	return 0;
}

static bool has_room_for_change(const struct sender *sender)
{
	return sender->in_flight + sender->log->applied.length < CHANGES_IN_FLIGHT_MAX &&
	       (!sender->in_flight || sender->xattr_bytes < UNSPOOLED_MAX);
}

/* Sends the small changes that may overtake the upload. Returns false if one of them waits for room. */
static bool send_ahead(struct sender *sender)
{
	struct oplog *log = sender->log;
	for (struct op *op; (op = overtake_next(log, sender->upload.op)) && !awaits_sync(log, op);) {
		int error = has_room_for_change(sender) ? upload_insert(&sender->upload, sender->link, op)
							: -EAGAIN;
		if (error == -EAGAIN)
			return false;
		bool was_maybe_sent = op->maybe_sent;
		sender_set_maybe_sent(sender, op, true);
		if (error || (error = send_change(sender, op))) {
			sender_set_maybe_sent(sender, op, was_maybe_sent);
			sender_refuse(sender, op, -error);
		}
	}
	return has_room_for_change(sender);
}

static void send_more(struct sender *sender)
{
	if (sender->upload.op && !send_ahead(sender))
		return;
	while (has_room_for_change(sender)) {
		struct op *op = sender->upload.op;
		if (!op && (op = pick(sender))) {
			sender_set_maybe_sent(sender, op, true);
			bool resumes = op->id == sender->resumable;
			upload_start(&sender->upload, op, resumes ? sender->resumable_bytes : 0);
			sender->resumable = op->extents && op->extents->bytes ? 0 : sender->resumable;
		}
		int error = op ? upload_continue(&sender->upload, sender->link, sender->deltas) : -EAGAIN;
		if (op && error == -EAGAIN)
			deltas_look_ahead(sender->deltas, op);
		if (error == -EAGAIN)
			return;
		if (error)
			deltas_reset(sender->deltas);
		sender->upload.op = NULL;
		if (error || (error = send_change(sender, op)))
			sender_set_maybe_sent(sender, op, false);
		if (error && error != -EAGAIN)
			sender_refuse(sender, op, -error);
	}
}

static bool has_lost_last_name(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	struct attr attr;
	return node_ops && node_ops->ops.tail && op_unlinked_ino(node_ops->ops.tail->data) == ino &&
	       view_attr(log, ino, &attr) && !attr.nlink;
}

/*
 * Resumes sending after a failure. A refused change would block a later removal or move of its file for ever,
 * so these are merged first. That was not possible while the change was on its way.
 */
static void end_drain(struct sender *sender)
{
	struct oplog *log = sender->log;
	g_autoptr(GArray) blocked = g_array_new(false, false, sizeof(uint64_t));
	QUEUE_EACH(each, &log->ops) {
		const struct op *op = each->data;
		if (op->state == OP_REFUSED && op_after(op, IN_SUBJECT))
			g_array_append_val(blocked, op->ino);
	}
	int64_t frozen_seq = log->frozen_seq;
	log->frozen_seq = 0;
	for (unsigned i = 0; i < blocked->len; i++) {
		uint64_t ino = g_array_index(blocked, uint64_t, i);
		if (has_lost_last_name(log, ino))
			cancel_unlinked(log, ino);
		else
			cancel_redirect_refused(log, ino);
	}
	log->frozen_seq = frozen_seq;
	sender->draining = false;
	oplog_rewind(log);
}

static void on_stall(void *context)
{
	struct sender *sender = context;
	link_drop(sender->link, "the pump takes no changes; its disk may be stuck");
}

/* Each answer from the pump stops the timer. This restarts it while more answers are due. */
static void watch_for_stall(struct sender *sender)
{
	if (sender->in_flight || sender->upload.op || sender->log->applied.head)
		timer_within(&sender->stall, sender->log->parts.loop, STALL_DEADLINE, on_stall, sender);
}

void sender_note_answer(void *context)
{
	struct sender *sender = context;
	timer_stop(&sender->stall);
	sender_wake(sender);
}

static void work(void *context)
{
	struct sender *sender = context;
	struct oplog *log = sender->log;
	locked_changes_tidy(log);
	if (link_is_up(sender->link) && !state_is_broken(log->db)) {
		if (sender->draining && !sender->in_flight && !sender->awaits_listings)
			end_drain(sender);
		if (!sender->draining && !log->locked_changes.is_paused)
			send_more(sender);
		if (sender->upload.op && sender->upload.limit.rate)
			timer_within(&sender->work, log->parts.loop,
				     MAX(rate_limit_delay(&sender->upload.limit), PACING_MIN), work, sender);
		watch_for_stall(sender);
		if (!sender_reached(sender, log->frozen_seq))
			log->frozen_seq = 0;
		if (sender->backlog_mark && sender_reached(sender, sender->backlog_mark) != -EAGAIN)
			sender->backlog_mark = 0;
	} else if (link_may_return(sender->link)) {
		link_await(sender->link, sender_wake, sender);
	} else {
		log->frozen_seq = 0;
	}
	observers_notify(&sender->watchers);
}

static void put_held(void *sender, GByteArray *hello)
{
	holds_put(((struct sender *)sender)->log, hello);
}

static bool has_unsent(void *sender)
{
	return ((struct sender *)sender)->log->ops.head;
}

static void on_link(void *context, bool up)
{
	struct sender *sender = context;
	QUEUE_EACH(each, &sender->log->ops) {
		struct op *op = each->data;
		op->state = OP_WAITING;
		op->interrupted &= up; /* the next greeting names them again */
	}
	sender_note_answer(sender);
	comparisons_reset(sender->comparisons);
	sender->sent_before += sender->upload.total;
	sender->upload = (struct op_upload){.limit = sender->upload.limit};
	deltas_reset(sender->deltas);
	bases_reset(sender->bases);
	sender->in_flight = 0;
	sender->draining = sender->restart = sender->unresolved = sender->awaits_listings = false;
	sender->retry_delay = RETRY_MIN;
	sender->resumable = link_welcome(sender->link)->spooled_change;
	sender->resumable_bytes = link_welcome(sender->link)->spooled_bytes;
	sender->backlog_mark =
		up && (sender->log->ops.head || sender->log->applied.head) ? sender_mark(sender) : 0;
	oplog_rewind(sender->log);
}

static void on_volumes(void *context)
{
	struct sender *sender = context;
	oplog_rewind(sender->log);
}

static void on_compared(void *context)
{
	struct sender *sender = context;
	sender->unresolved = false;
	oplog_rewind(sender->log);
}

int64_t sender_mark(struct sender *sender)
{
	struct oplog *log = sender->log;
	if (link_is_up(sender->link) || link_may_return(sender->link))
		log->frozen_seq = log->locked_changes.marked_seq = oplog_mark(log);
	deltas_hurry(sender->deltas, oplog_mark(log));
	journal_sync_within(log->journal, 0);
	sender_wake(sender);
	return oplog_mark(log);
}

static bool awaits_volume(const struct sender *sender, int64_t mark)
{
	const struct oplog *log = sender->log;
	const GPtrArray *volumes = volumes_all(log->parts.volumes);
	bool any = false;
	for (unsigned i = 0; !volumes_all_present(log->parts.volumes) && i < volumes->len; i++)
		any |= volumes_may_return(log->parts.volumes, volumes->pdata[i]);
	for (const GList *each = log->ops.head; any && each && ((struct op *)each->data)->seq <= mark;
	     each = each->next) {
		const struct volume *volume = check_absent_volume(log, each->data);
		if (volume && volumes_may_return(log->parts.volumes, volume))
			return true;
	}
	return false;
}

int sender_reached(const struct sender *sender, int64_t mark)
{
	const struct oplog *log = sender->log;
	const struct op *first = log->ops.head ? log->ops.head->data : NULL;
	bool awaits_durable = log->applied.head && ((struct op *)log->applied.head->data)->seq <= mark;
	if (!awaits_durable && (!first || first->seq > mark))
		return 0;
	if (state_is_broken(log->db) || journal_error(log->journal))
		return state_is_broken(log->db) ? -EIO : journal_error(log->journal);
	if (!link_is_up(sender->link))
		return link_may_return(sender->link) ? -EAGAIN : -EHOSTUNREACH;
	if (awaits_durable || sender->draining || sender->unresolved ||
	    (log->cursor && log->cursor->seq <= mark))
		return -EAGAIN;
	for (const struct op *op = first; sender->in_flight && op && op->seq <= mark;
	     op = op_after(op, IN_LOG))
		if (op->state == OP_SENT)
			return -EAGAIN;
	return awaits_volume(sender, mark) ? -EAGAIN : 0;
}

bool sender_is_reintegrating(const struct sender *sender)
{
	return sender->backlog_mark;
}

uint64_t sender_bytes_left(const struct sender *sender, int64_t mark)
{
	uint64_t left = 0;
	const struct op *first =
		sender->unresolved ? g_queue_peek_head(&sender->log->ops) : sender->log->cursor;
	for (const struct op *op = first; op && op->seq <= mark; op = op_after(op, IN_LOG))
		if (op->extents && op->state == OP_WAITING && !op->open_since && op != sender->upload.op)
			left += op->extents->bytes;
	const struct op *op = sender->upload.op;
	if (op && op->extents && op->seq <= mark)
		left += op->extents->bytes - MIN(op->extents->bytes, sender->upload.sent);
	return left;
}

uint64_t sender_bytes_sent(const struct sender *sender)
{
	return sender->sent_before + sender->upload.total;
}

char *sender_current_path(const struct sender *sender)
{
	return sender->upload.op ? view_path(sender->log, sender->upload.op->ino, VIEW_ALL, NULL) : NULL;
}

void sender_watch(struct sender *sender, task_fn changed, void *context)
{
	observers_add(&sender->watchers, (observer_fn)changed, context);
}

void sender_unwatch(struct sender *sender, const void *context)
{
	observers_remove(&sender->watchers, context);
}

static void follow_settings(void *context)
{
	struct sender *sender = context;
	const struct values *values = settings_values(sender->settings);
	link_set_log_first(sender->link, values->write_policy != WRITE_TRICKLE);
	rate_limit_set(&sender->upload.limit, values->upload_rate, RATE_BURST);
	sender_wake(sender);
}

struct sender *sender_new(struct oplog *log, struct lister *lister, struct settings *settings)
{
	struct sender *sender = g_new(struct sender, 1);
	*sender = (struct sender){
		.log = log,
		.link = log->parts.link,
		.lister = lister,
		.settings = settings,
		.comparisons = comparisons_new(log, lister, on_compared, sender),
		.maybe_sent = g_hash_table_new(g_int64_hash, g_int64_equal),
		.durable = g_byte_array_new(),
		.forgettable = g_byte_array_new(),
	};
	sender->bases = bases_new(log);
	sender->deltas = deltas_new(log, sender->bases, sender_note_answer, sender);
	for (int applied = 0; applied < 2; applied++)
		QUEUE_EACH(each, applied ? &log->applied : &log->ops)
			sender_set_maybe_sent(sender, each->data, ((struct op *)each->data)->maybe_sent);
	log->changed = sender_wake;
	log->sender = sender;
	answers_listen(sender);
	link_set_sender(sender->link, &(struct link_sender){put_held, has_unsent, sender_wake, sender});
	link_watch(sender->link, on_link, sender);
	volumes_watch(log->parts.volumes, on_volumes, sender);
	settings_watch(settings, follow_settings, sender);
	follow_settings(sender);
	merge_recover(log);
	return sender;
}

void sender_free(struct sender *sender)
{
	link_unwatch(sender->link, sender);
	volumes_unwatch(sender->log->parts.volumes, sender);
	settings_unwatch(sender->settings, sender);
	comparisons_free(sender->comparisons);
	deltas_free(sender->deltas);
	bases_free(sender->bases);
	timer_stop(&sender->work);
	timer_stop(&sender->retry);
	timer_stop(&sender->stall);
	g_hash_table_unref(sender->maybe_sent);
	g_byte_array_unref(sender->durable);
	g_byte_array_unref(sender->forgettable);
	observers_clear(&sender->watchers);
	g_free(sender);
}
