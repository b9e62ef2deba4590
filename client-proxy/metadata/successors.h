/*
 * Which file or folder took the place of which on the desktop.
 *
 * An editor's save or a restore from a backup puts a new inode at an old path, often with much the same
 * bytes. The node that had the path is the new one's predecessor. That is a hint about where to look for
 * content, and never proof of it. A predecessor may still have a name elsewhere, as `notes~` does.
 * A node has at most one of each, and the links form no cycle. This laptop's own changes make no links.
 */
#pragma once

#include "common/base/db.h"

#define SUCCESSORS_SCHEMA                                                                               \
	"CREATE TABLE successors(ino INTEGER PRIMARY KEY, predecessor UNIQUE);"                         \
	"CREATE TABLE former_names(folder, name, ino, since, PRIMARY KEY(folder, name)) WITHOUT ROWID;" \
	"CREATE INDEX former_names_by_age ON former_names(since);"

/* These give 0 if there is none. */
uint64_t predecessor_of(struct db *db, uint64_t ino);
uint64_t successor_of(struct db *db, uint64_t ino);

/*
 * For a node that has no path any more, the node that stands for it now: its first successor with a path, or
 * else whatever is at its last path. Returns 0 if there is none.
 */
uint64_t successors_find_present(struct db *db, uint64_t ino);

/*
 * Whether the folder `other` looks like a copy of the lost folder `ino`, rather than a new one of that name.
 * It does if it has the same fine mtime or one of the same names, or if the lost one was empty.
 */
bool successors_is_restored_folder(struct db *db, uint64_t ino, uint64_t other);

/* The rest is for the mirror. */

void successors_link(struct db *db, uint64_t ino, uint64_t predecessor);

/*
 * Call when `name` in `folder` has changed from `before` to `ino`; either may be 0. `is_listed` is false
 * during the folder's first listing. Returns whether `ino` got a predecessor.
 */
bool successors_note_entry(struct db *db, uint64_t folder, const char *name, uint64_t before, uint64_t ino,
			   bool is_listed);

/* Forgets the names that were given up before the wall time `since`. */
void successors_expire(struct db *db, int64_t since);

/* Takes a node out of its chain, and joins its predecessor to its successor. */
void successors_forget(struct db *db, uint64_t ino);
