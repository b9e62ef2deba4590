/*
 * The files whose unsent changes were made under an exclusive lock on the desktop (locks/locks.h).
 *
 * Those changes may be applied only while the lock holds. Once it is lost, they would mix with the next
 * holder's. A version check cannot tell: that holder may not have written yet, and a database's journal is a
 * new file. So from then on they go only to conflict copies. The set is stored, and a new mount has lost all
 * the locks of the last one.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

#define LOCKED_CHANGES_SCHEMA                                   \
	"CREATE TABLE locked_changes(ino INTEGER PRIMARY KEY);" \
	"CREATE TABLE lost_lock_copies(ino, name, PRIMARY KEY(ino, name));"

typedef void (*changing_fn)(void *context, uint64_t ino);

struct locked_changes {
	GHashTable *files;
	GArray *to_check;   /* the inos of those that may have no ops left */
	int64_t marked_seq; /* the last sender_mark that was taken with a link */
	unsigned lost_holders;
	bool is_paused;
	changing_fn changing;
	void *context;
};

/* Set up and clear log->locked_changes. */
void locked_changes_start(struct oplog *log);
void locked_changes_stop(struct oplog *log);

/* Has `changing` called whenever a program is about to write, make, rename or remove a file. */
void locked_changes_watch(struct oplog *log, changing_fn changing, void *context);

/* Adds a file to the set. It leaves once it has no ops. The caller commits. */
void locked_changes_add(struct oplog *log, uint64_t ino);
bool locked_changes_has(const struct oplog *log, uint64_t ino);

/* Says that the lock over the file's changes is lost. Does nothing if it is not in the set. */
void locked_changes_lose(struct oplog *log, uint64_t ino);
bool locked_changes_are_lost(const struct oplog *log, uint64_t ino);

/*
 * Call when the resolver gives a file a conflict copy's name. If the file's lock is lost, its changes may go
 * to that name. The name is remembered while the file is in the set or any program has a lost lock.
 */
void locked_changes_note_copy(struct oplog *log, uint64_t ino, const char *name);
void locked_changes_count_lost_holders(struct oplog *log, int change);

/* Whether the op's subject is in the set, and its lock is not lost. */
bool locked_changes_cover(const struct oplog *log, const struct op *op);

/*
 * Such ops are applied strictly in order, or a journal could be removed although a write that it covers was
 * refused. Returns the op that has to be sent before this one, or NULL. For those that are on their way
 * already, see CHANGE_LOCKED.
 */
const struct op *locked_changes_before(const struct oplog *log, const struct op *op);

/* Whether such an op was refused or is due. It is not merged or cancelled, even while it is stuck. */
bool locked_changes_pin(const struct oplog *log, const struct op *op);

/* While it is not known whether the locks still hold, no op is sent. */
void locked_changes_pause(struct oplog *log, bool is_paused);
bool locked_changes_are_paused(const struct oplog *log);

/* For this folder: call the first before such a change, and the second when an op on the file is dropped. */
void locked_changes_note(struct oplog *log, uint64_t ino, uint32_t mode);
void locked_changes_note_drop(struct oplog *log, uint64_t ino);

/* Removes the files that have no ops. Call it while no change is half made. */
void locked_changes_tidy(struct oplog *log);

/* Whether the op's lock is lost, and it would change anything but a copy that was made since. */
bool locked_changes_forbid(const struct oplog *log, const struct op *op);
