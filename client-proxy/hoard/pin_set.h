/*
 * Expands a list of pinned paths into the files below them, up to a limit on their size.
 *
 * pin_set_run walks the mirror and can take long, so pins.c runs it on the planner thread, except at mount.
 */
#pragma once

#include "common/base/db.h"
#include "predict/planner.h"

struct pin_set {
	char **paths;	/* input */
	uint64_t limit; /* input: files that would take the total past this many bytes are left out */

	GArray *files;	       /* of struct move */
	struct idmap *members; /* the same files, as a set of inos */
	struct idmap *folders; /* the folders in which a changed entry could alter the result */
	uint64_t bytes;	       /* the disk space that all the files need, including those left out */
	GArray *path_bytes;    /* of uint64_t: each path's share of `bytes` */
	bool is_whole;	       /* every folder below the paths has been listed */
};

/* Makes an empty set. Takes ownership of `paths`, which ends in NULL. */
struct pin_set *pin_set_new(char **paths, uint64_t limit);
void pin_set_free(struct pin_set *pin_set);

/* Fills in the set. `catalogue` and `db` must belong to the calling thread. */
void pin_set_run(struct pin_set *pin_set, const struct predict_catalogue *catalogue, struct db *db);
