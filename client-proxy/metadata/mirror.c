/* Updates to the mirror, and their observers. The queries are in mirror_read.c. */
#include "client-proxy/metadata/mirror.h"

#include <string.h>

#include "client-proxy/metadata/successors.h"
#include "client-proxy/metadata/validity.h"
#include "client-proxy/metadata/xattr_rows.h"
#include "client-proxy/state/state.h"
#include "common/base/clock.h"
#include "common/base/observers.h"

/*
 * An orphan is kept for a while. A moved node may lose its old name before it gets the new one. What the
 * desktop removed may get a successor, which can use its data, and a long restore makes one after another.
 */
#define OWN_GRACE (2 * SECOND)
#define DESKTOP_GRACE (15 * SECOND)
#define RESTORE_GRACE (10 * MINUTE)
#define RESTORE_PAUSE_MAX (5 * SECOND)
#define REAP_INTERVAL (10 * SECOND)
enum { INO_BATCH = 4096, REAP_BATCH = 2000 };

struct mirror {
	struct db *db;
	struct observers observers;
	struct mirror_hooks hooks;
	uint64_t next_ino, ino_limit;
	uint64_t reaped_to; /* the last ino that the current pass over the orphans has reached */
	bool reaped_any;
	bool any_doubts; /* false while `doubted_bases` is empty, which saves queries */
	int64_t restoring_until;
};

struct name_row {
	uint64_t ino; /* the entry's ino or its folder, depending on the query */
	char *name;
};

static void notify(struct mirror *mirror, struct mirror_change change)
{
	OBSERVERS_EACH(each, &mirror->observers)
		((mirror_fn)each.call)(each.context, &change);
}

static void notify_gone(struct mirror *mirror, uint64_t ino)
{
	uint64_t successor = successor_of(mirror->db, ino);
	successors_forget(mirror->db, ino);
	xattr_rows_remove(mirror->db, ino);
	mirror_end_doubt(mirror, ino);
	notify(mirror, (struct mirror_change){.event = MIRROR_GONE, .ino = ino, .successor = successor});
}

static void clear_name_row(void *name_row)
{
	g_free(((struct name_row *)name_row)->name);
}

/* Copies the rows out, so that the caller may change the table. */
static GArray *collect(struct db *db, const char *sql, uint64_t key)
{
	GArray *rows = g_array_new(false, false, sizeof(struct name_row));
	g_array_set_clear_func(rows, clear_name_row);
	DB_EACH(row, db, sql, "i", key) {
		struct name_row name_row = {db_column_int(row, 0), g_strdup(db_column_string(row, 1))};
		g_array_append_val(rows, name_row);
	}
	return rows;
}

static GArray *names_of(struct db *db, uint64_t ino)
{
	return collect(db, "SELECT folder, name FROM entries WHERE ino = ?", ino);
}

static GArray *entries_of(struct db *db, uint64_t folder)
{
	return collect(db, "SELECT ino, name FROM entries WHERE folder = ?", folder);
}

static void put_node(struct db *db, uint64_t ino, const struct attr *attr)
{
	db_run(db, "REPLACE INTO nodes VALUES(?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", "iiidiiiiiids", ino,
	       attr->id, attr->version, attr->mode, (int64_t)attr->nlink, attr->size, attr->blocks,
	       attr->atime, attr->mtime, attr->ctime, attr->flags, attr->target);
	if (attr->flags & ATTR_HAS_XATTRS)
		xattr_rows_expect(db, ino, attr->version);
}

static uint64_t add_node(struct mirror *mirror, const struct attr *attr)
{
	uint64_t ino = mirror_new_ino(mirror);
	put_node(mirror->db, ino, attr);
	if (S_ISDIR(attr->mode))
		validity_set(mirror->db, ino, &(struct validity){0});
	return ino;
}

static void clear_id(struct db *db, uint64_t ino)
{
	db_run(db, "UPDATE nodes SET id = 0 WHERE ino = ?", "i", ino);
}

static void put_entry(struct mirror *mirror, struct mirror_change change)
{
	struct db *db = mirror->db;
	if (change.ino)
		db_run(db, "REPLACE INTO entries VALUES(?, ?, ?)", "isi", change.folder, change.name,
		       change.ino);
	else
		db_run(db, "DELETE FROM entries WHERE folder = ? AND name = ?", "is", change.folder,
		       change.name);
	if (change.before && !mirror_parent(db, change.before)) {
		db_run(db, "REPLACE INTO orphans VALUES(?, ?, ?, ?)", "iisi", change.before, change.folder,
		       change.name, clock_wall() - (change.own ? DESKTOP_GRACE - OWN_GRACE : 0));
		db_run(db, "UPDATE nodes SET nlink = 0 WHERE ino = ?", "i", change.before);
	}
	if (!change.own &&
	    successors_note_entry(db, change.folder, change.name, change.before, change.ino,
				  !change.first_listing) &&
	    !change.before)
		mirror->restoring_until = clock_now() + RESTORE_PAUSE_MAX;
	change.event = MIRROR_ENTRY;
	notify(mirror, change);
}

/* Points all names of `ino` at `successor`, or with 0 removes them. */
static void move_names(struct mirror *mirror, uint64_t ino, uint64_t successor)
{
	g_autoptr(GArray) names = names_of(mirror->db, ino);
	for (unsigned i = 0; i < names->len; i++) {
		struct name_row *name_row = &g_array_index(names, struct name_row, i);
		put_entry(mirror, (struct mirror_change){.ino = successor,
							 .before = ino,
							 .folder = name_row->ino,
							 .name = name_row->name});
	}
}

/*
 * Whether the file is unchanged but for a new kind of id. A version is a hash of the id, the size and the
 * times, so hashing the new attributes with the old id shows whether the rest is the same.
 */
static bool only_id_differs(const struct attr *old, const struct attr *new, unsigned flags)
{
	return flags & ENTRY_NEW_ID && old->id != new->id &&
	       (S_ISDIR(new->mode) || old->version == file_version(old->id, new));
}

/* Whether the content may well have been edited. A rename, chmod or link changes the version too. */
static bool is_edit(const struct attr *old, const struct attr *new, bool moved, unsigned flags)
{
	/* A write within the same timestamp tick leaves the version unchanged. */
	if (flags & ENTRY_REWRITTEN && old->flags & new->flags &ATTR_RACY)
		return true;
	bool explained = moved || old->mode != new->mode || old->nlink != new->nlink;
	return old->version != new->version &&
	       (!explained || flags & ENTRY_REWRITTEN || old->size != new->size || old->mtime != new->mtime);
}

/* A write sets the mtime and the ctime alike, and leaves the atime. An orphan has 0 links. */
static bool is_retouch(const struct attr *old, const struct attr *new)
{
	if (old->mode != new->mode || S_ISDIR(new->mode))
		return old->mode != new->mode;
	bool has_set_times =
		old->mtime != new->mtime && (new->mtime != new->ctime || new->mtime == new->atime);
	return (old->nlink && old->nlink != new->nlink) || (has_set_times && old->size == new->size);
}

/* Returns a new node for the desktop's file. The old one becomes an orphan, and keeps its cached data. */
static uint64_t split_node(struct mirror *mirror, uint64_t ino, const struct attr *attr)
{
	clear_id(mirror->db, ino);
	mirror_end_doubt(mirror, ino);
	uint64_t successor = add_node(mirror, attr);
	move_names(mirror, ino, successor);
	successors_link(mirror->db, successor, ino); /* a file that was moved may have had no name just now */
	return successor;
}

void mirror_rejoin(struct mirror *mirror, uint64_t ino, uint64_t other)
{
	struct db *db = mirror->db;
	struct attr attr;
	mirror_attr(db, other, &attr);
	move_names(mirror, ino, 0); /* those that it still has in folders that are gone */
	db_run(db, "DELETE FROM orphans WHERE ino = ?", "i", ino);
	clear_id(db, other);
	put_node(db, ino, &attr);
	move_names(mirror, other, ino);
	notify(mirror, (struct mirror_change){.event = MIRROR_ATTR, .ino = ino});
}

bool mirror_is_doubted(const struct mirror *mirror, uint64_t ino)
{
	return mirror->any_doubts &&
	       db_int(mirror->db, "SELECT 1 FROM doubted_bases WHERE ino = ?", "i", ino);
}

void mirror_end_doubt(struct mirror *mirror, uint64_t ino)
{
	if (!mirror_is_doubted(mirror, ino))
		return;
	db_run(mirror->db, "DELETE FROM doubted_bases WHERE ino = ?", "i", ino);
	mirror->any_doubts = db_int(mirror->db, "SELECT 1 FROM doubted_bases", "");
}

bool mirror_is_base(const struct mirror *mirror, uint64_t ino)
{
	return mirror->hooks.is_base(mirror->hooks.context, ino);
}

void mirror_set_rewritten(struct mirror *mirror, uint64_t ino)
{
	struct attr attr;
	if (mirror_attr(mirror->db, ino, &attr) && S_ISREG(attr.mode) && attr.id && attr.nlink)
		split_node(mirror, ino, &attr);
}

void mirror_outdate_content(struct mirror *mirror, uint64_t ino)
{
	notify(mirror, (struct mirror_change){.event = MIRROR_CONTENT, .ino = ino});
}

/* Stores new attributes. Returns `ino`, or the new node if it had to be split. */
static uint64_t update_node(struct mirror *mirror, uint64_t ino, const struct attr *old,
			    const struct attr *new, bool moved, unsigned flags)
{
	/*
	 * Data read while the version was racy may be stale, so it is dropped when the flag clears. The
	 * base of an unsent change is kept, because the pump compares content before it applies the change.
	 */
	bool no_longer_racy = (old->flags & ~new->flags &ATTR_RACY) && !mirror_is_base(mirror, ino);
	bool is_new_version = old->version != new->version && !only_id_differs(old, new, flags);
	bool content = !S_ISDIR(new->mode) && (is_new_version || no_longer_racy || (flags & ENTRY_REWRITTEN));
	if (!content && old->id == new->id && old->version == new->version && old->mode == new->mode &&
	    old->nlink == new->nlink && old->flags == new->flags)
		return ino;
	bool is_base = content && mirror_is_base(mirror, ino);
	if (is_base && is_edit(old, new, moved, flags))
		return split_node(mirror, ino, new);
	bool doubted = is_base && S_ISREG(new->mode);
	if (doubted) {
		db_run(mirror->db, "REPLACE INTO doubted_bases VALUES(?)", "i", ino);
		mirror->any_doubts = true;
		content = false;
	}
	put_node(mirror->db, ino, new);
	if (old->flags & ~new->flags & ATTR_HAS_XATTRS)
		xattr_rows_remove(mirror->db, ino);
	else if (new->flags & ATTR_HAS_XATTRS &&content && !is_new_version)
		xattr_rows_outdate(mirror->db, ino);
	if (S_ISDIR(new->mode) && (old->id != new->id || old->mode != new->mode || old->flags != new->flags))
		validity_stamp(mirror->db, ino, 0);
	notify(mirror, (struct mirror_change){.event = content ? MIRROR_CONTENT : MIRROR_ATTR,
					      .ino = ino,
					      .same_version = !is_new_version,
					      .edited = S_ISREG(new->mode) &&
							(flags & ENTRY_REWRITTEN ||
							 (is_new_version && is_edit(old, new, moved, flags))),
					      .hints = flags & HINTS_ALL,
					      .retouched = is_retouch(old, new),
					      .shrunk = new->size < old->size,
					      .doubted = doubted});
	return ino;
}

static bool same_type(const struct attr *a, const struct attr *b)
{
	return (a->mode & S_IFMT) == (b->mode & S_IFMT);
}

/*
 * Finds the node that `attr` describes, and puts its stored attributes in *old. Returns 0 if there is none.
 * `occupant` is the node that has the name now.
 */
static uint64_t match_node(struct db *db, uint64_t occupant, const struct attr *attr, unsigned flags,
			   struct attr *old)
{
	uint64_t ino = mirror_find(db, attr->id);
	if (ino && mirror_attr(db, ino, old) && same_type(old, attr))
		return ino;
	if (ino)
		clear_id(db, ino);
	/* Where ids come from paths, a rename further up changes them and nothing else. */
	bool same = occupant && !(flags & ENTRY_BY_ID_ONLY) && mirror_attr(db, occupant, old) &&
		    same_type(old, attr) &&
		    (old->version == attr->version || only_id_differs(old, attr, flags));
	return same ? occupant : 0;
}

static void reattach_folder(struct db *db, uint64_t ino)
{
	db_run(db, "INSERT OR IGNORE INTO folders VALUES(?, 0, 0, 0, 0)", "i", ino);
	validity_unpark(db);
}

void mirror_set_entry(struct mirror *mirror, uint64_t folder, const char *name, const struct attr *attr,
		      unsigned flags)
{
	struct db *db = mirror->db;
	struct attr old;
	uint64_t before = mirror_child(db, folder, name), ino = 0;
	if (attr->id && attr->id != ROOT_ID) {
		ino = match_node(db, before, attr, flags, &old);
		if (ino && ino == before) {
			update_node(mirror, ino, &old, attr, false, flags);
			return;
		}
		if (ino && S_ISDIR(attr->mode)) {
			move_names(mirror, ino, 0); /* a folder has one name */
			reattach_folder(db, ino);
			old.nlink = 0;
		}
		if (ino) {
			ino = update_node(mirror, ino, &old, attr, true, flags);
			db_run(db, "DELETE FROM orphans WHERE ino = ?", "i", ino);
		} else {
			ino = add_node(mirror, attr);
		}
	}
	if (ino != before)
		put_entry(mirror, (struct mirror_change){.ino = ino,
							 .before = before,
							 .folder = folder,
							 .name = name,
							 .hints = flags & HINTS_ALL,
							 .first_listing = flags & ENTRY_FIRST_LISTING});
}

void mirror_set_folder(struct mirror *mirror, uint64_t ino, const struct attr *attr)
{
	struct attr old;
	if (mirror_attr(mirror->db, ino, &old) && S_ISDIR(old.mode) && S_ISDIR(attr->mode) &&
	    old.id == attr->id && old.nlink)
		update_node(mirror, ino, &old, attr, false, 0);
}

void mirror_renotify_entries(struct mirror *mirror, uint64_t folder)
{
	g_autoptr(GArray) entries = entries_of(mirror->db, folder);
	for (unsigned i = 0; i < entries->len; i++) {
		struct name_row *entry = &g_array_index(entries, struct name_row, i);
		notify(mirror, (struct mirror_change){MIRROR_ENTRY, entry->ino, entry->ino, folder,
						      entry->name, .first_listing = true});
	}
}

void mirror_own_attr(struct mirror *mirror, uint64_t ino, const struct attr *attr, bool new_content)
{
	uint64_t same_id = mirror_find(mirror->db, attr->id);
	if (same_id && same_id != ino && same_id != ROOT_INO)
		clear_id(mirror->db, same_id);
	put_node(mirror->db, ino, attr);
	notify(mirror, (struct mirror_change){
			       .event = new_content ? MIRROR_CONTENT : MIRROR_ATTR, .ino = ino, .own = true});
}

void mirror_own_entry(struct mirror *mirror, uint64_t folder, const char *name, uint64_t ino)
{
	uint64_t before = mirror_child(mirror->db, folder, name);
	if (ino)
		db_run(mirror->db, "DELETE FROM orphans WHERE ino = ?", "i", ino);
	if (ino != before)
		put_entry(mirror,
			  (struct mirror_change){
				  .ino = ino, .before = before, .folder = folder, .name = name, .own = true});
}

void mirror_own_drop_names(struct mirror *mirror, uint64_t folder)
{
	g_autoptr(GArray) names = names_of(mirror->db, folder);
	for (unsigned i = 0; i < names->len; i++) {
		const struct name_row *name_row = &g_array_index(names, struct name_row, i);
		mirror_own_entry(mirror, name_row->ino, name_row->name, 0);
	}
}

void mirror_update_path_ids(struct mirror *mirror, uint64_t folder)
{
	struct db *db = mirror->db;
	g_autoptr(GArray) todo = g_array_new(false, false, sizeof(uint64_t));
	for (g_array_append_val(todo, folder); todo->len;) {
		folder = g_array_index(todo, uint64_t, todo->len - 1);
		g_array_set_size(todo, todo->len - 1);
		g_autofree char *above = mirror_path(db, folder);
		g_autoptr(GArray) entries = entries_of(db, folder);
		validity_stamp(db, folder, 0);
		for (unsigned i = 0; above && i < entries->len; i++) {
			const struct name_row *entry = &g_array_index(entries, struct name_row, i);
			struct attr attr;
			if (!mirror_attr(db, entry->ino, &attr) || attr.flags & ATTR_MOUNT_POINT)
				continue;
			g_autofree char *path = g_strconcat(above, "/", entry->name, NULL);
			uint64_t id = path_id(path, attr.mode);
			db_run(db, "UPDATE nodes SET id = 0 WHERE id = ?", "i", id);
			db_run(db, "UPDATE nodes SET id = ? WHERE ino = ?", "ii", id, entry->ino);
			if (S_ISDIR(attr.mode))
				g_array_append_val(todo, entry->ino);
		}
	}
}

void mirror_empty(struct mirror *mirror, uint64_t folder)
{
	g_autoptr(GArray) entries = entries_of(mirror->db, folder);
	for (unsigned i = 0; i < entries->len; i++) {
		struct name_row *entry = &g_array_index(entries, struct name_row, i);
		put_entry(mirror, (struct mirror_change){
					  .before = entry->ino, .folder = folder, .name = entry->name});
	}
	db_run(mirror->db, "DELETE FROM folders WHERE ino = ?", "i", folder);
}

void mirror_renumber(struct mirror *mirror, uint64_t folder, uint64_t ino)
{
	struct db *db = mirror->db;
	db_run(db, "DELETE FROM orphans WHERE ino = ?", "i", ino);
	db_run(db, "UPDATE OR REPLACE nodes SET ino = ? WHERE ino = ?", "ii", ino, folder);
	db_run(db, "UPDATE OR REPLACE xattrs SET ino = ? WHERE ino = ?", "ii", ino, folder);
	db_run(db, "UPDATE OR REPLACE folders SET ino = ? WHERE ino = ?", "ii", ino, folder);
	db_run(db, "UPDATE OR REPLACE entries SET folder = ? WHERE folder = ?", "ii", ino, folder);
	db_run(db, "UPDATE orphans SET folder = ? WHERE folder = ?", "ii", ino, folder);
	move_names(mirror, folder, ino);
	db_run(db, "DELETE FROM orphans WHERE ino = ?", "i", folder);
	notify_gone(mirror, folder);
	notify(mirror, (struct mirror_change){.event = MIRROR_ATTR, .ino = ino});
	mirror_renotify_entries(mirror, ino);
}

/*
 * Deletes an orphan unless it is in use. A folder stays while any orphan names it as its last folder,
 * because that orphan's old path may be needed.
 */
static void reap(struct mirror *mirror, uint64_t ino)
{
	struct db *db = mirror->db;
	struct validity validity;
	if (validity_get(db, ino, &validity)) {
		mirror_empty(mirror, ino);
		db_run(db, "UPDATE orphans SET since = 0 WHERE folder = ?", "i", ino);
		mirror->reaped_any = true;
	}
	if (mirror->hooks.needs(mirror->hooks.context, ino) ||
	    db_int(db, "SELECT 1 FROM orphans WHERE folder = ?", "i", ino))
		return;
	db_run(db, "DELETE FROM orphans WHERE ino = ?", "i", ino);
	db_run(db, "DELETE FROM nodes WHERE ino = ?", "i", ino);
	mirror->reaped_any = true;
	notify_gone(mirror, ino);
}

int64_t mirror_reap(struct mirror *mirror)
{
	uint64_t batch[REAP_BATCH];
	int count = 0;
	int64_t grace = clock_now() < mirror->restoring_until ? RESTORE_GRACE : DESKTOP_GRACE;
	successors_expire(mirror->db, clock_wall() - grace);
	DB_EACH(row, mirror->db,
		"SELECT ino FROM orphans WHERE ino > ? AND abs(since - ?) > ? ORDER BY ino LIMIT ?", "iiid",
		mirror->reaped_to, clock_wall(), grace, REAP_BATCH)
		batch[count++] = db_column_int(row, 0);
	for (int i = 0; i < count; i++)
		reap(mirror, batch[i]);
	mirror->reaped_to = count == REAP_BATCH ? batch[count - 1] : 0;
	if (mirror->reaped_to)
		return MILLISECOND;
	bool again = mirror->reaped_any;
	mirror->reaped_any = false;
	if (!db_int(mirror->db, "SELECT 1 FROM orphans", ""))
		return -1;
	return again ? 50 * MILLISECOND : REAP_INTERVAL;
}

uint64_t mirror_new_ino(struct mirror *mirror)
{
	if (mirror->next_ino == mirror->ino_limit) {
		mirror->ino_limit += INO_BATCH;
		state_set(mirror->db, "ino limit", mirror->ino_limit);
	}
	return mirror->next_ino++;
}

struct mirror *mirror_new(struct db *db)
{
	struct mirror *mirror = g_new0(struct mirror, 1);
	mirror->db = db;
	mirror->any_doubts = db_int(db, "SELECT 1 FROM doubted_bases", "");
	mirror->next_ino = mirror->ino_limit = MAX(ROOT_INO, state_get(db, "ino limit"));
	if (mirror->next_ino == ROOT_INO)
		add_node(mirror, &(struct attr){.id = ROOT_ID, .mode = S_IFDIR | 0755, .nlink = 2});
	return mirror;
}

void mirror_free(struct mirror *mirror)
{
	observers_clear(&mirror->observers);
	g_free(mirror);
}

void mirror_set_hooks(struct mirror *mirror, const struct mirror_hooks *hooks)
{
	mirror->hooks = *hooks;
}

void mirror_watch(struct mirror *mirror, mirror_fn changed, void *context)
{
	observers_add(&mirror->observers, (observer_fn)changed, context);
}

void mirror_unwatch(struct mirror *mirror, const void *context)
{
	observers_remove(&mirror->observers, context);
}
