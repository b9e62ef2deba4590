/*
 * Recognises the two ways in which editors replace a file, so that the pump can give the new file the old
 * one's group, ACL and extended attributes. One writes a new file and renames it over the old. The other
 * renames the old file to a backup, such as `notes~`, and creates it anew.
 */
#pragma once

#include "client-proxy/writeback/op.h"

enum { NEW_FILES_KEPT = 256 };

/* What is remembered of recent creations and renames. It starts zeroed. */
struct saves {
	uint64_t new_files[NEW_FILES_KEPT]; /* made here and not renamed yet, by ino modulo the size */
	struct {
		uint64_t folder;
		char from[NAME_LENGTH_MAX + 1], to[NAME_LENGTH_MAX + 1];
		int64_t time;
	} backup; /* the last rename that looked like making a backup */
};

/* Call these with each new CREATE or RENAME. They set CHANGE_INHERIT if it is part of an editor's save. */
void saves_mark_creation(struct saves *saves, struct op *op);
void saves_mark_rename(struct saves *saves, struct op *op);
