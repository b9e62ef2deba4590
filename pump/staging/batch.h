/*
 * The units of staging work. A task is one order from the client: to stage one part of a file. A batch is the
 * chunks, from one or more tasks, that are sealed in one job and uploaded in one request.
 *
 * If another registration may have blobs of the part, the task first goes through batches that adopt. Those
 * seal each chunk under its remembered key only to learn the blob's name, and upload nothing. What is not
 * adopted is then sealed under the task's own key.
 */
#pragma once

#include "common/proto/staging_protocol.h"
#include "pump/export/export.h"
#include "pump/staging/issued_tickets.h"

struct task_chunk {
	struct chunk_request request;
	struct chunk_result result;
	struct blob_name name; /* of size 0 unless sealed */
	bool is_settled;       /* a batch that adopts has left nothing to do for it */
};

/*
 * One order. A worker reads `order`, `key`, `by_chunk`, `issued` and the requests, which do not change while
 * a batch is under way. All else belongs to the loop.
 */
struct task {
	struct order order; /* owns its path */
	uint8_t key[BLOB_KEY_SIZE];
	bool by_chunk;		      /* it came in MSG_STAGE_CHUNKS */
	int64_t ordered;	      /* wall time */
	struct ticket_lookup *lookup; /* or NULL */
	struct issued_chunk *issued;  /* for each chunk, while the task is adopting; else NULL */
	GQueue *queue;		      /* the one of its destination's that it is in, or NULL */
	GList link;
	unsigned chunk_count, next_chunk;
	unsigned slices; /* in batches that are under way */
	uint8_t outcome; /* enum ticket_outcome */
	int error;
	uint64_t hole_parts; /* as in a ticket; once it is set, nothing is left to do */
	struct task_chunk chunks[];
};

/* Without `requests`, every chunk is sealed, as a client of the first release expects. */
struct task *task_new(const struct order *order, const struct chunk_request *requests);
void task_free(struct task *task);

bool task_may_adopt(const struct task *task);

/* Call when its batches that adopt have ended. Returns whether any chunk is still to be sealed or compared.
 */
bool task_end_adoption(struct task *task);

/* Marks the task as failed. Only the first failure is kept. */
void task_fail(struct task *task, enum ticket_outcome outcome, int error);

/* Fills in the ticket that answers the task's order. */
void task_ticket(const struct task *task, struct ticket *ticket);

/* A run of chunks of one task. */
struct batch_slice {
	struct task *task;
	unsigned first, count;
	int error; /* from reading it; it then has no blobs in the batch */
	uint64_t hole_parts;
};

struct batch {
	struct export *export;
	bool adopts;
	size_t planned; /* the most bytes that its blobs can take */
	size_t read;	/* the same, with the blobs that it seals only to name them */
	unsigned chunks, slice_count;
	struct batch_slice slices[BATCH_BLOBS_MAX];

	/* Filled by batch_seal. */
	GByteArray *blobs; /* the uploader may take them */
	size_t sealed;	   /* their size */
	unsigned count;
	struct blob_name names[BATCH_BLOBS_MAX];
	struct chunk_result results[BATCH_BLOBS_MAX]; /* for the slices' chunks, end to end */

	bool adopted[BATCH_BLOBS_MAX]; /* for each name; filled by the uploader */
};

struct batch *batch_new(struct export *export, bool adopts);
void batch_free(struct batch *batch);

/*
 * Adds the task's next chunks while the batch stays within `max` bytes. An empty batch always takes one.
 * A batch that adopts is limited only by what it reads. Returns false if the batch filled up before the
 * task's last chunk.
 */
bool batch_take(struct batch *batch, struct task *task, size_t max);

/*
 * Reads, compares and seals the chunks. Blocks, so run it on a worker. A slice that fails does not affect the
 * others.
 */
void batch_seal(struct batch *batch);

/* Call on the loop when the batch has ended. Gives each task its results and the names of its blobs, or its
 * error. */
void batch_report(const struct batch *batch);
