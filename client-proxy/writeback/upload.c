#include "client-proxy/writeback/upload.h"

#include <errno.h>

/* More than the tunnel writes in one turn, so that its lane never runs dry. */
enum { QUEUED_MAX = 16 * CHUNK_SIZE };

static struct extent rest_of_extent(const struct op_upload *upload)
{
	struct extent extent = g_array_index(upload->op->extents->ranges, struct extent, upload->extent);
	return (struct extent){extent.start + upload->within, extent.end};
}

static void advance(struct op_upload *upload, uint64_t bytes)
{
	struct extent rest = rest_of_extent(upload);
	upload->sent += bytes;
	upload->within += bytes;
	if (bytes == rest.end - rest.start) {
		upload->extent++;
		upload->within = 0;
	}
}

void upload_start(struct op_upload *upload, struct op *op, uint64_t held)
{
	*upload = (struct op_upload){.op = op, .total = upload->total, .spooled = upload->spooled};
	while (op->extents && held <= op->extents->bytes && upload->sent < held) {
		struct extent rest = rest_of_extent(upload);
		advance(upload, MIN(rest.end - rest.start, held - upload->sent));
	}
}

int upload_continue(struct op_upload *upload, struct link *link)
{
	const struct extents *extents = upload->op->extents;
	while (extents && upload->sent < extents->bytes) {
		struct extent rest = rest_of_extent(upload);
		size_t size = MIN(rest.end - rest.start, CHUNK_SIZE);
		if (link_queued(link, LANE_LOG) > QUEUED_MAX ||
		    upload->total + size > upload->spooled + UNSPOOLED_MAX)
			return -EAGAIN;
		g_autofree uint8_t *data = g_malloc(size);
		int error = extents_apply(extents, rest.start, data, size);
		if (error)
			return error;
		GByteArray *message = tunnel_message(MSG_CHANGE_DATA, 0);
		wire_put_u64(message, upload->op->id);
		wire_put_u64(message, upload->sent);
		wire_put_u64(message, rest.start);
		wire_put_bytes(message, data, size);
		link_send(link, LANE_LOG, tunnel_compress(message));
		upload->total += size;
		advance(upload, size);
	}
	return 0;
}
