#include "pump/apply/apply.h"

#include <inttypes.h>
#include <stdio.h>

#include "pump/apply/compare.h"
#include "pump/apply/edit.h"
#include "pump/apply/inherit.h"

#define REMOVED_FILES_PATIENCE SECOND

struct temporary_name temporary_name(const struct scene *scene)
{
	struct temporary_name name;
	snprintf(name.text, sizeof name.text, TEMPORARY_PREFIX "%016" PRIx64 "%016" PRIx64,
		 scene->shop->device, scene->change->id);
	return name;
}

void temporary_remove(const struct scene *scene)
{
	io_remove(scene->to.folder, temporary_name(scene).text, S_ISDIR(scene->change->mode));
}

struct contents {
	const struct volume *volume;
	bool has_removed_files;
};

static int stop_at_real_entry(void *context, const char *name)
{
	struct contents *contents = context;
	contents->has_removed_files = true;
	return export_is_removed_file(contents->volume, name) ? 0 : -ENOTEMPTY;
}

/*
 * On a server, a file that was just closed and removed stays in its folder for a moment. And sshfs says
 * EPERM for a folder that is not empty. So this looks before the folder at `spot` is removed or replaced.
 */
static int await_empty(const struct spot *spot)
{
	if (!S_ISDIR(spot->found.attr.mode) || spot->found.volume.local ||
	    spot->found.attr.flags & ATTR_MOUNT_POINT)
		return 0;
	auto_io fd = io_open(spot->folder, spot->name, O_PATH | O_DIRECTORY);
	for (int64_t deadline = clock_now() + REMOVED_FILES_PATIENCE; fd >= 0; g_usleep(5000)) {
		struct contents contents = {.volume = &spot->found.volume};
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
static int move_into_place(struct scene *scene, int folder, const char *name, mode_t mode)
{
	const struct spot *to = &scene->to;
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

/* The file that the new one at `to` stands in for, opened with O_PATH; or a negative number. */
static int open_predecessor(struct scene *scene)
{
	const struct spot *to = &scene->to;
	if (to->parent.volume.flags & VOLUME_FIXED_MODES)
		return -1;
	if (to->found.attr.id)
		return S_ISREG(to->found.attr.mode) ? scene_pin(scene, to) : -1;
	const char *backup = scene->change->target;
	return scene->change->flags & CHANGE_INHERIT && name_is_valid(backup)
		       ? io_open(to->folder, backup, O_PATH)
		       : -1;
}

static int take_over_attributes(struct scene *scene, int fd)
{
	auto_io predecessor = open_predecessor(scene);
	return predecessor < 0 ? 0 : inherit_attributes(fd, predecessor);
}

static int fill(struct scene *scene, int fd)
{
	const struct payload *payload = scene->intent->payload;
	struct inode made;
	int error = edit_write(scene, fd, NULL, scene->to.parent.volume.local);
	if (!error)
		error = take_over_attributes(scene, fd);
	if (!error)
		error = export_stat(names_export(scene->shop->names), scene->to.parent.volume, fd, "",
				    scene->change->to.path, &made);
	if (!error)
		scene->made = made.attr;
	if (error || !payload || payload->records)
		return error;
	/* Its spool is not synced, so it cannot be made again: it must be safe before it has a name. */
	error = io_sync(fd);
	if (!error)
		error = scene_mark(scene);
	return error ? error : logbook_sync(scene->shop->logbook);
}

static int fill_unlocked(struct scene *scene, int fd)
{
	names_unlock(scene->shop->names);
	int error = fill(scene, fd);
	names_lock(scene->shop->names);
	if (!error)
		error = scene_refresh(scene, &scene->to);
	return error ? error : scene_finds(&scene->to, &scene->victim) ? 0 : -ESTALE;
}

static int publish_file(struct scene *scene, int fd, bool nameless)
{
	const struct spot *to = &scene->to;
	struct temporary_name temporary = temporary_name(scene);
	bool direct = nameless && !to->found.attr.id;
	const struct payload *payload = scene->intent->payload;
	int error = direct && (!payload || payload->records) ? 0 : scene_mark(scene);
	if (!error && nameless)
		error = io_link(fd, "", to->folder, direct ? to->name : temporary.text);
	return error || direct ? error : move_into_place(scene, to->folder, temporary.text, S_IFREG);
}

static int create_file(struct scene *scene)
{
	const struct spot *to = &scene->to;
	const struct volume *volume = &to->parent.volume;
	int fd = volume->local ? io_create(to->folder, ".", O_TMPFILE) : -1;
	bool nameless = fd >= 0;
	if (!nameless)
		fd = io_create(to->folder, temporary_name(scene).text, O_CREAT | O_EXCL);
	if (fd < 0)
		return fd;
	int error = edit_is_large(scene->change) && !to->lent ? fill_unlocked(scene, fd) : fill(scene, fd);
	/* A file that has a name is closed first: that may fail, and some servers will not rename it open. */
	if (!error && !nameless)
		error = edit_close(scene, g_steal_fd(&fd), volume);
	if (!error)
		error = publish_file(scene, fd, nameless);
	if (!error && nameless)
		dirty_add_fd(&scene->shop->dirty, g_steal_fd(&fd), volume);
	io_discard(&fd);
	return error;
}

static int make_node(const struct change *change, int folder, const char *name)
{
	if (S_ISLNK(change->mode))
		return io_symlink(change->target, folder, name);
	return io_make_node(folder, name, (change->mode & S_IFMT) | (S_ISDIR(change->mode) ? 0700 : 0600));
}

static int create_node(struct scene *scene)
{
	const struct change *change = scene->change;
	const struct spot *to = &scene->to;
	struct temporary_name temporary = temporary_name(scene);
	const char *name = to->found.attr.id ? temporary.text : to->name;
	int error = scene_mark(scene);
	if (error || (error = make_node(change, to->folder, name)))
		return error;
	struct statx status;
	auto_io pin = io_open(to->folder, name, O_PATH);
	if (pin < 0 || io_stat(pin, "", &status) || (status.stx_mode ^ change->mode) & S_IFMT)
		return -ESTALE;
	if (edit_can_set_attributes(&to->parent.volume, change->mode))
		edit_set_attributes(change, pin, NULL);
	int fd = S_ISDIR(change->mode) ? io_open_quietly(pin, ".", O_DIRECTORY) : -1;
	if (fd >= 0)
		dirty_add_fd(&scene->shop->dirty, fd, &to->parent.volume);
	return to->found.attr.id ? move_into_place(scene, to->folder, name, change->mode) : 0;
}

static int create(struct scene *scene)
{
	mode_t mode = scene->change->mode;
	if (!S_ISREG(mode) && !S_ISDIR(mode) && !S_ISLNK(mode) && !S_ISFIFO(mode) && !S_ISSOCK(mode))
		return -EPERM;
	/* Some of these leave an empty file behind when they fail. */
	if ((S_ISFIFO(mode) || S_ISSOCK(mode)) && scene->to.parent.volume.flags & VOLUME_NO_SPECIAL_FILES)
		return -EPERM;
	if (S_ISLNK(mode) && !*scene->change->target)
		return -EINVAL;
	int error = S_ISREG(mode) ? create_file(scene) : create_node(scene);
	if (error)
		temporary_remove(scene);
	return error;
}

static int store(struct scene *scene)
{
	return S_ISREG(scene->from.found.attr.mode) ? edit_store(scene, &scene->from) : -EINVAL;
}

static int set_attributes(struct scene *scene)
{
	const struct spot *from = &scene->from;
	if (!edit_can_set_attributes(&from->found.volume, from->found.attr.mode))
		return -ENOSYS;
	auto_io pin = scene_pin(scene, from);
	if (pin < 0)
		return pin;
	/* First, since the new mode may forbid opening it. */
	bool is_folder = S_ISDIR(from->found.attr.mode);
	dirty_add(&scene->shop->dirty, is_folder ? pin : from->folder, is_folder ? "." : from->name,
		  &from->found);
	return edit_set_attributes(scene->change, pin, &from->found.attr);
}

static int link_file(struct scene *scene)
{
	const struct spot *from = &scene->from, *to = &scene->to;
	return io_link(from->folder, from->name, to->folder, to->name);
}

/*
 * The kernel's FAT and SMB drivers take both names for one, and do nothing. The name in between is visible,
 * so that a crash cannot hide the file.
 */
static int respell(struct scene *scene)
{
	const struct spot *from = &scene->from, *to = &scene->to;
	int error = io_rename(from->folder, from->name, to->folder, to->name, 0);
	if (error || export_has_spelling(&to->parent.volume, to->folder, to->name))
		return error;
	g_autofree char *between = g_strdup_printf("renaming-%016" PRIx64, scene->change->id);
	error = io_rename(from->folder, from->name, to->folder, between, 0);
	if (!error && (error = io_rename(to->folder, between, to->folder, to->name, 0)))
		io_rename(to->folder, between, from->folder, from->name, 0);
	return error;
}

static int rename_file(struct scene *scene)
{
	const struct spot *from = &scene->from;
	bool is_save = scene->change->flags & CHANGE_INHERIT && scene->to.found.attr.id;
	auto_io pin = is_save ? scene_pin(scene, from) : -1;
	int error = pin < 0 ? 0 : take_over_attributes(scene, pin);
	return error ? error : move_into_place(scene, from->folder, from->name, S_IFREG);
}

static int rename_entry(struct scene *scene)
{
	const struct spot *from = &scene->from;
	mode_t mode = from->found.attr.mode;
	if (S_ISDIR(mode) &&
	    export_shelters_state(names_export(scene->shop->names), from->folder, from->name))
		return -EBUSY;
	if (scene->to.found.attr.id && S_ISDIR(mode) != S_ISDIR(scene->to.found.attr.mode))
		return S_ISDIR(mode) ? -ENOTDIR : -EISDIR;
	if (scene->respells)
		return respell(scene);
	return S_ISREG(mode) ? rename_file(scene) : move_into_place(scene, from->folder, from->name, mode);
}

static int remove_entry(struct scene *scene)
{
	const struct spot *from = &scene->from;
	if (S_ISDIR(from->found.attr.mode) &&
	    export_shelters_state(names_export(scene->shop->names), from->folder, from->name))
		return -EBUSY;
	int error = await_empty(from);
	if (!error)
		error = io_remove(from->folder, from->name, S_ISDIR(from->found.attr.mode));
	/* The next change may need the space. */
	if (!error && from->found.attr.nlink == 1)
		handles_close_recent(scene->shop->handles, from->found.attr.id);
	return error;
}

static const struct {
	int (*make)(struct scene *scene);
	bool changes_names;
} kinds[] = {
	[CHANGE_CREATE] = {create, true},	    [CHANGE_STORE] = {store, false},
	[CHANGE_SETATTR] = {set_attributes, false}, [CHANGE_LINK] = {link_file, true},
	[CHANGE_RENAME] = {rename_entry, true},	    [CHANGE_REMOVE] = {remove_entry, true},
};

static struct export_file open_to_hold(const struct scene *scene)
{
	const struct spot *spot = scene->change->kind == CHANGE_REMOVE ? &scene->from : &scene->to;
	bool wanted = scene->change->flags & CHANGE_HOLD && S_ISREG(spot->found.attr.mode);
	return (struct export_file){.fd = wanted ? io_open_quietly(spot->folder, spot->name, 0) : -1,
				    .attr = spot->found.attr,
				    .local = spot->found.volume.local};
}

static int check_expectations(struct scene *scene)
{
	if (scene->from.place && (!scene->from.found.attr.id || !scene_finds(&scene->from, &scene->subject)))
		return -ESTALE;
	if (scene->to.place && !scene_finds(&scene->to, &scene->victim))
		return -ESTALE;
	return 0;
}

static int make(struct scene *scene)
{
	const struct change *change = scene->change;
	int error = scene->from.place ? scene_mark(scene) : 0;
	if (!error && kinds[change->kind].changes_names)
		error = scene_lend_folders(scene);
	if (error)
		return error;
	/* Held before it goes, or a read in between would find it nowhere. */
	struct export_file held = open_to_hold(scene);
	if (held.fd >= 0)
		handles_hold(scene->shop->handles, scene->shop->device, &held);
	error = kinds[change->kind].make(scene);
	if (error && held.fd >= 0)
		handles_release(scene->shop->handles, scene->shop->device, held.attr.id);
	bool overtaken = error == -EEXIST || error == -ENOENT || error == -ENOTEMPTY;
	return overtaken ? -ESTALE : error;
}

int apply_change(struct workshop *shop, const struct intent *intent)
{
	struct scene scene;
	names_lock(shop->names);
	int error = scene_open(&scene, shop, intent);
	if (!error)
		error = check_expectations(&scene);
	if (!error && intent->change.digests_size && !(error = compare_content(&scene)))
		error = check_expectations(&scene);
	bool begun = !error && !scene_is_interrupted(&scene);
	if (begun && !(error = make(&scene)))
		error = scene_conclude(&scene);
	if (scene_is_interrupted(&scene) && (error || !begun))
		error = begun ? CHANGE_INTERRUPTED : -VOLUME_UNAVAILABLE;
	scene_close(&scene);
	names_unlock(shop->names);
	return error;
}
