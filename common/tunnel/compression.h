/* A message's header, and the compression of its body. tunnel.h declares the sending half. */
#pragma once

#include "common/tunnel/tunnel.h"

/* The first byte of a message. */
enum { COMPRESSION_NONE, COMPRESSION_ZSTD };

/* Returns NULL unless `data` is zstd that states its size, truly, as at most `most`. */
GByteArray *decompress_body(const uint8_t *data, size_t size, size_t max);
