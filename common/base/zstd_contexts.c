#include "common/base/zstd_contexts.h"

#include <glib.h>
#include <pthread.h>

static pthread_key_t compressors, decompressors;
static pthread_once_t keys_made = PTHREAD_ONCE_INIT;

static void free_compressor(void *context)
{
	ZSTD_freeCCtx(context);
}

static void free_decompressor(void *context)
{
	ZSTD_freeDCtx(context);
}

static void make_keys(void)
{
	if (pthread_key_create(&compressors, free_compressor) ||
	    pthread_key_create(&decompressors, free_decompressor))
		g_error("out of thread-local keys");
}

static void *context_for(const pthread_key_t *key)
{
	pthread_once(&keys_made, make_keys);
	void *context = pthread_getspecific(*key);
	if (context)
		return context;
	context = key == &compressors ? (void *)ZSTD_createCCtx() : (void *)ZSTD_createDCtx();
	if (!context || pthread_setspecific(*key, context))
		g_error("out of memory");
	return context;
}

ZSTD_CCtx *thread_compressor(void)
{
	return context_for(&compressors);
}

ZSTD_DCtx *thread_decompressor(void)
{
	return context_for(&decompressors);
}
