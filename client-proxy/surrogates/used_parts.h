/*
 * Remembers for a week which parts of large files were read, in case a file is staged only in part
 * (portions.h). Record on the event loop. Any thread may read with its own connection.
 */
#pragma once

#include "common/base/db.h"

#define USED_PARTS_SCHEMA \
	"CREATE TABLE used_parts(ino, part, first_chunk, time, PRIMARY KEY(ino, part)) WITHOUT ROWID;"

struct used_parts;

struct used_parts *used_parts_new(struct db *db);
void used_parts_free(struct used_parts *used);

/* Cheap enough for every read: it records a part once in a few seconds. Returns whether it did. */
bool used_parts_note(struct used_parts *used, uint64_t ino, uint64_t offset);

struct used_part {
	uint64_t part;
	unsigned first_chunk; /* the lowest that was recorded */
	int64_t time;	      /* by the wall clock */
};

/* A file's struct used_part, latest first. The caller unrefs the array. */
GArray *used_parts_of(struct db *db, uint64_t ino);

/* Visits each file, latest first, with the most that its used parts can cost. */
void used_parts_each_file(struct db *db, void (*visit)(void *context, uint64_t ino, uint64_t cost),
			  void *context);
