/*
 * The messages of a standing order, with FEATURE_STANDING. They use the notation of protocol.h, and all have
 * message tag 0.
 *
 * While a client is connected, it keeps the pump's copy of its leases, limits and tickets up to date. While
 * it is away, the pump stages in its place. Each connection begins with the tickets that the pump has made.
 */
#pragma once

#include "common/base/clock.h"
#include "common/proto/staged_part.h"

enum standing_message {
	/* Client: struct standing_terms. With no lease, it ends the order. */
	MSG_STANDING_TERMS = MSG_STANDING_FIRST,
	/* Client: string path... of the active roles, highest priority first. */
	MSG_STANDING_ROLES,
	/*
	 * Client: u64 lease, u8 whether to fill that surrogate as `stage --to` does, and u64 id... of the
	 * files that its plan has yet to stage there, best first.
	 */
	MSG_STANDING_FILL,
	/* Client, on LANE_BULK: struct part_record... for tickets that have changed. There may be none. */
	MSG_STANDING_PARTS,
	/* Pump, for each of those: u32 error. All before it is stored, or after an error the order has ended.
	 */
	MSG_STANDING_STORED,
	/* Pump, on LANE_BULK after CAUGHT_UP: struct part_record... for the parts that it has changed. */
	MSG_STANDING_TICKETS,
	/*
	 * Pump, after those: u64 id of the order (0 if there is none), u64 hash_bytes of its ROLES, and u64
	 * lease... under which it has staged or unstaged anything. The client sends nothing before this.
	 */
	MSG_STANDING_REPORT,
	/* Client, on LANE_BULK: empty. It has sent PARTS for all that it took, so the pump may forget the
	   rest. */
	MSG_STANDING_COLLECTED,
};

enum {
	STANDING_LEASES_MAX = 32,
	STANDING_ROLES_MAX = 2 * 1024 * 1024, /* bytes */
	STANDING_PATTERNS_MAX = 1024 * 1024,  /* bytes */
	STANDING_FILL_MAX = 100 * 1000,	      /* ids */
	STANDING_PAGE = 128 * 1024,	      /* a message of part records is full at this size */
};

#define STANDING_TIME_MAX (3650 * DAY)

enum {
	STANDING_ENABLED = 1, /* without it, the pump only renews the leases */
	STANDING_BY_ROLES = 2,
	STANDING_BY_RECENT = 4,
};

struct standing_lease {
	struct target target;
	bool takes_new; /* whether to stage files here that no lease has */
	bool may_adopt;
	bool is_paused; /* uploads would cross a metered link, so there are none unless it is to be filled */
};

struct standing_terms {
	uint64_t id; /* random, and never 0. With a new id, the pump forgets the order that it had */
	uint8_t flags;
	int64_t away, settle; /* these five are the settings staging.* and paths.never-stage */
	uint64_t rate, guesses;
	const char *never_stage; /* borrowed; the patterns as strings, end to end */
	size_t never_stage_size;
	uint32_t lease_count;
	struct standing_lease leases[STANDING_LEASES_MAX];
};

void standing_terms_put(GByteArray *out, const struct standing_terms *terms);
void standing_terms_get(struct reader *in, struct standing_terms *terms);

/* The lease of that number, or NULL. */
const struct standing_lease *standing_terms_find(const struct standing_terms *terms, uint64_t lease);

/* Consumes string path... and marks the reader failed unless all are valid. */
void standing_roles_check(struct reader *in);

/* The pump stores these numbers. */
enum part_record_kind {
	RECORD_GONE,
	RECORD_CHUNKS,
	RECORD_HOLES,
	RECORD_SAME, /* from the client only: the chunks or holes are as before */
};

/* Set in the random `file` that the pump gives to a file which the client has not staged. */
#define FILE_FROM_PUMP (UINT64_C(1) << 63)

/* What a surrogate holds of one part. A record of RECORD_GONE ends after `kind`. */
struct part_record {
	uint64_t lease;
	uint64_t file; /* the client's number for the file whose tickets this began as */
	uint64_t part;
	uint8_t kind;
	uint64_t id, size;
	uint64_t version;   /* 0 if the part is unconfirmed */
	const char *path;   /* borrowed; "" if the file has no name */
	uint64_t holes;	    /* for RECORD_HOLES: how many parts, up to `part`, lie wholly in a hole */
	const void *chunks; /* for RECORD_CHUNKS; borrowed. See part_record_pack */
	size_t chunks_size;
};

void part_record_put(GByteArray *out, const struct part_record *record);
void part_record_get(struct reader *in, struct part_record *record);

/* Returns the `chunks` of a record: the three outputs of staged_part_put, each as bytes. */
GByteArray *part_record_pack(const struct staged_part *staged);

/* The reverse, for a record of RECORD_CHUNKS. A damaged one holds nothing. */
void part_record_unpack(const struct part_record *record, struct staged_part *staged);
