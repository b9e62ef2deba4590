/* Talks to the pump about locks. Changes go out before a release, and news comes in before a grant. */
#include "client-proxy/locks/internal.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/unsent.h"

enum { LISTINGS_MAX = 64 }; /* waited for in turn; the crawl fetches the others meanwhile */

static void resume(void *context)
{
	struct locked_file *file = context;
	file->is_busy = false;
	locked_file_wake(file, false);
}

bool desktop_collect_writes(struct holder *holder)
{
	struct locked_file *file = holder->file;
	const struct locks_parts *parts = &file->locks->parts;
	const struct inode *inode = inodes_find(parts->inodes, file->ino);
	if (!file->has_pages && inode && inode->read_write_opens) {
		file->has_pages = file->is_busy = true;
		parts->flush_kernel(parts->kernel, file->ino, resume, file);
		return false;
	}
	file->has_pages = false;
	/* Emptying a journal commits a transaction, so it goes after the writes. */
	g_autoptr(GList) inos = g_hash_table_get_keys(holder->changed);
	for (const GList *each = inos; each; each = each->next)
		open_write_save(parts->log, *(uint64_t *)each->data);
	for (const GList *each = inos; each; each = each->next)
		open_write_confirm(parts->log, *(uint64_t *)each->data);
	open_write_confirm(parts->log, file->ino);
	return true;
}

bool desktop_flush(struct locked_file *file)
{
	const struct locks_parts *parts = &file->locks->parts;
	if (!file->mark) {
		if (!unsent_changes(parts->log))
			return true;
		open_write_save_all(parts->log, 0);
		file->mark = sender_mark(parts->sender);
	}
	return sender_reached(parts->sender, file->mark) != -EAGAIN;
}

void desktop_end_flush(struct locked_file *file)
{
	file->has_pages = false;
	file->mark = 0;
}

static void answer(void *context)
{
	struct locked_file *file = context;
	bool is_current = file->outages == file->locks->outages && link_is_up(file->locks->parts.link);
	if (file->answered)
		file->answered(file->asking, is_current ? &file->reply : NULL);
	resume(file);
}

/* The kernel answers from its own cache for the folders that it knows, so those cannot wait until they are
 * used. */
static void revalidate_known_folders(void *context)
{
	struct locked_file *file = context;
	const struct locks_parts *parts = &file->locks->parts;
	bool may_list = link_is_up(parts->link) && file->listings++ < LISTINGS_MAX;
	uint64_t folder = may_list ? lister_stale_known_folder(parts->lister) : 0;
	if (folder)
		lister_fetch(parts->lister, folder, revalidate_known_folders, file);
	else
		parts->flush_kernel(parts->kernel, 0, answer, file);
}

/*
 * The callbacks have come before the reply. But there are none for a folder that the pump cannot watch, or
 * for a write through mmap. And with coarse timestamps, a recent write may not show in the version.
 */
static void catch_up(struct locked_file *file)
{
	const struct locks_parts *parts = &file->locks->parts;
	struct attr attr;
	mirror_attr(parts->db, file->ino, &attr);
	uint64_t folder = mirror_parent(parts->db, file->ino);
	int64_t good_for;
	bool is_watched = !lister_check(parts->lister, folder, &good_for) && good_for == LISTING_FOR_EVER;
	if (!is_watched && attr.flags & ATTR_RACY && !mirror_is_base(parts->mirror, file->ino))
		mirror_outdate_content(parts->mirror, file->ino);
	file->listings = 0;
	if (folder && (!is_watched || attr.size != file->reply.size || attr.mtime != file->reply.mtime))
		lister_fetch(parts->lister, folder, revalidate_known_folders, file);
	else
		revalidate_known_folders(file);
}

static bool on_reply(void *context, struct reader *body)
{
	struct locked_file *file = context;
	file->reply = (struct lock_reply){0};
	if (body)
		lock_reply_get(body, &file->reply);
	if (!body || body->failed) {
		file->answered = NULL;
		resume(file);
		return false;
	}
	if (!file->reply.error && !(file->flags & LOCK_TEST))
		lock_set_assign(&file->asking->on_desktop, &file->wanted);
	if (file->flags & LOCK_CATCH_UP && (!file->reply.error || file->reply.error == ESTALE))
		catch_up(file);
	else
		answer(file);
	return false;
}

void desktop_ask(struct holder *holder, uint8_t flags, const struct lock_set *wanted, struct lock tested,
		 answer_fn answered)
{
	struct locked_file *file = holder->file;
	const struct locks_parts *parts = &file->locks->parts;
	desktop_end_flush(file);
	file->is_busy = true;
	file->asking = holder;
	file->flags = flags | (holder->is_flock ? LOCK_IS_FLOCK : 0) | (wanted ? 0 : LOCK_TEST);
	file->answered = answered;
	file->outages = file->locks->outages;
	lock_set_assign(&file->wanted, wanted);
	struct attr attr;
	mirror_attr(parts->db, file->ino, &attr);
	g_autofree char *path = mirror_path(parts->db, file->ino);
	GByteArray *message = link_request(parts->link, MSG_LOCK, LANE_URGENT, on_reply, file);
	lock_request_put(message, &(struct lock_request){file->flags, holder->id, path, attr.id, tested,
							 file->wanted});
	link_send(parts->link, LANE_URGENT, message);
}

/* If the link is lost now, the pump may or may not have done it. Either way the locks are not reclaimed. */
void desktop_release(struct holder *holder)
{
	lock_set_assign(&holder->on_desktop, holder->is_lost || holder->is_local ? NULL : &holder->held);
	if (!holder->on_desktop.exclusive->len)
		g_hash_table_remove_all(holder->changed);
	desktop_ask(holder, 0, &holder->on_desktop, (struct lock){0}, NULL);
}
