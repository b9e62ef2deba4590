/* Prints how many bytes a second one core can hash and decrypt: the ceiling for a staged read. */
#include <sodium.h>
#include <stdio.h>

#include "common/base/clock.h"
#include "common/proto/blob.h"

enum { ROUNDS = 20, CHUNKS = 200 };

/* The two primitives alone, so that any waste in blob_open counts against stagefs. */
int main(void)
{
	static uint8_t plain[CHUNK_SIZE], blob[CHUNK_SIZE + crypto_aead_xchacha20poly1305_ietf_ABYTES];
	const uint8_t key[BLOB_KEY_SIZE] = {0}, nonce[crypto_aead_xchacha20poly1305_ietf_NPUBBYTES] = {0};
	uint8_t hash[BLOB_HASH_SIZE];
	if (sodium_init() < 0)
		return 1;
	crypto_aead_xchacha20poly1305_ietf_encrypt(blob, NULL, plain, sizeof plain, NULL, 0, NULL, nonce,
						   key);

	int64_t best = INT64_MAX;
	for (int round = 0; round < ROUNDS; round++) {
		int64_t start = clock_now();
		for (int chunk = 0; chunk < CHUNKS; chunk++) {
			crypto_generichash(hash, sizeof hash, blob, sizeof blob, NULL, 0);
			if (crypto_aead_xchacha20poly1305_ietf_decrypt(plain, NULL, NULL, blob, sizeof blob,
								       NULL, 0, nonce, key))
				return 1;
		}
		int64_t taken = clock_now() - start;
		best = MIN(best, taken);
	}
	printf("%.0f\n", (double)CHUNKS * CHUNK_SIZE * SECOND / (double)best);
	return 0;
}
