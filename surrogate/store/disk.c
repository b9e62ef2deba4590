#include "surrogate/store/disk.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/magic.h>
#include <linux/openat2.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/folder_lock.h"
#include "common/base/log.h"
#include "common/base/units.h"
#include "surrogate/store/disk_private.h"

#ifndef RESOLVE_CACHED
#define RESOLVE_CACHED 0x20 /* Linux 5.12 */
#endif

enum { LINK_LOCKS = 64, VERIFIED_MAX = 128 * 1024 };

struct disk {
	char *path;
	atomic_int fd;	/* of the folder, holding its lock */
	bool local;	/* opening a file whose name is cached does not block */
	bool in_memory; /* nor does reading it */
	uint64_t first_serial;
	uint8_t fingerprint_key[crypto_shorthash_KEYBYTES];
	GMutex lock; /* guards the next two, and is never held across I/O */
	uint64_t next_serial;
	uint64_t *verified; /* fingerprints of blobs that matched their hash; a newer one takes the place */
	GMutex reopening;
	GMutex link_locks[LINK_LOCKS]; /* by hash: held while a blob's link count is read or changed */
};

void disk_usage_add(struct disk_usage *sum, struct disk_usage more)
{
	sum->bytes += more.bytes;
	sum->blobs += more.blobs;
	sum->shared += more.shared;
}

struct blob_path disk_folder_path(const uint8_t *id)
{
	struct blob_path path = {FOLDER_PREFIX};
	sodium_bin2hex(path.text + strlen(FOLDER_PREFIX), 2 * SURROGATE_ID_SIZE + 1, id, SURROGATE_ID_SIZE);
	return path;
}

static struct blob_path blob_path(const uint8_t *id, const uint8_t *hash)
{
	struct blob_path path = disk_folder_path(id);
	size_t length = g_strlcat(path.text, "/", sizeof path.text);
	sodium_bin2hex(path.text + length, sizeof path.text - length, hash, BLOB_HASH_SIZE);
	return path;
}

static struct blob_path temporary_path(const uint8_t *id, uint64_t serial)
{
	struct blob_path path = disk_folder_path(id);
	size_t length = strlen(path.text);
	snprintf(path.text + length, sizeof path.text - length, "/" PART_PREFIX "%016" PRIx64, serial);
	return path;
}

/* Network and FUSE file systems ask their server at each open, even if the name is cached. */
static void classify(struct disk *disk)
{
	static const uint32_t LOCAL[] = {EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC,	  BTRFS_SUPER_MAGIC,
					 F2FS_SUPER_MAGIC, OVERLAYFS_SUPER_MAGIC, TMPFS_MAGIC};
	struct statfs status;
	if (fstatfs(disk->fd, &status))
		return;
	for (size_t i = 0; i < G_N_ELEMENTS(LOCAL); i++)
		disk->local |= (uint32_t)status.f_type == LOCAL[i];
	disk->in_memory = status.f_type == TMPFS_MAGIC;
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
	disk->verified = g_new0(uint64_t, VERIFIED_MAX);
	randombytes_buf(&disk->first_serial, sizeof disk->first_serial);
	disk->next_serial = disk->first_serial;
	crypto_shorthash_keygen(disk->fingerprint_key);
	classify(disk);
	return 0;
}

void disk_close(struct disk *disk)
{
	close(disk->fd);
	g_free(disk->verified);
	g_free(disk->path);
	g_free(disk);
}

int disk_folder(struct disk *disk)
{
	return disk->fd;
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

bool disk_is_blob(const struct stat *status)
{
	return S_ISREG(status->st_mode) && status->st_size > 0 && status->st_size <= BLOB_MAX;
}

static int open_to_read(struct disk *disk, const char *path, unsigned flags)
{
	/* O_NONBLOCK does nothing to a regular file, and keeps a FIFO from stopping the server. */
	const int mode = O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC;
	if (!(flags & DISK_NOWAIT)) {
		int fd = openat(disk->fd, path, mode);
		return fd >= 0 ? fd : errno == ELOOP ? -ENOENT : -errno;
	}
	if (!disk->local)
		return -EAGAIN;
	struct open_how how = {.flags = mode, .resolve = RESOLVE_CACHED};
	int fd = (int)syscall(SYS_openat2, disk_folder(disk), path, &how, sizeof how);
	return fd >= 0 ? fd : errno == ENOENT ? -ENOENT : -EAGAIN;
}

int disk_open_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash, unsigned flags, uint32_t *size)
{
	int fd = open_to_read(disk, blob_path(id, hash).text, flags);
	if (fd < 0)
		return fd;
	struct stat status;
	if (fstat(fd, &status) || !disk_is_blob(&status)) {
		close(fd);
		return -ENOENT;
	}
	*size = status.st_size;
	return fd;
}

int disk_read(struct disk *disk, int fd, void *into, size_t size, size_t offset, unsigned flags)
{
	if (flags & DISK_NOWAIT && !disk->in_memory) {
		struct iovec piece = {into, size};
		return preadv2(fd, &piece, 1, (off_t)offset, RWF_NOWAIT) == (ssize_t)size ? 0 : -EAGAIN;
	}
	ssize_t got = read_at(fd, into, size, offset);
	return got < 0 ? (int)got : (size_t)got < size ? -EIO : 0;
}

static uint64_t fingerprint(struct disk *disk, const uint8_t *id, const uint8_t *hash)
{
	uint8_t name[SURROGATE_ID_SIZE + BLOB_HASH_SIZE];
	uint64_t print;
	memcpy(name, id, SURROGATE_ID_SIZE);
	memcpy(name + SURROGATE_ID_SIZE, hash, BLOB_HASH_SIZE);
	crypto_shorthash((uint8_t *)&print, name, sizeof name, disk->fingerprint_key);
	return print;
}

static bool must_verify(struct disk *disk, const uint8_t *id, const uint8_t *hash, unsigned flags)
{
	if (!(flags & DISK_VERIFY))
		return false;
	uint64_t print = fingerprint(disk, id, hash);
	g_mutex_lock(&disk->lock);
	bool known = disk->verified[print % VERIFIED_MAX] == print;
	g_mutex_unlock(&disk->lock);
	return !known;
}

static int verify(struct disk *disk, const uint8_t *id, const uint8_t *hash, const uint8_t *data, size_t size)
{
	uint8_t actual[BLOB_HASH_SIZE];
	crypto_generichash(actual, sizeof actual, data, size, NULL, 0);
	if (memcmp(actual, hash, sizeof actual) != 0)
		return -EUCLEAN;
	uint64_t print = fingerprint(disk, id, hash);
	g_mutex_lock(&disk->lock);
	disk->verified[print % VERIFIED_MAX] = print;
	g_mutex_unlock(&disk->lock);
	return 0;
}

ssize_t disk_load_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash, unsigned flags,
		       uint8_t **data)
{
	uint32_t size = 0;
	auto_fd fd = disk_open_blob(disk, id, hash, flags, &size);
	if (fd < 0)
		return fd;
	g_autofree uint8_t *bytes = g_malloc(size);
	int error = disk_read(disk, fd, bytes, size, 0, flags);
	if (!error && must_verify(disk, id, hash, flags))
		error = verify(disk, id, hash, bytes, size);
	if (error && flags & DISK_NOWAIT)
		return -EAGAIN;
	if (error == -EUCLEAN || error == -EIO) {
		disk_remove_blob(disk, id, hash, &(struct disk_usage){0});
		return -EUCLEAN;
	}
	if (error)
		return error;
	*data = g_steal_pointer(&bytes);
	return size;
}

ssize_t disk_find_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash, unsigned flags)
{
	if (must_verify(disk, id, hash, flags)) {
		g_autofree uint8_t *data = NULL;
		return flags & DISK_NOWAIT ? -EAGAIN : disk_load_blob(disk, id, hash, flags, &data);
	}
	if (flags & DISK_NOWAIT) {
		uint32_t size = 0;
		auto_fd fd = disk_open_blob(disk, id, hash, flags, &size);
		return fd < 0 ? fd : (ssize_t)size;
	}
	struct stat status;
	if (fstatat(disk->fd, blob_path(id, hash).text, &status, AT_SYMLINK_NOFOLLOW))
		return -errno;
	return disk_is_blob(&status) ? (ssize_t)status.st_size : -ENOENT;
}

/* Makes --dir again after it was deleted. The old descriptor stays open, as other threads may use it. */
static int reopen(struct disk *disk, int deleted)
{
	g_mutex_lock(&disk->reopening);
	int fd = disk->fd == deleted ? lock_folder_on_host(disk->path, NULL) : disk->fd;
	if (fd >= 0)
		disk->fd = fd;
	g_mutex_unlock(&disk->reopening);
	return fd;
}

static int make_folder_in(int top, const uint8_t *id)
{
	return mkdirat(top, disk_folder_path(id).text, 0700) && errno != EEXIST ? -errno : 0;
}

static int make_folder(struct disk *disk, const uint8_t *id)
{
	int top = disk->fd, error = make_folder_in(top, id);
	if (error != -ENOENT)
		return error;
	top = reopen(disk, top);
	return top < 0 ? top : make_folder_in(top, id);
}

uint64_t disk_new_serials(struct disk *disk, uint32_t count)
{
	g_mutex_lock(&disk->lock);
	uint64_t first = disk->next_serial;
	disk->next_serial += count;
	g_mutex_unlock(&disk->lock);
	return first;
}

bool disk_is_own_serial(struct disk *disk, uint64_t serial)
{
	return serial - disk->first_serial < disk_new_serials(disk, 0) - disk->first_serial;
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

static int link_once(struct disk *disk, const uint8_t *from, const uint8_t *id, const uint8_t *hash)
{
	GMutex *lock = &disk->link_locks[hash[0] % LINK_LOCKS];
	g_mutex_lock(lock);
	int error = linkat(disk->fd, blob_path(from, hash).text, disk->fd, blob_path(id, hash).text, 0)
			    ? -errno
			    : 0;
	g_mutex_unlock(lock);
	return error;
}

int disk_link_blob(struct disk *disk, const uint8_t *from, const uint8_t *id, const uint8_t *hash)
{
	int error = link_once(disk, from, id, hash);
	if (error == -ENOENT && !(error = make_folder(disk, id)))
		error = link_once(disk, from, id, hash);
	/* With EEXIST, a file that is not a blob has the name. A copy replaces it. */
	bool impossible = error == -EPERM || error == -ENOSYS || error == -EMLINK || error == -EXDEV ||
			  error == -EEXIST;
	return impossible ? -EOPNOTSUPP : error;
}

int disk_copy_blob(struct disk *disk, const uint8_t *from, const uint8_t *id, const uint8_t *hash)
{
	g_autofree uint8_t *data = NULL;
	ssize_t size = disk_load_blob(disk, from, hash, 0, &data);
	if (size < 0)
		return size == -EUCLEAN ? -ENOENT : (int)size;
	uint64_t serial = disk_new_serials(disk, 1);
	int fd = disk_create_temporary(disk, id, serial);
	if (fd < 0)
		return fd;
	int error = write_at(fd, data, size, 0);
	close(fd);
	if (!error)
		error = disk_publish(disk, id, serial, hash);
	if (error)
		disk_remove_temporary(disk, id, serial);
	return error;
}

void disk_remove_blob(struct disk *disk, const uint8_t *id, const uint8_t *hash, struct disk_usage *removed)
{
	struct blob_path path = blob_path(id, hash);
	struct stat status;
	GMutex *lock = &disk->link_locks[hash[0] % LINK_LOCKS];
	g_mutex_lock(lock);
	if (!fstatat(disk->fd, path.text, &status, AT_SYMLINK_NOFOLLOW) &&
	    !unlinkat(disk->fd, path.text, 0) && disk_is_blob(&status)) {
		uint64_t charge = surrogate_charge(status.st_size);
		disk_usage_add(removed, (struct disk_usage){charge, 1, status.st_nlink > 1 ? charge : 0});
	}
	g_mutex_unlock(lock);
}

int64_t disk_stamp(struct disk *disk, const uint8_t *id)
{
	struct stat status;
	if (fstatat(disk->fd, disk_folder_path(id).text, &status, AT_SYMLINK_NOFOLLOW))
		return 0;
	return clock_from_timespec(status.st_ctim);
}
