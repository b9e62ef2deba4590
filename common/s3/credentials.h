/* The credentials that sign requests to a bucket. Never log them, and send them only through the tunnel. */
#pragma once

#include "common/base/wire.h"

enum { S3_SECRET_MAX = 256, S3_TOKEN_MAX = 8192 };

struct s3_credentials {
	char *key_id, *secret;
	char *token;	 /* the session token, or "" */
	int64_t expires; /* wall-clock time, or 0 if unknown */
};

/*
 * Fills *credentials with copies. `token` may be NULL. Returns 0, or -EINVAL with *why, which quotes none of
 * them, and *credentials zeroed.
 */
int s3_credentials_init(struct s3_credentials *credentials, const char *key_id, const char *secret,
			const char *token, int64_t expires, char **why);
void s3_credentials_copy(struct s3_credentials *to, const struct s3_credentials *from);
void s3_credentials_clear(struct s3_credentials *credentials); /* wipes the memory */
bool s3_credentials_equal(const struct s3_credentials *a, const struct s3_credentials *b);

/* The wire form. Credentials that are not valid fail the reader, and leave *credentials zeroed. */
void s3_credentials_put(GByteArray *out, const struct s3_credentials *credentials);
void s3_credentials_get(struct reader *in, struct s3_credentials *credentials);
