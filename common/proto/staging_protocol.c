#include "common/proto/staging_protocol.h"

#include <string.h>

#include "common/proto/bucket_access.h"

#define NAME_HAS_PLACE (UINT32_C(1) << 31)

enum { ERRNO_MAX = 4095 };
enum { TARGET_DISCOVERED = 1, TARGET_BUCKET = 2 };

/* Outcomes that exist only on the wire. Both are read as CHUNK_SEALED. */
enum { ADOPTED_NEW_KEY = CHUNK_SEALED + 1, ADOPTED_SAME_KEY };

void target_put(GByteArray *out, const struct target *target)
{
	wire_put_u64(out, target->lease);
	wire_put_u8(out, (target->discovered ? TARGET_DISCOVERED : 0) | (target->bucket ? TARGET_BUCKET : 0));
	wire_put_string(out, target->url);
	wire_put_raw(out, target->id, sizeof target->id);
	wire_put_raw(out, target->key, sizeof target->key);
	if (target->bucket)
		wire_put_bytes(out, target->bucket, target->bucket_size);
}

static void get_bucket(struct reader *in, struct target *target)
{
	target->bucket = wire_get_bytes(in, BUCKET_ACCESS_MAX, &target->bucket_size);
	struct reader inner = wire_reader(target->bucket, target->bucket_size);
	struct bucket_access access;
	bucket_access_get(&inner, &access);
	bucket_access_clear(&access);
	wire_require(in, wire_done(&inner) && !target->discovered);
}

void target_get(struct reader *in, struct target *target)
{
	*target = (struct target){.lease = wire_get_u64(in)};
	uint8_t flags = wire_get_u8(in);
	target->discovered = flags & TARGET_DISCOVERED;
	target->url = wire_get_string(in, URL_MAX);
	wire_get_raw(in, target->id, sizeof target->id);
	wire_get_raw(in, target->key, sizeof target->key);
	wire_require(in, target->lease && flags <= TARGET_BUCKET);
	if (flags & TARGET_BUCKET)
		get_bucket(in, target);
}

void order_put(GByteArray *out, const struct order *order)
{
	wire_put_u64(out, order->tag);
	wire_put_u64(out, order->lease);
	wire_put_u8(out, order->urgent);
	wire_put_string(out, order->path);
	wire_put_u64(out, order->id);
	wire_put_u64(out, order->version);
	wire_put_u64(out, order->size);
	wire_put_u64(out, order->part);
}

void order_get(struct reader *in, struct order *order)
{
	order->tag = wire_get_u64(in);
	order->lease = wire_get_u64(in);
	order->urgent = wire_get_u8(in);
	order->path = wire_get_string(in, PATH_LENGTH_MAX);
	order->id = wire_get_u64(in);
	order->version = wire_get_u64(in);
	order->size = wire_get_u64(in);
	order->part = wire_get_u64(in);
	wire_require(in, path_is_valid(order->path) && order->version && order->size <= INT64_MAX &&
				 order->part < part_count(order->size));
}

void chunk_requests_put(GByteArray *out, const struct order *order, const struct chunk_request *requests)
{
	for (unsigned i = 0; i < part_chunks(order->size, order->part); i++) {
		wire_put_u8(out, requests[i].flags);
		if (requests[i].flags & WANT_COMPARED)
			wire_put_raw(out, requests[i].digest, CHUNK_DIGEST_SIZE);
	}
}

void chunk_requests_get(struct reader *in, const struct order *order, struct chunk_request *requests)
{
	for (unsigned i = 0; i < part_chunks(order->size, order->part); i++) {
		requests[i] = (struct chunk_request){.flags = wire_get_u8(in)};
		wire_require(in, requests[i].flags <= (WANT_COMPARED | WANT_SEALED | MAY_ADOPT) &&
					 (requests[i].flags & (WANT_SEALED | MAY_ADOPT)) != MAY_ADOPT);
		if (requests[i].flags & WANT_COMPARED)
			wire_get_raw(in, requests[i].digest, CHUNK_DIGEST_SIZE);
	}
}

struct chunk_result chunk_examine(const struct chunk_request *request, const uint8_t *plain, size_t size)
{
	if (!plain[0] && !memcmp(plain, plain + 1, size - 1))
		return (struct chunk_result){.outcome = CHUNK_ZEROS};
	struct chunk_result result = {.outcome =
					      request->flags & WANT_SEALED ? CHUNK_SEALED : CHUNK_LEFT_OUT};
	chunk_digest(plain, size, result.digest);
	if (request->flags & WANT_COMPARED && !memcmp(result.digest, request->digest, CHUNK_DIGEST_SIZE))
		result.outcome = CHUNK_SAME;
	return result;
}

void blob_name_put(GByteArray *out, const struct blob_name *name)
{
	wire_put_raw(out, name->hash, sizeof name->hash);
	wire_put_u32(out, name->size | (name->pack ? NAME_HAS_PLACE : 0));
	if (name->pack) {
		wire_put_u64(out, name->pack);
		wire_put_u32(out, name->offset);
	}
}

void blob_name_get(struct reader *in, struct blob_name *name)
{
	wire_get_raw(in, name->hash, sizeof name->hash);
	uint32_t size = wire_get_u32(in);
	bool has_place = size & NAME_HAS_PLACE;
	name->size = size & ~NAME_HAS_PLACE;
	name->pack = has_place ? wire_get_u64(in) : 0;
	name->offset = has_place ? wire_get_u32(in) : 0;
	wire_require(in, name->size && name->size <= BLOB_MAX && name->offset <= PACK_MAX - name->size &&
				 has_place == (name->pack != 0));
}

static void put_names(GByteArray *out, const struct blob_name *names, uint32_t count)
{
	wire_put_u32(out, count);
	for (uint32_t i = 0; i < count; i++)
		blob_name_put(out, &names[i]);
}

static uint32_t get_names(struct reader *in, struct blob_name *names, uint32_t max)
{
	uint32_t count = wire_get_u32(in);
	wire_require(in, count <= max);
	for (uint32_t i = 0; i < count && !in->failed; i++)
		blob_name_get(in, &names[i]);
	return in->failed ? 0 : count;
}

void ticket_put(GByteArray *out, const struct ticket *ticket)
{
	wire_put_u64(out, ticket->tag);
	wire_put_u8(out, ticket->outcome);
	wire_put_u32(out, ticket->error);
	wire_put_raw(out, ticket->key, sizeof ticket->key);
	put_names(out, ticket->names, ticket->count);
}

void ticket_get(struct reader *in, struct ticket *ticket)
{
	ticket->tag = wire_get_u64(in);
	ticket->outcome = wire_get_u8(in);
	ticket->error = wire_get_u32(in);
	wire_get_raw(in, ticket->key, sizeof ticket->key);
	ticket->count = get_names(in, ticket->names, PART_CHUNKS_MAX);
	bool has_cause = ticket->outcome == TICKET_READ_FAILED || ticket->outcome == TICKET_UPLOAD_FAILED;
	wire_require(in, ticket->outcome <= TICKET_CANCELLED && ticket->error <= ERRNO_MAX &&
				 has_cause == (ticket->error != 0));
	ticket->hole_parts = ticket->result_count = 0;
}

const uint8_t *ticket_key(const struct ticket *ticket, unsigned chunk)
{
	bool is_adopted = chunk < ticket->result_count && ticket->results[chunk].is_adopted;
	return is_adopted ? ticket->results[chunk].key : ticket->key;
}

void ticket_put_results(GByteArray *out, const struct ticket *ticket)
{
	wire_put_u64(out, ticket->hole_parts);
	wire_put_u32(out, ticket->result_count);
	const uint8_t *key = NULL;
	for (uint32_t i = 0; i < ticket->result_count; i++) {
		const struct chunk_result *result = &ticket->results[i];
		uint8_t code = result->outcome;
		if (result->is_adopted) {
			code = key && !memcmp(key, result->key, BLOB_KEY_SIZE) ? ADOPTED_SAME_KEY
									       : ADOPTED_NEW_KEY;
			key = result->key;
		}
		wire_put_u8(out, code);
		if (result->outcome == CHUNK_SEALED)
			wire_put_raw(out, result->digest, CHUNK_DIGEST_SIZE);
		if (code == ADOPTED_NEW_KEY)
			wire_put_raw(out, result->key, BLOB_KEY_SIZE);
	}
}

void ticket_get_results(struct reader *in, struct ticket *ticket)
{
	ticket->hole_parts = wire_get_u64(in);
	ticket->result_count = wire_get_u32(in);
	wire_require(in, ticket->result_count <= PART_CHUNKS_MAX);
	uint32_t sealed = 0;
	const uint8_t *key = NULL;
	for (uint32_t i = 0; i < ticket->result_count && !in->failed; i++) {
		struct chunk_result *result = &ticket->results[i];
		uint8_t code = wire_get_u8(in);
		wire_require(in, code <= (key ? ADOPTED_SAME_KEY : ADOPTED_NEW_KEY));
		*result = (struct chunk_result){.outcome = MIN(code, CHUNK_SEALED),
						.is_adopted = code > CHUNK_SEALED};
		if (result->outcome == CHUNK_SEALED)
			wire_get_raw(in, result->digest, CHUNK_DIGEST_SIZE);
		if (code == ADOPTED_NEW_KEY) {
			wire_get_raw(in, result->key, BLOB_KEY_SIZE);
			key = result->key;
		} else if (code == ADOPTED_SAME_KEY && key) {
			memcpy(result->key, key, BLOB_KEY_SIZE);
		}
		sealed += result->outcome == CHUNK_SEALED;
	}
	if (ticket->outcome == TICKET_GOOD)
		wire_require(in, !ticket->hole_parts != !ticket->result_count && sealed == ticket->count);
}

void relayed_batch_put(GByteArray *out, const struct relayed_batch *batch)
{
	wire_put_u64(out, batch->tag);
	wire_put_u64(out, batch->lease);
	put_names(out, batch->names, batch->count);
	wire_put_bytes(out, batch->blobs, batch->size);
}

void relayed_batch_get(struct reader *in, struct relayed_batch *batch)
{
	batch->tag = wire_get_u64(in);
	batch->lease = wire_get_u64(in);
	batch->count = get_names(in, batch->names, BATCH_BLOBS_MAX);
	batch->blobs = wire_get_bytes(in, BATCH_BYTES_MAX, &batch->size);
	size_t named = 0;
	for (uint32_t i = 0; i < batch->count; i++)
		named += batch->names[i].size;
	wire_require(in, named && (named == batch->size || !batch->size));
}

void relayed_piece_put(GByteArray *out, const struct relayed_piece *piece)
{
	wire_put_u64(out, piece->tag);
	wire_put_u64(out, piece->lease);
	wire_put_u64(out, piece->pack);
	wire_put_u32(out, piece->pack_size);
	wire_put_u32(out, piece->offset);
	wire_put_bytes(out, piece->bytes, piece->size);
}

void relayed_piece_get(struct reader *in, struct relayed_piece *piece)
{
	piece->tag = wire_get_u64(in);
	piece->lease = wire_get_u64(in);
	piece->pack = wire_get_u64(in);
	piece->pack_size = wire_get_u32(in);
	piece->offset = wire_get_u32(in);
	piece->bytes = wire_get_bytes(in, BATCH_BYTES_MAX, &piece->size);
	wire_require(in, piece->pack && piece->size && piece->pack_size <= PACK_MAX &&
				 (uint64_t)piece->offset + piece->size <= piece->pack_size);
}

void request_counts_put(GByteArray *out, const struct s3_counts *now, const struct s3_counts *before)
{
	wire_put_u64(out, now->puts - before->puts);
	wire_put_u64(out, now->gets - before->gets);
	wire_put_u64(out, now->lists - before->lists);
	wire_put_u64(out, now->deletes - before->deletes);
	wire_put_u64(out, now->bytes_sent - before->bytes_sent);
	wire_put_u64(out, now->bytes_received - before->bytes_received);
}

void request_counts_add(struct reader *in, struct s3_counts *sum)
{
	sum->puts += wire_get_u64(in);
	sum->gets += wire_get_u64(in);
	sum->lists += wire_get_u64(in);
	sum->deletes += wire_get_u64(in);
	sum->bytes_sent += wire_get_u64(in);
	sum->bytes_received += wire_get_u64(in);
	sum->requests = sum->puts + sum->gets + sum->lists + sum->deletes;
}

uint64_t part_count(uint64_t size)
{
	return size / PART_SIZE + (size % PART_SIZE != 0);
}

uint64_t part_bytes(uint64_t size, uint64_t part)
{
	return part < part_count(size) ? MIN(size - part * PART_SIZE, PART_SIZE) : 0;
}

unsigned part_chunks(uint64_t size, uint64_t part)
{
	return (part_bytes(size, part) + CHUNK_SIZE - 1) / CHUNK_SIZE;
}

size_t part_chunk_size(uint64_t size, uint64_t part, unsigned chunk)
{
	uint64_t bytes = part_bytes(size, part), start = (uint64_t)chunk * CHUNK_SIZE;
	return start < bytes ? MIN(bytes - start, CHUNK_SIZE) : 0;
}
