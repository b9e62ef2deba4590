#include "predict/scans.h"

#include <string.h>

#include "common/base/clock.h"
#include "common/base/units.h"
#include "predict/idmap.h"

enum {
	BURSTS = 16,
	SCAN_FILES_MIN = 32,
	BULKY_FILES_MIN = 8, /* enough, if they hold BULKY_BYTES */
	TAKEN_SLOTS = 1024,
};

#define BULKY_BYTES (64 * MIB)
#define BURST_GAP (2 * SECOND)
#define BURST_AGE_MAX (30 * SECOND) /* a process that never pauses must still reach the history */
#define SLOWEST_READ MIB	    /* a second: the time that reading takes is no pause */

struct open {
	uint64_t id, size;
	int64_t time;
	bool repeated;
};

struct burst {
	int pid;
	GArray *opens;	     /* one for each file; NULL while the slot is free */
	struct idmap *index; /* 1 + the place in `opens` */
	uint64_t bytes;
	unsigned repeated_files, swept; /* `swept`: files of this scan that are no longer held */
	int64_t start, end;		/* it ends then, unless another open comes */
	bool is_scan;
};

struct scans {
	const struct predict_catalogue *catalogue;
	struct history *history;
	struct burst bursts[BURSTS];
	struct burst singles; /* processes that each opened one file, as those of find -exec do */
	uint64_t taken[TAKEN_SLOTS];
};

static struct open *open_at(const struct burst *burst, guint place)
{
	return &g_array_index(burst->opens, struct open, place);
}

static bool is_in_order(const struct predict_catalogue *catalogue, const struct burst *burst)
{
	unsigned up = 0, down = 0;
	g_autofree char *previous = NULL;
	size_t previous_folder = 0;
	for (guint i = 0; i < burst->opens->len; i++) {
		char *path = catalogue->path(catalogue->self, open_at(burst, i)->id);
		const char *slash = path ? strrchr(path, '/') : NULL;
		size_t folder = slash ? (size_t)(slash - path) : 0;
		if (path && previous && folder == previous_folder && !strncmp(path, previous, folder))
			++*(strcmp(path, previous) > 0 ? &up : &down);
		g_free(previous);
		previous = path;
		previous_folder = folder;
	}
	return (up + down) * 3 >= burst->opens->len * 2 && MIN(up, down) * 10 <= up + down;
}

static bool count_off(void *context, const struct predict_file *file)
{
	unsigned *left = context;
	return file->is_folder || !file->size || --*left;
}

static bool takes_whole_folders(const struct predict_catalogue *catalogue, const struct burst *burst)
{
	g_autoptr(IdMap) counted = idmap_new();
	unsigned left = burst->opens->len + burst->opens->len / 8 + 1;
	for (guint i = 0; i < burst->opens->len; i++) {
		uint64_t folder = catalogue->parent(catalogue->self, open_at(burst, i)->id);
		if (!idmap_get(counted, folder) &&
		    !catalogue->list(catalogue->self, folder, 0, count_off, &left))
			return false;
		idmap_set(counted, folder, 1);
	}
	return true;
}

static void judge(const struct scans *scans, struct burst *burst)
{
	guint files = burst->opens->len;
	bool is_long = files >= SCAN_FILES_MIN || (files >= BULKY_FILES_MIN && burst->bytes >= BULKY_BYTES);
	if (burst->repeated_files * 4 > files)
		burst->is_scan = false;
	else if (!burst->is_scan && is_long)
		burst->is_scan = files >= SWEEP_MAX || is_in_order(scans->catalogue, burst) ||
				 takes_whole_folders(scans->catalogue, burst);
}

static void discard(struct burst *burst)
{
	g_clear_pointer(&burst->opens, g_array_unref);
	g_clear_pointer(&burst->index, idmap_free);
	*burst = (struct burst){0};
}

static void hold(struct scans *scans, struct burst *burst, const struct open *open);

static void finish(struct scans *scans, struct burst *burst)
{
	if (burst != &scans->singles && burst->opens->len == 1 && !burst->swept) {
		hold(scans, &scans->singles, open_at(burst, 0));
		discard(burst);
		return;
	}
	judge(scans, burst);
	for (guint i = 0; i < burst->opens->len; i++) {
		const struct open *open = open_at(burst, i);
		uint32_t sweep = burst->is_scan && !open->repeated ? burst->swept + burst->opens->len : 0;
		if (sweep < SWEEP_MAX)
			history_add(scans->history, open->id, open->time, sweep);
	}
	discard(burst);
}

static void make_room(struct scans *scans, struct burst *burst, int64_t now)
{
	bool ended = now > burst->end;
	if (!ended && burst->opens->len < SWEEP_MAX && (burst->is_scan || now - burst->start < BURST_AGE_MAX))
		return;
	bool scan_goes_on = !ended && burst->is_scan;
	int pid = burst->pid;
	finish(scans, burst);
	*burst = (struct burst){.pid = pid, .is_scan = scan_goes_on, .swept = scan_goes_on ? SWEEP_MAX : 0};
}

static void hold(struct scans *scans, struct burst *burst, const struct open *open)
{
	if (burst->opens)
		make_room(scans, burst, open->time);
	if (!burst->opens) {
		burst->opens = g_array_new(FALSE, FALSE, sizeof(struct open));
		burst->index = idmap_new();
		burst->start = open->time;
	}
	int64_t reading = (int64_t)MIN(open->size / SLOWEST_READ, 60) * SECOND;
	burst->end = MAX(burst->end, open->time + BURST_GAP + reading);
	uint32_t place = idmap_get(burst->index, open->id);
	if (place) {
		/* Opening a file twice in a row, to sniff and then to read it, is no return to it. */
		struct open *earlier = open_at(burst, place - 1);
		burst->repeated_files += !earlier->repeated && place < burst->opens->len;
		earlier->repeated |= place < burst->opens->len;
		earlier->time = open->time;
		return;
	}
	g_array_append_vals(burst->opens, open, 1);
	guint files = burst->opens->len;
	idmap_set(burst->index, open->id, files);
	burst->bytes += open->size;
	if (!(files & (files - 1)))
		judge(scans, burst);
}

/* The burst in progress that ends first, or NULL. */
static struct burst *first_to_end(struct scans *scans)
{
	struct burst *first = NULL;
	for (struct burst *burst = scans->bursts; burst < scans->bursts + BURSTS; burst++)
		if (burst->opens && (!first || burst->end < first->end))
			first = burst;
	return first;
}

static struct burst *burst_of(struct scans *scans, int pid)
{
	struct burst *spare = NULL;
	for (struct burst *burst = scans->bursts; burst < scans->bursts + BURSTS; burst++)
		if (!burst->opens)
			spare = burst;
		else if (burst->pid == pid)
			return burst;
	if (!spare)
		finish(scans, spare = first_to_end(scans));
	spare->pid = pid;
	return spare;
}

bool scans_opened(struct scans *scans, uint64_t id, uint64_t size, int pid, int64_t now)
{
	struct burst *burst = burst_of(scans, pid);
	hold(scans, burst, &(struct open){.id = id, .size = size, .time = now});
	bool in_scan = burst->is_scan || (burst->opens->len == 1 && scans->singles.is_scan &&
					  now < scans->singles.end + BURST_GAP);
	scans->taken[id % TAKEN_SLOTS] = in_scan ? id : 0;
	return in_scan;
}

bool scans_took(const struct scans *scans, uint64_t id)
{
	return scans->taken[id % TAKEN_SLOTS] == id;
}

bool scans_settle(struct scans *scans, int64_t now)
{
	struct burst *burst;
	while ((burst = first_to_end(scans)) && burst->end < now)
		finish(scans, burst);
	/* A single open joins the others only when its own burst has ended. */
	if (scans->singles.opens && scans->singles.end < now - BURST_GAP)
		finish(scans, &scans->singles);
	bool work_goes_on = scans->singles.opens && !scans->singles.is_scan;
	for (unsigned i = 0; i < BURSTS; i++)
		work_goes_on |= scans->bursts[i].opens && !scans->bursts[i].is_scan;
	return work_goes_on;
}

struct scans *scans_new(const struct predict_catalogue *catalogue, struct history *history)
{
	struct scans *scans = g_new0(struct scans, 1);
	scans->catalogue = catalogue;
	scans->history = history;
	return scans;
}

void scans_free(struct scans *scans)
{
	for (unsigned i = 0; i < BURSTS; i++)
		discard(&scans->bursts[i]);
	discard(&scans->singles);
	g_free(scans);
}
