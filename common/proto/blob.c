#include "common/proto/blob.h"

#include <sodium.h>
#include <string.h>

#include "common/base/zstd_contexts.h"

enum {
	TRAILER_SIZE = 4, /* the encoding in one byte, then the payload's length in three */
	PADDED_MIN = 256,
	NONCE_SIZE = crypto_aead_xchacha20poly1305_ietf_NPUBBYTES,
	TAG_SIZE = crypto_aead_xchacha20poly1305_ietf_ABYTES,
	SAMPLES = 8,
	SAMPLE_SIZE = 512,
	LEVEL = 3,
};
_Static_assert(TRAILER_SIZE + TAG_SIZE == BLOB_OVERHEAD, "the header's sum");

enum blob_encoding { ENCODING_PLAIN, ENCODING_ZSTD };

static const uint8_t FORMAT[] = "stagefs blob 1";

/* Padmé padding: rounds a length up so that it has only log2(exponent) + 1 significant bits. */
static size_t padded(size_t size)
{
	size = MAX(size, PADDED_MIN);
	unsigned exponent = g_bit_storage(size) - 1;
	size_t mask = (((size_t)1 << exponent) - 1) >> g_bit_storage(exponent);
	return (size + mask) & ~mask;
}

size_t blob_size_max(size_t size)
{
	return padded(size) + BLOB_OVERHEAD;
}

void blob_new_key(uint8_t key[BLOB_KEY_SIZE])
{
	crypto_aead_xchacha20poly1305_ietf_keygen(key);
}

/* True if all byte values are about equally common in a few samples, as in photos, video and archives. */
static bool looks_random(const uint8_t *data, size_t size)
{
	const uint32_t sampled = SAMPLES * SAMPLE_SIZE;
	if (size < sampled)
		return false;
	uint32_t counts[256] = {0}, squares = 0;
	for (size_t sample = 0; sample < SAMPLES; sample++) {
		const uint8_t *start = data + sample * (size - SAMPLE_SIZE) / (SAMPLES - 1);
		for (size_t i = 0; i < SAMPLE_SIZE; i++)
			counts[start[i]]++;
	}
	for (size_t i = 0; i < G_N_ELEMENTS(counts); i++)
		squares += counts[i] * counts[i];
	/* True if two random bytes are equal less than once in 208 times (over 7.7 bits of entropy). */
	return squares - sampled < sampled * sampled / 208;
}

/* Returns the compressed length, or 0 if padding would swallow the gain. */
static size_t compress_into(uint8_t *into, const void *plain, size_t size)
{
	if (size <= PADDED_MIN || looks_random(plain, size))
		return 0;
	size_t length = ZSTD_compressCCtx(thread_compressor(), into, size, plain, size, LEVEL);
	return !ZSTD_isError(length) && padded(length) < padded(size) ? length : 0;
}

static void make_nonce(uint8_t nonce[NONCE_SIZE], uint64_t index)
{
	index = GUINT64_TO_BE(index);
	memset(nonce, 0, NONCE_SIZE);
	memcpy(nonce + NONCE_SIZE - sizeof index, &index, sizeof index);
}

void blob_seal(const uint8_t key[BLOB_KEY_SIZE], uint64_t index, const void *plain, size_t size,
	       GByteArray *out, struct blob_name *name)
{
	g_assert(size <= CHUNK_SIZE);
	size_t start = out->len;
	g_byte_array_set_size(out, start + blob_size_max(size));
	uint8_t *blob = out->data + start;

	size_t length = compress_into(blob, plain, size);
	enum blob_encoding encoding = length ? ENCODING_ZSTD : ENCODING_PLAIN;
	if (encoding == ENCODING_PLAIN && size) {
		memcpy(blob, plain, size);
		length = size;
	}
	size_t room = padded(length);
	uint32_t trailer = GUINT32_TO_BE((uint32_t)encoding << 24 | length);
	memset(blob + length, 0, room - length);
	memcpy(blob + room, &trailer, TRAILER_SIZE);

	uint8_t nonce[NONCE_SIZE];
	make_nonce(nonce, index);
	crypto_aead_xchacha20poly1305_ietf_encrypt(blob, NULL, blob, room + TRAILER_SIZE, FORMAT,
						   sizeof FORMAT - 1, NULL, nonce, key);
	*name = (struct blob_name){.size = room + BLOB_OVERHEAD};
	crypto_generichash(name->hash, BLOB_HASH_SIZE, blob, name->size, NULL, 0);
	g_byte_array_set_size(out, start + name->size);
}

static GBytes *decompress(const uint8_t *payload, size_t length)
{
	/* The codes for "unknown" and "error" are far above the bound too. */
	unsigned long long size = ZSTD_getFrameContentSize(payload, length);
	if (size > CHUNK_SIZE)
		return NULL;
	g_autofree uint8_t *plain = g_malloc(size);
	if (ZSTD_decompressDCtx(thread_decompressor(), plain, size, payload, length) != size)
		return NULL;
	return g_bytes_new_take(g_steal_pointer(&plain), size);
}

GBytes *blob_open(const uint8_t key[BLOB_KEY_SIZE], uint64_t index, const uint8_t hash[BLOB_HASH_SIZE],
		  const void *blob, size_t size)
{
	if (size < BLOB_OVERHEAD || size > BLOB_MAX)
		return NULL;
	uint8_t found[BLOB_HASH_SIZE], nonce[NONCE_SIZE];
	crypto_generichash(found, sizeof found, blob, size, NULL, 0);
	if (memcmp(found, hash, sizeof found) != 0)
		return NULL;

	size_t room = size - BLOB_OVERHEAD;
	g_autofree uint8_t *payload = g_malloc(room + TRAILER_SIZE);
	make_nonce(nonce, index);
	if (crypto_aead_xchacha20poly1305_ietf_decrypt(payload, NULL, NULL, blob, size, FORMAT,
						       sizeof FORMAT - 1, nonce, key))
		return NULL;

	struct reader in = wire_reader(payload + room, TRAILER_SIZE);
	uint32_t trailer = wire_get_u32(&in), encoding = trailer >> 24, length = trailer & 0xffffff;
	if (length > room)
		return NULL;
	if (encoding == ENCODING_PLAIN)
		return g_bytes_new_take(g_steal_pointer(&payload), length);
	return encoding == ENCODING_ZSTD ? decompress(payload, length) : NULL;
}
