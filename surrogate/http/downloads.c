/*
 * The routes that read the disk. Each step is first tried on the loop with DISK_NOWAIT, which works for
 * whatever the kernel has cached. Otherwise the connection is suspended while a job repeats the step.
 */
#include <errno.h>
#include <string.h>

#include "common/base/files.h"
#include "surrogate/http/handlers.h"
#include "surrogate/store/disk_scan.h"

#define CACHE_FOREVER "public, max-age=31536000, immutable"

enum {
	ALWAYS_COPIED = 16 * 1024,
	COPIES_MAX = 1024 * 1024, /* when more is buffered, blobs go in small blocks */
	SMALL_BLOCK = 4 * 1024,
	LARGE_BLOCK = 64 * 1024,
};

/* The state of one reply. The exchange owns it, until a response takes it over. */
struct blob_reply {
	struct exchange *exchange;
	struct service *service;
	const uint8_t *id, *hashes;
	unsigned disk_flags;
	size_t buffered; /* its part of service->copied */

	/* Reads the next `room` bytes of the body, or fewer. Returns how many, or a negative errno. */
	ssize_t (*fill)(struct blob_reply *reply, uint8_t *into, size_t room, unsigned flags);
	uint8_t *data;	   /* what a job has read, or a single blob */
	ssize_t data_size; /* or a negative errno */
	size_t data_sent;
	size_t block;
	uint64_t left;

	struct disk_scan *scan;
	uint8_t hash[BLOB_HASH_SIZE];
	int fd;
	size_t prefix;	      /* each blob follows this many bytes that give its size */
	size_t index, offset; /* of the blob, and in its record */
	size_t count, sized;
	int32_t sizes[]; /* or negative errnos */
};

static void set_buffered(struct blob_reply *reply, size_t bytes)
{
	reply->service->copied += bytes - reply->buffered;
	reply->buffered = bytes;
}

static void free_reply(void *context)
{
	struct blob_reply *reply = context;
	set_buffered(reply, 0);
	close_fd(&reply->fd);
	disk_scan_free(reply->scan);
	g_free(reply->data);
	g_free(reply);
}

static struct blob_reply *new_reply(struct exchange *exchange, size_t count)
{
	struct blob_reply *reply = g_malloc0(sizeof *reply + count * sizeof *reply->sizes);
	reply->exchange = exchange;
	reply->service = exchange->service;
	reply->id = tenant_session(exchange->tenant)->id;
	reply->disk_flags = tenant_disk_flags(exchange->tenant);
	reply->fd = -1;
	reply->count = count;
	exchange->task = reply;
	exchange->free_task = free_reply;
	return reply;
}

static void resume(void *context)
{
	exchange_resume(((struct blob_reply *)context)->exchange);
}

static enum MHD_Result run_job(struct blob_reply *reply, task_fn work, task_fn done)
{
	exchange_suspend(reply->exchange);
	tenant_run(reply->exchange->tenant, JOB_READ, work, done, reply);
	return MHD_YES;
}

static bool is_missing(ssize_t size)
{
	return size == -ENOENT || size == -EUCLEAN;
}

static void count_miss(struct exchange *exchange, int error)
{
	exchange->service->traffic.blobs_missed++;
	tenant_note_lost_blob(exchange->tenant, error);
}

static void fill_block(void *context)
{
	struct blob_reply *reply = context;
	size_t room = MIN(reply->block, reply->left);
	reply->data = g_malloc(room);
	reply->data_size = reply->fill(reply, reply->data, room, 0);
	reply->data_sent = 0;
}

static ssize_t take_filled(struct blob_reply *reply, char *into, size_t room)
{
	if (reply->data_size <= 0)
		return reply->data_size;
	size_t size = MIN(room, reply->data_size - reply->data_sent);
	memcpy(into, reply->data + reply->data_sent, size);
	reply->data_sent += size;
	if (reply->data_sent == (size_t)reply->data_size)
		g_clear_pointer(&reply->data, g_free);
	return (ssize_t)size;
}

static ssize_t read_stream(void *context, G_GNUC_UNUSED uint64_t position, char *into, size_t room)
{
	struct blob_reply *reply = context;
	struct exchange *exchange = reply->exchange;
	room = MIN(room, reply->left);
	if (tenant_has_ended(exchange->tenant))
		return MHD_CONTENT_READER_END_WITH_ERROR; /* or a slow reader could keep its files */
	/* A list is not rate-limited, a single blob was paid for as a whole, and a job's block before the
	 * job. */
	if (reply->prefix && !reply->data && !exchange_may_move(exchange, OUTBOUND, room))
		return 0;
	ssize_t size = reply->data ? take_filled(reply, into, room)
				   : reply->fill(reply, (uint8_t *)into, room, DISK_NOWAIT);
	if (size == -EAGAIN && !reply->data) {
		run_job(reply, fill_block, resume);
		return 0;
	}
	if (size <= 0)
		return size ? MHD_CONTENT_READER_END_WITH_ERROR : MHD_CONTENT_READER_END_OF_STREAM;
	reply->left -= size;
	exchange_progress(exchange, OUTBOUND, size);
	return size;
}

static enum MHD_Result send_response(struct blob_reply *reply, struct MHD_Response *response,
				     const char *caching)
{
	struct exchange *exchange = reply->exchange;
	if (response)
		exchange->task = NULL;
	return exchange_send(exchange, MHD_HTTP_OK, response, TYPE_BINARY, caching);
}

static enum MHD_Result send_stream(struct blob_reply *reply, uint64_t size, const char *caching)
{
	reply->left = size;
	reply->block = CLAMP(
		size, 1, reply->service->copied < COPIES_MAX && reply->prefix ? LARGE_BLOCK : SMALL_BLOCK);
	set_buffered(reply, reply->block);
	return send_response(
		reply, MHD_create_response_from_callback(size, reply->block, read_stream, reply, free_reply),
		caching);
}

/* Copies some of the current record. It fails if the blob has gone since the sizes were announced. */
static ssize_t copy_record(struct blob_reply *reply, uint8_t *into, size_t room, unsigned flags)
{
	struct disk *disk = reply->service->disk;
	uint32_t size = reply->sizes[reply->index], prefix = GUINT32_TO_BE(size), found = 0;
	if (reply->offset < reply->prefix) {
		room = MIN(room, sizeof prefix - reply->offset);
		memcpy(into, (const char *)&prefix + reply->offset, room);
		return (ssize_t)room;
	}
	if (reply->fd < 0)
		reply->fd = disk_open_blob(disk, reply->id, reply->hashes + reply->index * BLOB_HASH_SIZE,
					   flags, &found);
	size_t offset = reply->offset - reply->prefix;
	room = MIN(room, size - offset);
	int error = reply->fd < 0 ? reply->fd : disk_read(disk, reply->fd, into, room, offset, flags);
	return error ? error : (ssize_t)room;
}

static ssize_t fill_with_blobs(struct blob_reply *reply, uint8_t *into, size_t room, unsigned flags)
{
	size_t done = 0;
	while (done < room) {
		ssize_t copied = copy_record(reply, into + done, room - done, flags);
		if (copied < 0)
			return done ? (ssize_t)done : copied;
		done += copied;
		reply->offset += copied;
		if (reply->offset == reply->prefix + reply->sizes[reply->index]) {
			close_fd(&reply->fd);
			reply->index++;
			reply->offset = 0;
		}
	}
	return (ssize_t)done;
}

/*
 * Keeps a single blob in memory if there is room. It then leaves in one write with its headers. Headers
 * sent alone after a pause slow BBR down for 200 ms.
 */
static void keep_if_room(struct blob_reply *reply)
{
	size_t size = MAX(reply->data_size, 0);
	if (size > ALWAYS_COPIED && reply->service->copied + size > COPIES_MAX)
		g_clear_pointer(&reply->data, g_free);
	else
		set_buffered(reply, size);
}

static void load_blob(void *context)
{
	struct blob_reply *reply = context;
	reply->data_size =
		disk_load_blob(reply->service->disk, reply->id, reply->hash, reply->disk_flags, &reply->data);
}

static void on_loaded(void *context)
{
	keep_if_room(context);
	resume(context);
}

static enum MHD_Result send_blob(struct exchange *exchange)
{
	struct blob_reply *reply = exchange->task;
	ssize_t size = reply->data_size;
	if (is_missing(size))
		count_miss(exchange, (int)size);
	if (size < 0)
		return exchange_refuse(exchange, is_missing(size) ? REFUSE_MISSING : REFUSE_DISK);
	if (!exchange_may_move(exchange, OUTBOUND, size))
		return MHD_YES;
	exchange->service->traffic.blobs_served++;
	if (!reply->data) {
		reply->fill = fill_with_blobs;
		reply->hashes = reply->hash;
		reply->sizes[0] = (int32_t)size;
		return send_stream(reply, size, CACHE_FOREVER);
	}
	exchange_progress(exchange, OUTBOUND, size);
	return send_response(
		reply,
		MHD_create_response_from_buffer_with_free_callback_cls(size, reply->data, free_reply, reply),
		CACHE_FOREVER);
}

enum MHD_Result handle_get(struct exchange *exchange)
{
	struct blob_reply *reply = new_reply(exchange, 1);
	const char *rest = *exchange->rest == '/'
				   ? parse_hex(exchange->rest + 1, reply->hash, sizeof reply->hash)
				   : NULL;
	if (!rest || *rest)
		return exchange_refuse(exchange, REFUSE_MISSING);
	exchange->resume_at = send_blob;
	reply->data_size = disk_load_blob(reply->service->disk, reply->id, reply->hash,
					  reply->disk_flags | DISK_NOWAIT, &reply->data);
	if (reply->data_size == -EAGAIN)
		return run_job(reply, load_blob, on_loaded);
	keep_if_room(reply);
	return send_blob(exchange);
}

/* A multi-get announces its length, so each blob is found, and verified if need be, before the first is sent.
 */
static bool find_sizes(struct blob_reply *reply, unsigned flags)
{
	for (; reply->sized < reply->count; reply->sized++) {
		ssize_t size = disk_find_blob(reply->service->disk, reply->id,
					      reply->hashes + reply->sized * BLOB_HASH_SIZE,
					      reply->disk_flags | flags);
		if (size == -EAGAIN && flags & DISK_NOWAIT)
			return false;
		reply->sizes[reply->sized] = (int32_t)size;
	}
	return true;
}

static void find_other_sizes(void *reply)
{
	find_sizes(reply, 0);
}

static enum MHD_Result send_blobs(struct exchange *exchange)
{
	struct blob_reply *reply = exchange->task;
	uint64_t total = 0;
	for (size_t i = 0; i < reply->count; i++) {
		if (reply->sizes[i] > 0)
			exchange->service->traffic.blobs_served++;
		else
			count_miss(exchange, reply->sizes[i]);
		reply->sizes[i] = MAX(reply->sizes[i], 0);
		total += reply->prefix + reply->sizes[i];
	}
	return send_stream(reply, total, CACHE_NEVER);
}

enum MHD_Result handle_get_many(struct exchange *exchange)
{
	const GByteArray *hashes = exchange->body;
	if (*exchange->rest || hashes->len % BLOB_HASH_SIZE)
		return exchange_refuse(exchange, REFUSE_MALFORMED);
	struct blob_reply *reply = new_reply(exchange, hashes->len / BLOB_HASH_SIZE);
	reply->hashes = hashes->data;
	reply->prefix = sizeof(uint32_t);
	reply->fill = fill_with_blobs;
	exchange->resume_at = send_blobs;
	return find_sizes(reply, DISK_NOWAIT) ? send_blobs(exchange)
					      : run_job(reply, find_other_sizes, resume);
}

static ssize_t fill_with_hashes(struct blob_reply *reply, uint8_t *into, size_t room, unsigned flags)
{
	if (flags & DISK_NOWAIT)
		return -EAGAIN;
	size_t done = 0;
	while (done + BLOB_HASH_SIZE <= room && disk_scan_next(reply->scan, into + done))
		done += BLOB_HASH_SIZE;
	return (ssize_t)done;
}

static void open_scan(void *context)
{
	struct blob_reply *reply = context;
	disk_scan_open(reply->service->disk, reply->id, &reply->scan);
}

static enum MHD_Result send_list(struct exchange *exchange)
{
	struct blob_reply *reply = exchange->task;
	reply->fill = fill_with_hashes;
	return reply->scan ? send_stream(reply, MHD_SIZE_UNKNOWN, CACHE_NEVER)
			   : exchange_refuse(exchange, REFUSE_DISK);
}

enum MHD_Result handle_list(struct exchange *exchange)
{
	if (tenant_is_verifying(exchange->tenant)) {
		exchange_wait(exchange);
		return MHD_YES;
	}
	exchange->resume_at = send_list;
	return run_job(new_reply(exchange, 0), open_scan, resume);
}
