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

/* Invalidates `name` in the folder `ino`, or the pages of `ino`. With neither, only its attributes. */
struct invalidation {
	struct notifier *notifier;
	struct fuse_session *session;
	uint64_t ino;
	char *name;
	bool pages;
	int result, tries;
	struct timer retry;
};

static void send_invalidation(void *context)
{
	struct invalidation *invalidation = context;
	if (invalidation->name)
		invalidation->result =
			fuse_lowlevel_notify_inval_entry(invalidation->session, invalidation->ino,
							 invalidation->name, strlen(invalidation->name));
	else
		invalidation->result = fuse_lowlevel_notify_inval_inode(
			invalidation->session, invalidation->ino, invalidation->pages ? 0 : -1, 0);
}

static void queue_invalidation(void *context);

/*
 * Retries on ENOENT. The kernel may have our reply to a lookup but no inode yet, and would then create the
 * inode with the old attributes.
 */
static void end_invalidation(void *context)
{
	struct invalidation *invalidation = context;
	struct notifier *notifier = invalidation->notifier;
	if (invalidation->result == -ENOENT && !invalidation->name && notifier->session &&
	    inodes_is_known(notifier->inodes, invalidation->ino) && invalidation->tries++ < TRIES_MAX) {
		timer_start(&invalidation->retry, notifier->loop, invalidation->tries * RETRY_DELAY,
			    queue_invalidation, invalidation);
		return;
	}
	if (invalidation->pages) {
		struct inode *inode = inodes_find(notifier->inodes, invalidation->ino);
		inode->purges--;
		inodes_free_if_unused(notifier->inodes, inode);
	}
	notifier->under_way--;
	g_free(invalidation->name);
	g_free(invalidation);
}

static void queue_invalidation(void *context)
{
	struct invalidation *invalidation = context;
	workers_run(invalidation->notifier->worker, send_invalidation, end_invalidation, invalidation);
}

static struct invalidation *invalidation_new(struct notifier *notifier, uint64_t ino)
{
	struct invalidation *invalidation = g_new(struct invalidation, 1);
	*invalidation = (struct invalidation){.notifier = notifier, .session = notifier->session, .ino = ino};
	notifier->under_way++;
	return invalidation;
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
	struct invalidation *invalidation = invalidation_new(notifier, ino);
	send_invalidation(invalidation);
	end_invalidation(invalidation);
	if (!pages)
		return;
	invalidation = invalidation_new(notifier, ino);
	invalidation->pages = true;
	struct inode *inode = inodes_use(notifier->inodes, ino);
	inode->purges++;
	inode->reread = false;
	queue_invalidation(invalidation);
}

void notifier_name(struct notifier *notifier, uint64_t folder, const char *name)
{
	if (!may_be_cached(notifier, folder))
		return;
	notifier_node(notifier, folder, false);
	struct invalidation *invalidation = invalidation_new(notifier, folder);
	invalidation->name = g_strdup(name);
	queue_invalidation(invalidation);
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
