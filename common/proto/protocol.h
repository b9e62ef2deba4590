/*
 * What client and pump say to each other through the tunnel.
 *
 * A message is a type, a tag and a body. A reply repeats its request's tag; other messages have tag 0.
 * Bodies are in wire.h's encoding; "x..." repeats to the end of the body. Paths are relative to the
 * export, and the export itself is "". An error is a positive Linux errno, or 0.
 */
#pragma once

#include <errno.h>
#include <sys/stat.h>

#include "common/base/wire.h"

enum {
	PROTOCOL_VERSION = 1,	/* stays as it is: whatever is added is a feature */
	CHUNK_SIZE = 64 * 1024, /* the unit of reading, caching and sealing */
	NAME_LENGTH_MAX = 255,
	PATH_LENGTH_MAX = 32 * 1024,
	TARGET_LENGTH_MAX = 4095,
	FOLDER_ENTRIES_MAX = 2 * 1000 * 1000,
	LIST_FOLDERS_MAX = 1024, /* in one LIST */
	HISTORY_MAX = 3 * 1024 * 1024,
	ROOT_ID = 1,

	/* The client's side of flow control; a pump may drop a client that goes past these. */
	READS_IN_FLIGHT_MAX = 512,
	LISTS_IN_FLIGHT_MAX = 64,
	CHANGES_IN_FLIGHT_MAX = 2048,	 /* sent, and neither FAILED nor DURABLE */
	UNSPOOLED_MAX = 8 * 1024 * 1024, /* CHANGE_DATA bytes sent beyond the last SPOOLED */
};

/* Each side names those that it has, and uses those that both have. The first release has none. */
enum {
	FEATURE_VOLUMES = 1, /* MSG_VOLUMES, MSG_INTERRUPTED, and a path in MSG_STATFS */
	FEATURE_DIGESTS = 2, /* `digests` in a change, and FAILED_CONTENT */
	FEATURES_KNOWN = FEATURE_VOLUMES | FEATURE_DIGESTS,
};

/* No held file has this id, so a pump of the first release passes over it and the features after it. */
#define HELLO_FEATURES_MARK ((uint64_t)ROOT_ID)

/* The error for anything on a volume that is not present. */
enum { VOLUME_UNAVAILABLE = ENOMEDIUM };

enum message_type {
	/*
	 * Client, first: u32 protocol version, bytes invitation token (empty over ssh), string device
	 * name, u64 epoch and u64 cursor of the last CALLBACK seen (0 if none), u64 id... of held files that
	 * are still open, and optionally u64 HELLO_FEATURES_MARK and u64 FEATURE_ flags. A newer connection
	 * of a device ends the older one, and its queued changes.
	 */
	MSG_HELLO = 1,
	/*
	 * Pump: u32 protocol version, u8 WELCOME_ flags, u64 epoch, string this device's name, string the
	 * export's name, u64 id of a change whose data is partly spooled (0 if none), u64 bytes of it held,
	 * and optionally u64 FEATURE_ flags that both sides have. VOLUMES and INTERRUPTED follow.
	 * So does CALLBACK: with WELCOME_RESUMED all that the client missed, otherwise CALLBACK_APPLIED for
	 * each change that the pump remembers, oldest first. Then comes CAUGHT_UP.
	 */
	MSG_WELCOME,
	/* Pump, at any time, before it hangs up: u8 enum refusal, string reason for people. */
	MSG_REFUSAL,
	/* Pump: u64 cursor, u64 id... of the changes that it remembers as applied. DURABLE follows. */
	MSG_CAUGHT_UP,

	/*
	 * Client: u8 background, u32 budget of entries, then for each folder: string path, u64 id, u64
	 * digest of the listing held (0 if none). Every folder named is answered. Below those asked with
	 * digest 0, subfolders follow breadth first while the budget lasts; parents come before children.
	 */
	MSG_LIST,
	/* Pump, with the LIST's tag: u8 last reply, then records: struct listing, and its entries. */
	MSG_LISTINGS,
	/* Pump: u64 cursor after this message, then struct callback... Sent for every folder under promise.
	 */
	MSG_CALLBACKS,

	/* Client: u8 READ_ flags, string path, u64 id, u64 version, u64 chunk index. */
	MSG_READ,
	/*
	 * Pump: u32 error (ESTALE: no such file there, or another version), u64 version that was read (0 if
	 * it changed during the read), bytes. On LANE_BULK if the READ was in the background.
	 */
	MSG_DATA,
	/* Client: u64 id of a file held by CHANGE_HOLD, now closed. */
	MSG_RELEASE,

	/* Client, on LANE_LOG ahead of its CHANGE: u64 change id, u64 bytes sent before, u64 file offset,
	   bytes. */
	MSG_CHANGE_DATA,
	/* Pump: u64 CHANGE_DATA bytes that it has dealt with on this connection, kept or not. */
	MSG_SPOOLED,
	/* Client, on LANE_LOG: struct change. Answered by CALLBACK_APPLIED and later DURABLE, or by FAILED.
	 */
	MSG_CHANGE,
	/*
	 * Pump, on LANE_NAMES: u64 change id, u8 enum failure, u32 error. The export is as it was, unless
	 * CALLBACK_TORN came first.
	 */
	MSG_FAILED,
	/* Pump, on LANE_NAMES: u64 id... of applied changes that would now survive a power cut. */
	MSG_DURABLE,
	/* Client, on LANE_LOG and in order with changes: u64 id... that it will never send or name again. */
	MSG_FORGET,

	/*
	 * Client: optionally string path of a folder. Pump, in reply, for the disk of that folder or of the
	 * export: u64 bytes in all, free and available, u64 inodes in all and free. All are 0 if it is away.
	 */
	MSG_STATFS,
	/* Client: bytes of this device's history, which replace the last. Pump, in reply: u32 error. */
	MSG_HISTORY_PUT,
	/* Client: empty. Pump, in reply, once for each other device and once more: u8 last reply, bytes. */
	MSG_HISTORY_GET,

	/* Pump, on LANE_NAMES, whenever any has changed: struct volume_info... for all volumes. */
	MSG_VOLUMES,
	/*
	 * Pump, on LANE_NAMES: u64 id... of all changes whose volume went away while they were being applied.
	 * The client keeps those as they are: CALLBACK_APPLIED may yet come, before the volume is present
	 * again.
	 */
	MSG_INTERRUPTED,

	/* From here to MSG_STAGING_LAST: see staging_protocol.h. */
	MSG_STAGING_FIRST = 64,
	MSG_STAGING_LAST = 95,
};

enum { WELCOME_READ_ONLY = 1, WELCOME_RESUMED = 2 };
enum { READ_BACKGROUND = 1, READ_ANY_VERSION = 2 };

enum refusal {
	REFUSED_DEVICE = 1, /* not paired, or revoked: trying again will not help */
	REFUSED_VERSION,
	REFUSED_FOR_NOW, /* the export is away, or the pump is full */
};

enum {
	ATTR_UNREADABLE = 1, /* the pump may not read it */
	ATTR_UNSETTLED = 2,  /* its timestamps are so coarse and new that a write might keep the version */
	ATTR_UNWRITABLE = 4, /* the pump may not write to it, whatever the owner's mode bits say */
	ATTR_FOREIGN = 8,    /* another user's: the pump cannot set its mode or a chosen time */
	ATTR_IMMUTABLE = 16, /* or append-only */
	ATTR_MOUNT_POINT = 32,
	ATTR_IMMOVABLE = 64, /* a folder that cannot be renamed, as in an overlay's lower layer */
};

struct attr {
	uint64_t id;	  /* the same through renames and hard links, where the file system allows; never 0 */
	uint64_t version; /* a file's changes with its content and ctime; a folder's with mtime and mode */
	uint32_t mode, nlink;
	uint64_t size, blocks;
	int64_t atime, mtime, ctime;
	uint8_t flags;
	const char *target; /* of a symlink, otherwise ""; borrowed */
};

/* An attr with id 0 stands for "none", and takes 8 bytes. */
void attr_put(GByteArray *out, const struct attr *attr);
void attr_get(struct reader *in, struct attr *attr);

/* A listing's digest is DIGEST_EMPTY plus this for each entry. A subfolder's contents do not count. */
#define DIGEST_EMPTY UINT64_C(0x5374616765467321)
uint64_t entry_digest(const char *name, const struct attr *attr);

/* A hash of four numbers that is the same on every machine, and is never 0 or ROOT_ID. */
uint64_t hash_numbers(uint64_t a, uint64_t b, uint64_t c, uint64_t d);
uint64_t hash_bytes(const void *data, size_t size);

/* The id of what lies at `path` on a volume whose inode numbers do not last. */
uint64_t path_id(const char *path, uint32_t mode);

/* The version of anything but a folder. The first release's pump has the file's id for `inode_key`. */
uint64_t file_version(uint64_t inode_key, const struct attr *attr);

/* The mode that a file has after a chmod to `wanted`, or a write. It never gains a set-id bit. */
uint32_t mode_after_chmod(uint32_t old, uint32_t wanted);
uint32_t mode_after_write(uint32_t mode);

enum { CHUNK_DIGEST_SIZE = 16 };
void chunk_digest(const void *data, size_t size, uint8_t digest[CHUNK_DIGEST_SIZE]);

bool name_is_valid(const char *name); /* one component: not "", ".", "..", too long, or with a slash */
bool path_is_valid(const char *path); /* "", or valid names joined by single slashes */

enum {
	LISTING_FIRST = 1,
	LISTING_LAST = 2,
	LISTING_SAME = 4, /* the client's digest is right: there are no entries */
};

/*
 * A folder's entries, sorted bytewise, in one record or in several with nothing between them. Each
 * entry is a string name and an attr; an empty name, with no attr, ends the record.
 */
struct listing {
	uint64_t id;
	uint32_t error; /* ESTALE: the path does not lead to that folder. With any error, no entries */
	uint8_t flags;
	uint32_t ttl_ms; /* good for so long; with 0, good until CALLBACK says otherwise */
	struct attr self;
};

void listing_put(GByteArray *out, const struct listing *listing);
void listing_get(struct reader *in, struct listing *listing);

enum callback_kind {
	CALLBACK_ENTRY = 1, /* `name` in `folder` is now `attr`, or gone */
	CALLBACK_REWRITTEN, /* the same, and its content may differ even if its version does not */
	CALLBACK_SELF,	    /* `folder` itself now has `attr` */
	CALLBACK_DIGEST,    /* a rescan found that `folder` has `digest` */
	CALLBACK_LAPSED,    /* the promise for `folder` is over; with 0, every promise is */
	CALLBACK_APPLIED,   /* `result`: only for the device that made the change, before any other news of it
			     */
	CALLBACK_TORN, /* the same for a STORE that fails part way: `subject` is the file as it was left */
};

/* What a change left behind. An attr is "none" where the change had no such party. */
struct result {
	uint64_t change;
	struct attr subject, victim; /* nlink is 0 once the last name is gone */
	struct attr from_folder, to_folder;
};

struct callback {
	uint8_t kind;
	uint64_t folder, digest;
	const char *name;
	struct attr attr;
	struct result result;
};

bool callback_has_result(const struct callback *callback);
void result_put(GByteArray *out, const struct result *result);
void result_get(struct reader *in, struct result *result);
void callback_put(GByteArray *out, const struct callback *callback);
void callback_get(struct reader *in, struct callback *callback);

enum change_kind {
	CHANGE_CREATE =
		1,    /* makes `mode`'s kind of file, whole, at `to`, in place of `victim` if there is one */
	CHANGE_STORE, /* cuts the file at `from` to `keep`, writes the data, and sets `size` */
	CHANGE_SETATTR, /* of what is at `from`, which may be the export itself */
	CHANGE_LINK,	/* gives the file at `from` the further name `to` */
	CHANGE_RENAME,	/* moves `from` to `to`, in place of `victim` if there is one */
	CHANGE_REMOVE,	/* the file or empty folder at `from` */
};

enum {
	CHANGE_SET_MODE = 1, /* these three go with CREATE, STORE and SETATTR */
	CHANGE_SET_ATIME = 2,
	CHANGE_SET_MTIME = 4,
	CHANGE_RESTART = 8, /* the first change after FAILED_STALE */
	CHANGE_HOLD =
		16, /* keep what is removed or replaced readable, at the version it had, until RELEASE */
	CHANGE_FORCE = 32,     /* this device itself took away, or is giving back, the write permission */
	CHANGE_TIMES_NOW = 64, /* the times stand for "now", so the desktop's own clock will do */
	/*
	 * An editor's save. With RENAME, the file takes the victim's owner, group, ACL and xattrs, as a
	 * CREATE always does. With CREATE and no victim, it takes those of the backup that `target` names in
	 * its folder.
	 */
	CHANGE_INHERIT = 128,
};

/*
 * What the client expects to find: a folder with this id, anything else with this version, or nothing
 * if all is 0. If `after` is not 0, the id and version are those of the subject in that change's result.
 */
struct expected {
	uint64_t id, version, after;
};

struct place {
	const char *path; /* borrowed */
	struct expected folder;
	/* Where the change adds or removes a name: the folder's new mtime, unless the old one is later. */
	int64_t folder_mtime;
};

/* The pump applies a change only if all that it expects holds. Conflicts are the client's to resolve. */
struct change {
	uint64_t id; /* never 0, and never used by this device for another change */
	uint8_t kind, flags;
	uint32_t mode;
	struct place from, to;
	struct expected subject, victim;
	int64_t atime, mtime;
	const char *target;		/* of a new symlink, or see CHANGE_INHERIT; borrowed */
	uint64_t keep, size, data_size; /* data_size: all of its CHANGE_DATA bytes */
	/*
	 * Optional, and borrowed: what the client knows of the content that the change overwrites, removes or
	 * replaces. For each of some chunks, u64 index and its digest.
	 */
	const uint8_t *digests;
	size_t digests_size;
};

enum { CHANGE_DIGESTS_MAX = 4096, CHANGE_DIGEST_RECORD = 8 + CHUNK_DIGEST_SIZE };

void change_put(GByteArray *out, const struct change *change);
void change_get(struct reader *in, struct change *change);

enum failure {
	FAILED_STALE = 1, /* not as expected, or a folder is not empty: all is skipped until CHANGE_RESTART */
	FAILED_REFUSED,	  /* the desktop said `error`; changes that do not rest on this one go on */
	FAILED_SKIPPED, /* not tried: it followed a stale change, rests on a failed one, or lacks its data */
	FAILED_CONTENT, /* like FAILED_STALE: the version is as expected, but a digest is not */
};
