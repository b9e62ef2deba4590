#include "pump/export/export.h"

#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"
#include "pump/export/excluded.h"

/* Returned by enter() when the volume manager's view of the mounts is out of date. */
enum { MOUNTS_MOVED = -EREMCHG };

struct export
{
	char *path, *state;
	GArray *state_ancestors; /* struct statx of the state folder, and of each folder above it */
	struct volume_manager *volumes;
	struct exclusions *exclusions;
};

char *path_join(const char *path, const char *name)
{
	return g_strconcat(path, *path ? "/" : "", name, NULL);
}

static bool is_state(const struct export *export, const struct statx *status)
{
	return inode_is_same(status, &g_array_index(export->state_ancestors, struct statx, 0));
}

static int open_root(struct export *export, struct statx *status, struct mounted_volume *volume)
{
	*volume = (struct mounted_volume){0};
	int fd = io_open_mount(NULL, AT_FDCWD, export->path);
	int error = fd < 0 ? fd : io_stat(fd, ".", status);
	if (!error)
		error = is_state(export, status)
				? -EACCES
				: volume_manager_enter_root(export->volumes, fd, status, volume);
	if (error)
		io_discard(&fd);
	return error ? error : fd;
}

int export_check(struct export *export, char **why)
{
	struct statx status;
	struct mounted_volume volume;
	auto_io fd = open_root(export, &status, &volume);
	if (fd == -ENODEV)
		return fail(
			why, -EHOSTDOWN,
			"the disk that holds %s is away; mount it again, or run 'stagefs-pump forget' on the "
			"desktop to serve what is there now",
			export->path);
	if (fd == -ENOMEDIUM)
		return fail(why, -EHOSTDOWN,
			    "an empty folder has taken the place of %s; mount its disk again, or put a file "
			    "in it to serve it as it is",
			    export->path);
	return fd < 0 ? fail(why, -EHOSTDOWN, "the export %s is away: %s", export->path, g_strerror(-fd)) : 0;
}

static int enter_mount(struct export *export, int folder, const char *name, const char *path,
		       const struct mount_point *mount, struct statx *status)
{
	if (mount->error)
		return mount->error;
	int fd = io_open_mount(mount->watchdog, folder, name);
	int error = fd < 0 ? fd : io_stat(fd, "", status);
	if (!error && inode_device(status) == mount->volume.device && status->stx_ino == mount->ino)
		return fd;
	io_discard(&fd);
	if (error == -EACCES || error == -EMFILE || error == -ENOMEM || error == -VOLUME_UNAVAILABLE)
		return error;
	volume_manager_invalidate(export->volumes, path);
	return MOUNTS_MOVED;
}

/*
 * Opens the subfolder `name`, which lies at `path`. Updates *volume if it is the top of another volume. An
 * unknown mount point fails with MOUNTS_MOVED, unless `mounts_reread` is set.
 */
static int enter(struct export *export, int folder, const char *name, const char *path, bool mounts_reread,
		 struct statx *status, struct mounted_volume *volume)
{
	struct mount_point mount;
	if (volume_manager_find_mount(export->volumes, path, &mount)) {
		*volume = mount.volume;
		return enter_mount(export, folder, name, path, &mount, status);
	}
	int fd = io_open(folder, name, O_PATH | O_DIRECTORY);
	int error = fd < 0 ? fd : io_stat(fd, "", status);
	if (!error && inode_is_mount_point(status) && !mounts_reread) {
		volume_manager_invalidate(export->volumes, NULL);
		error = MOUNTS_MOVED;
	}
	if (!error && inode_device(status) != volume->device)
		error = volume_manager_enter_subvolume(export->volumes, fd, path, status, volume);
	if (error)
		io_discard(&fd);
	return error ? error : fd;
}

static int enter_folder(struct export *export, int folder, const char *name, const char *path,
			struct statx *status, struct mounted_volume *volume)
{
	struct mounted_volume above = *volume;
	int fd = enter(export, folder, name, path, false, status, volume);
	if (fd != MOUNTS_MOVED)
		return fd;
	if (export_check(export, NULL))
		return -EHOSTDOWN;
	*volume = above;
	fd = enter(export, folder, name, path, true, status, volume);
	return fd == MOUNTS_MOVED ? -VOLUME_UNAVAILABLE : fd;
}

static int stat_other_volume(struct export *export, int folder, const char *name, const char *path,
			     struct inode_info *inode)
{
	struct statx status;
	auto_io fd = enter_folder(export, folder, name, path, &status, &inode->volume);
	if (fd < 0 || is_state(export, &status))
		return fd < 0 ? fd : EXPORT_HIDDEN;
	inode->attr = inode_describe(&inode->volume, fd, "", path, &status);
	volume_manager_note_top(export->volumes, path, &inode->attr);
	return 0;
}

static bool has_hex_after(const char *name, const char *prefix)
{
	enum { DIGITS_MIN = 16 };
	const char *rest = g_str_has_prefix(name, prefix) ? name + strlen(prefix) : "";
	return strlen(rest) >= DIGITS_MIN && !rest[strspn(rest, "0123456789abcdef")];
}

bool export_is_removed_file(const struct mounted_volume *volume, const char *name)
{
	return !volume->local && (has_hex_after(name, ".fuse_hidden") || has_hex_after(name, ".nfs"));
}

/* Whether a folder on the way to `path` ignores letter case. */
static bool passes_ignored_case(struct export *export, const char *path)
{
	struct statx status;
	struct mounted_volume volume;
	auto_io fd = open_root(export, &status, &volume);
	g_autofree char *so_far = g_strdup(path);
	for (size_t start = 0, end; fd >= 0; start = end + 1) {
		end = start + strcspn(path + start, "/");
		so_far[end] = '\0';
		if (folder_ignores_case(fd, so_far + start, volume.flags, volume.local))
			return true;
		if (!path[end])
			return false;
		auto_io above = fd;
		fd = enter_folder(export, above, so_far + start, so_far, &status, &volume);
		so_far[end] = '/';
	}
	/* If in doubt, hide it. An absent volume reports itself to the caller. */
	return fd != -VOLUME_UNAVAILABLE && fd != -EHOSTDOWN;
}

bool export_excludes(struct export *export, const char *path)
{
	return exclusions_match(export->exclusions, path, true) &&
	       (exclusions_match(export->exclusions, path, false) || passes_ignored_case(export, path));
}

bool export_is_alias(const struct export *export, const struct mounted_volume *volume, int folder,
		     const char *name)
{
	return export->exclusions &&
	       (!volume->local || volume->flags & VOLUME_IGNORES_CASE || !volume->keeps_inodes) &&
	       is_short_alias(folder, name);
}

int export_stat(struct export *export, struct mounted_volume volume, int folder, const char *name,
		const char *path, struct inode_info *inode)
{
	struct statx status;
	struct mount_point mount;
	bool is_entry = name_is_valid(name);
	inode->volume = volume;
	if (is_entry && export_excludes(export, path))
		return EXPORT_HIDDEN;
	if (is_entry && volume_manager_find_mount(export->volumes, path, &mount))
		return stat_other_volume(export, folder, name, path, inode);
	int error = g_str_has_prefix(name, TEMPORARY_PREFIX) || export_is_removed_file(&volume, name)
			    ? EXPORT_HIDDEN
			    : io_stat(folder, name, &status);
	if (error || is_state(export, &status))
		return error ? error : EXPORT_HIDDEN;
	if (is_entry && S_ISDIR(status.stx_mode) &&
	    (inode_device(&status) != volume.device || inode_is_mount_point(&status)))
		return stat_other_volume(export, folder, name, path, inode);
	inode->attr = inode_describe(&volume, folder, name, path, &status);
	if (!S_ISLNK(status.stx_mode))
		return 0;
	ssize_t length = io_readlink(folder, name, inode->target, TARGET_LENGTH_MAX);
	/* sshfs refuses to read a link that leads out of it. The folder must still be listed. */
	if (length == -EPERM || length == -EACCES) {
		inode->attr.flags |= ATTR_UNREADABLE;
		return 0;
	}
	if (length < 0) /* EINVAL: it has just been replaced, and a callback will follow */
		return length == -EINVAL ? -ENOENT : (int)length;
	inode->target[length] = '\0';
	inode->attr.target = inode->target;
	return 0;
}

bool export_has_spelling(const struct mounted_volume *volume, int folder, const char *name)
{
	return !(volume->flags & VOLUME_IGNORES_CASE) || folder_lists(folder, name);
}

static int stale_if_missing(int error)
{
	bool missing = error == -ENOENT || error == -ENOTDIR || error == -ELOOP || error == EXPORT_HIDDEN;
	return missing ? -ESTALE : error;
}

/* Opens one component at a time, to recognise the state folder by its inode even if it has been moved. */
int export_open_folder(struct export *export, const char *path, struct inode_info *folder)
{
	if (!path_is_valid(path) || export_excludes(export, path))
		return -ESTALE;
	struct statx status = {0};
	int fd = open_root(export, &status, &folder->volume);
	if (fd < 0)
		return -EHOSTDOWN;
	g_autofree char *so_far = g_strdup(path);
	for (size_t start = 0, end; path[start]; start = end + (path[end] == '/')) {
		end = start + strcspn(path + start, "/");
		so_far[end] = '\0';
		auto_io above = fd;
		if (export_is_alias(export, &folder->volume, above, so_far + start))
			return -ESTALE;
		fd = enter_folder(export, above, so_far + start, so_far, &status, &folder->volume);
		so_far[end] = path[end];
		if (fd < 0)
			return stale_if_missing(fd);
		if (is_state(export, &status)) {
			io_discard(&fd);
			return -ESTALE;
		}
	}
	folder->attr = inode_describe(&folder->volume, fd, "", path, &status);
	return fd;
}

int export_open_parent(struct export *export, const char *path, struct inode_info *folder, const char **name)
{
	if (!path_is_valid(path))
		return -ESTALE;
	const char *slash = strrchr(path, '/');
	g_autofree char *above = g_strndup(path, slash ? slash - path : 0);
	*name = slash ? slash + 1 : *path ? path : ".";
	int fd = export_open_folder(export, above, folder);
	if (fd < 0 || !export_is_alias(export, &folder->volume, fd, *name))
		return fd;
	io_discard(&fd);
	return -ESTALE;
}

bool export_holds_state(const struct export *export, int folder, const char *name)
{
	struct statx status;
	if (io_stat(folder, name, &status))
		return false;
	for (guint i = 0; i < export->state_ancestors->len; i++)
		if (inode_is_same(&status, &g_array_index(export->state_ancestors, struct statx, i)))
			return true;
	return false;
}

int export_open_file(struct export *export, const char *path, uint64_t id, uint64_t version,
		     struct export_file *file)
{
	struct inode_info inode;
	const char *name;
	auto_io folder = export_open_parent(export, path, &inode, &name);
	if (folder < 0)
		return folder;
	/* Opening a device or a FIFO can have side effects, so check the type first. */
	int error = export_stat(export, inode.volume, folder, name, path, &inode);
	if (error || !S_ISREG(inode.attr.mode))
		return error ? stale_if_missing(error) : -ESTALE;
	int fd = io_open_to_read(folder, name, 0);
	error = fd < 0 ? fd : export_stat(export, inode.volume, fd, "", path, &inode);
	if (!error &&
	    (!S_ISREG(inode.attr.mode) ||
	     (volume_has_lasting_ids(&inode.volume) && !inode.volume.is_overlay && inode.attr.id != id) ||
	     (version && inode.attr.version != version)))
		error = -ESTALE;
	if (error) {
		io_discard(&fd);
		return stale_if_missing(error);
	}
	inode_wait_for_tick(inode.attr.ctime);
	*file = (struct export_file){fd, inode.attr, inode.volume.local};
	return 0;
}

bool export_file_unchanged(G_GNUC_UNUSED struct export *export, const struct export_file *file)
{
	struct statx status;
	if (io_stat(file->fd, "", &status))
		return false;
	struct attr now = inode_attr(&status, file->attr.id);
	return now.size == file->attr.size && now.mtime == file->attr.mtime && now.ctime == file->attr.ctime;
}

static int find_state_ancestors(struct export *export, const char *state, char **why)
{
	g_autofree char *path = realpath(state, NULL);
	for (struct statx status; path && !io_stat(AT_FDCWD, *path ? path : "/", &status);) {
		g_array_append_val(export->state_ancestors, status);
		if (!*path)
			return 0;
		*strrchr(path, '/') = '\0';
	}
	return fail(why, -errno, "cannot use the state folder %s: %s", state, g_strerror(errno));
}

static int make_state(struct export *export, const char *state, char **why)
{
	g_autofree char *name =
		g_strdup_printf("%016" PRIx64, hash_bytes(export->path, strlen(export->path)));
	export->state = g_build_filename(state, "exports", name, NULL);
	if (g_mkdir_with_parents(export->state, 0700))
		return fail(why, -errno, "cannot make %s: %s", export->state, g_strerror(errno));
	return 0;
}

static int locate(struct export *export, const char *directory, char **why)
{
	struct statx status;
	export->path = realpath(directory, NULL);
	auto_fd fd = export->path ? open(export->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
	int error = fd < 0 ? -errno : io_stat(fd, ".", &status);
	if (error)
		return fail(why, error, "cannot export %s: %s; name a folder that you can read", directory,
			    g_strerror(-error));
	if (is_state(export, &status))
		return fail(why, -EINVAL,
			    "cannot export %s, which is the pump's own state; name another --state",
			    directory);
	return 0;
}

int export_new(const struct export_settings *settings, struct export **out, char **why)
{
	struct export *export = g_new0(struct export, 1);
	export->state_ancestors = g_array_new(FALSE, FALSE, sizeof(struct statx));
	int error = find_state_ancestors(export, settings->state, why);
	if (!error)
		error = locate(export, settings->directory, why);
	if (!error)
		error = excluded_compile(settings->exclude, settings->directory, export->path,
					 &export->exclusions, why);
	if (!error)
		error = make_state(export, settings->state, why);
	if (!error)
		error = volume_manager_new(
			&(struct volume_manager_settings){export->path, export->state, settings->read_only,
							  settings->volumes_changed, settings->context,
							  export->exclusions},
			&export->volumes, why);
	if (error)
		g_clear_pointer(&export, export_free);
	*out = export;
	return error;
}

void export_free(struct export *export)
{
	g_clear_pointer(&export->volumes, volume_manager_free);
	exclusions_free(export->exclusions);
	g_array_unref(export->state_ancestors);
	g_free(export->path);
	g_free(export->state);
	g_free(export);
}

struct volume_manager *export_volumes(const struct export *export)
{
	return export->volumes;
}

const struct exclusions *export_exclusions(const struct export *export)
{
	return export->exclusions;
}

const char *export_path(const struct export *export)
{
	return export->path;
}

const char *export_state(const struct export *export)
{
	return export->state;
}

char *device_folder_in(const char *export_state, uint64_t device)
{
	return g_strdup_printf("%s/%016" PRIx64, export_state, device);
}

char *export_device_folder(const struct export *export, uint64_t device)
{
	return device_folder_in(export->state, device);
}
