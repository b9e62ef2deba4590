#include "client-proxy/fuse/notifier.h"

#include <errno.h>
#include <linux/fuse.h>
#include <string.h>
#include <sys/uio.h>

#include "client-proxy/fuse/drainer.h"
#include "client-proxy/fuse/private_files.h"
#include "common/base/workers.h"

#define RETRY_DELAY (10 * MILLISECOND)
enum { TRIES_MAX = 20, THREADS = 8 };

struct notifier {
	struct loop *loop;
	struct inodes *inodes;
	struct fuse_session *session;
	struct workers *workers;
	struct drainer drainer;
	GHashTable *queues; /* of struct node_queue, for the nodes that have one */
	unsigned under_way;
	bool entered;
};

/* One node's invalidations. The first is with a worker, and the rest wait for it. */
struct node_queue {
	uint64_t ino;
	GQueue invalidations;
};

/* Waits for the invalidations that were last in their queues when it began. */
struct notifier_flush {
	unsigned awaited;
	task_fn done;
	void *context;
};

/* Invalidates `name` in the folder `ino`, or the pages of `ino`. With neither, only its attributes. */
struct invalidation {
	struct notifier *notifier;
	struct fuse_session *session;
	uint64_t ino;
	char *name;
	bool pages, expire_only;
	int result, tries;
	struct timer retry;
	GSList *flushes;
};

/* libfuse's function for this differs between its versions. Older kernels ignore the flag. */
static int expire_name(const struct invalidation *invalidation)
{
	enum { EXPIRE_ONLY = 1 };
	struct {
		struct fuse_out_header header;
		uint64_t folder;
		uint32_t length, flags;
	} head = {{.error = FUSE_NOTIFY_INVAL_ENTRY},
		  invalidation->ino,
		  strlen(invalidation->name),
		  EXPIRE_ONLY};
	struct iovec parts[] = {{&head, sizeof head}, {invalidation->name, head.length + 1}};
	head.header.len = parts[0].iov_len + parts[1].iov_len;
	return writev(fuse_session_fd(invalidation->session), parts, G_N_ELEMENTS(parts)) < 0 ? -errno : 0;
}

static void send_invalidation(struct invalidation *invalidation)
{
	if (invalidation->expire_only)
		invalidation->result = expire_name(invalidation);
	else if (invalidation->name)
		invalidation->result =
			fuse_lowlevel_notify_inval_entry(invalidation->session, invalidation->ino,
							 invalidation->name, strlen(invalidation->name));
	else
		invalidation->result = fuse_lowlevel_notify_inval_inode(
			invalidation->session, invalidation->ino, invalidation->pages ? 0 : -1, 0);
}

static void send_from_worker(void *context)
{
	struct invalidation *invalidation = context;
	private_files_enter(invalidation->notifier->loop, fuse_session_fd(invalidation->session));
	send_invalidation(invalidation);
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

static void count_down(void *context)
{
	struct notifier_flush *flush = context;
	if (--flush->awaited)
		return;
	flush->done(flush->context);
	g_free(flush);
}

static void on_sent(void *context)
{
	struct invalidation *invalidation = context;
	struct notifier *notifier = invalidation->notifier;
	int64_t wait = invalidation->pages ? inodes_until_settled(notifier->inodes, invalidation->ino) : 0;
	if (wait) {
		timer_start(&invalidation->retry, notifier->loop, wait, on_sent, invalidation);
		return;
	}
	struct node_queue *queue = g_hash_table_lookup(notifier->queues, &invalidation->ino);
	GSList *flushes = g_slist_reverse(g_steal_pointer(&invalidation->flushes));
	g_queue_pop_head(&queue->invalidations);
	if (queue->invalidations.head)
		workers_run(notifier->workers, send_from_worker, on_sent, queue->invalidations.head->data);
	else
		g_hash_table_remove(notifier->queues, queue);
	end_invalidation(invalidation);
	g_slist_free_full(flushes, count_down);
}

static void queue_invalidation(void *context)
{
	struct invalidation *invalidation = context;
	struct notifier *notifier = invalidation->notifier;
	struct node_queue *queue = g_hash_table_lookup(notifier->queues, &invalidation->ino);
	if (!queue) {
		drainer_start(&notifier->drainer, fuse_session_fd(invalidation->session));
		queue = g_new0(struct node_queue, 1);
		queue->ino = invalidation->ino;
		g_hash_table_add(notifier->queues, queue);
		workers_run(notifier->workers, send_from_worker, on_sent, invalidation);
	}
	g_queue_push_tail(&queue->invalidations, invalidation);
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
	inodes_use(notifier->inodes, ino)->purges++;
	queue_invalidation(invalidation);
}

void notifier_name(struct notifier *notifier, uint64_t folder, const char *name, bool expire_only)
{
	if (!may_be_cached(notifier, folder))
		return;
	notifier_node(notifier, folder, false);
	struct invalidation *invalidation = invalidation_new(notifier, folder);
	invalidation->name = g_strdup(name);
	invalidation->expire_only = expire_only;
	queue_invalidation(invalidation);
}

static void await_queue(G_GNUC_UNUSED void *ino, void *queue, void *context)
{
	struct notifier_flush *flush = context;
	struct invalidation *last = g_queue_peek_tail(&((struct node_queue *)queue)->invalidations);
	last->flushes = g_slist_prepend(last->flushes, flush);
	flush->awaited++;
}

void notifier_flush(struct notifier *notifier, uint64_t ino, task_fn done, void *context)
{
	struct notifier_flush *flush = g_new(struct notifier_flush, 1);
	*flush = (struct notifier_flush){1, done, context};
	struct node_queue *queue = g_hash_table_lookup(notifier->queues, &ino);
	if (!ino)
		g_hash_table_foreach(notifier->queues, await_queue, flush);
	else if (queue)
		await_queue(NULL, queue, flush);
	loop_post(notifier->loop, count_down, flush);
}

bool notifier_is_idle(const struct notifier *notifier)
{
	return !notifier->under_way;
}

void notifier_set_session(struct notifier *notifier, struct fuse_session *session)
{
	notifier->session = session;
}

void notifier_end_threads(struct notifier *notifier)
{
	g_clear_pointer(&notifier->workers, workers_free);
	drainer_stop(&notifier->drainer);
}

struct notifier *notifier_new(struct loop *loop, struct inodes *inodes)
{
	struct notifier *notifier = g_new(struct notifier, 1);
	*notifier = (struct notifier){
		.loop = loop,
		.inodes = inodes,
		.workers = workers_new(loop, THREADS),
		.queues = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
	};
	return notifier;
}

void notifier_free(struct notifier *notifier)
{
	notifier_end_threads(notifier);
	loop_drain(notifier->loop);
	g_hash_table_unref(notifier->queues);
	g_free(notifier);
}
