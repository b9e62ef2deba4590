/* All that comes from a surrogate: its replies, and blobs. */
#include <errno.h>
#include <sodium.h>

#include "common/base/clock.h"
#include "common/proto/surrogate_api.h"
#include "tests/fuzz/fuzz.h"

static const uint8_t KEY[BLOB_KEY_SIZE] = {1};
static struct surrogate_keypair applicant;

static void check_terms(const struct surrogate_terms *terms)
{
	g_assert_true(terms->quota <= UINT64_C(1) << 50 && terms->used <= UINT64_C(1) << 50);
	g_assert_true(terms->lease >= SECOND && terms->lease <= 30 * 24 * HOUR);
}

static void take_status(struct reader in)
{
	g_autofree char *why = NULL;
	struct surrogate_session session = {0};
	long status = wire_get_u32(&in) % 1024;
	int error = surrogate_status(&session, status, in.data, in.left, &why);
	g_assert_true(status == 200 ? !error : error < 0 && why);
}

static void take_terms(struct reader in)
{
	struct surrogate_session session;
	struct surrogate_terms terms;
	size_t count;
	if (!surrogate_parse_terms(in.data, in.left, &terms))
		check_terms(&terms);
	if (!surrogate_parse_registration(&applicant, in.data, in.left, &session, &terms))
		check_terms(&terms);
	bool held[2];
	if (!surrogate_parse_adoption(in.data, in.left, held, G_N_ELEMENTS(held), &terms))
		check_terms(&terms);
	if (!surrogate_parse_list(in.data, in.left, &count))
		g_assert_true(count * BLOB_HASH_SIZE == in.left);
}

static GBytes *open_by_own_hash(const uint8_t *blob, size_t size)
{
	uint8_t hash[BLOB_HASH_SIZE];
	crypto_generichash(hash, sizeof hash, blob, size, NULL, 0);
	return blob_open(KEY, 0, hash, blob, size);
}

/* No seed is sealed with KEY, so even a blob whose hash is right must be refused. */
static void take_many(struct reader in)
{
	struct blob_name name = {.size = BLOB_OVERHEAD + wire_get_u8(&in)};
	for (int error = 0; !error || error == -ENOENT;) {
		const uint8_t *blob;
		error = surrogate_parse_next_blob(&in, &name, &blob);
		if (!error)
			g_assert_null(open_by_own_hash(blob, name.size));
	}
}

/* Seals the input as it is, to reach what lies behind the cipher. */
static void take_payload(struct reader in)
{
	static const uint8_t format[] = "stagefs blob 1", nonce[crypto_aead_xchacha20poly1305_ietf_NPUBBYTES];
	size_t size = in.left + crypto_aead_xchacha20poly1305_ietf_ABYTES;
	g_autofree uint8_t *blob = g_malloc(size);
	crypto_aead_xchacha20poly1305_ietf_encrypt(blob, NULL, in.data, in.left, format, sizeof format - 1,
						   NULL, nonce, KEY);
	g_autoptr(GBytes) chunk = open_by_own_hash(blob, size);
	g_assert_true(!chunk || g_bytes_get_size(chunk) <= CHUNK_SIZE);
}

static void take_chunk(struct reader in)
{
	struct blob_name name;
	g_autoptr(GByteArray) blob = g_byte_array_new();
	in.left = MIN(in.left, CHUNK_SIZE);
	blob_seal(KEY, 0, in.data, in.left, blob, &name);
	g_autoptr(GBytes) chunk = blob_open(KEY, 0, name.hash, blob->data, blob->len);
	g_assert_cmpmem(g_bytes_get_data(chunk, NULL), g_bytes_get_size(chunk), in.data, in.left);
	g_assert_null(blob_open(KEY, 1, name.hash, blob->data, blob->len));
}

enum { STATUS, TERMS, MANY, PAYLOAD, CHUNK, PARSERS };

void fuzz_one(struct reader in)
{
	static void (*const parsers[])(struct reader) = {take_status, take_terms, take_many, take_payload,
							 take_chunk};
	uint8_t choice = wire_get_u8(&in);
	parsers[choice % PARSERS](in);
}

static void seed_terms(void)
{
	uint8_t secret[SURROGATE_ID_SIZE + SURROGATE_KEY_SIZE] = {0};
	uint8_t sealed[sizeof secret + crypto_box_SEALBYTES];
	crypto_box_seed_keypair(applicant.public_key, applicant.secret_key, KEY);
	for (size_t size = 0; size <= sizeof secret; size += SURROGATE_ID_SIZE) {
		GByteArray *input = seed_for(TERMS);
		if (size == SURROGATE_KEY_SIZE)
			wire_put_raw(input, secret, SURROGATE_ID_SIZE);
		g_assert_false(crypto_box_seal(sealed, secret, size, applicant.public_key));
		wire_put_raw(input, sealed, size ? size + crypto_box_SEALBYTES : 0);
		for (int i = 0; i < 4; i++)
			wire_put_u64(input, 60000);
		add_seed(input);
	}
}

void fuzz_prepare(void)
{
	g_autofree char *text = g_strnfill(1000, 'a');
	GByteArray *input = seed_for(STATUS);
	wire_put_u32(input, 409);
	wire_put_string(input, "replay 1234\n");
	add_seed(input);
	seed_terms();

	input = seed_for(MANY);
	wire_put_u8(input, 4);
	wire_put_bytes(input, text, BLOB_OVERHEAD + 4);
	wire_put_bytes(input, "", 0);
	add_seed(input);

	input = seed_for(PAYLOAD);
	put_packed(input, &(struct reader){(uint8_t *)text, strlen(text), false});
	wire_put_u32(input, 1 << 24 | (input->len - 1));
	add_seed(input);
	add_text_seed(CHUNK, text);
}
