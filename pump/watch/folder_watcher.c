#include "pump/watch/folder_watcher.h"

#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "common/base/files.h"
#include "pump/volumes/mount_table.h"
#include "pump/watch/events.h"
#include "pump/watch/scan.h"

#define LINGER (2 * MILLISECOND)	/* for the rest of a burst, such as the close after a write */
#define REPORT_EVERY (20 * MILLISECOND) /* at most, in a storm */

enum { RESCAN_PAUSE_FACTOR = 1000 }; /* times as long as the scan took */

struct folder_watcher {
	struct tracker *tracker;
	pthread_mutex_t events_lock; /* guards `events`; taken before the tracker lock */
	struct events *events;
	pthread_t thread;
	int stop, mountinfo;
	bool volumes_changed;
	int64_t rescan, rescan_due, volumes_retried;
	GArray *unscanned;
};

/* An unwatched folder has no promise, so it is not scanned. It is only dropped once it has gone. */
static void rescan_folder(struct tracker *tracker, uint64_t id)
{
	struct inode_info inode;
	struct folder_scan scan = {0};
	g_autofree char *path = NULL;
	auto_io fd = tracker_reopen_folder(tracker, id, &inode, &path);
	struct folder *folder = folders_find(tracker_folders(tracker), id);
	if (!folder || ((fd >= 0 || fd == -VOLUME_UNAVAILABLE) && folder->watch == UNWATCHED))
		return;
	if (fd < 0 || scan_folder(tracker, &inode.volume, fd, path, FOLDER_ENTRIES_MAX, &scan)) {
		tracker_end_promise(tracker, folder);
	} else if (scan.digest != folder->digest) {
		folder->digest = scan.digest;
		tracker_notify(
			tracker,
			&(struct callback){.kind = CALLBACK_DIGEST, .folder = id, .digest = scan.digest});
	}
	scan_clear(&scan);
}

static void rescan_next(struct folder_watcher *watcher)
{
	tracker_lock(watcher->tracker);
	int64_t start = clock_now();
	if (!watcher->unscanned)
		watcher->unscanned = folders_ids(tracker_folders(watcher->tracker));
	GArray *left = watcher->unscanned;
	for (; left->len && clock_now() - start < MILLISECOND; g_array_set_size(left, left->len - 1))
		rescan_folder(watcher->tracker, g_array_index(left, uint64_t, left->len - 1));
	int64_t now = clock_now();
	tracker_unlock(watcher->tracker);
	watcher->rescan_due = now + watcher->rescan;
	if (left->len)
		watcher->rescan_due = MIN(watcher->rescan_due, now + (now - start) * RESCAN_PAUSE_FACTOR);
	else
		g_clear_pointer(&watcher->unscanned, g_array_unref);
}

static struct volume_manager *volumes_of(const struct folder_watcher *watcher)
{
	return export_volumes(tracker_export(watcher->tracker));
}

static int64_t volumes_retry_due(const struct folder_watcher *watcher)
{
	return watcher->volumes_retried +
	       (volume_manager_any_absent(volumes_of(watcher)) ? SECOND : watcher->rescan);
}

/* Opening the root rereads the mount table, and ends all promises if a mount has come or gone. */
static void check_volumes(struct folder_watcher *watcher)
{
	eventfd_t failures;
	if (!eventfd_read(watchdog_failures_fd(), &failures)) {
		volume_manager_invalidate(volumes_of(watcher), NULL);
		watcher->volumes_retried = clock_now();
	}
	if (clock_now() >= volumes_retry_due(watcher)) {
		volume_manager_retry(volumes_of(watcher));
		watcher->volumes_retried = clock_now();
	}
	watcher->volumes_changed = false;
	export_check(tracker_export(watcher->tracker), NULL);
	struct inode_info root;
	tracker_lock(watcher->tracker);
	int fd = tracker_open_folder(watcher->tracker, "", &root);
	io_discard(&fd);
	tracker_unlock(watcher->tracker);
}

/* Returns false when it is time to stop. */
static bool wait_until(struct folder_watcher *watcher, int64_t due, bool for_events)
{
	struct pollfd fds[] = {{.fd = watcher->stop, .events = POLLIN},
			       {.fd = watcher->mountinfo, .events = POLLPRI},
			       {.fd = watchdog_failures_fd(), .events = POLLIN},
			       {.fd = folders_inotify(tracker_folders(watcher->tracker)), .events = POLLIN}};
	struct timespec time = clock_to_timespec(MAX(due - clock_now(), 0));
	ppoll(fds, for_events ? G_N_ELEMENTS(fds) : 1, &time, NULL);
	watcher->volumes_changed |= fds[1].revents || fds[2].revents;
	return !fds[0].revents;
}

static bool gather(struct folder_watcher *watcher)
{
	pthread_mutex_lock(&watcher->events_lock);
	bool any = events_gather(watcher->events);
	pthread_mutex_unlock(&watcher->events_lock);
	return any;
}

void folder_watcher_catch_up(struct folder_watcher *watcher)
{
	pthread_mutex_lock(&watcher->events_lock);
	events_report(watcher->events);
	pthread_mutex_unlock(&watcher->events_lock);
}

static void *watch(void *context)
{
	struct folder_watcher *watcher = context;
	int64_t reported = 0;
	while (wait_until(watcher, MIN(watcher->rescan_due, volumes_retry_due(watcher)), true)) {
		if (watcher->volumes_changed || clock_now() >= volumes_retry_due(watcher))
			check_volumes(watcher);
		if (gather(watcher)) {
			int64_t due = MAX(clock_now() + LINGER, reported + REPORT_EVERY);
			while (clock_now() < due && wait_until(watcher, clock_now() + LINGER, false))
				gather(watcher);
			reported = clock_now();
			folder_watcher_catch_up(watcher);
		}
		if (clock_now() >= watcher->rescan_due)
			rescan_next(watcher);
	}
	return NULL;
}

struct folder_watcher *folder_watcher_new(struct tracker *tracker, int64_t rescan)
{
	struct folder_watcher *watcher = g_new(struct folder_watcher, 1);
	*watcher = (struct folder_watcher){
		.tracker = tracker,
		.events = events_new(tracker),
		.stop = eventfd(0, EFD_CLOEXEC),
		.mountinfo = mount_table_open(),
		.volumes_retried = clock_now(),
		.rescan = rescan,
		.rescan_due = clock_now() + rescan,
	};
	pthread_mutex_init(&watcher->events_lock, NULL);
	if (watcher->stop < 0 || (errno = pthread_create(&watcher->thread, NULL, watch, watcher)))
		g_error("cannot start the watcher: %s", g_strerror(errno));
	return watcher;
}

void folder_watcher_free(struct folder_watcher *watcher)
{
	eventfd_write(watcher->stop, 1);
	pthread_join(watcher->thread, NULL);
	close(watcher->stop);
	close_fd(&watcher->mountinfo);
	events_free(watcher->events);
	pthread_mutex_destroy(&watcher->events_lock);
	g_clear_pointer(&watcher->unscanned, g_array_unref);
	g_free(watcher);
}
