/*
 * Read-only queries about the changes that are not yet durable on the desktop, for status reports, `stagefs
 * sync`, fsync and statfs. A `mark` is a position in the log, and comes from sender_mark.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/* The number of ops, and the size of their data: in all, or on one volume. */
unsigned unsent_changes(const struct oplog *log);
uint64_t unsent_bytes(const struct oplog *log);
uint64_t unsent_bytes_on(const struct oplog *log, const struct volume *volume);

/* Whether an op in the log has the node as its subject or victim. */
bool unsent_has_changes(const struct oplog *log, uint64_t ino);

/* Whether any op changes the view of the node. This also counts unlogged ops, and names in a folder. */
bool unsent_affects(const struct oplog *log, uint64_t ino);

/* False only if all changes to the node, and to the names in it, are durable on the desktop. */
bool unsent_may_concern(const struct oplog *log, uint64_t ino);

/*
 * Call once sender_reached returns 0. Returns the negative errno that keeps the node's changes up to `mark`
 * from being sent, or 0 if none is left.
 */
int unsent_error(const struct oplog *log, uint64_t ino, int64_t mark);

/*
 * Counts the ops up to `mark` that could free space or grant a permission on the desktop. When the count
 * falls, it is worth retrying the refused ops.
 */
unsigned unsent_unblockers(const struct oplog *log, int64_t mark);

/* The first reason why changes up to `mark` are still unsent after sender_reached has returned 0. */
struct unsent_obstacle {
	bool any_left;
	const struct volume *absent; /* a change waits for this volume, or NULL */
	char *refused;		     /* the path of a refused change, to be freed; or NULL */
	int error;		     /* why that was refused */
};
struct unsent_obstacle unsent_obstacle(const struct oplog *log, int64_t mark);

/* Visits the first `max` changes that were refused, and returns how many there are in all. */
unsigned unsent_each_refused(const struct oplog *log, unsigned max,
			     void (*visit)(void *context, const char *path, int error), void *context);

/* A file has the highest value of any of its ops. BLOCKED means that it waits for a refused op. */
enum unsent_progress { UNSENT_WAITING, UNSENT_SENDING, UNSENT_BLOCKED, UNSENT_REFUSED };

enum unsent_action {
	ACTION_CREATED,
	ACTION_REPLACED,
	ACTION_WRITTEN,
	ACTION_LINKED,
	ACTION_RENAMED,
	ACTION_EXCHANGED,
	ACTION_MODE_SET,
	ACTION_TIMES_SET,
	ACTION_XATTRS_SET,
	ACTION_REMOVED,
	ACTIONS
};

/* The changes to one path, summed up. */
struct unsent_file {
	const char *path;
	const char *from;	   /* its path before a rename, or NULL */
	const char *behind;	   /* the path of the refused change that blocks it, or NULL */
	unsigned actions, changes; /* `actions` has a bit for each enum unsent_action */
	uint64_t bytes;
	enum unsent_progress progress;
	int error;
	const struct volume *absent; /* that it waits for, or NULL */
};

/*
 * Visits the files of the first `max` changes, in the order of their first changes. Each is borrowed for the
 * length of the call.
 */
void unsent_each_file(const struct oplog *log, unsigned max,
		      void (*visit)(void *context, const struct unsent_file *file), void *context);
