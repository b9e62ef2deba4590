/*
 * The interface of a predictor, built in or plugged in: events in, ranked files out.
 *
 * A plug-in is a shared object that defines `stagefs_predictor`, and needs only this header. All calls
 * come from one thread, which is not the one that serves files. Pointers that the host passes are good
 * until the call returns. Times are nanoseconds since 1970; paths are relative to the export.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Raised by any change to this header that an older plug-in would not survive. */
#define PREDICTOR_ABI 1

/* A regular file or a folder. Its id is never 0, and survives a rename. */
struct predict_file {
	uint64_t id, size;
	int64_t mtime;
	bool is_folder;
};

/* Returns whether to go on. It may call the catalogue again. */
typedef bool (*predict_visit)(void *context, const struct predict_file *file);

/* What is known of the export. Each function takes `self` first; those that visit say false if stopped. */
struct predict_catalogue {
	void *self;
	bool (*find)(void *self, uint64_t id, struct predict_file *file);
	uint64_t (*resolve)(void *self, const char *path); /* 0 if there is none */
	uint64_t (*parent)(void *self, uint64_t id);	   /* 0 for the export itself */
	char *(*path)(void *self, uint64_t id);		   /* for free(), or NULL */
	/* A folder's entries by name; unless `first` is 0, starting at that entry and wrapping round. */
	bool (*list)(void *self, uint64_t folder, uint64_t first, predict_visit visit, void *context);
	/* Every regular file, newest first. */
	bool (*newest)(void *self, predict_visit visit, void *context);
};

/* The last use of a file, on any of the user's machines. */
struct predict_use {
	uint64_t id;
	int64_t time;
	uint32_t sweep; /* 0; or if only scans have opened it, how many files the shortest of them took */
};

typedef bool (*predict_visit_use)(void *context, const struct predict_use *use);

struct predict_history {
	void *self;
	bool (*last)(void *self, uint64_t id, struct predict_use *use);
	/* The lists of the active roles, merged, latest first. What scans opened comes last. */
	bool (*latest)(void *self, predict_visit_use visit, void *context);
	/* What was opened after this file in its previous spell of use, and not since; in that order. */
	bool (*successors)(void *self, uint64_t id, int64_t now, predict_visit_use visit, void *context);
};

/* A path that an active role lists. */
struct predict_root {
	const char *path;
	unsigned priority;
};

struct predict_world {
	const struct predict_catalogue *catalogue;
	const struct predict_history *history;
	const struct predict_root *roots; /* highest priority first */
	size_t root_count;
	int64_t now;
	uint64_t room;	 /* the whole quota, in bytes */
	bool on_reserve; /* what is offered now keeps out files of an earlier predictor */

	/* Proposes the next best file. Stop when it returns false. Repeats and folders are passed over. */
	predict_visit offer;
	/* Whether the plan has the file already: saves looking up what need not be offered. */
	bool (*planned)(void *planner, uint64_t id);
	void *planner; /* the first argument of those two */
};

enum predict_event_kind {
	PREDICT_OPENED = 1,
	PREDICT_MISSED,	 /* an open had to wait for the desktop */
	PREDICT_CHANGED, /* the file is new or was changed, and has been quiet since */
};

struct predict_event {
	enum predict_event_kind kind;
	uint64_t id, size;
	bool in_scan; /* the open seems to come from the likes of grep -r or a backup */
};

struct predictor {
	uint32_t abi; /* PREDICTOR_ABI */
	const char *name;

	/* It speaks for the user: what it offers never gives way to a later predictor's reserve. */
	bool insists;
	/* The percentage of the room, 50 at most, that earlier predictors leave it if it has a use for it. */
	unsigned reserve;

	/* Both may be NULL. `create` returns the `state` of the other calls, or NULL for failure. */
	void *(*create)(void);
	void (*destroy)(void *state);

	/* Offers files, best first. It may be called twice for one plan. */
	void (*rank)(void *state, const struct predict_world *world);
	/* May be NULL. What it offers is staged at once, in place of the tail of the plan. */
	void (*notice)(void *state, const struct predict_world *world, const struct predict_event *event);
};

extern const struct predictor stagefs_predictor;
