#include "common/base/wire.h"

#include <string.h>

void wire_put_raw(GByteArray *out, const void *data, size_t size)
{
	if (size)
		g_byte_array_append(out, data, size);
}

void wire_put_u8(GByteArray *out, uint8_t value)
{
	wire_put_raw(out, &value, sizeof value);
}

void wire_put_u32(GByteArray *out, uint32_t value)
{
	value = GUINT32_TO_BE(value);
	wire_put_raw(out, &value, sizeof value);
}

void wire_put_u64(GByteArray *out, uint64_t value)
{
	value = GUINT64_TO_BE(value);
	wire_put_raw(out, &value, sizeof value);
}

void wire_put_bytes(GByteArray *out, const void *data, size_t size)
{
	wire_put_u32(out, size);
	wire_put_raw(out, data, size);
}

void wire_put_string(GByteArray *out, const char *text)
{
	text = text ? text : "";
	wire_put_bytes(out, text, strlen(text) + 1);
}

struct reader wire_reader(const void *data, size_t size)
{
	return (struct reader){.data = data, .left = size};
}

void wire_require(struct reader *in, bool valid)
{
	in->failed |= !valid;
}

static const uint8_t *take(struct reader *in, size_t size)
{
	wire_require(in, size <= in->left);
	if (in->failed || !size)
		return NULL;
	in->data += size;
	in->left -= size;
	return in->data - size;
}

void wire_get_raw(struct reader *in, void *into, size_t size)
{
	const uint8_t *data = take(in, size);
	if (data)
		memcpy(into, data, size);
	else
		memset(into, 0, size);
}

uint8_t wire_get_u8(struct reader *in)
{
	uint8_t value;
	wire_get_raw(in, &value, sizeof value);
	return value;
}

uint32_t wire_get_u32(struct reader *in)
{
	uint32_t value;
	wire_get_raw(in, &value, sizeof value);
	return GUINT32_FROM_BE(value);
}

uint64_t wire_get_u64(struct reader *in)
{
	uint64_t value;
	wire_get_raw(in, &value, sizeof value);
	return GUINT64_FROM_BE(value);
}

const uint8_t *wire_get_bytes(struct reader *in, size_t max, size_t *size)
{
	size_t length = wire_get_u32(in);
	wire_require(in, length <= max);
	const uint8_t *data = take(in, length);
	*size = data ? length : 0;
	return data ? data : (const uint8_t *)"";
}

const char *wire_get_string(struct reader *in, size_t max)
{
	size_t size;
	const char *text = (const char *)wire_get_bytes(in, max + 1, &size);
	wire_require(in, size && memchr(text, 0, size) == text + size - 1);
	return in->failed ? "" : text;
}

bool wire_more(const struct reader *in)
{
	return !in->failed && in->left;
}

bool wire_done(const struct reader *in)
{
	return !in->failed && !in->left;
}
