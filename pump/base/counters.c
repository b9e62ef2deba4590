#include "pump/base/counters.h"

#include <pthread.h>

#include "common/base/metrics.h"

static const struct {
	const char *name, *help;
} families[COUNTERS] = {
	[COUNT_SESSIONS] = {"stagefs_pump_devices_connected", "Devices that are connected."},
	[COUNT_REFUSALS] = {"stagefs_pump_refusals_total", "Connections that the pump refused or ended."},
	[COUNT_WATCHED] = {"stagefs_pump_folders_watched", "Folders with an inotify watch."},
	[COUNT_UNWATCHED] = {"stagefs_pump_folders_unwatched", "Folders listed with a time-to-live."},
	[COUNT_LISTINGS] = {"stagefs_pump_listings_total", "Folders listed or confirmed."},
	[COUNT_CALLBACKS] = {"stagefs_pump_news_total", "Callbacks issued."},
	[COUNT_OVERFLOWS] = {"stagefs_pump_watch_overflows_total", "Times that inotify lost events."},
	[COUNT_READS] = {"stagefs_pump_reads_total", "Chunks asked for."},
	[COUNT_READ_BYTES] = {"stagefs_pump_read_bytes_total", "File data read for devices."},
	[COUNT_APPLIED] = {"stagefs_pump_changes_applied_total", "Changes made to the export."},
	[COUNT_FAILED] = {"stagefs_pump_changes_failed_total",
			  "Changes that were stale, refused or skipped."},
	[COUNT_WRITTEN_BYTES] = {"stagefs_pump_written_bytes_total", "File data written to the export."},
};

/* A mutex, because 64-bit atomics need libatomic on some 32-bit machines. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int64_t values[COUNTERS];

void counter_add(enum counter counter, int64_t amount)
{
	pthread_mutex_lock(&lock);
	values[counter] += amount;
	pthread_mutex_unlock(&lock);
}

void counters_print(GString *out)
{
	pthread_mutex_lock(&lock);
	for (int i = 0; i < COUNTERS; i++)
		metrics_single(out, families[i].name, families[i].help, (double)values[i]);
	pthread_mutex_unlock(&lock);
}
