/* The history's insides, shared with its stored format. */
#pragma once

#include "predict/history.h"

enum { HISTORY_ROLES_MAX = 255 };

struct stamp {
	int64_t time;
	uint8_t role;
};

struct record {
	uint64_t id; /* 0 while no file is known at `path` */
	char *path;
	int64_t time, before; /* its last use, and the end of the spell of use before that one */
	uint32_t sweep;
	uint8_t stamp_count;
	struct stamp *stamps; /* its last use in each role */
	GSequenceIter *place;
};

struct history {
	struct predict_history view;
	const struct predict_catalogue *catalogue;
	GSequence *records; /* the first to be forgotten first: long scans, short scans, then by time */
	GHashTable *by_path, *by_id;
	size_t bytes;
	GPtrArray *roles; /* names, by number */
	bool active[HISTORY_ROLES_MAX];
};

/* The role's number, or -1 if there are too many. */
int history_role(struct history *history, const char *name);

/* Folds `use`, of which the id and place do not count, into the record for its path. */
struct record *history_fold(struct history *history, const struct record *use);

/* Forgets what is past the bounds. */
void history_trim(struct history *history);
