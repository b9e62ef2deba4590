/* All that it takes to use a bucket. It holds secrets: never log it, and send it only through the tunnel. */
#pragma once

#include "common/base/units.h"
#include "common/s3/credentials.h"
#include "common/s3/location.h"

#define BUCKET_QUOTA_DEFAULT (10 * GIB)
#define BUCKET_QUOTA_MAX (1024 * 1024 * GIB)
enum { BUCKET_ACCESS_MAX = 16 * 1024 }; /* bytes in the wire form */

struct bucket_access {
	struct s3_location location;
	struct s3_credentials credentials;
	uint64_t quota;
};

void bucket_access_put(GByteArray *out, const struct bucket_access *access);

/* Clear it afterwards, even if the reader has failed. */
void bucket_access_get(struct reader *in, struct bucket_access *access);
void bucket_access_clear(struct bucket_access *access);
