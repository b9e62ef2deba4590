/*
 * The mirror is the laptop's copy of the desktop's metadata, as the pump last described it, in SQLite.
 * Unsent changes are not in it; writeback/ overlays them.
 *
 * A node is a file, folder or symlink, and an entry is a name for a node in a folder. A node has two
 * numbers. `id` is the desktop's. `ino` is ours: it survives renames and remounts, and is never reused.
 *
 * Functions that take a struct db only read, and another thread may call them with a connection of its own.
 * Those that take a struct mirror belong to the loop's thread. The caller frees returned strings.
 */
#pragma once

#include "common/base/db.h"
#include "common/proto/protocol.h"

enum { ROOT_INO = 1 };

/*
 * A node with no row in `entries` is an orphan. `orphans` holds its last name until mirror_reap deletes it.
 * validity.h describes `folders`.
 */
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

/* See mirror_is_doubted. */
#define DOUBTS_SCHEMA "CREATE TABLE doubted_bases(ino INTEGER PRIMARY KEY);"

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

/* Like mirror_parent, but an orphan gives the folder of its last name. Sets *name unless it returns 0. */
uint64_t mirror_last_entry(struct db *db, uint64_t ino, char **name);

/* A symlink's target, or NULL. */
char *mirror_target(struct db *db, uint64_t ino);

/*
 * These call `visit` for each name of a node, or for each entry of a folder in the order of names, until it
 * returns false. They return whether they got through them all. `visit` must not change the mirror.
 */
typedef bool (*entry_fn)(void *context, const char *name, uint64_t ino);
bool mirror_each_name(struct db *db, uint64_t ino, entry_fn visit,
		      void *context); /* `visit` gets the ino of the name's folder */
bool mirror_each_entry(struct db *db, uint64_t folder, entry_fn visit, void *context);

/* Like mirror_each_entry, for at most `max` entries whose names sort after `after`, with mode and size. */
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

/* What happened to a node. Observers are called after the mirror has been updated. */
enum mirror_event {
	MIRROR_ENTRY,	/* `name` in `folder` now refers to `ino` (0: removed), and was `before` */
	MIRROR_ATTR,	/* the attributes of `ino` changed, but not its content */
	MIRROR_CONTENT, /* any copy of the content of `ino` is out of date */
	MIRROR_GONE,	/* `ino` has been deleted from the mirror */
};

struct mirror_change {
	enum mirror_event event;
	uint64_t ino, before, folder;
	const char *name;
	uint64_t successor; /* for MIRROR_GONE: see successors.h; or 0 */
	bool first_listing; /* it comes from a folder's first listing: nothing happened on the desktop */
	bool own;	    /* it is this laptop's change, which the mount has shown all along */
	bool same_version;  /* for MIRROR_CONTENT: the content may have changed, though the version has not */
	uint8_t hints;	    /* HINT_ flags from the pump */
	bool edited;	    /* a program wrote to the file, as far as that can be told */
	bool retouched;	    /* a program changed its mode, its links or its times */
	bool shrunk;	    /* for MIRROR_CONTENT: the file is shorter than it was */
	bool doubted;	    /* for MIRROR_ATTR: see mirror_is_doubted */
};

struct mirror;

/* An observer, called for every change until mirror_unwatch is given its context. */
typedef void (*mirror_fn)(void *context, const struct mirror_change *change);
void mirror_watch(struct mirror *mirror, mirror_fn changed, void *context);
void mirror_unwatch(struct mirror *mirror, const void *context);

/* How the mirror asks the write-back log whether a node is still in use. */
struct mirror_hooks {
	/*
	 * Whether unsent changes are based on this file's content. If the desktop changes such a file, its
	 * new version becomes a new node. The old node becomes an orphan, and keeps its cached data.
	 */
	bool (*is_base)(void *context, uint64_t ino);
	bool (*needs)(void *context, uint64_t ino); /* whether to keep the node as an orphan */
	void *context;
};

/* Borrows `db`, and creates the root if it is missing. Call mirror_set_hooks before any update. */
struct mirror *mirror_new(struct db *db);
void mirror_free(struct mirror *mirror);
void mirror_set_hooks(struct mirror *mirror, const struct mirror_hooks *hooks);

/* Allocates an ino that has never been used. */
uint64_t mirror_new_ino(struct mirror *mirror);

/* Flags for mirror_set_entry, which takes a callback's HINT_ flags too. */
enum {
	/* From the folder's first listing. */
	ENTRY_FIRST_LISTING = 1,
	/* The pump saw a write to the file, even if the version is unchanged. */
	ENTRY_REWRITTEN = 2,
	ENTRY_NEW_ID = 4,     /* the mirror may have it under this name with an older kind of id */
	ENTRY_BY_ID_ONLY = 8, /* the same name and version do not make it the same file */
};

/* Records what the pump reports for `name` in `folder`. An `attr` with id 0 removes the name. */
void mirror_set_entry(struct mirror *mirror, uint64_t folder, const char *name, const struct attr *attr,
		      unsigned flags);

/* Records what the pump reports for a folder's own attributes. */
void mirror_set_folder(struct mirror *mirror, uint64_t ino, const struct attr *attr);

/*
 * Call when the content of the desktop's file changed but its version did not. The file gets a new node,
 * and the old one stays as the base of unsent changes.
 */
void mirror_set_rewritten(struct mirror *mirror, uint64_t ino);

/* The same for a file that is not such a base. It keeps its node, and observers drop its cached data. */
void mirror_outdate_content(struct mirror *mirror, uint64_t ino);

/* Whether unsent changes are based on the file's content. */
bool mirror_is_base(const struct mirror *mirror, uint64_t ino);

/*
 * Call when the desktop's file `other` has proved to hold the content of `ino`. That node takes its id,
 * attributes and names, and `other` becomes an orphan. This undoes the split of a base.
 */
void mirror_rejoin(struct mirror *mirror, uint64_t ino, uint64_t other);

/*
 * A chmod, link or rename on the desktop changes a file's version, and may hide a rewrite that kept its size
 * and mtime. A base then keeps its node and its cached data, but is doubted. The write-back log compares its
 * content and calls mirror_end_doubt. That covers only whole chunks, so observers drop all else that they
 * know about the content, and what they are still fetching.
 */
bool mirror_is_doubted(const struct mirror *mirror, uint64_t ino);
void mirror_end_doubt(struct mirror *mirror, uint64_t ino);

/*
 * Call after a folder is renamed on a volume whose ids are derived from paths. Recomputes the id of
 * everything below it, and marks those listings stale.
 */
void mirror_update_path_ids(struct mirror *mirror, uint64_t folder);

/* Reports every entry of `folder` as changed, so that observers drop what they cached with no expiry. */
void mirror_renotify_entries(struct mirror *mirror, uint64_t folder);

/* Record the result of this laptop's own change, once the pump has applied it. `ino` 0 removes the name. */
void mirror_own_attr(struct mirror *mirror, uint64_t ino, const struct attr *attr, bool new_content);
void mirror_own_entry(struct mirror *mirror, uint64_t folder, const char *name, uint64_t ino);

/*
 * Call before a folder that we made gets its name. If it stands for one that the desktop removed, this takes
 * away the name that it may still have in another folder that is gone.
 */
void mirror_own_drop_names(struct mirror *mirror, uint64_t folder);

/* Removes all entries of a folder that is gone from the desktop, and its listing's state. */
void mirror_empty(struct mirror *mirror, uint64_t folder);

/*
 * Changes the ino of `folder`, which must not be in use, to `ino`. That is for a folder that was created
 * both here and on the desktop under the same name.
 */
void mirror_renumber(struct mirror *mirror, uint64_t folder, uint64_t ino);

/*
 * Deletes a batch of orphans that are past their grace period and not in use. Returns how long to wait
 * before the next call, or -1 if no orphan is left.
 */
int64_t mirror_reap(struct mirror *mirror);
