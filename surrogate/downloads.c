#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/files.h"
#include "surrogate/handlers.h"

#define CACHE_FOREVER "public, max-age=31536000, immutable"

enum {
	COPIED_MOST = 16 * 1024, /* a blob up to this size leaves with its headers in one write */
	BLOCK_SIZE = 32 * 1024,
};

static const uint8_t *id_of(const struct exchange *exchange)
{
	return tenant_card(exchange->tenant)->id;
}

static void count_miss(struct exchange *exchange)
{
	exchange->service->traffic.blobs_missed++;
	tenant_doubt(exchange->tenant);
}

/* Takes *fd if it hands the file to the kernel. */
static struct MHD_Response *response_from(int *fd, uint32_t size)
{
	struct MHD_Response *response = NULL;
	if (size > COPIED_MOST) {
		response = MHD_create_response_from_fd(size, *fd);
		*fd = response ? -1 : *fd;
		return response;
	}
	void *data = malloc(size);
	if (data && read_at(*fd, data, size, 0) == (ssize_t)size)
		response = MHD_create_response_from_buffer(size, data, MHD_RESPMEM_MUST_FREE);
	if (!response)
		free(data);
	return response;
}

enum MHD_Result handle_get(struct exchange *exchange)
{
	uint8_t hash[BLOB_HASH_SIZE];
	const char *rest = *exchange->rest == '/' ? parse_hex(exchange->rest + 1, hash, sizeof hash) : NULL;
	if (!rest || *rest)
		return exchange_refuse(exchange, REFUSE_MISSING);
	uint32_t size = 0;
	auto_fd fd = disk_open_blob(exchange->service->disk, id_of(exchange), hash, &size);
	if (fd == -ENOENT)
		count_miss(exchange);
	if (fd < 0)
		return exchange_refuse(exchange, fd == -ENOENT ? REFUSE_MISSING : REFUSE_DISK);
	if (!exchange_may_move(exchange, OUTBOUND, size))
		return MHD_YES;
	exchange_progress(exchange, OUTBOUND, size);
	exchange->service->traffic.blobs_served++;
	return exchange_send(exchange, MHD_HTTP_OK, response_from(&fd, size), TYPE_BINARY, CACHE_FOREVER);
}

/* The reply to a multi-get. Sizes are fixed at the start, so that its length can be announced. */
struct stream {
	struct exchange *exchange;
	int fd;
	size_t index, offset; /* in the record, whose first bytes are its size */
	uint64_t left;
	uint32_t sizes[];
};

static void free_stream(void *context)
{
	struct stream *stream = context;
	close_fd(&stream->fd);
	g_free(stream);
}

/* Returns how much of the current record it copied, or -1 if the blob has gone since the start. */
static ssize_t copy_record(struct stream *stream, char *into, size_t room)
{
	const struct exchange *exchange = stream->exchange;
	uint32_t size = stream->sizes[stream->index], prefix = GUINT32_TO_BE(size), found;
	if (stream->offset < sizeof prefix) {
		room = MIN(room, sizeof prefix - stream->offset);
		memcpy(into, (const char *)&prefix + stream->offset, room);
		return (ssize_t)room;
	}
	if (stream->fd < 0)
		stream->fd = disk_open_blob(exchange->service->disk, id_of(exchange),
					    exchange->body->data + stream->index * BLOB_HASH_SIZE, &found);
	size_t offset = stream->offset - sizeof prefix;
	room = MIN(room, size - offset);
	return stream->fd >= 0 && read_at(stream->fd, into, room, offset) == (ssize_t)room ? (ssize_t)room
											   : -1;
}

static ssize_t read_stream(void *context, G_GNUC_UNUSED uint64_t position, char *into, size_t room)
{
	struct stream *stream = context;
	room = MIN(room, stream->left);
	if (tenant_has_ended(stream->exchange->tenant))
		return MHD_CONTENT_READER_END_WITH_ERROR; /* or a slow reader could keep its files */
	if (!exchange_may_move(stream->exchange, OUTBOUND, room))
		return 0;
	for (size_t done = 0; done < room;) {
		ssize_t copied = copy_record(stream, into + done, room - done);
		if (copied < 0)
			return MHD_CONTENT_READER_END_WITH_ERROR;
		done += copied;
		stream->offset += copied;
		if (stream->offset == sizeof(uint32_t) + stream->sizes[stream->index]) {
			close_fd(&stream->fd);
			stream->index++;
			stream->offset = 0;
		}
	}
	stream->left -= room;
	exchange_progress(stream->exchange, OUTBOUND, room);
	return (ssize_t)room;
}

static enum MHD_Result send_stream(struct exchange *exchange, uint64_t size, MHD_ContentReaderCallback read,
				   void *context, MHD_ContentReaderFreeCallback free_context)
{
	struct MHD_Response *response = MHD_create_response_from_callback(size, CLAMP(size, 1, BLOCK_SIZE),
									  read, context, free_context);
	if (!response)
		free_context(context);
	return exchange_send(exchange, MHD_HTTP_OK, response, TYPE_BINARY, CACHE_NEVER);
}

enum MHD_Result handle_get_many(struct exchange *exchange)
{
	const GByteArray *hashes = exchange->body;
	if (*exchange->rest || hashes->len % BLOB_HASH_SIZE)
		return exchange_refuse(exchange, REFUSE_MALFORMED);
	size_t count = hashes->len / BLOB_HASH_SIZE;
	struct stream *stream = g_malloc0(sizeof *stream + count * sizeof *stream->sizes);
	stream->exchange = exchange;
	stream->fd = -1;
	for (size_t i = 0; i < count; i++) {
		stream->sizes[i] = disk_blob_size(exchange->service->disk, id_of(exchange),
						  hashes->data + i * BLOB_HASH_SIZE);
		stream->left += sizeof(uint32_t) + stream->sizes[i];
		if (stream->sizes[i])
			exchange->service->traffic.blobs_served++;
		else
			count_miss(exchange);
	}
	return send_stream(exchange, stream->left, read_stream, stream, free_stream);
}

struct inventory {
	struct exchange *exchange;
	struct scan *scan;
	uint8_t hash[BLOB_HASH_SIZE];
	size_t unsent; /* bytes at the end of `hash` */
};

static void free_inventory(void *context)
{
	struct inventory *inventory = context;
	scan_free(inventory->scan);
	g_free(inventory);
}

static ssize_t read_inventory(void *context, G_GNUC_UNUSED uint64_t position, char *into, size_t room)
{
	struct inventory *inventory = context;
	size_t done = 0;
	while (done < room && (inventory->unsent || scan_next(inventory->scan, inventory->hash))) {
		size_t unsent = inventory->unsent ? inventory->unsent : BLOB_HASH_SIZE;
		size_t size = MIN(unsent, room - done);
		memcpy(into + done, inventory->hash + BLOB_HASH_SIZE - unsent, size);
		inventory->unsent = unsent - size;
		done += size;
	}
	exchange_progress(inventory->exchange, OUTBOUND, done);
	return done ? (ssize_t)done : MHD_CONTENT_READER_END_OF_STREAM;
}

enum MHD_Result handle_list(struct exchange *exchange)
{
	struct scan *scan;
	if (disk_scan(exchange->service->disk, id_of(exchange), &scan))
		return exchange_refuse(exchange, REFUSE_DISK);
	struct inventory *inventory = g_new(struct inventory, 1);
	*inventory = (struct inventory){.exchange = exchange, .scan = scan};
	return send_stream(exchange, MHD_SIZE_UNKNOWN, read_inventory, inventory, free_inventory);
}
