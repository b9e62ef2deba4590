/*
 * A volume is a mount or a btrfs subvolume that an export lies on or holds. This is what the pump tells a
 * client about one, so that the mount can refuse what the desktop would.
 */
#pragma once

#include "common/proto/protocol.h"

enum volume_state {
	VOLUME_PRESENT,
	VOLUME_AWAY, /* it is not mounted */
	VOLUME_NOT_ANSWERING,
};

enum {
	VOLUME_READ_ONLY = 1,
	VOLUME_NO_LINKS = 2,
	VOLUME_NO_SYMLINKS = 4,
	VOLUME_NO_SPECIAL_FILES = 8, /* FIFOs and sockets */
	VOLUME_IGNORES_CASE = 16,
	VOLUME_DOS_NAMES = 32,		/* names are UTF-8, without control characters or any of "*:<>?\| */
	VOLUME_FIXED_MODES = 64,	/* every file has `file_mode`, and every folder `folder_mode` */
	VOLUME_REFUSES_CHMOD = 128,	/* with fixed modes, a chmod fails rather than doing nothing */
	VOLUME_WEAK_VERSIONS = 256,	/* content can change while the version stays */
	VOLUME_PATH_IDS = 512,		/* ids are hashes of paths, so a rename changes all ids below it */
	VOLUME_CHANGED_IDS = 1024,	/* the first release's pump gave its files other ids */
	VOLUME_UNPRIVILEGED = 2048,	/* the pump is not root, so file modes restrict it */
	VOLUME_NO_SYMLINK_TIMES = 4096, /* setting them would change the target's, as on sshfs */
	VOLUME_XATTRS = 8192,		/* it has `user.` extended attributes */
	VOLUME_EXCHANGE = 16384,	/* it has RENAME_EXCHANGE */
};

/* What a volume's file system supports. A limit of 0 means no limit. */
struct volume_traits {
	uint32_t flags;		       /* VOLUME_ flags */
	uint32_t name_max, target_max; /* in bytes, of a name and of a symlink's target */
	uint32_t file_mode, folder_mode;
	int64_t time_step; /* timestamps are rounded down to a multiple of it */
	uint64_t size_max;
	uint32_t xattr_room; /* for one file's extended attributes, as xattrs_room counts */
};

struct volume_info {
	uint64_t root;	  /* the id of its top folder, which for the export's own volume is ROOT_ID */
	const char *path; /* of that folder; borrowed */
	uint8_t state;
	struct volume_traits traits;
};

/* A record has its length in front, so a later release can add fields at its end. */
void volume_info_put(GByteArray *out, const struct volume_info *info);
void volume_info_get(struct reader *in, struct volume_info *info);

const char *volume_state_name(enum volume_state state);

/* Whether the two are the same name on a volume that ignores letter case. */
bool names_match_ignoring_case(const char *a, const char *b);
