/* Orders as the pump works on them, and the batches into which their chunks are sealed. */
#pragma once

#include "common/proto/staging_protocol.h"
#include "pump/export/export.h"

/* One order. A worker reads `order` and `key`, which never change; all else belongs to the loop. */
struct task {
	struct order order; /* owns its path */
	uint8_t key[BLOB_KEY_SIZE];
	GList link; /* in its target's queue while its data is set */
	unsigned chunks, next_chunk;
	unsigned slices; /* in batches that are under way */
	uint8_t outcome; /* enum ticket_outcome */
	int error;
	struct blob_name names[]; /* of size 0 until sealed */
};

struct task *task_new(const struct order *order);
void task_free(struct task *task);

/* Keeps the first cause of a failure. */
void task_fail(struct task *task, enum ticket_outcome outcome, int error);
void task_ticket(const struct task *task, struct ticket *ticket);

/* A run of chunks of one task. */
struct batch_slice {
	struct task *task;
	unsigned first, count;
	int error; /* from reading it; it then has no blobs in the batch */
};

struct batch {
	struct export *export;
	size_t planned; /* the most bytes that its blobs can take */
	unsigned chunks, slice_count;
	struct batch_slice slices[BATCH_BLOBS_MAX];

	/* Filled by batch_seal. */
	GByteArray *blobs;
	unsigned count;
	struct blob_name names[BATCH_BLOBS_MAX];
};

struct batch *batch_new(struct export *export);
void batch_free(struct batch *batch);

/* Adds the task's next chunks while the batch stays within `most` bytes, or is empty. False if it is full. */
bool batch_take(struct batch *batch, struct task *task, size_t max);

/* Reads and seals. It blocks, so it is for a worker. A file that fails is left out, and fails alone. */
void batch_seal(struct batch *batch);

/* Back on the loop: gives each task the names of its blobs, or its error. */
void batch_report(const struct batch *batch);
