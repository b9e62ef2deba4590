/* libFuzzer's entry points. Seeds are made by the product's own encoders, so they follow the formats. */
#include <ftw.h>
#include <signal.h>
#include <sodium.h>
#include <stdio.h>
#include <zstd.h>

#include "common/base/log.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerInitialize(int *count, char ***arguments);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static const char *variable(const char *name)
{
	const char *value = g_getenv(name);
	if (!value)
		g_error("set %s to a folder, as `make fuzz` does", name);
	return value;
}

GByteArray *seed_for(uint8_t choice)
{
	GByteArray *input = g_byte_array_new();
	wire_put_u8(input, choice);
	return input;
}

void add_seed(GByteArray *input)
{
	static unsigned count;
	g_autofree char *path = g_strdup_printf("%s/seed-%u", variable("FUZZ_CORPUS"), count++);
	g_assert_true(g_file_set_contents_full(path, (char *)input->data, input->len, 0, 0600, NULL));
	g_byte_array_unref(input);
}

void add_text_seed(uint8_t choice, const char *text)
{
	add_seed(g_byte_array_append(seed_for(choice), (const uint8_t *)text, strlen(text)));
}

char *rest_as_text(const struct reader *in)
{
	return g_strndup(in->left ? (const char *)in->data : "", in->left);
}

void put_packed(GByteArray *out, const struct reader *in)
{
	size_t start = out->len, room = ZSTD_compressBound(in->left);
	g_byte_array_set_size(out, start + room);
	g_byte_array_set_size(out, start + ZSTD_compress(out->data + start, room, in->data, in->left, 1));
}

char *scratch_path(const char *name)
{
	return g_build_filename(variable("FUZZ_SCRATCH"), name, NULL);
}

static int remove_one(const char *path, G_GNUC_UNUSED const struct stat *status, G_GNUC_UNUSED int kind,
		      G_GNUC_UNUSED struct FTW *place)
{
	remove(path);
	return 0;
}

void remove_tree(const char *path)
{
	nftw(path, remove_one, 16, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

bool script_next(struct reader *script, struct step *step)
{
	uint32_t head = wire_get_u32(script);
	if (script->failed)
		return false;
	size_t size = MIN(head & 0xffff, script->left);
	*step = (struct step){head >> 24, head >> 16 & 0xff, wire_reader(script->data, size)};
	*script = wire_reader(script->data + size, script->left - size);
	return true;
}

void script_add(GByteArray *script, uint8_t type, uint8_t tag, GByteArray *body)
{
	wire_put_u32(script, (uint32_t)type << 24 | (uint32_t)tag << 16 | body->len);
	wire_put_raw(script, body->data, body->len);
	g_byte_array_set_size(body, 0);
}

int LLVMFuzzerInitialize(G_GNUC_UNUSED int *count, G_GNUC_UNUSED char ***arguments)
{
	log_init("fuzz");
	g_log_set_always_fatal(G_LOG_LEVEL_CRITICAL);
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	g_assert_true(sodium_init() >= 0);
	fuzz_prepare();
	return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	fuzz_one(wire_reader(data, size));
	return 0;
}
