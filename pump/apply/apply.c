#include "pump/apply/apply.h"

#include <inttypes.h>
#include <stdio.h>

#include "pump/apply/compare.h"
#include "pump/apply/edit.h"
#include "pump/apply/inherit.h"

#define REMOVED_FILES_TIMEOUT SECOND

struct temporary_name temporary_name(const struct apply_context *apply)
{
	struct temporary_name name;
	snprintf(name.text, sizeof name.text, TEMPORARY_PREFIX "%016" PRIx64 "%016" PRIx64,
		 apply->device_state->device, apply->change->id);
	return name;
}

void temporary_remove(const struct apply_context *apply)
{
	io_remove(apply->to.folder, temporary_name(apply).text, S_ISDIR(apply->change->mode));
}

struct contents {
	const struct mounted_volume *volume;
	bool has_removed_files;
};

static int stop_at_real_entry(void *context, const char *name)
{
	struct contents *contents = context;
	contents->has_removed_files = true;
	return export_is_removed_file(contents->volume, name) ? 0 : -ENOTEMPTY;
}

/*
 * Call before the folder at `entry` is removed or replaced. On a network file system, a file that was just
 * closed and removed stays in its folder for a moment, so wait for that. This also detects a folder that is
 * not empty, for which sshfs would return EPERM.
 */
static int await_empty(const struct change_entry *entry)
{
	if (!S_ISDIR(entry->found.attr.mode) || entry->found.volume.local ||
	    entry->found.attr.flags & ATTR_MOUNT_POINT)
		return 0;
	auto_io fd = io_open(entry->folder, entry->name, O_PATH | O_DIRECTORY);
	for (int64_t deadline = clock_now() + REMOVED_FILES_TIMEOUT; fd >= 0; g_usleep(5000)) {
		struct contents contents = {.volume = &entry->found.volume};
		if (io_each_name(fd, stop_at_real_entry, &contents) == -ENOTEMPTY)
			return -ENOTEMPTY;
		if (!contents.has_removed_files)
			return 0;
		if (clock_now() > deadline)
			return -EBUSY;
	}
	return 0;
}

/* Renames onto `to`, which was seen to hold the victim or nothing. */
static int move_into_place(struct apply_context *apply, int folder, const char *name, mode_t mode)
{
	const struct change_entry *to = &apply->to;
	const struct attr *victim = &to->found.attr;
	bool replace = victim->id && S_ISDIR(victim->mode) == S_ISDIR(mode);
	int error = await_empty(to);
	if (!error && victim->id && !replace)
		error = io_remove(to->folder, to->name, S_ISDIR(victim->mode));
	if (error)
		return error;
	error = io_rename(folder, name, to->folder, to->name, replace ? 0 : RENAME_NOREPLACE);
	/* Network file systems do not know that flag. */
	if (!replace && (error == -EINVAL || error == -ENOSYS))
		return io_rename(folder, name, to->folder, to->name, 0);
	return error;
}

/* Opens, with O_PATH, the file whose attributes the new one inherits. Returns a negative number if none. */
static int open_old_file(struct apply_context *apply)
{
	const struct change_entry *to = &apply->to;
	if (to->parent.volume.flags & VOLUME_FIXED_MODES)
		return -1;
	if (to->found.attr.id)
		return S_ISREG(to->found.attr.mode) ? apply_context_open_path(apply, to) : -1;
	const char *backup = apply->change->target;
	if (!(apply->change->flags & CHANGE_INHERIT) || !name_is_valid(backup))
		return -1;
	struct export *export = tracker_export(apply->device_state->tracker);
	g_autofree char *path = path_join(to->folder_path, backup);
	bool is_hidden = export_excludes(export, path) ||
			 export_is_alias(export, &to->parent.volume, to->folder, backup);
	return is_hidden ? -1 : io_open(to->folder, backup, O_PATH);
}

/* Gives the file that is about to arrive at `to` its extended attributes, and what it inherits. */
static int take_over_attributes(struct apply_context *apply, const struct change_entry *entry, int fd)
{
	auto_io old_file = open_old_file(apply);
	bool has_own = old_file < 0 || apply->change->flags & CHANGE_OWN_XATTRS;
	int error = has_own ? apply_context_edit_xattrs(apply, entry, fd) : 0;
	return error || old_file < 0 ? error : inherit_attributes(fd, old_file, !has_own);
}

static int fill(struct apply_context *apply, int fd)
{
	const struct payload *payload = apply->intent->payload;
	struct inode_info made;
	int error = edit_write(apply, fd, NULL, apply->to.parent.volume.local);
	if (!error)
		error = take_over_attributes(apply, &apply->to, fd);
	if (!error)
		error = export_stat(tracker_export(apply->device_state->tracker), apply->to.parent.volume, fd,
				    "", apply->change->to.path, &made);
	if (!error)
		apply->made = made.attr;
	if (error || !payload || payload->records)
		return error;
	/*
	 * The spool file is not synced, so recovery cannot redo this. Sync the file before it gets its name.
	 */
	error = io_sync(fd);
	if (!error)
		error = apply_context_mark(apply);
	return error ? error : intent_log_sync(apply->device_state->intent_log);
}

static int fill_unlocked(struct apply_context *apply, int fd)
{
	tracker_unlock(apply->device_state->tracker);
	int error = fill(apply, fd);
	tracker_lock(apply->device_state->tracker);
	if (!error)
		error = apply_context_refresh(apply, &apply->to);
	return error ? error : change_entry_matches(&apply->to, &apply->victim) ? 0 : -ESTALE;
}

static int publish_file(struct apply_context *apply, int fd, bool is_tmpfile)
{
	const struct change_entry *to = &apply->to;
	struct temporary_name temporary = temporary_name(apply);
	bool direct = is_tmpfile && !to->found.attr.id;
	const struct payload *payload = apply->intent->payload;
	int error = direct && (!payload || payload->records) ? 0 : apply_context_mark(apply);
	if (!error && is_tmpfile)
		error = io_link(fd, "", to->folder, direct ? to->name : temporary.text);
	return error || direct ? error : move_into_place(apply, to->folder, temporary.text, S_IFREG);
}

static int create_file(struct apply_context *apply)
{
	const struct change_entry *to = &apply->to;
	const struct mounted_volume *volume = &to->parent.volume;
	int fd = volume->local ? io_create(to->folder, ".", O_TMPFILE) : -1;
	bool is_tmpfile = fd >= 0;
	if (!is_tmpfile)
		fd = io_create(to->folder, temporary_name(apply).text, O_CREAT | O_EXCL);
	if (fd < 0)
		return fd;
	int error = edit_is_large(apply->change) && !to->made_writable ? fill_unlocked(apply, fd)
								       : fill(apply, fd);
	/* Close a named file first: the close may fail, and some servers cannot rename an open file. */
	if (!error && !is_tmpfile)
		error = edit_close(apply, g_steal_fd(&fd), volume);
	if (!error)
		error = publish_file(apply, fd, is_tmpfile);
	if (!error && is_tmpfile)
		dirty_add_fd(&apply->device_state->dirty, g_steal_fd(&fd), volume);
	io_discard(&fd);
	return error;
}

static int make_node(const struct change *change, int folder, const char *name)
{
	if (S_ISLNK(change->mode))
		return io_symlink(change->target, folder, name);
	return io_make_node(folder, name, (change->mode & S_IFMT) | (S_ISDIR(change->mode) ? 0700 : 0600));
}

static int create_node(struct apply_context *apply)
{
	const struct change *change = apply->change;
	const struct change_entry *to = &apply->to;
	struct temporary_name temporary = temporary_name(apply);
	const char *name = to->found.attr.id ? temporary.text : to->name;
	int error = apply_context_mark(apply);
	if (error || (error = make_node(change, to->folder, name)))
		return error;
	struct statx status;
	auto_io path_fd = io_open(to->folder, name, O_PATH);
	if (path_fd < 0 || io_stat(path_fd, "", &status) || (status.stx_mode ^ change->mode) & S_IFMT)
		return -ESTALE;
	if ((error = apply_context_edit_xattrs(apply, to, path_fd))) {
		io_remove(to->folder, name, S_ISDIR(change->mode));
		return error;
	}
	if (edit_can_set_attributes(&to->parent.volume, change->mode))
		edit_set_attributes(change, path_fd, NULL);
	int fd = S_ISDIR(change->mode) ? io_open_to_read(path_fd, ".", O_DIRECTORY) : -1;
	if (fd >= 0)
		dirty_add_fd(&apply->device_state->dirty, fd, &to->parent.volume);
	return to->found.attr.id ? move_into_place(apply, to->folder, name, change->mode) : 0;
}

static int create(struct apply_context *apply)
{
	mode_t mode = apply->change->mode;
	if (!S_ISREG(mode) && !S_ISDIR(mode) && !S_ISLNK(mode) && !S_ISFIFO(mode) && !S_ISSOCK(mode))
		return -EPERM;
	/* Some such file systems leave an empty file behind when mknod fails. */
	if ((S_ISFIFO(mode) || S_ISSOCK(mode)) && apply->to.parent.volume.flags & VOLUME_NO_SPECIAL_FILES)
		return -EPERM;
	if (S_ISLNK(mode) && !*apply->change->target)
		return -EINVAL;
	int error = S_ISREG(mode) ? create_file(apply) : create_node(apply);
	if (error)
		temporary_remove(apply);
	return error;
}

static int store(struct apply_context *apply)
{
	return S_ISREG(apply->from.found.attr.mode) ? edit_store(apply, &apply->from) : -EINVAL;
}

static int set_attributes(struct apply_context *apply)
{
	const struct change_entry *from = &apply->from;
	if (!edit_can_set_attributes(&from->found.volume, from->found.attr.mode))
		return -ENOSYS;
	auto_io path_fd = apply_context_open_path(apply, from);
	if (path_fd < 0)
		return path_fd;
	/* Do this first, since the new mode may forbid opening the file. */
	bool is_folder = S_ISDIR(from->found.attr.mode);
	dirty_add(&apply->device_state->dirty, is_folder ? path_fd : from->folder,
		  is_folder ? "." : from->name, &from->found);
	int error = apply_context_edit_xattrs(apply, from, path_fd);
	return error ? error : edit_set_attributes(apply->change, path_fd, &from->found.attr);
}

static int link_file(struct apply_context *apply)
{
	const struct change_entry *from = &apply->from, *to = &apply->to;
	return io_link(from->folder, from->name, to->folder, to->name);
}

/*
 * The kernel's FAT and SMB drivers treat both names as the same, and do nothing. Then rename through a third
 * name. That name is not a hidden one, so that a crash cannot hide the file.
 */
static int rename_case_only(struct apply_context *apply)
{
	const struct change_entry *from = &apply->from, *to = &apply->to;
	int error = io_rename(from->folder, from->name, to->folder, to->name, 0);
	if (error || export_has_spelling(&to->parent.volume, to->folder, to->name))
		return error;
	g_autofree char *between = g_strdup_printf("renaming-%016" PRIx64, apply->change->id);
	error = io_rename(from->folder, from->name, to->folder, between, 0);
	if (!error && (error = io_rename(to->folder, between, to->folder, to->name, 0)))
		io_rename(to->folder, between, from->folder, from->name, 0);
	return error;
}

static int rename_file(struct apply_context *apply)
{
	const struct change_entry *from = &apply->from;
	bool is_save = apply->change->flags & CHANGE_INHERIT &&
		       (apply->to.found.attr.id || apply->change->xattrs_size);
	auto_io path_fd = is_save ? apply_context_open_path(apply, from) : -1;
	int error = path_fd < 0 ? 0 : take_over_attributes(apply, from, path_fd);
	return error ? error : move_into_place(apply, from->folder, from->name, S_IFREG);
}

static int rename_entry(struct apply_context *apply)
{
	const struct change_entry *from = &apply->from;
	mode_t mode = from->found.attr.mode;
	if (S_ISDIR(mode) &&
	    export_holds_state(tracker_export(apply->device_state->tracker), from->folder, from->name))
		return -EBUSY;
	if (apply->to.found.attr.id && S_ISDIR(mode) != S_ISDIR(apply->to.found.attr.mode))
		return S_ISDIR(mode) ? -ENOTDIR : -EISDIR;
	if (apply->case_only)
		return rename_case_only(apply);
	return S_ISREG(mode) ? rename_file(apply) : move_into_place(apply, from->folder, from->name, mode);
}

static int exchange_entries(struct apply_context *apply)
{
	const struct change_entry *from = &apply->from, *to = &apply->to;
	struct export *export = tracker_export(apply->device_state->tracker);
	if (!(from->parent.volume.flags & VOLUME_EXCHANGE))
		return -EINVAL;
	if (export_holds_state(export, from->folder, from->name) ||
	    export_holds_state(export, to->folder, to->name))
		return -EBUSY;
	return io_rename(from->folder, from->name, to->folder, to->name, RENAME_EXCHANGE);
}

static int remove_entry(struct apply_context *apply)
{
	const struct change_entry *from = &apply->from;
	if (S_ISDIR(from->found.attr.mode) &&
	    export_holds_state(tracker_export(apply->device_state->tracker), from->folder, from->name))
		return -EBUSY;
	int error = await_empty(from);
	if (!error)
		error = io_remove(from->folder, from->name, S_ISDIR(from->found.attr.mode));
	/* The next change may need the space. */
	if (!error && from->found.attr.nlink == 1)
		fd_cache_close_recent(apply->device_state->fd_cache, from->found.attr.id);
	return error;
}

static const struct {
	int (*make)(struct apply_context *apply);
	bool changes_names;
} kinds[] = {
	[CHANGE_CREATE] = {create, true},
	[CHANGE_STORE] = {store, false},
	[CHANGE_SETATTR] = {set_attributes, false},
	[CHANGE_LINK] = {link_file, true},
	[CHANGE_RENAME] = {rename_entry, true},
	[CHANGE_REMOVE] = {remove_entry, true},
	[CHANGE_EXCHANGE] = {exchange_entries, true},
};

static struct export_file open_to_hold(const struct apply_context *apply)
{
	const struct change_entry *entry = apply->change->kind == CHANGE_REMOVE ? &apply->from : &apply->to;
	bool wanted = apply->change->flags & CHANGE_HOLD && S_ISREG(entry->found.attr.mode);
	return (struct export_file){.fd = wanted ? io_open_to_read(entry->folder, entry->name, 0) : -1,
				    .attr = entry->found.attr,
				    .local = entry->found.volume.local};
}

static int check_expectations(struct apply_context *apply)
{
	if (apply->from.place &&
	    (!apply->from.found.attr.id || !change_entry_matches(&apply->from, &apply->subject)))
		return -ESTALE;
	if (apply->to.place && !change_entry_matches(&apply->to, &apply->victim))
		return -ESTALE;
	return 0;
}

static int make(struct apply_context *apply)
{
	const struct change *change = apply->change;
	int error = apply->from.place ? apply_context_mark(apply) : 0;
	if (!error && kinds[change->kind].changes_names)
		error = apply_context_make_folders_writable(apply);
	if (error)
		return error;
	/* Hold the file before it is removed, or a read in between would fail. */
	struct export_file held = open_to_hold(apply);
	if (held.fd >= 0)
		fd_cache_hold(apply->device_state->fd_cache, apply->device_state->device, &held);
	error = kinds[change->kind].make(apply);
	if (error && held.fd >= 0)
		fd_cache_cancel_hold(apply->device_state->fd_cache, apply->device_state->device,
				     held.attr.id);
	bool lost_race = error == -EEXIST || error == -ENOENT || error == -ENOTEMPTY;
	return lost_race ? -ESTALE : error;
}

int apply_change(struct device_state *device_state, const struct intent *intent)
{
	struct apply_context apply;
	tracker_lock(device_state->tracker);
	int error = apply_context_open(&apply, device_state, intent);
	if (!error)
		error = check_expectations(&apply);
	if (!error && intent->change.digests_size && !(error = compare_content(&apply)))
		error = check_expectations(&apply);
	bool begun = !error && !apply_context_is_interrupted(&apply);
	if (begun && !(error = make(&apply)))
		error = apply_context_conclude(&apply);
	if (apply_context_is_interrupted(&apply) && (error || !begun))
		error = begun ? CHANGE_INTERRUPTED : -VOLUME_UNAVAILABLE;
	apply_context_close(&apply);
	tracker_unlock(device_state->tracker);
	return error;
}
