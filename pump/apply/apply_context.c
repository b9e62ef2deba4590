#include "pump/apply/apply_context.h"

#include <string.h>
#include <unistd.h>

#include "pump/volumes/user_xattrs.h"
#include "pump/watch/scan.h"

static struct export *export_of(const struct apply_context *apply)
{
	return tracker_export(apply->device_state->tracker);
}

static int resolve(struct intent_log *intent_log, const struct expected *stated, struct expected *resolved)
{
	*resolved = *stated;
	if (!stated->after)
		return 0;
	g_autoptr(GBytes) bytes = intent_log_result(intent_log, stated->after);
	struct attr subject = result_from(bytes).subject;
	*resolved = (struct expected){.id = subject.id, .version = subject.version};
	return subject.id ? 0 : -ECANCELED;
}

/* An id that comes from the path changes whenever a parent is renamed, so it cannot be checked. */
static bool is_expected_folder(const struct inode_info *inode, const struct expected *expected)
{
	return expected->id == inode->attr.id || (expected->id && !volume_has_lasting_ids(&inode->volume));
}

bool change_entry_matches(const struct change_entry *entry, const struct expected *expected)
{
	const struct attr *found = &entry->found.attr;
	if (!found->id)
		return !expected->id && !expected->version;
	return S_ISDIR(found->mode) ? is_expected_folder(&entry->found, expected)
				    : found->version == expected->version;
}

static bool changes_names(const struct change *change)
{
	return change->kind != CHANGE_STORE && change->kind != CHANGE_SETATTR;
}

static bool moves_subject(const struct change *change)
{
	return change->kind == CHANGE_RENAME || change->kind == CHANGE_EXCHANGE;
}

static int look(struct apply_context *apply, struct change_entry *entry, struct inode_info *inode)
{
	int error = export_stat(export_of(apply), entry->parent.volume, entry->folder, entry->name,
				entry->place->path, inode);
	if (error)
		inode->attr = (struct attr){0};
	return error == EXPORT_HIDDEN ? -EACCES : error == -ENOENT ? 0 : error;
}

static int find(struct apply_context *apply, struct change_entry *entry)
{
	int error = look(apply, entry, &entry->found);
	const struct attr *found = &entry->found.attr;
	/* Until the file is opened, a network file system may answer from its cache and hide a conflict. */
	auto_io fd = S_ISREG(found->mode) && !entry->found.volume.local
			     ? io_open_to_read(entry->folder, entry->name, 0)
			     : -1;
	if (fd >= 0)
		error = export_stat(export_of(apply), entry->found.volume, fd, "", entry->place->path,
				    &entry->found);
	io_discard(&entry->path_fd);
	if (found->nlink > 1 && !S_ISDIR(found->mode))
		entry->path_fd = io_open(entry->folder, entry->name, O_PATH);
	return !error && tracker_masked_attr(apply->device_state->tracker, found->id) ? -ESTALE : error;
}

static int open_entry(struct apply_context *apply, struct change_entry *entry,
		      const struct change_path *place)
{
	struct expected folder;
	const char *path = place->path, *slash = strrchr(path, '/');
	entry->place = place;
	entry->name = slash ? slash + 1 : *path ? path : ".";
	entry->folder_path = g_strndup(path, slash ? slash - path : 0);
	if (!*path && apply->change->kind != CHANGE_SETATTR)
		return -EBUSY;
	if (exclusions_match(export_exclusions(export_of(apply)), path, false))
		return -EACCES;
	int error = resolve(apply->device_state->intent_log, &place->folder, &folder);
	if (error)
		return error;
	entry->folder = tracker_open_folder(apply->device_state->tracker, entry->folder_path, &entry->parent);
	if (entry->folder < 0)
		return entry->folder;
	if (export_is_alias(export_of(apply), &entry->parent.volume, entry->folder, entry->name))
		return -EACCES;
	bool matters = changes_names(apply->change) || (*path && folder.id);
	return matters && !is_expected_folder(&entry->parent, &folder) ? -ESTALE : find(apply, entry);
}

/* Where case is ignored, the new name of `mv img.jpg IMG.jpg` leads to the subject itself. */
static void allow_for_case(struct apply_context *apply)
{
	struct change_entry *from = &apply->from, *to = &apply->to;
	apply->case_only =
		apply->change->kind == CHANGE_RENAME && to->parent.volume.flags & VOLUME_IGNORES_CASE &&
		from->parent.attr.id == to->parent.attr.id && names_match_ignoring_case(from->name, to->name);
	if (!apply->case_only)
		return;
	struct change_entry *absent =
		export_has_spelling(&to->parent.volume, to->folder, to->name) ? from : to;
	absent->found.attr = (struct attr){0};
}

int apply_context_open(struct apply_context *apply, struct device_state *device_state,
		       const struct intent *intent)
{
	const struct change *change = &intent->change;
	*apply = (struct apply_context){
		.device_state = device_state,
		.intent = intent,
		.change = change,
		.outages = io_outages(),
		.forced = change->flags & CHANGE_FORCE,
		.from = {.folder = -1, .path_fd = -1},
		.to = {.folder = -1, .path_fd = -1},
	};
	bool has_from = change->kind != CHANGE_CREATE;
	bool has_victim = change->kind == CHANGE_CREATE || moves_subject(change);
	int error = has_from ? resolve(device_state->intent_log, &change->subject, &apply->subject) : 0;
	if (!error && has_victim)
		error = resolve(device_state->intent_log, &change->victim, &apply->victim);
	if (!error && (has_victim || change->kind == CHANGE_LINK))
		error = open_entry(apply, &apply->to, &change->to);
	if (!error && has_from)
		error = open_entry(apply, &apply->from, &change->from);
	if (!error && apply->to.place)
		error = exclusions_check_placing(export_exclusions(export_of(apply)),
						 has_from ? apply->from.found.attr.mode : change->mode,
						 has_from ? change->from.path : NULL, change->to.path);
	if (!error && change->kind == CHANGE_EXCHANGE)
		error = exclusions_check_placing(export_exclusions(export_of(apply)),
						 apply->to.found.attr.mode, change->to.path,
						 change->from.path);
	if (!error)
		allow_for_case(apply);
	return error;
}

bool apply_context_is_interrupted(const struct apply_context *apply)
{
	return io_outages() != apply->outages;
}

int apply_context_refresh(struct apply_context *apply, struct change_entry *entry)
{
	struct inode_info parent;
	auto_io fd = tracker_open_folder(apply->device_state->tracker, entry->folder_path, &parent);
	if (fd < 0 || parent.attr.id != entry->parent.attr.id)
		return fd < 0 ? fd : -ESTALE;
	/* On other volumes, our temporary name has changed the folder's mtime, so keep the earlier one. */
	if (parent.volume.local)
		entry->parent.attr = parent.attr;
	return find(apply, entry);
}

int apply_context_mark(struct apply_context *apply)
{
	struct result found = {
		.subject = apply->from.place ? apply->from.found.attr : apply->made,
		.victim = apply->to.found.attr,
		.from_folder = apply->from.parent.attr,
		.to_folder = apply->to.parent.attr,
	};
	return intent_log_mark(apply->device_state->intent_log, apply->intent, &found);
}

static int make_writable(struct apply_context *apply, int fd, const char *path, const struct attr *attr)
{
	int error = intent_log_save_mode(apply->device_state->intent_log, path, attr->id, attr->mode);
	return error ? error : io_chmod(fd, attr->mode | S_IWUSR);
}

int apply_context_make_folders_writable(struct apply_context *apply)
{
	struct change_entry *entries[] = {&apply->to, &apply->from};
	for (size_t i = 0; apply->forced && i < G_N_ELEMENTS(entries); i++) {
		struct change_entry *entry = entries[i];
		if (!entry->place || entry->parent.attr.mode & S_IWUSR ||
		    !io_access(entry->folder, ".", W_OK))
			continue;
		int error = make_writable(apply, entry->folder, entry->folder_path, &entry->parent.attr);
		if (error)
			return error;
		entry->made_writable = true;
	}
	return 0;
}

static void restore_folder_mode(struct apply_context *apply, struct change_entry *entry)
{
	if (!entry->made_writable)
		return;
	if (io_chmod(entry->folder, entry->parent.attr.mode) != -VOLUME_UNAVAILABLE)
		intent_log_forget_mode(apply->device_state->intent_log, entry->folder_path);
	entry->made_writable = false;
}

/* Opens `name` with O_PATH if it still has `id`. The caller sets inode->volume. */
static int open_found(struct export *export, int folder, const char *name, const char *path, uint64_t id,
		      struct inode_info *inode)
{
	struct mount_point mount;
	int path_fd = *path && volume_manager_find_mount(export_volumes(export), path, &mount)
			      ? io_open_mount(mount.watchdog, folder, name)
			      : io_open(folder, name, O_PATH);
	if (path_fd >= 0 && !export_stat(export, inode->volume, path_fd, "", path, inode) &&
	    inode->attr.id == id)
		return path_fd;
	io_discard(&path_fd);
	return -ESTALE;
}

int apply_context_open_path(struct apply_context *apply, const struct change_entry *entry)
{
	struct inode_info inode;
	inode.volume = entry->found.volume;
	return open_found(export_of(apply), entry->folder, entry->name, entry->place->path,
			  entry->found.attr.id, &inode);
}

int apply_context_open_to_write(struct apply_context *apply, const struct change_entry *entry)
{
	const struct attr *attr = &entry->found.attr;
	auto_io path_fd = apply_context_open_path(apply, entry);
	if (path_fd < 0)
		return path_fd;
	int fd = io_reopen(path_fd, O_WRONLY | O_NONBLOCK);
	if (fd != -EACCES || !apply->forced || attr->mode & S_IWUSR)
		return fd;
	int error = make_writable(apply, path_fd, entry->place->path, attr);
	fd = error ? error : io_reopen(path_fd, O_WRONLY | O_NONBLOCK);
	if (io_chmod(path_fd, attr->mode) != -VOLUME_UNAVAILABLE)
		intent_log_forget_mode(apply->device_state->intent_log, entry->place->path);
	return fd;
}

int apply_context_edit_xattrs(struct apply_context *apply, const struct change_entry *entry, int fd)
{
	const struct change *change = apply->change;
	const char *path = entry->place->path;
	struct reader edits = wire_reader(change->xattrs, change->xattrs_size);
	int error = user_xattrs_edit(fd, edits);
	bool may_force = apply->forced || change->kind != CHANGE_SETATTR || change->flags & CHANGE_SET_MODE;
	struct inode_info inode;
	if (error != -EACCES || !may_force ||
	    export_stat(export_of(apply), entry->found.attr.id ? entry->found.volume : entry->parent.volume,
			fd, "", path, &inode) ||
	    inode.attr.mode & S_IWUSR)
		return error;
	error = make_writable(apply, fd, path, &inode.attr);
	if (!error)
		error = user_xattrs_edit(fd, edits);
	if (io_chmod(fd, inode.attr.mode) != -VOLUME_UNAVAILABLE)
		intent_log_forget_mode(apply->device_state->intent_log, path);
	return error;
}

static bool restore_saved_mode(void *export, const char *path, uint64_t id, uint32_t mode)
{
	if (*path && export_excludes(export, path))
		return false;
	struct inode_info inode;
	const char *name;
	auto_io folder = export_open_parent(export, path, &inode, &name);
	int error = folder < 0 ? folder : export_stat(export, inode.volume, folder, name, path, &inode);
	auto_io path_fd = error ? error : open_found(export, folder, name, path, id, &inode);
	if (path_fd >= 0 && inode.attr.mode == (mode | S_IWUSR))
		error = io_chmod(path_fd, mode);
	return error != -VOLUME_UNAVAILABLE;
}

void apply_context_restore_modes(struct device_state *device_state)
{
	intent_log_restore_modes(device_state->intent_log, restore_saved_mode,
				 tracker_export(device_state->tracker));
}

static void close_entry(struct apply_context *apply, struct change_entry *entry)
{
	restore_folder_mode(apply, entry);
	io_discard(&entry->folder);
	io_discard(&entry->path_fd);
	g_free(entry->folder_path);
}

void apply_context_close(struct apply_context *apply)
{
	close_entry(apply, &apply->from);
	close_entry(apply, &apply->to);
}

static void set_folder_mtime(const struct change_entry *entry, int64_t mtime)
{
	struct timespec times[] = {{.tv_nsec = UTIME_OMIT},
				   clock_to_timespec(MAX(mtime, entry->parent.attr.mtime))};
	/* This fails in another user's folder, which then keeps the mtime that the kernel gave it. */
	if (entry->place)
		io_set_times(entry->folder, times);
}

static void finish_folders(struct apply_context *apply)
{
	const struct change *change = apply->change;
	bool same = apply->from.parent.attr.id == apply->to.parent.attr.id && moves_subject(change);
	if (change->kind == CHANGE_REMOVE || (moves_subject(change) && !same))
		set_folder_mtime(&apply->from, change->from.folder_mtime);
	set_folder_mtime(&apply->to,
			 MAX(change->to.folder_mtime, same ? change->from.folder_mtime : INT64_MIN));
	restore_folder_mode(apply, &apply->from);
	restore_folder_mode(apply, &apply->to);
}

static struct attr folder_now(struct apply_context *apply, struct change_entry *entry)
{
	struct inode_info inode;
	if (!entry->place || !*entry->place->path)
		return (struct attr){0};
	bool seen = !export_stat(export_of(apply), entry->parent.volume, entry->folder, "",
				 entry->folder_path, &inode);
	return seen ? inode.attr : entry->parent.attr;
}

/* The attributes of the file found at `entry`, now that it has lost that name. */
static struct attr attr_after_unlink(struct apply_context *apply, struct change_entry *entry)
{
	struct inode_info inode;
	struct attr attr = entry->found.attr;
	if (entry->path_fd >= 0 && !export_stat(export_of(apply), entry->found.volume, entry->path_fd, "",
						entry->place->path, &inode)) {
		inode.attr.target = attr.target;
		return inode.attr;
	}
	attr.nlink = S_ISDIR(attr.mode) || !attr.nlink ? 0 : attr.nlink - 1;
	return attr;
}

static void notify_entry(struct apply_context *apply, const struct change_entry *entry,
			 const struct attr *attr)
{
	if (*entry->place->path)
		tracker_notify(apply->device_state->tracker,
			       &(struct callback){.kind = CALLBACK_ENTRY,
						  .folder = entry->parent.attr.id,
						  .name = entry->name,
						  .attr = *attr});
}

static void notify_self(struct apply_context *apply, const struct attr *attr)
{
	tracker_notify(apply->device_state->tracker,
		       &(struct callback){.kind = CALLBACK_SELF, .folder = attr->id, .attr = *attr});
}

static void mark_folders_dirty(struct apply_context *apply)
{
	if (moves_subject(apply->change) || apply->change->kind == CHANGE_REMOVE)
		dirty_add(&apply->device_state->dirty, apply->from.folder, ".", &apply->from.parent);
	if (apply->to.place)
		dirty_add(&apply->device_state->dirty, apply->to.folder, ".", &apply->to.parent);
}

/* The client that made a folder assumes that it is empty and watched. If it is not, end the promise. */
static void watch_new_folder(struct apply_context *apply, const struct inode_info *inode)
{
	struct tracker *tracker = apply->device_state->tracker;
	const char *path = apply->change->to.path;
	struct folder_scan scan = {0};
	auto_io fd = io_open(apply->to.folder, apply->to.name, O_PATH | O_DIRECTORY);
	struct folder *folder = fd < 0 ? NULL : tracker_promise(tracker, fd, inode, 0, path);
	if (folder && folder->watch != UNWATCHED && !scan_folder(tracker, &inode->volume, fd, path, 0, &scan))
		folder->digest = DIGEST_EMPTY;
	else
		tracker_notify(tracker,
			       &(struct callback){.kind = CALLBACK_LAPSED, .folder = inode->attr.id});
	scan_clear(&scan);
}

static void follow_folder(struct apply_context *apply, const struct inode_info *inode)
{
	struct folder *tracked = folders_find(tracker_folders(apply->device_state->tracker), inode->attr.id);
	if (apply->change->kind == CHANGE_CREATE)
		watch_new_folder(apply, inode);
	else if (apply->change->kind == CHANGE_SETATTR)
		notify_self(apply, &inode->attr);
	else if (tracked)
		folders_move(tracked, apply->to.parent.attr.id, apply->to.name);
}

/* Reports what a rename or an exchange has left at `from`. */
static void notify_left(struct apply_context *apply)
{
	struct inode_info left;
	left.attr = (struct attr){0};
	if (!apply->case_only)
		look(apply, &apply->from, &left);
	notify_entry(apply, &apply->from, &left.attr);
	struct folder *tracked =
		S_ISDIR(left.attr.mode)
			? folders_find(tracker_folders(apply->device_state->tracker), left.attr.id)
			: NULL;
	if (tracked)
		folders_move(tracked, apply->from.parent.attr.id, apply->from.name);
}

static void notify_change(struct apply_context *apply, const struct result *result,
			  const struct change_entry *entry, const struct inode_info *now)
{
	uint8_t kind = apply->change->kind;
	tracker_notify_result(apply->device_state->tracker, apply->device_state->device, CALLBACK_APPLIED,
			      result);
	/* With weak versions, new content can have the version of the old. */
	if (kind != CHANGE_SETATTR && S_ISREG(now->attr.mode) && now->volume.flags & VOLUME_WEAK_VERSIONS &&
	    now->attr.version == entry->found.attr.version)
		tracker_notify_others(apply->device_state->tracker, apply->device_state->device,
				      &(struct callback){.kind = CALLBACK_REWRITTEN,
							 .folder = entry->parent.attr.id,
							 .name = entry->name,
							 .attr = now->attr});
	notify_entry(apply, entry, &now->attr);
	if (moves_subject(apply->change))
		notify_left(apply);
	if (moves_subject(apply->change) || kind == CHANGE_REMOVE)
		notify_self(apply, &result->from_folder);
	if (apply->to.place)
		notify_self(apply, &result->to_folder);
	if (S_ISDIR(now->attr.mode) && now->attr.id == result->subject.id)
		follow_folder(apply, now);
}

/* The attributes of an exchange's victim, now at `from`. They may point into *inode. */
static struct attr attr_after_exchange(struct apply_context *apply, struct inode_info *inode)
{
	look(apply, &apply->from, inode);
	bool still_there =
		inode->attr.id == apply->to.found.attr.id || (inode->attr.id && inode->volume.is_overlay);
	return still_there ? inode->attr : apply->to.found.attr;
}

int apply_context_conclude(struct apply_context *apply)
{
	finish_folders(apply);
	mark_folders_dirty(apply);
	struct change_entry *entry = apply->to.place ? &apply->to : &apply->from;
	struct inode_info now, exchanged;
	look(apply, entry, &now);
	struct result result = {
		.change = apply->change->id,
		.subject = apply->from.place ? apply->from.found.attr : apply->made,
		.from_folder = folder_now(apply, &apply->from),
		.to_folder = folder_now(apply, &apply->to),
	};
	/* Another program may already have put something else under that name. */
	bool still_ours = now.attr.id && (!result.subject.id || now.attr.id == result.subject.id ||
					  !volume_has_lasting_ids(&now.volume) || now.volume.is_overlay);
	if (apply->change->kind == CHANGE_REMOVE)
		result.subject = attr_after_unlink(apply, &apply->from);
	else if (still_ours)
		result.subject = now.attr;
	if (apply->change->kind == CHANGE_EXCHANGE)
		result.victim = attr_after_exchange(apply, &exchanged);
	else if (apply->to.found.attr.id)
		result.victim = attr_after_unlink(apply, &apply->to);
	if (apply_context_is_interrupted(apply) || !result.subject.id)
		return -ESTALE;
	int error = intent_log_applied(apply->device_state->intent_log, apply->intent, &result);
	/* Notify even if that failed, or the watcher's callback would look like somebody else's edit. */
	notify_change(apply, &result, entry, &now);
	return error;
}

void apply_context_notify_torn(struct apply_context *apply, struct change_entry *entry)
{
	struct attr before = entry->found.attr;
	const struct attr *now = &entry->found.attr;
	if (find(apply, entry) || now->id != before.id ||
	    (now->version == before.version && !(entry->found.volume.flags & VOLUME_WEAK_VERSIONS)))
		return;
	tracker_notify_result(apply->device_state->tracker, apply->device_state->device, CALLBACK_TORN,
			      &(struct result){.change = apply->change->id, .subject = *now});
	notify_entry(apply, entry, now);
}
