#include "client-proxy/fuse/notifier.h"

#include <errno.h>
#include <string.h>

#include "common/base/workers.h"

#define RETRY_DELAY (10 * MILLISECOND)
enum { TRIES_MAX = 20 };

struct notifier {
	struct loop *loop;
	struct inodes *inodes;
	struct fuse_session *session;
	struct workers *worker;
	unsigned under_way;
	bool entered;
};

/* Of a name in `ino`, of its pages, or with neither of its attributes. */
struct invalidation {
	struct notifier *notifier;
	struct fuse_session *session;
	uint64_t ino;
	char *name;
	bool pages;
	int result, tries;
	struct timer retry;
};

static void send_notice(void *context)
{
	struct invalidation *notice = context;
	if (notice->name)
		notice->result = fuse_lowlevel_notify_inval_entry(notice->session, notice->ino, notice->name,
								  strlen(notice->name));
	else
		notice->result = fuse_lowlevel_notify_inval_inode(notice->session, notice->ino,
								  notice->pages ? 0 : -1, 0);
}

static void queue_notice(void *context);

/* The kernel may have our reply to a lookup and not have made the inode yet; it then takes old attributes. */
static void end_notice(void *context)
{
	struct invalidation *notice = context;
	struct notifier *notifier = notice->notifier;
	if (notice->result == -ENOENT && !notice->name && notifier->session &&
	    inodes_is_known(notifier->inodes, notice->ino) && notice->tries++ < TRIES_MAX) {
		timer_start(&notice->retry, notifier->loop, notice->tries * RETRY_DELAY, queue_notice,
			    notice);
		return;
	}
	if (notice->pages) {
		struct inode *inode = inodes_find(notifier->inodes, notice->ino);
		inode->purges--;
		inodes_tidy(notifier->inodes, inode);
	}
	notifier->under_way--;
	g_free(notice->name);
	g_free(notice);
}

static void queue_notice(void *context)
{
	struct invalidation *notice = context;
	workers_run(notice->notifier->worker, send_notice, end_notice, notice);
}

static struct invalidation *notice_new(struct notifier *notifier, uint64_t ino)
{
	struct invalidation *notice = g_new(struct invalidation, 1);
	*notice = (struct invalidation){.notifier = notifier, .session = notifier->session, .ino = ino};
	notifier->under_way++;
	return notice;
}

void notifier_enter(struct notifier *notifier)
{
	notifier->entered = true;
}

bool notifier_is_entered(const struct notifier *notifier)
{
	return notifier->entered;
}

static bool may_be_cached(const struct notifier *notifier, uint64_t ino)
{
	return notifier->session && notifier->entered && inodes_is_known(notifier->inodes, ino);
}

void notifier_node(struct notifier *notifier, uint64_t ino, bool pages)
{
	if (!may_be_cached(notifier, ino))
		return;
	struct invalidation *notice = notice_new(notifier, ino);
	send_notice(notice);
	end_notice(notice);
	if (!pages)
		return;
	notice = notice_new(notifier, ino);
	notice->pages = true;
	struct inode *inode = inodes_use(notifier->inodes, ino);
	inode->purges++;
	inode->reread = false;
	queue_notice(notice);
}

void notifier_name(struct notifier *notifier, uint64_t folder, const char *name)
{
	if (!may_be_cached(notifier, folder))
		return;
	notifier_node(notifier, folder, false);
	struct invalidation *notice = notice_new(notifier, folder);
	notice->name = g_strdup(name);
	queue_notice(notice);
}

void notifier_flush(struct notifier *notifier, task_fn done, void *context)
{
	workers_run(notifier->worker, NULL, done, context);
}

bool notifier_is_idle(const struct notifier *notifier)
{
	return !notifier->under_way;
}

void notifier_set_session(struct notifier *notifier, struct fuse_session *session)
{
	notifier->session = session;
}

struct notifier *notifier_new(struct loop *loop, struct inodes *inodes)
{
	struct notifier *notifier = g_new(struct notifier, 1);
	*notifier = (struct notifier){.loop = loop, .inodes = inodes, .worker = workers_new(loop, 1)};
	return notifier;
}

void notifier_free(struct notifier *notifier)
{
	workers_free(notifier->worker);
	loop_drain(notifier->loop);
	g_free(notifier);
}
