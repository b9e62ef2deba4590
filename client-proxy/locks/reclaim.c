/*
 * What becomes of locks when the link is lost.
 *
 * The pump keeps them for a while. If it no longer has them, as after a long silence or a restart, they are
 * taken anew. That is as good as having kept them if they are free, and nothing that their programs can have
 * looked at has changed meanwhile. Otherwise they are lost.
 */
#include "client-proxy/locks/internal.h"
#include "client-proxy/writeback/locked_changes.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/view.h"
#include "common/base/log.h"

static void put_holders(void *context, GByteArray *hello)
{
	struct locks *locks = context;
	g_autoptr(GList) files = g_hash_table_get_keys(locks->files);
	for (const GList *file = files; file; file = file->next) {
		QUEUE_EACH(each, &((struct locked_file *)file->data)->holders) {
			const struct holder *holder = each->data;
			if (holder->is_unconfirmed)
				wire_put_u64(hello, holder->id);
		}
	}
}

static void set_unconfirmed(struct holder *holder, bool is_unconfirmed)
{
	struct locks *locks = holder->file->locks;
	locks->unconfirmed += is_unconfirmed - holder->is_unconfirmed;
	holder->is_unconfirmed = is_unconfirmed;
	holder->has_sent_reclaim &= is_unconfirmed;
	holder->has_kept_file &= is_unconfirmed;
	locks->is_disturbed &= locks->unconfirmed > 0;
	locked_changes_pause(locks->parts.log, locks->unconfirmed);
}

static void on_link(void *context, bool up)
{
	struct locks *locks = context;
	locks->outages += !up;
	locks->has_warned = false;
	g_autoptr(GList) files = g_hash_table_get_keys(locks->files);
	for (const GList *each_file = files; each_file; each_file = each_file->next) {
		struct locked_file *file = each_file->data;
		QUEUE_EACH(each, &file->holders)
			if (!up && !lock_set_is_empty(&((struct holder *)each->data)->on_desktop))
				set_unconfirmed(each->data, true);
		desktop_end_flush(file);
		locked_file_wake(file, true);
	}
}

/* A lock may stand for any files. A program can have looked only at those that the kernel knows. */
static void on_mirror(void *context, const struct mirror_change *change)
{
	struct locks *locks = context;
	if (!locks->unconfirmed || change->own || change->first_listing || change->same_version)
		return;
	uint64_t ino = change->event == MIRROR_ENTRY			    ? change->folder
		       : change->event == MIRROR_CONTENT || change->doubted ? change->ino
									    : 0;
	locks->is_disturbed |= inodes_is_known(locks->parts.inodes, ino) ||
			       g_hash_table_contains(locks->files, &ino) ||
			       g_hash_table_contains(locks->files, &change->before);
}

static void lose(struct holder *holder)
{
	struct oplog *log = holder->file->locks->parts.log;
	g_autofree char *name = NULL;
	mirror_last_entry(holder->file->locks->parts.db, holder->file->ino, &name);
	log_line("lost the lock on %s while the link was down; what was changed under it becomes a conflict",
		 name ? name : "a removed file");
	locked_changes_count_lost_holders(log, !holder->is_lost);
	holder->is_lost = true;
	g_autoptr(GList) inos = g_hash_table_get_keys(holder->changed);
	for (const GList *each = inos; each; each = each->next)
		locked_changes_lose(log, *(uint64_t *)each->data);
}

static void on_reclaimed(struct holder *holder, const struct lock_reply *reply)
{
	if (!reply)
		return;
	bool has_lapsed = holder->may_have_lapsed || !reply->was_known;
	if (reply->error || (has_lapsed && holder->file->locks->is_disturbed))
		lose(holder);
	set_unconfirmed(holder, false);
}

static int is_unsent(void *ino, G_GNUC_UNUSED void *value, void *log)
{
	return locked_changes_has(log, *(uint64_t *)ino);
}

void reclaim_keep_file(struct locked_file *file)
{
	struct oplog *log = file->locks->parts.log;
	QUEUE_EACH(each, &file->holders) {
		struct holder *holder = each->data;
		struct attr attr;
		if (!holder->is_unconfirmed || holder->is_lost || holder->has_kept_file ||
		    !g_hash_table_contains(holder->changed, &file->ino) ||
		    !g_hash_table_find(holder->changed, is_unsent, log) || !view_attr(log, file->ino, &attr))
			continue;
		holder->has_kept_file = true;
		locked_changes_add(log, file->ino);
		open_write_truncate(log, file->ino, attr.size);
		open_write_save(log, file->ino);
		db_commit(file->locks->parts.db);
	}
}

void reclaim_holder(struct holder *holder)
{
	const struct locks_parts *parts = &holder->file->locks->parts;
	bool has_unsent = g_hash_table_find(holder->changed, is_unsent, parts->log);
	if (!link_has_feature(parts->link, FEATURE_LOCKS)) {
		lose(holder);
		lock_set_assign(&holder->on_desktop, NULL);
		set_unconfirmed(holder, false);
	} else if (holder->is_lost || (!has_unsent && lock_set_is_empty(&holder->held))) {
		set_unconfirmed(holder, false);
		desktop_release(holder);
	} else {
		holder->may_have_lapsed = holder->has_sent_reclaim;
		holder->has_sent_reclaim = true;
		desktop_ask(holder, LOCK_CATCH_UP, has_unsent ? &holder->on_desktop : &holder->held,
			    (struct lock){0}, on_reclaimed);
	}
}

void reclaim_start(struct locks *locks)
{
	link_set_lock_holders(locks->parts.link, put_holders, locks);
	link_watch(locks->parts.link, on_link, locks);
	mirror_watch(locks->parts.mirror, on_mirror, locks);
}

void reclaim_stop(struct locks *locks)
{
	link_set_lock_holders(locks->parts.link, NULL, NULL);
	link_unwatch(locks->parts.link, locks);
	mirror_unwatch(locks->parts.mirror, locks);
}
