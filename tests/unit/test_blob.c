/* Sealing and opening blobs. */
#include <setjmp.h>
#include <sodium.h>
#include <stdarg.h>
#include <stddef.h>
#include <zstd.h>

#include <cmocka.h>

#include "common/proto/blob.h"

static const uint8_t KEY[BLOB_KEY_SIZE] = {1, 2, 3}, OTHER_KEY[BLOB_KEY_SIZE] = {4};
static uint8_t noise[CHUNK_SIZE], text[CHUNK_SIZE];

static size_t round_trip(const uint8_t *plain, size_t size)
{
	g_autoptr(GByteArray) out = g_byte_array_new();
	struct blob_name name;
	wire_put_u8(out, 42);
	blob_seal(KEY, size, plain, size, out, &name);
	assert_int_equal(out->data[0], 42);
	assert_int_equal(out->len, 1 + name.size);
	g_autoptr(GBytes) opened = blob_open(KEY, size, name.hash, out->data + 1, name.size);
	g_autoptr(GBytes) expected = g_bytes_new_static(plain, size);
	assert_true(opened && g_bytes_equal(opened, expected));
	return name.size;
}

static void chunks_of_all_sizes_come_back(G_GNUC_UNUSED void **state)
{
	for (size_t size = 0; size < CHUNK_SIZE; size += 1 + size / 8) {
		assert_int_equal(round_trip(noise, size), blob_size_max(size));
		assert_true(round_trip(text, size) <= blob_size_max(size));
	}
	assert_int_equal(round_trip(noise, CHUNK_SIZE), BLOB_MAX);
	assert_true(round_trip(text, CHUNK_SIZE) < CHUNK_SIZE / 2);
}

static void padding_leaves_few_sizes_and_costs_little(G_GNUC_UNUSED void **state)
{
	size_t distinct = 1;
	for (size_t size = 1; size <= CHUNK_SIZE; size++) {
		size_t padded = blob_size_max(size) - BLOB_OVERHEAD;
		assert_in_range(padded, size, MAX(256, size + size / 16));
		distinct += blob_size_max(size) != blob_size_max(size - 1);
	}
	assert_int_equal(distinct, 1 + 8 * 16);
}

static void only_the_named_blob_opens_and_only_in_its_place(G_GNUC_UNUSED void **state)
{
	g_autoptr(GByteArray) blob = g_byte_array_new();
	g_autoptr(GByteArray) twin = g_byte_array_new();
	struct blob_name name, twin_name;
	blob_seal(KEY, 7, text, 300, blob, &name);
	blob_seal(KEY, 7, noise, 200, twin, &twin_name);
	assert_null(blob_open(OTHER_KEY, 7, name.hash, blob->data, blob->len));
	assert_null(blob_open(KEY, 8, name.hash, blob->data, blob->len));
	assert_null(blob_open(KEY, 7 + (UINT64_C(1) << 32), name.hash, blob->data, blob->len));
	assert_null(blob_open(KEY, 7, name.hash, twin->data, twin->len));
	for (size_t at = 0; at < blob->len; at++) {
		assert_null(blob_open(KEY, 7, name.hash, blob->data, at));
		blob->data[at] ^= 1;
		crypto_generichash(twin_name.hash, BLOB_HASH_SIZE, blob->data, blob->len, NULL, 0);
		assert_null(blob_open(KEY, 7, twin_name.hash, blob->data, blob->len));
		blob->data[at] ^= 1;
	}
}

/* Seals any payload and trailer as the format's page says, and returns the size opened, or -1. */
static ssize_t open_crafted(const void *payload, size_t size, uint8_t encoding, uint32_t length)
{
	const uint8_t nonce[24] = {[23] = 5};
	uint8_t blob[1024], hash[BLOB_HASH_SIZE];
	g_autoptr(GByteArray) plain = g_byte_array_new();
	wire_put_raw(plain, payload, size);
	wire_put_u32(plain, (uint32_t)encoding << 24 | length);
	crypto_aead_xchacha20poly1305_ietf_encrypt(blob, NULL, plain->data, plain->len,
						   (const uint8_t *)"stagefs blob 1", 14, NULL, nonce, KEY);
	crypto_generichash(hash, sizeof hash, blob, size + BLOB_OVERHEAD, NULL, 0);
	g_autoptr(GBytes) opened = blob_open(KEY, 5, hash, blob, size + BLOB_OVERHEAD);
	return opened ? (ssize_t)g_bytes_get_size(opened) : -1;
}

static void a_well_sealed_blob_is_still_bounded(G_GNUC_UNUSED void **state)
{
	g_autofree uint8_t *zeroes = g_malloc0(CHUNK_SIZE + 1);
	uint8_t frame[512];
	assert_int_equal(open_crafted("abcd", 4, 0, 3), 3);
	assert_int_equal(open_crafted("abcd", 4, 0, 5), -1);
	assert_int_equal(open_crafted("abcd", 4, 1, 4), -1);
	size_t size = ZSTD_compress(frame, sizeof frame, zeroes, CHUNK_SIZE, 1);
	assert_int_equal(open_crafted(frame, size, 1, size), CHUNK_SIZE);
	assert_int_equal(open_crafted(frame, size, 2, size), -1);
	size += ZSTD_compress(frame + size, sizeof frame - size, zeroes, 1, 1);
	assert_int_equal(open_crafted(frame, size, 1, size), -1);
	size = ZSTD_compress(frame, sizeof frame, zeroes, CHUNK_SIZE + 1, 1);
	assert_int_equal(open_crafted(frame, size, 1, size), -1);
}

int main(void)
{
	const uint8_t seed[randombytes_SEEDBYTES] = {0};
	if (sodium_init() < 0)
		return 1;
	randombytes_buf_deterministic(noise, sizeof noise, seed);
	for (size_t i = 0; i < sizeof text; i++)
		text[i] = 'a' + noise[i] % 4;
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(chunks_of_all_sizes_come_back),
		cmocka_unit_test(padding_leaves_few_sizes_and_costs_little),
		cmocka_unit_test(only_the_named_blob_opens_and_only_in_its_place),
		cmocka_unit_test(a_well_sealed_blob_is_still_bounded),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
