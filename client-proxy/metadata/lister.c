#include "client-proxy/metadata/lister.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/metadata/listings.h"
#include "client-proxy/metadata/validity.h"
#include "client-proxy/state/state.h"
#include "common/base/observers.h"

enum {
	URGENT_BUDGET = 1000, /* how many entries the pump may send from below the folders asked for */
	CRAWL_BUDGET = 3000,
	CRAWLS_MAX = 2,
	CRAWL_WEIGHT = 512, /* limit of one request: a listed folder weighs 1, a new one NEW_WEIGHT */
	NEW_WEIGHT = 8,
	MISSES_MAX = 3,
};
#define ERROR_TTL (5 * SECOND)

/* A folder that the pump has been asked about, or is about to be. */
struct folder_query {
	uint64_t folder, id;
	struct listing_request *request; /* NULL until it is sent */
	char *path;
	struct observers waiters;
};

/* One MSG_LIST in flight. It covers several folders. */
struct listing_request {
	struct lister *lister;
	bool background;
	uint64_t expected; /* about how many entries it will add to the mirror */
	GArray *folders;
	struct merge merge;
};

struct lister {
	struct loop *loop;
	struct db *db;
	struct mirror *mirror;
	struct link *link;
	struct volumes *volumes;
	const struct inodes *inodes;
	struct settings *settings;
	struct listing_budget *budget;
	uint64_t limit, expected; /* listing.limit; the sum over the requests in flight */
	int64_t stamp;
	GHashTable *queries; /* by folder */
	GHashTable *misses;  /* by folder: how often the pump did not find it at its path */
	GQueue unsent;	     /* queries that a caller waits for */
	GArray *crawl_queue; /* folders that the crawl lists next, from the end */
	unsigned requests, crawls;
	bool idle, catching_up, any_expires, needs_all;
	struct timer work, reaper;
	void (*result)(void *context, const struct callback *callback);
	task_fn became_idle;
	void *sender;
};

static void work(void *context);

static void wake(struct lister *lister)
{
	lister->idle = false;
	timer_within(&lister->work, lister->loop, 0, work, lister);
}

static bool may_explore(const struct lister *lister)
{
	return lister->needs_all || settings_values(lister->settings)->listing_background;
}

/* How many more entries fit under listing.limit, if `expected` are still to come. */
static uint64_t room_after(const struct lister *lister, uint64_t expected)
{
	return lister->limit - MIN(lister->limit, listing_budget_used(lister->budget) + expected);
}

/* Ends the folder's query, if it has one, and wakes its waiters. */
static void finish_query(struct lister *lister, uint64_t folder)
{
	struct folder_query *query = g_hash_table_lookup(lister->queries, &folder);
	if (!query)
		return;
	g_hash_table_remove(lister->queries, &folder);
	if (!query->request)
		g_queue_remove(&lister->unsent, query);
	observers_notify_once(&query->waiters);
	g_free(query->path);
	g_free(query);
}

/*
 * The pump did not find the folder at the path we sent. Unless a callback has moved it since, the listing
 * of some ancestor is stale, so invalidate them all. Returns whether to try again.
 */
static bool retry_moved_folder(struct lister *lister, uint64_t folder)
{
	struct folder_query *query = g_hash_table_lookup(lister->queries, &folder);
	g_autofree char *path = mirror_path(lister->db, folder);
	if (!query || g_strcmp0(path, query->path))
		return true;
	int misses = GPOINTER_TO_INT(g_hash_table_lookup(lister->misses, &folder)) + 1;
	g_hash_table_insert(lister->misses, g_memdup2(&folder, sizeof folder), GINT_TO_POINTER(misses));
	for (int depth = strlen(path); depth-- && (folder = mirror_parent(lister->db, folder));)
		lister_invalidate(lister, folder);
	return misses < MISSES_MAX;
}

/* Records how long a complete listing is valid, or its error. */
static void finish_listing(struct lister *lister, uint64_t folder, const struct listing *listing)
{
	if (listing->error == VOLUME_UNAVAILABLE && volumes_suspect(lister->volumes, folder)) {
		validity_stamp(lister->db, folder, STAMP_PARKED);
		finish_query(lister, folder);
		return;
	}
	struct validity old,
		new = {.listed = true, .stamp = lister->stamp, .error = (int)MIN(listing->error, 511)};
	validity_get(lister->db, folder, &old);
	new.hides = listing->flags &LISTING_HIDES;
	if (listing->error) {
		new.listed = old.listed;
		new.expires = clock_now() + ERROR_TTL;
	} else if (listing->ttl_ms) {
		new.expires = clock_now() + listing->ttl_ms *MILLISECOND;
		lister->any_expires = true;
	}
	if (listing->error != ESTALE || !retry_moved_folder(lister, folder))
		validity_set(lister->db, folder, &new);
	if (old.listed && !old.expires && new.expires && listing->error != ESTALE)
		mirror_renotify_entries(lister->mirror, folder);
	finish_query(lister, folder);
}

static bool on_listings(void *context, struct reader *body)
{
	struct listing_request *request = context;
	struct lister *lister = request->lister;
	bool last = !body || wire_get_u8(body);
	link_note_use(lister->link);
	while (body && wire_more(body)) {
		struct listing listing;
		listing_get(body, &listing);
		if (!body->failed)
			listings_merge(lister->mirror, lister->db, lister->volumes, &request->merge, &listing,
				       body);
		if (!body->failed && request->merge.folder && (listing.flags & LISTING_LAST || listing.error))
			finish_listing(lister, request->merge.folder, &listing);
	}
	if (body && body->failed)
		return true; /* the link is about to drop */
	if (request->background)
		db_commit(lister->db);
	if (!last)
		return true;
	for (unsigned i = 0; i < request->folders->len; i++) {
		uint64_t folder = g_array_index(request->folders, uint64_t, i);
		struct folder_query *query = g_hash_table_lookup(lister->queries, &folder);
		if (query && query->request == request)
			finish_query(lister, folder);
	}
	lister->requests--;
	lister->expected -= request->expected;
	lister->crawls -= request->background;
	timer_within(&lister->work, lister->loop, 0, work, lister);
	g_array_unref(request->folders);
	g_free(request);
	return false;
}

static struct folder_query *add_query(struct lister *lister, uint64_t folder)
{
	struct folder_query *query = g_new0(struct folder_query, 1);
	query->folder = folder;
	g_hash_table_add(lister->queries, query);
	return query;
}

/*
 * Appends the query to a request's body, and returns its weight. If the pump cannot be asked about the
 * folder, parks it, ends the query and returns 0.
 */
static int put_query(struct lister *lister, struct folder_query *query, struct listing_request *request,
		     GByteArray *body)
{
	struct attr attr;
	struct validity validity;
	query->request = request;
	query->path = mirror_path(lister->db, query->folder);
	if (!query->path || !mirror_attr(lister->db, query->folder, &attr) || !attr.id ||
	    !validity_get(lister->db, query->folder, &validity) ||
	    volumes_absent(lister->volumes, query->folder)) {
		validity_stamp(lister->db, query->folder, STAMP_PARKED);
		finish_query(lister, query->folder);
		return 0;
	}
	wire_put_string(body, query->path);
	wire_put_u64(body, attr.id);
	wire_put_u64(body, validity.listed ? mirror_digest(lister->db, query->folder) : 0);
	g_array_append_val(request->folders, query->folder);
	return validity.listed ? 1 : NEW_WEIGHT;
}

/* Fills the crawl queue with folders whose listings are stale, and returns whether there are any. */
static bool queue_stale_folders(struct lister *lister)
{
	DB_EACH(row, lister->db, "SELECT ino FROM folders WHERE stamp < ? AND (listed OR ?) LIMIT ?", "idd",
		lister->stamp, may_explore(lister), CRAWL_WEIGHT + g_hash_table_size(lister->queries)) {
		uint64_t folder = db_column_int(row, 0);
		if (!g_hash_table_contains(lister->queries, &folder))
			g_array_prepend_val(lister->crawl_queue, folder);
	}
	return lister->crawl_queue->len;
}

/* Near the limit, the crawl waits to learn what the requests so far really add. */
static bool awaits_count(const struct lister *lister, uint64_t expected)
{
	return expected && !room_after(lister, expected);
}

static struct folder_query *next_to_crawl(struct lister *lister, struct listing_request *request)
{
	while (lister->crawl_queue->len && !awaits_count(lister, lister->expected + request->expected)) {
		uint64_t folder = g_array_index(lister->crawl_queue, uint64_t, lister->crawl_queue->len - 1);
		g_array_set_size(lister->crawl_queue, lister->crawl_queue->len - 1);
		bool is_listed = lister_has(lister, folder);
		if (g_hash_table_contains(lister->queries, &folder) || !(is_listed || may_explore(lister)))
			continue;
		if (is_listed ||
		    listing_budget_admits(lister->budget, folder, room_after(lister, 0), &request->expected))
			return add_query(lister, folder);
		validity_stamp(lister->db, folder, STAMP_DEFERRED);
	}
	return NULL;
}

/* How many entries the pump may add from subfolders. A program that walks a tree gets some past the limit
 * too. */
static uint32_t subfolder_budget(const struct lister *lister, const struct listing_request *request)
{
	if (!may_explore(lister))
		return 0;
	return request->background
		       ? MIN(CRAWL_BUDGET, room_after(lister, lister->expected + request->expected))
		       : MIN(URGENT_BUDGET, lister->limit / 16);
}

static void send_list_request(struct lister *lister, bool background)
{
	struct listing_request *request = g_new0(struct listing_request, 1);
	*request = (struct listing_request){
		lister, background, 0, g_array_new(false, false, sizeof(uint64_t)), {0}};
	g_autoptr(GByteArray) body = g_byte_array_new();
	int64_t deadline = clock_now() + 10 * MILLISECOND;
	struct folder_query *query;
	for (int weight = 0;
	     weight < CRAWL_WEIGHT && body->len < MESSAGE_MAX / 2 && clock_now() < deadline &&
	     (query = background ? next_to_crawl(lister, request) : g_queue_pop_head(&lister->unsent));)
		weight += put_query(lister, query, request, body);
	if (!body->len) {
		g_array_unref(request->folders);
		g_free(request);
		return;
	}
	enum lane lane = background ? LANE_BULK : LANE_URGENT;
	GByteArray *message = link_request(lister->link, MSG_LIST, lane, on_listings, request);
	wire_put_u8(message, background);
	uint32_t below = subfolder_budget(lister, request);
	request->expected += request->expected ? below : 0;
	lister->expected += request->expected;
	wire_put_u32(message, below);
	wire_put_raw(message, body->data, body->len);
	link_send(lister->link, LANE_URGENT, tunnel_compress(message));
	link_note_use(lister->link);
	lister->requests++;
	lister->crawls += background;
}

static void reap(void *context)
{
	struct lister *lister = context;
	int64_t delay = lister->idle ? mirror_reap(lister->mirror) : -1;
	if (delay >= 0)
		timer_start(&lister->reaper, lister->loop, delay, reap, lister);
}

static void work(void *context)
{
	struct lister *lister = context;
	if (!link_is_up(lister->link) || state_is_broken(lister->db)) {
		if (link_may_return(lister->link)) {
			link_await(lister->link, work, lister);
			return;
		}
		for (unsigned count = lister->unsent.length; count-- && lister->unsent.head;)
			finish_query(lister, ((struct folder_query *)lister->unsent.head->data)->folder);
		return;
	}
	while (lister->unsent.head && lister->requests < LISTS_IN_FLIGHT_MAX)
		send_list_request(lister, false);
	if (lister->crawls >= CRAWLS_MAX || lister->requests >= LISTS_IN_FLIGHT_MAX ||
	    awaits_count(lister, lister->expected))
		return;
	if (lister->crawl_queue->len || queue_stale_folders(lister)) {
		send_list_request(lister, true);
		wake(lister);
	} else if (!lister->idle && !lister->crawls &&
		   !db_int(lister->db, "SELECT 1 FROM folders WHERE stamp < ?", "i", lister->stamp)) {
		lister->idle = true;
		lister->catching_up = lister->needs_all = false;
		g_hash_table_remove_all(lister->misses);
		listing_budget_forget_folders(lister->budget);
		volumes_note_all_listed(lister->volumes);
		timer_within(&lister->reaper, lister->loop, 3 * SECOND, reap, lister);
		lister->became_idle(lister->sender);
	} else if (!lister->crawls && !may_explore(lister)) {
		lister->catching_up = false;
	}
}

/*
 * Marks every listing stale. Folders that the kernel knows are revalidated first, because it serves them
 * from its own cache without asking us.
 */
static void invalidate_all(struct lister *lister)
{
	state_set(lister->db, "stamp", ++lister->stamp);
	g_array_set_size(lister->crawl_queue, 0);
	DB_EACH(row, lister->db, "SELECT ino FROM folders WHERE listed ORDER BY ino DESC", "") {
		uint64_t folder = db_column_int(row, 0);
		lister->catching_up = true;
		if (inodes_is_known(lister->inodes, folder))
			g_array_append_val(lister->crawl_queue, folder);
	}
	wake(lister);
}

static void apply_callback(struct lister *lister, const struct callback *callback)
{
	struct validity validity;
	uint64_t folder = mirror_find(lister->db, callback->folder);
	if (callback_has_result(callback))
		lister->result(lister->sender, callback);
	else if (callback->kind == CALLBACK_LAPSED && !callback->folder)
		invalidate_all(lister);
	if (!validity_get(lister->db, folder, &validity))
		return;
	if (callback->kind == CALLBACK_SELF)
		mirror_set_folder(lister->mirror, folder, &callback->attr);
	else if (callback->kind == CALLBACK_LAPSED ||
		 (callback->kind == CALLBACK_DIGEST && callback->digest != mirror_digest(lister->db, folder)))
		validity_stamp(lister->db, folder, 0);
	else if (callback->kind != CALLBACK_DIGEST)
		mirror_set_entry(lister->mirror, folder, callback->name, &callback->attr,
				 (callback->kind == CALLBACK_REWRITTEN ? ENTRY_REWRITTEN : 0) |
					 callback->hints |
					 volumes_entry_flags(lister->volumes, folder, &callback->attr));
}

static void on_callbacks(void *context, struct reader *body)
{
	struct lister *lister = context;
	while (wire_more(body)) {
		struct callback callback;
		callback_get(body, &callback);
		if (!body->failed)
			apply_callback(lister, &callback);
	}
	if (db_int(lister->db, "SELECT 1 FROM folders WHERE stamp < ?", "i", lister->stamp))
		wake(lister);
	timer_within(&lister->reaper, lister->loop, 3 * SECOND, reap, lister);
}

static void reconsider_deferred(void *context)
{
	struct lister *lister = context;
	if (validity_undefer(lister->db))
		wake(lister);
}

static void on_link(void *context, bool up)
{
	struct lister *lister = context;
	if (up && !link_welcome(lister->link)->resumed)
		invalidate_all(lister);
	if (up && room_after(lister, 0))
		validity_undefer(lister->db);
	wake(lister);
}

static void on_volumes(void *context)
{
	struct lister *lister = context;
	validity_unpark(lister->db);
	wake(lister);
}

static void on_settings(void *context)
{
	struct lister *lister = context;
	uint64_t old_limit = lister->limit;
	lister->limit = settings_values(lister->settings)->listing_limit;
	if (lister->limit > old_limit)
		reconsider_deferred(lister);
	if (!lister->idle)
		wake(lister);
}

void lister_want_trees(struct lister *lister, enum wanted_by owner, const char *const *paths)
{
	listing_budget_want_trees(lister->budget, owner, paths);
}

uint64_t lister_entries(const struct lister *lister)
{
	return listing_budget_used(lister->budget);
}

void lister_need_all(struct lister *lister)
{
	if (lister->idle || lister->needs_all)
		return;
	lister->needs_all = true;
	wake(lister);
}

int lister_check(struct lister *lister, uint64_t folder, int64_t *good_for)
{
	struct validity validity;
	bool on_desktop = validity_get(lister->db, folder, &validity);
	int64_t left = validity.expires ? validity.expires - clock_now() : LISTING_FOR_EVER;
	if (good_for)
		*good_for = left > 0 ? left : SECOND;
	if (state_is_broken(lister->db))
		return -EIO;
	const struct volume *absent = on_desktop ? volumes_absent(lister->volumes, folder) : NULL;
	if (absent)
		return validity.listed				     ? 0
		       : volumes_may_return(lister->volumes, absent) ? -EAGAIN
								     : -EHOSTDOWN;
	if (!on_desktop || validity.stamp == STAMP_PARKED)
		return 0;
	if (!link_is_up(lister->link)) {
		if (validity.listed || validity.error)
			return -validity.error;
		return link_may_return(lister->link) ? -EAGAIN : -EHOSTUNREACH;
	}
	return validity.stamp == lister->stamp && left > 0 ? -validity.error : -EAGAIN;
}

bool lister_has(struct lister *lister, uint64_t folder)
{
	struct validity validity;
	return validity_get(lister->db, folder, &validity) && validity.listed;
}

void lister_fetch(struct lister *lister, uint64_t folder, task_fn done, void *context)
{
	const struct volume *absent = volumes_absent(lister->volumes, folder);
	if (absent && volumes_may_return(lister->volumes, absent)) {
		volumes_await(lister->volumes, done, context);
		return;
	}
	struct folder_query *query = g_hash_table_lookup(lister->queries, &folder);
	if (!query) {
		query = add_query(lister, folder);
		g_queue_push_tail(&lister->unsent, query);
		timer_within(&lister->work, lister->loop, 0, work, lister);
	}
	observers_add(&query->waiters, (observer_fn)done, context);
}

void lister_invalidate(struct lister *lister, uint64_t folder)
{
	if (!lister_has(lister, folder))
		listing_budget_want_folder(lister->budget, folder);
	validity_stamp(lister->db, folder, 0);
	wake(lister);
}

void lister_note_mkdir(struct lister *lister, uint64_t folder, uint64_t parent)
{
	struct validity above;
	validity_get(lister->db, parent, &above);
	validity_set(
		lister->db, folder,
		&(struct validity){true, lister->stamp, above.expires ? clock_now() + SECOND : 0, 0, false});
	/* List it soon anyway: the pump may have run out of inotify watches, and then the listing expires. */
	g_array_append_val(lister->crawl_queue, folder);
	timer_within(&lister->work, lister->loop, 200 * MILLISECOND, work, lister);
}

bool lister_is_idle(const struct lister *lister)
{
	return lister->idle;
}

bool lister_all_valid(const struct lister *lister)
{
	return lister->idle && !lister->any_expires;
}

uint64_t lister_stale_known_folder(const struct lister *lister)
{
	DB_EACH(row, lister->db, "SELECT ino FROM folders WHERE stamp < ? AND listed", "i", lister->stamp)
		if (inodes_is_known(lister->inodes, db_column_int(row, 0)))
			return db_column_int(row, 0);
	return 0;
}

bool lister_is_catching_up(const struct lister *lister)
{
	return lister->catching_up;
}

void lister_set_sender(struct lister *lister, void (*result)(void *context, const struct callback *callback),
		       task_fn idle, bool (*has_unsent)(void *context), void *context)
{
	lister->result = result;
	lister->became_idle = idle;
	lister->sender = context;
	listing_budget_set_sender(lister->budget, has_unsent, context);
}

struct lister *lister_new(struct loop *loop, struct db *db, struct mirror *mirror, struct link *link,
			  struct volumes *volumes, const struct inodes *inodes, struct settings *settings)
{
	struct lister *lister = g_new(struct lister, 1);
	*lister = (struct lister){
		.loop = loop,
		.db = db,
		.mirror = mirror,
		.link = link,
		.volumes = volumes,
		.inodes = inodes,
		.settings = settings,
		.budget = listing_budget_new(db, mirror, reconsider_deferred, lister),
		.limit = settings_values(settings)->listing_limit,
		.stamp = MAX(1, state_get(db, "stamp")),
		.queries = g_hash_table_new(g_int64_hash, g_int64_equal),
		.misses = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
		.crawl_queue = g_array_new(false, false, sizeof(uint64_t)),
		.any_expires = db_int(db, "SELECT 1 FROM folders WHERE expires", ""),
	};
	if (lister->any_expires) /* expire them: the clock may have restarted since the last mount */
		db_run(db, "UPDATE folders SET expires = 1 WHERE expires", "");
	link_watch(link, on_link, lister);
	volumes_watch(volumes, on_volumes, lister);
	settings_watch(settings, on_settings, lister);
	link_handle(link, MSG_CALLBACKS, on_callbacks, lister);
	return lister;
}

void lister_free(struct lister *lister)
{
	link_unwatch(lister->link, lister);
	volumes_unwatch(lister->volumes, lister);
	settings_unwatch(lister->settings, lister);
	timer_stop(&lister->work);
	timer_stop(&lister->reaper);
	g_hash_table_unref(lister->queries);
	g_hash_table_unref(lister->misses);
	listing_budget_free(lister->budget);
	g_array_unref(lister->crawl_queue);
	g_free(lister);
}
