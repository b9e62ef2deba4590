#include "pump/changes/scene.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "common/files.h"
#include "pump/names/scan.h"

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
	return expected->id == inode->attr.id || (expected->id && !inode->traits.stable);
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
	int error = export_stat(export_of(scene), spot->folder, spot->name, spot->place->path, inode);
	if (error)
		inode->attr = (struct attr){0};
	return error == EXPORT_HIDDEN ? -EACCES : error == -ENOENT ? 0 : error;
}

static int find(struct scene *scene, struct spot *spot)
{
	int error = look(scene, spot, &spot->found);
	const struct attr *found = &spot->found.attr;
	/* Until the file is opened, a network file system may answer from its cache and hide a conflict. */
	auto_fd fd = S_ISREG(found->mode) && !spot->found.traits.local
			     ? open_quietly(spot->folder, spot->name, 0)
			     : -1;
	if (fd >= 0)
		error = export_stat(export_of(scene), fd, "", spot->place->path, &spot->found);
	close_fd(&spot->pin);
	if (found->nlink > 1 && !S_ISDIR(found->mode))
		spot->pin = openat(spot->folder, spot->name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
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

int scene_open(struct scene *scene, struct workshop *shop, const struct intent *intent)
{
	const struct change *change = &intent->change;
	*scene = (struct scene){
		.shop = shop,
		.intent = intent,
		.change = change,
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
	return !error && has_from ? open_spot(scene, &scene->from, &change->from) : error;
}

int scene_refresh(struct scene *scene, struct spot *spot)
{
	struct inode parent;
	auto_fd fd = names_open_folder(scene->shop->names, spot->folder_path, &parent);
	if (fd < 0 || parent.attr.id != spot->parent.attr.id)
		return fd < 0 ? fd : -ESTALE;
	/* Elsewhere the folder's time has been spoilt by a temporary name. */
	if (parent.traits.local)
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
	return error ? error : chmod(fd_path(fd).text, (attr->mode | S_IWUSR) & ALLPERMS) ? -errno : 0;
}

int scene_lend_folders(struct scene *scene)
{
	struct spot *spots[] = {&scene->to, &scene->from};
	for (size_t i = 0; scene->forced && i < G_N_ELEMENTS(spots); i++) {
		struct spot *spot = spots[i];
		if (!spot->place || spot->parent.attr.mode & S_IWUSR ||
		    !faccessat(spot->folder, ".", W_OK, 0))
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
	chmod(fd_path(spot->folder).text, spot->parent.attr.mode & ALLPERMS);
	logbook_repaid(scene->shop->logbook);
	spot->lent = false;
}

static int pin_found(struct export *export, int folder, const char *name, const char *path, uint64_t id,
		     struct inode *inode)
{
	int pin = openat(folder, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
	if (pin >= 0 && !export_stat(export, pin, "", path, inode) && inode->attr.id == id)
		return pin;
	close_fd(&pin);
	return -ESTALE;
}

int scene_pin(struct scene *scene, const struct spot *spot)
{
	struct inode inode;
	return pin_found(export_of(scene), spot->folder, spot->name, spot->place->path, spot->found.attr.id,
			 &inode);
}

int scene_open_to_write(struct scene *scene, const struct spot *spot)
{
	const struct attr *attr = &spot->found.attr;
	auto_fd pin = scene_pin(scene, spot);
	if (pin < 0)
		return pin;
	int flags = O_WRONLY | O_NONBLOCK | O_CLOEXEC, fd = open(fd_path(pin).text, flags);
	if (fd >= 0 || errno != EACCES || !scene->forced || attr->mode & S_IWUSR)
		return fd < 0 ? -errno : fd;
	int error = lend(scene, pin, spot->place->path, attr);
	if (!error && (fd = open(fd_path(pin).text, flags)) < 0)
		error = -errno;
	chmod(fd_path(pin).text, attr->mode & ALLPERMS);
	logbook_repaid(scene->shop->logbook);
	return error ? error : fd;
}

static void repay_loan(void *export, const char *path, uint64_t id, uint32_t mode)
{
	struct inode inode;
	const char *name;
	auto_fd folder = export_open_parent(export, path, &inode, &name);
	auto_fd pin = folder < 0 ? -1 : pin_found(export, folder, name, path, id, &inode);
	if (pin >= 0 && inode.attr.mode == (mode | S_IWUSR))
		chmod(fd_path(pin).text, mode & ALLPERMS);
}

void scene_repay_loans(struct workshop *shop)
{
	logbook_each_loan(shop->logbook, repay_loan, names_export(shop->names));
	logbook_repaid(shop->logbook);
}

static void close_spot(struct scene *scene, struct spot *spot)
{
	repay(scene, spot);
	close_fd(&spot->folder);
	close_fd(&spot->pin);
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
		utimensat(spot->folder, ".", times, 0);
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
	bool seen = !export_stat(export_of(scene), spot->folder, "", spot->folder_path, &inode);
	return seen ? inode.attr : spot->parent.attr;
}

/* What was found at `spot`, now that it has lost that name. */
static struct attr departed(struct scene *scene, struct spot *spot)
{
	struct inode inode;
	struct attr attr = spot->found.attr;
	if (spot->pin >= 0 && !export_stat(export_of(scene), spot->pin, "", spot->place->path, &inode)) {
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

static void note_folder(struct scene *scene, const struct spot *spot, const struct attr *attr)
{
	tell_self(scene, attr);
	dirty_add(&scene->shop->dirty, spot->folder, ".", attr);
}

/* Its maker takes a new folder to be empty and under promise, and must be told if it is not. */
static void watch_newborn(struct scene *scene, const struct inode *inode)
{
	struct names *names = scene->shop->names;
	const char *path = scene->change->to.path;
	struct scan scan = {0};
	auto_fd fd = openat(scene->to.folder, scene->to.name, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	struct folder *folder = fd < 0 ? NULL : names_promise(names, fd, inode, 0, path);
	if (folder && folder->watch != UNWATCHED && !scan_folder(names, fd, path, 0, &scan))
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
	tell_entry(scene, home, &now->attr);
	if (kind == CHANGE_RENAME) {
		struct inode left;
		look(scene, &scene->from, &left);
		tell_entry(scene, &scene->from, &left.attr);
	}
	if (kind == CHANGE_RENAME || kind == CHANGE_REMOVE)
		note_folder(scene, &scene->from, &result->from_folder);
	if (scene->to.place)
		note_folder(scene, &scene->to, &result->to_folder);
	if (S_ISDIR(now->attr.mode) && now->attr.id == result->subject.id)
		follow_folder(scene, now);
}

int scene_conclude(struct scene *scene)
{
	finish_folders(scene);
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
	bool still_ours =
		now.attr.id && (!result.subject.id || now.attr.id == result.subject.id || !now.traits.stable);
	if (scene->change->kind == CHANGE_REMOVE)
		result.subject = departed(scene, &scene->from);
	else if (still_ours)
		result.subject = now.attr;
	if (scene->to.found.attr.id)
		result.victim = departed(scene, &scene->to);
	if (!result.subject.id)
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
	if (find(scene, spot) || now->id != before.id || now->version == before.version)
		return;
	names_tell_result(scene->shop->names, scene->shop->device, NEWS_TORN,
			  &(struct result){.change = scene->change->id, .subject = *now});
	tell_entry(scene, spot, now);
}
