/*
 * The desktop's tree as the pump last described it, in SQLite. Unsent changes are not in it.
 *
 * A file keeps its `ino` through renames and across mounts, and no `ino` is used twice. The reading
 * functions take any connection, so another thread can use them with one of its own.
 */
#pragma once

#include "common/db.h"
#include "common/protocol.h"

enum { ROOT_INO = 1 };

/* A row of `nodes` with no row in `entries` has lost its last name, and is about to go. */
#define MIRROR_SCHEMA                                                                                \
	"CREATE TABLE nodes(ino INTEGER PRIMARY KEY, id, version, mode, nlink, size, blocks, atime," \
	" mtime, ctime, flags, target);"                                                             \
	"CREATE INDEX nodes_by_id ON nodes(id);"                                                     \
	"CREATE TABLE entries(folder, name, ino, PRIMARY KEY(folder, name)) WITHOUT ROWID;"          \
	"CREATE INDEX entries_by_ino ON entries(ino);"                                               \
	"CREATE TABLE folders(ino INTEGER PRIMARY KEY, digest, stamp, expires);"                     \
	"CREATE INDEX folders_by_stamp ON folders(stamp);"                                           \
	"CREATE TABLE orphans(ino INTEGER PRIMARY KEY, folder, name, since);"

/* False if there is no such node. `target` is left as "". */
bool mirror_attr(struct db *db, uint64_t ino, struct attr *attr);

/* The ino of `name` in `folder`, or at `path`; 0 if none is known. */
uint64_t mirror_child(struct db *db, uint64_t folder, const char *name);
uint64_t mirror_resolve(struct db *db, const char *path);

/* One of the node's paths, or NULL if it has none. */
char *mirror_path(struct db *db, uint64_t ino);

/* What happened to a node. Watchers are called once the mirror shows it. */
enum mirror_event {
	MIRROR_ENTRY,	/* `name` in `folder` now leads to `ino`, or with 0 nowhere; it led to `before` */
	MIRROR_ATTR,	/* the attributes of `ino` changed, but not its content */
	MIRROR_CONTENT, /* any copy of the content of `ino` is out of date */
	MIRROR_GONE,	/* `ino` is forgotten for good */
};

struct mirror_change {
	enum mirror_event event;
	uint64_t ino, before, folder;
	const char *name;
	bool first_sight; /* it comes from a folder's first listing: nothing happened on the desktop */
};

struct mirror;
void mirror_watch(struct mirror *mirror, void (*changed)(void *context, const struct mirror_change *change),
		  void *context);
