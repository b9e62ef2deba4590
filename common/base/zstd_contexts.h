/*
 * One zstd context of each kind for each thread, because making one costs more than compressing a small
 * buffer does. A context is made on first use and freed when its thread ends. Never returns NULL.
 */
#pragma once

#include <zstd.h>

ZSTD_CCtx *thread_compressor(void);
ZSTD_DCtx *thread_decompressor(void);
