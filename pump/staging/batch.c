#include "pump/staging/batch.h"

#include <errno.h>
#include <sodium.h>
#include <string.h>
#include <unistd.h>

struct task *task_new(const struct order *order)
{
	unsigned chunks = part_chunks(order->size, order->part);
	struct task *task = g_malloc0(sizeof *task + chunks * sizeof(struct blob_name));
	task->order = *order;
	task->order.path = g_strdup(order->path);
	task->chunks = chunks;
	blob_new_key(task->key);
	return task;
}

void task_free(struct task *task)
{
	sodium_memzero(task->key, sizeof task->key);
	g_free((char *)task->order.path);
	g_free(task);
}

void task_fail(struct task *task, enum ticket_outcome outcome, int error)
{
	if (task->outcome != TICKET_GOOD)
		return;
	task->outcome = outcome;
	task->error = error;
}

void task_ticket(const struct task *task, struct ticket *ticket)
{
	*ticket = (struct ticket){.tag = task->order.tag, .outcome = task->outcome, .error = -task->error};
	if (task->outcome == TICKET_GOOD)
		memcpy(ticket->key, task->key, sizeof ticket->key);
	for (unsigned i = 0; i < task->chunks; i++)
		if (task->names[i].size)
			ticket->names[ticket->count++] = task->names[i];
}

static uint64_t index_in_file(const struct task *task, unsigned chunk)
{
	return task->order.part * PART_CHUNKS_MAX + chunk;
}

static size_t chunk_size(const struct task *task, unsigned chunk)
{
	return MIN(task->order.size - index_in_file(task, chunk) * CHUNK_SIZE, CHUNK_SIZE);
}

struct batch *batch_new(struct export *export)
{
	struct batch *batch = g_new0(struct batch, 1);
	batch->export = export;
	return batch;
}

void batch_free(struct batch *batch)
{
	g_clear_pointer(&batch->blobs, g_byte_array_unref);
	g_free(batch);
}

bool batch_take(struct batch *batch, struct task *task, size_t max)
{
	struct batch_slice slice = {.task = task, .first = task->next_chunk};
	for (; task->next_chunk < task->chunks && batch->chunks < BATCH_BLOBS_MAX; task->next_chunk++) {
		size_t size = blob_size_max(chunk_size(task, task->next_chunk));
		if (batch->chunks && batch->planned + size > MIN(max, BATCH_BYTES_MAX))
			break;
		batch->planned += size;
		batch->chunks++;
		slice.count++;
	}
	if (slice.count) {
		batch->slices[batch->slice_count++] = slice;
		task->slices++;
	}
	return task->next_chunk == task->chunks;
}

static int seal_chunks(struct batch *batch, const struct batch_slice *slice, int fd, uint8_t *buffer)
{
	for (unsigned chunk = slice->first; chunk < slice->first + slice->count; chunk++) {
		uint64_t index = index_in_file(slice->task, chunk);
		size_t size = chunk_size(slice->task, chunk);
		ssize_t got = io_read(fd, buffer, size, index * CHUNK_SIZE);
		if (got != (ssize_t)size)
			return got < 0 ? (int)got : -ESTALE;
		blob_seal(slice->task->key, index, buffer, size, batch->blobs, &batch->names[batch->count++]);
	}
	return 0;
}

/* The version is checked before and after each slice is read, so a part never mixes two versions. */
static int seal_slice(struct batch *batch, const struct batch_slice *slice, uint8_t *buffer)
{
	const struct order *order = &slice->task->order;
	struct export_file file;
	int error = export_open_file(batch->export, order->path, order->id, order->version, &file);
	if (error) /* after EHOSTDOWN, a client of any release asks again later */
		return error == -VOLUME_UNAVAILABLE ? -EHOSTDOWN : error;
	error = file.attr.size == order->size ? seal_chunks(batch, slice, file.fd, buffer) : -ESTALE;
	if (!error && !export_file_unchanged(batch->export, &file))
		error = -ESTALE;
	io_discard(&file.fd);
	return error;
}

void batch_seal(struct batch *batch)
{
	g_autofree uint8_t *buffer = g_malloc(CHUNK_SIZE);
	batch->blobs = g_byte_array_sized_new(batch->planned);
	for (struct batch_slice *slice = batch->slices; slice < batch->slices + batch->slice_count; slice++) {
		guint size = batch->blobs->len, count = batch->count;
		slice->error = seal_slice(batch, slice, buffer);
		if (slice->error) {
			g_byte_array_set_size(batch->blobs, size);
			batch->count = count;
		}
	}
}

void batch_report(const struct batch *batch)
{
	const struct blob_name *names = batch->names;
	for (const struct batch_slice *slice = batch->slices; slice < batch->slices + batch->slice_count;
	     slice++) {
		if (slice->error) {
			task_fail(slice->task, TICKET_READ_FAILED, slice->error);
			continue;
		}
		memcpy(slice->task->names + slice->first, names, slice->count * sizeof *names);
		names += slice->count;
	}
}
