#include "client-proxy/metadata/file_index.h"

#include <string.h>

#include "client-proxy/metadata/mirror.h"

#define PAGE_ROWS 256
#define PAGE_LIMIT " LIMIT " G_STRINGIFY(PAGE_ROWS)
#define NEWEST_FIRST(condition)                                                            \
	"SELECT ino, size, mtime FROM nodes WHERE " FILE_INDEX_STAGEABLE " AND " condition \
	" ORDER BY mtime DESC, ino DESC" PAGE_LIMIT

enum { CACHED_FOLDERS_MAX = 4096 };

_Static_assert(S_IFMT == 61440 && S_IFREG == 32768 && ATTR_UNREADABLE == 1,
	       "FILE_INDEX_STAGEABLE spells these");

struct file_index {
	struct predict_catalogue view;
	struct db *db;
	GHashTable *folder_paths, *folder_inos;
};

struct file_page {
	unsigned count;
	struct predict_file files[PAGE_ROWS];
};

static struct predict_file file_from_row(sqlite3_stmt *row)
{
	return (struct predict_file){db_column_int(row, 0), db_column_int(row, 1), db_column_int(row, 2),
				     false};
}

/* Reads the columns ino, size, mtime, mode and flags. True for a folder or a readable regular file. */
static bool node_from_row(sqlite3_stmt *row, struct predict_file *file)
{
	int64_t mode = db_column_int(row, 3);
	*file = file_from_row(row);
	file->is_folder = S_ISDIR(mode);
	return file->is_folder || (S_ISREG(mode) && !(db_column_int(row, 4) & ATTR_UNREADABLE));
}

static bool visit_page(const struct file_page *page, predict_visit visit, void *context)
{
	for (unsigned i = 0; i < page->count; i++)
		if (!visit(context, &page->files[i]))
			return false;
	return true;
}

static bool find(void *self, uint64_t id, struct predict_file *file)
{
	const struct file_index *index = self;
	DB_EACH(row, index->db, "SELECT ino, size, mtime, mode, flags FROM nodes WHERE ino = ?", "i", id)
		return node_from_row(row, file);
	return false;
}

static uint64_t parent(void *self, uint64_t id)
{
	const struct file_index *index = self;
	return db_int(index->db, "SELECT folder FROM entries WHERE ino = ?", "i", id);
}

static uint64_t resolve(void *self, const char *path)
{
	struct file_index *index = self;
	const char *slash = strrchr(path, '/');
	if (!slash)
		return mirror_resolve(index->db, path);
	g_autofree char *folder_path = g_strndup(path, slash - path);
	const uint64_t *known = g_hash_table_lookup(index->folder_inos, folder_path);
	uint64_t folder = known ? *known : mirror_resolve(index->db, folder_path);
	if (!known && g_hash_table_size(index->folder_inos) == CACHED_FOLDERS_MAX)
		g_hash_table_remove_all(index->folder_inos);
	if (!known)
		g_hash_table_insert(index->folder_inos, g_steal_pointer(&folder_path),
				    g_memdup2(&folder, sizeof folder));
	return folder ? mirror_child(index->db, folder, slash + 1) : 0;
}

static const char *folder_path(struct file_index *index, uint64_t folder)
{
	char *path = g_hash_table_lookup(index->folder_paths, &folder);
	if (path || !(path = mirror_path(index->db, folder)))
		return path;
	if (g_hash_table_size(index->folder_paths) == CACHED_FOLDERS_MAX)
		g_hash_table_remove_all(index->folder_paths);
	g_hash_table_insert(index->folder_paths, g_memdup2(&folder, sizeof folder), path);
	return path;
}

static char *path_of(void *self, uint64_t id)
{
	struct file_index *index = self;
	DB_EACH(row, index->db, "SELECT folder, name FROM entries WHERE ino = ?", "i", id) {
		const char *above = folder_path(index, db_column_int(row, 0));
		return above ? g_strconcat(above, *above ? "/" : "", db_column_string(row, 1), NULL) : NULL;
	}
	return id == ROOT_INO ? g_strdup("") : NULL;
}

/* Visits the entries with `from` <= name < `to`. A NULL `to` means no upper bound. */
static bool list_range(struct db *db, uint64_t folder, const char *from, const char *to, predict_visit visit,
		       void *context)
{
	for (g_autofree char *next = g_strdup(from); next;) {
		g_autofree char *start = g_steal_pointer(&next);
		struct file_page page;
		unsigned rows = page.count = 0;
		DB_EACH(row, db,
			"SELECT ino, size, mtime, mode, flags, name FROM entries CROSS JOIN nodes USING (ino)"
			" WHERE folder = ? AND name >= ? ORDER BY name" PAGE_LIMIT,
			"is", folder, start) {
			if (to && strcmp(db_column_string(row, 5), to) >= 0)
				break;
			page.count += node_from_row(row, &page.files[page.count]);
			if (++rows == PAGE_ROWS)
				next = g_strconcat(db_column_string(row, 5), "\1", NULL);
		}
		if (!visit_page(&page, visit, context))
			return false;
	}
	return true;
}

static bool list(void *self, uint64_t folder, uint64_t first, predict_visit visit, void *context)
{
	struct db *db = ((struct file_index *)self)->db;
	g_autofree char *name =
		first ? db_string(db, "SELECT name FROM entries WHERE ino = ? AND +folder = ?", "ii", first,
				  folder)
		      : NULL;
	return list_range(db, folder, name ? name : "", NULL, visit, context) &&
	       (!name || list_range(db, folder, "", name, visit, context));
}

static bool newest(void *self, predict_visit visit, void *context)
{
	struct db *db = ((struct file_index *)self)->db;
	for (struct predict_file last = {.id = INT64_MAX, .mtime = INT64_MAX};;) {
		struct file_page page;
		page.count = 0;
		DB_EACH(row, db, NEWEST_FIRST("mtime = ? AND ino < ?"), "ii", last.mtime, last.id)
			page.files[page.count++] = file_from_row(row);
		if (!page.count)
			DB_EACH(row, db, NEWEST_FIRST("mtime < ?"), "i", last.mtime)
				page.files[page.count++] = file_from_row(row);
		if (!page.count)
			return true;
		if (!visit_page(&page, visit, context))
			return false;
		last = page.files[page.count - 1];
	}
}

void file_index_each_detached(struct file_index *index, void (*visit)(void *context, uint64_t ino),
			      void *context)
{
	DB_EACH(row, index->db,
		"WITH RECURSIVE detached(ino) AS (SELECT ino FROM orphans"
		" UNION SELECT entries.ino FROM detached CROSS JOIN entries ON folder = +detached.ino)"
		" SELECT ino FROM detached",
		"")
		visit(context, db_column_int(row, 0));
}

void file_index_refresh(struct file_index *index)
{
	g_hash_table_remove_all(index->folder_paths);
	g_hash_table_remove_all(index->folder_inos);
}

const struct predict_catalogue *file_index_view(const struct file_index *index)
{
	return &index->view;
}

struct file_index *file_index_new(struct db *db)
{
	struct file_index *index = g_new(struct file_index, 1);
	*index = (struct file_index){
		.view = {index, find, resolve, parent, path_of, list, newest},
		.db = db,
		.folder_paths = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, g_free),
		.folder_inos = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free),
	};
	return index;
}

void file_index_free(struct file_index *index)
{
	g_hash_table_unref(index->folder_paths);
	g_hash_table_unref(index->folder_inos);
	g_free(index);
}
