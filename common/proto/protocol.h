/*
 * The messages between client and pump, with functions that encode (_put) and decode (_get) their parts.
 * docs/internals/protocol.md shows the conversations. Nothing here does I/O.
 *
 * A message has a type, a tag and a body. A reply repeats its request's tag; other messages have tag 0.
 * Each comment below names the sender, then lists the body's fields in wire.h's encoding. "x..." repeats
 * to the end of the body. A _get function reports bad input through its reader, and the strings that it
 * returns point into the reader's buffer.
 *
 * Paths are relative to the export (the folder that the pump serves), whose own path is "". An error is a
 * positive Linux errno, or 0.
 *
 * As in AFS, a listing can come with a callback promise: the pump will send a callback when the folder
 * changes, so the client can trust its copy without asking. The pump numbers its callbacks. The epoch
 * identifies one run of the pump, and the cursor is a position in that run's callbacks.
 */
#pragma once

#include <errno.h>
#include <sys/stat.h>

#include "common/base/wire.h"

enum {
	PROTOCOL_VERSION = 1,	/* never raised; additions are negotiated as features */
	CHUNK_SIZE = 64 * 1024, /* the unit of reading, caching and sealing */
	NAME_LENGTH_MAX = 255,
	PATH_LENGTH_MAX = 32 * 1024,
	TARGET_LENGTH_MAX = 4095, /* of a symlink */
	FOLDER_ENTRIES_MAX = 2 * 1000 * 1000,
	LIST_FOLDERS_MAX = 1024,       /* in one LIST */
	HISTORY_MAX = 3 * 1024 * 1024, /* bytes of one device's access history */
	ROOT_ID = 1,		       /* the id of the export's top folder */

	/* Flow control. The client keeps to these limits, and a pump may disconnect one that does not. */
	READS_IN_FLIGHT_MAX = 512,
	QUERIES_IN_FLIGHT_MAX = 32,
	LISTS_IN_FLIGHT_MAX = 64,
	OPEN_HOLDS_MAX = 1024,		 /* files held by MSG_HOLD */
	CHANGES_IN_FLIGHT_MAX = 2048,	 /* sent, and neither FAILED nor DURABLE */
	UNSPOOLED_MAX = 8 * 1024 * 1024, /* CHANGE_DATA bytes sent beyond the last SPOOLED */
};

/*
 * Optional features. HELLO lists the client's, and WELCOME those that both sides have. The first release
 * (0.1.0) has none.
 */
enum {
	FEATURE_VOLUMES = 1,   /* MSG_VOLUMES, MSG_INTERRUPTED, and a path in MSG_STATFS */
	FEATURE_DIGESTS = 2,   /* `digests` in a change, and FAILED_CONTENT */
	FEATURE_DELTAS = 4,    /* MSG_QUERY, and all else that sends only what the other side lacks */
	FEATURE_ADOPTION = 8,  /* MAY_ADOPT in an order, and MSG_SEALED */
	FEATURE_STANDING = 16, /* standing_protocol.h; only `serve` offers it */
	FEATURE_EXTRA_CONNECTIONS = 32, /* HELLO_EXTRA */
	FEATURE_HINTS = 64,		/* `hints` in a callback */
	FEATURE_HOLDS = 128,		/* MSG_HOLD */
	FEATURE_LOCKS = 256,		/* MSG_LOCK and CHANGE_LOCKED */
	FEATURE_BUCKETS = 2048,		/* a bucket as a staging target */
	FEATURE_XATTRS = 512,		/* MSG_XATTRS, `xattrs` in a change, and CHANGE_OWN_XATTRS */
	FEATURE_EXCHANGE = 1024,	/* CHANGE_EXCHANGE */
	FEATURE_EXCLUSIONS = 4096,	/* MSG_EXCLUSIONS */
	FEATURES_KNOWN = FEATURE_LOCKS | FEATURE_HINTS | FEATURE_EXCLUSIONS | FEATURE_EXCHANGE |
			 FEATURE_XATTRS | FEATURE_BUCKETS | FEATURE_HOLDS | FEATURE_EXTRA_CONNECTIONS |
			 FEATURE_VOLUMES | FEATURE_DIGESTS | FEATURE_DELTAS | FEATURE_ADOPTION |
			 FEATURE_STANDING,
};

/*
 * Separates the held files' ids from the feature flags in HELLO. A pump of the first release reads both
 * as ids of files that it does not hold, and ignores them.
 */
#define HELLO_FEATURES_MARK ((uint64_t)ROOT_ID)

/*
 * After the features in HELLO, marks an extra connection of a device that has a main one. The pump answers
 * with an empty WELCOME, and then takes only READs. It does not close the device's other connections for it.
 */
enum { HELLO_EXTRA = 1, EXTRA_CONNECTIONS_MAX = 4 };

/* Tells a client which export it has reached, whatever name it used. Both are 0 if that is not known. */
struct export_identity {
	uint64_t place;	 /* a hash of the machine's id and the export's path */
	uint64_t folder; /* a hash of the folder's inode number and birth time, and of the pump's user */
};

/* The error for anything on a volume that is not present. */
enum { VOLUME_UNAVAILABLE = ENOMEDIUM };

enum message_type {
	/*
	 * Client, as its first message:
	 *   u32 protocol version
	 *   bytes invitation token (empty over ssh)
	 *   string device name
	 *   u64 epoch and u64 cursor of the last callback received (0 if none)
	 *   u64 id... of files that are held (see CHANGE_HOLD and MSG_HOLD) and still open, and of lock
	 *   holders that still have locks (see MSG_LOCK)
	 *   optionally u64 HELLO_FEATURES_MARK and u64 FEATURE_ flags, and after those u8 HELLO_EXTRA
	 * A device's new connection closes its older one, and drops that one's queued changes.
	 */
	MSG_HELLO = 1,
	/*
	 * Pump, in answer to HELLO:
	 *   u32 protocol version
	 *   u8 WELCOME_ flags
	 *   u64 epoch
	 *   string this device's name, and string the export's name
	 *   u64 id of a change whose data is partly spooled (0 if none), and u64 bytes of it held
	 *   optionally u64 FEATURE_ flags that both sides have, and the two u64 of struct export_identity
	 * VOLUMES, INTERRUPTED, CALLBACKS and CAUGHT_UP follow. With WELCOME_RESUMED the callbacks are all
	 * those that the client missed. Otherwise they are a CALLBACK_APPLIED for each change that the pump
	 * remembers, oldest first.
	 */
	MSG_WELCOME,
	/* Pump, at any time, before it disconnects: u8 enum refusal, string reason to show the user. */
	MSG_REFUSAL,
	/* Pump: u64 cursor, u64 id... of the changes that it remembers as applied. DURABLE follows. */
	MSG_CAUGHT_UP,

	/*
	 * Client: u8 background, u32 budget of entries, then for each folder: string path, u64 id, u64
	 * digest of the client's listing (0 if it has none). The pump answers for every folder named. For
	 * those with digest 0 it also lists subfolders, breadth first, until the budget is spent. Parents
	 * come before children.
	 */
	MSG_LIST,
	/* Pump, with the LIST's tag: u8 last reply, then records: struct listing, and its entries. */
	MSG_LISTINGS,
	/*
	 * Pump: u64 cursor after this message, then struct callback... It reports changes to every folder
	 * that has a callback promise.
	 */
	MSG_CALLBACKS,

	/*
	 * Client: u8 READ_ flags, string path, u64 id, u64 version, u64 chunk index, and what READ_RANGES or
	 * READ_UNLESS_HELD adds.
	 */
	MSG_READ,
	/*
	 * Pump, in reply to READ: u32 error, u64 version that was read, bytes. ESTALE means that the path
	 * leads to another file or version. Version 0 means that the file changed during the read. The reply
	 * to a background READ travels on LANE_BULK.
	 */
	MSG_DATA,
	/* Client: u64 id of a file held by CHANGE_HOLD or MSG_HOLD, now closed. */
	MSG_RELEASE,

	/*
	 * Client, on LANE_LOG, before the CHANGE that the data belongs to: u64 change id, u64 bytes of its
	 * data sent so far, u64 file offset, bytes.
	 */
	MSG_CHANGE_DATA,
	/*
	 * Pump: u64 count of CHANGE_DATA bytes consumed on this connection, whether spooled or discarded. It
	 * lets the client send more; see UNSPOOLED_MAX.
	 */
	MSG_SPOOLED,
	/*
	 * Client, on LANE_LOG: struct change. The pump answers with CALLBACK_APPLIED and later DURABLE, or
	 * with FAILED.
	 */
	MSG_CHANGE,
	/*
	 * Pump, on LANE_NAMES: u64 change id, u8 enum failure, u32 error. The change left the export
	 * untouched, unless a CALLBACK_TORN for it came first.
	 */
	MSG_FAILED,
	/* Pump, on LANE_NAMES: u64 id... of applied changes that would now survive a power cut. */
	MSG_DURABLE,
	/*
	 * Client, on LANE_LOG and in order with changes: u64 id... of changes that it will never resend or
	 * refer to again. The pump may drop their results.
	 */
	MSG_FORGET,

	/*
	 * Client: optionally string path of a folder. Pump, in reply, for the disk of that folder or of the
	 * export: u64 total, free and available bytes, u64 total and free inodes. All are 0 if the volume is
	 * away.
	 */
	MSG_STATFS,
	/* Client: bytes of its access history, which replace the stored copy. Pump, in reply: u32 error. */
	MSG_HISTORY_PUT,
	/*
	 * Client: empty. Pump: one reply with each other device's history, and then a final one. Each is u8
	 * last reply, bytes.
	 */
	MSG_HISTORY_GET,

	/* Pump, on LANE_NAMES, whenever a volume changes: struct volume_info... for all volumes. */
	MSG_VOLUMES,
	/*
	 * Pump, on LANE_NAMES: u64 id... of all changes whose volume went away while they were being
	 * applied. The client must not alter those changes, because a CALLBACK_APPLIED may still come for
	 * them before the volume is reported present again.
	 */
	MSG_INTERRUPTED,

	/*
	 * Client: u8 READ_ flags, string path, u64 id, u64 version, u8 enum query_kind, and that kind's
	 * question. Pump, in reply, on the lane that DATA would take: u32 error as in DATA, and the answer.
	 */
	MSG_QUERY,

	/*
	 * Client, on LANE_LOG, in place of a CHANGE_DATA: struct change_copy. The pump takes the bytes from a
	 * file of its own. They count as CHANGE_DATA bytes in every way. If it cannot, the change fails with
	 * FAILED_BASE.
	 */
	MSG_CHANGE_COPY,
	/*
	 * Client, on LANE_LOG, before a change that destroys a file's content: struct keep_base. The pump may
	 * decline, and does not answer. Otherwise CHANGE_COPY and QUERY find that content under the path ""
	 * and the handle as its id, until a RELEASE of the handle or the end of the connection.
	 */
	MSG_KEEP_BASE,

	/*
	 * Client: string path and u64 id of a file that a program has open. The pump may decline, and does
	 * not answer. Otherwise the file stays readable at its present version, whatever becomes of its name,
	 * until a RELEASE. A later HOLD of the same file moves on to the version that it has then.
	 */
	MSG_HOLD,

	/*
	 * Client: u8 background, then for each of up to XATTR_FILES_MAX files or folders: string path, u64
	 * id. Pump, in reply, for the first one or more of them: u32 error, bytes of the list of its extended
	 * attributes (xattrs.h). ESTALE means that the path leads to another file.
	 */
	MSG_XATTRS,

	/* Pump, before CAUGHT_UP, if it has --exclude: string pattern... See exclusions.h. */
	MSG_EXCLUSIONS,

	/* Client: struct lock_request (lock_protocol.h). Pump, on LANE_NAMES: struct lock_reply. */
	MSG_LOCK,

	/* From here to MSG_STAGING_LAST: see staging_protocol.h. */
	MSG_STAGING_FIRST = 64,
	MSG_STAGING_LAST = 95,

	/* From here to MSG_STANDING_LAST: see standing_protocol.h. */
	MSG_STANDING_FIRST = 96,
	MSG_STANDING_LAST = 111,
};

enum {
	WELCOME_READ_ONLY = 1,
	WELCOME_RESUMED = 2,
	WELCOME_BBR = 4, /* the pump's end sends with BBR; the first release does not say */
};
enum {
	READ_BACKGROUND = 1,
	READ_ANY_VERSION = 2,
	/* With FEATURE_DELTAS, a READ may have one of these two. partial_read.h describes them. */
	READ_RANGES = 4,
	READ_UNLESS_HELD = 8,
};

/* A range is a u64 offset and a u32 size. Whatever of it lies past the end of the file is left out. */
enum query_kind {
	/* Question: range... of at most CHUNK_SIZE bytes each. Answer: the chunk_digest of each. */
	QUERY_DIGESTS = 1,
	/* Question: a range to search, u32 block size, struct block_signature... Answer: struct block_run...
	 */
	QUERY_BLOCKS,
	/*
	 * Question: u64 start and u64 end of a stretch of the file. Answer: u64 offset up to which it has
	 * been searched, then u64 start and u64 end of each hole found, at most QUERY_HOLES_MAX.
	 */
	QUERY_HOLES,
};

enum {
	QUERY_HOLES_MAX = 1024,
	QUERY_RANGES_MAX = 128,
	QUERY_SEARCH_MAX = 9 * 1024 * 1024,
	QUERY_BLOCKS_MAX = 8192
};

enum refusal {
	REFUSED_DEVICE = 1, /* not paired, or revoked: trying again will not help */
	REFUSED_VERSION,
	REFUSED_FOR_NOW, /* the export is away, or the pump is full */
};

enum {
	ATTR_UNREADABLE = 1, /* the pump may not read it */
	/* Its timestamps are coarse and recent, so a further write might not change the version. */
	ATTR_RACY = 2,
	ATTR_UNWRITABLE = 4, /* the pump may not write to it, whatever the owner's mode bits say */
	ATTR_FOREIGN = 8,    /* another user's: the pump cannot set its mode or a chosen time */
	ATTR_IMMUTABLE = 16, /* immutable or append-only */
	ATTR_MOUNT_POINT = 32,
	ATTR_IMMOVABLE = 64,   /* a folder that cannot be renamed, as in an overlay's lower layer */
	ATTR_HAS_XATTRS = 128, /* it has extended attributes in the `user.` namespace */
};

/* A file's attributes, like struct stat. Times are nanoseconds since 1970. */
struct attr {
	/* Never 0. It stays the same across renames and hard links, where the file system allows. */
	uint64_t id;
	/*
	 * For a file, changes with its content and ctime. For a folder, changes with its mtime and mode, and
	 * with ATTR_HAS_XATTRS also with its ctime.
	 */
	uint64_t version;
	uint32_t mode, nlink;
	uint64_t size, blocks;
	int64_t atime, mtime, ctime;
	uint8_t flags;
	const char *target; /* of a symlink, otherwise ""; borrowed */
};

/* An attr with id 0 stands for "none", and takes 8 bytes. */
void attr_put(GByteArray *out, const struct attr *attr);
void attr_get(struct reader *in, struct attr *attr);

/*
 * A listing's digest is DIGEST_EMPTY plus the sum of entry_digest over its entries. It does not depend on
 * what is inside subfolders.
 */
#define DIGEST_EMPTY UINT64_C(0x5374616765467321)
uint64_t entry_digest(const char *name, const struct attr *attr);

/* A hash of four numbers that is the same on every machine, and is never 0 or ROOT_ID. */
uint64_t hash_numbers(uint64_t a, uint64_t b, uint64_t c, uint64_t d);
uint64_t hash_bytes(const void *data, size_t size);

/* The id of the file at `path`, on a volume whose inode numbers are not stable. */
uint64_t path_id(const char *path, uint32_t mode);

/*
 * The version of any file that is not a folder. `inode_key` identifies the inode; the first release's
 * pump used the file's id for it.
 */
uint64_t file_version(uint64_t inode_key, const struct attr *attr);

/* The mode that a chmod to `wanted`, or a write, leaves. A file never gains a set-id bit. */
uint32_t mode_after_chmod(uint32_t old, uint32_t wanted);
uint32_t mode_after_write(uint32_t mode);

/* A hash of one chunk's content. It detects an edit that left the file's version unchanged. */
enum { CHUNK_DIGEST_SIZE = 16 };
void chunk_digest(const void *data, size_t size, uint8_t digest[CHUNK_DIGEST_SIZE]);

bool is_all_zeroes(const void *data, size_t size);

bool name_is_valid(const char *name); /* one component: not "", ".", "..", too long, or with a slash */
bool path_is_valid(const char *path); /* "", or valid names joined by single slashes */

enum {
	LISTING_FIRST = 1, /* the folder's first record */
	LISTING_LAST = 2,  /* the folder's last record */
	LISTING_SAME = 4,  /* the client's digest matches, so no entries are sent */
	LISTING_HIDES = 8, /* the folder also has entries that are excluded, so it cannot be removed */
};

/*
 * The head of a record in MSG_LISTINGS. The folder's entries follow it, sorted bytewise. Each is a string
 * name and an attr; an empty name, with no attr, ends the record. A large folder takes several
 * consecutive records.
 */
struct listing {
	uint64_t id;
	uint32_t error; /* ESTALE: the path does not lead to that folder. With any error, no entries */
	uint8_t flags;
	uint32_t ttl_ms; /* how long it is valid; 0 means a callback promise */
	struct attr self;
};

void listing_put(GByteArray *out, const struct listing *listing);
void listing_get(struct reader *in, struct listing *listing);

enum callback_kind {
	CALLBACK_ENTRY = 1, /* `name` in `folder` is now `attr`, or gone */
	CALLBACK_REWRITTEN, /* like ENTRY, but the content may differ even if the version is the same */
	CALLBACK_SELF,	    /* `folder` itself now has `attr` */
	CALLBACK_DIGEST,    /* a rescan found that `folder` has `digest` */
	CALLBACK_LAPSED,    /* the callback promise for `folder` has ended; with 0, all have */
	/*
	 * A change was applied, with `result`. Sent only to the device that made it, before any other
	 * callback about its effects.
	 */
	CALLBACK_APPLIED,
	/* Like APPLIED, for a STORE that failed part way. `subject` is the file as it was left. */
	CALLBACK_TORN,
};

/*
 * The attributes after a change. The subject is the file that the change acts on, and the victim is the
 * file that it replaced or changed places with. Those that do not apply are "none".
 */
struct result {
	uint64_t change;
	struct attr subject, victim; /* nlink is 0 once the last name is gone */
	struct attr from_folder, to_folder;
};

/* How a name came to be as ENTRY or REWRITTEN reports it. On the wire these share the kind's byte. */
enum {
	HINT_MOVED_IN = 64,    /* by a rename */
	HINT_STILL_OPEN = 128, /* its writer has not closed it yet */
	HINTS_ALL = HINT_MOVED_IN | HINT_STILL_OPEN,
};

/* One notification of a change on the desktop. `kind` says which members are used. */
struct callback {
	uint8_t kind, hints;
	uint64_t folder, digest;
	const char *name;
	struct attr attr;
	struct result result;
};

/* True for CALLBACK_APPLIED and CALLBACK_TORN. */
bool callback_has_result(const struct callback *callback);
void result_put(GByteArray *out, const struct result *result);
void result_get(struct reader *in, struct result *result);
void callback_put(GByteArray *out, const struct callback *callback);
void callback_get(struct reader *in, struct callback *callback);

/* Clears the hints in encoded callbacks, for a client without FEATURE_HINTS. */
void callbacks_drop_hints(GByteArray *callbacks);

enum change_kind {
	/* Makes a complete file of the type in `mode` at `to`, replacing `victim` if there is one. */
	CHANGE_CREATE = 1,
	CHANGE_STORE,	 /* truncates the file at `from` to `keep`, writes the data, and sets `size` */
	CHANGE_SETATTR,	 /* of what is at `from`, which may be the export itself */
	CHANGE_LINK,	 /* makes `to` a hard link to the file at `from` */
	CHANGE_RENAME,	 /* moves `from` to `to`, replacing `victim` if there is one */
	CHANGE_REMOVE,	 /* the file or empty folder at `from` */
	CHANGE_EXCHANGE, /* atomically swaps the subject at `from` and the victim at `to` */
};

enum {
	CHANGE_SET_MODE = 1, /* these three go with CREATE, STORE and SETATTR */
	CHANGE_SET_ATIME = 2,
	CHANGE_SET_MTIME = 4,
	CHANGE_RESTART = 8, /* the first change after a failure */
	/* Keep the removed or replaced file readable, at the version it had, until MSG_RELEASE. */
	CHANGE_HOLD = 16,
	/* Ignore a missing write permission, because this device removed it or is restoring it. */
	CHANGE_FORCE = 32,
	/* The times mean "now", so the pump may use the desktop's clock. */
	CHANGE_TIMES_NOW = 64,
	/*
	 * Marks an editor's save, which must keep the old file's owner, group, ACL and xattrs. With RENAME,
	 * the file takes them from the victim, as a CREATE always does. With CREATE and no victim, it takes
	 * them from the backup file that `target` names in the same folder.
	 */
	CHANGE_INHERIT = 128,
	/* The file does not take the old one's `user.` attributes. It gets `xattrs` instead. */
	CHANGE_OWN_XATTRS = 256,
	/* Made under a lock on the desktop. If it fails in any way, later changes are skipped as after
	   FAILED_STALE. */
	CHANGE_LOCKED = 512,
};

/*
 * A precondition of a change: a folder must have this id, and any other file this version. All zeroes
 * mean that nothing may be there. If `after` is not 0, it is the id of an earlier change, and the id and
 * version come from the subject of that change's result. This lets changes be pipelined.
 */
struct expected {
	uint64_t id, version, after;
};

/* A change's source or destination path, and what its parent folder must be. */
struct change_path {
	const char *path; /* borrowed */
	struct expected folder;
	/* If the change adds or removes a name here: the folder's new mtime, unless the old is later. */
	int64_t folder_mtime;
};

/*
 * One update to the export. The pump applies it only if every precondition holds. The client resolves
 * conflicts.
 */
struct change {
	uint64_t id; /* never 0, and never used by this device for another change */
	uint8_t kind;
	uint16_t flags; /* on the wire, the high byte is optional and follows the zeroes */
	uint32_t mode;
	struct change_path from, to;
	struct expected subject, victim;
	int64_t atime, mtime;
	const char *target;		/* of a new symlink, or see CHANGE_INHERIT; borrowed */
	uint64_t keep, size, data_size; /* data_size: all of its CHANGE_DATA bytes */
	/*
	 * Optional, and borrowed: digests of the content that the client believes this change overwrites,
	 * removes or replaces. Each record is a u64 chunk index and a chunk_digest. Not every chunk needs
	 * one.
	 */
	const uint8_t *digests;
	size_t digests_size;
	/*
	 * Optional, and borrowed: ranges before `keep` that become holes, as ranges_put encodes them. On the
	 * wire they follow the digests, which may then be empty.
	 */
	const uint8_t *zeroes;
	size_t zeroes_size;
	/*
	 * Optional, and borrowed: edits to the subject's extended attributes (xattrs.h), with CREATE, SETATTR
	 * or RENAME. They are left out if it takes those of an old file. On the wire they come last.
	 */
	const uint8_t *xattrs;
	size_t xattrs_size;
};

enum { CHANGE_ZEROES_MAX = 4096, CHANGE_DIGESTS_MAX = 4096, CHANGE_DIGEST_RECORD = 8 + CHUNK_DIGEST_SIZE };

void change_put(GByteArray *out, const struct change *change);
void change_get(struct reader *in, struct change *change);

enum { CHANGE_COPY_MAX = 1024 * 1024, KEPT_BASES_MAX = 32 };

/* A range of a change's data that the desktop has already, in the file `id` at `path`: the base. */
struct change_copy {
	uint64_t change, sent_before, offset; /* as in MSG_CHANGE_DATA */
	const char *path;		      /* borrowed */
	uint64_t id, base_offset;
	uint32_t size;			   /* at most CHANGE_COPY_MAX */
	uint8_t digest[CHUNK_DIGEST_SIZE]; /* the chunk_digest of the whole range */
};

void change_copy_put(GByteArray *out, const struct change_copy *copy);
void change_copy_get(struct reader *in, struct change_copy *copy);

/* The pump keeps the latest KEPT_BASES_MAX of these. */
struct keep_base {
	const char *path; /* borrowed */
	uint64_t id;
	uint64_t handle; /* a random number, never 0 */
	bool snapshot;	 /* the file itself will be written, so keep a copy */
};

void keep_base_put(GByteArray *out, const struct keep_base *request);
void keep_base_get(struct reader *in, struct keep_base *request);

enum failure {
	/*
	 * A precondition failed, or a folder is not empty. Later changes are skipped until CHANGE_RESTART.
	 */
	FAILED_STALE = 1,
	/* The desktop's file system returned `error`. Changes that do not depend on this one continue. */
	FAILED_REFUSED,
	/* Not tried, because it followed a stale change, depends on a failed one, or lacks its data. */
	FAILED_SKIPPED,
	/* Like FAILED_STALE, but the version matched and a chunk's digest did not. */
	FAILED_CONTENT,
	/* A CHANGE_COPY found no base, or other bytes. Later changes are skipped until CHANGE_RESTART. */
	FAILED_BASE,
};
