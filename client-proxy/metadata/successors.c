#include "client-proxy/metadata/successors.h"

#include "client-proxy/metadata/mirror.h"
#include "common/base/clock.h"
#include "common/base/loop.h"

struct succession {
	uint64_t ino, predecessor;
};

uint64_t predecessor_of(struct db *db, uint64_t ino)
{
	return db_int(db, "SELECT predecessor FROM successors WHERE ino = ?", "i", ino);
}

uint64_t successor_of(struct db *db, uint64_t ino)
{
	return db_int(db, "SELECT ino FROM successors WHERE predecessor = ?", "i", ino);
}

static uint64_t former_holder(struct db *db, uint64_t folder, const char *name)
{
	return db_int(db, "SELECT ino FROM former_names WHERE folder = ? AND name = ?", "is", folder, name);
}

/* The node that has or had `name` in a folder that was replaced. */
static uint64_t counterpart_in(struct db *db, uint64_t old_folder, const char *name)
{
	uint64_t ino = mirror_child(db, old_folder, name);
	return ino ? ino : former_holder(db, old_folder, name);
}

/* False only if `later` is surely not among the successors of `ino`. */
static bool may_precede(struct db *db, uint64_t ino, uint64_t later)
{
	enum { STEPS_MAX = 16 };
	for (int step = 0; ino && ino != later && step < STEPS_MAX; step++)
		ino = successor_of(db, ino);
	return ino;
}

/* Links two files or two folders, and returns their type; otherwise 0. */
static uint32_t add_link(struct db *db, struct succession pair)
{
	struct attr new, old;
	if (pair.ino == pair.predecessor || !mirror_attr(db, pair.predecessor, &old) ||
	    !mirror_attr(db, pair.ino, &new) || (old.mode ^ new.mode) & S_IFMT ||
	    !(S_ISREG(new.mode) || S_ISDIR(new.mode)))
		return 0;
	/* The node keeps its own successor, as `notes~` must, unless that could close a cycle. */
	if (may_precede(db, pair.ino, pair.predecessor))
		db_run(db, "DELETE FROM successors WHERE predecessor = ?", "i", pair.ino);
	db_run(db, "REPLACE INTO successors VALUES(?, ?)", "ii", pair.ino, pair.predecessor);
	return new.mode &S_IFMT;
}

void successors_link(struct db *db, uint64_t ino, uint64_t predecessor)
{
	add_link(db, (struct succession){ino, predecessor});
}

static bool has_path(struct db *db, uint64_t ino)
{
	g_autofree char *path = mirror_path(db, ino);
	return path;
}

static uint64_t first_with_path(struct db *db, uint64_t ino)
{
	while (ino && !has_path(db, ino))
		ino = successor_of(db, ino);
	return ino;
}

uint64_t successors_find_present(struct db *db, uint64_t ino)
{
	g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
	uint64_t found = 0;
	for (char *name; ino && names->len < PATH_LENGTH_MAX && !(found = first_with_path(db, ino));)
		if ((ino = mirror_last_entry(db, ino, &name)))
			g_ptr_array_add(names, name);
	for (unsigned i = names->len; found && i--;)
		found = mirror_child(db, found, names->pdata[i]);
	return found;
}

bool successors_is_restored_folder(struct db *db, uint64_t ino, uint64_t other)
{
	bool was_empty = true;
	DB_EACH(row, db,
		"SELECT name FROM entries WHERE folder = ?1 UNION ALL SELECT name FROM orphans WHERE folder "
		"= ?1",
		"i", ino) {
		if (mirror_child(db, other, db_column_string(row, 0)))
			return true;
		was_empty = false;
	}
	struct attr old, new;
	/* A time in whole seconds proves nothing: a folder can be removed and made again within one. */
	return was_empty || (mirror_attr(db, ino, &old) && mirror_attr(db, other, &new) &&
			     old.mtime == new.mtime &&old.mtime % SECOND);
}

/* A folder that was moved into place is listed already, so what it holds is paired here. */
static void link_contents(struct db *db, struct succession top)
{
	g_autoptr(GArray) todo = g_array_new(false, false, sizeof(struct succession));
	for (g_array_append_val(todo, top); todo->len;) {
		struct succession folders = g_array_index(todo, struct succession, todo->len - 1);
		g_array_set_size(todo, todo->len - 1);
		DB_EACH(row, db, "SELECT ino, name FROM entries WHERE folder = ?", "i", folders.ino) {
			struct succession pair = {
				db_column_int(row, 0),
				counterpart_in(db, folders.predecessor, db_column_string(row, 1))};
			/* A pair that is linked already is not entered again, so a cycle of folders ends too.
			 */
			if (predecessor_of(db, pair.ino) != pair.predecessor && S_ISDIR(add_link(db, pair)))
				g_array_append_val(todo, pair);
		}
	}
}

bool successors_note_entry(struct db *db, uint64_t folder, const char *name, uint64_t before, uint64_t ino,
			   bool is_listed)
{
	if (!ino) {
		db_run(db, "REPLACE INTO former_names VALUES(?, ?, ?, ?)", "isii", folder, name, before,
		       clock_wall());
		return false;
	}
	struct succession pair = {ino, before || !is_listed ? before : former_holder(db, folder, name)};
	uint64_t old_folder = pair.predecessor ? 0 : predecessor_of(db, folder);
	if (old_folder)
		pair.predecessor = counterpart_in(db, old_folder, name);
	uint32_t type = pair.predecessor ? add_link(db, pair) : 0;
	if (S_ISDIR(type))
		link_contents(db, pair);
	return type;
}

void successors_expire(struct db *db, int64_t since)
{
	if (db_int(db, "SELECT 1 FROM former_names WHERE since < ?", "i", since))
		db_run(db, "DELETE FROM former_names WHERE since < ?", "i", since);
}

void successors_forget(struct db *db, uint64_t ino)
{
	uint64_t predecessor = predecessor_of(db, ino), successor = successor_of(db, ino);
	if (predecessor || successor)
		db_run(db, "DELETE FROM successors WHERE ino IN (?, ?)", "ii", ino, successor);
	if (predecessor && successor)
		db_run(db, "INSERT INTO successors VALUES(?, ?)", "ii", successor, predecessor);
}
