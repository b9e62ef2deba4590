/* Builds messages and compresses their bodies with zstd. tunnel.h declares the functions for senders. */
#pragma once

#include "common/tunnel/tunnel.h"

/* The first byte of a message. */
enum { COMPRESSION_NONE, COMPRESSION_ZSTD };

/*
 * Returns the decompressed body. Returns NULL unless `data` is a zstd frame whose stated size is correct
 * and at most `max`.
 */
GByteArray *decompress_body(const uint8_t *data, size_t size, size_t max);
