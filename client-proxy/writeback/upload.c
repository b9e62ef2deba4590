#include "client-proxy/writeback/upload.h"

#include <errno.h>
#include <string.h>

/*
 * The lane holds what the link carries in a tenth of a second, so that a change that overtakes the upload
 * does not wait long behind it. If changes go ahead of reads, it holds the most, so that it never runs dry.
 */
enum { QUEUES_A_SECOND = 10, QUEUED_MIN = CHUNK_SIZE, QUEUED_MAX = 16 * CHUNK_SIZE };

static struct extent rest_of_extent(const struct op_upload *upload)
{
	const struct extents *extents = upload->op->extents;
	unsigned index = upload->extent, count = extents->ranges->len;
	struct extent extent = index < count ? *ranges_at(extents->ranges, index)
					     : *ranges_at(extents->zeroes, index - count);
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
	*upload = (struct op_upload){
		.op = op, .total = upload->total, .spooled = upload->spooled, .limit = upload->limit};
	while (op->extents && held <= op->extents->bytes && upload->sent < held) {
		struct extent rest = rest_of_extent(upload);
		advance(upload, MIN(rest.end - rest.start, held - upload->sent));
	}
}

uint64_t upload_size(const struct extents *extents, const struct link *link)
{
	return extents->bytes + (link_has_feature(link, FEATURE_DELTAS) ? 0 : extents->zero_bytes);
}

static bool has_room(const struct op_upload *upload, const struct link *link, size_t size)
{
	uint64_t queued_max = link_is_log_first(link)
				      ? QUEUED_MAX
				      : CLAMP(link_rate(link) / QUEUES_A_SECOND, QUEUED_MIN, QUEUED_MAX);
	return link_queued(link, LANE_LOG) <= queued_max && !rate_limit_delay(&upload->limit) &&
	       upload->total + size <= upload->spooled + UNSPOOLED_MAX;
}

/* These two return how many bytes of the data they have covered, or a negative errno. */
static ssize_t send_plain(struct op_upload *upload, struct link *link, struct extent range)
{
	size_t size = MIN(range.end - range.start, CHUNK_SIZE);
	g_autofree uint8_t *data = g_malloc(size);
	int error = extents_apply(upload->op->extents, range.start, data, size);
	if (error)
		return error;
	GByteArray *message = tunnel_message(MSG_CHANGE_DATA, 0);
	wire_put_u64(message, upload->op->id);
	wire_put_u64(message, upload->sent);
	wire_put_u64(message, range.start);
	wire_put_bytes(message, data, size);
	rate_limit_spend(&upload->limit, tunnel_compress(message)->len);
	link_send(link, LANE_LOG, message);
	return (ssize_t)size;
}

static ssize_t send_match(const struct op_upload *upload, struct link *link, const struct delta_step *step)
{
	const struct delta_match *match = &step->match;
	size_t size = match->range.end - match->range.start;
	struct change_copy copy = {upload->op->id,
				   upload->sent,
				   match->range.start,
				   step->path,
				   step->base.id,
				   match->base_offset,
				   size,
				   {0}};
	memcpy(copy.digest, match->digest, sizeof copy.digest);
	GByteArray *message = tunnel_message(MSG_CHANGE_COPY, 0);
	change_copy_put(message, &copy);
	link_send(link, LANE_LOG, message);
	return (ssize_t)size;
}

int upload_continue(struct op_upload *upload, struct link *link, struct deltas *deltas)
{
	const struct extents *extents = upload->op->extents;
	while (extents && upload->sent < upload_size(extents, link)) {
		struct extent rest = rest_of_extent(upload);
		struct delta_step step;
		if (!deltas_next(deltas, upload->op, rest.start, &step))
			return -EAGAIN;
		rest.end = MIN(rest.end, step.end);
		ssize_t size = -EAGAIN;
		if (step.path && has_room(upload, link, step.match.range.end - step.match.range.start))
			size = send_match(upload, link, &step);
		else if (!step.path && has_room(upload, link, MIN(rest.end - rest.start, CHUNK_SIZE)))
			size = send_plain(upload, link, rest);
		g_free(step.path);
		if (size < 0)
			return (int)size;
		upload->total += size;
		advance(upload, size);
	}
	return 0;
}

int upload_insert(struct op_upload *upload, struct link *link, struct op *op)
{
	uint64_t size = op->extents ? upload_size(op->extents, link) : 0;
	if (upload->total + size > upload->spooled + UNSPOOLED_MAX || rate_limit_delay(&upload->limit))
		return -EAGAIN;
	struct op_upload small = {.op = op, .limit = upload->limit};
	ssize_t sent = 0;
	while (small.sent < size && (sent = send_plain(&small, link, rest_of_extent(&small))) > 0)
		advance(&small, sent);
	upload->total += small.sent;
	upload->limit = small.limit;
	return (int)MIN(sent, 0);
}
