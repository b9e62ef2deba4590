/* How requests to a surrogate are authenticated: the part of the API that both ends compute. */
#pragma once

#include "common/proto/surrogate_api.h"

#define AUTH_HEADER "Stagefs-Auth"
#define TOKEN_HEADER "Stagefs-Token"

enum {
	DIGEST_SIZE = 32,
	MANIFEST_ENTRY_SIZE = BLOB_HASH_SIZE + 4,
	CREDENTIAL_TEXT_SIZE = 2 * (SURROGATE_ID_SIZE + 1 + 8 + 2 * DIGEST_SIZE) + 1,
};

/* The value of AUTH_HEADER. It can be checked before any of the body has been read. */
struct credential {
	uint8_t id[SURROGATE_ID_SIZE];
	uint8_t sender;
	uint64_t counter;
	uint8_t digest[DIGEST_SIZE]; /* of the body, or for stage only of the manifest */
	uint8_t mac[DIGEST_SIZE];
};

/*
 * Computes a request's MAC. `call` is the last component of the path. The rest is not signed, so that a
 * proxy may add or strip a prefix.
 */
void credential_mac(const struct credential *credential, const uint8_t key[SURROGATE_KEY_SIZE],
		    const char *call, uint64_t body_size, uint8_t mac[DIGEST_SIZE]);
void credential_format(const struct credential *credential, char text[CREDENTIAL_TEXT_SIZE]);
bool credential_parse(const char *text, struct credential *credential);

/*
 * The value of TOKEN_HEADER, before hex encoding. It proves that the client knows the operator's token,
 * and is valid only with this public key.
 */
void token_proof(const char *token, const uint8_t *public_key, uint8_t proof[DIGEST_SIZE]);

/* Reads 2 * size lower-case hex digits, and returns what follows them, or NULL. */
const char *parse_hex(const char *text, uint8_t *into, size_t size);
