/* The life of a request that may have to wait: for a listing, for data, or for the log to drain. */
#include <errno.h>
#include <signal.h>
#include <string.h>

#include "client-proxy/fuse/internal.h"

#define INTERRUPT_POLL (50 * MILLISECOND)
#define LONG_READ (500 * MILLISECOND)
enum { WAITS_MAX = 8 }; /* then a listing that keeps expiring or being doubted is taken as it is */

struct fs_request *request_new(fuse_req_t req, int (*attempt)(struct fs_request *request))
{
	struct fs_request *request = g_new(struct fs_request, 1);
	*request = (struct fs_request){
		.fs = fuse_req_userdata(req), .req = req, .attempt = attempt, .link.data = request};
	g_queue_push_tail_link(&request->fs->pending, &request->link);
	request->fs->caller = fuse_req_ctx(req)->pid;
	return request;
}

void request_end(struct fs_request *request, int error)
{
	if (error && request->req)
		fuse_reply_err(request->req, -error);
	g_queue_unlink(&request->fs->pending, &request->link);
	g_free(request->from.name);
	g_free(request->to.name);
	g_free(request->xattr_name);
	g_free(request->data);
	g_free(request);
}

void request_try(void *context)
{
	struct fs_request *request = context;
	struct fs *fs = request->fs;
	fs->caller = request->req ? fuse_req_ctx(request->req)->pid : 0;
	int outcome = request->req ? request->attempt(request) : 0;
	fs->caller = 0;
	if (outcome != WAITING)
		request_end(request, outcome);
}

int request_succeed(struct fs_request *request)
{
	fuse_reply_err(request->req, 0);
	return 0;
}

int request_need_listing(struct fs_request *request, uint64_t folder, int64_t *good_for)
{
	struct lister *lister = request->fs->parts.lister;
	int error = lister_check(lister, folder, good_for);
	if (error != -EAGAIN)
		return error;
	if (request->waits++ >= WAITS_MAX)
		return lister_has(lister, folder) ? 0 : -EIO;
	lister_fetch(lister, folder, request_try, request);
	return WAITING;
}

/* A node that the kernel holds stays usable when its folder cannot be listed. */
int request_need_node(struct fs_request *request, uint64_t ino, int64_t *good_for)
{
	const struct fs *fs = request->fs;
	*good_for = LISTING_FOR_EVER;
	if (state_is_broken(fs->parts.db))
		return -EIO;
	if (lister_all_valid(fs->parts.lister))
		return 0;
	uint64_t folder = ino == ROOT_INO ? ino : mirror_parent(fs->parts.db, ino);
	return request_need_listing(request, folder, good_for) == WAITING ? WAITING : 0;
}

int request_await_sender(struct fs_request *request)
{
	g_queue_push_tail(&request->fs->awaiting_sender, request);
	return WAITING;
}

void requests_on_sender(void *context)
{
	struct fs *fs = context;
	for (unsigned count = fs->awaiting_sender.length; count--;)
		request_try(g_queue_pop_head(&fs->awaiting_sender));
}

static uint64_t signal_set(const char *status, const char *field)
{
	const char *line = strstr(status, field);
	return line ? g_ascii_strtoull(line + strlen(field), NULL, 16) : 0;
}

/* The signals that the thread will get once its call returns. False if it cannot be looked at. */
static bool read_pending_signals(int thread, uint64_t *pending)
{
	g_autofree char *path = g_strdup_printf("/proc/%d/status", thread), *status = NULL;
	if (!g_file_get_contents(path, &status, NULL, NULL))
		return false;
	*pending = (signal_set(status, "\nSigPnd:") | signal_set(status, "\nShdPnd:")) &
		   ~signal_set(status, "\nSigBlk:");
	return true;
}

/*
 * A local disk never fails a call with EINTR, and programs rely on that while their timers and children
 * send signals. So only a signal that means "stop" ends a wait, unless it is a wait for somebody's lock.
 */
static bool is_told_to_stop(const struct fs_request *request)
{
	static const uint64_t stops = 1 << (SIGHUP - 1) | 1 << (SIGINT - 1) | 1 << (SIGQUIT - 1) |
				      1 << (SIGKILL - 1) | 1 << (SIGTERM - 1);
	int thread = fuse_req_ctx(request->req)->pid;
	uint64_t pending;
	if (fuse_req_interrupted(request->req))
		return (request->lock_call && lock_call_is_waiting(request->lock_call)) ||
		       !read_pending_signals(thread, &pending) || (pending & stops);
	/* Most reads come from the kernel's read-ahead, which reports no signal, though a reader waits. */
	bool is_long_read = !request->attempt && clock_now() - request->started > LONG_READ;
	return is_long_read && read_pending_signals(thread, &pending) && (pending & 1 << (SIGINT - 1));
}

/* The kernel reports only the first signal, so an interrupted request is looked at again and again. */
static void end_interrupted(void *context)
{
	struct fs *fs = context;
	QUEUE_EACH(each, &fs->pending) {
		struct fs_request *request = each->data;
		if (!request->req || !is_told_to_stop(request))
			continue;
		fuse_reply_err(g_steal_pointer(&request->req), EINTR);
		if (request->lock_call)
			lock_call_cancel(request->lock_call);
		if (request->has_written)
			notifier_node(fs->notifier, request->ino, true);
	}
	requests_watch_interrupts(fs);
}

void requests_watch_interrupts(struct fs *fs)
{
	if (fs->pending.head && !fs->interrupts.place)
		timer_start(&fs->interrupts, fs->loop, INTERRUPT_POLL, end_interrupted, fs);
}
