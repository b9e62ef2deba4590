/*
 * Walks the export for an absent device, and lists the files that it holds or may want. It has each folder
 * watched, as a listing does, so that a later change raises a callback.
 */
#pragma once

#include <stdatomic.h>

#include "pump/standing/order_store.h"
#include "pump/watch/tracker.h"

#define IN_NO_ROLE UINT_MAX

struct surveyed_file {
	struct attr attr;
	char *path;
	unsigned role;	 /* the place of the first role path that holds it, or IN_NO_ROLE */
	uint64_t number; /* in the order of the walk, which is breadth first */
	bool is_known;	 /* a lease has its id or its path, or a fill names it */
};

struct survey {
	/* struct surveyed_file: those in roles by priority, and then the rest, newest first. */
	GArray *files;
	/* The newest mtime of a file that the device saw before it left, and did not stage. */
	int64_t horizon;
	bool found_export;
	bool is_complete; /* every folder could be read */
	bool is_watched;  /* a change in any of them will raise a callback */
	bool is_cut;	  /* the least wanted files were left out, to bound its size */
	int64_t took;
	atomic_bool cancelled;
	struct survey_scope *scope;
};

/* Copies what it needs from the order. */
struct survey *survey_new(const struct order_store *store);
void survey_free(struct survey *survey);

/* Blocks, so run it on a worker. It takes the tracker's lock for one folder at a time. */
void survey_run(struct survey *survey, struct tracker *tracker);

/* Sets of ids and paths: those of the files that a lease holds. */
GHashTable *file_set_new(void);
void file_set_add_lease(GHashTable *set, struct db *db, uint64_t lease);
bool file_set_has(GHashTable *set, uint64_t id, const char *path);
