#include "client-proxy/surrogates/url.h"

#include <curl/curl.h>
#include <errno.h>
#include <string.h>

#include "common/base/log.h"
#include "common/proto/staging_protocol.h"

G_DEFINE_AUTOPTR_CLEANUP_FUNC(CURLU, curl_url_cleanup)

/* NULL if that part is missing or empty. */
static char *part_of(CURLU *parsed, CURLUPart which, unsigned flags)
{
	char *part = NULL;
	char *copy = !curl_url_get(parsed, which, &part, flags) && *part ? g_strdup(part) : NULL;
	curl_free(part);
	return copy;
}

static int refuse(const char *text, const char *fault, char **why)
{
	const char *at = strrchr(text, '@');
	g_autofree char *shown = g_strndup(at ? at : text, MIN(strcspn(at ? at : text, "?#"), 200));
	g_autofree char *safe = printable(shown);
	return fail(why, -EINVAL, "'%s%s' is not a surrogate's URL: %s; write it like http://HOST:%d",
		    at ? "..." : "", safe, fault, SURROGATE_PORT);
}

static int parse_bucket(const char *text, char **url, char **why)
{
	struct s3_location location;
	int error = s3_location_parse(&location, text, NULL, NULL, S3_STYLE_AUTO, why);
	if (!error)
		*url = s3_location_url(&location);
	s3_location_clear(&location);
	return error;
}

int surrogate_url_parse(const char *text, char **url, char **token, char **why)
{
	g_autofree char *trimmed = g_strstrip(g_strdup(text));
	if (s3_is_url(trimmed)) {
		*token = NULL;
		return parse_bucket(trimmed, url, why);
	}
	if (strlen(trimmed) > URL_MAX / 2)
		return refuse(trimmed, "it is too long", why);
	if (g_ascii_strncasecmp(trimmed, "http://", 7) && g_ascii_strncasecmp(trimmed, "https://", 8))
		return refuse(trimmed, "it must start with http://, https:// or s3://", why);
	if (strpbrk(trimmed, "?#"))
		return refuse(trimmed, "it cannot have a query or a fragment", why);
	g_autoptr(CURLU) parsed = curl_url();
	CURLUcode code = curl_url_set(parsed, CURLUPART_URL, trimmed, 0);
	if (code)
		return refuse(trimmed, curl_url_strerror(code), why);

	g_autofree char *host = part_of(parsed, CURLUPART_HOST, 0);
	g_autofree char *lower_host = g_ascii_strdown(host ? host : "", -1);
	g_autofree char *zone = part_of(parsed, CURLUPART_ZONEID, 0);
	g_autofree char *secret = part_of(parsed, CURLUPART_PASSWORD, CURLU_URLDECODE);
	if (!secret)
		secret = part_of(parsed, CURLUPART_USER, CURLU_URLDECODE);
	curl_url_set(parsed, CURLUPART_USER, NULL, 0);
	curl_url_set(parsed, CURLUPART_PASSWORD, NULL, 0);
	curl_url_set(parsed, CURLUPART_HOST, lower_host, 0);
	curl_url_set(parsed, CURLUPART_ZONEID, zone, 0);
	g_autofree char *clean = part_of(parsed, CURLUPART_URL, CURLU_NO_DEFAULT_PORT);
	if (!clean || !g_str_is_ascii(clean) || strlen(clean) > URL_MAX)
		return refuse(trimmed, "it must be plain ASCII", why);
	for (size_t length = strlen(clean); clean[length - 1] == '/'; length--)
		clean[length - 1] = '\0';
	*url = g_steal_pointer(&clean);
	*token = g_steal_pointer(&secret);
	return 0;
}
