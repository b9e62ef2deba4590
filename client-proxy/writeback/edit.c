#include "client-proxy/writeback/edit.h"

#include <errno.h>
#include <string.h>
#include <sys/xattr.h>

#include "client-proxy/writeback/bases.h"
#include "client-proxy/writeback/cancel.h"
#include "client-proxy/writeback/desktop_rules.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/overtake.h"
#include "client-proxy/writeback/view.h"

static uint64_t occupant(const struct oplog *log, const struct dir_entry *entry, struct attr *attr)
{
	uint64_t ino = view_child(log, entry->folder, entry->name, VIEW_ALL);
	return ino && view_attr(log, ino, attr) ? ino : 0;
}

/* Whether a name can be added here. Sets *folder. */
static int check_new_name(const struct oplog *log, const struct dir_entry *entry, struct attr *folder)
{
	if (strlen(entry->name) > NAME_LENGTH_MAX)
		return -ENAMETOOLONG;
	if (!name_is_valid(entry->name))
		return -EINVAL;
	if (!view_attr(log, entry->folder, folder) || (!folder->nlink && !oplog_node_ops(log, entry->folder)))
		return -ENOENT;
	if (!S_ISDIR(folder->mode))
		return -ENOTDIR;
	g_autofree char *path = view_path(log, entry->folder, VIEW_ALL, NULL);
	return path && strlen(path) + strlen(entry->name) + 1 >= PATH_LENGTH_MAX ? -ENAMETOOLONG : 0;
}

static void touch_folder(struct oplog *log, uint64_t folder, struct op *op)
{
	if (!folder || !inodes_is_known(log->parts.inodes, folder))
		return;
	struct inode *inode = inodes_use(log->parts.inodes, folder);
	inode->touched = op->name_time;
	op->flags |= inode->forced ? CHANGE_FORCE : 0;
}

/* Whether the desktop will have all extended attributes of `ino` even if its ops are cancelled. */
static bool has_desktop_xattrs(const struct oplog *log, uint64_t ino)
{
	const struct node_ops *node_ops = oplog_node_ops(log, ino);
	for (const GList *each = node_ops ? node_ops->ops.head : NULL; each; each = each->next) {
		const struct op *op = each->data;
		if (op->ino == ino && (op->xattrs || op->kind == CHANGE_CREATE) && !op_inherits_xattrs(op))
			return false;
	}
	return true;
}

/*
 * Gives the subject of a save the extended attributes of `old_file`, which may be 0. Where it can, the pump
 * copies them from its own file instead, since that may have newer ones.
 */
static void inherit_xattrs(const struct oplog *log, struct op *op, uint64_t old_file)
{
	if (!old_file)
		return;
	g_autoptr(GBytes) list = NULL;
	view_xattrs(log, old_file, &list);
	op_add_xattrs(op, list);
	if (has_desktop_xattrs(log, old_file))
		op->flags &= ~CHANGE_OWN_XATTRS;
}

int edit_create(struct oplog *log, const struct dir_entry *entry, uint32_t mode, const char *target,
		bool is_open_write, uint64_t *ino)
{
	struct attr folder, there;
	int error = check_new_name(log, entry, &folder);
	if (error || occupant(log, entry, &there))
		return error ? error : -EEXIST;
	if (S_ISCHR(mode) || S_ISBLK(mode))
		return -EPERM;
	if (target && strlen(target) > TARGET_LENGTH_MAX)
		return -ENAMETOOLONG;
	if ((error = desktop_allows_create(log, entry, mode, target)))
		return error;
	mode = desktop_mode_for_new(log, entry->folder, mode);
	*ino = mirror_new_ino(log->parts.mirror);
	locked_changes_note(log, *ino, mode);
	struct op *op = op_new(CHANGE_CREATE, *ino, mode | (S_ISDIR(mode) ? folder.mode & S_ISGID : 0));
	op->to = dir_entry_copy(entry->folder, entry->name);
	op->target = g_strdup(target);
	op->extents = S_ISREG(mode) ? extents_new(0) : NULL;
	op->is_plain_write = S_ISREG(mode);
	inherit_xattrs(log, op, saves_mark_creation(&log->saves, op));
	oplog_append(log, op);
	touch_folder(log, entry->folder, op);
	if (!(mode & S_IWUSR))
		inodes_use(log->parts.inodes, *ino)->forced = true;
	if (is_open_write)
		open_write_begin(log, op);
	else
		cancel_save_merged(log, op);
	return 0;
}

int edit_link(struct oplog *log, uint64_t ino, const struct dir_entry *entry)
{
	struct attr folder, attr;
	int error = check_new_name(log, entry, &folder);
	if (error || occupant(log, entry, &attr))
		return error ? error : -EEXIST;
	if (!view_attr(log, ino, &attr) || !attr.nlink)
		return -ENOENT;
	if (S_ISDIR(attr.mode))
		return -EPERM;
	if ((error = desktop_allows_link(log, ino, entry)))
		return error;
	open_write_save(log, ino);
	overtake_forbid(log, ino);
	locked_changes_note(log, ino, attr.mode);
	struct op *op = op_new(CHANGE_LINK, ino, attr.mode);
	op->to = dir_entry_copy(entry->folder, entry->name);
	oplog_append(log, op);
	touch_folder(log, entry->folder, op);
	oplog_save(log, op);
	return 0;
}

static int check_removable(const struct oplog *log, uint64_t ino, const struct attr *attr, bool as_folder)
{
	if (as_folder != S_ISDIR(attr->mode))
		return as_folder ? -ENOTDIR : -EISDIR;
	return as_folder && !view_is_empty(log, ino, VIEW_ALL) ? -ENOTEMPTY : 0;
}

/* If that was the node's last name, marks it unlinked. `attr` is from before the removal. */
static void after_removal(struct oplog *log, uint64_t ino, const struct attr *attr)
{
	if (!S_ISDIR(attr->mode) && attr->nlink > 1)
		return;
	if (inodes_is_known(log->parts.inodes, ino))
		inodes_use(log->parts.inodes, ino)->unlinked = true;
	cancel_unlinked(log, ino);
}

int edit_remove(struct oplog *log, const struct dir_entry *entry, bool folder)
{
	struct attr attr;
	uint64_t ino = occupant(log, entry, &attr);
	int error = ino ? desktop_allows_remove(log, entry, ino) : -ENOENT;
	if (error || (error = check_removable(log, ino, &attr, folder)))
		return error;
	open_write_save(log, ino);
	locked_changes_note(log, ino, attr.mode);
	struct op *op = op_new(CHANGE_REMOVE, ino, attr.mode);
	op->from = dir_entry_copy(entry->folder, entry->name);
	touch_folder(log, entry->folder, op);
	cancel_append(log, op);
	after_removal(log, ino, &attr);
	return 0;
}

/* Fills in a RENAME or an EXCHANGE, and touches its two folders. */
static void set_move(struct oplog *log, struct op *op, const struct dir_entry *from,
		     const struct dir_entry *to, uint64_t victim)
{
	op->from = dir_entry_copy(from->folder, from->name);
	op->to = dir_entry_copy(to->folder, to->name);
	op->victim = victim;
	touch_folder(log, from->folder, op);
	touch_folder(log, to->folder, op);
}

int edit_rename(struct oplog *log, const struct dir_entry *from, const struct dir_entry *to, bool replace)
{
	struct attr attr, folder, replaced;
	uint64_t ino = occupant(log, from, &attr), victim = occupant(log, to, &replaced);
	int error = ino ? check_new_name(log, to, &folder) : -ENOENT;
	if (!error && victim && !replace)
		error = -EEXIST;
	if (error || victim == ino)
		return error;
	if (S_ISDIR(attr.mode) && view_is_within(log, to->folder, ino, VIEW_ALL))
		return -EINVAL;
	if ((error = desktop_allows_rename(log, from, ino, to, victim)))
		return error;
	if (victim && (error = check_removable(log, victim, &replaced, S_ISDIR(attr.mode))))
		return error;
	open_write_save(log, ino);
	open_write_save(log, victim);
	overtake_forbid(log, ino);
	locked_changes_note(log, ino, attr.mode);
	locked_changes_note(log, victim, attr.mode);
	struct op *op = op_new(CHANGE_RENAME, ino, attr.mode);
	set_move(log, op, from, to, victim);
	inherit_xattrs(log, op, saves_mark_rename(&log->saves, op));
	cancel_append(log, op);
	if (victim)
		after_removal(log, victim, &replaced);
	return 0;
}

/* Takes the folder as `from`, if only one of the two is a folder. */
static int log_exchange(struct oplog *log, const struct dir_entry *from, const struct dir_entry *to)
{
	struct attr attr, other, folder;
	uint64_t ino = occupant(log, from, &attr), victim = occupant(log, to, &other);
	int error = ino && victim ? check_new_name(log, to, &folder) : -ENOENT;
	if (error || victim == ino)
		return error;
	if (view_is_within(log, to->folder, ino, VIEW_ALL) ||
	    view_is_within(log, from->folder, victim, VIEW_ALL))
		return -EINVAL;
	if ((error = desktop_allows_exchange(log, from, ino, to, victim)))
		return error;
	open_write_save(log, ino);
	open_write_save(log, victim);
	overtake_forbid(log, ino);
	overtake_forbid(log, victim);
	locked_changes_note(log, ino, attr.mode);
	locked_changes_note(log, victim, other.mode);
	struct op *op = op_new(CHANGE_EXCHANGE, ino, attr.mode);
	set_move(log, op, from, to, victim);
	op->flags |= S_ISDIR(other.mode) ? OP_VICTIM_IS_FOLDER : 0;
	oplog_append(log, op);
	oplog_save(log, op);
	return 0;
}

int edit_exchange(struct oplog *log, const struct dir_entry *one, const struct dir_entry *other)
{
	struct attr attr;
	bool is_folder = occupant(log, other, &attr) && S_ISDIR(attr.mode);
	return log_exchange(log, is_folder ? other : one, is_folder ? one : other);
}

/* The op that new attributes can be added to, or NULL. */
static struct op *attr_carrier(const struct oplog *log, uint64_t ino)
{
	struct op *op = cancel_mutable_tail(log, ino);
	if (!op || (op->kind != CHANGE_CREATE && op->kind != CHANGE_STORE && op->kind != CHANGE_SETATTR))
		return NULL;
	const GList *inside = oplog_node_ops(log, ino)->inside.tail;
	return inside && ((struct op *)inside->data)->seq > op->seq ? NULL : op;
}

int edit_setattr(struct oplog *log, uint64_t ino, uint8_t flags, const struct attr *attr)
{
	struct attr old;
	if (!view_attr(log, ino, &old))
		return -ESTALE;
	int error = desktop_allows_setattr(log, ino, &flags, attr->mode);
	if (error || !flags)
		return error;
	struct inode *inode = inodes_find(log->parts.inodes, ino);
	if (inode && flags & CHANGE_SET_MTIME)
		inode->touched = 0;
	if (flags & CHANGE_SET_MODE && old.mode & ~attr->mode & S_IWUSR)
		inodes_use(log->parts.inodes, ino)->forced = true;
	if (S_ISDIR(old.mode))
		open_write_save_all(log, ino);

	bool is_unlinked = inode && inode->unlinked;
	/* A deferred truncation sets the mtime, so it has to carry a later one. */
	struct op *op = flags & CHANGE_SET_MTIME ? oplog_deferred(log, ino) : NULL;
	if (!op && !is_unlinked)
		op = attr_carrier(log, ino);
	if (!op) {
		op = op_new(CHANGE_SETATTR, ino, old.mode);
		op->state = is_unlinked ? OP_UNLOGGED : OP_WAITING;
		oplog_append(log, op);
	}
	if (flags & (CHANGE_SET_ATIME | CHANGE_SET_MTIME))
		op->flags &= ~CHANGE_TIMES_NOW;
	op->flags |= flags;
	/* The pump sets the mode after it writes, too late for a chmod that is meant to let the data in. */
	if (op->kind != CHANGE_CREATE && S_ISREG(old.mode) && flags & CHANGE_SET_MODE &&
	    attr->mode & ~old.mode & S_IWUSR)
		op->flags |= CHANGE_FORCE;
	op->ctime = clock_wall();
	if (flags & CHANGE_SET_MODE)
		op->mode = (old.mode & S_IFMT) | (attr->mode & ALLPERMS);
	if (flags & CHANGE_SET_ATIME)
		op->atime = attr->atime;
	if (flags & CHANGE_SET_MTIME)
		op->mtime = attr->mtime;
	if (!op->open_since)
		cancel_save_merged(log, op);
	return 0;
}

static int check_xattr_edit(const struct oplog *log, uint64_t ino, const struct xattr *edit, unsigned flags,
			    GBytes *edits)
{
	g_autoptr(GBytes) before = NULL;
	view_xattrs(log, ino, &before);
	int error = desktop_allows_xattr_edit(log, ino);
	if (error)
		return error;
	bool exists = xattrs_find(before, edit->name, &(struct xattr){0});
	if (exists ? flags & XATTR_CREATE : flags & XATTR_REPLACE || edit->removed)
		return exists ? -EEXIST : -ENODATA;
	g_autoptr(GBytes) after = xattrs_apply(before, edits);
	size_t room = xattrs_room(after);
	return room > xattrs_room(before) && room > desktop_xattr_room(log, ino) ? -ENOSPC : 0;
}

/*
 * The op that an edit of extended attributes can be added to, or NULL. A STORE carries none, so that a
 * half-written file is never in question. Only a file that has never been saved goes on collecting writes.
 */
static struct op *xattr_carrier(struct oplog *log, uint64_t ino)
{
	struct op *op = open_write_of(log, ino);
	if (op && (op->kind != CHANGE_CREATE || op->row || op_inherits_xattrs(op)))
		open_write_save(log, ino);
	op = attr_carrier(log, ino);
	bool is_full = op && op->xattrs && g_bytes_get_size(op->xattrs) > 2 * (size_t)XATTR_ROOM_MAX;
	return !op || op->kind == CHANGE_STORE || op_inherits_xattrs(op) || is_full ? NULL : op;
}

int edit_xattr(struct oplog *log, uint64_t ino, const struct xattr *edit, unsigned flags)
{
	struct attr attr;
	if (!view_attr(log, ino, &attr))
		return -ESTALE;
	GByteArray *record = g_byte_array_new();
	xattr_put(record, edit);
	g_autoptr(GBytes) edits = g_byte_array_free_to_bytes(record);
	int error = check_xattr_edit(log, ino, edit, flags, edits);
	if (error)
		return error;
	saves_note_own_xattrs(&log->saves, ino);
	const struct inode *inode = inodes_find(log->parts.inodes, ino);
	bool is_unlinked = inode && inode->unlinked, is_forced = inode && inode->forced;
	struct op *op = is_unlinked ? NULL : xattr_carrier(log, ino);
	if (!op) {
		op = op_new(CHANGE_SETATTR, ino, attr.mode);
		op->state = is_unlinked ? OP_UNLOGGED : OP_WAITING;
		oplog_append(log, op);
	}
	op->flags |= is_forced && op->kind == CHANGE_SETATTR ? CHANGE_FORCE : 0;
	op->ctime = clock_wall();
	op_add_xattrs(op, edits);
	if (!op->open_since)
		cancel_save_merged(log, op);
	return 0;
}

void edit_note_xattrs_listed(struct oplog *log, uint64_t ino)
{
	saves_note_own_xattrs(&log->saves, ino);
}

void edit_note_reader(struct oplog *log, uint64_t ino, uint64_t size)
{
	if (size >= DELTA_MIN)
		saves_note_read(&log->saves, ino);
}
