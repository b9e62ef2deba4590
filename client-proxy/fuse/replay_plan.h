/* Works out which replay tells watchers of a changed name, from its record and the view. */
#pragma once

#include "client-proxy/fuse/changed_names.h"
#include "client-proxy/fuse/replay.h"

struct replay_plan {
	struct replay replay;
	struct changed_name *name;
	struct changed_name *source; /* the name that its node has moved from, or NULL */
	uint64_t after;		     /* what watchers will believe that `name` leads to */
};

/*
 * Returns the name to deal with first, which may be this one. A node moves on before another takes its place,
 * and a removed folder is emptied first. This may add records for a folder's contents, to `queue`.
 */
struct changed_name *replay_plan_first(struct fs *fs, struct changed_names *names, struct changed_name *name,
				       GQueue *queue);

/*
 * Fills in the plan, and returns whether its replay has to run. Without `with_events`, that is only to give
 * the kernel a folder's new path. Either way, call replay_plan_end afterwards.
 */
bool replay_plan_make(struct fs *fs, struct changed_names *names, struct changed_name *name, bool with_events,
		      struct replay_plan *plan);

/* Frees the plan. If it `is_done`, the records are updated; otherwise they are left for another try. */
void replay_plan_end(struct fs *fs, struct changed_names *names, struct replay_plan *plan, bool is_done);
