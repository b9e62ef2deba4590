/* Serves programs' calls, one at a time for each file. */
#include "client-proxy/locks/internal.h"
#include "client-proxy/writeback/locked_changes.h"
#include "client-proxy/writeback/unsent.h"
#include "client-proxy/writeback/view.h"
#include "common/base/log.h"

/* Nothing tells the pump when a lock is released, so a waiter asks again and again. */
#define POLL_MIN (2 * MILLISECOND)
#define POLL_MAX (100 * MILLISECOND)
enum { STALE_TRIES_MAX = 3 };

struct lock_call {
	struct locked_file *file;
	struct lock_arguments arguments;
	lock_done_fn done;
	void *context;
	struct lock_outcome outcome;
	bool is_decided; /* it ends once the desktop has released what the call gave up */
	bool is_waiting, is_cancelled;
	unsigned stale_tries;
};

static void work(void *context);

void locked_file_wake(struct locked_file *file, bool waiters)
{
	while (waiters && file->waiters.length)
		g_queue_push_tail(&file->calls, g_queue_pop_head(&file->waiters));
	timer_within(&file->work, file->locks->parts.loop, 0, work, file);
}

static void wake_waiters(void *file)
{
	locked_file_wake(file, true);
}

static void wake_all(void *context)
{
	struct locks *locks = context;
	g_autoptr(GList) files = g_hash_table_get_keys(locks->files);
	for (const GList *each = files; each; each = each->next)
		locked_file_wake(each->data, false);
}

static void decide(struct lock_call *call, int error)
{
	call->outcome.error = error;
	call->is_decided = true;
	desktop_end_flush(call->file);
}

static void grant(struct lock_call *call, struct holder *holder)
{
	holder->handle = call->arguments.handle ? call->arguments.handle : holder->handle;
	holder_apply(holder, call->arguments.lock);
	decide(call, 0);
	locked_file_wake(call->file, call->arguments.lock.type != EXCLUSIVE_LOCK);
}

/* The first call has found its lock taken. */
static void refuse_or_wait(struct lock_call *call)
{
	struct locked_file *file = call->file;
	if (!call->arguments.waits || file->locks->is_stopped) {
		decide(call, call->arguments.waits ? -EHOSTUNREACH : -EAGAIN);
		return;
	}
	call->is_waiting = true;
	desktop_end_flush(file);
	g_queue_push_tail(&file->waiters, g_queue_pop_head(&file->calls));
}

static int explain(const struct locked_file *file, int error)
{
	if (error == VOLUME_UNAVAILABLE || error == EHOSTDOWN)
		return -EHOSTUNREACH;
	g_autofree char *path = mirror_path(file->locks->parts.db, file->ino);
	log_line("the pump cannot lock %s: %s", path ? path : "a removed file", g_strerror(error));
	return error == ESTALE ? -ESTALE : -ENOLCK;
}

/* A call that is left undecided is served again. What is not granted is a surplus, and so is released. */
static void on_answer(struct holder *holder, const struct lock_reply *reply)
{
	struct locked_file *file = holder->file;
	struct lock_call *call = g_queue_peek_head(&file->calls);
	if (!reply || call->is_cancelled || (reply->error == ESTALE && ++call->stale_tries < STALE_TRIES_MAX))
		return;
	if (reply->error == EAGAIN) {
		file->poll_delay = call->is_waiting ? MIN(2 * file->poll_delay, POLL_MAX) : 0;
		file->poll_delay = MAX(file->poll_delay, POLL_MIN);
		timer_within(&file->poll, file->locks->parts.loop, file->poll_delay, wake_waiters, file);
		refuse_or_wait(call);
	} else if (reply->error) {
		decide(call, explain(file, (int)reply->error));
	} else if (call->arguments.is_test) {
		call->outcome.conflict = reply->conflict;
		decide(call, 0);
	} else {
		grant(call, holder);
	}
}

/* Returns 0 if the pump can be asked, -EINPROGRESS if the file will be woken, or an error. */
static int need_pump(struct locks *locks)
{
	struct link *link = locks->parts.link;
	if (!link_is_up(link) && link_may_return(link)) {
		link_await(link, wake_all, locks);
		return -EINPROGRESS;
	}
	if (!link_is_up(link))
		return -EHOSTUNREACH;
	if (link_has_feature(link, FEATURE_LOCKS))
		return 0;
	if (!locks->has_warned)
		log_line("cannot take a lock: the pump is too old for locks=desktop; upgrade it, or use "
			 "locks=local");
	locks->has_warned = true;
	return -ENOLCK;
}

/*
 * Whether the file is removed for good. One that the desktop removed under unsent changes will be put back.
 * One that was split from the desktop's version has no name either, and no id.
 */
static bool is_removed(const struct locked_file *file)
{
	const struct locks_parts *parts = &file->locks->parts;
	const struct inode *inode = inodes_find(parts->inodes, file->ino);
	struct attr attr;
	g_autofree char *path = view_path(parts->log, file->ino, VIEW_ALL, NULL);
	return !path && ((inode && inode->unlinked) || (!unsent_has_changes(parts->log, file->ino) &&
							mirror_attr(parts->db, file->ino, &attr) && attr.id));
}

/* Before a holder's first lock. Returns as need_pump does. */
static int need_file_on_desktop(struct locked_file *file)
{
	const struct locks_parts *parts = &file->locks->parts;
	if (unsent_has_changes(parts->log, file->ino) && !desktop_flush(file))
		return -EINPROGRESS;
	const struct inode *inode = inodes_find(parts->inodes, file->ino);
	g_autofree char *path = mirror_path(parts->db, file->ino);
	if (inode && inode->became_copy)
		return -ESTALE;
	if (path)
		return 0;
	int error = unsent_error(parts->log, file->ino, file->mark);
	return error ? explain(file, error == -EHOSTUNREACH ? EHOSTDOWN : -error) : -ESTALE;
}

static bool has_too_many(const struct lock_set *set, struct lock lock)
{
	struct lock_set after = {0};
	lock_set_assign(&after, set);
	lock_set_apply(&after, lock);
	bool is_full = MAX(after.shared->len, after.exclusive->len) > LOCK_RANGES_MAX;
	lock_set_assign(&after, set);
	lock_set_add(&after, lock);
	is_full |= MAX(after.shared->len, after.exclusive->len) > LOCK_RANGES_MAX;
	lock_set_clear(&after);
	return is_full;
}

/* Returns 0 or -EINPROGRESS if the call is under way, or an error. */
static int ask_for_lock(struct lock_call *call, struct holder *holder)
{
	struct locked_file *file = call->file;
	int error = need_pump(file->locks);
	if (error || holder->is_lost)
		return error ? error : -EIO;
	if (lock_set_is_empty(&holder->held) && (error = need_file_on_desktop(file)))
		return error;
	struct lock_set wanted = {0};
	lock_set_assign(&wanted, &holder->held);
	lock_set_add(&wanted, call->arguments.lock);
	desktop_ask(holder, LOCK_CATCH_UP, call->arguments.is_test ? NULL : &wanted, call->arguments.lock,
		    on_answer);
	lock_set_clear(&wanted);
	return 0;
}

static bool gives_up_exclusive(const struct holder *holder, const struct lock_arguments *arguments)
{
	struct lock reader = arguments->lock;
	reader.type = SHARED_LOCK;
	return !arguments->is_test && arguments->lock.type != EXCLUSIVE_LOCK && !holder->is_local &&
	       lock_set_conflict(&holder->held, reader).type;
}

/* Returns false if it has to wait. */
static bool serve(struct lock_call *call)
{
	struct locked_file *file = call->file;
	const struct lock_arguments *arguments = &call->arguments;
	struct holder *holder = holder_find(file, arguments->owner, arguments->is_flock);
	holder = holder ? holder : holder_new(file, arguments);
	if (gives_up_exclusive(holder, arguments) && !desktop_collect_writes(holder))
		return false;
	struct lock_outcome conflict = holders_conflict(file, arguments);
	bool gains = !lock_set_covers(&holder->held, arguments->lock);
	int error = 0;
	if (!arguments->is_test && has_too_many(&holder->held, arguments->lock)) {
		error = -ENOLCK;
	} else if (!gains && !arguments->is_test) {
		grant(call, holder);
	} else if (call->is_cancelled) {
		error = -EINTR;
	} else if (arguments->is_flock && !lock_set_is_empty(&holder->held)) {
		/* As on a local disk, the shared lock goes first. Otherwise two that convert would deadlock.
		 */
		if (holder->is_local || !(error = need_pump(file->locks))) {
			holder_apply(holder, UNLOCK_ALL);
			locked_file_wake(file, true);
		}
	} else if (conflict.conflict.type && arguments->is_test) {
		call->outcome = conflict;
		decide(call, 0);
	} else if (conflict.conflict.type) {
		refuse_or_wait(call);
	} else if (holder->is_local || (lock_set_is_empty(&holder->held) && is_removed(file))) {
		holder->is_local = true;
		if (arguments->is_test)
			decide(call, 0);
		else
			grant(call, holder);
	} else {
		error = ask_for_lock(call, holder);
	}
	if (error && error != -EINPROGRESS)
		decide(call, error);
	return error != -EINPROGRESS;
}

/*
 * A change that the desktop has refused would be tried again without the lock, and so would those behind it.
 * They become conflicts at once, before the next holder here can build on them. Returns the error, or 0.
 */
static int give_up_stuck_changes(struct holder *holder)
{
	struct oplog *log = holder->file->locks->parts.log;
	int error = 0;
	g_autoptr(GList) inos = g_hash_table_get_keys(holder->changed);
	for (const GList *each = inos; each && !error; each = each->next)
		error = unsent_error(log, *(uint64_t *)each->data, holder->file->mark);
	if (!error)
		return 0;
	for (const GList *each = inos; each; each = each->next)
		locked_changes_lose(log, *(uint64_t *)each->data);
	sender_retry(holder->file->locks->parts.sender);
	return error;
}

/* Returns false if it has to wait. */
static bool release_surplus(struct holder *holder)
{
	struct locked_file *file = holder->file;
	bool ends_writing = !lock_set_has_same_exclusive(&holder->held, &holder->on_desktop);
	bool has_changes = unsent_has_changes(file->locks->parts.log, file->ino);
	if (!holder->is_lost && (ends_writing || has_changes) && !desktop_flush(file))
		return false;
	struct lock_call *call = g_queue_peek_head(&file->calls);
	int error = ends_writing && !holder->is_lost ? give_up_stuck_changes(holder) : 0;
	if (error && call && call->is_decided)
		call->outcome.error = error;
	desktop_release(holder);
	return true;
}

static struct holder *first_with_surplus(const struct locked_file *file)
{
	QUEUE_EACH(each, &file->holders)
		if (holder_has_surplus(each->data))
			return each->data;
	return NULL;
}

static struct holder *first_unconfirmed(const struct locked_file *file)
{
	QUEUE_EACH(each, &file->holders)
		if (((struct holder *)each->data)->is_unconfirmed)
			return each->data;
	return NULL;
}

static void free_idle_holders(struct locked_file *file)
{
	for (GList *each = file->holders.head, *next; each; each = next) {
		struct holder *holder = each->data;
		next = each->next;
		if (lock_set_is_empty(&holder->held) && lock_set_is_empty(&holder->on_desktop))
			holder_free(holder);
	}
}

/* Returns whether there may be more to do at once. */
static bool step(struct locked_file *file)
{
	bool is_up = link_is_up(file->locks->parts.link);
	free_idle_holders(file);
	if (!is_up)
		reclaim_keep_file(file);
	struct holder *unconfirmed = first_unconfirmed(file), *releasing = first_with_surplus(file);
	struct lock_call *call = g_queue_peek_head(&file->calls);
	if (is_up && unconfirmed) {
		reclaim_holder(unconfirmed);
		return true;
	}
	if (is_up && releasing)
		return release_surplus(releasing);
	if (!call || !call->is_decided)
		return call && serve(call);
	if (releasing && need_pump(file->locks) == -EINPROGRESS)
		return false;
	g_queue_pop_head(&file->calls);
	if (call->done)
		call->done(call->context, &call->outcome);
	g_free(call);
	return true;
}

static void work(void *context)
{
	struct locked_file *file = context;
	while (!file->is_busy && step(file))
		continue;
	if (!file->is_busy && !file->holders.length && !file->calls.length && !file->waiters.length)
		g_hash_table_remove(file->locks->files, file);
}

struct lock_call *locks_call(struct locks *locks, const struct lock_arguments *arguments, lock_done_fn done,
			     void *context)
{
	struct locked_file *file = locked_file_use(locks, arguments->ino);
	struct lock_call *call = g_new(struct lock_call, 1);
	*call = (struct lock_call){.file = file, .arguments = *arguments, .done = done, .context = context};
	g_queue_push_tail(&file->calls, call);
	locked_file_wake(file, false);
	return call;
}

bool lock_call_is_waiting(const struct lock_call *call)
{
	return call->is_waiting && !call->is_decided;
}

void lock_call_cancel(struct lock_call *call)
{
	call->is_cancelled = true;
	locked_file_wake(call->file, true);
}
