/*
 * The first step of `stagefs discard`: works out which ops to drop for a path, which files should be copied
 * out first, and whether anything forbids the discard. It changes nothing; discard.h carries the plan out.
 */
#pragma once

#include "client-proxy/writeback/op_paths.h"

enum discard_obstacle {
	DISCARD_CLEAR,
	DISCARD_NOTHING,      /* no op belongs to the path */
	DISCARD_RENAMED,      /* none does, but the file that had this name is now `culprit` */
	DISCARD_ONLY_INSIDE,  /* none does, but some belong to paths below it */
	DISCARD_MAYBE_SENT,   /* an op of `culprit` may have reached the pump */
	DISCARD_OPEN,	      /* `culprit` would change under a program that has it open */
	DISCARD_INSIDE_ITSELF /* the folder `culprit` would go back into one that now lies inside it */
};

/* Valid only until the log or the mirror changes. The ops still belong to the log. */
struct discard_plan {
	struct op_paths *paths;
	GHashTable *chosen;    /* the ops to drop */
	GPtrArray *ops;	       /* the same, in the log's order */
	GPtrArray *to_save;    /* one op for each node that loses data, unless the user removed it */
	GHashTable *displaced; /* ops that stay, but would replace a folder that is no longer empty */
	enum discard_obstacle obstacle;
	const char *culprit;
};

/*
 * Plans to discard the changes to `path`. The changes inside a folder are included if `recursive` is set, or
 * if the folder itself was created or removed.
 */
struct discard_plan *discard_plan_new(const struct oplog *log, const char *path, bool recursive);
void discard_plan_free(struct discard_plan *plan);

/*
 * Returns a checksum of the ops to drop and the data to save, which the caller frees. Compare two to find out
 * whether anything changed between two plans.
 */
char *discard_plan_digest(const struct oplog *log, const struct discard_plan *plan);

/* Visits each node to save, with a name for its copy that is relative to `path`, and "" for `path` itself. */
struct node_to_save {
	const char *name;
	uint64_t ino;
	struct attr attr;
};
void discard_plan_each_saved(const struct oplog *log, const struct discard_plan *plan, const char *path,
			     void (*visit)(void *context, const struct node_to_save *node), void *context);
