#include "common/s3/signature.h"

#include <gnutls/crypto.h>
#include <sodium.h>
#include <string.h>

#include "common/base/clock.h"

enum { SHA256_SIZE = 32 };

static char *hex_of(const uint8_t digest[SHA256_SIZE])
{
	return sodium_bin2hex(g_malloc(2 * SHA256_SIZE + 1), 2 * SHA256_SIZE + 1, digest, SHA256_SIZE);
}

/* GnuTLS uses the processor's SHA instructions, which GLib and libsodium do not. */
static char *sha256_of(const void *data, size_t size)
{
	uint8_t digest[SHA256_SIZE];
	if (gnutls_hash_fast(GNUTLS_DIG_SHA256, size ? data : "", size, digest))
		g_error("cannot compute SHA-256");
	return hex_of(digest);
}

char *s3_payload_hash(GBytes *body)
{
	size_t size = 0;
	const void *data = body ? g_bytes_get_data(body, &size) : NULL;
	return sha256_of(data, size);
}

/* `digest` may be `key`. */
static void hmac(const void *key, size_t key_size, const char *text, uint8_t digest[SHA256_SIZE])
{
	crypto_auth_hmacsha256_state state;
	crypto_auth_hmacsha256_init(&state, key, key_size);
	crypto_auth_hmacsha256_update(&state, (const uint8_t *)text, strlen(text));
	crypto_auth_hmacsha256_final(&state, digest);
}

static char *signature_of(const char *text, const char *secret, const char *day, const char *region)
{
	char first_key[sizeof "AWS4" + S3_SECRET_MAX];
	uint8_t key[SHA256_SIZE];
	g_snprintf(first_key, sizeof first_key, "AWS4%s", secret);
	hmac(first_key, strlen(first_key), day, key);
	explicit_bzero(first_key, sizeof first_key);
	const char *steps[] = {region, "s3", "aws4_request", text};
	for (size_t i = 0; i < G_N_ELEMENTS(steps); i++)
		hmac(key, sizeof key, steps[i], key);
	return hex_of(key);
}

void s3_sign(const struct s3_signing *request, const struct s3_credentials *credentials, GPtrArray *headers)
{
	char moment[32], day[16];
	time_t seconds = request->time / SECOND;
	struct tm parts;
	gmtime_r(&seconds, &parts);
	strftime(moment, sizeof moment, "%Y%m%dT%H%M%SZ", &parts);
	strftime(day, sizeof day, "%Y%m%d", &parts);

	/* In the order of their names. */
	const char *fields[][2] = {
		{"content-md5", request->content_md5},
		{"host", request->target->host},
		{"x-amz-content-sha256", request->payload_hash},
		{"x-amz-date", moment},
		{"x-amz-security-token", *credentials->token ? credentials->token : NULL},
	};
	g_autoptr(GString) canonical = g_string_new(NULL);
	g_autoptr(GString) names = g_string_new(NULL);
	g_string_printf(canonical, "%s\n%s\n%s\n", request->method, request->target->path, request->query);
	for (size_t i = 0; i < G_N_ELEMENTS(fields); i++) {
		if (!fields[i][1])
			continue;
		g_string_append_printf(canonical, "%s:%s\n", fields[i][0], fields[i][1]);
		g_string_append_printf(names, "%s%s", names->len ? ";" : "", fields[i][0]);
		g_ptr_array_add(headers, g_strdup_printf("%s: %s", fields[i][0], fields[i][1]));
	}
	g_string_append_printf(canonical, "\n%s\n%s", names->str, request->payload_hash);

	g_autofree char *hash = sha256_of(canonical->str, canonical->len);
	g_autofree char *scope = g_strdup_printf("%s/%s/s3/aws4_request", day, request->region);
	g_autofree char *text = g_strdup_printf("AWS4-HMAC-SHA256\n%s\n%s\n%s", moment, scope, hash);
	g_autofree char *signature = signature_of(text, credentials->secret, day, request->region);
	g_ptr_array_add(
		headers,
		g_strdup_printf(
			"Authorization: AWS4-HMAC-SHA256 Credential=%s/%s, SignedHeaders=%s, Signature=%s",
			credentials->key_id, scope, names->str, signature));
}
