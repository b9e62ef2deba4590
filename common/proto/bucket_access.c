#include "common/proto/bucket_access.h"

void bucket_access_put(GByteArray *out, const struct bucket_access *access)
{
	s3_location_put(out, &access->location);
	s3_credentials_put(out, &access->credentials);
	wire_put_u64(out, access->quota);
}

void bucket_access_get(struct reader *in, struct bucket_access *access)
{
	*access = (struct bucket_access){0};
	s3_location_get(in, &access->location);
	s3_credentials_get(in, &access->credentials);
	access->quota = wire_get_u64(in);
	wire_require(in, access->quota && access->quota <= BUCKET_QUOTA_MAX);
}

void bucket_access_clear(struct bucket_access *access)
{
	s3_location_clear(&access->location);
	s3_credentials_clear(&access->credentials);
}
