#include "pump/watch/tracker.h"

#include <pthread.h>
#include <string.h>

#include "pump/base/counters.h"

enum { OWN_VERSIONS_KEPT = 16 * 1024 }; /* at least; as many as inotify queues events */

struct own_version {
	uint64_t version;
	uint64_t until; /* a write that inotify reports from this position on is somebody else's */
};

struct tracker {
	struct loop *loop;
	struct export *export;
	struct callback_ring *ring;
	task_fn away;
	void *context;

	pthread_mutex_t ticket_lock;
	pthread_cond_t next_turn;
	unsigned tickets, serving; /* guarded by `turnstile` */

	struct folders *folders;
	unsigned generation;
	GByteArray *pending;
	GHashTable *own_versions, *older_own_versions;
	GSList *masks;
};

static GHashTable *new_number_set(void)
{
	return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

struct tracker *tracker_new(struct loop *loop, struct export *export, struct callback_ring *ring,
			    unsigned watches_max, task_fn away, void *context)
{
	struct tracker *tracker = g_new(struct tracker, 1);
	*tracker = (struct tracker){
		.loop = loop,
		.export = export,
		.ring = ring,
		.away = away,
		.context = context,
		.folders = folders_new(watches_max),
		.pending = g_byte_array_new(),
		.own_versions = new_number_set(),
		.older_own_versions = new_number_set(),
	};
	pthread_mutex_init(&tracker->ticket_lock, NULL);
	pthread_cond_init(&tracker->next_turn, NULL);
	return tracker;
}

void tracker_free(struct tracker *tracker)
{
	folders_free(tracker->folders);
	g_byte_array_unref(tracker->pending);
	g_hash_table_unref(tracker->own_versions);
	g_hash_table_unref(tracker->older_own_versions);
	pthread_cond_destroy(&tracker->next_turn);
	pthread_mutex_destroy(&tracker->ticket_lock);
	g_free(tracker);
}

struct export *tracker_export(const struct tracker *tracker)
{
	return tracker->export;
}

struct folders *tracker_folders(const struct tracker *tracker)
{
	return tracker->folders;
}

static void post_pending(struct tracker *tracker, uint64_t device)
{
	if (tracker->pending->len)
		callback_ring_post(tracker->ring, device, tracker->pending);
	g_byte_array_set_size(tracker->pending, 0);
}

void tracker_lock(struct tracker *tracker)
{
	pthread_mutex_lock(&tracker->ticket_lock);
	for (unsigned ticket = tracker->tickets++; ticket != tracker->serving;)
		pthread_cond_wait(&tracker->next_turn, &tracker->ticket_lock);
	pthread_mutex_unlock(&tracker->ticket_lock);
}

void tracker_flush(struct tracker *tracker)
{
	post_pending(tracker, CALLBACK_RING_EVERYBODY);
}

void tracker_unlock(struct tracker *tracker)
{
	tracker_flush(tracker);
	pthread_mutex_lock(&tracker->ticket_lock);
	tracker->serving++;
	pthread_cond_broadcast(&tracker->next_turn);
	pthread_mutex_unlock(&tracker->ticket_lock);
}

void tracker_notify(struct tracker *tracker, const struct callback *callback)
{
	if (tracker->pending->len >= CALLBACK_RING_ITEM_MAX)
		tracker_flush(tracker);
	callback_put(tracker->pending, callback);
	counter_add(COUNT_CALLBACKS, 1);
}

void tracker_notify_others(struct tracker *tracker, uint64_t device, const struct callback *callback)
{
	tracker_flush(tracker);
	callback_put(tracker->pending, callback);
	callback_ring_post_to_others(tracker->ring, device, tracker->pending);
	g_byte_array_set_size(tracker->pending, 0);
}

static void remember_version(struct tracker *tracker, const struct attr *attr)
{
	if (!S_ISREG(attr->mode))
		return;
	if (g_hash_table_size(tracker->own_versions) == OWN_VERSIONS_KEPT) {
		g_hash_table_unref(tracker->older_own_versions);
		tracker->older_own_versions = tracker->own_versions;
		tracker->own_versions = new_number_set();
	}
	/* With coarse timestamps, the next write may leave the version as it is. */
	struct own_version own = {
		attr->version, attr->flags & ATTR_RACY ? folders_events_end(tracker->folders) : UINT64_MAX};
	g_hash_table_add(tracker->own_versions, g_memdup2(&own, sizeof own));
}

void tracker_notify_result(struct tracker *tracker, uint64_t device, enum callback_kind kind,
			   const struct result *result)
{
	tracker_flush(tracker);
	callback_put(tracker->pending, &(struct callback){.kind = kind, .result = *result});
	post_pending(tracker, device);
	remember_version(tracker, &result->subject);
	remember_version(tracker, &result->victim);
}

bool tracker_is_own_write(const struct tracker *tracker, uint64_t version, uint64_t event_position)
{
	const struct own_version *own = g_hash_table_lookup(tracker->own_versions, &version);
	own = own ? own : g_hash_table_lookup(tracker->older_own_versions, &version);
	return own && event_position < own->until;
}

void tracker_end_promise(struct tracker *tracker, struct folder *folder)
{
	if (folder->watch != UNWATCHED)
		tracker_notify(tracker, &(struct callback){.kind = CALLBACK_LAPSED, .folder = folder->id});
	folders_remove(tracker->folders, folder);
}

int tracker_open_folder(struct tracker *tracker, const char *path, struct inode_info *inode)
{
	int fd = export_open_folder(tracker->export, path, inode);
	unsigned generation =
		fd == -EHOSTDOWN ? 0 : volume_manager_generation(export_volumes(tracker->export));
	if (fd == -EHOSTDOWN)
		loop_post(tracker->loop, tracker->away, tracker->context);
	if (generation != tracker->generation && tracker->generation) {
		folders_clear(tracker->folders);
		tracker_notify(tracker, &(struct callback){.kind = CALLBACK_LAPSED});
	}
	tracker->generation = generation;
	return fd;
}

int tracker_reopen_folder(struct tracker *tracker, uint64_t id, struct inode_info *inode, char **path)
{
	struct folder *folder = folders_find(tracker->folders, id);
	*path = folders_path(tracker->folders, folder);
	int fd = *path ? tracker_open_folder(tracker, *path, inode) : -ESTALE;
	if (fd < 0 || (inode->attr.id == id && folders_find(tracker->folders, id)))
		return fd;
	io_discard(&fd);
	return -ESTALE;
}

/* Returns the id of the parent of `path`, and tracks the parent and its ancestors if necessary. */
static uint64_t promise_parent(struct tracker *tracker, const char *path)
{
	const char *slash = strrchr(path, '/');
	g_autofree char *above = g_strndup(path, slash ? slash - path : 0);
	struct inode_info *inode =
		/* Not on the stack: the recursion can be thousands of folders deep. */
		g_new(struct inode_info, 1);
	int fd = export_open_folder(tracker->export, above, inode);
	uint64_t id = fd < 0 ? 0 : inode->attr.id;
	g_autofree char *known_path = folders_path(tracker->folders, folders_find(tracker->folders, id));
	if (id && g_strcmp0(known_path, above) != 0) {
		folders_add(tracker->folders, fd, inode, 0, above);
		io_discard(&fd);
		folders_find(tracker->folders, id)->parent = *above ? promise_parent(tracker, above) : 0;
	}
	io_discard(&fd);
	g_free(inode);
	return id;
}

struct folder *tracker_promise(struct tracker *tracker, int fd, const struct inode_info *inode,
			       uint64_t parent, const char *path)
{
	if (!parent && *path)
		parent = promise_parent(tracker, path);
	return folders_add(tracker->folders, fd, inode, parent, path);
}

void tracker_mask(struct tracker *tracker, const struct attr *attr)
{
	tracker->masks = g_slist_prepend(tracker->masks, (void *)attr);
}

void tracker_unmask(struct tracker *tracker, const struct attr *attr)
{
	tracker->masks = g_slist_remove(tracker->masks, attr);
}

const struct attr *tracker_masked_attr(const struct tracker *tracker, uint64_t id)
{
	for (GSList *each = tracker->masks; each; each = each->next)
		if (((const struct attr *)each->data)->id == id)
			return each->data;
	return NULL;
}
