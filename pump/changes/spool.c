#include "pump/changes/spool.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "common/files.h"
#include "common/tunnel.h"
#include "pump/export.h"

#define FILE_PREFIX "spool-"

enum { IN_MEMORY_MOST = 256 * 1024, UPLOADS_MOST = 8, HEAD_SIZE = 12 };

struct spool {
	int folder;
	GQueue uploads; /* newest first */
};

struct file_name {
	char text[32];
};

static struct file_name file_name(uint64_t change)
{
	struct file_name name;
	snprintf(name.text, sizeof name.text, FILE_PREFIX "%016" PRIx64, change);
	return name;
}

static struct upload *upload_new(int folder, uint64_t change)
{
	struct upload *upload = g_new(struct upload, 1);
	*upload = (struct upload){.change = change, .folder = folder, .fd = -1};
	return upload;
}

void upload_free(struct upload *upload)
{
	if (!upload)
		return;
	g_clear_pointer(&upload->records, g_byte_array_unref);
	close_fd(&upload->fd);
	g_free(upload);
}

void upload_discard(struct upload *upload)
{
	if (upload && upload->fd >= 0)
		unlinkat(upload->folder, file_name(upload->change).text, 0);
	upload_free(upload);
}

int upload_sync(const struct upload *upload)
{
	return upload->records ? 0 : sync_files((int[]){upload->fd, upload->folder}, 2);
}

static void count_range(struct upload *upload, uint64_t offset, size_t size)
{
	upload->size += size;
	upload->end = MAX(upload->end, offset + size);
}

static bool read_head(const struct upload *upload, uint64_t at, uint64_t *offset, size_t *size)
{
	uint8_t head[HEAD_SIZE];
	struct reader in = wire_reader(head, sizeof head);
	if (read_at(upload->fd, head, sizeof head, at) != sizeof head)
		return false;
	*offset = wire_get_u64(&in);
	*size = wire_get_u32(&in);
	return *size <= MESSAGE_MOST;
}

/* A kill can have cut the last record short. */
static void measure_file(struct upload *upload)
{
	off_t end = lseek(upload->fd, 0, SEEK_END);
	uint64_t offset;
	size_t size;
	while (read_head(upload, upload->file_size, &offset, &size) &&
	       (off_t)(upload->file_size + HEAD_SIZE + size) <= end) {
		count_range(upload, offset, size);
		upload->file_size += HEAD_SIZE + size;
	}
	if (ftruncate(upload->fd, (off_t)upload->file_size))
		upload->error = -ENODATA;
}

static int measure_range(void *upload, uint64_t offset, G_GNUC_UNUSED const uint8_t *data, size_t size)
{
	count_range(upload, offset, size);
	return 0;
}

struct upload *upload_restore(int folder, uint64_t change, const uint8_t *records, size_t size)
{
	struct upload *upload = upload_new(folder, change);
	if (records) {
		upload->records = g_byte_array_append(g_byte_array_new(), records, size);
		upload->error = upload_each(upload, measure_range, upload);
	} else {
		upload->fd = openat(folder, file_name(change).text, O_RDWR | O_CLOEXEC);
		measure_file(upload);
	}
	return upload;
}

static int each_in_file(const struct upload *upload, range_fn visit, void *context)
{
	g_autoptr(GByteArray) data = g_byte_array_new();
	int error = 0;
	for (uint64_t at = 0; !error && at < upload->file_size; at += HEAD_SIZE + data->len) {
		uint64_t offset;
		size_t size;
		if (!read_head(upload, at, &offset, &size) ||
		    read_at(upload->fd, g_byte_array_set_size(data, size)->data, size, at + HEAD_SIZE) !=
			    (ssize_t)size)
			return -EIO;
		error = visit(context, offset, data->data, size);
	}
	return error;
}

int upload_each(const struct upload *upload, range_fn visit, void *context)
{
	if (!upload || !upload->records)
		return upload ? each_in_file(upload, visit, context) : 0;
	int error = 0;
	for (struct reader in = wire_reader(upload->records->data, upload->records->len);
	     !error && wire_more(&in);) {
		size_t size;
		uint64_t offset = wire_get_u64(&in);
		const uint8_t *data = wire_get_bytes(&in, MESSAGE_MOST, &size);
		error = in.failed ? -EIO : visit(context, offset, data, size);
	}
	return error;
}

static int write_out(struct upload *upload, const GByteArray *records)
{
	if (upload->fd < 0)
		upload->fd = openat(upload->folder, file_name(upload->change).text,
				    O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
	int error = upload->fd < 0 ? -errno
				   : write_at(upload->fd, records->data, records->len, upload->file_size);
	upload->file_size += records->len;
	if (error) {
		unlinkat(upload->folder, file_name(upload->change).text, 0);
		close_fd(&upload->fd);
	}
	return error;
}

static void append(struct upload *upload, uint64_t offset, const uint8_t *data, size_t size)
{
	GByteArray *records = upload->records ? g_steal_pointer(&upload->records) : g_byte_array_new();
	wire_put_u64(records, offset);
	wire_put_bytes(records, data, size);
	count_range(upload, offset, size);
	if (upload->fd < 0 && records->len <= IN_MEMORY_MOST) {
		upload->records = records;
		return;
	}
	upload->error = write_out(upload, records);
	g_byte_array_unref(records);
}

struct upload *spool_take(struct spool *spool, uint64_t change)
{
	for (GList *each = spool->uploads.head; each; each = each->next) {
		struct upload *upload = each->data;
		if (upload->change == change) {
			g_queue_delete_link(&spool->uploads, each);
			return upload;
		}
	}
	return NULL;
}

void spool_add(struct spool *spool, uint64_t change, uint64_t sent_before, uint64_t offset,
	       const uint8_t *data, size_t size)
{
	struct upload *upload = spool_take(spool, change);
	if (!sent_before)
		g_clear_pointer(&upload, upload_discard);
	if (!upload)
		upload = upload_new(spool->folder, change);
	if (!upload->error && upload->size != sent_before)
		upload->error = -ENODATA;
	if (!upload->error && size)
		append(upload, offset, data, size);
	g_queue_push_head(&spool->uploads, upload);
	if (spool->uploads.length > UPLOADS_MOST)
		upload_discard(g_queue_pop_tail(&spool->uploads));
}

struct spool *spool_open(int folder, bool resume)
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
		if (resume && clock_from_timespec(status.st_mtim) > newest_time) {
			newest_time = clock_from_timespec(status.st_mtim);
			spare = newest;
			newest = change;
		}
		unlinkat(folder, file_name(spare).text, 0);
	}
	if (newest)
		g_queue_push_head(&spool->uploads, upload_restore(folder, newest, NULL, 0));
	return spool;
}

void spool_close(struct spool *spool)
{
	g_queue_clear_full(&spool->uploads, (GDestroyNotify)upload_free);
	g_free(spool);
}

const struct upload *spool_newest(const struct spool *spool)
{
	const struct upload *upload = spool->uploads.head ? spool->uploads.head->data : NULL;
	return upload && !upload->error ? upload : NULL;
}
