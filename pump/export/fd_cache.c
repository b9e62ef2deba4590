#include "pump/export/fd_cache.h"

#include <pthread.h>

enum { RECENT_MAX = 128, COPIED_SIZE_MAX = 16 * 1024 * 1024 };

struct handle {
	struct export_file file;
	uint64_t device; /* that holds it */
	int64_t used;
};

struct handles {
	struct export *export;
	pthread_mutex_t lock;
	GQueue recent, held; /* newest first; guarded by `lock` */
};

/* Done outside the lock: the last close of a large deleted file takes long. */
static void close_handle(void *context)
{
	struct handle *handle = context;
	if (handle)
		io_discard(&handle->file.fd);
	g_free(handle);
}

struct handles *handles_new(struct export *export)
{
	struct handles *handles = g_new0(struct handles, 1);
	handles->export = export;
	pthread_mutex_init(&handles->lock, NULL);
	return handles;
}

void handles_free(struct handles *handles)
{
	g_queue_clear_full(&handles->recent, close_handle);
	g_queue_clear_full(&handles->held, close_handle);
	pthread_mutex_destroy(&handles->lock);
	g_free(handles);
}

/* A `version` of 0 matches any. Only recent handles have a `device` of 0. Called with the lock. */
static GList *find(GQueue *queue, uint64_t device, uint64_t id, uint64_t version)
{
	for (GList *each = queue->head; each; each = each->next) {
		const struct handle *handle = each->data;
		if (handle->device == device && handle->file.attr.id == id &&
		    (!version || handle->file.attr.version == version))
			return each;
	}
	return NULL;
}

static bool borrow(struct handles *handles, uint64_t device, uint64_t id, uint64_t version,
		   struct export_file *file)
{
	GQueue *queue = device ? &handles->held : &handles->recent;
	pthread_mutex_lock(&handles->lock);
	GList *link = find(queue, device, id, version);
	if (link) {
		struct handle *handle = link->data;
		handle->used = clock_now();
		*file = handle->file;
		file->fd = io_dup(file->fd);
		g_queue_unlink(queue, link);
		g_queue_push_head_link(queue, link);
	}
	pthread_mutex_unlock(&handles->lock);
	return link && file->fd >= 0;
}

static void remember(struct handles *handles, const struct export_file *file)
{
	struct handle *handle = g_new(struct handle, 1);
	*handle = (struct handle){.file = *file, .used = clock_now()};
	handle->file.fd = io_dup(file->fd);
	if (handle->file.fd < 0) {
		g_free(handle);
		return;
	}
	pthread_mutex_lock(&handles->lock);
	GList *spare = find(&handles->recent, 0, file->attr.id, 0);
	if (!spare && handles->recent.length == RECENT_MAX)
		spare = handles->recent.tail;
	struct handle *dropped = spare ? spare->data : NULL;
	if (spare)
		g_queue_delete_link(&handles->recent, spare);
	g_queue_push_head(&handles->recent, handle);
	pthread_mutex_unlock(&handles->lock);
	close_handle(dropped);
}

static void drop(struct handles *handles, uint64_t device, uint64_t id)
{
	GQueue *queue = device ? &handles->held : &handles->recent;
	pthread_mutex_lock(&handles->lock);
	GList *link = find(queue, device, id, 0);
	struct handle *handle = link ? link->data : NULL;
	if (link)
		g_queue_delete_link(queue, link);
	pthread_mutex_unlock(&handles->lock);
	close_handle(handle);
}

/* Losing a name changes a file's ctime, and so its version, but not its content. */
static int open_departed(struct handles *handles, uint64_t device, uint64_t id, uint64_t version,
			 struct export_file *file)
{
	if (!borrow(handles, device, id, version, file) && !borrow(handles, device, id, 0, file) &&
	    !borrow(handles, 0, id, version, file))
		return -ESTALE;
	struct statx status;
	struct attr was = file->attr;
	int error = io_stat(file->fd, "", &status);
	if (!error)
		file->attr = inode_attr(&status, id);
	if (!error && file->attr.size == was.size && file->attr.mtime == was.mtime &&
	    (!version || version == was.version))
		file->attr.version = was.version;
	if (error || (version && file->attr.version != version)) {
		io_discard(&file->fd);
		return -ESTALE;
	}
	inode_settle(file->attr.ctime);
	return 0;
}

int handles_open(struct handles *handles, uint64_t device, const char *path, uint64_t id, uint64_t version,
		 struct export_file *file)
{
	if (version && borrow(handles, 0, id, version, file)) {
		if (export_file_unchanged(handles->export, file))
			return 0;
		io_discard(&file->fd);
	}
	int error = export_open_file(handles->export, path, id, 0, file);
	if (error)
		return error == -ESTALE ? open_departed(handles, device, id, version, file) : error;
	if (!version || file->attr.version == version) {
		/* On a network file system, deleting a file that is open leaves a stray name behind. */
		if (file->local)
			remember(handles, file);
		return 0;
	}
	/* It is still in its place, so the new ctime may be all that shows of a rewrite. */
	io_discard(&file->fd);
	drop(handles, 0, id);
	return open_departed(handles, device, id, version, file);
}

bool handles_expire(struct handles *handles)
{
	GSList *old = NULL;
	pthread_mutex_lock(&handles->lock);
	for (struct handle *handle;
	     (handle = g_queue_peek_tail(&handles->recent)) && handle->used < clock_now() - HANDLES_LINGER;)
		old = g_slist_prepend(old, g_queue_pop_tail(&handles->recent));
	bool any_left = handles->recent.length;
	pthread_mutex_unlock(&handles->lock);
	g_slist_free_full(old, close_handle);
	return any_left;
}

void handles_close_recent(struct handles *handles, uint64_t id)
{
	drop(handles, 0, id);
}

static bool contains(const GArray *ids, uint64_t id)
{
	for (guint i = 0; i < ids->len; i++)
		if (g_array_index(ids, uint64_t, i) == id)
			return true;
	return false;
}

/*
 * Lets go of the device's files past the newest HELD_MAX,
 * and of those not in `kept_ids` if that is given.
 */
void handles_release_others(struct handles *handles, uint64_t device, const GArray *kept_ids)
{
	GSList *released = NULL;
	unsigned count = 0;
	pthread_mutex_lock(&handles->lock);
	for (GList *each = handles->held.head, *next; each; each = next) {
		struct handle *handle = each->data;
		next = each->next;
		if (handle->device != device ||
		    ((!kept_ids || contains(kept_ids, handle->file.attr.id)) && ++count <= HELD_MAX))
			continue;
		released = g_slist_prepend(released, handle);
		g_queue_delete_link(&handles->held, each);
	}
	pthread_mutex_unlock(&handles->lock);
	g_slist_free_full(released, close_handle);
}

/* On a server, a removed file that is open keeps its folder from being removed. So a copy is held instead. */
static void replace_with_copy(const struct handles *handles, struct export_file *file)
{
	int copy = io_create(AT_FDCWD, export_state(handles->export), O_TMPFILE);
	g_autofree void *data = g_malloc(CHUNK_SIZE);
	int error = MIN(copy, 0);
	for (uint64_t at = 0; !error && at < file->attr.size; at += CHUNK_SIZE) {
		size_t size = MIN(file->attr.size - at, CHUNK_SIZE);
		error = io_read(file->fd, data, size, at) == (ssize_t)size ? io_write(copy, data, size, at)
									   : -EIO;
	}
	struct timespec mtime = clock_to_timespec(file->attr.mtime);
	int readable = error || io_set_times(copy, (struct timespec[]){mtime, mtime})
			       ? -1
			       : io_reopen(copy, O_RDONLY);
	io_discard(&copy);
	if (readable < 0)
		return;
	io_discard(&file->fd);
	file->fd = readable;
}

void handles_hold(struct handles *handles, uint64_t device, const struct export_file *file)
{
	struct handle *handle = g_new(struct handle, 1);
	*handle = (struct handle){.file = *file, .device = device};
	if (!file->local && file->attr.size <= COPIED_SIZE_MAX)
		replace_with_copy(handles, &handle->file);
	pthread_mutex_lock(&handles->lock);
	g_queue_push_head(&handles->held, handle);
	pthread_mutex_unlock(&handles->lock);
	handles_release_others(handles, device, NULL);
}

void handles_release(struct handles *handles, uint64_t device, uint64_t id)
{
	drop(handles, device, id);
}
