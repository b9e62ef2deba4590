#include "client-proxy/surrogates/bucket_config.h"

#include <errno.h>

#include "common/base/log.h"
#include "common/s3/profile.h"

enum { CONFIG_VERSION = 1, TEXT_MAX = 128 * 1024 };

static int parse_quota(const char *text, uint64_t *quota, char **why)
{
	g_autofree char *cause = NULL;
	*quota = BUCKET_QUOTA_DEFAULT;
	if (text && parse_size(text, quota, &cause))
		return fail(why, -EINVAL, "--quota: %s", cause);
	if (!*quota || *quota > BUCKET_QUOTA_MAX)
		return fail(why, -EINVAL, "--quota must be more than 0, and at most 1024T");
	return 0;
}

int bucket_config_find(struct bucket_config *config, const struct bucket_flags *flags, char **why)
{
	*config =
		(struct bucket_config){.profile = g_strdup(flags->profile), .environment = s3_environment()};
	g_autofree char *url = g_strstrip(g_strdup(flags->url));
	struct bucket_access *access = &config->access;
	int error = parse_quota(flags->quota, &access->quota, why);
	if (!error)
		error = s3_find_location(&access->location, url, flags->endpoint, flags->region,
					 flags->profile, config->environment, why);
	if (!error)
		error = s3_find_credentials(&access->credentials, flags->profile, config->environment, why);
	if (error)
		bucket_config_clear(config);
	return error;
}

GByteArray *bucket_config_encode(const struct bucket_config *config)
{
	GByteArray *out = g_byte_array_new();
	wire_put_u8(out, CONFIG_VERSION);
	bucket_access_put(out, &config->access);
	wire_put_string(out, config->profile);
	for (char **variable = config->environment; *variable; variable++)
		wire_put_string(out, *variable);
	return out;
}

bool bucket_config_decode(struct bucket_config *config, const void *bytes, size_t size)
{
	struct reader in = wire_reader(bytes, size);
	wire_require(&in, wire_get_u8(&in) == CONFIG_VERSION);
	bucket_access_get(&in, &config->access);
	const char *profile = wire_get_string(&in, TEXT_MAX);
	config->profile = *profile ? g_strdup(profile) : NULL;
	g_autoptr(GStrvBuilder) variables = g_strv_builder_new();
	while (wire_more(&in))
		g_strv_builder_add(variables, wire_get_string(&in, TEXT_MAX));
	config->environment = g_strv_builder_end(variables);
	if (!wire_done(&in))
		bucket_config_clear(config);
	return wire_done(&in);
}

void bucket_config_copy(struct bucket_config *to, const struct bucket_config *from)
{
	*to = (struct bucket_config){.access.quota = from->access.quota,
				     .profile = g_strdup(from->profile),
				     .environment = g_strdupv(from->environment)};
	s3_location_copy(&to->access.location, &from->access.location);
	s3_credentials_copy(&to->access.credentials, &from->access.credentials);
}

void bucket_config_clear(struct bucket_config *config)
{
	bucket_access_clear(&config->access);
	g_free(config->profile);
	g_strfreev(config->environment);
	*config = (struct bucket_config){0};
}
