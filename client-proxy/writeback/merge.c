#include "client-proxy/writeback/merge.h"

#include "client-proxy/writeback/cancel.h"
#include "client-proxy/writeback/copies.h"
#include "client-proxy/writeback/internal.h"

/* Each of the store's extents can split one of the target's ranges of zeroes in two. */
static bool has_room_for_zeroes(const struct extents *target, const struct extents *store)
{
	return !target->zeroes->len || !store->keep ||
	       target->zeroes->len + store->zeroes->len + store->ranges->len <= CHANGE_ZEROES_MAX;
}

struct op *merge_target(const struct oplog *log, const struct op *store)
{
	struct op *op = store->kind == CHANGE_STORE ? op_before(store, IN_SUBJECT) : NULL;
	bool is_open_to_merge =
		op && op->ino == store->ino && op->extents && !op->open_since && oplog_is_mutable(log, op);
	return is_open_to_merge && has_room_for_zeroes(op->extents, store->extents) ? op : NULL;
}

bool merge_copies(const struct op *target, const struct op *store)
{
	return target->extents->bytes && extents_span(target->extents).start < store->extents->keep;
}

static bool may_overwrite(const struct op *target, const struct op *store)
{
	return store->extents->bytes &&
	       extents_span(store->extents).start < extents_span(target->extents).end;
}

/*
 * Commits the store before copying. If a kill interrupts the copy, the store covers the half-written bytes.
 */
static int copy_data(struct oplog *log, struct op *target, struct op *store)
{
	/* Half-written bytes in a slot would fail its checksum, as if the power had been cut. */
	int error = may_overwrite(target, store) ? extents_leave_slot(target->extents) : 0;
	/* Saved anew, the target does not count as possibly sent, so merge_recover may still change it. */
	if (!error && may_overwrite(target, store))
		oplog_save(log, target);
	cancel_save_merged(log, store);
	if (!error)
		error = db_commit(log->db);
	if (!error)
		error = extents_copy(target->extents, store->extents);
	extents_close(target->extents);
	return error;
}

static void take_attributes(struct op *target, const struct op *store)
{
	target->flags |= store->flags & (target->kind == CHANGE_STORE ? ~0 : ~CHANGE_FORCE);
	if (store->flags & CHANGE_SET_MODE)
		target->mode = store->mode;
	if (store->flags & CHANGE_SET_ATIME)
		target->atime = store->atime;
	target->mtime = store->mtime;
	target->ctime = store->ctime;
}

bool merge_into(struct oplog *log, struct op *target, struct op *store)
{
	bool copies = merge_copies(target, store);
	if (copies && copy_data(log, target, store))
		return false;
	uint64_t bytes = target->extents->bytes;
	extents_absorb(target->extents, store->extents);
	oplog_account(log, target, target->extents->bytes - bytes);
	if (!copies) {
		journal_retire(log->journal, target->extents);
		target->extents->path = g_steal_pointer(&store->extents->path);
		target->extents->slot = store->extents->slot;
		store->extents->slot = (struct slot){0};
	}
	copies_merge(target, store);
	g_autoptr(GArray) zeroes = g_array_ref(store->extents->zeroes);
	take_attributes(target, store);
	oplog_drop(log, store);
	cancel_save_merged(log, target);
	/* The next write may reuse what the store has cut off the target's file. */
	if (copies && !db_commit(log->db))
		for (unsigned i = 0; i < zeroes->len; i++)
			extents_free_space(target->extents, g_array_index(zeroes, struct extent, i));
	return true;
}

void merge_recover(struct oplog *log)
{
	g_autoptr(GArray) files = g_array_new(false, false, sizeof(uint64_t));
	QUEUE_EACH(each, &log->ops) {
		const struct op *op = each->data;
		if (op->kind == CHANGE_STORE && !op_after(op, IN_SUBJECT))
			g_array_append_val(files, op->ino);
	}
	for (unsigned i = 0; i < files->len; i++) {
		struct op *store = cancel_mutable_tail(log, g_array_index(files, uint64_t, i));
		struct op *target = store ? merge_target(log, store) : NULL;
		if (target && may_overwrite(target, store))
			merge_into(log, target, store);
	}
}
