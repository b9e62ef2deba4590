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

enum { RESCAN_REST = 1000 }; /* times as long as the scan took */

struct watcher {
	struct names *names;
	struct events *events;
	pthread_t thread;
	int stop, mountinfo;
	bool volumes_changed;
	int64_t rescan, rescan_due, volumes_retried;
	GArray *unscanned;
};

/* One that is not watched has no promise to keep, and is only forgotten once it has gone. */
static void rescan_folder(struct names *names, uint64_t id)
{
	struct inode inode;
	struct scan scan = {0};
	g_autofree char *path = NULL;
	auto_io fd = names_reopen_folder(names, id, &inode, &path);
	struct folder *folder = folders_find(names_folders(names), id);
	if (!folder || ((fd >= 0 || fd == -VOLUME_UNAVAILABLE) && folder->watch == UNWATCHED))
		return;
	if (fd < 0 || scan_folder(names, &inode.volume, fd, path, FOLDER_ENTRIES_MAX, &scan)) {
		names_lapse(names, folder);
	} else if (scan.digest != folder->digest) {
		folder->digest = scan.digest;
		names_tell(names,
			   &(struct callback){.kind = CALLBACK_DIGEST, .folder = id, .digest = scan.digest});
	}
	scan_clear(&scan);
}

static void rescan_next(struct watcher *watcher)
{
	names_lock(watcher->names);
	int64_t start = clock_now();
	if (!watcher->unscanned)
		watcher->unscanned = folders_ids(names_folders(watcher->names));
	GArray *left = watcher->unscanned;
	for (; left->len && clock_now() - start < MILLISECOND; g_array_set_size(left, left->len - 1))
		rescan_folder(watcher->names, g_array_index(left, uint64_t, left->len - 1));
	int64_t now = clock_now();
	names_unlock(watcher->names);
	watcher->rescan_due = now + watcher->rescan;
	if (left->len)
		watcher->rescan_due = MIN(watcher->rescan_due, now + (now - start) * RESCAN_REST);
	else
		g_clear_pointer(&watcher->unscanned, g_array_unref);
}

static struct volumes *volumes_of(const struct watcher *watcher)
{
	return export_volumes(names_export(watcher->names));
}

static int64_t volumes_retry_due(const struct watcher *watcher)
{
	return watcher->volumes_retried +
	       (volumes_are_troubled(volumes_of(watcher)) ? SECOND : watcher->rescan);
}

/* Opening the root takes in the change, and ends the promises that a mount's coming or going has broken. */
static void check_volumes(struct watcher *watcher)
{
	eventfd_t failures;
	if (!eventfd_read(watchdog_failures_fd(), &failures)) {
		volumes_doubt(volumes_of(watcher), NULL);
		watcher->volumes_retried = clock_now();
	}
	if (clock_now() >= volumes_retry_due(watcher)) {
		volumes_retry(volumes_of(watcher));
		watcher->volumes_retried = clock_now();
	}
	watcher->volumes_changed = false;
	export_check(names_export(watcher->names), NULL);
	struct inode root;
	names_lock(watcher->names);
	int fd = names_open_folder(watcher->names, "", &root);
	io_discard(&fd);
	names_unlock(watcher->names);
}

/* Returns false when it is time to stop. */
static bool wait_until(struct watcher *watcher, int64_t due, bool for_events)
{
	struct pollfd fds[] = {{.fd = watcher->stop, .events = POLLIN},
			       {.fd = watcher->mountinfo, .events = POLLPRI},
			       {.fd = watchdog_failures_fd(), .events = POLLIN},
			       {.fd = folders_inotify(names_folders(watcher->names)), .events = POLLIN}};
	struct timespec time = clock_to_timespec(MAX(due - clock_now(), 0));
	ppoll(fds, for_events ? G_N_ELEMENTS(fds) : 1, &time, NULL);
	watcher->volumes_changed |= fds[1].revents || fds[2].revents;
	return !fds[0].revents;
}

static void *watch(void *context)
{
	struct watcher *watcher = context;
	int64_t reported = 0;
	while (wait_until(watcher, MIN(watcher->rescan_due, volumes_retry_due(watcher)), true)) {
		if (watcher->volumes_changed || clock_now() >= volumes_retry_due(watcher))
			check_volumes(watcher);
		if (events_gather(watcher->events)) {
			int64_t due = MAX(clock_now() + LINGER, reported + REPORT_EVERY);
			while (clock_now() < due && wait_until(watcher, clock_now() + LINGER, false))
				events_gather(watcher->events);
			reported = clock_now();
			events_report(watcher->events);
		}
		if (clock_now() >= watcher->rescan_due)
			rescan_next(watcher);
	}
	return NULL;
}

struct watcher *watcher_new(struct names *names, int64_t rescan)
{
	struct watcher *watcher = g_new(struct watcher, 1);
	*watcher = (struct watcher){
		.names = names,
		.events = events_new(names),
		.stop = eventfd(0, EFD_CLOEXEC),
		.mountinfo = mount_table_open(),
		.volumes_retried = clock_now(),
		.rescan = rescan,
		.rescan_due = clock_now() + rescan,
	};
	if (watcher->stop < 0 || (errno = pthread_create(&watcher->thread, NULL, watch, watcher)))
		g_error("cannot start the watcher: %s", g_strerror(errno));
	return watcher;
}

void watcher_free(struct watcher *watcher)
{
	eventfd_write(watcher->stop, 1);
	pthread_join(watcher->thread, NULL);
	close(watcher->stop);
	close_fd(&watcher->mountinfo);
	events_free(watcher->events);
	g_clear_pointer(&watcher->unscanned, g_array_unref);
	g_free(watcher);
}
