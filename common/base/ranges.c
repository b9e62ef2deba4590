#include "common/base/ranges.h"

GArray *ranges_new(void)
{
	return g_array_new(false, false, sizeof(struct extent));
}

struct extent *ranges_at(const GArray *ranges, unsigned index)
{
	return index < ranges->len ? &g_array_index(ranges, struct extent, index) : NULL;
}

unsigned ranges_search(const GArray *ranges, uint64_t offset)
{
	unsigned low = 0, high = ranges->len;
	while (low < high) {
		unsigned middle = low + (high - low) / 2;
		if (g_array_index(ranges, struct extent, middle).end > offset)
			high = middle;
		else
			low = middle + 1;
	}
	return low;
}

/* Puts `count` members in the place of those from `first` up to but not including `end`. */
static void replace(GArray *ranges, unsigned first, unsigned end, const struct extent *members,
		    unsigned count)
{
	for (; count && first < end; count--)
		g_array_index(ranges, struct extent, first++) = *members++;
	if (first < end)
		g_array_remove_range(ranges, first, end - first);
	g_array_insert_vals(ranges, first, members, count);
}

uint64_t ranges_add(GArray *ranges, struct extent range)
{
	if (range.start >= range.end)
		return 0;
	unsigned first = range.start ? ranges_search(ranges, range.start - 1) : 0, end = first;
	uint64_t joined = 0;
	for (const struct extent *next; (next = ranges_at(ranges, end)) && next->start <= range.end; end++) {
		range = (struct extent){MIN(range.start, next->start), MAX(range.end, next->end)};
		joined += next->end - next->start;
	}
	replace(ranges, first, end, &range, 1);
	return range.end - range.start - joined;
}

uint64_t ranges_remove(GArray *ranges, struct extent range)
{
	if (range.start >= range.end)
		return 0;
	struct extent rests[2];
	unsigned first = ranges_search(ranges, range.start), end = first, count = 0;
	uint64_t removed = 0;
	for (const struct extent *next; (next = ranges_at(ranges, end)) && next->start < range.end; end++) {
		if (next->start < range.start)
			rests[count++] = (struct extent){next->start, range.start};
		if (next->end > range.end)
			rests[count++] = (struct extent){range.end, next->end};
		removed += MIN(next->end, range.end) - MAX(next->start, range.start);
	}
	replace(ranges, first, end, rests, count);
	return removed;
}

struct extent ranges_gap(const GArray *ranges, struct extent range)
{
	unsigned index = ranges_search(ranges, range.start);
	const struct extent *next = ranges_at(ranges, index);
	if (next && next->start <= range.start) {
		range.start = MIN(next->end, range.end);
		next = ranges_at(ranges, index + 1);
	}
	return (struct extent){range.start, next ? MAX(range.start, MIN(next->start, range.end)) : range.end};
}

void ranges_put(GByteArray *out, const GArray *ranges)
{
	for (unsigned i = 0; i < ranges->len; i++) {
		wire_put_u64(out, g_array_index(ranges, struct extent, i).start);
		wire_put_u64(out, g_array_index(ranges, struct extent, i).end);
	}
}

struct extent extent_get(struct reader *in)
{
	uint64_t start = wire_get_u64(in);
	return (struct extent){start, wire_get_u64(in)};
}

bool ranges_are_valid(struct reader in, struct extent bounds)
{
	while (wire_more(&in)) {
		struct extent range = extent_get(&in);
		wire_require(&in, bounds.start <= range.start && range.start < range.end &&
					  range.end <= bounds.end);
		bounds.start = range.end;
	}
	return !in.failed;
}
