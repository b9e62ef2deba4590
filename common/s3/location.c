#include "common/s3/location.h"

#include <curl/curl.h>
#include <errno.h>
#include <string.h>

#include "common/base/log.h"

#define DEFAULT_REGION "us-east-1"
#define LOWER_AND_DIGITS G_CSET_a_2_z G_CSET_DIGITS

enum { BUCKET_MAX = 255 }; /* Amazon allows 63 for new buckets */

G_DEFINE_AUTOPTR_CLEANUP_FUNC(CURLU, curl_url_cleanup)

static bool consists_of(const char *text, const char *characters)
{
	return !text[strspn(text, characters)];
}

bool s3_is_url(const char *text)
{
	while (g_ascii_isspace(*text))
		text++;
	return !g_ascii_strncasecmp(text, "s3://", 5);
}

bool s3_region_is_valid(const char *region)
{
	return *region && strlen(region) <= S3_REGION_MAX &&
	       consists_of(region, LOWER_AND_DIGITS G_CSET_A_2_Z "-_");
}

static int parse_prefix(const char *path, char **prefix, char **why)
{
	g_autofree char *shown = printable(path);
	if (!g_utf8_validate(path, -1, NULL) || g_regex_match_simple("[\\x01-\\x1f\\x7f]", path, 0, 0))
		return fail(why, -EINVAL, "the prefix '%.200s' must be UTF-8 without control characters",
			    shown);
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	g_autoptr(GString) joined = g_string_new(NULL);
	for (char **name = names; *name; name++) {
		if (!strcmp(*name, ".") || !strcmp(*name, ".."))
			return fail(why, -EINVAL, "the prefix '%.200s' cannot have . or .. in it", shown);
		if (**name)
			g_string_append_printf(joined, "%s/", *name);
	}
	if (joined->len > S3_PREFIX_MAX)
		return fail(why, -EINVAL, "the bucket's prefix is longer than %d bytes", S3_PREFIX_MAX - 1);
	*prefix = g_strdup(joined->str);
	return 0;
}

static int parse_url(struct s3_location *location, const char *url, char **why)
{
	if (!s3_is_url(url))
		return fail(why, -EINVAL, "a bucket's address must look like s3://BUCKET[/PREFIX]");
	g_autofree char *trimmed = g_strstrip(g_strdup(url));
	const char *name = trimmed + strlen("s3://");
	size_t length = strcspn(name, "/");
	char *bucket = location->bucket = g_strndup(name, length);
	/* The name is not quoted in an error, because it may be KEY:SECRET@BUCKET. */
	if (strpbrk(bucket, ":@"))
		return fail(
			why, -EINVAL,
			"s3:// takes only a bucket's name: give the server with --endpoint, and the keys in "
			"the environment or a profile");
	if (!g_ascii_isalnum(*bucket) || length > BUCKET_MAX ||
	    !consists_of(bucket, LOWER_AND_DIGITS G_CSET_A_2_Z "-._"))
		return fail(why, -EINVAL,
			    "s3:// must be followed by a bucket's name, made of letters, digits, dots and "
			    "hyphens");
	return parse_prefix(name + length, &location->prefix, why);
}

static char *part_of(CURLU *parsed, CURLUPart which, unsigned flags)
{
	char *part = NULL;
	char *copy = g_strdup(curl_url_get(parsed, which, &part, flags) ? "" : part);
	curl_free(part);
	return copy;
}

static int parse_endpoint(const char *text, char **endpoint, char **why)
{
	g_autofree char *trimmed = g_strstrip(g_strdup(text ? text : ""));
	if (!*trimmed) {
		*endpoint = g_strdup("");
		return 0;
	}
	if (strpbrk(trimmed, "@?#"))
		return fail(why, -EINVAL, "the endpoint cannot have a user, a query or a fragment");
	if (strlen(trimmed) >= S3_ENDPOINT_MAX)
		return fail(why, -EINVAL, "the endpoint is longer than %d bytes", S3_ENDPOINT_MAX - 1);
	g_autofree char *shown = printable(trimmed);
	if (g_ascii_strncasecmp(trimmed, "http://", 7) && g_ascii_strncasecmp(trimmed, "https://", 8))
		return fail(why, -EINVAL, "the endpoint '%s' must start with https:// or http://", shown);
	g_autoptr(CURLU) parsed = curl_url();
	CURLUcode code = curl_url_set(parsed, CURLUPART_URL, trimmed, 0);
	if (code)
		return fail(why, -EINVAL, "the endpoint '%s' is not a URL: %s", shown,
			    curl_url_strerror(code));
	g_autofree char *scheme = part_of(parsed, CURLUPART_SCHEME, 0);
	g_autofree char *host = part_of(parsed, CURLUPART_HOST, 0);
	g_autofree char *lower_host = g_ascii_strdown(host, -1);
	g_autofree char *port = part_of(parsed, CURLUPART_PORT, CURLU_NO_DEFAULT_PORT);
	g_autofree char *path = part_of(parsed, CURLUPART_PATH, 0);
	if (!*host || !consists_of(lower_host, LOWER_AND_DIGITS "-._:[]") ||
	    !consists_of(path, LOWER_AND_DIGITS G_CSET_A_2_Z "-._~/"))
		return fail(why, -EINVAL, "the endpoint '%s' has a character that it cannot have", shown);
	for (size_t length = strlen(path); length && path[length - 1] == '/'; length--)
		path[length - 1] = '\0';
	*endpoint = g_strconcat(scheme, "://", lower_host, *port ? ":" : "", port, path, NULL);
	return 0;
}

/* Many providers name it as Amazon does: s3.eu-west-1.amazonaws.com, s3.us-west-004.backblazeb2.com. */
static char *region_in(const char *endpoint)
{
	g_autoptr(GRegex) pattern = g_regex_new(
		"[/.]s3[.-](?:dualstack\\.)?([a-z]{2}(?:-[a-z]{1,16}){1,2}-[0-9]{1,4})\\.", 0, 0, NULL);
	g_autoptr(GMatchInfo) match = NULL;
	return g_regex_match(pattern, endpoint, 0, &match) ? g_match_info_fetch(match, 1)
							   : g_strdup(DEFAULT_REGION);
}

static int parse_region(struct s3_location *location, const char *region, char **why)
{
	g_autofree char *trimmed = g_strstrip(g_strdup(region ? region : ""));
	location->region = *trimmed ? g_steal_pointer(&trimmed) : region_in(location->endpoint);
	if (s3_region_is_valid(location->region))
		return 0;
	g_autofree char *shown = printable(location->region);
	return fail(why, -EINVAL, "'%.80s' is not a region; write it like " DEFAULT_REGION, shown);
}

int s3_location_parse(struct s3_location *location, const char *url, const char *endpoint, const char *region,
		      enum s3_style style, char **why)
{
	*location = (struct s3_location){.style = style};
	int error = parse_url(location, url, why);
	if (!error)
		error = parse_endpoint(endpoint, &location->endpoint, why);
	if (!error)
		error = parse_region(location, region, why);
	if (error)
		s3_location_clear(location);
	return error;
}

void s3_location_copy(struct s3_location *to, const struct s3_location *from)
{
	*to = (struct s3_location){g_strdup(from->bucket), g_strdup(from->prefix), g_strdup(from->endpoint),
				   g_strdup(from->region), from->style};
}

void s3_location_clear(struct s3_location *location)
{
	g_free(location->bucket);
	g_free(location->prefix);
	g_free(location->endpoint);
	g_free(location->region);
	*location = (struct s3_location){0};
}

char *s3_location_url(const struct s3_location *location)
{
	char *url = g_strconcat("s3://", location->bucket, "/", location->prefix, NULL);
	url[strlen(url) - 1] = '\0';
	return url;
}

static char *amazon_endpoint(const char *region)
{
	g_autofree char *lower = g_ascii_strdown(region, -1);
	return g_strdup_printf("https://s3.%s.amazonaws.com%s", lower,
			       g_str_has_prefix(lower, "cn-") ? ".cn" : "");
}

static bool names_bucket(const char *host, const char *bucket)
{
	return g_str_has_prefix(host, bucket) && host[strlen(bucket)] == '.';
}

/* A name with a dot is not covered by Amazon's certificate, and an IP address can have no name before it. */
static bool is_virtual(const struct s3_location *location, const char *host)
{
	if (*host == '[' || consists_of(host, G_CSET_DIGITS ".:"))
		return false;
	if (location->style != S3_STYLE_AUTO)
		return location->style == S3_STYLE_VIRTUAL;
	bool is_amazon =
		g_str_has_suffix(host, ".amazonaws.com") || g_str_has_suffix(host, ".amazonaws.com.cn");
	return names_bucket(host, location->bucket) ||
	       (is_amazon && consists_of(location->bucket, LOWER_AND_DIGITS "-"));
}

struct s3_target s3_target_of(const struct s3_location *location, const char *key)
{
	g_autofree char *endpoint =
		*location->endpoint ? g_strdup(location->endpoint) : amazon_endpoint(location->region);
	const char *authority = strstr(endpoint, "://") + 3;
	g_autofree char *host = g_strndup(authority, strcspn(authority, "/"));
	GString *path = g_string_new(authority + strlen(host));
	g_autofree char *last = g_strconcat("/", location->bucket, NULL);
	/* Some providers show an endpoint that ends with the bucket's name. */
	bool is_in_path = g_str_has_suffix(path->str, last);
	bool is_in_host = !is_in_path && is_virtual(location, host);
	if (!is_in_host && !is_in_path)
		g_string_append(path, last);
	if (key || !path->len)
		g_string_append_c(path, '/');
	if (key) {
		g_string_append_uri_escaped(path, location->prefix, "/", FALSE);
		g_string_append_uri_escaped(path, key, "/", FALSE);
	}
	return (struct s3_target){
		.scheme = g_str_has_prefix(endpoint, "https:") ? "https" : "http",
		.host = is_in_host && !names_bucket(host, location->bucket)
				? g_strconcat(location->bucket, ".", host, NULL)
				: g_strdup(host),
		.path = g_string_free(path, FALSE),
	};
}

void s3_target_clear(struct s3_target *target)
{
	g_clear_pointer(&target->host, g_free);
	g_clear_pointer(&target->path, g_free);
}

void s3_location_put(GByteArray *out, const struct s3_location *location)
{
	/* The final slash keeps a prefix that ends in a space from being trimmed. */
	g_autofree char *url = g_strconcat("s3://", location->bucket, "/", location->prefix, NULL);
	wire_put_string(out, url);
	wire_put_string(out, location->endpoint);
	wire_put_string(out, location->region);
	wire_put_u8(out, location->style);
}

void s3_location_get(struct reader *in, struct s3_location *location)
{
	const char *url = wire_get_string(in, BUCKET_MAX + S3_KEY_MAX);
	const char *endpoint = wire_get_string(in, S3_ENDPOINT_MAX + 1);
	const char *region = wire_get_string(in, S3_REGION_MAX + 1);
	uint8_t style = wire_get_u8(in);
	*location = (struct s3_location){0};
	wire_require(in, !in->failed && style <= S3_STYLE_VIRTUAL &&
				 !s3_location_parse(location, url, endpoint, region, style, NULL));
}
