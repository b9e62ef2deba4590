#include "surrogate/store/disk.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sodium.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/folder_lock.h"
#include "common/base/log.h"
#include "common/base/units.h"
#include "common/proto/surrogate_auth.h"

#define FOLDER_PREFIX "stagefs-v1-"
#define PART_PREFIX "part-"

enum { VICTIMS_MAX = 4096 };

struct disk {
	char *path;
	atomic_int fd; /* of the folder, holding its lock */
};

struct disk_scan {
	DIR *folder; /* NULL if it is missing */
	const char *name;
};

/* A path relative to --dir, in a struct so that it can be returned by value. */
struct blob_path {
	char text[sizeof FOLDER_PREFIX + 2 * SURROGATE_ID_SIZE + 1 + 2 * BLOB_HASH_SIZE];
};

static struct blob_path folder_path(const uint8_t *id)
{
	struct blob_path path = {FOLDER_PREFIX};
	sodium_bin2hex(path.text + strlen(FOLDER_PREFIX), 2 * SURROGATE_ID_SIZE + 1, id, SURROGATE_ID_SIZE);
	return path;
}

static struct blob_path blob_path(const uint8_t *id, const uint8_t *hash)
{
	struct blob_path path = folder_path(id);
	size_t length = g_strlcat(path.text, "/", sizeof path.text);
	sodium_bin2hex(path.text + length, sizeof path.text - length, hash, BLOB_HASH_SIZE);
	return path;
}

static struct blob_path temporary_path(const uint8_t *id, uint64_t serial)
{
	struct blob_path path = folder_path(id);
	size_t length = strlen(path.text);
	snprintf(path.text + length, sizeof path.text - length, "/" PART_PREFIX "%016" PRIx64, serial);
	return path;
}

static bool name_matches(const char *name, const char *prefix, uint8_t *bytes, size_t size)
{
	const char *rest =
		g_str_has_prefix(name, prefix) ? parse_hex(name + strlen(prefix), bytes, size) : NULL;
	return rest && !*rest;
}

static DIR *open_folder(struct disk *disk, const char *path)
{
	int fd = openat(disk->fd, path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	DIR *folder = fd < 0 ? NULL : fdopendir(fd);
	if (!folder)
		close_fd(&fd);
	return folder;
}

void disk_remove_all(struct disk *disk, const uint8_t *id)
{
	DIR *folder = open_folder(disk, folder_path(id).text);
	if (!folder)
		return;
	uint8_t bytes[BLOB_HASH_SIZE];
	for (struct dirent *entry; (entry = readdir(folder));)
		if (name_matches(entry->d_name, "", bytes, BLOB_HASH_SIZE) ||
		    name_matches(entry->d_name, PART_PREFIX, bytes, sizeof(uint64_t)))
			unlinkat(dirfd(folder), entry->d_name, 0);
	closedir(folder);
	unlinkat(disk->fd, folder_path(id).text, AT_REMOVEDIR);
}

static void remove_every_registration(struct disk *disk)
{
	DIR *top = open_folder(disk, ".");
	if (!top)
		return;
	uint8_t id[SURROGATE_ID_SIZE];
	for (struct dirent *entry; (entry = readdir(top));)
		if (name_matches(entry->d_name, FOLDER_PREFIX, id, sizeof id))
			disk_remove_all(disk, id);
	closedir(top);
}

int disk_open(const char *path, struct disk **opened, char **why)
{
	int fd = lock_folder_on_host(path, why);
	if (fd < 0)
		return fd;
	if (faccessat(fd, ".", W_OK | X_OK, AT_EACCESS)) {
		close_fd(&fd);
		return fail(why, -EACCES, "cannot write in the folder %s: %s; name another with --dir", path,
			    g_strerror(errno));
	}
	struct disk *disk = *opened = g_new0(struct disk, 1);
	disk->path = g_strdup(path);
	disk->fd = fd;
	remove_every_registration(disk);
	return 0;
}

void disk_close(struct disk *disk)
{
	remove_every_registration(disk);
	close(disk->fd);
	g_free(disk->path);
	g_free(disk);
}

uint64_t disk_room(struct disk *disk)
{
	struct statvfs status;
	/* Some file systems report no sizes. Assume plenty; a write that fails is still refused cleanly. */
	if (fstatvfs(disk->fd, &status) || !status.f_blocks)
		return MIB * MIB;
	uint64_t available = (uint64_t)status.f_bavail * status.f_frsize;
	uint64_t margin = MIN((uint64_t)status.f_blocks * status.f_frsize / 20, 256 * MIB);
	return available - MIN(available, margin);
}

static bool is_blob(const struct stat *status)
{
	return S_ISREG(status->st_mode) && status->st_size > 0 && status->st_size <= BLOB_MAX;
}

int disk_open_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash, uint32_t *size)
{
	/* O_NONBLOCK does nothing to a regular file, and keeps a FIFO from stopping the server. */
	int fd = openat(disk->fd, blob_path(id, hash).text, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
	if (fd < 0)
		return errno == ELOOP ? -ENOENT : -errno;
	struct stat status;
	if (fstat(fd, &status) || !is_blob(&status)) {
		close(fd);
		return -ENOENT;
	}
	*size = status.st_size;
	return fd;
}

uint32_t disk_blob_size(struct disk *disk, const uint8_t *id, const uint8_t *hash)
{
	struct stat status;
	if (fstatat(disk->fd, blob_path(id, hash).text, &status, AT_SYMLINK_NOFOLLOW) || !is_blob(&status))
		return 0;
	return status.st_size;
}

static int make_folder(struct disk *disk, const uint8_t *id)
{
	if (!mkdirat(disk->fd, folder_path(id).text, 0700))
		return 0;
	if (errno != ENOENT)
		return -errno;
	/* --dir itself was deleted. The old descriptor stays open, as disk_remove_all may be using it. */
	int fd = lock_folder_on_host(disk->path, NULL);
	if (fd < 0)
		return fd;
	disk->fd = fd;
	return mkdirat(disk->fd, folder_path(id).text, 0700) ? -errno : 0;
}

int disk_create_temporary(struct disk *disk, const uint8_t *id, uint64_t serial)
{
	const int flags = O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC;
	int fd = openat(disk->fd, temporary_path(id, serial).text, flags, 0600);
	if (fd < 0 && errno == ENOENT) {
		int error = make_folder(disk, id);
		if (error)
			return error;
		fd = openat(disk->fd, temporary_path(id, serial).text, flags, 0600);
	}
	return fd < 0 ? -errno : fd;
}

int disk_publish(struct disk *disk, const uint8_t *id, uint64_t serial, const uint8_t *hash)
{
	return renameat(disk->fd, temporary_path(id, serial).text, disk->fd, blob_path(id, hash).text)
		       ? -errno
		       : 0;
}

void disk_remove_temporary(struct disk *disk, const uint8_t *id, uint64_t serial)
{
	unlinkat(disk->fd, temporary_path(id, serial).text, 0);
}

int disk_remove_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash)
{
	return unlinkat(disk->fd, blob_path(id, hash).text, 0) ? -errno : 0;
}

int64_t disk_stamp(struct disk *disk, const uint8_t *id)
{
	struct stat status;
	if (fstatat(disk->fd, folder_path(id).text, &status, AT_SYMLINK_NOFOLLOW))
		return 0;
	return clock_from_timespec(status.st_ctim);
}

int disk_scan_open(struct disk *disk, const uint8_t *id, struct disk_scan **scan)
{
	DIR *folder = open_folder(disk, folder_path(id).text);
	if (!folder && errno != ENOENT)
		return errno ? -errno : -EIO;
	*scan = g_new0(struct disk_scan, 1);
	(*scan)->folder = folder;
	return 0;
}

bool disk_scan_next(struct disk_scan *scan, uint8_t *hash)
{
	for (struct dirent *entry; scan->folder && (entry = readdir(scan->folder));) {
		scan->name = entry->d_name;
		if (name_matches(scan->name, "", hash, BLOB_HASH_SIZE))
			return true;
	}
	return false;
}

void disk_scan_free(struct disk_scan *scan)
{
	if (scan && scan->folder)
		closedir(scan->folder);
	g_free(scan);
}

struct found_blob {
	struct blob_name name;
	int64_t time;
};

static bool scan_next_found(struct disk_scan *scan, struct found_blob *found)
{
	struct stat status;
	while (scan && disk_scan_next(scan, found->name.hash))
		if (!fstatat(dirfd(scan->folder), scan->name, &status, AT_SYMLINK_NOFOLLOW) &&
		    is_blob(&status)) {
			found->name.size = status.st_size;
			found->time = clock_from_timespec(status.st_mtim);
			return true;
		}
	return false;
}

int disk_count(struct disk *disk, const uint8_t *id, struct disk_usage *usage)
{
	struct disk_scan *scan = NULL;
	int error = disk_scan_open(disk, id, &scan);
	*usage = (struct disk_usage){0};
	for (struct found_blob found; scan_next_found(scan, &found); usage->blobs++)
		usage->bytes += surrogate_charge(found.name.size);
	disk_scan_free(scan);
	return error;
}

static int newest_first(const void *a, const void *b)
{
	const struct found_blob *first = a, *second = b;
	return (first->time < second->time) - (first->time > second->time);
}

static void keep_newest(GArray *victims)
{
	g_array_sort(victims, newest_first);
	g_array_set_size(victims, MIN(victims->len, VICTIMS_MAX));
}

struct disk_usage disk_remove_newest(struct disk *disk, const uint8_t *id, uint64_t bytes)
{
	struct disk_usage gone = {0};
	struct disk_scan *scan = NULL;
	if (disk_scan_open(disk, id, &scan))
		return gone;
	g_autoptr(GArray) victims = g_array_new(FALSE, FALSE, sizeof(struct found_blob));
	for (struct found_blob found; scan_next_found(scan, &found);)
		if (g_array_append_val(victims, found)->len == 2 * VICTIMS_MAX)
			keep_newest(victims);
	disk_scan_free(scan);
	keep_newest(victims);
	for (guint i = 0; i < victims->len && gone.bytes < bytes; i++) {
		const struct blob_name *name = &g_array_index(victims, struct found_blob, i).name;
		if (disk_remove_blob(disk, id, name->hash))
			continue;
		gone.bytes += surrogate_charge(name->size);
		gone.blobs++;
	}
	return gone;
}
