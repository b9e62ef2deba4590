/* Works out which files a list of pinned paths stands for. It runs on the ranker's thread. */
#pragma once

#include "common/base/db.h"
#include "predict/planner.h"

struct pin_set {
	char **paths;	/* given */
	uint64_t limit; /* given: the files that would go past it are left out */

	GArray *files;	       /* of struct move */
	struct idmap *members; /* the same files */
	struct idmap *folders; /* those in which a change of names could alter the result */
	uint64_t bytes;	       /* that all the files would take on disk, left out or not */
	GArray *path_bytes;    /* of uint64_t: each path's part of that */
	bool is_whole;	       /* every folder below the paths has been listed */
};

/* Takes `paths`. */
struct pin_set *pin_set_new(char **paths, uint64_t limit);
void pin_set_free(struct pin_set *pin_set);
void pin_set_run(struct pin_set *pin_set, const struct predict_catalogue *catalogue, struct db *db);
