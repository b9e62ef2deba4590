#include "client-proxy/metadata/listing_budget.h"

#include <string.h>

#include "client-proxy/metadata/validity.h"
#include "common/base/clock.h"

/* On ext4 an entry takes about this much, and even an empty folder has one block. */
enum { ENTRY_SIZE = 32, EMPTY_FOLDER_SIZE = 4096 };

struct listing_budget {
	struct db *db;
	struct mirror *mirror;
	task_fn wants_more;
	void *context;
	uint64_t used;
	int64_t recount_at; /* or 0 if `used` is exact */
	GHashTable *trees[WANTED_BY_COUNT];
	GHashTable *above[WANTED_BY_COUNT]; /* the paths of the folders that lead to the trees */
	GHashTable *folders;
	GHashTable
		*arrivals; /* new folders, into which the desktop may have moved files with unsent changes */
	bool (*has_unsent)(void *context);
	void *sender;
};

/* Cuts `path` to that of its folder. Returns false at the top. */
static bool go_up(char *path)
{
	if (!*path)
		return false;
	char *slash = strrchr(path, '/');
	*(slash ? slash : path) = '\0';
	return true;
}

static bool is_in_trees(const struct listing_budget *budget, enum wanted_by owner, uint64_t folder)
{
	g_autofree char *path =
		g_hash_table_size(budget->trees[owner]) ? mirror_path(budget->db, folder) : NULL;
	if (!path)
		return false;
	if (g_hash_table_contains(budget->above[owner], path))
		return true;
	do {
		if (g_hash_table_contains(budget->trees[owner], path))
			return true;
	} while (go_up(path));
	return false;
}

static bool is_in_any_trees(const struct listing_budget *budget, uint64_t folder)
{
	return is_in_trees(budget, WANTED_BY_PINS, folder) || is_in_trees(budget, WANTED_BY_ROLES, folder);
}

/* Whether it is a folder that was moved here. One that is new to the mirror has no stamp yet. */
static bool is_known_folder(struct db *db, uint64_t ino)
{
	struct validity validity;
	return validity_get(db, ino, &validity) && validity.stamp;
}

static void note_arrival(struct listing_budget *budget, const struct mirror_change *change)
{
	bool is_new = !change->first_listing || g_hash_table_contains(budget->arrivals, &change->folder);
	struct validity validity;
	if (is_new && !change->own && budget->has_unsent && budget->has_unsent(budget->sender) &&
	    validity_get(budget->db, change->ino, &validity) && !validity.stamp && !validity.listed)
		g_hash_table_add(budget->arrivals, g_memdup2(&change->ino, sizeof change->ino));
}

/* Hard links and renames make `used` drift, which the next count corrects. */
static void on_mirror(void *context, const struct mirror_change *change)
{
	struct listing_budget *budget = context;
	bool arrives = change->event == MIRROR_ENTRY && change->ino && change->ino != change->before;
	if (!arrives && change->event != MIRROR_GONE)
		return;
	budget->used = arrives ? budget->used + 1 : MAX(budget->used, 1) - 1;
	if (!budget->recount_at)
		budget->recount_at = clock_now() + MINUTE;
	if (arrives)
		note_arrival(budget, change);
	bool any_trees = g_hash_table_size(budget->trees[WANTED_BY_PINS]) ||
			 g_hash_table_size(budget->trees[WANTED_BY_ROLES]);
	if (arrives && any_trees && !change->first_listing && is_known_folder(budget->db, change->ino) &&
	    is_in_any_trees(budget, change->ino))
		budget->wants_more(budget->context);
}

static void count(struct listing_budget *budget)
{
	budget->used = db_int(budget->db, "SELECT count(*) FROM nodes", "");
	budget->recount_at = 0;
}

static GHashTable *new_path_set(void)
{
	return g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
}

struct listing_budget *listing_budget_new(struct db *db, struct mirror *mirror, task_fn wants_more,
					  void *context)
{
	struct listing_budget *budget = g_new(struct listing_budget, 1);
	*budget = (struct listing_budget){
		.db = db,
		.mirror = mirror,
		.wants_more = wants_more,
		.context = context,
		.folders = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
		.arrivals = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
	};
	for (int owner = 0; owner < WANTED_BY_COUNT; owner++) {
		budget->trees[owner] = new_path_set();
		budget->above[owner] = new_path_set();
	}
	count(budget);
	mirror_watch(mirror, on_mirror, budget);
	return budget;
}

void listing_budget_free(struct listing_budget *budget)
{
	mirror_unwatch(budget->mirror, budget);
	for (int owner = 0; owner < WANTED_BY_COUNT; owner++) {
		g_hash_table_unref(budget->trees[owner]);
		g_hash_table_unref(budget->above[owner]);
	}
	g_hash_table_unref(budget->folders);
	g_hash_table_unref(budget->arrivals);
	g_free(budget);
}

uint64_t listing_budget_used(struct listing_budget *budget)
{
	if (budget->recount_at && clock_now() > budget->recount_at)
		count(budget);
	return budget->used;
}

void listing_budget_want_trees(struct listing_budget *budget, enum wanted_by owner, const char *const *paths)
{
	g_autoptr(GHashTable) old = budget->trees[owner];
	bool any_new = false;
	budget->trees[owner] = new_path_set();
	g_hash_table_remove_all(budget->above[owner]);
	for (; *paths; paths++) {
		any_new |= !g_hash_table_contains(old, *paths);
		g_hash_table_add(budget->trees[owner], g_strdup(*paths));
		g_autofree char *path = g_strdup(*paths);
		while (go_up(path) && !g_hash_table_contains(budget->above[owner], path))
			g_hash_table_add(budget->above[owner], g_strdup(path));
	}
	if (any_new)
		budget->wants_more(budget->context);
}

void listing_budget_want_folder(struct listing_budget *budget, uint64_t folder)
{
	g_hash_table_add(budget->folders, g_memdup2(&folder, sizeof folder));
}

void listing_budget_forget_folders(struct listing_budget *budget)
{
	g_hash_table_remove_all(budget->folders);
	g_hash_table_remove_all(budget->arrivals);
}

void listing_budget_set_sender(struct listing_budget *budget, bool (*has_unsent)(void *context),
			       void *context)
{
	budget->has_unsent = has_unsent;
	budget->sender = context;
}

bool listing_budget_admits(const struct listing_budget *budget, uint64_t folder, uint64_t room,
			   uint64_t *expected)
{
	struct attr attr = {0};
	mirror_attr(budget->db, folder, &attr);
	bool fits = room && (attr.size <= EMPTY_FOLDER_SIZE || attr.size / ENTRY_SIZE <= room);
	if (fits)
		*expected += MAX(attr.size, EMPTY_FOLDER_SIZE) / ENTRY_SIZE;
	return fits || folder == ROOT_INO || g_hash_table_contains(budget->folders, &folder) ||
	       g_hash_table_contains(budget->arrivals, &folder) || is_in_any_trees(budget, folder);
}
