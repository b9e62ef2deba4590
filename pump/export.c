#include "pump/export.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/openat2.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/files.h"
#include "common/log.h"

enum { MOUNTS_REMEMBERED = 16 };

struct mount {
	uint64_t device;
	int64_t good_until; /* device numbers are handed out again */
	struct traits traits;
};

struct export
{
	char *path, *state;
	GArray *shelter; /* struct statx of the state folder, and of each folder above it */
	uid_t user;
	pthread_mutex_t lock; /* guards all below */
	struct statx root;
	struct traits traits;
	uint64_t fingerprint; /* of the root, in terms that outlast a reboot */
	unsigned generation;
	struct mount mounts[MOUNTS_REMEMBERED];
};

char *path_join(const char *path, const char *name)
{
	return g_strconcat(path, *path ? "/" : "", name, NULL);
}

struct fd_path fd_path(int fd)
{
	struct fd_path path;
	snprintf(path.text, sizeof path.text, "/proc/self/fd/%d", fd);
	return path;
}

/* `name` is one component, so before Linux 5.6 O_NOFOLLOW alone confines it as well. */
static int open_beneath(int folder, const char *name, int flags)
{
	struct open_how how = {.flags = flags | O_NOFOLLOW | O_CLOEXEC,
			       .resolve = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS};
	if (!(flags & O_PATH))
		how.flags |= O_LARGEFILE;
	int fd = (int)syscall(SYS_openat2, folder, name, &how, sizeof how);
	if (fd < 0 && errno == ENOSYS)
		fd = openat(folder, name, (int)how.flags);
	return fd < 0 ? -errno : fd;
}

int open_quietly(int folder, const char *name, int flags)
{
	flags |= O_RDONLY | O_NONBLOCK | O_NOCTTY;
	int fd = open_beneath(folder, name, flags | O_NOATIME);
	return fd == -EPERM ? open_beneath(folder, name, flags) : fd;
}

static bool has_entries(int folder)
{
	int fd = open_quietly(folder, ".", O_DIRECTORY);
	DIR *stream = fd < 0 ? NULL : fdopendir(fd);
	if (!stream) {
		close_fd(&fd);
		return false;
	}
	struct dirent *entry;
	while ((entry = readdir(stream)) && !name_is_valid(entry->d_name))
		continue;
	bool found = entry;
	closedir(stream);
	return found;
}

static char *fingerprint_path(const struct export *export)
{
	return g_build_filename(export->state, "root", NULL);
}

/* An empty folder in the root's place is most likely a bare mount point. Called with the lock. */
static int adopt_root(struct export *export, int fd, const struct statx *status)
{
	struct statfs volume;
	if (fstatfs(fd, &volume))
		return -errno;
	struct traits traits = traits_of(volume.f_type);
	g_autofree char *identity =
		g_strdup_printf("%" PRIu32 " %" PRIu64 " %" PRId64 ".%" PRIu32, (uint32_t)volume.f_type,
				(uint64_t)(traits.stable ? status->stx_ino : 0),
				(int64_t)status->stx_btime.tv_sec, status->stx_btime.tv_nsec);
	uint64_t fingerprint = hash_bytes(identity, strlen(identity));
	if (fingerprint != export->fingerprint) {
		if (export->fingerprint && !has_entries(fd))
			return -ENOMEDIUM;
		g_autofree char *path = fingerprint_path(export);
		g_autofree char *text = g_strdup_printf("1 %" PRIu64 "\n", fingerprint);
		int error = save_file(path, text, strlen(text));
		if (error)
			log_line("cannot write %s: %s", path, g_strerror(-error));
	}
	export->fingerprint = fingerprint;
	export->root = *status;
	export->traits = traits;
	export->generation++;
	return 0;
}

static bool is_state(const struct export *export, const struct statx *status)
{
	return inode_is(status, &g_array_index(export->shelter, struct statx, 0));
}

static int open_root(struct export *export, struct statx *status)
{
	int fd = open(export->path, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	if (fd < 0)
		return -errno;
	int error = inode_stat(fd, ".", status);
	if (!error && is_state(export, status))
		error = -EACCES;
	pthread_mutex_lock(&export->lock);
	if (!error && !inode_is(status, &export->root))
		error = adopt_root(export, fd, status);
	pthread_mutex_unlock(&export->lock);
	if (error)
		close_fd(&fd);
	return error ? error : fd;
}

int export_check(struct export *export, char **why)
{
	struct statx status;
	auto_fd fd = open_root(export, &status);
	if (fd == -ENOMEDIUM)
		return fail(why, -EHOSTDOWN,
			    "an empty folder has taken the place of %s; mount its disk again, or put a file "
			    "in it to serve it as it is",
			    export->path);
	return fd < 0 ? fail(why, -EHOSTDOWN, "the export %s is away: %s", export->path, g_strerror(-fd)) : 0;
}

unsigned export_generation(struct export *export)
{
	pthread_mutex_lock(&export->lock);
	unsigned generation = export->generation;
	pthread_mutex_unlock(&export->lock);
	return generation;
}

static struct traits traits_of_mount(struct export *export, int folder, const char *name, uint64_t device)
{
	struct mount *slot = &export->mounts[device % MOUNTS_REMEMBERED];
	pthread_mutex_lock(&export->lock);
	struct mount mount = *slot;
	pthread_mutex_unlock(&export->lock);
	if (mount.device == device && mount.good_until > clock_now())
		return mount.traits;
	struct statfs volume;
	auto_fd opened = *name ? open_beneath(folder, name, O_PATH) : -1;
	if (fstatfs(*name ? opened : folder, &volume))
		return (struct traits){0};
	mount = (struct mount){device, clock_now() + SECOND, traits_of(volume.f_type)};
	pthread_mutex_lock(&export->lock);
	*slot = mount;
	pthread_mutex_unlock(&export->lock);
	return mount.traits;
}

static bool is_unreadable(const struct export *export, int folder, const char *name,
			  const struct statx *status)
{
	if (!export->user || !(S_ISREG(status->stx_mode) || S_ISDIR(status->stx_mode)))
		return false;
	unsigned needed = S_ISDIR(status->stx_mode) ? R_OK | X_OK : R_OK;
	if (status->stx_uid == export->user)
		return (status->stx_mode >> 6 & needed) != needed;
	return faccessat(folder, *name ? name : fd_path(folder).text, (int)needed, 0) && errno == EACCES;
}

static void describe(struct export *export, int folder, const char *name, const char *path,
		     const struct statx *status, struct inode *inode)
{
	pthread_mutex_lock(&export->lock);
	struct statx root = export->root;
	inode->traits = export->traits;
	pthread_mutex_unlock(&export->lock);
	if (inode_device(status) != inode_device(&root))
		inode->traits = traits_of_mount(export, folder, name, inode_device(status));
	bool stable = inode->traits.stable;
	inode->attr = inode_attr(status, inode_id(status, &root, stable, path), stable);
	if (is_unreadable(export, folder, name, status))
		inode->attr.flags |= ATTR_UNREADABLE;
}

int export_stat(struct export *export, int folder, const char *name, const char *path, struct inode *inode)
{
	struct statx status;
	int error =
		g_str_has_prefix(name, TEMPORARY_PREFIX) ? EXPORT_HIDDEN : inode_stat(folder, name, &status);
	if (error || is_state(export, &status))
		return error ? error : EXPORT_HIDDEN;
	describe(export, folder, name, path, &status, inode);
	if (!S_ISLNK(status.stx_mode))
		return 0;
	ssize_t length = readlinkat(folder, name, inode->target, TARGET_MOST);
	if (length < 0)
		return errno == EINVAL ? -ENOENT
				       : -errno; /* it was replaced just now, and news will follow */
	inode->target[length] = '\0';
	inode->attr.target = inode->target;
	return 0;
}

static int stale_if_missing(int error)
{
	bool missing = error == -ENOENT || error == -ENOTDIR || error == -ELOOP || error == EXPORT_HIDDEN;
	return missing ? -ESTALE : error;
}

/* Goes step by step, as the state folder must be known by its identity wherever it has been moved. */
int export_open_folder(struct export *export, const char *path, struct inode *folder)
{
	if (!path_is_valid(path))
		return -ESTALE;
	struct statx status = {0};
	int fd = open_root(export, &status);
	if (fd < 0)
		return -EHOSTDOWN;
	for (const char *rest = path; *rest;) {
		char name[NAME_MOST + 1];
		size_t length = strcspn(rest, "/");
		*(char *)mempcpy(name, rest, length) = '\0';
		rest += length + (rest[length] == '/');
		auto_fd above = fd;
		fd = open_beneath(above, name, O_PATH | O_DIRECTORY);
		int error = fd < 0 ? fd : inode_stat(fd, "", &status);
		if (error || is_state(export, &status)) {
			close_fd(&fd);
			return error ? stale_if_missing(error) : -ESTALE;
		}
	}
	describe(export, fd, "", path, &status, folder);
	return fd;
}

int export_open_parent(struct export *export, const char *path, struct inode *folder, const char **name)
{
	if (!path_is_valid(path))
		return -ESTALE;
	const char *slash = strrchr(path, '/');
	g_autofree char *above = g_strndup(path, slash ? slash - path : 0);
	*name = slash ? slash + 1 : *path ? path : ".";
	return export_open_folder(export, above, folder);
}

bool export_shelters_state(const struct export *export, int folder, const char *name)
{
	struct statx status;
	if (inode_stat(folder, name, &status))
		return false;
	for (guint i = 0; i < export->shelter->len; i++)
		if (inode_is(&status, &g_array_index(export->shelter, struct statx, i)))
			return true;
	return false;
}

int export_open_file(struct export *export, const char *path, uint64_t id, uint64_t version,
		     struct export_file *file)
{
	struct inode inode;
	const char *name;
	auto_fd folder = export_open_parent(export, path, &inode, &name);
	if (folder < 0)
		return folder;
	/* Merely opening a device or a FIFO can have effects, so look first. */
	int error = export_stat(export, folder, name, path, &inode);
	if (error || !S_ISREG(inode.attr.mode))
		return error ? stale_if_missing(error) : -ESTALE;
	int fd = open_quietly(folder, name, 0);
	error = fd < 0 ? fd : export_stat(export, fd, "", path, &inode);
	if (!error && (!S_ISREG(inode.attr.mode) || (inode.traits.stable && inode.attr.id != id) ||
		       (version && inode.attr.version != version)))
		error = -ESTALE;
	if (error) {
		close_fd(&fd);
		return stale_if_missing(error);
	}
	inode_settle(inode.attr.ctime);
	*file = (struct export_file){fd, inode.attr, inode.traits.local};
	return 0;
}

bool export_file_unchanged(G_GNUC_UNUSED struct export *export, const struct export_file *file)
{
	struct statx status;
	if (inode_stat(file->fd, "", &status))
		return false;
	struct attr now = inode_attr(&status, file->attr.id, true);
	return now.size == file->attr.size && now.mtime == file->attr.mtime && now.ctime == file->attr.ctime;
}

static int find_shelter(struct export *export, const char *state, char **why)
{
	g_autofree char *path = realpath(state, NULL);
	for (struct statx status; path && !inode_stat(AT_FDCWD, *path ? path : "/", &status);) {
		g_array_append_val(export->shelter, status);
		if (!*path)
			return 0;
		*strrchr(path, '/') = '\0';
	}
	return fail(why, -errno, "cannot use the state folder %s: %s", state, g_strerror(errno));
}

static int load_fingerprint(struct export *export, const char *state, char **why)
{
	g_autofree char *name =
		g_strdup_printf("%016" PRIx64, hash_bytes(export->path, strlen(export->path)));
	export->state = g_build_filename(state, "exports", name, NULL);
	if (g_mkdir_with_parents(export->state, 0700))
		return fail(why, -errno, "cannot make %s: %s", export->state, g_strerror(errno));
	g_autofree char *path = fingerprint_path(export);
	g_autofree char *text = NULL;
	char *rest;
	if (!g_file_get_contents(path, &text, NULL, NULL))
		return 0;
	if (g_ascii_strtoull(text, &rest, 10) > 1)
		return fail(why, -EPROTONOSUPPORT, "%s was written by a newer stagefs; upgrade this one",
			    path);
	export->fingerprint = g_ascii_strtoull(rest, NULL, 10);
	return 0;
}

static int locate(struct export *export, const char *directory, char **why)
{
	struct statx status;
	export->path = realpath(directory, NULL);
	auto_fd fd = export->path ? open(export->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
	int error = fd < 0 ? -errno : inode_stat(fd, ".", &status);
	if (error)
		return fail(why, error, "cannot export %s: %s; name a folder that you can read", directory,
			    g_strerror(-error));
	if (is_state(export, &status))
		return fail(why, -EINVAL,
			    "cannot export %s, which is the pump's own state; name another --state",
			    directory);
	return 0;
}

int export_new(const char *directory, const char *state, struct export **out, char **why)
{
	struct export *export = g_new0(struct export, 1);
	pthread_mutex_init(&export->lock, NULL);
	export->shelter = g_array_new(FALSE, FALSE, sizeof(struct statx));
	export->user = geteuid();
	int error = find_shelter(export, state, why);
	if (!error)
		error = locate(export, directory, why);
	if (!error)
		error = load_fingerprint(export, state, why);
	if (error)
		g_clear_pointer(&export, export_free);
	*out = export;
	return error;
}

void export_free(struct export *export)
{
	pthread_mutex_destroy(&export->lock);
	g_array_unref(export->shelter);
	g_free(export->path);
	g_free(export->state);
	g_free(export);
}

const char *export_path(const struct export *export)
{
	return export->path;
}

const char *export_state(const struct export *export)
{
	return export->state;
}
