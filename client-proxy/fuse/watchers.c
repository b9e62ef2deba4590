#include "client-proxy/fuse/watchers.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "common/base/workers.h"

#define PAUSE_MIN (50 * MILLISECOND)
enum { PAUSE_FACTOR = 30 }; /* times as long as the last search took */

struct watch_search {
	GHashTable *inos;
	int64_t began, cost;
};

struct watchers {
	struct loop *loop;
	struct workers *worker;
	task_fn searched;
	void *context;
	const char *mountpoint;
	struct watch_search last, next; /* `next` belongs to the worker while `is_searching` */
	bool is_searching;
	struct timer pause;
};

/* A watch's line in fdinfo has "ino:HEX sdev:HEX". */
static void read_watches(const char *fdinfo, const char *device, GHashTable *inos)
{
	FILE *file = fopen(fdinfo, "re");
	if (!file)
		return;
	for (char line[512]; fgets(line, sizeof line, file);) {
		const char *field = strstr(line, " ino:");
		char *rest;
		uint64_t ino = field ? g_ascii_strtoull(field + strlen(" ino:"), &rest, 16) : 0;
		if (ino && g_str_has_prefix(rest, device))
			g_hash_table_add(inos, g_memdup2(&ino, sizeof ino));
	}
	fclose(file);
}

static void search_process(const char *pid, const char *device, GHashTable *inos)
{
	g_autofree char *path = g_strdup_printf("/proc/%s/fd", pid);
	DIR *descriptors = opendir(path);
	if (!descriptors)
		return;
	for (const struct dirent *each; (each = readdir(descriptors));) {
		char target[32] = "";
		if (readlinkat(dirfd(descriptors), each->d_name, target, sizeof target - 1) < 0 ||
		    (strcmp(target, "anon_inode:inotify") != 0 &&
		     strcmp(target, "anon_inode:[fanotify]") != 0))
			continue;
		g_autofree char *fdinfo = g_strdup_printf("/proc/%s/fdinfo/%s", pid, each->d_name);
		read_watches(fdinfo, device, inos);
	}
	closedir(descriptors);
}

static int64_t processor_time(void)
{
	struct timespec time;
	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
	return clock_from_timespec(time);
}

static void search(void *context)
{
	struct watchers *watchers = context;
	struct statx root;
	int64_t start = processor_time();
	if (statx(AT_FDCWD, watchers->mountpoint, AT_STATX_DONT_SYNC, 0, &root))
		return;
	g_autofree char *device = g_strdup_printf(" sdev:%x ", root.stx_dev_major << 20 | root.stx_dev_minor);
	g_autoptr(GDir) processes = g_dir_open("/proc", 0, NULL);
	for (const char *name; processes && (name = g_dir_read_name(processes));)
		if (g_ascii_isdigit(*name))
			search_process(name, device, watchers->next.inos);
	watchers->next.cost = processor_time() - start;
}

static GHashTable *new_set(void)
{
	return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

static void end_search(void *context)
{
	struct watchers *watchers = context;
	g_hash_table_unref(watchers->last.inos);
	watchers->last = watchers->next;
	watchers->is_searching = false;
	if (watchers->searched)
		watchers->searched(watchers->context);
}

static void start_search(void *context)
{
	struct watchers *watchers = context;
	watchers->is_searching = true;
	watchers->next = (struct watch_search){new_set(), clock_now(), 0};
	workers_run(watchers->worker, search, end_search, watchers);
}

void watchers_search(struct watchers *watchers, const char *mountpoint)
{
	if (watchers->is_searching)
		return;
	watchers->mountpoint = mountpoint;
	int64_t due = watchers->last.began + MAX(PAUSE_MIN, PAUSE_FACTOR * watchers->last.cost);
	timer_within(&watchers->pause, watchers->loop, MAX(due - clock_now(), 0), start_search, watchers);
}

bool watchers_have(const struct watchers *watchers, uint64_t ino)
{
	return g_hash_table_contains(watchers->last.inos, &ino);
}

GList *watchers_inos(const struct watchers *watchers)
{
	return g_hash_table_get_keys(watchers->last.inos);
}

int64_t watchers_searched_at(const struct watchers *watchers)
{
	return watchers->last.began;
}

int64_t watchers_cost(const struct watchers *watchers)
{
	return watchers->last.cost;
}

struct watchers *watchers_new(struct loop *loop, task_fn searched, void *context)
{
	struct watchers *watchers = g_new(struct watchers, 1);
	*watchers = (struct watchers){loop, workers_new(loop, 1), searched, context, .last.inos = new_set()};
	return watchers;
}

void watchers_free(struct watchers *watchers)
{
	timer_stop(&watchers->pause);
	watchers->searched = NULL;
	workers_free(watchers->worker);
	loop_drain(watchers->loop);
	g_hash_table_unref(watchers->last.inos);
	g_free(watchers);
}
