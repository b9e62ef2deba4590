/*
 * The laptop's client for one bucket, and what it knows of the packs there.
 *
 * A surrogate that is a bucket has one of these. Its lease is only a folder (pack_folder.h), and the laptop
 * itself keeps to the quota. Call it on the event loop.
 */
#pragma once

#include "client-proxy/surrogates/bucket_config.h"
#include "common/proto/pack_folder.h"

struct bucket_host {
	struct loop *loop;
	struct workers *workers;
	struct http *http;    /* must outlive the bucket */
	task_fn changed;      /* optional: `config` has new credentials, or a corrected region */
	task_fn wants_review; /* for bucket_want_room; should only start a timer */
	void *context;
};

struct bucket {
	struct bucket_host host;
	struct bucket_config config;
	GByteArray *access; /* its wire form, for the pump */
	unsigned revision;  /* of `access` */
	struct s3 *s3;

	/* The other modules of the pool change these. */
	struct pack_set *packs; /* as last listed, and those that tickets have named since */
	bool is_listed;		/* there can be no other packs, except from orders in flight */
	bool is_counted;	/* the packs' live bytes are up to date */
	uint64_t wanted;	/* how much room to make, for an order that waits */
	bool has_new_packs;	/* since the standing order last looked */
	struct s3_counts pump_counts;
};

/* Copies `config`. */
struct bucket *bucket_new(const struct bucket_host *host, const struct bucket_config *config);
void bucket_free(struct bucket *bucket);

/* Whether the config names the same server. */
bool bucket_is_at(const struct bucket *bucket, const struct bucket_config *config);

/* Takes the credentials and the quota from a config for the same place. Calls `changed`. */
void bucket_configure(struct bucket *bucket, const struct bucket_config *config);

/*
 * Call when a request has failed. If a token from the environment has expired, it tries the mount's own,
 * provided that is for the same endpoint.
 */
void bucket_note_failure(struct bucket *bucket, int error);

/* Call with each order's ticket, whatever its outcome. With NULL, the order was lost with the link. */
void bucket_note_ticket(struct bucket *bucket, const struct ticket *ticket);

/* Asks the collector to make room for an order that waits. */
void bucket_want_room(struct bucket *bucket, uint64_t bytes);

/* Call when its lease has ended. */
void bucket_forget_packs(struct bucket *bucket);

/* Whether it is known that so many more bytes fit in the quota, dead blobs included. */
bool bucket_has_room(const struct bucket *bucket, uint64_t bytes);

/* The requests of the laptop and the pump together, since the mount began. */
struct s3_counts bucket_counts(const struct bucket *bucket);
