#include "pump/requests/lists.h"

#include <string.h>

#include "common/base/workers.h"
#include "pump/base/counters.h"
#include "pump/watch/scan.h"

#define STEP_TIME (5 * MILLISECOND) /* after which callbacks and other requests get their turn */

enum {
	BUDGET_MAX = 250 * 1000,
	BUDGET_OVERSHOOT = 4096, /* a larger folder waits until it is asked for by name */
	QUEUED_MAX = 1024 * 1024,
	QUEUED_MAX_IN_BACKGROUND = 64 * 1024,
};

enum list_priority { FOREGROUND, FOREGROUND_SUBFOLDERS, BACKGROUND };

struct wanted_folder {
	uint64_t id, digest;
	uint64_t parent; /* 0 if the client named this folder */
	char path[];
};

/* While a step runs, its request belongs to the lister's thread, apart from `peer`. */
struct list_request {
	struct lists *lists;
	struct peer *peer;
	uint32_t tag;
	bool background;
	int64_t budget;
	GQueue wanted;
	GByteArray *records;
};

struct lists {
	struct tracker *tracker;
	struct estimator estimator;
	struct workers *thread; /* NULL once this is being freed */
	GQueue waiting;
	struct list_request *running;
};

static void want(struct list_request *request, const char *path, uint64_t id, uint64_t digest,
		 uint64_t parent)
{
	size_t size = strlen(path) + 1;
	struct wanted_folder *wanted = g_malloc(sizeof *wanted + size);
	*wanted = (struct wanted_folder){id, digest, parent};
	memcpy(wanted->path, path, size);
	g_queue_push_tail(&request->wanted, wanted);
}

static void post_reply(struct list_request *request, bool last)
{
	GByteArray *message = tunnel_message(MSG_LISTINGS, request->tag);
	wire_put_u8(message, last);
	wire_put_raw(message, request->records->data, request->records->len);
	g_byte_array_set_size(request->records, 0);
	peer_post(request->peer, LANE_NAMES, tunnel_compress(message));
}

static void put_record(struct list_request *request, const struct listing *listing, const GByteArray *entries)
{
	if (request->records->len >= SCAN_PIECE)
		post_reply(request, false);
	listing_put(request->records, listing);
	if (entries && entries->len)
		wire_put_raw(request->records, entries->data, entries->len);
	wire_put_string(request->records, "");
}

static uint32_t milliseconds(int64_t time)
{
	return CLAMP(time / MILLISECOND, 1, UINT32_MAX);
}

/* Records the scan. Returns the listing's time-to-live in milliseconds, or 0 if the folder is watched. */
static uint32_t update_promise(const struct lists *lists, struct folder *folder, const struct attr *self,
			       const struct folder_scan *scan)
{
	/*
	 * Keep an old digest, so that the rescan finds a change that inotify missed, and notifies every
	 * client.
	 */
	if (folder->watch != UNWATCHED) {
		folder->digest = folder->digest ? folder->digest : scan->digest;
		return 0;
	}
	int64_t now = clock_wall();
	if (!folder->history)
		folder->history = g_new0(struct change_times, 1);
	change_times_note(folder->history, folder->digest != scan->digest, MAX(scan->newest, self->mtime),
			  now);
	folder->digest = scan->digest;
	int64_t ttl = estimator_ttl(&lists->estimator, folder->history, now);
	return milliseconds(scan->unsettled ? MIN(ttl, lists->estimator.min) : ttl);
}

static void put_listing(struct list_request *request, const struct wanted_folder *wanted,
			struct listing *listing, const struct folder_scan *scan)
{
	uint8_t hides = scan->hides ? LISTING_HIDES : 0;
	if (wanted->digest == scan->digest) {
		listing->flags = hides | LISTING_FIRST | LISTING_LAST | LISTING_SAME;
		put_record(request, listing, NULL);
		return;
	}
	for (guint i = 0; i < scan->pieces->len; i++) {
		listing->flags =
			hides | (i ? 0 : LISTING_FIRST) | (i + 1 < scan->pieces->len ? 0 : LISTING_LAST);
		put_record(request, listing, scan->pieces->pdata[i]);
		g_byte_array_unref(scan->pieces->pdata[i]);
		scan->pieces->pdata[i] = g_byte_array_new();
	}
	request->budget -= (int64_t)MAX(scan->count, 1);
	for (guint i = 0; !wanted->digest && request->budget > 0 && i < scan->subfolders->len; i++) {
		const struct subfolder *subfolder = scan->subfolders->pdata[i];
		g_autofree char *path = path_join(wanted->path, subfolder->name);
		if (strlen(path) <= PATH_LENGTH_MAX)
			want(request, path, subfolder->id, 0, wanted->id);
	}
}

static int list_open_folder(struct list_request *request, const struct wanted_folder *wanted, int fd,
			    const struct inode_info *inode, struct listing *listing)
{
	struct tracker *tracker = request->lists->tracker;
	struct folder *folder = tracker_promise(tracker, fd, inode, wanted->parent, wanted->path);
	/* Stat the folder again: a change just before the watch began raised no event. */
	struct inode_info self;
	int error = export_stat(tracker_export(tracker), inode->volume, fd, "", wanted->path, &self);
	if (error)
		return error;
	listing->self = self.attr;
	struct folder_scan scan;
	size_t max = wanted->parent ? request->budget + BUDGET_OVERSHOOT : FOLDER_ENTRIES_MAX;
	error = scan_folder(tracker, &inode->volume, fd, wanted->path, max, &scan);
	if (!error) {
		listing->ttl_ms = update_promise(request->lists, folder, &self.attr, &scan);
		folder->hides = scan.hides;
		put_listing(request, wanted, listing, &scan);
	}
	scan_clear(&scan);
	return error;
}

static void list_folder(struct list_request *request, const struct wanted_folder *wanted)
{
	struct listing listing = {.id = wanted->id};
	struct inode_info inode;
	auto_io fd = tracker_open_folder(request->lists->tracker, wanted->path, &inode);
	int error = fd < 0 ? fd : inode.attr.id != wanted->id ? -ESTALE : 0;
	if (!error)
		error = list_open_folder(request, wanted, fd, &inode, &listing);
	counter_add(COUNT_LISTINGS, 1);
	if (!error || (wanted->parent && error != -EACCES))
		return;
	listing.error = error == -E2BIG ? EOVERFLOW : -error;
	listing.flags = LISTING_FIRST | LISTING_LAST;
	listing.ttl_ms = milliseconds(request->lists->estimator.min);
	put_record(request, &listing, NULL);
}

static void step(void *context)
{
	struct list_request *request = context;
	tracker_lock(request->lists->tracker);
	int64_t until = clock_now() + STEP_TIME;
	struct wanted_folder *wanted;
	while ((wanted = g_queue_pop_head(&request->wanted))) {
		bool within_budget = !wanted->parent || request->budget > 0;
		if (within_budget)
			list_folder(request, wanted);
		g_free(wanted);
		if (within_budget && clock_now() > until)
			break;
	}
	tracker_flush(request->lists->tracker);
	post_reply(request, !request->wanted.length);
	tracker_unlock(request->lists->tracker);
}

static void free_request(void *context)
{
	struct list_request *request = context;
	g_queue_clear_full(&request->wanted, g_free);
	g_byte_array_unref(request->records);
	peer_unref(request->peer);
	g_free(request);
}

static void stepped(void *context)
{
	struct list_request *request = context;
	struct lists *lists = request->lists;
	lists->running = NULL;
	if (request->wanted.length && lists->thread)
		g_queue_push_tail(&lists->waiting, request);
	else
		free_request(request);
	if (lists->thread)
		lists_wake(lists);
	else
		g_free(lists);
}

static enum list_priority priority_of(struct list_request *request)
{
	const struct wanted_folder *next = g_queue_peek_head(&request->wanted);
	return request->background ? BACKGROUND : next && next->parent ? FOREGROUND_SUBFOLDERS : FOREGROUND;
}

static bool has_room(struct list_request *request)
{
	size_t max = priority_of(request) == FOREGROUND ? QUEUED_MAX : QUEUED_MAX_IN_BACKGROUND;
	return peer_queued(request->peer, LANE_NAMES) <= max;
}

void lists_wake(struct lists *lists)
{
	if (lists->running)
		return;
	struct list_request *best = NULL;
	for (GList *each = lists->waiting.head, *next; each; each = next) {
		struct list_request *request = each->data;
		next = each->next;
		if (!peer_is_open(request->peer)) {
			g_queue_delete_link(&lists->waiting, each);
			free_request(request);
		} else if (has_room(request) && (!best || priority_of(request) < priority_of(best))) {
			best = request;
		}
	}
	if (!best)
		return;
	g_queue_remove(&lists->waiting, best);
	lists->running = best;
	workers_run(lists->thread, step, stepped, best);
}

static unsigned count_requests(const struct lists *lists, const struct peer *peer)
{
	unsigned count = 0;
	for (GList *each = lists->waiting.head; each; each = each->next)
		count += ((struct list_request *)each->data)->peer == peer;
	return count;
}

bool lists_submit(struct lists *lists, struct peer *peer, uint32_t tag, struct reader *body, bool *background)
{
	struct list_request *request = g_new(struct list_request, 1);
	*request = (struct list_request){
		.lists = lists, .peer = peer_ref(peer), .tag = tag, .records = g_byte_array_new()};
	*background = request->background = wire_get_u8(body);
	uint32_t budget = wire_get_u32(body);
	request->budget = MIN(budget, BUDGET_MAX);
	while (wire_more(body)) {
		const char *path = wire_get_string(body, PATH_LENGTH_MAX);
		uint64_t id = wire_get_u64(body), digest = wire_get_u64(body);
		wire_require(body, path_is_valid(path) && request->wanted.length < LIST_FOLDERS_MAX);
		want(request, path, id, digest, 0);
	}
	if (!wire_done(body) || count_requests(lists, peer) >= LISTS_IN_FLIGHT_MAX) {
		free_request(request);
		return false;
	}
	g_queue_push_tail(&lists->waiting, request);
	lists_wake(lists);
	return true;
}

struct lists *lists_new(struct loop *loop, struct tracker *tracker, const struct estimator *estimator)
{
	struct lists *lists = g_new(struct lists, 1);
	*lists = (struct lists){.tracker = tracker, .estimator = *estimator, .thread = workers_new(loop, 1)};
	return lists;
}

void lists_free(struct lists *lists)
{
	workers_free(g_steal_pointer(&lists->thread));
	g_queue_clear_full(&lists->waiting, free_request);
	if (!lists->running)
		g_free(lists);
}
