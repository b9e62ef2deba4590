/*
 * File locks, and MSG_LOCK, with which the client takes them on the desktop.
 *
 * A holder is one owner of locks on one file: a process for fcntl locks, and an open file for flock and OFD
 * locks. The pump keeps a descriptor for each. A request gives all that the holder is to have, so the same
 * message takes, releases and reclaims locks, and can be repeated. The pump never waits for a lock.
 */
#pragma once

#include <fcntl.h>

#include "common/base/ranges.h"

#define LOCK_RANGE_END (UINT64_C(1) << 63) /* the end of a lock that reaches past any end of the file */

enum {
	LOCK_HOLDERS_MAX = 1024, /* of one device */
	LOCK_RANGES_MAX = 1024,	 /* of one holder, and one type */
};

enum lock_type { UNLOCKED, SHARED_LOCK, EXCLUSIVE_LOCK };

struct lock {
	enum lock_type type;
	struct extent range;
};

/* Convert to and from fcntl's form, with SEEK_SET and a length that is not negative. */
struct flock lock_to_flock(struct lock lock);
struct lock lock_from_flock(const struct flock *lock);

/* One holder's locks, as two sets of ranges (ranges.h) that do not overlap. */
struct lock_set {
	GArray *shared, *exclusive;
};

struct lock_set lock_set_new(void);
void lock_set_clear(struct lock_set *set); /* frees it; a zeroed one may be cleared too */

/* Makes `to` equal to `from`, or with NULL empty. */
void lock_set_assign(struct lock_set *to, const struct lock_set *from);

bool lock_set_is_empty(const struct lock_set *set);
bool lock_set_has_same_exclusive(const struct lock_set *a, const struct lock_set *b);
bool lock_set_equal(const struct lock_set *a, const struct lock_set *b);

/* Gives the range that type, as fcntl does. */
void lock_set_apply(struct lock_set *set, struct lock lock);

/* The same, but a shared lock leaves exclusive ones as they are. */
void lock_set_add(struct lock_set *set, struct lock lock);

/* Whether the set has the lock, or a stronger one, throughout its range. */
bool lock_set_covers(const struct lock_set *set, struct lock lock);

/* A lock in the set that keeps another holder from taking `lock`. Its type is UNLOCKED if there is none. */
struct lock lock_set_conflict(const struct lock_set *set, struct lock lock);

enum {
	LOCK_IS_FLOCK = 1, /* the lock is flock's, and so covers the whole file */
	LOCK_TEST = 2,	   /* change nothing, and report a lock that conflicts with `tested` */
	/* Unless the reply is EAGAIN, callbacks for all that inotify has seen so far come before it. */
	LOCK_CATCH_UP = 4,
};

/* u8 flags, u64 holder, string path, u64 id; then u8 type and a range, or the two sets as bytes. */
struct lock_request {
	uint8_t flags;
	uint64_t holder;  /* a random number */
	const char *path; /* borrowed; with `id`, used only if the pump does not know the holder */
	uint64_t id;
	struct lock tested;
	struct lock_set wanted; /* if it is empty, the pump forgets the holder */
};

void lock_request_put(GByteArray *out, const struct lock_request *request);
void lock_request_get(struct reader *in, struct lock_request *request); /* clear `wanted` afterwards */

/* After an error the holder has what it had before. */
struct lock_reply {
	uint32_t error; /* EAGAIN: somebody else has a lock. ESTALE: the path does not lead to that file */
	bool was_known; /* the pump has kept the holder's locks since its last request */
	uint64_t size;	/* of the file, once it was locked */
	int64_t mtime;
	struct lock conflict; /* for LOCK_TEST */
};

void lock_reply_put(GByteArray *out, const struct lock_reply *reply);
void lock_reply_get(struct reader *in, struct lock_reply *reply);
