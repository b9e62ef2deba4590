#include "pump/export/fd_cache.h"

#include <pthread.h>

#include "pump/base/descriptors.h"

enum { RECENT_MAX = 128, COPIED_SIZE_MAX = 16 * 1024 * 1024 };

struct cached_fd {
	struct export_file file;
	uint64_t device; /* the device that it is held for, or 0 if it is recent */
	int64_t used;
	int64_t expires; /* of a file held open for a device that has left; otherwise 0 */
};

struct fd_cache {
	struct export *export;
	pthread_mutex_t lock;
	GQueue recent, held, held_open; /* newest first; guarded by `lock` */
};

/* Call without the lock: the last close of a large deleted file is slow. */
static void close_cached(void *context)
{
	struct cached_fd *cached = context;
	if (cached)
		io_discard(&cached->file.fd);
	g_free(cached);
}

struct fd_cache *fd_cache_new(struct export *export)
{
	struct fd_cache *cache = g_new0(struct fd_cache, 1);
	cache->export = export;
	pthread_mutex_init(&cache->lock, NULL);
	return cache;
}

void fd_cache_free(struct fd_cache *cache)
{
	g_queue_clear_full(&cache->recent, close_cached);
	g_queue_clear_full(&cache->held, close_cached);
	g_queue_clear_full(&cache->held_open, close_cached);
	pthread_mutex_destroy(&cache->lock);
	g_free(cache);
}

/* A `version` of 0 matches any. A `device` of 0 is for the recent queue. Call with the lock. */
static GList *find(GQueue *queue, uint64_t device, uint64_t id, uint64_t version)
{
	for (GList *each = queue->head; each; each = each->next) {
		const struct cached_fd *cached = each->data;
		if (cached->device == device && cached->file.attr.id == id &&
		    (!version || cached->file.attr.version == version))
			return each;
	}
	return NULL;
}

static bool dup_cached(struct fd_cache *cache, GQueue *queue, uint64_t device, uint64_t id, uint64_t version,
		       struct export_file *file)
{
	pthread_mutex_lock(&cache->lock);
	GList *link = find(queue, device, id, version);
	if (link) {
		struct cached_fd *cached = link->data;
		cached->used = clock_now();
		*file = cached->file;
		file->fd = io_dup(file->fd);
		g_queue_unlink(queue, link);
		g_queue_push_head_link(queue, link);
	}
	pthread_mutex_unlock(&cache->lock);
	return link && file->fd >= 0;
}

static void remember(struct fd_cache *cache, const struct export_file *file)
{
	struct cached_fd *cached = g_new(struct cached_fd, 1);
	*cached = (struct cached_fd){.file = *file, .used = clock_now()};
	cached->file.fd = io_dup(file->fd);
	if (cached->file.fd < 0) {
		g_free(cached);
		return;
	}
	pthread_mutex_lock(&cache->lock);
	GList *evicted = find(&cache->recent, 0, file->attr.id, 0);
	if (!evicted && cache->recent.length == RECENT_MAX)
		evicted = cache->recent.tail;
	struct cached_fd *dropped = evicted ? evicted->data : NULL;
	if (evicted)
		g_queue_delete_link(&cache->recent, evicted);
	g_queue_push_head(&cache->recent, cached);
	pthread_mutex_unlock(&cache->lock);
	close_cached(dropped);
}

static void drop(struct fd_cache *cache, GQueue *queue, uint64_t device, uint64_t id)
{
	pthread_mutex_lock(&cache->lock);
	GList *link = find(queue, device, id, 0);
	struct cached_fd *cached = link ? link->data : NULL;
	if (link)
		g_queue_delete_link(queue, link);
	pthread_mutex_unlock(&cache->lock);
	close_cached(cached);
}

static bool dup_held(struct fd_cache *cache, uint64_t device, uint64_t id, uint64_t version,
		     struct export_file *file)
{
	return dup_cached(cache, &cache->held, device, id, version, file) ||
	       dup_cached(cache, &cache->held, device, id, 0, file);
}

/*
 * Takes a descriptor from the cache, and closes it if the file no longer has that version. A rename or unlink
 * changes the ctime, and so the version, but not the content. Such a file keeps its old version.
 */
static int check_cached(uint64_t id, uint64_t version, struct export_file *file)
{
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
	inode_wait_for_tick(file->attr.ctime);
	return 0;
}

/* For a file that is not at its path. */
static int open_from_cache(struct fd_cache *cache, uint64_t device, uint64_t id, uint64_t version,
			   struct export_file *file)
{
	bool found = dup_held(cache, device, id, version, file) ||
		     dup_cached(cache, &cache->held_open, device, id, version, file) ||
		     dup_cached(cache, &cache->recent, 0, id, version, file);
	return found ? check_cached(id, version, file) : -ESTALE;
}

int fd_cache_open(struct fd_cache *cache, uint64_t device, const char *path, uint64_t id, uint64_t version,
		  struct export_file *file)
{
	if (version && dup_cached(cache, &cache->recent, 0, id, version, file)) {
		if (export_file_unchanged(cache->export, file))
			return 0;
		io_discard(&file->fd);
	}
	int error = export_open_file(cache->export, path, id, 0, file);
	if (error)
		return error == -ESTALE ? open_from_cache(cache, device, id, version, file) : error;
	if (!version || file->attr.version == version) {
		/* On a network file system, deleting a file that is open leaves a stray name behind. */
		if (file->local)
			remember(cache, file);
		return 0;
	}
	/* The file was not renamed, so the new ctime may be the only sign of a rewrite. */
	io_discard(&file->fd);
	fd_cache_close_recent(cache, id);
	return dup_held(cache, device, id, version, file) ? check_cached(id, version, file) : -ESTALE;
}

bool fd_cache_expire(struct fd_cache *cache)
{
	GSList *old = NULL;
	pthread_mutex_lock(&cache->lock);
	for (struct cached_fd *cached;
	     (cached = g_queue_peek_tail(&cache->recent)) && cached->used < clock_now() - FD_CACHE_LINGER;)
		old = g_slist_prepend(old, g_queue_pop_tail(&cache->recent));
	bool any_left = cache->recent.length;
	for (GList *each = cache->held_open.head, *next; each; each = next) {
		struct cached_fd *cached = each->data;
		next = each->next;
		if (cached->expires && cached->expires <= clock_now()) {
			old = g_slist_prepend(old, cached);
			g_queue_delete_link(&cache->held_open, each);
		} else {
			any_left |= cached->expires != 0;
		}
	}
	pthread_mutex_unlock(&cache->lock);
	g_slist_free_full(old, close_cached);
	return any_left;
}

void fd_cache_close_recent(struct fd_cache *cache, uint64_t id)
{
	drop(cache, &cache->recent, 0, id);
}

static bool contains(const GArray *ids, uint64_t id)
{
	for (guint i = 0; i < ids->len; i++)
		if (g_array_index(ids, uint64_t, i) == id)
			return true;
	return false;
}

/* Releases the device's files past the newest `max`, and those that are not in `kept_ids` unless that is
 * NULL. */
static void trim(struct fd_cache *cache, GQueue *queue, uint64_t device, const GArray *kept_ids, unsigned max)
{
	GSList *released = NULL;
	unsigned count = 0;
	pthread_mutex_lock(&cache->lock);
	for (GList *each = queue->head, *next; each; each = next) {
		struct cached_fd *cached = each->data;
		next = each->next;
		if (cached->device != device ||
		    ((!kept_ids || contains(kept_ids, cached->file.attr.id)) && ++count <= max))
			continue;
		released = g_slist_prepend(released, cached);
		g_queue_delete_link(queue, each);
	}
	pthread_mutex_unlock(&cache->lock);
	g_slist_free_full(released, close_cached);
}

static void set_expiry(struct fd_cache *cache, uint64_t device, int64_t expires)
{
	pthread_mutex_lock(&cache->lock);
	for (GList *each = cache->held_open.head; each; each = each->next) {
		struct cached_fd *cached = each->data;
		if (cached->device == device)
			cached->expires = expires;
	}
	pthread_mutex_unlock(&cache->lock);
}

void fd_cache_leave(struct fd_cache *cache, uint64_t device, int64_t grace)
{
	set_expiry(cache, device, clock_now() + grace);
}

void fd_cache_release_others(struct fd_cache *cache, uint64_t device, const GArray *kept_ids)
{
	set_expiry(cache, device, 0);
	trim(cache, &cache->held, device, kept_ids, HELD_MAX);
	trim(cache, &cache->held_open, device, kept_ids, OPEN_HOLDS_MAX);
}

/* On a network file system, an open removed file blocks the rmdir of its folder. So hold a copy instead. */
static void replace_with_copy(const struct fd_cache *cache, struct export_file *file)
{
	int copy = io_create(AT_FDCWD, export_state(cache->export), O_TMPFILE);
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

void fd_cache_hold(struct fd_cache *cache, uint64_t device, const struct export_file *file)
{
	struct cached_fd *cached = g_new(struct cached_fd, 1);
	*cached = (struct cached_fd){.file = *file, .device = device};
	if (!file->local && file->attr.size <= COPIED_SIZE_MAX)
		replace_with_copy(cache, &cached->file);
	pthread_mutex_lock(&cache->lock);
	g_queue_push_head(&cache->held, cached);
	pthread_mutex_unlock(&cache->lock);
	trim(cache, &cache->held, device, NULL, HELD_MAX);
}

void fd_cache_cancel_hold(struct fd_cache *cache, uint64_t device, uint64_t id)
{
	drop(cache, &cache->held, device, id);
}

/* The file may have lost its name since the device opened it. If it has been read, it is still recent. */
static int open_to_hold(struct fd_cache *cache, const char *path, uint64_t id, struct export_file *file)
{
	int error = export_open_file(cache->export, path, id, 0, file);
	if (error)
		return dup_cached(cache, &cache->recent, 0, id, 0, file) ? 0 : error;
	/* On a network file system, deleting a file that is open leaves a stray name behind. */
	if (file->local && file->attr.id == id)
		return 0;
	io_discard(&file->fd);
	return -EOPNOTSUPP;
}

void fd_cache_hold_open(struct fd_cache *cache, uint64_t device, const char *path, uint64_t id)
{
	struct export_file file;
	if (open_to_hold(cache, path, id, &file))
		return;
	struct cached_fd *cached = g_new(struct cached_fd, 1), *unwanted = cached;
	*cached = (struct cached_fd){.file = file, .device = device};
	pthread_mutex_lock(&cache->lock);
	GList *earlier = find(&cache->held_open, device, id, 0);
	if (earlier && ((struct cached_fd *)earlier->data)->file.attr.ctime <= file.attr.ctime) {
		unwanted = earlier->data;
		earlier->data = cached;
	} else if (!earlier && cache->held_open.length < descriptors_max() / 4) {
		unwanted = NULL;
		g_queue_push_head(&cache->held_open, cached);
	}
	pthread_mutex_unlock(&cache->lock);
	close_cached(unwanted);
	trim(cache, &cache->held_open, device, NULL, OPEN_HOLDS_MAX);
}

void fd_cache_release(struct fd_cache *cache, uint64_t device, uint64_t id)
{
	drop(cache, &cache->held, device, id);
	drop(cache, &cache->held_open, device, id);
}
