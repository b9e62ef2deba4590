/*
 * The messages by which a client has the pump stage files on a surrogate. They use the notation of
 * protocol.h, and all have message tag 0.
 *
 * The unit of staging is a part: up to PART_CHUNKS_MAX chunks of one file, sealed under one key. The
 * client sends an order for each part. The pump answers every order with exactly one ticket, which on
 * success holds the key and the blobs' hashes. If the pump cannot reach the surrogate, it sends the
 * sealed blobs to the client to upload (a relay).
 */
#pragma once

#include "common/proto/surrogate_api.h"

#define PART_SIZE ((uint64_t)PART_CHUNKS_MAX * CHUNK_SIZE)

enum {
	URL_MAX = 1024,
	TARGETS_MAX = 64,  /* known to the pump at a time, for one client */
	ORDERS_MAX = 4096, /* without a ticket yet */
	BLOB_NAME_SIZE = BLOB_HASH_SIZE + 4,
	/*
	 * Limits of one upload, direct or relayed. With its manifest it fits nginx's default limit of 1 MiB.
	 */
	BATCH_BLOBS_MAX = 256,
	BATCH_BYTES_MAX = 14 * BLOB_MAX,
	BATCHES_MAX = 12, /* under way for one target */
};

enum staging_message {
	/* Client: struct target. It comes before any order that names it. */
	MSG_TARGET = MSG_STAGING_FIRST,
	/* Client: u64 lease of a target that it no longer uses. Its orders end as TICKET_CANCELLED. */
	MSG_RETIRE,
	/* Client: u64 bytes a second that staging may take, or 0 for no cap. */
	MSG_RATE,
	/* Client: struct order... */
	MSG_STAGE,
	/* Client: u64 tag... of orders that are no longer wanted. */
	MSG_CANCEL,
	/* Pump, on LANE_NAMES: struct ticket... */
	MSG_TICKET,
	/* Pump, on LANE_BULK: struct relayed_batch, for the client to upload. */
	MSG_RELAY,
	/* Client: u64 tag of that batch, u32 error. */
	MSG_RELAYED,
};

/* Where to stage: the client's registration with a surrogate, handed to the pump. */
struct target {
	uint64_t lease;	 /* the number by which the client refers to it; never 0 */
	bool discovered; /* not chosen by the user, so the pump may only connect to global addresses */
	const char *url; /* borrowed */
	uint8_t id[SURROGATE_ID_SIZE], key[SURROGATE_KEY_SIZE];
};

void target_put(GByteArray *out, const struct target *target);
void target_get(struct reader *in, struct target *target);

/* A request to stage one part on the target `lease`. `tag` numbers the order, and its ticket repeats that. */
struct order {
	uint64_t tag, lease;
	bool urgent;
	const char *path;	    /* borrowed */
	uint64_t id, version, size; /* of the whole file */
	uint64_t part;
};

void order_put(GByteArray *out, const struct order *order);
void order_get(struct reader *in, struct order *order);

enum ticket_outcome {
	TICKET_GOOD,
	TICKET_READ_FAILED,   /* the file could not be read; ESTALE if it is not the version ordered */
	TICKET_UPLOAD_FAILED, /* the upload to the surrogate failed */
	TICKET_CANCELLED,
};

/*
 * The answer to an order. With TICKET_GOOD, `names` has a blob for each chunk of the part. Otherwise it
 * lists the blobs that may have been left on the surrogate.
 */
struct ticket {
	uint64_t tag;
	uint8_t outcome;
	uint32_t error;
	uint8_t key[BLOB_KEY_SIZE];
	uint32_t count;
	struct blob_name names[PART_CHUNKS_MAX];
};

void ticket_put(GByteArray *out, const struct ticket *ticket);
void ticket_get(struct reader *in, struct ticket *ticket);

/* Sealed blobs that the client uploads on the pump's behalf. */
struct relayed_batch {
	uint64_t tag, lease;
	uint32_t count;
	struct blob_name names[BATCH_BLOBS_MAX];
	const uint8_t *blobs; /* end to end; borrowed */
	size_t size;
};

void relayed_batch_put(GByteArray *out, const struct relayed_batch *batch);
void relayed_batch_get(struct reader *in, struct relayed_batch *batch);

/* The hash, then the u32 size. */
void blob_name_put(GByteArray *out, const struct blob_name *name);
void blob_name_get(struct reader *in, struct blob_name *name);

/* How many parts a file of `size` bytes has, and the bytes and chunks in one of them (0 past the end). */
uint64_t part_count(uint64_t size);
uint64_t part_bytes(uint64_t size, uint64_t part);
unsigned part_chunks(uint64_t size, uint64_t part);
