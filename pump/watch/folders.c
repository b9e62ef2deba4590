#include "pump/watch/folders.h"

#include <pthread.h>
#include <string.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"
#include "pump/base/counters.h"
#include "pump/watch/watch_budget.h"

#define EVENTS                                                                                       \
	(IN_ATTRIB | IN_MODIFY | IN_CLOSE_WRITE | IN_CREATE | IN_DELETE | IN_MOVE | IN_DELETE_SELF | \
	 IN_MOVE_SELF | IN_ONLYDIR | IN_EXCL_UNLINK)

struct folders {
	int inotify;
	pthread_mutex_t reading;
	uint64_t bytes_read; /* of events; guarded by `reading` */
	struct watch_budget budget;
	GHashTable *by_id, *by_watch;
	bool logged_remote, logged_limit;
};

struct folders *folders_new(unsigned watches_max)
{
	struct folders *folders = g_new(struct folders, 1);
	*folders = (struct folders){
		.inotify = inotify_init1(IN_NONBLOCK | IN_CLOEXEC),
		.reading = PTHREAD_MUTEX_INITIALIZER,
		.budget.max = watches_max,
		.by_id = g_hash_table_new(g_int64_hash, g_int64_equal),
		.by_watch = g_hash_table_new(NULL, NULL),
	};
	return folders;
}

void folders_free(struct folders *folders)
{
	close_fd(&folders->inotify);
	folders_clear(folders);
	g_hash_table_unref(folders->by_id);
	g_hash_table_unref(folders->by_watch);
	g_free(folders);
}

int folders_inotify(const struct folders *folders)
{
	return folders->inotify;
}

ssize_t folders_read_events(struct folders *folders, void *into, size_t size, uint64_t *position)
{
	pthread_mutex_lock(&folders->reading);
	ssize_t got = read(folders->inotify, into, size);
	*position = folders->bytes_read;
	folders->bytes_read += MAX(got, 0);
	pthread_mutex_unlock(&folders->reading);
	return got;
}

uint64_t folders_events_end(struct folders *folders)
{
	int queued = 0;
	pthread_mutex_lock(&folders->reading);
	ioctl(folders->inotify, FIONREAD, &queued);
	uint64_t end = folders->bytes_read + queued;
	pthread_mutex_unlock(&folders->reading);
	return end;
}

struct folder *folders_find(const struct folders *folders, uint64_t id)
{
	return g_hash_table_lookup(folders->by_id, &id);
}

struct folder *folders_find_watch(const struct folders *folders, int watch)
{
	return g_hash_table_lookup(folders->by_watch, GINT_TO_POINTER(watch));
}

static int newest_first(const void *a, const void *b)
{
	return GPOINTER_TO_INT(b) - GPOINTER_TO_INT(a);
}

/* Each removal raises IN_IGNORED. The watcher then drops the folder and notifies the clients. */
static void give_back_watches(struct folders *folders, unsigned count)
{
	if (!count)
		return;
	g_autoptr(GList) watches = g_list_sort(g_hash_table_get_keys(folders->by_watch), newest_first);
	for (GList *each = watches; each && count; each = each->next, count--)
		inotify_rm_watch(folders->inotify, GPOINTER_TO_INT(each->data));
}

static void log_no_watch(struct folders *folders, const char *shown, bool within_budget)
{
	if (folders->logged_limit)
		return;
	folders->logged_limit = true;
	bool shared = folders->budget.max == WATCHES_SHARED;
	const char *limit = folders->inotify < 0 ? "fs.inotify.max_user_instances" : watch_limit_name();
	g_autofree char *advice =
		within_budget || shared ? g_strconcat(limit, " with sysctl", NULL) : g_strdup("--watches");
	log_line("no inotify watch is left for %s%s; in such folders changes show after a time-to-live. "
		 "Raise %s",
		 shown, shared && !within_budget ? ", as the rest are kept for your other programs" : "",
		 advice);
}

static int start_watch(struct folders *folders, const struct folder *folder, int fd, bool local,
		       const char *path)
{
	const char *shown = *path ? path : "the export";
	if (!local) {
		if (!folders->logged_remote)
			log_line("%s is on a network or FUSE file system, which cannot be watched; changes "
				 "made "
				 "there show after a time-to-live (see --estimator)",
				 shown);
		folders->logged_remote = true;
		return UNWATCHED;
	}
	unsigned held = g_hash_table_size(folders->by_watch);
	if (folder->watch == UNWATCHED && !watch_budget_take(&folders->budget, held)) {
		log_no_watch(folders, shown, false);
		return UNWATCHED;
	}
	int watch = inotify_add_watch(folders->inotify, fd_path(fd).text, EVENTS);
	int error = watch < 0 ? errno : 0;
	if (error == ENOSPC)
		give_back_watches(folders, watch_budget_exhausted(&folders->budget, held));
	if (error && error != EACCES)
		log_no_watch(folders, shown, true);
	return watch < 0 ? UNWATCHED : watch;
}

static void set_watch(struct folders *folders, struct folder *folder, int watch)
{
	if (folder->watch == watch)
		return;
	if (folder->watch != UNWATCHED) {
		g_hash_table_remove(folders->by_watch, GINT_TO_POINTER(folder->watch));
		inotify_rm_watch(folders->inotify, folder->watch);
	}
	if (watch != UNWATCHED)
		g_hash_table_insert(folders->by_watch, GINT_TO_POINTER(watch), folder);
	int gained = (watch != UNWATCHED) - (folder->watch != UNWATCHED);
	counter_add(COUNT_WATCHED, gained);
	counter_add(COUNT_UNWATCHED, -gained);
	folder->watch = watch;
}

struct folder *folders_add(struct folders *folders, int fd, const struct inode_info *inode, uint64_t parent,
			   const char *path)
{
	struct folder *folder = folders_find(folders, inode->attr.id);
	if (!folder) {
		folder = g_new(struct folder, 1);
		*folder = (struct folder){.id = inode->attr.id, .watch = UNWATCHED};
		g_hash_table_add(folders->by_id, folder);
		counter_add(COUNT_UNWATCHED, 1);
	}
	const char *slash = strrchr(path, '/');
	folders_move(folder, parent, slash ? slash + 1 : path);
	int watch = start_watch(folders, folder, fd, inode->volume.local, path);
	/* The inode may already be watched under another id, if its id came from an earlier path. */
	struct folder *owner = folders_find_watch(folders, watch);
	if (watch != UNWATCHED && (!owner || owner == folder))
		set_watch(folders, folder, watch);
	return folder;
}

void folders_move(struct folder *folder, uint64_t parent, const char *name)
{
	folder->parent = parent;
	if (g_strcmp0(folder->name, name) == 0)
		return;
	g_free(folder->name);
	folder->name = g_strdup(name);
}

void folders_remove(struct folders *folders, struct folder *folder)
{
	set_watch(folders, folder, UNWATCHED);
	counter_add(COUNT_UNWATCHED, -1);
	g_hash_table_remove(folders->by_id, folder);
	g_free(folder->history);
	g_free(folder->name);
	g_free(folder);
}

void folders_clear(struct folders *folders)
{
	g_autoptr(GArray) ids = folders_ids(folders);
	for (guint i = 0; i < ids->len; i++)
		folders_remove(folders, folders_find(folders, g_array_index(ids, uint64_t, i)));
}

char *folders_path(const struct folders *folders, const struct folder *folder)
{
	GString *path = g_string_new("");
	/* Renames seen out of order can make a cycle of parents. The length limit ends the loop. */
	for (; folder && folder->id != ROOT_ID && path->len <= PATH_LENGTH_MAX;
	     folder = folders_find(folders, folder->parent)) {
		if (path->len)
			g_string_prepend_c(path, '/');
		g_string_prepend(path, folder->name);
	}
	return g_string_free(path, !folder || path->len > PATH_LENGTH_MAX);
}

GArray *folders_ids(const struct folders *folders)
{
	GArray *ids = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	GHashTableIter each;
	g_hash_table_iter_init(&each, folders->by_id);
	for (void *folder; g_hash_table_iter_next(&each, &folder, NULL);)
		g_array_append_val(ids, ((struct folder *)folder)->id);
	return ids;
}
