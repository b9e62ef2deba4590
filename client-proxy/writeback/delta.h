/*
 * Works out which ranges of an op's data the desktop has already, so that the upload can refer to them.
 *
 * A range that was copied within the mount (copies.h) is taken from its source, with no question asked. Other
 * data is looked for in the likely bases (bases.h), a window at a time (delta_search.h). The search follows
 * the shift that it has found so far, and looks ever more rarely while it finds nothing. It runs a little
 * ahead of the upload, and on the next few ops too, so that its round trips overlap with sending.
 *
 * Call everything on the event loop. The hashing is done on a thread of its own.
 */
#pragma once

#include "client-proxy/writeback/bases.h"
#include "client-proxy/writeback/delta_window.h"

/*
 * After one FAILED_BASE, an op's copied ranges are searched for like any other data. After this many, it is
 * sent as plain bytes.
 */
enum { BASE_FAILURES_MAX = 2 };

struct deltas;

/* Calls `progressed` whenever deltas_next may have more to say. */
struct deltas *deltas_new(struct oplog *log, struct bases *bases, task_fn progressed, void *context);
void deltas_free(struct deltas *deltas); /* after queries_stop */

/* Drops all that has been worked out. Call it when the link changes, or a change has failed. */
void deltas_reset(struct deltas *deltas);

/* Somebody waits for the ops up to `mark`, so they do not wait for a rename that would show their base. */
void deltas_hurry(struct deltas *deltas, int64_t mark);

/* How to send the data from some offset on. */
struct delta_step {
	uint64_t end;
	char *path; /* of the base, for the caller to free. With NULL, send plain bytes: the rest is not set
		     */
	struct base base;
	struct delta_match match;
};

/*
 * Says how to send the op's data at `offset`, which must not go back from one call to the next. Returns false
 * if that is not known yet.
 */
bool deltas_next(struct deltas *deltas, const struct op *op, uint64_t offset, struct delta_step *step);

/* Starts on the ops that will follow `op`. */
void deltas_look_ahead(struct deltas *deltas, const struct op *op);

/* Call when all of the op's data has been sent. Returns whether most of it was found in a base. */
bool deltas_finish(struct deltas *deltas, const struct op *op);
