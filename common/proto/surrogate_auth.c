#include "common/proto/surrogate_auth.h"

#include <sodium.h>
#include <string.h>

static void put_fields(GByteArray *out, const struct credential *credential)
{
	wire_put_raw(out, credential->id, SURROGATE_ID_SIZE);
	wire_put_u8(out, credential->sender);
	wire_put_u64(out, credential->counter);
	wire_put_raw(out, credential->digest, DIGEST_SIZE);
}

void credential_mac(const struct credential *credential, const uint8_t key[SURROGATE_KEY_SIZE],
		    const char *call, uint64_t body_size, uint8_t mac[DIGEST_SIZE])
{
	static const char DOMAIN[] = "stagefs request 1";
	g_autoptr(GByteArray) message = g_byte_array_sized_new(128);
	wire_put_raw(message, DOMAIN, strlen(DOMAIN));
	put_fields(message, credential);
	wire_put_u64(message, body_size);
	wire_put_raw(message, call, strlen(call));
	crypto_generichash(mac, DIGEST_SIZE, message->data, message->len, key, SURROGATE_KEY_SIZE);
}

void credential_format(const struct credential *credential, char text[CREDENTIAL_TEXT_SIZE])
{
	g_autoptr(GByteArray) bytes = g_byte_array_sized_new(CREDENTIAL_TEXT_SIZE / 2);
	put_fields(bytes, credential);
	wire_put_raw(bytes, credential->mac, DIGEST_SIZE);
	sodium_bin2hex(text, CREDENTIAL_TEXT_SIZE, bytes->data, bytes->len);
}

bool credential_parse(const char *text, struct credential *credential)
{
	uint8_t bytes[CREDENTIAL_TEXT_SIZE / 2];
	const char *rest = parse_hex(text, bytes, sizeof bytes);
	if (!rest || *rest)
		return false;
	struct reader in = wire_reader(bytes, sizeof bytes);
	wire_get_raw(&in, credential->id, SURROGATE_ID_SIZE);
	credential->sender = wire_get_u8(&in);
	credential->counter = wire_get_u64(&in);
	wire_get_raw(&in, credential->digest, DIGEST_SIZE);
	wire_get_raw(&in, credential->mac, DIGEST_SIZE);
	return wire_done(&in) && credential->sender < SENDERS;
}

void token_proof(const char *token, const uint8_t *public_key, uint8_t proof[DIGEST_SIZE])
{
	uint8_t key[DIGEST_SIZE];
	crypto_generichash(key, sizeof key, (const uint8_t *)token, strlen(token), NULL, 0);
	crypto_generichash(proof, DIGEST_SIZE, public_key, crypto_box_PUBLICKEYBYTES, key, sizeof key);
}

static int hex_digit(char c)
{
	if (c >= '0' && c <= '9')
		return c - '0';
	return c >= 'a' && c <= 'f' ? c - 'a' + 10 : -1;
}

const char *parse_hex(const char *text, uint8_t *into, size_t size)
{
	for (size_t i = 0; i < size; i++, text += 2) {
		int high = hex_digit(text[0]), low = high < 0 ? -1 : hex_digit(text[1]);
		if (low < 0)
			return NULL;
		into[i] = high << 4 | low;
	}
	return text;
}
