/*
 * The table of conflicts, which `stagefs conflicts` shows, and the naming of conflict copies.
 *
 * resolve.h deals with each conflict at once, so that neither side's work is lost, and records it here. The
 * record stays until the user chooses a side, or removes or renames what the conflict left.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

#define CONFLICTS_SCHEMA                                                                                    \
	"CREATE TABLE conflicts(number INTEGER PRIMARY KEY, kind, ino, folder, name, path, partial, time);" \
	"CREATE INDEX conflicts_by_ino ON conflicts(ino);"

#define CONFLICT_SOURCES_SCHEMA "ALTER TABLE conflicts ADD COLUMN source;"

/* These values are stored in the database, so they must not change. */
enum conflict_kind {
	CONFLICT_BOTH_CHANGED = 1, /* these two leave a copy beside the desktop's file */
	CONFLICT_BOTH_CREATED,
	CONFLICT_RECREATED,   /* the desktop had removed what the laptop changed */
	CONFLICT_NOT_REMOVED, /* the desktop had changed what the laptop removed */
	CONFLICT_NOT_RENAMED,
};

/* What a conflict copy lacks. These values are stored too, in the column `partial`. */
enum copy_gaps {
	COPY_WHOLE,
	COPY_PADDED,   /* it has zeroes for the parts of the old file that could not be had */
	COPY_APPENDED, /* it has only the bytes that the laptop appended */
};

/*
 * Records and logs a conflict over the name `entry`. `ino` is the node that the user should look at, such as
 * the conflict copy, or 0.
 */
void conflicts_record(struct oplog *log, enum conflict_kind kind, const struct dir_entry *entry, uint64_t ino,
		      enum copy_gaps gaps);

/* Record and find the copy that holds what was appended to the lost file `source`. 0 means none. */
void conflicts_set_source(struct oplog *log, uint64_t copy, uint64_t source);
uint64_t conflicts_copy_from(const struct oplog *log, uint64_t source);

/* The latest copy that holds what was appended to any file at `entry`, or 0. */
uint64_t conflicts_appended_copy(const struct oplog *log, const struct dir_entry *entry);

/*
 * Returns the name of a conflict copy, NAME.conflict-DEVICE-TIME.EXT, shortened to fit. The caller frees it.
 * `attempt` starts at 1; a higher one is added to the name to make it unique.
 */
char *conflicts_copy_name(const char *name, const char *device, int64_t time, enum copy_gaps gaps,
			  int attempt);
bool conflicts_is_copy_name(const char *name);

struct conflict {
	int64_t number, time;
	enum conflict_kind kind;
	const char *key, *words; /* the kind, for scripts and for people */
	enum copy_gaps gaps;
	struct dir_entry entry, left; /* the name in conflict, and the name of the node to look at */
	char *path, *copy;	      /* `copy` is NULL unless the laptop's side has a name of its own */
};

/* Returns the open conflicts, oldest first, as struct conflict. The caller unrefs the array. */
GArray *conflicts_load(struct oplog *log);

/* The same for one conflict as it stands now. The array is empty if that is over. */
GArray *conflicts_reload(struct oplog *log, const struct conflict *conflict);

/* The `time` of the newest record, or 0. It changes with each new conflict, and is cheap to ask for. */
int64_t conflicts_latest_time(const struct oplog *log);

/* Logs the changes that keep one side, and forgets the conflict. The caller commits. Returns 0 or -errno. */
enum conflict_side { KEEP_LAPTOP, KEEP_DESKTOP, KEEP_BOTH };
int conflicts_resolve(struct oplog *log, const struct conflict *conflict, enum conflict_side keep);

/* The node that holds the laptop's or the desktop's side, or 0 if that side removed the file. */
uint64_t conflicts_side_ino(const struct oplog *log, const struct conflict *conflict,
			    enum conflict_side side);
