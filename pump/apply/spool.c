#include "pump/apply/spool.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/tunnel/tunnel.h"
#include "pump/volumes/io.h"

#define FILE_PREFIX "spool-"

enum { IN_MEMORY_MAX = 256 * 1024, PAYLOADS_MAX = 8, HEAD_SIZE = 12 };

struct spool {
	int folder;
	GQueue payloads; /* newest first */
};

struct spool_name {
	char text[32];
};

static struct spool_name spool_name(uint64_t change)
{
	struct spool_name name;
	snprintf(name.text, sizeof name.text, FILE_PREFIX "%016" PRIx64, change);
	return name;
}

static struct payload *payload_new(int folder, uint64_t change)
{
	struct payload *payload = g_new(struct payload, 1);
	*payload = (struct payload){.change = change, .folder = folder, .fd = -1};
	return payload;
}

void payload_free(struct payload *payload)
{
	if (!payload)
		return;
	g_clear_pointer(&payload->records, g_byte_array_unref);
	close_fd(&payload->fd);
	g_free(payload);
}

void payload_discard(struct payload *payload)
{
	if (payload && payload->fd >= 0)
		unlinkat(payload->folder, spool_name(payload->change).text, 0);
	payload_free(payload);
}

int payload_sync(const struct payload *payload)
{
	return payload->records ? 0 : sync_files((int[]){payload->fd, payload->folder}, 2);
}

static void count_range(struct payload *payload, uint64_t offset, size_t size)
{
	payload->size += size;
	payload->end = MAX(payload->end, offset + size);
}

static bool read_head(const struct payload *payload, uint64_t at, uint64_t *offset, size_t *size)
{
	uint8_t head[HEAD_SIZE] = {0};
	struct reader in = wire_reader(head, sizeof head);
	if (read_at(payload->fd, head, sizeof head, at) != sizeof head)
		return false;
	*offset = wire_get_u64(&in);
	*size = wire_get_u32(&in);
	return *size <= MESSAGE_MAX;
}

/* A kill can have cut the last record short. */
static void measure_file(struct payload *payload)
{
	off_t end = lseek(payload->fd, 0, SEEK_END);
	uint64_t offset;
	size_t size;
	while (read_head(payload, payload->file_size, &offset, &size) &&
	       (off_t)(payload->file_size + HEAD_SIZE + size) <= end) {
		count_range(payload, offset, size);
		payload->file_size += HEAD_SIZE + size;
	}
	if (ftruncate(payload->fd, (off_t)payload->file_size))
		payload->error = -ENODATA;
}

static int measure_range(void *payload, uint64_t offset, G_GNUC_UNUSED const uint8_t *data, size_t size)
{
	count_range(payload, offset, size);
	return 0;
}

struct payload *payload_restore(int folder, uint64_t change, const uint8_t *records, size_t size)
{
	struct payload *payload = payload_new(folder, change);
	if (records) {
		payload->records = g_byte_array_append(g_byte_array_new(), records, size);
		payload->error = payload_each(payload, measure_range, payload);
	} else {
		payload->fd = openat(folder, spool_name(change).text, O_RDWR | O_CLOEXEC);
		measure_file(payload);
	}
	return payload;
}

static int each_in_file(const struct payload *payload, range_fn visit, void *context)
{
	g_autoptr(GByteArray) data = g_byte_array_new();
	int error = 0;
	for (uint64_t at = 0; !error && at < payload->file_size; at += HEAD_SIZE + data->len) {
		uint64_t offset;
		size_t size;
		if (!read_head(payload, at, &offset, &size) ||
		    read_at(payload->fd, g_byte_array_set_size(data, size)->data, size, at + HEAD_SIZE) !=
			    (ssize_t)size)
			return -EIO;
		error = visit(context, offset, data->data, size);
	}
	return error;
}

int payload_each(const struct payload *payload, range_fn visit, void *context)
{
	if (!payload || !payload->records)
		return payload ? each_in_file(payload, visit, context) : 0;
	int error = 0;
	for (struct reader in = wire_reader(payload->records->data, payload->records->len);
	     !error && wire_more(&in);) {
		size_t size;
		uint64_t offset = wire_get_u64(&in);
		const uint8_t *data = wire_get_bytes(&in, MESSAGE_MAX, &size);
		error = in.failed ? -EIO : visit(context, offset, data, size);
	}
	return error;
}

static int write_out(struct payload *payload, const GByteArray *records)
{
	if (payload->fd < 0)
		payload->fd = openat(payload->folder, spool_name(payload->change).text,
				     O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
	int error = payload->fd < 0 ? -errno
				    : write_at(payload->fd, records->data, records->len, payload->file_size);
	payload->file_size += records->len;
	if (error) {
		unlinkat(payload->folder, spool_name(payload->change).text, 0);
		close_fd(&payload->fd);
	}
	return error;
}

static void append(struct payload *payload, uint64_t offset, const uint8_t *data, size_t size)
{
	GByteArray *records = payload->records ? g_steal_pointer(&payload->records) : g_byte_array_new();
	wire_put_u64(records, offset);
	wire_put_bytes(records, data, size);
	count_range(payload, offset, size);
	if (payload->fd < 0 && records->len <= IN_MEMORY_MAX) {
		payload->records = records;
		return;
	}
	payload->error = write_out(payload, records);
	g_byte_array_unref(records);
}

struct payload *spool_take(struct spool *spool, uint64_t change)
{
	for (GList *each = spool->payloads.head; each; each = each->next) {
		struct payload *payload = each->data;
		if (payload->change == change) {
			g_queue_delete_link(&spool->payloads, each);
			return payload;
		}
	}
	return NULL;
}

void spool_add(struct spool *spool, uint64_t change, uint64_t sent_before, uint64_t offset,
	       const uint8_t *data, size_t size)
{
	struct payload *payload = spool_take(spool, change);
	if (!sent_before)
		g_clear_pointer(&payload, payload_discard);
	if (!payload)
		payload = payload_new(spool->folder, change);
	if (!payload->error && payload->size != sent_before)
		payload->error = -ENODATA;
	if (!payload->error && size)
		append(payload, offset, data, size);
	g_queue_push_head(&spool->payloads, payload);
	if (spool->payloads.length > PAYLOADS_MAX)
		payload_discard(g_queue_pop_tail(&spool->payloads));
}

void spool_fail(struct spool *spool, uint64_t change, int error)
{
	spool_add(spool, change, 0, 0, NULL, 0);
	((struct payload *)spool->payloads.head->data)->error = error;
}

static bool contains(const GArray *changes, uint64_t change)
{
	for (guint i = 0; i < changes->len; i++)
		if (g_array_index(changes, uint64_t, i) == change)
			return true;
	return false;
}

struct spool *spool_open(int folder, bool resume, const GArray *needed)
{
	struct spool *spool = g_new0(struct spool, 1);
	spool->folder = folder;
	g_autoptr(GDir) listing = g_dir_open(fd_path(folder).text, 0, NULL);
	uint64_t newest = 0;
	int64_t newest_time = INT64_MIN;
	for (const char *name; listing && (name = g_dir_read_name(listing));) {
		struct stat status;
		if (!g_str_has_prefix(name, FILE_PREFIX) || fstatat(folder, name, &status, 0))
			continue;
		uint64_t change = g_ascii_strtoull(name + sizeof FILE_PREFIX - 1, NULL, 16), spare = change;
		if (contains(needed, change))
			continue;
		if (resume && clock_from_timespec(status.st_mtim) > newest_time) {
			newest_time = clock_from_timespec(status.st_mtim);
			spare = newest;
			newest = change;
		}
		unlinkat(folder, spool_name(spare).text, 0);
	}
	if (newest)
		g_queue_push_head(&spool->payloads, payload_restore(folder, newest, NULL, 0));
	return spool;
}

void spool_close(struct spool *spool)
{
	g_queue_clear_full(&spool->payloads, (GDestroyNotify)payload_free);
	g_free(spool);
}

const struct payload *spool_newest(const struct spool *spool)
{
	const struct payload *payload = spool->payloads.head ? spool->payloads.head->data : NULL;
	return payload && !payload->error ? payload : NULL;
}
