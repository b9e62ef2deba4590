#include "common/proto/staged_part.h"

#include <string.h>

static void set_zeros(struct staged_chunk *chunk, size_t size)
{
	static uint8_t full_digest[CHUNK_DIGEST_SIZE];
	static gsize is_computed;
	static uint8_t zeros[CHUNK_SIZE];
	if (g_once_init_enter(&is_computed)) {
		chunk_digest(zeros, CHUNK_SIZE, full_digest);
		g_once_init_leave(&is_computed, true);
	}
	*chunk = (struct staged_chunk){.kind = STAGED_ZEROS};
	if (size == CHUNK_SIZE)
		memcpy(chunk->digest, full_digest, sizeof full_digest);
	else
		chunk_digest(zeros, size, chunk->digest);
}

void staged_part_init(struct staged_part *staged, uint64_t size, uint64_t part, enum staged_kind kind)
{
	*staged = (struct staged_part){.size = size, .part = part, .confirmed = true, .has_digests = true};
	for (unsigned i = 0; kind == STAGED_ZEROS && i < part_chunks(size, part); i++)
		set_zeros(&staged->chunks[i], part_chunk_size(size, part, i));
}

bool staged_part_may_hold(const struct staged_part *staged, uint64_t size, unsigned chunk)
{
	return staged->chunks[chunk].kind != STAGED_NOTHING &&
	       part_chunk_size(size, staged->part, chunk) ==
		       part_chunk_size(staged->size, staged->part, chunk);
}

struct part_sums staged_part_sums(const struct staged_part *staged)
{
	struct part_sums sums = {0};
	for (unsigned i = 0; i < PART_CHUNKS_MAX; i++) {
		const struct staged_chunk *chunk = &staged->chunks[i];
		if (chunk->kind != STAGED_NOTHING)
			sums.bytes += part_chunk_size(staged->size, staged->part, i);
		if (chunk->kind == STAGED_BLOB) {
			sums.blobs++;
			sums.cost += surrogate_charge(chunk->name.size);
		}
	}
	return sums;
}

uint64_t staged_part_requests(const struct staged_part *staged, uint64_t size,
			      struct chunk_request requests[PART_CHUNKS_MAX])
{
	uint64_t cost = 0;
	for (unsigned i = 0; i < part_chunks(size, staged->part); i++) {
		bool may_hold = staged_part_may_hold(staged, size, i);
		requests[i] = (struct chunk_request){0};
		if (may_hold && staged->confirmed)
			continue;
		requests[i].flags = WANT_SEALED | (may_hold ? WANT_COMPARED : 0);
		memcpy(requests[i].digest, staged->chunks[i].digest, CHUNK_DIGEST_SIZE);
		cost += surrogate_charge(blob_size_max(part_chunk_size(size, staged->part, i)));
	}
	return cost;
}

static void drop_chunk(struct staged_chunk *chunk, struct replaced_blobs *replaced)
{
	if (chunk->kind == STAGED_BLOB)
		replaced->names[replaced->count++] = chunk->name;
	*chunk = (struct staged_chunk){0};
}

void staged_part_merge(struct staged_part *staged, uint64_t size, const struct ticket *ticket,
		       struct replaced_blobs *replaced)
{
	const struct blob_name *name = ticket->names;
	unsigned count = part_chunks(size, staged->part);
	replaced->count = 0;
	for (unsigned i = 0; i < PART_CHUNKS_MAX; i++) {
		struct staged_chunk *chunk = &staged->chunks[i];
		struct chunk_result result = {.outcome = i < count ? CHUNK_SEALED : CHUNK_LEFT_OUT};
		if (i < ticket->result_count)
			result = ticket->results[i];
		bool is_kept = result.outcome == CHUNK_SAME ||
			       (result.outcome == CHUNK_LEFT_OUT && staged->confirmed);
		if (is_kept && staged_part_may_hold(staged, size, i))
			continue;
		drop_chunk(chunk, replaced);
		if (result.outcome == CHUNK_ZEROS)
			set_zeros(chunk, part_chunk_size(size, staged->part, i));
		if (result.outcome != CHUNK_SEALED)
			continue;
		chunk->kind = STAGED_BLOB;
		chunk->name = *name++;
		memcpy(chunk->digest, result.digest, sizeof chunk->digest);
		memcpy(chunk->key, ticket_key(ticket, i), sizeof chunk->key);
	}
	staged->size = size;
	staged->confirmed = true;
	staged->has_digests &= ticket->result_count != 0;
}

void staged_part_confirm(struct staged_part *staged, uint64_t size, const struct part_digests *digests,
			 struct replaced_blobs *replaced)
{
	replaced->count = 0;
	for (unsigned i = 0; i < PART_CHUNKS_MAX; i++)
		if (!digests->known[i] || !staged_part_may_hold(staged, size, i) ||
		    memcmp(digests->of[i], staged->chunks[i].digest, CHUNK_DIGEST_SIZE) != 0)
			drop_chunk(&staged->chunks[i], replaced);
	staged->size = size;
	staged->confirmed = true;
}

/* The key's place in `keys`, where it is appended if it is new. */
static unsigned key_number(GByteArray *keys, const uint8_t key[BLOB_KEY_SIZE])
{
	unsigned number = 0;
	for (size_t at = 0; at < keys->len; at += BLOB_KEY_SIZE, number++)
		if (!memcmp(keys->data + at, key, BLOB_KEY_SIZE))
			return number;
	wire_put_raw(keys, key, BLOB_KEY_SIZE);
	return number;
}

void staged_part_put(const struct staged_part *staged, GByteArray *keys, GByteArray *names,
		     GByteArray *chunks)
{
	for (unsigned i = 0; i < part_chunks(staged->size, staged->part); i++) {
		const struct staged_chunk *chunk = &staged->chunks[i];
		bool is_blob = chunk->kind == STAGED_BLOB;
		wire_put_u8(chunks, chunk->kind + (is_blob ? key_number(keys, chunk->key) : 0));
		if (is_blob) {
			wire_put_raw(chunks, chunk->digest, sizeof chunk->digest);
			blob_name_put(names, &chunk->name);
		}
	}
}

bool staged_part_get(struct staged_part *staged, struct reader keys, struct reader names,
		     struct reader chunks)
{
	bool is_first_release = !chunks.left;
	for (unsigned i = 0; i < part_chunks(staged->size, staged->part); i++) {
		struct staged_chunk *chunk = &staged->chunks[i];
		size_t code = is_first_release ? STAGED_BLOB : wire_get_u8(&chunks);
		if (code == STAGED_ZEROS)
			set_zeros(chunk, part_chunk_size(staged->size, staged->part, i));
		if (code < STAGED_BLOB)
			continue;
		size_t key_offset = (code - STAGED_BLOB) * BLOB_KEY_SIZE;
		if (key_offset + BLOB_KEY_SIZE > keys.left)
			return false;
		chunk->kind = STAGED_BLOB;
		memcpy(chunk->key, keys.data + key_offset, BLOB_KEY_SIZE);
		blob_name_get(&names, &chunk->name);
		if (!is_first_release)
			wire_get_raw(&chunks, chunk->digest, sizeof chunk->digest);
	}
	return wire_done(&names) && wire_done(&chunks);
}
