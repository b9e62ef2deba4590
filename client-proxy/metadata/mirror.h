/*
 * The desktop's tree as the pump last described it, in SQLite. Unsent changes are not in it.
 *
 * A file keeps its `ino` through renames and across mounts, and no `ino` is used twice. The reading
 * functions take any connection, so another thread can use them with one of its own.
 */
#pragma once

#include "common/base/db.h"
#include "common/proto/protocol.h"

enum { ROOT_INO = 1 };

/* A row of `nodes` with no row in `entries` has lost its last name, and is about to go. */
#define MIRROR_SCHEMA                                                                                \
	"CREATE TABLE nodes(ino INTEGER PRIMARY KEY, id, version, mode, nlink, size, blocks, atime," \
	" mtime, ctime, flags, target);"                                                             \
	"CREATE INDEX nodes_by_id ON nodes(id);"                                                     \
	"CREATE TABLE entries(folder, name, ino, PRIMARY KEY(folder, name)) WITHOUT ROWID;"          \
	"CREATE INDEX entries_by_ino ON entries(ino);"                                               \
	"CREATE TABLE folders(ino INTEGER PRIMARY KEY, listed, stamp, expires, error);"              \
	"CREATE INDEX folders_by_stamp ON folders(stamp);"                                           \
	"CREATE INDEX folders_unwatched ON folders(error) WHERE expires;"                            \
	"CREATE TABLE orphans(ino INTEGER PRIMARY KEY, folder, name, since);"                        \
	"CREATE INDEX orphans_by_folder ON orphans(folder);"

/* False if there is no such node. `target` is left as "". */
bool mirror_attr(struct db *db, uint64_t ino, struct attr *attr);

/* The ino of `name` in `folder`, or at `path`; 0 if none is known. */
uint64_t mirror_child(struct db *db, uint64_t folder, const char *name);
uint64_t mirror_resolve(struct db *db, const char *path);

/* One of the node's paths, or NULL if it has none. */
char *mirror_path(struct db *db, uint64_t ino);

/* The node with this id on the desktop, or 0. */
uint64_t mirror_find(struct db *db, uint64_t id);

/* The folder that holds one of the node's names, or 0. */
uint64_t mirror_parent(struct db *db, uint64_t ino);

/* Like mirror_parent, but for a node with no name it gives the last one. Sets *name unless it is 0. */
uint64_t mirror_last_place(struct db *db, uint64_t ino, char **name);

/* A symlink's target, or NULL. */
char *mirror_target(struct db *db, uint64_t ino);

/*
 * These call `visit` for each name of a node, or for each entry of a folder in the order of names, until it
 * returns false. They return whether they got through them all. `visit` must not change the mirror.
 */
typedef bool (*entry_fn)(void *context, const char *name, uint64_t ino);
bool mirror_each_name(struct db *db, uint64_t ino, entry_fn visit,
		      void *context); /* gives the folder's ino */
bool mirror_each_entry(struct db *db, uint64_t folder, entry_fn visit, void *context);

/* The same for at most `max` entries whose names come after `after`, with the mode and size of each. */
struct sized_entry {
	const char *name;
	uint64_t ino, size;
	uint32_t mode;
};
void mirror_each_after(struct db *db, uint64_t folder, const char *after, unsigned max,
		       bool (*visit)(void *context, const struct sized_entry *entry), void *context);

/* How many regular files, up to `max`, have names between `after` and `before`. */
unsigned mirror_files_between(struct db *db, uint64_t folder, const char *after, const char *before,
			      unsigned max);

/* The digest of the entries held for `folder`, as the pump computes it. */
uint64_t mirror_digest(struct db *db, uint64_t folder);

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
	bool first_sight;  /* it comes from a folder's first listing: nothing happened on the desktop */
	bool own;	   /* it is this laptop's change, which the mount has shown all along */
	bool same_version; /* for MIRROR_CONTENT: the content may have changed, though the version has not */
};

struct mirror;
typedef void (*mirror_fn)(void *context, const struct mirror_change *change);
void mirror_watch(struct mirror *mirror, mirror_fn changed, void *context);
void mirror_unwatch(struct mirror *mirror, const void *context);

/* What the mirror asks before it lets go of something. */
struct mirror_keeper {
	/*
	 * Whether unsent changes rest on this file's content. If the desktop changes such a file, its new
	 * version becomes a new node, and the old one stays behind, nameless, with its cached data.
	 */
	bool (*rests_on)(void *context, uint64_t ino);
	bool (*needs)(void *context, uint64_t ino); /* so that it outlives its last name */
	void *context;
};

struct mirror *mirror_new(struct db *db);
void mirror_free(struct mirror *mirror);
void mirror_set_keeper(struct mirror *mirror, const struct mirror_keeper *keeper);
uint64_t mirror_new_ino(struct mirror *mirror);

/* What the pump reports. An `attr` of "none" removes the name. */
enum {
	ENTRY_FIRST_SIGHT = 1,
	ENTRY_REWRITTEN = 2,
	ENTRY_NEW_ID = 4,     /* the mirror may have it under this name with an older kind of id */
	ENTRY_BY_ID_ONLY = 8, /* the same name and version do not make it the same file */
};
void mirror_set_entry(struct mirror *mirror, uint64_t folder, const char *name, const struct attr *attr,
		      unsigned flags);
void mirror_set_folder(struct mirror *mirror, uint64_t ino, const struct attr *attr);

/* The desktop's file has other content than its version shows. That becomes a new node, as for any edit. */
void mirror_set_rewritten(struct mirror *mirror, uint64_t ino);

/* The same for a file that no unsent change rests on. It keeps its node, and all that was read of it goes. */
void mirror_outdate_content(struct mirror *mirror, uint64_t ino);

/* Whether unsent changes rest on the file's content. */
bool mirror_is_base(const struct mirror *mirror, uint64_t ino);

/* Where ids stand for paths: gives all below a folder that was renamed its new id, and doubts the listings.
 */
void mirror_update_path_ids(struct mirror *mirror, uint64_t folder);

/* Reports every entry of `folder` as changed, for those who took it to be good for ever. */
void mirror_repeat_entries(struct mirror *mirror, uint64_t folder);

/* What this laptop's own changes left behind. With `ino` 0 the name is removed. */
void mirror_own_attr(struct mirror *mirror, uint64_t ino, const struct attr *attr, bool new_content);
void mirror_own_entry(struct mirror *mirror, uint64_t folder, const char *name, uint64_t ino);

/* Takes the names of all that lies in a folder which is gone from the desktop. */
void mirror_empty(struct mirror *mirror, uint64_t folder);

/* Gives a folder that nobody needs the number `ino`, of one that was made here under the same name. */
void mirror_renumber(struct mirror *mirror, uint64_t folder, uint64_t ino);

/*
 * Forgets some of the nodes that have been nameless for a while and that nobody needs. Returns how long
 * to wait before the next call, or -1 if no nameless node is left.
 */
int64_t mirror_reap(struct mirror *mirror);
