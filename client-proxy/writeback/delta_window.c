#include "client-proxy/writeback/delta_window.h"

#include <fcntl.h>

#include "common/base/files.h"
#include "common/tunnel/tunnel.h"

enum {
	BLOCK_SIZE_USED_MAX = 16 * 1024,
	ALLOWANCE_SHARE = 64, /* of the plain cost */
	COPY_COST = 128,      /* about the bytes on the link for one match */
};

struct delta_window *delta_window_new(const struct extents *extents, struct extent span, uint64_t range_min)
{
	struct delta_window *window = g_new(struct delta_window, 1);
	*window = (struct delta_window){
		.path = g_strdup(extents_path(extents)),
		.shift = extents_shift(extents),
		.span = span,
		.ranges = g_array_new(false, false, sizeof(struct extent)),
		.signatures = g_array_new(false, false, sizeof(struct block_signature)),
		.offsets = g_array_new(false, false, sizeof(uint64_t)),
		.matches = g_array_new(false, false, sizeof(struct delta_match)),
	};
	for (struct extent data = extents_next(extents, span); data.start < data.end;
	     data = extents_next(extents, (struct extent){data.end, span.end})) {
		if (data.end - data.start < range_min)
			continue;
		g_array_append_val(window->ranges, data);
		window->bytes += data.end - data.start;
	}
	return window;
}

void delta_window_free(struct delta_window *window)
{
	g_free(window->path);
	g_array_unref(window->ranges);
	g_array_unref(window->signatures);
	g_array_unref(window->offsets);
	g_array_unref(window->matches);
	g_free(window);
}

uint64_t delta_window_allowance(const struct delta_window *window)
{
	return window->plain_cost / ALLOWANCE_SHARE;
}

bool delta_window_is_cheap(const struct delta_window *window)
{
	return window->bytes / window->block_size * BLOCK_SIGNATURE_SIZE + QUERY_OVERHEAD <=
	       delta_window_allowance(window) * 3 / 4;
}

void delta_window_add(struct delta_window *window, struct extent range, uint64_t base_offset)
{
	for (uint64_t at = range.start; at < range.end; at += CHANGE_COPY_MAX) {
		struct delta_match match = {
			{at, MIN(at + CHANGE_COPY_MAX, range.end)}, base_offset + (at - range.start), {0}};
		g_array_append_val(window->matches, match);
	}
}

/* The runs come in the base's order, and several may name the same block. The longest gets it. */
static int longer_first(const void *a, const void *b)
{
	uint32_t first = ((const struct block_run *)a)->count, second = ((const struct block_run *)b)->count;
	return (first < second) - (first > second);
}

void delta_window_add_runs(struct delta_window *window, const struct block_run *runs, size_t count)
{
	const uint64_t *offsets = (const void *)window->offsets->data;
	uint64_t size = window->block_size;
	unsigned blocks = window->offsets->len;
	g_autofree struct block_run *sorted = g_memdup2(runs, count * sizeof *runs);
	g_autofree uint64_t *found = g_new0(uint64_t, blocks); /* 1 + each block's offset in the base, or 0 */
	if (count)
		qsort(sorted, count, sizeof *sorted, longer_first);
	for (size_t i = 0; i < count; i++)
		for (uint32_t k = 0; k < sorted[i].count; k++)
			if (!found[sorted[i].first + k])
				found[sorted[i].first + k] = 1 + sorted[i].offset + k * size;
	for (unsigned first = 0, end; first < blocks; first = end) {
		for (end = first + 1; end < blocks && found[first] && found[end] == found[end - 1] + size &&
				      offsets[end] == offsets[end - 1] + size;)
			end++;
		bool saves_bytes = (end - first) * size * window->plain_cost > COPY_COST * window->bytes;
		if (found[first] && saves_bytes)
			delta_window_add(window, (struct extent){offsets[first], offsets[end - 1] + size},
					 found[first] - 1);
	}
}

/* Passes the data to `visit` in the pieces that an upload would send. Returns false after a read error. */
static bool each_piece(struct delta_window *window, int fd,
		       void (*visit)(struct delta_window *window, uint64_t offset, const uint8_t *data,
				     size_t size))
{
	g_autofree uint8_t *data = g_malloc(CHUNK_SIZE);
	for (unsigned i = 0; i < window->ranges->len; i++) {
		struct extent range = g_array_index(window->ranges, struct extent, i);
		for (uint64_t at = range.start; at < range.end; at += CHUNK_SIZE) {
			size_t size = MIN(range.end - at, CHUNK_SIZE);
			if (read_at(fd, data, size, at + window->shift) != (ssize_t)size)
				return false;
			visit(window, at, data, size);
		}
	}
	return true;
}

static void weigh_piece(struct delta_window *window, G_GNUC_UNUSED uint64_t offset, const uint8_t *data,
			size_t size)
{
	g_autoptr(GByteArray) message = tunnel_message(MSG_CHANGE_DATA, 0);
	wire_put_bytes(message, data, size);
	window->plain_cost += tunnel_compress(message)->len;
}

static void sign_piece(struct delta_window *window, uint64_t offset, const uint8_t *data, size_t size)
{
	for (size_t at = 0; at + window->block_size <= size; at += window->block_size) {
		struct block_signature signature = block_sign(data + at, window->block_size);
		g_array_append_val(window->signatures, signature);
		g_array_append_vals(window->offsets, &(uint64_t){offset + at}, 1);
	}
}

void delta_window_sign(struct delta_window *window)
{
	auto_fd fd = open(window->path, O_RDONLY | O_CLOEXEC);
	if (!each_piece(window, fd, weigh_piece))
		return;
	while (window->block_size < BLOCK_SIZE_USED_MAX && !delta_window_is_cheap(window))
		window->block_size *= 2;
	if (!each_piece(window, fd, sign_piece))
		g_array_set_size(window->signatures, 0);
}

void delta_window_digest(struct delta_window *window)
{
	auto_fd fd = open(window->path, O_RDONLY | O_CLOEXEC);
	g_autofree uint8_t *data = g_malloc(CHANGE_COPY_MAX);
	for (unsigned i = 0; i < window->matches->len; i++) {
		struct delta_match *match = &g_array_index(window->matches, struct delta_match, i);
		size_t size = match->range.end - match->range.start;
		if (read_at(fd, data, size, match->range.start + window->shift) == (ssize_t)size)
			chunk_digest(data, size, match->digest);
		else
			g_array_set_size(window->matches, 0);
	}
}
