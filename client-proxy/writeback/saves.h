/*
 * Recognises the two ways in which editors replace a file, so that the pump can give the new file the old
 * one's group, ACL and extended attributes. One writes a new file and renames it over the old. The other
 * renames the old file to a backup, such as `notes~`, and creates it anew. It also remembers what helps
 * bases.h to guess which file a new one will replace.
 *
 * A program that lists or changes the new file's extended attributes, as `rsync -X` does, looks after them
 * itself. Such a file keeps its own.
 */
#pragma once

#include "client-proxy/writeback/op.h"

enum { NEW_FILES_KEPT = 256, READ_FILES_KEPT = 8 };

/* What is remembered of recent creations, renames and reads. It starts zeroed. */
struct saves {
	uint64_t new_files[NEW_FILES_KEPT];  /* made here and not renamed yet, by ino modulo the size */
	bool has_own_xattrs[NEW_FILES_KEPT]; /* for each of those */
	struct {
		uint64_t ino, folder;
		char from[NAME_LENGTH_MAX + 1], to[NAME_LENGTH_MAX + 1];
		int64_t time;
	} backup;			      /* the last rename that looked like making a backup */
	uint64_t read_files[READ_FILES_KEPT]; /* the large files that were opened last, newest first */
};

/*
 * Call these with each new CREATE or RENAME. They set CHANGE_INHERIT if it is part of an editor's save. They
 * return the old file whose extended attributes the subject should get, or 0.
 */
uint64_t saves_mark_creation(struct saves *saves, struct op *op);
uint64_t saves_mark_rename(struct saves *saves, struct op *op);

/* Call when a program lists or changes a file's extended attributes. */
void saves_note_own_xattrs(struct saves *saves, uint64_t ino);

/* Whether the file was made here not long ago, and has not been renamed. */
bool saves_is_new(const struct saves *saves, uint64_t ino);

void saves_note_read(struct saves *saves, uint64_t ino);
