#include "pump/staging/batch.h"

#include <errno.h>
#include <sodium.h>
#include <string.h>
#include <unistd.h>

enum { ADOPTION_READ_MAX = 64 * CHUNK_SIZE };

struct task *task_new(const struct order *order, const struct chunk_request *requests)
{
	unsigned count = part_chunks(order->size, order->part);
	struct task *task = g_malloc0(sizeof *task + count * sizeof *task->chunks);
	task->order = *order;
	task->order.path = g_strdup(order->path);
	task->by_chunk = requests;
	task->ordered = clock_wall();
	task->link.data = task;
	task->chunk_count = count;
	for (unsigned i = 0; i < count; i++)
		task->chunks[i].request =
			requests ? requests[i] : (struct chunk_request){.flags = WANT_SEALED};
	blob_new_key(task->key);
	return task;
}

void task_free(struct task *task)
{
	sodium_memzero(task->key, sizeof task->key);
	g_clear_pointer(&task->lookup, ticket_lookup_end);
	g_free(task->issued);
	g_free((char *)task->order.path);
	g_free(task);
}

bool task_may_adopt(const struct task *task)
{
	for (unsigned i = 0; i < task->chunk_count; i++)
		if (task->chunks[i].request.flags & MAY_ADOPT)
			return true;
	return false;
}

bool task_end_adoption(struct task *task)
{
	bool any_left = false;
	for (struct task_chunk *chunk = task->chunks; chunk < task->chunks + task->chunk_count; chunk++) {
		if (chunk->is_settled)
			chunk->request.flags = 0;
		any_left |= chunk->request.flags != 0;
	}
	g_clear_pointer(&task->issued, g_free);
	task->next_chunk = 0;
	return any_left;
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
	for (unsigned i = 0; i < task->chunk_count; i++) {
		ticket->results[i] = task->chunks[i].result;
		if (task->chunks[i].name.size)
			ticket->names[ticket->count++] = task->chunks[i].name;
	}
	if (task->hole_parts && ticket->count) { /* the file was written to, and kept its version */
		ticket->outcome = TICKET_READ_FAILED;
		ticket->error = ESTALE;
	}
	if (ticket->outcome != TICKET_GOOD)
		return;
	if (ticket->count)
		memcpy(ticket->key, task->key, sizeof ticket->key);
	ticket->hole_parts = task->hole_parts;
	ticket->result_count = task->hole_parts ? 0 : task->chunk_count;
}

static uint64_t index_in_file(const struct task *task, unsigned chunk)
{
	return task->order.part * PART_CHUNKS_MAX + chunk;
}

static size_t chunk_size(const struct task *task, unsigned chunk)
{
	return part_chunk_size(task->order.size, task->order.part, chunk);
}

static bool is_adoptable(const struct task *task, unsigned chunk)
{
	return task->chunks[chunk].request.flags & MAY_ADOPT && task->issued[chunk].is_known;
}

struct batch *batch_new(struct export *export, bool adopts)
{
	struct batch *batch = g_new0(struct batch, 1);
	batch->export = export;
	batch->adopts = adopts;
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
	max = batch->adopts ? ADOPTION_READ_MAX : MIN(max, BATCH_BYTES_MAX);
	for (; task->next_chunk < task->chunk_count && batch->chunks < BATCH_BLOBS_MAX; task->next_chunk++) {
		bool may_seal = batch->adopts ? is_adoptable(task, task->next_chunk)
					      : task->chunks[task->next_chunk].request.flags & WANT_SEALED;
		size_t size = may_seal ? blob_size_max(chunk_size(task, task->next_chunk)) : 0;
		if (batch->chunks && batch->read + size > max)
			break;
		batch->read += size;
		batch->planned += batch->adopts ? 0 : size;
		batch->chunks++;
		slice.count++;
	}
	if (slice.count) {
		batch->slices[batch->slice_count++] = slice;
		task->slices++;
	}
	return task->next_chunk == task->chunk_count;
}

/*
 * Adds the name of the remembered blob, if it holds these very bytes. Sealing them again proves that,
 * whoever reported the key. The result is thrown away: if the chunk has changed, it reuses a nonce.
 */
static void name_issued_blob(struct batch *batch, const struct issued_chunk *issued, uint64_t index,
			     const uint8_t *plain, size_t size, struct chunk_result *result)
{
	struct blob_name name;
	blob_seal(issued->key, index, plain, size, batch->blobs, &name);
	g_byte_array_set_size(batch->blobs, 0);
	if (memcmp(name.hash, issued->hash_prefix, HASH_PREFIX_SIZE) != 0) {
		*result = (struct chunk_result){.outcome = CHUNK_LEFT_OUT};
		return;
	}
	batch->names[batch->count++] = name;
	result->is_adopted = true;
	memcpy(result->key, issued->key, sizeof result->key);
}

static int seal_chunk(struct batch *batch, const struct task *task, unsigned chunk, int fd, uint8_t *buffer,
		      struct chunk_result *result)
{
	uint64_t index = index_in_file(task, chunk);
	size_t size = chunk_size(task, chunk);
	ssize_t got = io_read(fd, buffer, size, index * CHUNK_SIZE);
	if (got != (ssize_t)size)
		return got < 0 ? (int)got : -ESTALE;
	*result = task->by_chunk ? chunk_examine(&task->chunks[chunk].request, buffer, size)
				 : (struct chunk_result){.outcome = CHUNK_SEALED};
	if (result->outcome == CHUNK_SEALED && batch->adopts)
		name_issued_blob(batch, &task->issued[chunk], index, buffer, size, result);
	else if (result->outcome == CHUNK_SEALED)
		blob_seal(task->key, index, buffer, size, batch->blobs, &batch->names[batch->count++]);
	return 0;
}

/* How many parts, from the order's, lie wholly before the data at `data_start`. */
static uint64_t parts_before(const struct order *order, uint64_t data_start)
{
	return (data_start >= order->size ? part_count(order->size) : data_start / PART_SIZE) - order->part;
}

static int seal_chunks(struct batch *batch, struct batch_slice *slice, const struct export_file *file,
		       uint8_t *buffer, struct chunk_result *results)
{
	const struct task *task = slice->task;
	uint64_t size = task->order.size;
	bool skips_holes = task->by_chunk && file->attr.blocks < size / 512;
	struct extent data = {0, skips_holes ? 0 : size};
	int error = 0;
	for (unsigned i = 0, chunk = slice->first; i < slice->count && !error; i++, chunk++) {
		uint64_t start = index_in_file(task, chunk) * CHUNK_SIZE;
		if (start >= data.end &&
		    (error = io_find_data(file->fd, (struct extent){start, size}, &data)))
			break;
		if (skips_holes && !chunk && (slice->hole_parts = parts_before(&task->order, data.start)))
			break;
		if (start + chunk_size(task, chunk) <= data.start)
			results[i].outcome = CHUNK_ZEROS;
		else if (batch->adopts ? is_adoptable(task, chunk) : task->chunks[chunk].request.flags)
			error = seal_chunk(batch, task, chunk, file->fd, buffer, &results[i]);
	}
	return error;
}

/* The version is checked before and after each slice is read, so a part never mixes two versions. */
static int seal_slice(struct batch *batch, struct batch_slice *slice, uint8_t *buffer,
		      struct chunk_result *results)
{
	const struct order *order = &slice->task->order;
	struct export_file file;
	int error = export_open_file(batch->export, order->path, order->id, order->version, &file);
	if (error) /* after EHOSTDOWN, a client of any release asks again later */
		return error == -VOLUME_UNAVAILABLE ? -EHOSTDOWN : error;
	error = file.attr.size == order->size ? seal_chunks(batch, slice, &file, buffer, results) : -ESTALE;
	if (!error && !export_file_unchanged(batch->export, &file))
		error = -ESTALE;
	io_discard(&file.fd);
	return error;
}

void batch_seal(struct batch *batch)
{
	g_autofree uint8_t *buffer = g_malloc(CHUNK_SIZE);
	batch->blobs = g_byte_array_sized_new(batch->planned);
	struct chunk_result *results = batch->results;
	for (struct batch_slice *slice = batch->slices; slice < batch->slices + batch->slice_count; slice++) {
		guint size = batch->blobs->len, count = batch->count;
		slice->error = seal_slice(batch, slice, buffer, results);
		results += slice->count;
		if (slice->error) {
			g_byte_array_set_size(batch->blobs, size);
			batch->count = count;
		}
	}
	batch->sealed = batch->blobs->len;
}

void batch_report(const struct batch *batch)
{
	unsigned named = 0;
	const struct chunk_result *results = batch->results;
	for (const struct batch_slice *slice = batch->slices; slice < batch->slices + batch->slice_count;
	     results += slice++->count) {
		struct task *task = slice->task;
		if (slice->error) {
			task_fail(task, TICKET_READ_FAILED, slice->error);
			continue;
		}
		task->hole_parts = MAX(task->hole_parts, slice->hole_parts);
		for (unsigned i = 0; i < slice->count; i++) {
			struct task_chunk *chunk = &task->chunks[slice->first + i];
			bool has_blob = results[i].outcome == CHUNK_SEALED;
			unsigned blob = named;
			named += has_blob;
			if (chunk->is_settled || (has_blob && batch->adopts && !batch->adopted[blob]))
				continue;
			chunk->result = results[i];
			chunk->is_settled = batch->adopts && results[i].outcome != CHUNK_LEFT_OUT;
			if (has_blob)
				chunk->name = batch->names[blob];
		}
	}
}
