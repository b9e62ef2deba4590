#include "common/s3/credentials.h"

#include <errno.h>
#include <string.h>

#include "common/base/log.h"

/* These go into HTTP headers. */
static bool is_word(const char *text, size_t max)
{
	for (const char *each = text; *each; each++)
		if (!g_ascii_isgraph(*each))
			return false;
	return strlen(text) <= max;
}

int s3_credentials_init(struct s3_credentials *credentials, const char *key_id, const char *secret,
			const char *token, int64_t expires, char **why)
{
	*credentials = (struct s3_credentials){0};
	token = token ? token : "";
	if (!*key_id || !is_word(key_id, S3_SECRET_MAX))
		return fail(why, -EINVAL,
			    "the access key ID must be up to %d ASCII characters, without spaces",
			    S3_SECRET_MAX);
	if (!*secret || strlen(secret) > S3_SECRET_MAX)
		return fail(why, -EINVAL, "the secret access key must have 1 to %d characters",
			    S3_SECRET_MAX);
	if (!is_word(token, S3_TOKEN_MAX))
		return fail(why, -EINVAL,
			    "the session token must be up to %d ASCII characters, without spaces",
			    S3_TOKEN_MAX);
	*credentials =
		(struct s3_credentials){g_strdup(key_id), g_strdup(secret), g_strdup(token), MAX(expires, 0)};
	return 0;
}

void s3_credentials_copy(struct s3_credentials *to, const struct s3_credentials *from)
{
	*to = (struct s3_credentials){g_strdup(from->key_id), g_strdup(from->secret), g_strdup(from->token),
				      from->expires};
}

static void wipe(char *text)
{
	if (text)
		explicit_bzero(text, strlen(text));
	g_free(text);
}

void s3_credentials_clear(struct s3_credentials *credentials)
{
	wipe(credentials->key_id);
	wipe(credentials->secret);
	wipe(credentials->token);
	*credentials = (struct s3_credentials){0};
}

bool s3_credentials_equal(const struct s3_credentials *a, const struct s3_credentials *b)
{
	return !g_strcmp0(a->key_id, b->key_id) && !g_strcmp0(a->secret, b->secret) &&
	       !g_strcmp0(a->token, b->token) && a->expires == b->expires;
}

void s3_credentials_put(GByteArray *out, const struct s3_credentials *credentials)
{
	wire_put_string(out, credentials->key_id);
	wire_put_string(out, credentials->secret);
	wire_put_string(out, credentials->token);
	wire_put_u64(out, credentials->expires);
}

void s3_credentials_get(struct reader *in, struct s3_credentials *credentials)
{
	const char *key_id = wire_get_string(in, S3_SECRET_MAX + 1);
	const char *secret = wire_get_string(in, S3_SECRET_MAX + 1);
	const char *token = wire_get_string(in, S3_TOKEN_MAX + 1);
	int64_t expires = (int64_t)wire_get_u64(in);
	*credentials = (struct s3_credentials){0};
	wire_require(in,
		     !in->failed && !s3_credentials_init(credentials, key_id, secret, token, expires, NULL));
}
