#include "client-proxy/writeback/desktop_rules.h"

#include <string.h>

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"
#include "common/proto/xattrs.h"

static uint32_t flags_of(const struct oplog *log, uint64_t ino, uint32_t wanted)
{
	return volumes_any(log->parts.volumes, wanted) ? view_volume(log, ino)->traits.flags & wanted : 0;
}

static struct attr attr_of(const struct oplog *log, uint64_t ino)
{
	struct attr attr;
	view_attr(log, ino, &attr);
	return attr;
}

static int check_changeable(const struct oplog *log, uint64_t ino, const struct attr *attr)
{
	if (flags_of(log, ino, VOLUME_READ_ONLY))
		return -EROFS;
	return attr->flags & ATTR_IMMUTABLE ? -EPERM : 0;
}

/*
 * The kernel has checked the mode already, except for root. If this laptop removed the write permission
 * (`forced`), the pump grants it to itself for the length of the change.
 */
static bool is_writable(const struct oplog *log, uint64_t ino, const struct attr *attr)
{
	if (attr->flags & (ATTR_UNWRITABLE | ATTR_FOREIGN))
		return !(attr->flags & ATTR_UNWRITABLE);
	const struct inode *inode = inodes_find(log->parts.inodes, ino);
	return attr->mode & S_IWUSR || (inode && inode->forced) || !flags_of(log, ino, VOLUME_UNPRIVILEGED);
}

int desktop_allows_write(const struct oplog *log, uint64_t ino)
{
	struct attr attr = attr_of(log, ino);
	int error = check_changeable(log, ino, &attr);
	return error ? error : is_writable(log, ino, &attr) ? 0 : -EACCES;
}

int desktop_allows_size(const struct oplog *log, uint64_t ino, uint64_t size)
{
	uint64_t limit = size > INT32_MAX ? view_volume(log, ino)->traits.size_max : 0;
	return limit && size > limit ? -EFBIG : 0;
}

static bool is_dos_name(const char *name)
{
	for (const char *c = name; *c; c++)
		if ((unsigned char)*c < ' ' || strchr("\"*:<>?\\|", *c))
			return false;
	return g_utf8_validate(name, -1, NULL);
}

bool desktop_excludes(const struct oplog *log, uint64_t folder, const char *path)
{
	return exclusions_match(link_exclusions(log->parts.link), path,
				flags_of(log, folder, VOLUME_IGNORES_CASE));
}

static char *path_of(const struct oplog *log, const struct dir_entry *entry)
{
	g_autofree char *above = view_path(log, entry->folder, VIEW_ALL, NULL);
	return above ? g_strconcat(above, *above ? "/" : "", entry->name, NULL) : NULL;
}

static int check_exclusions(const struct oplog *log, const struct dir_entry *entry, uint32_t mode,
			    const struct dir_entry *leaving)
{
	const struct exclusions *exclusions = link_exclusions(log->parts.link);
	g_autofree char *to = exclusions ? path_of(log, entry) : NULL;
	if (!to)
		return 0;
	g_autofree char *from = leaving ? path_of(log, leaving) : NULL;
	return desktop_excludes(log, entry->folder, to)
		       ? -EACCES
		       : exclusions_check_placing(exclusions, mode, from, to);
}

/* `mode` is that of the node which gets the name. `leaving` is a name that goes in the same change, or NULL.
 */
static int check_new_name(const struct oplog *log, const struct dir_entry *entry, uint32_t mode,
			  const struct dir_entry *leaving)
{
	int error = desktop_allows_write(log, entry->folder);
	if (error || (error = check_exclusions(log, entry, mode, leaving)))
		return error;
	const struct volume_traits *traits = &view_volume(log, entry->folder)->traits;
	if (traits->name_max && strlen(entry->name) > traits->name_max)
		return -ENAMETOOLONG;
	if (traits->flags & VOLUME_DOS_NAMES && !is_dos_name(entry->name))
		return -EINVAL;
	g_autofree char *case_variant = view_case_variant(log, entry, VIEW_ALL);
	return case_variant && !(leaving &&
				 dir_entry_equal(leaving, &(struct dir_entry){entry->folder, case_variant}))
		       ? -EEXIST
		       : 0;
}

int desktop_allows_create(const struct oplog *log, const struct dir_entry *entry, uint32_t mode,
			  const char *target)
{
	uint32_t obstacle = S_ISLNK(mode)		       ? VOLUME_NO_SYMLINKS
			    : S_ISFIFO(mode) || S_ISSOCK(mode) ? VOLUME_NO_SPECIAL_FILES
							       : 0;
	int error = check_new_name(log, entry, mode, NULL);
	if (error || flags_of(log, entry->folder, obstacle))
		return error ? error : -EPERM;
	uint32_t target_max = target ? view_volume(log, entry->folder)->traits.target_max : 0;
	return target_max && strlen(target) > target_max ? -ENAMETOOLONG : 0;
}

int desktop_allows_link(const struct oplog *log, uint64_t ino, const struct dir_entry *entry)
{
	struct attr attr = attr_of(log, ino);
	if (view_volume(log, ino) != view_volume(log, entry->folder) || attr.flags & ATTR_MOUNT_POINT)
		return -EXDEV;
	int error = check_new_name(log, entry, attr.mode, NULL);
	if (error)
		return error;
	/* Every distribution turns fs.protected_hardlinks on. */
	bool is_protected = attr.flags & ATTR_FOREIGN &&
			    (!S_ISREG(attr.mode) || attr.flags & (ATTR_UNREADABLE | ATTR_UNWRITABLE));
	return is_protected || attr.flags & ATTR_IMMUTABLE || flags_of(log, ino, VOLUME_NO_LINKS) ? -EPERM
												  : 0;
}

int desktop_allows_remove(const struct oplog *log, const struct dir_entry *entry, uint64_t ino)
{
	/* A name that the desktop never got can always be taken back. */
	if (!mirror_child(log->db, entry->folder, entry->name))
		return 0;
	int error = desktop_allows_write(log, entry->folder);
	if (error)
		return error;
	struct attr folder = attr_of(log, entry->folder), attr = attr_of(log, ino);
	if (attr.flags & ATTR_IMMUTABLE ||
	    (folder.mode & S_ISVTX && folder.flags & attr.flags & ATTR_FOREIGN))
		return -EPERM;
	return attr.flags & ATTR_MOUNT_POINT ? -EBUSY : 0;
}

/* The pump could not follow the mount point to its new place. */
static bool holds_absent_volume(const struct oplog *log, uint64_t folder)
{
	const GPtrArray *all = volumes_all(log->parts.volumes);
	for (unsigned i = 0; !volumes_all_present(log->parts.volumes) && i < all->len; i++) {
		const struct volume *volume = all->pdata[i];
		if (volume_is_absent(volume) &&
		    view_is_within(log, mirror_find(log->db, volume->root), folder, VIEW_ALL))
			return true;
	}
	return false;
}

int desktop_allows_rename(const struct oplog *log, const struct dir_entry *from, uint64_t ino,
			  const struct dir_entry *to, uint64_t victim)
{
	struct attr attr = attr_of(log, ino);
	if (from->folder != to->folder && view_volume(log, from->folder) != view_volume(log, to->folder))
		return -EXDEV;
	int error = desktop_allows_remove(log, from, ino);
	if (error || (error = check_new_name(log, to, attr.mode, from)) ||
	    (victim && (error = desktop_allows_remove(log, to, victim))) || !S_ISDIR(attr.mode))
		return error;
	if (attr.flags & ATTR_IMMOVABLE)
		return -EXDEV;
	if (holds_absent_volume(log, ino))
		return -EBUSY;
	/* Moving a folder rewrites its "..", and the pump does not override permissions for that. */
	bool is_shut = attr.flags & ATTR_FOREIGN
			       ? attr.flags & ATTR_UNWRITABLE
			       : !(attr.mode & S_IWUSR) && flags_of(log, ino, VOLUME_UNPRIVILEGED);
	return from->folder != to->folder && is_shut ? -EACCES : 0;
}

int desktop_allows_exchange(const struct oplog *log, const struct dir_entry *from, uint64_t ino,
			    const struct dir_entry *to, uint64_t other)
{
	int error = desktop_allows_rename(log, from, ino, to, other);
	if (error || (error = desktop_allows_rename(log, to, other, from, ino)))
		return error;
	return flags_of(log, from->folder, VOLUME_EXCHANGE) ? 0 : -EINVAL;
}

static int check_chmod(const struct oplog *log, uint64_t ino, const struct attr *attr, uint8_t *flags,
		       uint32_t mode)
{
	mode = (attr->mode & S_IFMT) | (mode & ALLPERMS);
	uint32_t fixed = flags_of(log, ino, VOLUME_FIXED_MODES | VOLUME_REFUSES_CHMOD);
	if (!fixed && !(attr->flags & ATTR_FOREIGN))
		return 0;
	*flags &= ~CHANGE_SET_MODE;
	/* Before a write, the kernel clears the set-id bits with a chmod. The write itself will do that. */
	if (attr->flags & ATTR_FOREIGN)
		return mode != attr->mode && mode_after_write(mode) == mode_after_write(attr->mode) &&
				       !(mode & ~attr->mode) && is_writable(log, ino, attr)
			       ? 0
			       : -EPERM;
	return fixed & VOLUME_REFUSES_CHMOD && mode != attr->mode ? -EPERM : 0;
}

int desktop_allows_setattr(const struct oplog *log, uint64_t ino, uint8_t *flags, uint32_t mode)
{
	struct attr attr = attr_of(log, ino);
	int error = check_changeable(log, ino, &attr);
	/* With this errno, tar and cp pass over a symlink's times without a complaint. */
	if (!error && S_ISLNK(attr.mode) && flags_of(log, ino, VOLUME_NO_SYMLINK_TIMES))
		error = -ENOSYS;
	if (!error && *flags & CHANGE_SET_MODE)
		error = check_chmod(log, ino, &attr, flags, mode);
	if (error || !(*flags & (CHANGE_SET_ATIME | CHANGE_SET_MTIME)) || !(attr.flags & ATTR_FOREIGN))
		return error;
	return !(*flags & CHANGE_TIMES_NOW) ? -EPERM : is_writable(log, ino, &attr) ? 0 : -EACCES;
}

bool desktop_has_xattrs(const struct oplog *log, uint64_t ino)
{
	return flags_of(log, ino, VOLUME_XATTRS);
}

int desktop_allows_xattr_edit(const struct oplog *log, uint64_t ino)
{
	struct attr attr = attr_of(log, ino);
	if (!desktop_has_xattrs(log, ino))
		return -EOPNOTSUPP;
	bool is_others_sticky_folder = S_ISDIR(attr.mode) && attr.mode & S_ISVTX && attr.flags & ATTR_FOREIGN;
	return is_others_sticky_folder ? -EPERM : desktop_allows_write(log, ino);
}

size_t desktop_xattr_room(const struct oplog *log, uint64_t ino)
{
	uint32_t room = view_volume(log, ino)->traits.xattr_room;
	return room ? MIN(room, XATTR_ROOM_MAX) : XATTR_ROOM_MAX;
}

uint32_t desktop_mode_for_new(const struct oplog *log, uint64_t folder, uint32_t mode)
{
	if (S_ISLNK(mode) || !flags_of(log, folder, VOLUME_FIXED_MODES))
		return mode;
	const struct volume_traits *traits = &view_volume(log, folder)->traits;
	return (mode & S_IFMT) | (S_ISDIR(mode) ? traits->folder_mode : traits->file_mode);
}
