#include "common/proto/standing_protocol.h"

enum { PACKED_MAX = 32 * 1024 };

void standing_terms_put(GByteArray *out, const struct standing_terms *terms)
{
	wire_put_u64(out, terms->id);
	wire_put_u8(out, terms->flags);
	wire_put_u64(out, terms->away);
	wire_put_u64(out, terms->settle);
	wire_put_u64(out, terms->rate);
	wire_put_u64(out, terms->guesses);
	wire_put_bytes(out, terms->never_stage, terms->never_stage_size);
	wire_put_u32(out, terms->lease_count);
	for (uint32_t i = 0; i < terms->lease_count; i++) {
		target_put(out, &terms->leases[i].target);
		wire_put_u8(out, terms->leases[i].takes_new);
		wire_put_u8(out, terms->leases[i].may_adopt);
		wire_put_u8(out, terms->leases[i].is_paused);
	}
}

static int64_t get_duration(struct reader *in)
{
	uint64_t time = wire_get_u64(in);
	return (int64_t)MIN(time, (uint64_t)STANDING_TIME_MAX);
}

void standing_terms_get(struct reader *in, struct standing_terms *terms)
{
	terms->id = wire_get_u64(in);
	terms->flags = wire_get_u8(in);
	terms->away = get_duration(in);
	terms->settle = get_duration(in);
	terms->rate = wire_get_u64(in);
	terms->guesses = wire_get_u64(in);
	terms->never_stage =
		(const char *)wire_get_bytes(in, STANDING_PATTERNS_MAX, &terms->never_stage_size);
	struct reader patterns = wire_reader(terms->never_stage, terms->never_stage_size);
	while (wire_more(&patterns))
		wire_get_string(&patterns, STANDING_PATTERNS_MAX);
	uint32_t count = wire_get_u32(in);
	wire_require(in, terms->id && wire_done(&patterns) && count <= STANDING_LEASES_MAX);
	for (terms->lease_count = 0; terms->lease_count < count && !in->failed; terms->lease_count++) {
		struct standing_lease *lease = &terms->leases[terms->lease_count];
		target_get(in, &lease->target);
		lease->takes_new = wire_get_u8(in);
		lease->may_adopt = wire_get_u8(in);
		lease->is_paused = wire_get_u8(in);
		wire_require(in, !standing_terms_find(terms, lease->target.lease));
	}
}

const struct standing_lease *standing_terms_find(const struct standing_terms *terms, uint64_t lease)
{
	for (uint32_t i = 0; i < terms->lease_count; i++)
		if (terms->leases[i].target.lease == lease)
			return &terms->leases[i];
	return NULL;
}

void standing_roles_check(struct reader *in)
{
	wire_require(in, in->left <= STANDING_ROLES_MAX);
	while (wire_more(in))
		wire_require(in, path_is_valid(wire_get_string(in, PATH_LENGTH_MAX)));
}

void part_record_put(GByteArray *out, const struct part_record *record)
{
	wire_put_u64(out, record->lease);
	wire_put_u64(out, record->file);
	wire_put_u64(out, record->part);
	wire_put_u8(out, record->kind);
	if (record->kind == RECORD_GONE)
		return;
	wire_put_u64(out, record->id);
	wire_put_u64(out, record->size);
	wire_put_u64(out, record->version);
	wire_put_string(out, record->path);
	if (record->kind == RECORD_HOLES)
		wire_put_u64(out, record->holes);
	if (record->kind == RECORD_CHUNKS)
		wire_put_bytes(out, record->chunks, record->chunks_size);
}

void part_record_get(struct reader *in, struct part_record *record)
{
	*record = (struct part_record){.path = ""};
	record->lease = wire_get_u64(in);
	record->file = wire_get_u64(in);
	record->part = wire_get_u64(in);
	record->kind = wire_get_u8(in);
	wire_require(in, record->file && record->kind <= RECORD_SAME);
	if (record->kind == RECORD_GONE)
		return;
	record->id = wire_get_u64(in);
	record->size = wire_get_u64(in);
	record->version = wire_get_u64(in);
	record->path = wire_get_string(in, PATH_LENGTH_MAX);
	wire_require(in, path_is_valid(record->path) && record->size <= INT64_MAX &&
				 record->part < part_count(record->size));
	if (record->kind == RECORD_HOLES) {
		record->holes = wire_get_u64(in);
		wire_require(in, record->holes && record->holes <= record->part + 1);
	}
	if (record->kind == RECORD_CHUNKS)
		record->chunks = wire_get_bytes(in, PACKED_MAX, &record->chunks_size);
}

GByteArray *part_record_pack(const struct staged_part *staged)
{
	g_autoptr(GByteArray) keys = g_byte_array_new();
	g_autoptr(GByteArray) names = g_byte_array_new();
	g_autoptr(GByteArray) chunks = g_byte_array_new();
	staged_part_put(staged, keys, names, chunks);
	GByteArray *packed = g_byte_array_new();
	wire_put_bytes(packed, keys->data, keys->len);
	wire_put_bytes(packed, names->data, names->len);
	wire_put_bytes(packed, chunks->data, chunks->len);
	return packed;
}

static struct reader get_inner(struct reader *in)
{
	size_t size;
	const uint8_t *data = wire_get_bytes(in, PACKED_MAX, &size);
	return wire_reader(data, size);
}

void part_record_unpack(const struct part_record *record, struct staged_part *staged)
{
	struct reader in = wire_reader(record->chunks, record->chunks_size);
	struct reader keys = get_inner(&in), names = get_inner(&in), chunks = get_inner(&in);
	staged_part_init(staged, record->size, record->part, STAGED_NOTHING);
	if (!wire_done(&in) || !chunks.left || !staged_part_get(staged, keys, names, chunks))
		staged_part_init(staged, record->size, record->part, STAGED_NOTHING);
	staged->confirmed = record->version;
}
