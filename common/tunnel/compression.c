#include "common/tunnel/compression.h"

#include <string.h>

#include "common/base/zstd_contexts.h"
#include "common/tunnel/frames.h"

enum { LEVEL = 1, WORTH_TRYING = 256, SAMPLE = 4096 };

GByteArray *tunnel_message(uint8_t type, uint32_t tag)
{
	GByteArray *message = g_byte_array_sized_new(128);
	wire_put_u8(message, COMPRESSION_NONE);
	wire_put_u8(message, type);
	wire_put_u32(message, tag);
	return message;
}

/* Returns the size written, or 0 unless that saves a sixteenth. */
static size_t try_compress(uint8_t *into, const uint8_t *data, size_t size)
{
	size_t compressed = ZSTD_compressCCtx(thread_compressor(), into, size - size / 16, data, size, LEVEL);
	return ZSTD_isError(compressed) ? 0 : compressed;
}

/* Finds any run of zeroes that is a little longer than a sample, such as a hole in a chunk. */
static bool has_zeroes(const uint8_t *data, size_t size)
{
	static const uint8_t zeroes[32];
	for (size_t at = 0; at + sizeof zeroes <= size; at += SAMPLE)
		if (!memcmp(data + at, zeroes, sizeof zeroes))
			return true;
	return false;
}

/* Most large bodies are photos or archives. Two samples detect those much faster than a full attempt. */
static bool looks_compressible(const uint8_t *data, size_t size)
{
	uint8_t scratch[SAMPLE];
	return size < 8 * SAMPLE || has_zeroes(data, size) ||
	       try_compress(scratch, data + size / 4, SAMPLE) ||
	       try_compress(scratch, data + size / 4 * 3, SAMPLE);
}

GByteArray *tunnel_compress(GByteArray *message)
{
	uint8_t *body = message->data + MESSAGE_HEADER;
	size_t size = message->len - MESSAGE_HEADER;
	if (message->data[0] != COMPRESSION_NONE || size < WORTH_TRYING || size > MESSAGE_MAX ||
	    !looks_compressible(body, size))
		return message;
	g_autofree uint8_t *scratch = g_malloc(size);
	size_t compressed = try_compress(scratch, body, size);
	if (!compressed)
		return message;
	/*
	 * Free the larger buffer, because senders limit their memory by tunnel_queued, which counts lengths.
	 */
	g_autofree uint8_t *old = g_byte_array_steal(message, NULL);
	wire_put_u8(message, COMPRESSION_ZSTD);
	wire_put_raw(message, old + 1, MESSAGE_HEADER - 1);
	wire_put_raw(message, scratch, compressed);
	return message;
}

GByteArray *decompress_body(const uint8_t *data, size_t size, size_t max)
{
	/* The codes for "unknown" and "error" are huge numbers. */
	unsigned long long stated = ZSTD_getFrameContentSize(data, size);
	if (!stated || stated > max)
		return NULL;
	g_autoptr(GByteArray) body = g_byte_array_new_take(g_malloc(stated), stated);
	if (ZSTD_decompressDCtx(thread_decompressor(), body->data, stated, data, size) != stated)
		return NULL;
	return g_steal_pointer(&body);
}
