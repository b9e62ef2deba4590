#include <errno.h>
#include <string.h>

#include "common/base/files.h"
#include "surrogate/http/handlers.h"

#define CACHE_FOREVER "public, max-age=31536000, immutable"

enum {
	ALWAYS_COPIED = 16 * 1024,
	COPIES_MAX = 1024 * 1024, /* when more is buffered, blobs go by sendfile or in small blocks */
	SMALL_BLOCK = 4 * 1024,
	LARGE_BLOCK = 64 * 1024,
};

static const uint8_t *id_of(const struct exchange *exchange)
{
	return tenant_session(exchange->tenant)->id;
}

static void count_miss(struct exchange *exchange)
{
	exchange->service->traffic.blobs_missed++;
	tenant_note_missing_blob(exchange->tenant);
}

struct blob_copy {
	struct service *service;
	uint32_t size;
	uint8_t data[];
};

static void free_copy(void *context)
{
	struct blob_copy *copy = context;
	copy->service->copied -= copy->size;
	g_free(copy);
}

/*
 * Copies the blob into memory if there is room, or else uses sendfile and takes ownership of *fd. A copy
 * is better because it leaves in one write with its headers. Headers sent alone after a pause slow BBR
 * down for 200 ms.
 */
static struct MHD_Response *response_from(struct service *service, int *fd, uint32_t size)
{
	struct MHD_Response *response = NULL;
	if (size > ALWAYS_COPIED && service->copied + size > COPIES_MAX) {
		response = MHD_create_response_from_fd(size, *fd);
		*fd = response ? -1 : *fd;
		return response;
	}
	struct blob_copy *copy = g_malloc(sizeof *copy + size);
	*copy = (struct blob_copy){service, size};
	service->copied += size;
	if (read_at(*fd, copy->data, size, 0) == (ssize_t)size)
		response = MHD_create_response_from_buffer_with_free_callback_cls(size, copy->data, free_copy,
										  copy);
	if (!response)
		free_copy(copy);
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
	return exchange_send(exchange, MHD_HTTP_OK, response_from(exchange->service, &fd, size), TYPE_BINARY,
			     CACHE_FOREVER);
}

/* The reply to a multi-get. Sizes are fixed at the start, so that its length can be announced. */
struct multi_get {
	struct exchange *exchange;
	struct service *service;
	size_t block;
	int fd;
	size_t index, offset; /* in the record, whose first bytes are its size */
	uint64_t left;
	uint32_t sizes[];
};

static void free_stream(void *context)
{
	struct multi_get *stream = context;
	stream->service->copied -= stream->block;
	close_fd(&stream->fd);
	g_free(stream);
}

/* Returns how much of the current record it copied, or -1 if the blob has gone since the start. */
static ssize_t copy_record(struct multi_get *stream, char *into, size_t room)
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
	struct multi_get *stream = context;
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

static enum MHD_Result send_stream(struct exchange *exchange, uint64_t size, size_t block,
				   MHD_ContentReaderCallback read, void *context,
				   MHD_ContentReaderFreeCallback free_context)
{
	struct MHD_Response *response =
		MHD_create_response_from_callback(size, block, read, context, free_context);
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
	struct multi_get *stream = g_malloc0(sizeof *stream + count * sizeof *stream->sizes);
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
	stream->service = exchange->service;
	stream->block =
		CLAMP(stream->left, 1, stream->service->copied < COPIES_MAX ? LARGE_BLOCK : SMALL_BLOCK);
	stream->service->copied += stream->block;
	return send_stream(exchange, stream->left, stream->block, read_stream, stream, free_stream);
}

struct hash_list {
	struct exchange *exchange;
	struct disk_scan *scan;
	uint8_t hash[BLOB_HASH_SIZE];
	size_t unsent; /* bytes at the end of `hash` */
};

static void free_list(void *context)
{
	struct hash_list *list = context;
	disk_scan_free(list->scan);
	g_free(list);
}

static ssize_t read_list(void *context, G_GNUC_UNUSED uint64_t position, char *into, size_t room)
{
	struct hash_list *list = context;
	size_t done = 0;
	while (done < room && (list->unsent || disk_scan_next(list->scan, list->hash))) {
		size_t unsent = list->unsent ? list->unsent : BLOB_HASH_SIZE;
		size_t size = MIN(unsent, room - done);
		memcpy(into + done, list->hash + BLOB_HASH_SIZE - unsent, size);
		list->unsent = unsent - size;
		done += size;
	}
	exchange_progress(list->exchange, OUTBOUND, done);
	return done ? (ssize_t)done : MHD_CONTENT_READER_END_OF_STREAM;
}

enum MHD_Result handle_list(struct exchange *exchange)
{
	struct disk_scan *scan;
	if (disk_scan_open(exchange->service->disk, id_of(exchange), &scan))
		return exchange_refuse(exchange, REFUSE_DISK);
	struct hash_list *list = g_new(struct hash_list, 1);
	*list = (struct hash_list){.exchange = exchange, .scan = scan};
	return send_stream(exchange, MHD_SIZE_UNKNOWN, SMALL_BLOCK, read_list, list, free_list);
}
