#include "client-proxy/fuse/shrinks.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/fuse/private_files.h"
#include "client-proxy/writeback/view.h"
#include "common/base/observers.h"
#include "common/base/workers.h"

#define POLL_FOR (50 * MILLISECOND)
#define HOLD_MAX (2 * SECOND)

struct shrinks {
	struct fs *fs;
	struct workers *worker;
	atomic_int thread;
	GHashTable *checks; /* of struct size_check, by ino */
};

/* One attempt to bring the kernel's size of a file down to `size`. */
struct size_check {
	uint64_t ino, size;
	struct shrinks *shrinks;
	struct observers reads;
	struct timer deadline;
	bool is_reachable;
	uint64_t seen; /* the kernel's size at the end */
};

static void *refresh_size(void *context)
{
	auto_private_fd fd = GPOINTER_TO_INT(context);
	struct statx status;
	statx(fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_SIZE, &status);
	return NULL;
}

/* The kernel stores the new size, and then waits for the reads that we hold. So that takes another thread. */
static bool start_refresh(int fd)
{
	pthread_t thread;
	int copy = fcntl(fd, F_DUPFD_CLOEXEC, 0);
	if (copy >= 0 && !pthread_create(&thread, NULL, refresh_size, GINT_TO_POINTER(copy)))
		return !pthread_detach(thread);
	private_close(&copy);
	return false;
}

/* The file may have no name, so it is opened by its ino, padded to be longer than any real name. */
static void run_check(void *context)
{
	struct size_check *check = context;
	const struct fs *fs = check->shrinks->fs;
	if (!private_files_enter(fs->loop, -1))
		return;
	check->shrinks->thread = gettid();
	g_autofree char *path =
		g_strdup_printf("%s/%0*" PRIu64, fs->mountpoint, NAME_LENGTH_MAX + 1, check->ino);
	auto_private_fd fd = private_open(AT_FDCWD, path, O_PATH | O_CLOEXEC);
	if (fd < 0 || !start_refresh(fd))
		return;
	struct statx status;
	for (int64_t start = clock_now(), waited = 0; check->seen > check->size && waited < POLL_FOR;
	     waited = clock_now() - start) {
		g_usleep(50 + waited / 4000);
		if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &status))
			return;
		check->seen = status.stx_size;
	}
	check->is_reachable = true;
}

/*
 * Invalidating first makes the kernel ignore the attributes in this reply, which could block the lookup, and
 * those in all earlier replies that are still on their way.
 */
bool shrinks_answer_lookup(struct shrinks *shrinks, fuse_req_t req, const char *name)
{
	struct fs *fs = shrinks->fs;
	if (strlen(name) <= NAME_LENGTH_MAX || fuse_req_ctx(req)->pid != shrinks->thread)
		return false;
	uint64_t ino = g_ascii_strtoull(name, NULL, 10);
	struct fuse_entry_param entry;
	if (!g_hash_table_contains(shrinks->checks, &ino) || !fs_entry(fs, ino, 0, &entry))
		return false;
	notifier_node(fs->notifier, ino, false);
	if (!fuse_reply_entry(req, &entry))
		inodes_remember(fs->inodes, ino);
	return true;
}

static void release_reads(void *check)
{
	observers_notify_once(&((struct size_check *)check)->reads);
}

static void end_check(void *context)
{
	g_autofree struct size_check *check = context;
	struct fs *fs = check->shrinks->fs;
	struct inode *inode = inodes_find(fs->inodes, check->ino);
	if (inode && check->is_reachable) {
		inode->longest = MAX(check->seen, inode->longest_lately);
		inode->shrunk_at = clock_now();
	}
	QUEUE_EACH(each, &fs->pending) {
		struct fs_request *request = each->data;
		if (!check->is_reachable && request->ino == check->ino && request->held_until)
			request->held_until = clock_now();
	}
	g_hash_table_remove(check->shrinks->checks, check);
	timer_stop(&check->deadline);
	release_reads(check);
}

static struct size_check *start_check(struct shrinks *shrinks, struct inode *inode)
{
	struct size_check *check = g_new(struct size_check, 1);
	*check = (struct size_check){inode->ino, inode->shown, shrinks, .seen = UINT64_MAX};
	inode->longest_lately = 0;
	g_hash_table_add(shrinks->checks, check);
	workers_run(shrinks->worker, run_check, end_check, check);
	return check;
}

/*
 * Without the thread's help, as after a lazy unmount, the short reply itself has to tell the kernel. That is
 * most likely to work for a new request. After an error the kernel makes one, for a single page.
 */
static int reply_unchecked(const struct fs_request *request)
{
	return request->size > (size_t)getpagesize() ? -ESTALE : 0;
}

int shrinks_check_read(struct shrinks *shrinks, struct fs_request *request, size_t got,
		       void (*read_again)(void *request))
{
	struct fs *fs = shrinks->fs;
	struct inode *inode = inodes_find(fs->inodes, request->ino);
	uint64_t end = request->offset + got;
	if (got == request->size || request->file.flags & O_DIRECT || end >= inode->longest)
		return 0;
	inode->shown = MIN(inode->shown, end);
	if (!request->held_until)
		request->held_until = clock_now() + HOLD_MAX;
	if (clock_now() >= request->held_until)
		return reply_unchecked(request);
	/* The pump may have read a shorter file than it has told us of. A purge keeps the longer size hidden.
	 */
	struct attr attr;
	if (view_attr(fs->log, request->ino, &attr) && attr.size > end)
		notifier_node(fs->notifier, request->ino, true);
	struct size_check *check = g_hash_table_lookup(shrinks->checks, &request->ino);
	check = check ? check : start_check(shrinks, inode);
	observers_add(&check->reads, (observer_fn)read_again, request);
	timer_within(&check->deadline, fs->loop, request->held_until - clock_now(), release_reads, check);
	return WAITING;
}

struct shrinks *shrinks_new(struct fs *fs)
{
	struct shrinks *shrinks = g_new(struct shrinks, 1);
	*shrinks = (struct shrinks){.fs = fs,
				    .worker = workers_new(fs->loop, 1),
				    .thread = -1,
				    .checks = g_hash_table_new(g_int64_hash, g_int64_equal)};
	return shrinks;
}

bool shrinks_are_idle(const struct shrinks *shrinks)
{
	return !g_hash_table_size(shrinks->checks);
}

void shrinks_free(struct shrinks *shrinks)
{
	workers_free(shrinks->worker);
	g_hash_table_unref(shrinks->checks);
	g_free(shrinks);
}
