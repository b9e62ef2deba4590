/* The mirror's queries, which any thread may run on a connection of its own. */
#include <string.h>

#include "client-proxy/metadata/mirror.h"

bool mirror_attr(struct db *db, uint64_t ino, struct attr *attr)
{
	DB_EACH(row, db,
		"SELECT id, version, mode, nlink, size, blocks, atime, mtime, ctime, flags FROM nodes"
		" WHERE ino = ?",
		"i", ino) {
		*attr = (struct attr){
			.id = db_column_int(row, 0),
			.version = db_column_int(row, 1),
			.mode = db_column_int(row, 2),
			.nlink = db_column_int(row, 3),
			.size = db_column_int(row, 4),
			.blocks = db_column_int(row, 5),
			.atime = db_column_int(row, 6),
			.mtime = db_column_int(row, 7),
			.ctime = db_column_int(row, 8),
			.flags = db_column_int(row, 9),
			.target = "",
		};
		return true;
	}
	*attr = (struct attr){.target = ""};
	return false;
}

char *mirror_target(struct db *db, uint64_t ino)
{
	return db_string(db, "SELECT target FROM nodes WHERE ino = ?", "i", ino);
}

uint64_t mirror_find(struct db *db, uint64_t id)
{
	return id ? db_int(db, "SELECT ino FROM nodes WHERE id = ?", "i", id) : 0;
}

uint64_t mirror_child(struct db *db, uint64_t folder, const char *name)
{
	return db_int(db, "SELECT ino FROM entries WHERE folder = ? AND name = ?", "is", folder, name);
}

uint64_t mirror_parent(struct db *db, uint64_t ino)
{
	return db_int(db, "SELECT folder FROM entries WHERE ino = ?", "i", ino);
}

uint64_t mirror_last_entry(struct db *db, uint64_t ino, char **name)
{
	DB_EACH(row, db,
		"SELECT folder, name FROM entries WHERE ino = ?1"
		" UNION ALL SELECT folder, name FROM orphans WHERE ino = ?1",
		"i", ino) {
		*name = g_strdup(db_column_string(row, 1));
		return db_column_int(row, 0);
	}
	return 0;
}

uint64_t mirror_resolve(struct db *db, const char *path)
{
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	uint64_t ino = ROOT_INO;
	for (char **name = names; ino && *name; name++)
		ino = mirror_child(db, ino, *name);
	return ino;
}

/* During revalidation a folder can appear to be its own ancestor, so the length is bounded. */
static bool prepend_path(struct db *db, uint64_t ino, GString *path)
{
	while (ino != ROOT_INO) {
		uint64_t folder = 0;
		DB_EACH(row, db, "SELECT folder, name FROM entries WHERE ino = ? LIMIT 1", "i", ino) {
			folder = db_column_int(row, 0);
			g_string_prepend(g_string_prepend_c(path, '/'), db_column_string(row, 1));
		}
		if (!folder || path->len >= PATH_LENGTH_MAX)
			return false;
		ino = folder;
	}
	return true;
}

char *mirror_path(struct db *db, uint64_t ino)
{
	if (ino == ROOT_INO)
		return g_strdup("");
	DB_EACH(row, db, "SELECT folder, name FROM entries WHERE ino = ?", "i", ino) {
		GString *path = g_string_new(db_column_string(row, 1));
		bool rooted = prepend_path(db, db_column_int(row, 0), path);
		char *text = g_string_free(path, !rooted);
		if (rooted)
			return text;
	}
	return NULL;
}

bool mirror_each_name(struct db *db, uint64_t ino, entry_fn visit, void *context)
{
	DB_EACH(row, db, "SELECT folder, name FROM entries WHERE ino = ?", "i", ino)
		if (!visit(context, db_column_string(row, 1), db_column_int(row, 0)))
			return false;
	return true;
}

bool mirror_each_entry(struct db *db, uint64_t folder, entry_fn visit, void *context)
{
	DB_EACH(row, db, "SELECT name, ino FROM entries WHERE folder = ? ORDER BY name", "i", folder)
		if (!visit(context, db_column_string(row, 0), db_column_int(row, 1)))
			return false;
	return true;
}

void mirror_each_after(struct db *db, uint64_t folder, const char *after, unsigned max,
		       bool (*visit)(void *context, const struct sized_entry *entry), void *context)
{
	DB_EACH(row, db,
		"SELECT name, ino, size, mode FROM entries JOIN nodes USING(ino)"
		" WHERE folder = ? AND name > ? ORDER BY name LIMIT ?",
		"isd", folder, after, max)
		if (!visit(context, &(struct sized_entry){db_column_string(row, 0), db_column_int(row, 1),
							  db_column_int(row, 2), db_column_int(row, 3)}))
			return;
}

unsigned mirror_files_between(struct db *db, uint64_t folder, const char *after, const char *before,
			      unsigned max)
{
	return db_int(db,
		      "SELECT count(*) FROM (SELECT 1 FROM entries JOIN nodes USING(ino)"
		      " WHERE folder = ? AND name > ? AND name < ? AND mode & 0xf000 = 0x8000 LIMIT ?)",
		      "issd", folder, after, before, max);
}

uint64_t mirror_digest(struct db *db, uint64_t folder)
{
	uint64_t digest = DIGEST_EMPTY;
	DB_EACH(row, db,
		"SELECT name, id, version, mode, flags FROM entries JOIN nodes USING(ino) WHERE folder = ?",
		"i", folder) {
		struct attr attr = {.id = db_column_int(row, 1),
				    .version = db_column_int(row, 2),
				    .mode = db_column_int(row, 3),
				    .flags = db_column_int(row, 4)};
		digest += entry_digest(db_column_string(row, 0), &attr);
	}
	return digest;
}
