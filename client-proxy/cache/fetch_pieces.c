/* Reads parts of chunks, for prefetching on a link so slow that a whole one would hold up a reader. */
#include "client-proxy/cache/fetcher_internal.h"

struct piece_request {
	struct fetcher *fetcher;
	uint64_t version;
	size_t size;
	void (*done)(void *context, const uint8_t *data);
	void *context;
};

static bool on_piece(void *context, struct reader *body)
{
	g_autofree struct piece_request *piece = context;
	const uint8_t *data = NULL;
	size_t size = 0;
	piece->fetcher->reads--;
	if (body && !wire_get_u32(body) && wire_get_u64(body) == piece->version)
		data = wire_get_bytes(body, CHUNK_SIZE, &size);
	piece->fetcher->totals[TIER_PUMP] += size;
	piece->done(piece->context, size == piece->size ? data : NULL);
	if (body)
		fetcher_serve_queue(piece->fetcher);
	return false;
}

void fetcher_get_piece(struct fetcher *fetcher, struct chunk_key key, uint64_t version,
		       struct chunk_range range, void (*done)(void *context, const uint8_t *data),
		       void *context)
{
	struct attr attr;
	struct piece_request piece = {fetcher, version, range.size, done, context};
	mirror_attr(fetcher->parts.db, key.ino, &attr);
	GByteArray *message = fetcher_start_read(fetcher, key, &attr, READ_BACKGROUND | READ_RANGES, on_piece,
						 g_memdup2(&piece, sizeof piece));
	read_ranges_put(message, &(struct read_ranges){1, {range}});
	link_send(fetcher->parts.link, LANE_URGENT, message);
}

void fetcher_put_speculative(struct fetcher *fetcher, struct chunk_key key, GBytes *bytes)
{
	if (g_hash_table_contains(fetcher->fetches, &key))
		return;
	struct fetch_result result = {.key = key, .chunk = {bytes, TIER_PUMP}, .speculative = true};
	fetcher->parts.before(fetcher->parts.context, &result);
	fetcher->parts.after(fetcher->parts.context, &result);
}
