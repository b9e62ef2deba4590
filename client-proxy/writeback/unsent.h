/* Questions about the changes that are not yet durable on the desktop. A `mark` comes from sender_mark. */
#pragma once

#include "client-proxy/writeback/oplog.h"

unsigned unsent_changes(const struct oplog *log);
uint64_t unsent_bytes(const struct oplog *log);
uint64_t unsent_bytes_on(const struct oplog *log, const struct volume *volume);

/* Whether a change waits for the node itself; and whether the view of it differs from the mirror at all. */
bool unsent_has_changes(const struct oplog *log, uint64_t ino);
bool unsent_affects(const struct oplog *log, uint64_t ino);

/* False only if all changes to the node, and to the names in it, are durable on the desktop. */
bool unsent_may_concern(const struct oplog *log, uint64_t ino);

/* Why the node's changes up to the mark are still here, now that the sender has passed them; or 0. */
int unsent_error(const struct oplog *log, uint64_t ino, int64_t mark);

/* Changes up to the mark that may give the desktop the space or the permission for one that it refused. */
unsigned unsent_cures(const struct oplog *log, int64_t mark);

/* The first thing that keeps changes up to the mark from going, once the sender has passed them. */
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

/* A file is in the last of these that one of its ops is in. */
enum unsent_progress { UNSENT_WAITING, UNSENT_SENDING, UNSENT_BLOCKED, UNSENT_REFUSED };

enum unsent_action {
	ACTION_CREATED,
	ACTION_REPLACED,
	ACTION_WRITTEN,
	ACTION_LINKED,
	ACTION_RENAMED,
	ACTION_MODE_SET,
	ACTION_TIMES_SET,
	ACTION_REMOVED,
	ACTIONS
};

/* The changes to one path, summed up. */
struct unsent_file {
	const char *path, *from, *behind; /* the last two may be NULL */
	unsigned actions, changes;	  /* `actions` has a bit for each enum unsent_action */
	uint64_t bytes;
	enum unsent_progress progress;
	int error;
	const struct volume *absent; /* that it waits for, or NULL */
};

/* Visits the files in the order of their first changes. Each is borrowed for the length of the call. */
void unsent_each_file(const struct oplog *log, void (*visit)(void *context, const struct unsent_file *file),
		      void *context);
