/*
 * A non-blocking client for one S3 bucket, which may be hostile. Use it only on the loop's thread.
 *
 * Every key is relative to the location's prefix, and is not empty. A call tries again after a failure that
 * may pass, with exponential back-off. It also corrects a wrong region or clock, and reads expired
 * credentials again.
 */
#pragma once

#include "common/base/workers.h"
#include "common/net/http.h"
#include "common/s3/credentials.h"
#include "common/s3/location.h"

struct s3;
struct s3_call;

struct s3_parts {
	struct loop *loop;
	struct http *http; /* must outlive the client */
	/* Optional: the location or the credentials have changed. It may not free the client. */
	void (*changed)(void *context);
	void *context;
};

/* Copies its arguments. */
struct s3 *s3_new(const struct s3_parts *parts, const struct s3_location *location,
		  const struct s3_credentials *credentials);

/* Cancels the calls that remain. It may be called from `done`. */
void s3_free(struct s3 *s3);

/* The location as the server has corrected it, and the present credentials. */
const struct s3_location *s3_location(const struct s3 *s3);
const struct s3_credentials *s3_credentials(const struct s3 *s3);
void s3_set_credentials(struct s3 *s3, const struct s3_credentials *credentials);

/*
 * Lets the client call s3_find_credentials on a worker, when its credentials are refused or about to expire.
 * It copies `profile`, which may be NULL, and `environment`.
 */
void s3_renew_from(struct s3 *s3, struct workers *workers, const char *profile, char *const *environment);

/* Reads the credentials again now, as when the pump was refused. Calls `changed` if they differ. */
void s3_renew(struct s3 *s3);

/* Every attempt counts, as the provider bills it. Bytes are those of the bodies. */
struct s3_counts {
	uint64_t requests; /* the sum of the next four */
	uint64_t puts, gets, lists, deletes;
	uint64_t bytes_sent, bytes_received;
};
struct s3_counts s3_counts(const struct s3 *s3);

struct s3_object {
	char *key;
	uint64_t size;
	int64_t modified; /* by the server's clock; 0 if unknown */
};

struct s3_result {
	/*
	 * 0, or an error of http_reply, or:
	 *   -EKEYREJECTED  a wrong key, secret or token     -ENXIO   no such bucket
	 *   -EKEYEXPIRED   an expired token                 -ENOENT  no such object, or it is too short
	 *   -EACCES        a missing right                  -EDQUOT  the provider's quota is used up
	 *   -EREMOTE       a wrong region or endpoint       -ETIME   the clocks disagree
	 *   -EBUSY         still told to slow down          -EIO     any other refusal or server error
	 */
	int error;
	const char *why; /* names the cause for the user, and holds no secret; "" on success */
	GBytes *body;	 /* of s3_get: exactly the bytes asked for */
	int64_t wait;	 /* from sending the last request to its reply's first byte */
	int64_t date;	 /* the server's clock, or ours if it did not say */
};

/* All are called from the loop, and never before the function that starts the call has returned. */
struct s3_events {
	/* Called once, unless cancelled. The call is already freed, and `result` is freed on return. */
	void (*done)(void *context, const struct s3_result *result);
	/* Optional, for s3_get: `body` is the range so far. `size` only grows. It may cancel any call. */
	void (*received)(void *context, const uint8_t *body, size_t size);
	/* Optional, for s3_put: as in http_events, with s3_resume. */
	size_t (*may_send)(void *context, size_t wanted);
	/* For s3_list: one page, which may be empty. It may cancel any call. */
	void (*listed)(void *context, const struct s3_object *objects, size_t count);
};

/* A field that is 0 takes its default, and so do all if the pointer is NULL. */
struct s3_limits {
	unsigned attempts;     /* for each request; 6 by default */
	int64_t finish_within; /* for each attempt; a minute by default */
	int64_t list_within;   /* for all pages and attempts of a listing; ten minutes by default */
	bool first_page_only;  /* of a listing */
};

struct s3_call *s3_put(struct s3 *s3, const char *key, GBytes *body, const struct s3_limits *limits,
		       const struct s3_events *events, void *context);

/* Reads `size` bytes, at least one, from `offset`. It works even if the server ignores Range. */
struct s3_call *s3_get(struct s3 *s3, const char *key, uint64_t offset, size_t size,
		       const struct s3_limits *limits, const struct s3_events *events, void *context);

/*
 * Deletes `count` objects, at least one, with a request for each thousand. One that is absent is no error.
 * After an error, some may have been deleted.
 */
struct s3_call *s3_delete(struct s3 *s3, const char *const *keys, size_t count,
			  const struct s3_limits *limits, const struct s3_events *events, void *context);

/* Lists the objects whose keys begin with `start`, which may be "", through all pages. It reports no others.
 */
struct s3_call *s3_list(struct s3 *s3, const char *start, const struct s3_limits *limits,
			const struct s3_events *events, void *context);

void s3_cancel(struct s3_call *call);
void s3_resume(struct s3_call *call);
