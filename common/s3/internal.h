/* Shared by client.c, which sends requests and tries them again, operations.c and renewal.c. */
#pragma once

#include "common/s3/client.h"
#include "common/s3/replies.h"

struct s3_renewal;

struct s3 {
	struct s3_parts parts;
	struct s3_location location;
	struct s3_credentials credentials;
	unsigned location_version, credentials_version; /* raised by each change */
	int64_t clock_offset; /* the server's clock minus ours, once it has objected */
	bool deletes_singly;  /* the server lacks DeleteObjects */
	struct s3_counts counts;
	GQueue calls;

	struct workers *workers; /* NULL unless it can read the credentials again */
	char *profile, **environment;
	struct s3_renewal *renewal; /* the one that is running */
	int64_t renewed;	    /* when the last one ended */
	char *renewal_fault;	    /* why that one failed, or NULL */
};

enum s3_operation { S3_PUT, S3_GET, S3_DELETE, S3_DELETE_MANY, S3_LIST };

/* One request, which may take several attempts. */
struct s3_request {
	enum s3_operation operation;
	char *key, *query; /* either may be NULL */
	GBytes *body;
	char *payload_hash, *content_md5;
	uint64_t offset;
	size_t size;
	unsigned failures, corrections;
	bool has_renewed;
};

struct s3_call {
	GList link;
	struct s3 *s3;
	struct s3_limits limits;
	const struct s3_events *events;
	void *context;
	/* Takes a successful reply, and either sends the next request or finishes the call. */
	void (*advance)(struct s3_call *call, struct s3_document *document, struct s3_result *result);

	struct s3_request request;
	struct transfer *transfer;
	struct timer timer, deadline;
	bool awaits_renewal;
	struct s3_result refusal; /* to report if the renewal does not help; it owns `why` */
	unsigned location_version, credentials_version; /* that the last attempt used */
	int64_t clock_offset;

	size_t reported; /* bytes given to `received` */
	char **keys;	 /* to delete */
	size_t key_count, deleted, batch;
	char *start, *token; /* of a listing */
	unsigned pages;
	bool *is_cancelled; /* set while `listed` runs */
};

/* client.c */
struct s3_call *s3_call_new(struct s3 *s3, const struct s3_limits *limits, const struct s3_events *events,
			    void *context);
void s3_call_send(struct s3_call *call, struct s3_request request); /* takes over what `request` points to */
void s3_call_finish(struct s3_call *call, const struct s3_result *result);
void s3_resume_after_renewal(struct s3 *s3);
void s3_notify(struct s3 *s3);

/* operations.c */
void s3_delete_next(struct s3_call *call);

/* renewal.c. The first returns whether a renewal is now running. */
bool s3_renew_after_refusal(struct s3 *s3);
void s3_renew_before_expiry(struct s3 *s3);
void s3_renewal_stop(struct s3 *s3);

/* explanation.c: returns a message for the user about a reply that was refused or malformed. */
char *s3_explain(const struct s3_call *call, int error, const struct http_reply *reply,
		 const struct s3_document *document);
