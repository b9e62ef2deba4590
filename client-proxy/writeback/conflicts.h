/* The record of conflicts: names their copies, lists them, and resolves them. */
#pragma once

#include "client-proxy/writeback/oplog.h"

#define CONFLICTS_SCHEMA                                                                                    \
	"CREATE TABLE conflicts(number INTEGER PRIMARY KEY, kind, ino, folder, name, path, partial, time);" \
	"CREATE INDEX conflicts_by_ino ON conflicts(ino);"

/* Stored as numbers. */
enum conflict_kind {
	CONFLICT_BOTH_CHANGED = 1, /* these two leave a copy beside the desktop's file */
	CONFLICT_BOTH_CREATED,
	CONFLICT_RECREATED,   /* the desktop had removed what the laptop changed */
	CONFLICT_NOT_REMOVED, /* the desktop had changed what the laptop removed */
	CONFLICT_NOT_RENAMED,
};

/*
 * `spot` is the name that was fought over, and `ino` what the conflict left to look at, or 0. A `partial`
 * copy lacks the parts of the file that the laptop never had.
 */
void conflicts_record(struct oplog *log, enum conflict_kind kind, const struct dir_entry *entry, uint64_t ino,
		      bool partial);

/* NAME.conflict-DEVICE-TIME.EXT, shortened to fit. `attempt` counts from 1, and tells equal ones apart. */
char *conflicts_copy_name(const char *name, const char *device, int64_t time, bool partial, int attempt);

struct conflict {
	int64_t number, time;
	enum conflict_kind kind;
	const char *key, *words; /* the kind, for scripts and for people */
	bool partial;
	struct dir_entry entry, left; /* the name fought over, and that of what the conflict left */
	char *path, *copy;	      /* `copy` is NULL unless the laptop's side has a name of its own */
};

/* The conflicts that are still open, oldest first, as struct conflict. The caller unrefs the array. */
GArray *conflicts_load(struct oplog *log);

/* Logs the changes that keep one side, and forgets the conflict. The caller commits. Returns 0 or -errno. */
enum conflict_side { KEEP_LAPTOP, KEEP_DESKTOP, KEEP_BOTH };
int conflicts_resolve(struct oplog *log, const struct conflict *conflict, enum conflict_side keep);
