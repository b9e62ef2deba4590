#include "common/tunnel/invitation.h"

#include <errno.h>
#include <sodium.h>
#include <stdbool.h>

#include "common/base/log.h"
#include "common/net/endpoint.h"

/* stagefs://HOST:PORT/CODE. An IPv6 address goes without brackets, which a shell would expand. */
#define SCHEME "stagefs://"
#define WRAPPING "\"'`<>"
enum { INVITATION_VERSION = 1, TEXT_MAX = 4096 };

/* The checksum does not cover the address, so that a user may edit that. */
struct invitation_code {
	uint8_t version, pump_key[PUBLIC_KEY_SIZE], token[TOKEN_SIZE], check[3];
};

static void set_checksum(struct invitation_code *code)
{
	uint8_t hash[crypto_hash_sha256_BYTES];
	crypto_hash_sha256(hash, (const uint8_t *)code, offsetof(struct invitation_code, check));
	memcpy(code->check, hash, sizeof code->check);
}

char *invitation_format(const struct invitation *invitation)
{
	struct invitation_code code = {.version = INVITATION_VERSION};
	memcpy(code.pump_key, invitation->pump_key, sizeof code.pump_key);
	memcpy(code.token, invitation->token, sizeof code.token);
	set_checksum(&code);
	char hex[2 * sizeof code + 1];
	sodium_bin2hex(hex, sizeof hex, (const uint8_t *)&code, sizeof code);
	return g_strdup_printf(SCHEME "%s:%u/%s", invitation->host, invitation->port, hex);
}

/* Drops line breaks, spaces, quotes, and all that is not ASCII: a BOM, curly quotes, soft hyphens. */
static char *strip_paste_noise(const char *text)
{
	GString *kept = g_string_new(NULL);
	for (; *text; text++)
		if (g_ascii_isgraph(*text) && !strchr(WRAPPING, *text))
			g_string_append_c(kept, *text);
	while (kept->len && strchr("./,;", kept->str[kept->len - 1]))
		g_string_truncate(kept, kept->len - 1);
	return g_string_free(kept, FALSE);
}

static int parse_code(const char *hex, struct invitation *invitation, char **why)
{
	struct invitation_code code = {0};
	size_t size = 0;
	bool whole = !sodium_hex2bin((uint8_t *)&code, sizeof code, hex, strlen(hex), NULL, &size, NULL) &&
		     size == sizeof code;
	if (code.version > INVITATION_VERSION)
		return fail(why, -EINVAL,
			    "the invitation is damaged, or from a newer stagefs; copy it again, or upgrade");
	struct invitation_code expected = code;
	expected.version = INVITATION_VERSION;
	set_checksum(&expected);
	if (!whole || sodium_memcmp(&code, &expected, sizeof code))
		return fail(why, -EINVAL,
			    "the invitation is cut short or mistyped; copy the whole of it again");
	memcpy(invitation->pump_key, code.pump_key, sizeof code.pump_key);
	memcpy(invitation->token, code.token, sizeof code.token);
	return 0;
}

int invitation_parse(const char *text, struct invitation *invitation, char **why)
{
	*invitation = (struct invitation){0};
	g_autofree char *clean = strip_paste_noise(strnlen(text, TEXT_MAX) < TEXT_MAX ? text : "");
	if (g_ascii_strncasecmp(clean, SCHEME, strlen(SCHEME)))
		return fail(why, -EINVAL,
			    "that is not an invitation, which starts with " SCHEME
			    "; get one from 'stagefs-pump invite' on the desktop");
	char *address = clean + strlen(SCHEME), *slash = strchr(address, '/');
	int error = parse_code(slash ? slash + 1 : "", invitation, why);
	if (error || !slash)
		return error;
	*slash = '\0';
	struct endpoint pump;
	if (!endpoint_parse(address, &pump) || !*pump.host || !pump.port)
		return fail(why, -EINVAL, "the invitation's address is not HOST:PORT; copy it again");
	g_strlcpy(invitation->host, pump.host, sizeof invitation->host);
	invitation->port = pump.port;
	return 0;
}
