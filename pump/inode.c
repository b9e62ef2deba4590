#include "pump/inode.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sodium.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "common/clock.h"

#define COARSEST_TICK (3 * SECOND) /* FAT's two seconds, and some slack */

static const struct {
	uint32_t magic;
	struct traits traits;
} special_file_systems[] = {
	{NFS_SUPER_MAGIC, {.stable = true}},
	{0x00c36400, {.stable = true}}, /* CephFS */
	{0x0bd00bd0, {.stable = true}}, /* Lustre */
	{0x47504653, {.stable = true}}, /* GPFS */
	{0x01161970, {.stable = true}}, /* GFS2 */
	{OCFS2_SUPER_MAGIC, {.stable = true}},
	{AFS_FS_MAGIC, {.stable = true}},
	{AFS_SUPER_MAGIC, {.stable = true}},
	{0x65735546, {0}}, /* FUSE */
	{0xff534d42, {0}}, /* CIFS */
	{0xfe534d42, {0}}, /* SMB 2 and later */
	{0x786f4256, {0}}, /* VirtualBox's shared folders */
	{V9FS_MAGIC, {0}},
	{CODA_SUPER_MAGIC, {0}},
	{MSDOS_SUPER_MAGIC, {.local = true}},
	{0x2011bab0, {.local = true}}, /* exFAT */
};

struct traits traits_of(uint32_t file_system_magic)
{
	for (size_t i = 0; i < G_N_ELEMENTS(special_file_systems); i++)
		if (special_file_systems[i].magic == file_system_magic)
			return special_file_systems[i].traits;
	return (struct traits){.local = true, .stable = true};
}

int inode_stat(int folder, const char *name, struct statx *status)
{
	int flags = AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | (*name ? 0 : AT_EMPTY_PATH | AT_STATX_FORCE_SYNC);
	if (statx(folder, name, flags, STATX_BASIC_STATS | STATX_BTIME, status))
		return -errno;
	if (!(status->stx_mask & STATX_BTIME))
		status->stx_btime = (struct statx_timestamp){0};
	return 0;
}

uint64_t inode_device(const struct statx *status)
{
	return makedev(status->stx_dev_major, status->stx_dev_minor);
}

static int64_t nanoseconds(struct statx_timestamp time)
{
	if (time.tv_sec >= INT64_MAX / SECOND || time.tv_sec <= INT64_MIN / SECOND)
		return time.tv_sec > 0 ? INT64_MAX : INT64_MIN;
	return time.tv_sec * SECOND + time.tv_nsec;
}

bool inode_is(const struct statx *status, const struct statx *other)
{
	return status->stx_ino == other->stx_ino && inode_device(status) == inode_device(other) &&
	       nanoseconds(status->stx_btime) == nanoseconds(other->stx_btime);
}

uint64_t hash_bytes(const void *data, size_t size)
{
	static const uint8_t key[crypto_shorthash_KEYBYTES] = "stagefs inodes.";
	uint64_t hash;
	crypto_shorthash((uint8_t *)&hash, data, size, key);
	return MAX(GUINT64_FROM_LE(hash), ROOT_ID + 1);
}

static uint64_t hash_numbers(uint64_t a, uint64_t b, uint64_t c, uint64_t d)
{
	uint64_t numbers[] = {GUINT64_TO_LE(a), GUINT64_TO_LE(b), GUINT64_TO_LE(c), GUINT64_TO_LE(d)};
	return hash_bytes(numbers, sizeof numbers);
}

uint64_t inode_id(const struct statx *status, const struct statx *root, bool stable, const char *path)
{
	uint32_t type = status->stx_mode & S_IFMT;
	if (!*path)
		return ROOT_ID;
	if (!stable)
		return hash_numbers(hash_bytes(path, strlen(path)), 0, 0, type);
	return hash_numbers(inode_device(status) - inode_device(root), status->stx_ino,
			    nanoseconds(status->stx_btime), type);
}

static bool is_unsettled(const struct statx *status)
{
	if (!S_ISREG(status->stx_mode) || status->stx_ctime.tv_nsec || status->stx_mtime.tv_nsec)
		return false;
	int64_t ctime = nanoseconds(status->stx_ctime), now = clock_wall();
	return ctime > now - COARSEST_TICK && ctime < now + COARSEST_TICK;
}

struct attr inode_attr(const struct statx *status, uint64_t id, bool stable)
{
	struct attr attr = {
		.id = id,
		.mode = status->stx_mode,
		.nlink = status->stx_nlink,
		.size = MIN(status->stx_size, INT64_MAX),
		.blocks = MIN(status->stx_blocks, INT64_MAX),
		.atime = nanoseconds(status->stx_atime),
		.mtime = nanoseconds(status->stx_mtime),
		.ctime = nanoseconds(status->stx_ctime),
		.flags = is_unsettled(status) ? ATTR_UNSETTLED : 0,
		.target = "",
	};
	attr.version = S_ISDIR(attr.mode) ? hash_numbers(0, attr.mode, attr.mtime, 0)
					  : hash_numbers(stable ? id : 0, attr.size, attr.mtime, attr.ctime);
	return attr;
}

void inode_settle(int64_t ctime)
{
	/* File systems stamp with the coarse clock. A ctime far ahead of it comes from another machine's. */
	for (int naps = 0; naps < 25; naps++) {
		struct timespec coarse, nap = {.tv_nsec = MILLISECOND};
		clock_gettime(CLOCK_REALTIME_COARSE, &coarse);
		int64_t now = clock_from_timespec(coarse);
		if (ctime < now || ctime > now + 25 * MILLISECOND)
			return;
		nanosleep(&nap, NULL);
	}
}
