/* The long-lived Ed25519 key with which a pump or a mount proves who it is. It is kept in a private file. */
#pragma once

#include <stdint.h>

enum { PUBLIC_KEY_SIZE = 32, SEED_SIZE = 32 };

struct identity;

/*
 * Reads the key at `path`, creating it if there is none. Processes that race to create it all get the
 * same key. Blocks on the disk. Returns 0, or a negative errno with *why.
 */
int identity_load(const char *path, struct identity **identity, char **why);
void identity_free(struct identity *identity);
const uint8_t *identity_public_key(const struct identity *identity);

/* The private key, as RFC 8032 has it. For the handshake alone. */
const uint8_t *identity_seed(const struct identity *identity);
