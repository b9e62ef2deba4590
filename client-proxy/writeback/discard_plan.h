/* Works out which ops go when a user discards a path, and what must be saved first. It changes nothing. */
#pragma once

#include "client-proxy/writeback/op_paths.h"

enum discard_obstacle {
	DISCARD_CLEAR,
	DISCARD_NOTHING,      /* no op belongs to the path */
	DISCARD_RENAMED,      /* nor here, but the file that had this name is now `culprit` */
	DISCARD_ONLY_INSIDE,  /* nor here, but some belong to paths below it */
	DISCARD_MAYBE_SENT,   /* an op of `culprit` may have reached the pump */
	DISCARD_OPEN,	      /* `culprit` would change under a program that has it open */
	DISCARD_INSIDE_ITSELF /* the folder `culprit` would go back into one that now lies inside it */
};

/* Good only until the log or the mirror changes. */
struct discard_plan {
	struct op_paths *paths;
	GHashTable *chosen; /* the ops to drop */
	GPtrArray *ops;	    /* the same, in the log's order */
	GPtrArray *to_save; /* one op for each node whose content or existence goes, unless the user removed
			       it */
	GHashTable *displaced; /* ops that stay, but would replace a folder that is no longer empty */
	enum discard_obstacle obstacle;
	const char *culprit;
};

/* A folder that is new or removed always takes with it what is inside; another only if `recursive`. */
struct discard_plan *discard_plan_new(const struct oplog *log, const char *path, bool recursive);
void discard_plan_free(struct discard_plan *plan);

/* Differs between two plans unless they drop the same ops, and what is to be saved is the same. */
char *discard_plan_digest(const struct oplog *log, const struct discard_plan *plan);

/* Visits each node to save, with a name for its copy that is relative to `path`, and "" for `path` itself. */
struct node_to_save {
	const char *name;
	uint64_t ino;
	struct attr attr;
};
void discard_plan_each_saved(const struct oplog *log, const struct discard_plan *plan, const char *path,
			     void (*visit)(void *context, const struct node_to_save *node), void *context);
