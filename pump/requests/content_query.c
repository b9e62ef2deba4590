#include "pump/requests/content_query.h"

#include "pump/volumes/io.h"

struct queried_range {
	uint64_t offset;
	uint32_t size;
};

struct content_query {
	uint8_t kind;
	GArray *ranges; /* to digest, or the one to search */
	uint32_t block_size;
	GArray *signatures;
	struct extent stretch; /* to find holes in */
};

static void get_range(struct reader *in, uint32_t size_max, GArray *ranges)
{
	struct queried_range range;
	range.offset = wire_get_u64(in);
	range.size = wire_get_u32(in);
	wire_require(in, range.size <= size_max && range.offset <= (uint64_t)INT64_MAX - range.size &&
				 ranges->len < QUERY_RANGES_MAX);
	g_array_append_val(ranges, range);
}

static void get_search(struct reader *in, struct content_query *query)
{
	get_range(in, QUERY_SEARCH_MAX, query->ranges);
	query->block_size = wire_get_u32(in);
	wire_require(in, query->block_size >= BLOCK_SIZE_MIN && query->block_size <= BLOCK_SIZE_MAX);
	while (wire_more(in)) {
		struct block_signature signature;
		block_signature_get(in, &signature);
		wire_require(in, query->signatures->len < QUERY_BLOCKS_MAX);
		g_array_append_val(query->signatures, signature);
	}
}

struct content_query *content_query_get(struct reader *in)
{
	struct content_query *query = g_new(struct content_query, 1);
	*query = (struct content_query){.kind = wire_get_u8(in),
					.ranges = g_array_new(false, false, sizeof(struct queried_range)),
					.signatures =
						g_array_new(false, false, sizeof(struct block_signature))};
	if (query->kind == QUERY_HOLES) {
		query->stretch = extent_get(in);
		wire_require(in, query->stretch.start < query->stretch.end);
		return query;
	}
	wire_require(in, query->kind == QUERY_DIGESTS || query->kind == QUERY_BLOCKS);
	if (query->kind == QUERY_BLOCKS)
		get_search(in, query);
	while (wire_more(in))
		get_range(in, CHUNK_SIZE, query->ranges);
	return query;
}

void content_query_free(struct content_query *query)
{
	g_array_unref(query->ranges);
	g_array_unref(query->signatures);
	g_free(query);
}

static int answer_range(const struct content_query *query, int fd, struct queried_range range,
			GByteArray *out)
{
	g_autofree uint8_t *data = g_malloc((size_t)range.size + 1);
	ssize_t got = io_read(fd, data, range.size, range.offset);
	if (got != (ssize_t)range.size)
		return got < 0 ? (int)got : -ESTALE;
	if (query->kind == QUERY_DIGESTS) {
		uint8_t digest[CHUNK_DIGEST_SIZE];
		chunk_digest(data, range.size, digest);
		wire_put_raw(out, digest, sizeof digest);
		return 0;
	}
	g_autoptr(GArray) runs = blocks_search((const void *)query->signatures->data, query->signatures->len,
					       query->block_size, data, range.size, range.offset);
	for (unsigned i = 0; i < runs->len; i++)
		block_run_put(out, &g_array_index(runs, struct block_run, i));
	return 0;
}

static int answer_holes(struct extent rest, int fd, uint64_t size, GByteArray *out)
{
	g_autoptr(GArray) holes = ranges_new();
	rest.end = MIN(rest.end, size);
	for (unsigned seeks = 0; rest.start < rest.end && seeks < QUERY_HOLES_MAX; seeks++) {
		struct extent data;
		int error = io_find_data(fd, rest, &data);
		if (error)
			return error;
		ranges_add(holes, (struct extent){rest.start, data.start});
		rest.start = data.end;
	}
	wire_put_u64(out, rest.start);
	ranges_put(out, holes);
	return 0;
}

int content_query_answer(const struct content_query *query, int fd, uint64_t size, GByteArray *out)
{
	if (query->kind == QUERY_HOLES)
		return answer_holes(query->stretch, fd, size, out);
	int error = 0;
	for (unsigned i = 0; !error && i < query->ranges->len; i++) {
		struct queried_range range = g_array_index(query->ranges, struct queried_range, i);
		range.size = MIN(range.size, size - MIN(size, range.offset));
		error = answer_range(query, fd, range, out);
	}
	return error;
}
