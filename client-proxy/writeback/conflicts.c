#include "client-proxy/writeback/conflicts.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/writeback/edit.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"
#include "common/base/log.h"

enum { DEVICE_MAX = 40, EXTENSION_MAX = 16 };
#define MARK ".conflict-"

static const struct {
	const char *key, *words;
} KINDS[] = {
	[CONFLICT_BOTH_CHANGED] = {"edit-edit", "changed on both sides"},
	[CONFLICT_BOTH_CREATED] = {"create-create", "created on both sides"},
	[CONFLICT_RECREATED] = {"edit-delete", "removed on the desktop but changed here, so it was put back"},
	[CONFLICT_NOT_REMOVED] = {"delete-edit", "removed here but changed on the desktop, so it was kept"},
	[CONFLICT_NOT_RENAMED] = {"rename", "renamed here, but the desktop had moved or removed it"},
};

static const char *const GAP_MARKS[] = {
	[COPY_WHOLE] = "", [COPY_PADDED] = "-partial", [COPY_APPENDED] = "-appended-partial"};

bool conflicts_is_copy_name(const char *name)
{
	return strstr(name, MARK);
}

char *conflicts_copy_name(const char *name, const char *device, int64_t time, enum copy_gaps gaps,
			  int attempt)
{
	const char *extension = strrchr(name, '.');
	if (!extension || extension == name || strlen(extension) > EXTENSION_MAX)
		extension = name + strlen(name);
	g_autoptr(GDateTime) date = g_date_time_new_from_unix_local(time / SECOND);
	g_autofree char *when = g_date_time_format(date, "%Y%m%d-%H%M%S");
	g_autofree char *who =
		g_strcanon(g_strndup(device, DEVICE_MAX), G_CSET_A_2_Z G_CSET_a_2_z G_CSET_DIGITS "-", '_');
	g_autoptr(GString) tail = g_string_new("");
	g_string_printf(tail, MARK "%s-%s", who, when);
	if (attempt > 1)
		g_string_append_printf(tail, "-%d", attempt);
	g_string_append_printf(tail, "%s%s", GAP_MARKS[gaps], extension);
	size_t stem = MIN((size_t)(extension - name), NAME_LENGTH_MAX - tail->len);
	for (int i = 0; i < 3 && stem && (name[stem] & 0xc0) == 0x80; i++) /* not inside a UTF-8 character */
		stem--;
	return g_strdup_printf("%.*s%s", (int)stem, name, tail->str);
}

static char *path_of(const struct oplog *log, const struct dir_entry *entry)
{
	g_autofree char *above = view_path(log, entry->folder, VIEW_ALL, NULL);
	return above ? g_strconcat(above, *above ? "/" : "", entry->name, NULL) : NULL;
}

void conflicts_record(struct oplog *log, enum conflict_kind kind, const struct dir_entry *entry, uint64_t ino,
		      enum copy_gaps gaps)
{
	g_autofree char *path = path_of(log, entry);
	if (gaps == COPY_WHOLE)
		gaps = db_int(log->db, "SELECT partial FROM conflicts WHERE ino = ? AND ino > 0", "i", ino);
	db_run(log->db, "DELETE FROM conflicts WHERE ino = ? AND ino > 0", "i", ino);
	db_run(log->db, "INSERT INTO conflicts VALUES(NULL, ?, ?, ?, ?, ?, ?, ?, NULL)", "diissdi", kind, ino,
	       entry->folder, entry->name, path ? path : entry->name, gaps, clock_wall());
	log_line("conflict at %s: %s", path ? path : entry->name, KINDS[kind].words);
}

void conflicts_set_source(struct oplog *log, uint64_t copy, uint64_t source)
{
	db_run(log->db, "UPDATE conflicts SET source = ? WHERE ino = ?", "ii", source, copy);
}

uint64_t conflicts_copy_from(const struct oplog *log, uint64_t source)
{
	return db_int(log->db, "SELECT max(ino) FROM conflicts WHERE source = ?", "i", source);
}

uint64_t conflicts_appended_copy(const struct oplog *log, const struct dir_entry *entry)
{
	return db_int(log->db, "SELECT max(ino) FROM conflicts WHERE folder = ? AND name = ? AND partial = ?",
		      "isd", entry->folder, entry->name, COPY_APPENDED);
}

static void clear_conflict(void *element)
{
	struct conflict *conflict = element;
	g_free(conflict->entry.name);
	g_free(conflict->left.name);
	g_free(conflict->path);
	g_free(conflict->copy);
}

/* A conflict is over once the user has removed what it left, or given its copy another name. */
static bool read_conflict(const struct oplog *log, sqlite3_stmt *row, struct conflict *conflict)
{
	uint64_t ino = db_column_int(row, 2);
	*conflict = (struct conflict){
		.number = db_column_int(row, 0),
		.kind = CLAMP(db_column_int(row, 1), CONFLICT_BOTH_CHANGED, CONFLICT_NOT_RENAMED),
		.entry = {db_column_int(row, 3), g_strdup(db_column_string(row, 4))},
		.gaps = CLAMP(db_column_int(row, 6), COPY_WHOLE, COPY_APPENDED),
		.time = db_column_int(row, 7),
	};
	conflict->key = KINDS[conflict->kind].key;
	conflict->words = KINDS[conflict->kind].words;
	g_autofree char *left = ino ? view_path(log, ino, VIEW_ALL, &conflict->left) : NULL;
	bool copied = conflict->kind <= CONFLICT_BOTH_CREATED || conflict->gaps != COPY_WHOLE;
	if (ino && (!conflict->left.folder || (copied && !conflicts_is_copy_name(conflict->left.name))))
		return false;
	conflict->path = left && !copied ? g_strdup(left) : path_of(log, &conflict->entry);
	if (!conflict->path)
		conflict->path = g_strdup(db_column_string(row, 5));
	conflict->copy = copied ? g_steal_pointer(&left) : NULL;
	return true;
}

static void forget(struct oplog *log, int64_t number)
{
	db_run(log->db, "DELETE FROM conflicts WHERE number = ?", "i", number);
}

static GArray *load_between(struct oplog *log, int64_t first, int64_t last)
{
	GArray *conflicts = g_array_new(false, false, sizeof(struct conflict));
	g_autoptr(GArray) over = g_array_new(false, false, sizeof(struct conflict));
	g_array_set_clear_func(conflicts, clear_conflict);
	g_array_set_clear_func(over, clear_conflict);
	DB_EACH(row, log->db, "SELECT * FROM conflicts WHERE number BETWEEN ? AND ? ORDER BY number", "ii",
		first, last) {
		struct conflict conflict;
		GArray *into = read_conflict(log, row, &conflict) ? conflicts : over;
		g_array_append_val(into, conflict);
	}
	/* A node can briefly have no name while listings are refreshed, so keep recent records. */
	for (unsigned i = 0; i < over->len; i++)
		if (clock_wall() - g_array_index(over, struct conflict, i).time > DAY)
			forget(log, g_array_index(over, struct conflict, i).number);
	return conflicts;
}

GArray *conflicts_load(struct oplog *log)
{
	return load_between(log, 0, INT64_MAX);
}

GArray *conflicts_reload(struct oplog *log, const struct conflict *conflict)
{
	return load_between(log, conflict->number, conflict->number);
}

int64_t conflicts_latest_time(const struct oplog *log)
{
	return db_int(log->db, "SELECT time FROM conflicts ORDER BY number DESC LIMIT 1", "");
}

static bool left_is_laptops(const struct conflict *conflict)
{
	return conflict->kind <= CONFLICT_RECREATED;
}

uint64_t conflicts_side_ino(const struct oplog *log, const struct conflict *conflict, enum conflict_side side)
{
	const struct dir_entry *entry = (side == KEEP_LAPTOP) == left_is_laptops(conflict) ? &conflict->left
					: conflict->copy				   ? &conflict->entry
											   : NULL;
	return entry && entry->folder ? view_child(log, entry->folder, entry->name, VIEW_ALL) : 0;
}

static void announce(struct oplog *log, const struct dir_entry *entry)
{
	uint64_t ino = view_child(log, entry->folder, entry->name, VIEW_ALL);
	log->observer.name(log->observer.context, entry->folder, entry->name);
	log->observer.node(log->observer.context, ino, false);
}

/* Keeps one side by logging a rename or a removal, like any other change. */
static int keep_side(struct oplog *log, const struct conflict *conflict, bool laptop)
{
	if (!conflict->left.folder || conflict->kind == CONFLICT_NOT_RENAMED ||
	    (laptop == left_is_laptops(conflict) && !conflict->copy))
		return 0;
	if (link_welcome(log->parts.link)->read_only)
		return -EROFS;
	announce(log, &conflict->left);
	announce(log, &conflict->entry);
	if (laptop && conflict->copy)
		return edit_rename(log, &conflict->left, &conflict->entry, true);
	int error = edit_remove(log, &conflict->left, false);
	return error == -EISDIR ? edit_remove(log, &conflict->left, true) : error;
}

int conflicts_resolve(struct oplog *log, const struct conflict *conflict, enum conflict_side keep)
{
	int error = keep == KEEP_BOTH ? 0 : keep_side(log, conflict, keep == KEEP_LAPTOP);
	if (!error)
		forget(log, conflict->number);
	return error;
}
