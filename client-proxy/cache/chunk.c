#include "client-proxy/cache/chunk.h"

unsigned chunk_key_hash(const void *key)
{
	const struct chunk_key *chunk = key;
	return chunk->ino * 2654435761U + chunk->index;
}

int chunk_key_equal(const void *a, const void *b)
{
	const struct chunk_key *left = a, *right = b;
	return left->ino == right->ino && left->index == right->index;
}

uint64_t chunk_count(uint64_t file_size)
{
	return (file_size + CHUNK_SIZE - 1) / CHUNK_SIZE;
}

size_t chunk_length(uint64_t file_size, uint64_t index)
{
	return index < chunk_count(file_size) ? MIN(file_size - index * CHUNK_SIZE, CHUNK_SIZE) : 0;
}
