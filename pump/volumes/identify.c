#include "pump/volumes/identify.h"

#include <linux/magic.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "pump/volumes/file_handle.h"
#include "pump/volumes/io.h"

#define UUID_LINKS "/dev/disk/by-uuid"
#define FAT_FLAGS                                                                               \
	(VOLUME_NO_LINKS | VOLUME_NO_SYMLINKS | VOLUME_NO_SPECIAL_FILES | VOLUME_IGNORES_CASE | \
	 VOLUME_DOS_NAMES)

enum {
	REMOTE = 1,	   /* it can change without this kernel's knowledge */
	RENUMBERS = 2,	   /* a file's inode number can change */
	LASTING_FSID = 4,  /* f_fsid comes from a UUID; elsewhere it is the device number, or 0 */
	KNOWN_BY_PATH = 8, /* a new mount at the same place takes over from the last one */
};

static const struct file_system {
	uint32_t magic;
	unsigned kind;
	uint32_t flags, target_max;
	uint64_t size_max;
} file_systems[] = {
	{.magic = EXT4_SUPER_MAGIC, LASTING_FSID, VOLUME_EXCHANGE},
	{.magic = BTRFS_SUPER_MAGIC, LASTING_FSID, VOLUME_EXCHANGE},
	{.magic = 0x2fc12fc1, LASTING_FSID},		      /* ZFS */
	{.magic = 0xca451a4e, LASTING_FSID, VOLUME_EXCHANGE}, /* bcachefs */
	{.magic = XFS_SUPER_MAGIC, .flags = VOLUME_EXCHANGE, .target_max = 1023},
	{.magic = F2FS_SUPER_MAGIC, .flags = VOLUME_EXCHANGE},
	{.magic = TMPFS_MAGIC, KNOWN_BY_PATH, VOLUME_EXCHANGE},
	{.magic = RAMFS_MAGIC, KNOWN_BY_PATH, VOLUME_EXCHANGE},
	{.magic = OVERLAYFS_SUPER_MAGIC, KNOWN_BY_PATH, VOLUME_CHANGED_IDS | VOLUME_EXCHANGE},
	{.magic = NFS_SUPER_MAGIC, REMOTE},
	{.magic = 0x00c36400, REMOTE}, /* CephFS */
	{.magic = 0x0bd00bd0, REMOTE}, /* Lustre */
	{.magic = 0x47504653, REMOTE}, /* GPFS */
	{.magic = 0x01161970, REMOTE}, /* GFS2 */
	{.magic = OCFS2_SUPER_MAGIC, REMOTE},
	{.magic = AFS_FS_MAGIC, REMOTE},
	{.magic = AFS_SUPER_MAGIC, REMOTE},
	{.magic = 0x65735546, REMOTE | RENUMBERS}, /* FUSE */
	{.magic = 0xff534d42, REMOTE | RENUMBERS}, /* CIFS */
	{.magic = 0xfe534d42, REMOTE | RENUMBERS}, /* SMB 2 and later */
	{.magic = 0x786f4256, REMOTE | RENUMBERS}, /* VirtualBox's shared folders */
	{.magic = V9FS_MAGIC, REMOTE | RENUMBERS},
	{.magic = CODA_SUPER_MAGIC, REMOTE | RENUMBERS},
	{.magic = MSDOS_SUPER_MAGIC, RENUMBERS, FAT_FLAGS, .size_max = UINT32_MAX},
	{.magic = 0x2011bab0, RENUMBERS, FAT_FLAGS}, /* exFAT */
};

static struct file_system file_system_of(uint32_t magic)
{
	for (size_t i = 0; i < G_N_ELEMENTS(file_systems); i++)
		if (file_systems[i].magic == magic)
			return file_systems[i];
	return (struct file_system){.magic = magic};
}

/* udev keeps a link for the UUID or serial number of every disk, and any user may read those. */
static uint64_t uuid_from_udev(const struct statx *status)
{
	g_autoptr(GDir) links = status->stx_dev_major ? g_dir_open(UUID_LINKS, 0, NULL) : NULL;
	for (const char *name; links && (name = g_dir_read_name(links));) {
		g_autofree char *path = g_build_filename(UUID_LINKS, name, NULL);
		struct stat device;
		if (!stat(path, &device) &&
		    device.st_rdev == makedev(status->stx_dev_major, status->stx_dev_minor))
			return hash_bytes(name, strlen(name));
	}
	return 0;
}

static struct volume_identity identity_of(const struct file_system *type, const struct statfs *fs_stat,
					  const struct statx *status)
{
	struct volume_identity identity = {.type = type->magic};
	if (type->kind & KNOWN_BY_PATH)
		return identity;
	/* btrfs mixes the number of the subvolume into the second half. */
	uint32_t fsid[2];
	memcpy(fsid, &fs_stat->f_fsid, sizeof fsid);
	identity.uuid = type->kind & LASTING_FSID ? hash_numbers(fsid[0], 0, 0, 0) : uuid_from_udev(status);
	if (!(type->kind & (REMOTE | RENUMBERS)))
		identity.folder =
			hash_numbers(status->stx_ino, status->stx_btime.tv_sec, status->stx_btime.tv_nsec,
				     type->kind & LASTING_FSID ? fsid[1] : 0);
	return identity;
}

/* Where they are not supported, even asking for one that is absent fails differently. */
static bool has_user_xattrs(int folder)
{
	ssize_t result = io_get_xattr(folder, "user.stagefs", NULL, 0);
	return result >= 0 || result == -ENODATA || result == -EACCES;
}

/* ext4 and F2FS keep a file's extended attributes in one block, and btrfs keeps each in one tree node. */
static uint32_t xattr_room_of(const struct statfs *fs_stat)
{
	enum { EXT4_OVERHEAD = 36, F2FS_ROOM = 4000, BTRFS_ROOM = 16000 };
	switch ((uint32_t)fs_stat->f_type) {
	case EXT4_SUPER_MAGIC:
		return fs_stat->f_bsize - EXT4_OVERHEAD;
	case F2FS_SUPER_MAGIC:
		return F2FS_ROOM;
	case BTRFS_SUPER_MAGIC:
		return BTRFS_ROOM;
	default:
		return 0;
	}
}

int identify_volume(int folder, const struct statx *status, struct volume_facts *facts)
{
	struct statfs fs_stat;
	int error = io_statfs(folder, &fs_stat);
	if (error)
		return error;
	struct file_system type = file_system_of(fs_stat.f_type);
	*facts = (struct volume_facts){
		.identity = identity_of(&type, &fs_stat, status),
		.traits = {.flags = type.flags, .target_max = type.target_max, .size_max = type.size_max},
		.local = !(type.kind & REMOTE),
		.keeps_inodes = !(type.kind & RENUMBERS),
		.needs_probe = type.kind & RENUMBERS,
	};
	struct volume_traits *traits = &facts->traits;
	traits->flags |= has_user_xattrs(folder) ? VOLUME_XATTRS : 0;
	traits->xattr_room = xattr_room_of(&fs_stat);
	bool has_birth_times = status->stx_mask & STATX_BTIME;
	if (fs_stat.f_namelen >= _POSIX_NAME_MAX && fs_stat.f_namelen < NAME_LENGTH_MAX)
		traits->name_max = fs_stat.f_namelen;
	if (type.magic == EXT4_SUPER_MAGIC &&
	    fs_stat.f_bsize <= TARGET_LENGTH_MAX) /* a target takes one block */
		traits->target_max = fs_stat.f_bsize - 1;
	if (type.magic == OVERLAYFS_SUPER_MAGIC && !overlay_handle_hash(folder, "", &(bool){false}))
		/* Without lasting ids, recovery could not tell whether an exchange was made. */
		traits->flags = (traits->flags & ~VOLUME_EXCHANGE) | VOLUME_PATH_IDS;
	/*
	 * Detect a file system that keeps only whole seconds. A ctime without nanoseconds is not proof, since
	 * mkfs gives the top folder one too. But inodes with room for a birth time also hold nanoseconds.
	 */
	if (!facts->needs_probe && !has_birth_times && !status->stx_ctime.tv_nsec)
		traits->time_step = SECOND;
	traits->flags |= (facts->keeps_inodes ? 0 : VOLUME_PATH_IDS | VOLUME_WEAK_VERSIONS) |
			 (traits->time_step ? VOLUME_WEAK_VERSIONS : 0) |
			 (facts->local && facts->keeps_inodes && !has_birth_times ? VOLUME_CHANGED_IDS : 0) |
			 (io_access(folder, "", W_OK) == -EROFS ? VOLUME_READ_ONLY : 0) |
			 (geteuid() ? VOLUME_UNPRIVILEGED : 0);
	return 0;
}

bool identity_same_disk(const struct volume_identity *a, const struct volume_identity *b)
{
	return a->type == b->type && (!a->uuid || !b->uuid || a->uuid == b->uuid);
}

bool identity_is_lasting(const struct volume_identity *identity)
{
	return identity->uuid || identity->folder;
}
