/* Where a bucket is: its name, the prefix of our objects in it, and the server. These are pure functions. */
#pragma once

#include "common/base/wire.h"

enum { S3_KEY_MAX = 1024, S3_PREFIX_MAX = 768, S3_ENDPOINT_MAX = 512, S3_REGION_MAX = 63 };

enum s3_style {
	S3_STYLE_AUTO,	  /* virtual-host at Amazon or if the host begins with the bucket's name; else path */
	S3_STYLE_PATH,	  /* https://host/bucket/key */
	S3_STYLE_VIRTUAL, /* https://bucket.host/key */
};

struct s3_location {
	char *bucket;
	char *prefix;	/* "" or ending in a slash */
	char *endpoint; /* scheme://host[:port][/path], or "" for Amazon's server of the region */
	char *region;
	enum s3_style style;
};

/* Whether `text` begins with s3://, in any case. */
bool s3_is_url(const char *text);

/*
 * Parses s3://BUCKET[/PREFIX]. `endpoint` and `region` may be NULL or "". Without a region, it takes the one
 * that the endpoint's host names, or else us-east-1. Returns 0, or -EINVAL with *why and *location zeroed.
 */
int s3_location_parse(struct s3_location *location, const char *url, const char *endpoint, const char *region,
		      enum s3_style style, char **why);
void s3_location_copy(struct s3_location *to, const struct s3_location *from);
void s3_location_clear(struct s3_location *location);

/* Returns s3://BUCKET[/PREFIX], with no final slash; g_free it. */
char *s3_location_url(const struct s3_location *location);

bool s3_region_is_valid(const char *region);

/* The parts of a request's URL. */
struct s3_target {
	const char *scheme;
	char *host; /* with the port, unless that is the scheme's default */
	char *path; /* escaped */
};

/* `key` is relative to the prefix. With NULL, the target is the bucket itself. */
struct s3_target s3_target_of(const struct s3_location *location, const char *key);
void s3_target_clear(struct s3_target *target);

/* The wire form. A location that is not valid fails the reader, and leaves *location zeroed. */
void s3_location_put(GByteArray *out, const struct s3_location *location);
void s3_location_get(struct reader *in, struct s3_location *location);
