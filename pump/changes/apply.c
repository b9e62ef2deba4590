#include "pump/changes/apply.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/files.h"
#include "pump/changes/edit.h"

struct temporary_name temporary_name(const struct scene *scene)
{
	struct temporary_name name;
	snprintf(name.text, sizeof name.text, TEMPORARY_PREFIX "%016" PRIx64 "%016" PRIx64,
		 scene->shop->device, scene->change->id);
	return name;
}

static int remove_name(int folder, const char *name, mode_t mode)
{
	return unlinkat(folder, name, S_ISDIR(mode) ? AT_REMOVEDIR : 0) ? -errno : 0;
}

void temporary_remove(const struct scene *scene)
{
	remove_name(scene->to.folder, temporary_name(scene).text, scene->change->mode);
}

/* Renames onto `to`, which was seen to hold the victim or nothing. */
static int move_into_place(struct scene *scene, int folder, const char *name, mode_t mode)
{
	const struct spot *to = &scene->to;
	const struct attr *victim = &to->found.attr;
	bool replace = victim->id && S_ISDIR(victim->mode) == S_ISDIR(mode);
	int error = victim->id && !replace ? remove_name(to->folder, to->name, victim->mode) : 0;
	if (error || (!replace && !renameat2(folder, name, to->folder, to->name, RENAME_NOREPLACE)))
		return error;
	/* Network file systems do not know that flag. */
	if (!replace && errno != EINVAL && errno != ENOSYS)
		return -errno;
	return renameat(folder, name, to->folder, to->name) ? -errno : 0;
}

static int fill(struct scene *scene, int fd)
{
	const struct payload *payload = scene->intent->payload;
	struct inode made;
	int error = edit_write(scene, fd, NULL, scene->to.parent.traits.local);
	if (!error)
		error = export_stat(names_export(scene->shop->names), fd, "", scene->change->to.path, &made);
	if (!error)
		scene->made = made.attr;
	if (error || !payload || payload->records)
		return error;
	/* Its spool is not synced, so it cannot be made again: it must be safe before it has a name. */
	error = sync_files(&fd, 1);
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
	if (!error && nameless &&
	    linkat(AT_FDCWD, fd_path(fd).text, to->folder, direct ? to->name : temporary.text,
		   AT_SYMLINK_FOLLOW))
		error = -errno;
	return error || direct ? error : move_into_place(scene, to->folder, temporary.text, S_IFREG);
}

static int create_file(struct scene *scene)
{
	const struct spot *to = &scene->to;
	bool local = to->parent.traits.local;
	int fd = local ? openat(to->folder, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600) : -1;
	bool nameless = fd >= 0;
	if (!nameless)
		fd = openat(to->folder, temporary_name(scene).text, O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC,
			    0600);
	if (fd < 0)
		return -errno;
	int error = edit_is_large(scene->change) && !to->lent ? fill_unlocked(scene, fd) : fill(scene, fd);
	/* Some servers will not rename a file that is open. It has been synced already. */
	if (!local)
		close_fd(&fd);
	if (!error)
		error = publish_file(scene, fd, nameless);
	if (!error && local)
		dirty_add_fd(&scene->shop->dirty, fd);
	else
		close_fd(&fd);
	return error;
}

static int make_node(const struct change *change, int folder, const char *name)
{
	if (S_ISDIR(change->mode))
		return mkdirat(folder, name, 0700);
	if (S_ISLNK(change->mode))
		return symlinkat(change->target, folder, name);
	return mknodat(folder, name, (change->mode & S_IFMT) | 0600, 0);
}

static int create_node(struct scene *scene)
{
	const struct change *change = scene->change;
	const struct spot *to = &scene->to;
	struct temporary_name temporary = temporary_name(scene);
	const char *name = to->found.attr.id ? temporary.text : to->name;
	int error = scene_mark(scene);
	if (error || make_node(change, to->folder, name))
		return error ? error : -errno;
	struct stat status;
	auto_fd pin = openat(to->folder, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
	if (pin < 0 || fstat(pin, &status) || (status.st_mode ^ change->mode) & S_IFMT)
		return -ESTALE;
	edit_set_attributes(change, pin, NULL);
	int fd = S_ISDIR(change->mode) ? open_quietly(pin, ".", O_DIRECTORY) : -1;
	if (fd >= 0)
		dirty_add_fd(&scene->shop->dirty, fd);
	return to->found.attr.id ? move_into_place(scene, to->folder, name, change->mode) : 0;
}

static int create(struct scene *scene)
{
	mode_t mode = scene->change->mode;
	if (!S_ISREG(mode) && !S_ISDIR(mode) && !S_ISLNK(mode) && !S_ISFIFO(mode) && !S_ISSOCK(mode))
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
	auto_fd pin = scene_pin(scene, from);
	if (pin < 0)
		return pin;
	/* First, since the new mode may forbid opening it. */
	dirty_add(&scene->shop->dirty, from->folder, from->name, &from->found.attr);
	return edit_set_attributes(scene->change, pin, &from->found.attr);
}

static int link_file(struct scene *scene)
{
	const struct spot *from = &scene->from, *to = &scene->to;
	return linkat(from->folder, from->name, to->folder, to->name, 0) ? -errno : 0;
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
	return move_into_place(scene, from->folder, from->name, mode);
}

static int remove_entry(struct scene *scene)
{
	const struct spot *from = &scene->from;
	if (S_ISDIR(from->found.attr.mode) &&
	    export_shelters_state(names_export(scene->shop->names), from->folder, from->name))
		return -EBUSY;
	int error = remove_name(from->folder, from->name, from->found.attr.mode);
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
	return (struct export_file){.fd = wanted ? open_quietly(spot->folder, spot->name, 0) : -1,
				    .attr = spot->found.attr};
}

static int make(struct scene *scene)
{
	const struct change *change = scene->change;
	if (scene->from.place && (!scene->from.found.attr.id || !scene_finds(&scene->from, &scene->subject)))
		return -ESTALE;
	if (scene->to.place && !scene_finds(&scene->to, &scene->victim))
		return -ESTALE;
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
		error = make(&scene);
	if (!error)
		error = scene_conclude(&scene);
	scene_close(&scene);
	names_unlock(shop->names);
	return error;
}
