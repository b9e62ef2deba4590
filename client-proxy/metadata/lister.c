#include "client-proxy/metadata/lister.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/metadata/listings.h"
#include "client-proxy/metadata/trust.h"
#include "client-proxy/state/state.h"
#include "common/base/observers.h"

enum {
	URGENT_BUDGET = 1000, /* entries below a folder that somebody waits for */
	CRAWL_BUDGET = 3000,
	CRAWLS_MAX = 2,
	CRAWL_WEIGHT = 512, /* in one request, where a folder never listed weighs NEW_WEIGHT */
	NEW_WEIGHT = 8,
	MISSES_MAX = 3,
};
#define ERROR_TTL (5 * SECOND)

/* A folder that the pump has been asked about, or is about to be. */
struct folder_question {
	uint64_t folder, id;
	struct inquiry *inquiry; /* NULL until it is sent */
	char *path;
	struct observers waiters;
};

/* One LIST. */
struct inquiry {
	struct lister *lister;
	bool background;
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
	int64_t stamp;
	GHashTable *questions; /* by folder */
	GHashTable *misses;    /* how often a folder's path has led elsewhere */
	GQueue unsent;	       /* questions that somebody waits for */
	GArray *first;	       /* folders to confirm ahead of the crawl */
	unsigned inquiries, crawls;
	bool idle, catching_up, any_expires;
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

static void settle(struct lister *lister, uint64_t folder)
{
	struct folder_question *question = g_hash_table_lookup(lister->questions, &folder);
	if (!question)
		return;
	g_hash_table_remove(lister->questions, &folder);
	if (!question->inquiry)
		g_queue_remove(&lister->unsent, question);
	observers_notify_once(&question->waiters);
	g_free(question->path);
	g_free(question);
}

/* The folder was not where we looked. Unless news has explained that since, its parent is out of date. */
static bool look_again(struct lister *lister, uint64_t folder)
{
	struct folder_question *question = g_hash_table_lookup(lister->questions, &folder);
	g_autofree char *path = mirror_path(lister->db, folder);
	if (!question || g_strcmp0(path, question->path))
		return true;
	int misses = GPOINTER_TO_INT(g_hash_table_lookup(lister->misses, &folder)) + 1;
	g_hash_table_insert(lister->misses, g_memdup2(&folder, sizeof folder), GINT_TO_POINTER(misses));
	for (int depth = strlen(path); depth-- && (folder = mirror_parent(lister->db, folder));)
		lister_doubt(lister, folder);
	return misses < MISSES_MAX;
}

static void conclude(struct lister *lister, uint64_t folder, const struct listing *listing)
{
	if (listing->error == VOLUME_UNAVAILABLE && volumes_suspect(lister->volumes, folder)) {
		trust_stamp(lister->db, folder, STAMP_PARKED);
		settle(lister, folder);
		return;
	}
	struct trust old,
		new = {.listed = true, .stamp = lister->stamp, .error = (int)MIN(listing->error, 511)};
	trust_get(lister->db, folder, &old);
	if (listing->error) {
		new.listed = old.listed;
		new.expires = clock_now() + ERROR_TTL;
	} else if (listing->ttl_ms) {
		new.expires = clock_now() + listing->ttl_ms *MILLISECOND;
		lister->any_expires = true;
	}
	if (listing->error != ESTALE || !look_again(lister, folder))
		trust_set(lister->db, folder, &new);
	if (old.listed && !old.expires && new.expires && listing->error != ESTALE)
		mirror_repeat_entries(lister->mirror, folder);
	settle(lister, folder);
}

static bool on_listings(void *context, struct reader *body)
{
	struct inquiry *inquiry = context;
	struct lister *lister = inquiry->lister;
	bool last = !body || wire_get_u8(body);
	while (body && wire_more(body)) {
		struct listing listing;
		listing_get(body, &listing);
		if (!body->failed)
			listings_merge(lister->mirror, lister->db, lister->volumes, &inquiry->merge, &listing,
				       body);
		if (!body->failed && inquiry->merge.folder && (listing.flags & LISTING_LAST || listing.error))
			conclude(lister, inquiry->merge.folder, &listing);
	}
	if (body && body->failed)
		return true; /* the link is about to drop */
	if (inquiry->background)
		db_commit(lister->db);
	if (!last)
		return true;
	for (unsigned i = 0; i < inquiry->folders->len; i++) {
		uint64_t folder = g_array_index(inquiry->folders, uint64_t, i);
		struct folder_question *question = g_hash_table_lookup(lister->questions, &folder);
		if (question && question->inquiry == inquiry)
			settle(lister, folder);
	}
	lister->inquiries--;
	lister->crawls -= inquiry->background;
	timer_within(&lister->work, lister->loop, 0, work, lister);
	g_array_unref(inquiry->folders);
	g_free(inquiry);
	return false;
}

static struct folder_question *add_question(struct lister *lister, uint64_t folder)
{
	struct folder_question *question = g_new0(struct folder_question, 1);
	question->folder = folder;
	g_hash_table_add(lister->questions, question);
	return question;
}

/* Adds the question to a request's body, and returns its weight; or settles it, and returns 0. */
static int put_question(struct lister *lister, struct folder_question *question, struct inquiry *inquiry,
			GByteArray *body)
{
	struct attr attr;
	struct trust trust;
	question->inquiry = inquiry;
	question->path = mirror_path(lister->db, question->folder);
	if (!question->path || !mirror_attr(lister->db, question->folder, &attr) || !attr.id ||
	    !trust_get(lister->db, question->folder, &trust) ||
	    volumes_absent(lister->volumes, question->folder)) {
		trust_stamp(lister->db, question->folder, STAMP_PARKED);
		settle(lister, question->folder);
		return 0;
	}
	wire_put_string(body, question->path);
	wire_put_u64(body, attr.id);
	wire_put_u64(body, trust.listed ? mirror_digest(lister->db, question->folder) : 0);
	g_array_append_val(inquiry->folders, question->folder);
	return trust.listed ? 1 : NEW_WEIGHT;
}

/* Fills `first` with listings in doubt, and returns whether there are any. */
static bool find_doubted(struct lister *lister)
{
	DB_EACH(row, lister->db, "SELECT ino FROM folders WHERE stamp < ? LIMIT ?", "id", lister->stamp,
		CRAWL_WEIGHT + g_hash_table_size(lister->questions)) {
		uint64_t folder = db_column_int(row, 0);
		if (!g_hash_table_contains(lister->questions, &folder))
			g_array_prepend_val(lister->first, folder);
	}
	return lister->first->len;
}

static struct folder_question *next_question(struct lister *lister, bool background)
{
	if (!background)
		return g_queue_pop_head(&lister->unsent);
	while (lister->first->len) {
		uint64_t folder = g_array_index(lister->first, uint64_t, lister->first->len - 1);
		g_array_set_size(lister->first, lister->first->len - 1);
		if (!g_hash_table_contains(lister->questions, &folder))
			return add_question(lister, folder);
	}
	return NULL;
}

static void inquire(struct lister *lister, bool background)
{
	struct inquiry *inquiry = g_new0(struct inquiry, 1);
	*inquiry = (struct inquiry){lister, background, g_array_new(false, false, sizeof(uint64_t)), {0}};
	g_autoptr(GByteArray) body = g_byte_array_new();
	int64_t deadline = clock_now() + 10 * MILLISECOND;
	struct folder_question *question;
	for (int weight = 0; weight < CRAWL_WEIGHT && body->len < MESSAGE_MAX / 2 && clock_now() < deadline &&
			     (question = next_question(lister, background));)
		weight += put_question(lister, question, inquiry, body);
	if (!body->len) {
		g_array_unref(inquiry->folders);
		g_free(inquiry);
		return;
	}
	enum lane lane = background ? LANE_BULK : LANE_URGENT;
	GByteArray *message = link_request(lister->link, MSG_LIST, lane, on_listings, inquiry);
	wire_put_u8(message, background);
	wire_put_u32(message, background ? CRAWL_BUDGET : URGENT_BUDGET);
	wire_put_raw(message, body->data, body->len);
	link_send(lister->link, LANE_URGENT, tunnel_compress(message));
	lister->inquiries++;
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
			settle(lister, ((struct folder_question *)lister->unsent.head->data)->folder);
		return;
	}
	while (lister->unsent.head && lister->inquiries < LISTS_IN_FLIGHT_MAX)
		inquire(lister, false);
	if (lister->crawls >= CRAWLS_MAX || lister->inquiries >= LISTS_IN_FLIGHT_MAX)
		return;
	if (lister->first->len || find_doubted(lister)) {
		inquire(lister, true);
		wake(lister);
	} else if (!lister->idle && !lister->crawls &&
		   !db_int(lister->db, "SELECT 1 FROM folders WHERE stamp < ?", "i", lister->stamp)) {
		lister->idle = true;
		lister->catching_up = false;
		g_hash_table_remove_all(lister->misses);
		volumes_note_all_listed(lister->volumes);
		timer_within(&lister->reaper, lister->loop, 3 * SECOND, reap, lister);
		lister->became_idle(lister->sender);
	}
}

/* What the kernel has cached comes first: it serves that without asking us. */
static void doubt_all(struct lister *lister)
{
	state_set(lister->db, "stamp", ++lister->stamp);
	g_array_set_size(lister->first, 0);
	DB_EACH(row, lister->db, "SELECT ino FROM folders WHERE listed ORDER BY ino DESC", "") {
		uint64_t folder = db_column_int(row, 0);
		lister->catching_up = true;
		if (inodes_is_known(lister->inodes, folder))
			g_array_append_val(lister->first, folder);
	}
	wake(lister);
}

static void take_callback(struct lister *lister, const struct callback *callback)
{
	struct trust trust;
	uint64_t folder = mirror_find(lister->db, callback->folder);
	if (callback_has_result(callback))
		lister->result(lister->sender, callback);
	else if (callback->kind == CALLBACK_LAPSED && !callback->folder)
		doubt_all(lister);
	if (!trust_get(lister->db, folder, &trust))
		return;
	if (callback->kind == CALLBACK_SELF)
		mirror_set_folder(lister->mirror, folder, &callback->attr);
	else if (callback->kind == CALLBACK_LAPSED ||
		 (callback->kind == CALLBACK_DIGEST && callback->digest != mirror_digest(lister->db, folder)))
		lister_doubt(lister, folder);
	else if (callback->kind != CALLBACK_DIGEST)
		mirror_set_entry(lister->mirror, folder, callback->name, &callback->attr,
				 (callback->kind == CALLBACK_REWRITTEN ? ENTRY_REWRITTEN : 0) |
					 volumes_entry_flags(lister->volumes, folder, &callback->attr));
}

static void on_callbacks(void *context, struct reader *body)
{
	struct lister *lister = context;
	while (wire_more(body)) {
		struct callback callback;
		callback_get(body, &callback);
		if (!body->failed)
			take_callback(lister, &callback);
	}
	if (db_int(lister->db, "SELECT 1 FROM folders WHERE stamp < ?", "i", lister->stamp))
		wake(lister);
	timer_within(&lister->reaper, lister->loop, 3 * SECOND, reap, lister);
}

static void on_link(void *context, bool up)
{
	struct lister *lister = context;
	if (up && !link_welcome(lister->link)->resumed)
		doubt_all(lister);
	wake(lister);
}

static void on_volumes(void *context)
{
	struct lister *lister = context;
	trust_unpark(lister->db);
	wake(lister);
}

int lister_check(struct lister *lister, uint64_t folder, int64_t *good_for)
{
	struct trust trust;
	bool on_desktop = trust_get(lister->db, folder, &trust);
	int64_t left = trust.expires ? trust.expires - clock_now() : LISTING_FOR_EVER;
	if (good_for)
		*good_for = left > 0 ? left : SECOND;
	if (state_is_broken(lister->db))
		return -EIO;
	const struct volume *absent = on_desktop ? volumes_absent(lister->volumes, folder) : NULL;
	if (absent)
		return trust.listed ? 0 : volumes_may_return(lister->volumes, absent) ? -EAGAIN : -EHOSTDOWN;
	if (!on_desktop || trust.stamp == STAMP_PARKED)
		return 0;
	if (!link_is_up(lister->link)) {
		if (trust.listed || trust.error)
			return -trust.error;
		return link_may_return(lister->link) ? -EAGAIN : -EHOSTUNREACH;
	}
	return trust.stamp == lister->stamp && left > 0 ? -trust.error : -EAGAIN;
}

bool lister_has(struct lister *lister, uint64_t folder)
{
	struct trust trust;
	return trust_get(lister->db, folder, &trust) && trust.listed;
}

void lister_fetch(struct lister *lister, uint64_t folder, task_fn done, void *context)
{
	const struct volume *absent = volumes_absent(lister->volumes, folder);
	if (absent && volumes_may_return(lister->volumes, absent)) {
		volumes_await(lister->volumes, done, context);
		return;
	}
	struct folder_question *question = g_hash_table_lookup(lister->questions, &folder);
	if (!question) {
		question = add_question(lister, folder);
		g_queue_push_tail(&lister->unsent, question);
		timer_within(&lister->work, lister->loop, 0, work, lister);
	}
	observers_add(&question->waiters, (observer_fn)done, context);
}

void lister_doubt(struct lister *lister, uint64_t folder)
{
	trust_stamp(lister->db, folder, 0);
	wake(lister);
}

void lister_made(struct lister *lister, uint64_t folder, uint64_t parent)
{
	struct trust above;
	trust_get(lister->db, parent, &above);
	trust_set(lister->db, folder,
		  &(struct trust){true, lister->stamp, above.expires ? clock_now() + SECOND : 0, 0});
	/* The pump may have had no watch left for it. */
	g_array_append_val(lister->first, folder);
	timer_within(&lister->work, lister->loop, 200 * MILLISECOND, work, lister);
}

bool lister_is_idle(const struct lister *lister)
{
	return lister->idle;
}

bool lister_is_certain(const struct lister *lister)
{
	return lister->idle && !lister->any_expires;
}

bool lister_is_catching_up(const struct lister *lister)
{
	return lister->catching_up;
}

struct path_walk {
	struct lister *lister;
	char **names, **next;
	uint64_t ino;
	void (*found)(void *context, int error, uint64_t ino);
	void *context;
};

static void walk_on(void *context)
{
	struct path_walk *walk = context;
	struct db *db = walk->lister->db;
	int error = 0;
	for (struct attr attr; !error && *walk->next; walk->next++) {
		mirror_attr(db, walk->ino, &attr);
		error = S_ISDIR(attr.mode) ? lister_check(walk->lister, walk->ino, NULL) : -ENOTDIR;
		if (error == -EAGAIN) {
			lister_fetch(walk->lister, walk->ino, walk_on, walk);
			return;
		}
		if (!error && !(walk->ino = mirror_child(db, walk->ino, *walk->next)))
			error = -ENOENT;
	}
	walk->found(walk->context, error, error ? 0 : walk->ino);
	g_strfreev(walk->names);
	g_free(walk);
}

void lister_resolve(struct lister *lister, const char *path,
		    void (*found)(void *context, int error, uint64_t ino), void *context)
{
	struct path_walk *walk = g_new(struct path_walk, 1);
	char **names = g_strsplit(path, "/", -1);
	*walk = (struct path_walk){lister, names, names, ROOT_INO, found, context};
	walk_on(walk);
}

void lister_set_sender(struct lister *lister, void (*result)(void *context, const struct callback *callback),
		       task_fn idle, void *context)
{
	lister->result = result;
	lister->became_idle = idle;
	lister->sender = context;
}

struct lister *lister_new(struct loop *loop, struct db *db, struct mirror *mirror, struct link *link,
			  struct volumes *volumes, const struct inodes *inodes)
{
	struct lister *lister = g_new(struct lister, 1);
	*lister = (struct lister){
		.loop = loop,
		.db = db,
		.mirror = mirror,
		.link = link,
		.volumes = volumes,
		.inodes = inodes,
		.stamp = MAX(1, state_get(db, "stamp")),
		.questions = g_hash_table_new(g_int64_hash, g_int64_equal),
		.misses = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
		.first = g_array_new(false, false, sizeof(uint64_t)),
		.any_expires = db_int(db, "SELECT 1 FROM folders WHERE expires", ""),
	};
	if (lister->any_expires) /* their clock may have started again */
		db_run(db, "UPDATE folders SET expires = 1 WHERE expires", "");
	link_watch(link, on_link, lister);
	volumes_watch(volumes, on_volumes, lister);
	link_handle(link, MSG_CALLBACKS, on_callbacks, lister);
	return lister;
}

void lister_free(struct lister *lister)
{
	link_unwatch(lister->link, lister);
	volumes_unwatch(lister->volumes, lister);
	timer_stop(&lister->work);
	timer_stop(&lister->reaper);
	g_hash_table_unref(lister->questions);
	g_hash_table_unref(lister->misses);
	g_array_unref(lister->first);
	g_free(lister);
}
