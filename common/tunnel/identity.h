/* A machine's long-lived Ed25519 key. */
#pragma once

#include <stdint.h>

enum { PUBLIC_KEY_SIZE = 32, SEED_SIZE = 32 };

struct identity;

/* Reads the key at `path`, making it first if there is none; racing processes agree on one. */
int identity_load(const char *path, struct identity **identity, char **why);
void identity_free(struct identity *identity);
const uint8_t *identity_public_key(const struct identity *identity);

/* The private key, as RFC 8032 has it. For the handshake alone. */
const uint8_t *identity_seed(const struct identity *identity);
