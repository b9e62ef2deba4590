#include "pump/apply/apply_context.h"

#include <string.h>
#include <unistd.h>

#include "pump/watch/scan.h"

static struct export *export_of(const struct scene *scene)
{
	return names_export(scene->shop->names);
}

static int resolve(struct logbook *logbook, const struct expected *stated, struct expected *resolved)
{
	*resolved = *stated;
	if (!stated->after)
		return 0;
	g_autoptr(GBytes) bytes = logbook_result(logbook, stated->after);
	struct attr subject = result_from(bytes).subject;
	*resolved = (struct expected){.id = subject.id, .version = subject.version};
	return subject.id ? 0 : -ECANCELED;
}

/* Where ids stand for paths, they change with every rename above, and so cannot be held to. */
static bool is_expected_folder(const struct inode *inode, const struct expected *expected)
{
	return expected->id == inode->attr.id || (expected->id && !volume_has_lasting_ids(&inode->volume));
}

bool scene_finds(const struct spot *spot, const struct expected *expected)
{
	const struct attr *found = &spot->found.attr;
	if (!found->id)
		return !expected->id && !expected->version;
	return S_ISDIR(found->mode) ? is_expected_folder(&spot->found, expected)
				    : found->version == expected->version;
}

static bool changes_names(const struct change *change)
{
	return change->kind != CHANGE_STORE && change->kind != CHANGE_SETATTR;
}

static int look(struct scene *scene, struct spot *spot, struct inode *inode)
{
	int error = export_stat(export_of(scene), spot->parent.volume, spot->folder, spot->name,
				spot->place->path, inode);
	if (error)
		inode->attr = (struct attr){0};
	return error == EXPORT_HIDDEN ? -EACCES : error == -ENOENT ? 0 : error;
}

static int find(struct scene *scene, struct spot *spot)
{
	int error = look(scene, spot, &spot->found);
	const struct attr *found = &spot->found.attr;
	/* Until the file is opened, a network file system may answer from its cache and hide a conflict. */
	auto_io fd = S_ISREG(found->mode) && !spot->found.volume.local
			     ? io_open_quietly(spot->folder, spot->name, 0)
			     : -1;
	if (fd >= 0)
		error = export_stat(export_of(scene), spot->found.volume, fd, "", spot->place->path,
				    &spot->found);
	io_discard(&spot->pin);
	if (found->nlink > 1 && !S_ISDIR(found->mode))
		spot->pin = io_open(spot->folder, spot->name, O_PATH);
	return !error && names_masked(scene->shop->names, found->id) ? -ESTALE : error;
}

static int open_spot(struct scene *scene, struct spot *spot, const struct place *place)
{
	struct expected folder;
	const char *path = place->path, *slash = strrchr(path, '/');
	spot->place = place;
	spot->name = slash ? slash + 1 : *path ? path : ".";
	spot->folder_path = g_strndup(path, slash ? slash - path : 0);
	if (!*path && scene->change->kind != CHANGE_SETATTR)
		return -EBUSY;
	int error = resolve(scene->shop->logbook, &place->folder, &folder);
	if (error)
		return error;
	spot->folder = names_open_folder(scene->shop->names, spot->folder_path, &spot->parent);
	if (spot->folder < 0)
		return spot->folder;
	bool matters = changes_names(scene->change) || (*path && folder.id);
	return matters && !is_expected_folder(&spot->parent, &folder) ? -ESTALE : find(scene, spot);
}

/* Where case is ignored, the new name of `mv img.jpg IMG.jpg` leads to the subject itself. */
static void allow_for_case(struct scene *scene)
{
	struct spot *from = &scene->from, *to = &scene->to;
	scene->respells =
		scene->change->kind == CHANGE_RENAME && to->parent.volume.flags & VOLUME_IGNORES_CASE &&
		from->parent.attr.id == to->parent.attr.id && names_match_ignoring_case(from->name, to->name);
	if (!scene->respells)
		return;
	struct spot *absent = export_has_spelling(&to->parent.volume, to->folder, to->name) ? from : to;
	absent->found.attr = (struct attr){0};
}

int scene_open(struct scene *scene, struct workshop *shop, const struct intent *intent)
{
	const struct change *change = &intent->change;
	*scene = (struct scene){
		.shop = shop,
		.intent = intent,
		.change = change,
		.outages = io_outages(),
		.forced = change->flags & CHANGE_FORCE,
		.from = {.folder = -1, .pin = -1},
		.to = {.folder = -1, .pin = -1},
	};
	bool has_from = change->kind != CHANGE_CREATE;
	bool has_victim = change->kind == CHANGE_CREATE || change->kind == CHANGE_RENAME;
	int error = has_from ? resolve(shop->logbook, &change->subject, &scene->subject) : 0;
	if (!error && has_victim)
		error = resolve(shop->logbook, &change->victim, &scene->victim);
	if (!error && (has_victim || change->kind == CHANGE_LINK))
		error = open_spot(scene, &scene->to, &change->to);
	if (!error && has_from)
		error = open_spot(scene, &scene->from, &change->from);
	if (!error)
		allow_for_case(scene);
	return error;
}

bool scene_is_interrupted(const struct scene *scene)
{
	return io_outages() != scene->outages;
}

int scene_refresh(struct scene *scene, struct spot *spot)
{
	struct inode parent;
	auto_io fd = names_open_folder(scene->shop->names, spot->folder_path, &parent);
	if (fd < 0 || parent.attr.id != spot->parent.attr.id)
		return fd < 0 ? fd : -ESTALE;
	/* Elsewhere the folder's time has been spoilt by a temporary name. */
	if (parent.volume.local)
		spot->parent.attr = parent.attr;
	return find(scene, spot);
}

int scene_mark(struct scene *scene)
{
	struct result found = {
		.subject = scene->from.place ? scene->from.found.attr : scene->made,
		.victim = scene->to.found.attr,
		.from_folder = scene->from.parent.attr,
		.to_folder = scene->to.parent.attr,
	};
	return logbook_mark(scene->shop->logbook, scene->intent, &found);
}

static int lend(struct scene *scene, int fd, const char *path, const struct attr *attr)
{
	int error = logbook_lend(scene->shop->logbook, path, attr->id, attr->mode);
	return error ? error : io_chmod(fd, attr->mode | S_IWUSR);
}

int scene_lend_folders(struct scene *scene)
{
	struct spot *spots[] = {&scene->to, &scene->from};
	for (size_t i = 0; scene->forced && i < G_N_ELEMENTS(spots); i++) {
		struct spot *spot = spots[i];
		if (!spot->place || spot->parent.attr.mode & S_IWUSR || !io_access(spot->folder, ".", W_OK))
			continue;
		int error = lend(scene, spot->folder, spot->folder_path, &spot->parent.attr);
		if (error)
			return error;
		spot->lent = true;
	}
	return 0;
}

static void repay(struct scene *scene, struct spot *spot)
{
	if (!spot->lent)
		return;
	if (io_chmod(spot->folder, spot->parent.attr.mode) != -VOLUME_UNAVAILABLE)
		logbook_repaid(scene->shop->logbook, spot->folder_path);
	spot->lent = false;
}

/* `inode` has the volume of what is to be pinned. */
static int pin_found(struct export *export, int folder, const char *name, const char *path, uint64_t id,
		     struct inode *inode)
{
	struct mount_point mount;
	int pin = *path && volumes_find_mount(export_volumes(export), path, &mount)
			  ? io_open_mount(mount.watchdog, folder, name)
			  : io_open(folder, name, O_PATH);
	if (pin >= 0 && !export_stat(export, inode->volume, pin, "", path, inode) && inode->attr.id == id)
		return pin;
	io_discard(&pin);
	return -ESTALE;
}

int scene_pin(struct scene *scene, const struct spot *spot)
{
	struct inode inode;
	inode.volume = spot->found.volume;
	return pin_found(export_of(scene), spot->folder, spot->name, spot->place->path, spot->found.attr.id,
			 &inode);
}

int scene_open_to_write(struct scene *scene, const struct spot *spot)
{
	const struct attr *attr = &spot->found.attr;
	auto_io pin = scene_pin(scene, spot);
	if (pin < 0)
		return pin;
	int fd = io_reopen(pin, O_WRONLY | O_NONBLOCK);
	if (fd != -EACCES || !scene->forced || attr->mode & S_IWUSR)
		return fd;
	int error = lend(scene, pin, spot->place->path, attr);
	fd = error ? error : io_reopen(pin, O_WRONLY | O_NONBLOCK);
	if (io_chmod(pin, attr->mode) != -VOLUME_UNAVAILABLE)
		logbook_repaid(scene->shop->logbook, spot->place->path);
	return fd;
}

static bool repay_loan(void *export, const char *path, uint64_t id, uint32_t mode)
{
	struct inode inode;
	const char *name;
	auto_io folder = export_open_parent(export, path, &inode, &name);
	int error = folder < 0 ? folder : export_stat(export, inode.volume, folder, name, path, &inode);
	auto_io pin = error ? error : pin_found(export, folder, name, path, id, &inode);
	if (pin >= 0 && inode.attr.mode == (mode | S_IWUSR))
		error = io_chmod(pin, mode);
	return error != -VOLUME_UNAVAILABLE;
}

void scene_repay_loans(struct workshop *shop)
{
	logbook_repay_loans(shop->logbook, repay_loan, names_export(shop->names));
}

static void close_spot(struct scene *scene, struct spot *spot)
{
	repay(scene, spot);
	io_discard(&spot->folder);
	io_discard(&spot->pin);
	g_free(spot->folder_path);
}

void scene_close(struct scene *scene)
{
	close_spot(scene, &scene->from);
	close_spot(scene, &scene->to);
}

static void date_folder(const struct spot *spot, int64_t mtime)
{
	struct timespec times[] = {{.tv_nsec = UTIME_OMIT},
				   clock_to_timespec(MAX(mtime, spot->parent.attr.mtime))};
	/* Only its owner may; in another's folder the kernel's own time stands. */
	if (spot->place)
		io_set_times(spot->folder, times);
}

static void finish_folders(struct scene *scene)
{
	const struct change *change = scene->change;
	bool same = scene->from.parent.attr.id == scene->to.parent.attr.id && change->kind == CHANGE_RENAME;
	if (change->kind == CHANGE_REMOVE || (change->kind == CHANGE_RENAME && !same))
		date_folder(&scene->from, change->from.folder_mtime);
	date_folder(&scene->to, MAX(change->to.folder_mtime, same ? change->from.folder_mtime : INT64_MIN));
	repay(scene, &scene->from);
	repay(scene, &scene->to);
}

static struct attr folder_now(struct scene *scene, struct spot *spot)
{
	struct inode inode;
	if (!spot->place || !*spot->place->path)
		return (struct attr){0};
	bool seen = !export_stat(export_of(scene), spot->parent.volume, spot->folder, "", spot->folder_path,
				 &inode);
	return seen ? inode.attr : spot->parent.attr;
}

/* What was found at `spot`, now that it has lost that name. */
static struct attr departed(struct scene *scene, struct spot *spot)
{
	struct inode inode;
	struct attr attr = spot->found.attr;
	if (spot->pin >= 0 &&
	    !export_stat(export_of(scene), spot->found.volume, spot->pin, "", spot->place->path, &inode)) {
		inode.attr.target = attr.target;
		return inode.attr;
	}
	attr.nlink = S_ISDIR(attr.mode) || !attr.nlink ? 0 : attr.nlink - 1;
	return attr;
}

static void tell_entry(struct scene *scene, const struct spot *spot, const struct attr *attr)
{
	if (*spot->place->path)
		names_tell(scene->shop->names, &(struct news){.kind = NEWS_ENTRY,
							      .folder = spot->parent.attr.id,
							      .name = spot->name,
							      .attr = *attr});
}

static void tell_self(struct scene *scene, const struct attr *attr)
{
	names_tell(scene->shop->names, &(struct news){.kind = NEWS_SELF, .folder = attr->id, .attr = *attr});
}

static void mark_folders_dirty(struct scene *scene)
{
	uint8_t kind = scene->change->kind;
	if (kind == CHANGE_RENAME || kind == CHANGE_REMOVE)
		dirty_add(&scene->shop->dirty, scene->from.folder, ".", &scene->from.parent);
	if (scene->to.place)
		dirty_add(&scene->shop->dirty, scene->to.folder, ".", &scene->to.parent);
}

/* Its maker takes a new folder to be empty and under promise, and must be told if it is not. */
static void watch_newborn(struct scene *scene, const struct inode *inode)
{
	struct names *names = scene->shop->names;
	const char *path = scene->change->to.path;
	struct scan scan = {0};
	auto_io fd = io_open(scene->to.folder, scene->to.name, O_PATH | O_DIRECTORY);
	struct folder *folder = fd < 0 ? NULL : names_promise(names, fd, inode, 0, path);
	if (folder && folder->watch != UNWATCHED && !scan_folder(names, &inode->volume, fd, path, 0, &scan))
		folder->digest = DIGEST_EMPTY;
	else
		names_tell(names, &(struct news){.kind = NEWS_LAPSED, .folder = inode->attr.id});
	scan_clear(&scan);
}

static void follow_folder(struct scene *scene, const struct inode *inode)
{
	struct folder *known = folders_find(names_folders(scene->shop->names), inode->attr.id);
	if (scene->change->kind == CHANGE_CREATE)
		watch_newborn(scene, inode);
	else if (scene->change->kind == CHANGE_SETATTR)
		tell_self(scene, &inode->attr);
	else if (known)
		folders_move(known, scene->to.parent.attr.id, scene->to.name);
}

static void tell(struct scene *scene, const struct result *result, const struct spot *home,
		 const struct inode *now)
{
	uint8_t kind = scene->change->kind;
	names_tell_result(scene->shop->names, scene->shop->device, NEWS_APPLIED, result);
	/* With weak versions, new content can have the version of the old. */
	if (kind != CHANGE_SETATTR && S_ISREG(now->attr.mode) && now->volume.flags & VOLUME_WEAK_VERSIONS &&
	    now->attr.version == home->found.attr.version)
		names_tell_others(scene->shop->names, scene->shop->device,
				  &(struct news){.kind = NEWS_REWRITTEN,
						 .folder = home->parent.attr.id,
						 .name = home->name,
						 .attr = now->attr});
	tell_entry(scene, home, &now->attr);
	if (kind == CHANGE_RENAME) {
		struct inode left;
		left.attr = (struct attr){0};
		if (!scene->respells)
			look(scene, &scene->from, &left);
		tell_entry(scene, &scene->from, &left.attr);
	}
	if (kind == CHANGE_RENAME || kind == CHANGE_REMOVE)
		tell_self(scene, &result->from_folder);
	if (scene->to.place)
		tell_self(scene, &result->to_folder);
	if (S_ISDIR(now->attr.mode) && now->attr.id == result->subject.id)
		follow_folder(scene, now);
}

int scene_conclude(struct scene *scene)
{
	finish_folders(scene);
	mark_folders_dirty(scene);
	struct spot *home = scene->to.place ? &scene->to : &scene->from;
	struct inode now;
	look(scene, home, &now);
	struct result result = {
		.change = scene->change->id,
		.subject = scene->from.place ? scene->from.found.attr : scene->made,
		.from_folder = folder_now(scene, &scene->from),
		.to_folder = folder_now(scene, &scene->to),
	};
	/* Somebody on the desktop may have been quick to put something else there. */
	bool still_ours = now.attr.id && (!result.subject.id || now.attr.id == result.subject.id ||
					  !volume_has_lasting_ids(&now.volume) || now.volume.is_overlay);
	if (scene->change->kind == CHANGE_REMOVE)
		result.subject = departed(scene, &scene->from);
	else if (still_ours)
		result.subject = now.attr;
	if (scene->to.found.attr.id)
		result.victim = departed(scene, &scene->to);
	if (scene_is_interrupted(scene) || !result.subject.id)
		return -ESTALE;
	int error = logbook_applied(scene->shop->logbook, scene->intent, &result);
	/* Even if it is not recorded, or the watcher's news of it would pass for somebody else's edit. */
	tell(scene, &result, home, &now);
	return error;
}

void scene_tell_torn(struct scene *scene, struct spot *spot)
{
	struct attr before = spot->found.attr;
	const struct attr *now = &spot->found.attr;
	if (find(scene, spot) || now->id != before.id ||
	    (now->version == before.version && !(spot->found.volume.flags & VOLUME_WEAK_VERSIONS)))
		return;
	names_tell_result(scene->shop->names, scene->shop->device, NEWS_TORN,
			  &(struct result){.change = scene->change->id, .subject = *now});
	tell_entry(scene, spot, now);
}
