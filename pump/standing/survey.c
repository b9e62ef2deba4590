#include "pump/standing/survey.h"

#include <string.h>

#include "common/base/path_pattern.h"
#include "pump/standing/part_store.h"
#include "pump/watch/scan.h"

enum { UNKNOWN_FILES_MAX = 100 * 1000 };

struct survey_scope {
	GPtrArray *never_stage; /* split patterns */
	GHashTable *roles;	/* from a path to its place, plus 1 */
	GHashTable *known;
	bool by_recent;
	int64_t new_after, left; /* a file is new if its ctime is later than the first */
	uint64_t seen, unknown;
};

struct folder_visit {
	uint64_t parent;
	unsigned role;
	char path[];
};

GHashTable *file_set_new(void)
{
	return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

static void add_number(GHashTable *set, uint64_t number)
{
	g_hash_table_add(set, g_memdup2(&number, sizeof number));
}

static void add_held(void *set, const struct held_file *held)
{
	add_number(set, held->id);
	add_number(set, hash_bytes(held->path, strlen(held->path)));
}

void file_set_add_lease(GHashTable *set, struct db *db, uint64_t lease)
{
	part_store_each_file(db, lease, add_held, set);
}

bool file_set_has(GHashTable *set, uint64_t id, const char *path)
{
	return g_hash_table_contains(set, &id) ||
	       g_hash_table_contains(set, &(uint64_t){hash_bytes(path, strlen(path))});
}

static struct reader reader_of(GBytes *bytes)
{
	return wire_reader(g_bytes_get_data(bytes, NULL), g_bytes_get_size(bytes));
}

static struct survey_scope *scope_new(const struct order_store *store)
{
	const struct standing_terms *terms = &store->terms;
	struct survey_scope *scope = g_new(struct survey_scope, 1);
	*scope = (struct survey_scope){
		.never_stage = g_ptr_array_new_with_free_func((GDestroyNotify)g_strfreev),
		.roles = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
		.known = file_set_new(),
		.by_recent = terms->flags & STANDING_BY_RECENT,
		.new_after = order_store_began(store),
		.left = order_store_left(store) - terms->settle,
	};
	for (struct reader in = wire_reader(terms->never_stage, terms->never_stage_size); wire_more(&in);)
		g_ptr_array_add(scope->never_stage, path_pattern_split(wire_get_string(&in, in.left)));
	struct reader roles = reader_of(store->roles);
	for (unsigned place = 1; terms->flags & STANDING_BY_ROLES && wire_more(&roles); place++) {
		const char *path = wire_get_string(&roles, PATH_LENGTH_MAX);
		if (!roles.failed && !g_hash_table_contains(scope->roles, path))
			g_hash_table_insert(scope->roles, g_strdup(path), GUINT_TO_POINTER(place));
	}
	for (uint32_t i = 0; i < terms->lease_count; i++) {
		uint64_t lease = terms->leases[i].target.lease;
		file_set_add_lease(scope->known, store->db, lease);
		g_autoptr(GBytes) fill = order_store_fill(store, lease);
		if (!fill)
			continue;
		scope->new_after = INT64_MIN;
		for (struct reader in = reader_of(fill); wire_more(&in);)
			add_number(scope->known, wire_get_u64(&in));
	}
	return scope;
}

static void clear_file(void *file)
{
	g_free(((struct surveyed_file *)file)->path);
}

struct survey *survey_new(const struct order_store *store)
{
	struct survey *survey = g_new(struct survey, 1);
	*survey = (struct survey){.files = g_array_new(FALSE, FALSE, sizeof(struct surveyed_file)),
				  .horizon = INT64_MIN,
				  .is_complete = true,
				  .is_watched = true,
				  .scope = scope_new(store)};
	g_array_set_clear_func(survey->files, clear_file);
	return survey;
}

void survey_free(struct survey *survey)
{
	g_ptr_array_unref(survey->scope->never_stage);
	g_hash_table_unref(survey->scope->roles);
	g_hash_table_unref(survey->scope->known);
	g_free(survey->scope);
	g_array_unref(survey->files);
	g_free(survey);
}

static bool is_forbidden(const struct survey_scope *scope, const char *path)
{
	if (!scope->never_stage->len)
		return false;
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	for (guint i = 0; i < scope->never_stage->len; i++)
		if (path_pattern_matches(scope->never_stage->pdata[i], names))
			return true;
	return false;
}

static unsigned role_of(const struct survey_scope *scope, const char *path, unsigned inherited)
{
	unsigned place = GPOINTER_TO_UINT(g_hash_table_lookup(scope->roles, path));
	return place ? MIN(place - 1, inherited) : inherited;
}

static int by_rank(const void *a, const void *b)
{
	const struct surveyed_file *first = a, *second = b;
	if (first->role != second->role)
		return first->role < second->role ? -1 : 1;
	if (first->role == IN_NO_ROLE && first->attr.mtime != second->attr.mtime)
		return first->attr.mtime > second->attr.mtime ? -1 : 1;
	return (first->number > second->number) - (first->number < second->number);
}

/* Sorts the files, and leaves out the lowest of those that are not known. */
static void sort_and_cut(struct survey *survey)
{
	struct surveyed_file *files = (void *)survey->files->data;
	guint kept = 0;
	g_array_sort(survey->files, by_rank);
	survey->scope->unknown = 0;
	for (guint i = 0; i < survey->files->len; i++) {
		if (!files[i].is_known && survey->scope->unknown == UNKNOWN_FILES_MAX)
			continue;
		survey->scope->unknown += !files[i].is_known;
		struct surveyed_file displaced = files[kept];
		files[kept++] = files[i];
		files[i] = displaced;
	}
	survey->is_cut |= kept < survey->files->len;
	g_array_set_size(survey->files, kept);
}

static void note_file(struct survey *survey, const char *path, const struct attr *attr, unsigned role)
{
	struct survey_scope *scope = survey->scope;
	bool is_known = file_set_has(scope->known, attr->id, path);
	if (!is_known && role == IN_NO_ROLE && attr->ctime < scope->left)
		survey->horizon = MAX(survey->horizon, attr->mtime);
	if (!is_known && role == IN_NO_ROLE && !(scope->by_recent && attr->ctime > scope->new_after))
		return;
	struct surveyed_file file = {*attr, g_strdup(path), role, scope->seen++, is_known};
	file.attr.target = "";
	g_array_append_val(survey->files, file);
	if (!is_known && ++scope->unknown == UINT64_C(2) * UNKNOWN_FILES_MAX)
		sort_and_cut(survey);
}

static void queue_visit(GQueue *visits, const char *path, uint64_t parent, unsigned role)
{
	size_t size = strlen(path) + 1;
	struct folder_visit *visit = g_malloc(sizeof *visit + size);
	visit->parent = parent;
	visit->role = role;
	memcpy(visit->path, path, size);
	g_queue_push_tail(visits, visit);
}

/* Returns the folder's id, or 0 if it could not be read. */
static uint64_t watch_and_scan(struct survey *survey, struct tracker *tracker,
			       const struct folder_visit *visit, struct folder_scan *scan)
{
	struct inode_info inode;
	tracker_lock(tracker);
	int fd = tracker_open_folder(tracker, visit->path, &inode), error = MIN(fd, 0);
	if (!error) {
		struct folder *folder = tracker_promise(tracker, fd, &inode, visit->parent, visit->path);
		error = scan_folder(tracker, &inode.volume, fd, visit->path, FOLDER_ENTRIES_MAX, scan);
		if (folder->watch == UNWATCHED)
			survey->is_watched = false;
		else if (!error && !folder->digest)
			folder->digest = scan->digest;
	}
	io_discard(&fd);
	tracker_unlock(tracker);
	survey->found_export |= !error;
	survey->is_complete &= !error || error == -EACCES;
	/* A callback comes when a volume is back. */
	survey->is_watched &= !error || error == -EACCES || error == -VOLUME_UNAVAILABLE;
	return error ? 0 : inode.attr.id;
}

static void visit_folder(struct survey *survey, struct tracker *tracker, const struct folder_visit *visit,
			 GQueue *visits)
{
	struct folder_scan scan = {0};
	uint64_t id = watch_and_scan(survey, tracker, visit, &scan);
	for (guint i = 0; id && i < scan.pieces->len; i++) {
		const GByteArray *piece = scan.pieces->pdata[i];
		for (struct reader in = wire_reader(piece->data, piece->len); wire_more(&in);) {
			struct attr attr;
			g_autofree char *path = path_join(visit->path, wire_get_string(&in, NAME_LENGTH_MAX));
			attr_get(&in, &attr);
			if (strlen(path) > PATH_LENGTH_MAX || is_forbidden(survey->scope, path))
				continue;
			unsigned role = role_of(survey->scope, path, visit->role);
			if (S_ISDIR(attr.mode))
				queue_visit(visits, path, id, role);
			else if (S_ISREG(attr.mode) && attr.size && !(attr.flags & ATTR_UNREADABLE))
				note_file(survey, path, &attr, role);
		}
	}
	scan_clear(&scan);
}

void survey_run(struct survey *survey, struct tracker *tracker)
{
	int64_t start = clock_now();
	GQueue visits = G_QUEUE_INIT;
	queue_visit(&visits, "", 0, role_of(survey->scope, "", IN_NO_ROLE));
	while (visits.length && !atomic_load(&survey->cancelled)) {
		g_autofree struct folder_visit *visit = g_queue_pop_head(&visits);
		visit_folder(survey, tracker, visit, &visits);
	}
	g_queue_clear_full(&visits, g_free);
	sort_and_cut(survey);
	survey->took = clock_now() - start;
}
