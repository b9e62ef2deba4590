#include "client-proxy/surrogates/local_stager.h"

#include <errno.h>
#include <sodium.h>
#include <string.h>

#include "common/base/rate_limit.h"
#include "common/proto/packer.h"

#define UPLOAD_WITHIN (30 * SECOND)
#define PUT_WITHIN (5 * MINUTE)

/* Together with the pump's, the uploads stay within UPLOADS_MAX. Only one worker seals, as reads need the
 * other. */
enum { LOCAL_BATCHES_MAX = 3, LOCAL_PACKS_MAX = 2, BATCHES_A_SECOND_MIN = 8, LOCAL_BATCH_CHUNKS_MAX = 64 };

struct local_chunk {
	bool wanted;
	struct chunk_result result;
	struct blob_name name; /* of size 0 unless sealed */
};

/* One order. It ends once it has left the queue and no batch has a chunk of it. */
struct local_task {
	uint64_t tag, lease, ino, size, part;
	uint8_t key[BLOB_KEY_SIZE];
	GList link; /* in `queue` while link.data is set */
	unsigned chunk_count, next_chunk, in_batches;
	uint8_t outcome;
	int error;
	struct local_chunk chunks[];
};

/* A worker uses all of it but `task`, so the stager can be freed meanwhile. */
struct local_batch_item {
	struct local_task *task;
	uint64_t index;
	uint8_t key[BLOB_KEY_SIZE];
	GBytes *plain;
	struct local_chunk chunk;
};

struct local_batch {
	struct local_stager *stager; /* NULL if it was freed while a worker had the batch */
	uint64_t lease;
	size_t planned;
	GByteArray *blobs;
	struct transfer *transfer;
	unsigned count;
	struct local_batch_item items[LOCAL_BATCH_CHUNKS_MAX];
};

/* A pack of batches, on its way to a bucket. */
struct local_pack {
	struct local_stager *stager;
	uint64_t lease;
	struct pack pack;
	struct s3_call *put;
};

struct local_stager {
	struct local_stager_parts parts;
	GHashTable *tasks; /* by tag */
	GQueue queue;	   /* tasks with chunks that are in no batch yet */
	struct local_batch *sealing;
	GQueue uploads, packs;
	struct packer *packer;
	uint64_t packed_lease; /* of the open pack */
	struct rate_limit limit;
	struct timer work;
};

static void work(void *context);

static void work_after(struct local_stager *stager, int64_t delay)
{
	timer_within(&stager->work, stager->parts.loop, delay, work, stager);
}

static void free_task(void *context)
{
	struct local_task *task = context;
	sodium_memzero(task->key, sizeof task->key);
	g_free(task);
}

static void fail_task(struct local_task *task, enum ticket_outcome outcome, int error)
{
	if (task->outcome != TICKET_GOOD)
		return;
	task->outcome = outcome;
	task->error = error;
}

static void conclude(struct local_stager *stager, struct local_task *task)
{
	if (task->in_batches || task->link.data)
		return;
	struct ticket ticket = {.tag = task->tag,
				.outcome = task->outcome,
				.error = -task->error,
				.result_count = task->chunk_count};
	memcpy(ticket.key, task->key, sizeof ticket.key);
	for (unsigned i = 0; i < task->chunk_count; i++) {
		ticket.results[i] = task->chunks[i].result;
		if (task->chunks[i].name.size)
			ticket.names[ticket.count++] = task->chunks[i].name;
	}
	g_hash_table_remove(stager->tasks, &ticket.tag);
	stager->parts.done(stager->parts.context, &ticket);
}

static void free_batch(void *context)
{
	struct local_batch *batch = context;
	g_clear_pointer(&batch->transfer, http_cancel);
	g_clear_pointer(&batch->blobs, g_byte_array_unref);
	sodium_memzero(batch->items, sizeof batch->items);
	g_free(batch);
}

static void end_batch(struct local_batch *batch, enum ticket_outcome outcome, int error)
{
	struct local_stager *stager = batch->stager;
	g_queue_remove(&stager->uploads, batch);
	for (const struct local_batch_item *item = batch->items; item < batch->items + batch->count; item++) {
		item->task->chunks[item->index % PART_CHUNKS_MAX] = item->chunk;
		item->task->in_batches--;
		fail_task(item->task, outcome, error);
		conclude(stager, item->task);
	}
	free_batch(batch);
	work_after(stager, 0);
}

static void on_uploaded(void *context, const struct http_reply *reply)
{
	struct local_batch *batch = context;
	struct surrogate *surrogate = surrogate_with_lease(batch->stager->parts.surrogates, batch->lease);
	struct surrogate_terms terms;
	int error = surrogate_outcome_terms(surrogate ? &surrogate->session : NULL, reply, &terms, NULL);
	batch->transfer = NULL;
	end_batch(batch, error ? TICKET_UPLOAD_FAILED : TICKET_GOOD, error);
}

static void free_pack(void *context)
{
	struct local_pack *pack = context;
	g_clear_pointer(&pack->put, s3_cancel);
	pack_clear(&pack->pack);
	g_free(pack);
}

static void end_pack(struct local_pack *pack, enum ticket_outcome outcome, int error)
{
	g_queue_remove(&pack->stager->packs, pack);
	for (guint i = 0; i < pack->pack.items->len; i++)
		end_batch(pack->pack.items->pdata[i], outcome, error);
	free_pack(pack);
}

static void on_put(void *context, const struct s3_result *result)
{
	struct local_pack *pack = context;
	pack->put = NULL;
	end_pack(pack, result->error ? TICKET_UPLOAD_FAILED : TICKET_GOOD, result->error);
}

static void on_pack_closed(void *context, struct pack closed)
{
	static const struct s3_events events = {.done = on_put};
	struct local_stager *stager = context;
	struct local_pack *pack = g_new(struct local_pack, 1);
	*pack = (struct local_pack){stager, stager->packed_lease, closed, NULL};
	const struct surrogate *surrogate = surrogate_with_lease(stager->parts.surrogates, pack->lease);
	if (!surrogate) {
		end_pack(pack, TICKET_CANCELLED, 0);
		return;
	}
	struct pack_folder folder = surrogate_folder(surrogate);
	pack->put = s3_put(surrogate->bucket->s3, pack_folder_key(&folder, closed.id).text, closed.bytes,
			   &(struct s3_limits){.finish_within = PUT_WITHIN}, &events, pack);
	g_queue_push_tail(&stager->packs, pack);
}

static void add_to_pack(struct local_batch *batch)
{
	struct local_stager *stager = batch->stager;
	if (stager->packed_lease != batch->lease)
		packer_flush(stager->packer);
	stager->packed_lease = batch->lease;
	struct blob_name *names[LOCAL_BATCH_CHUNKS_MAX];
	size_t count = 0;
	for (unsigned i = 0; i < batch->count; i++)
		if (batch->items[i].chunk.name.size)
			names[count++] = &batch->items[i].chunk.name;
	g_autoptr(GByteArray) blobs = g_steal_pointer(&batch->blobs);
	packer_add(stager->packer, names, count, blobs->data, batch);
}

static void seal(void *context)
{
	static const struct chunk_request request = {.flags = WANT_SEALED};
	struct local_batch *batch = context;
	batch->blobs = g_byte_array_sized_new(batch->planned);
	for (struct local_batch_item *item = batch->items; item < batch->items + batch->count; item++) {
		size_t size;
		const uint8_t *plain = g_bytes_get_data(item->plain, &size);
		item->chunk.result = chunk_examine(&request, plain, size);
		if (item->chunk.result.outcome == CHUNK_SEALED)
			blob_seal(item->key, item->index, plain, size, batch->blobs, &item->chunk.name);
		g_clear_pointer(&item->plain, g_bytes_unref);
	}
}

static void upload(struct local_batch *batch, struct surrogate *surrogate)
{
	static const struct http_events events = {.done = on_uploaded};
	struct blob_name names[LOCAL_BATCH_CHUNKS_MAX];
	size_t count = 0;
	for (unsigned i = 0; i < batch->count; i++)
		if (batch->items[i].chunk.name.size)
			names[count++] = batch->items[i].chunk.name;
	struct surrogate_request request;
	surrogate_stage(&request, &surrogate->session, names, count, batch->blobs->data);
	g_clear_pointer(&batch->blobs, g_byte_array_unref);
	batch->transfer =
		surrogate_send(surrogate->http, surrogate->url, &request, UPLOAD_WITHIN, &events, batch);
	g_queue_push_tail(&batch->stager->uploads, batch);
}

static void on_sealed(void *context)
{
	struct local_batch *batch = context;
	struct local_stager *stager = batch->stager;
	if (!stager) {
		free_batch(batch);
		return;
	}
	stager->sealing = NULL;
	rate_limit_spend(&stager->limit, batch->blobs->len);
	work_after(stager, 0);
	struct surrogate *surrogate = surrogate_with_lease(stager->parts.surrogates, batch->lease);
	if (surrogate && surrogate->bucket && batch->blobs->len)
		add_to_pack(batch);
	else if (surrogate && batch->blobs->len)
		upload(batch, surrogate);
	else
		end_batch(batch, surrogate ? TICKET_GOOD : TICKET_CANCELLED, 0);
}

/* Adds the task's next chunks while the batch stays within `max` bytes. False if the batch filled up first.
 */
static bool take_chunks(struct local_batch *batch, struct local_task *task, size_t max)
{
	const struct local_chunks *source = batch->stager->parts.chunks;
	for (; task->outcome == TICKET_GOOD && task->next_chunk < task->chunk_count; task->next_chunk++) {
		if (!task->chunks[task->next_chunk].wanted)
			continue;
		size_t size = part_chunk_size(task->size, task->part, task->next_chunk);
		if (batch->count && (batch->lease != task->lease || batch->count == LOCAL_BATCH_CHUNKS_MAX ||
				     batch->planned + blob_size_max(size) > max))
			return false;
		uint64_t index = task->part * PART_CHUNKS_MAX + task->next_chunk;
		g_autoptr(GBytes) plain = source->get(source->context, task->ino, index);
		if (!plain || g_bytes_get_size(plain) != size)
			continue;
		struct local_batch_item *item = &batch->items[batch->count++];
		*item = (struct local_batch_item){
			.task = task, .index = index, .plain = g_steal_pointer(&plain)};
		memcpy(item->key, task->key, sizeof item->key);
		batch->lease = task->lease;
		batch->planned += blob_size_max(size);
		task->in_batches++;
	}
	return true;
}

static void start_batch(struct local_stager *stager)
{
	if (!stager->queue.head || stager->sealing || stager->uploads.length >= LOCAL_BATCHES_MAX ||
	    stager->packs.length >= LOCAL_PACKS_MAX)
		return;
	int64_t wait = rate_limit_delay(&stager->limit);
	if (wait) {
		work_after(stager, wait);
		return;
	}
	size_t max = stager->limit.rate ? MIN(stager->limit.rate / BATCHES_A_SECOND_MIN, BATCH_BYTES_MAX)
					: BATCH_BYTES_MAX;
	struct local_batch *batch = g_new0(struct local_batch, 1);
	batch->stager = stager;
	for (struct local_task *task; (task = g_queue_peek_head(&stager->queue));) {
		if (!surrogate_with_lease(stager->parts.surrogates, task->lease))
			fail_task(task, TICKET_CANCELLED, 0);
		if (!take_chunks(batch, task, max))
			break;
		g_queue_pop_head_link(&stager->queue)->data = NULL;
		conclude(stager, task);
	}
	if (!batch->count) {
		free_batch(batch);
		return;
	}
	stager->sealing = batch;
	workers_run(stager->parts.workers, seal, on_sealed, batch);
}

static void work(void *context)
{
	struct local_stager *stager = context;
	start_batch(stager);
	packer_set_busy(stager->packer, stager->queue.head || stager->sealing || stager->packs.length);
}

void local_stager_add(struct local_stager *stager, const struct order *order, uint64_t ino,
		      const struct chunk_request *requests)
{
	unsigned count = part_chunks(order->size, order->part);
	struct local_task *task = g_malloc0(sizeof *task + count * sizeof *task->chunks);
	*task = (struct local_task){order->tag,	       order->lease,	    ino, order->size, order->part,
				    .link.data = task, .chunk_count = count};
	for (unsigned i = 0; i < count; i++)
		task->chunks[i].wanted = requests[i].flags & WANT_SEALED;
	blob_new_key(task->key);
	g_hash_table_insert(stager->tasks, &task->tag, task);
	g_queue_push_tail_link(&stager->queue, &task->link);
	work_after(stager, 0);
}

void local_stager_cancel(struct local_stager *stager, uint64_t tag)
{
	fail_task(g_hash_table_lookup(stager->tasks, &tag), TICKET_CANCELLED, 0);
}

void local_stager_set_rate(struct local_stager *stager, uint64_t rate)
{
	if (rate != stager->limit.rate && rate_limit_delay(&stager->limit))
		work_after(stager, 0);
	rate_limit_set(&stager->limit, rate, 0);
}

void local_stager_review(struct local_stager *stager)
{
	for (GList *each = stager->uploads.head, *next; each; each = next) {
		struct local_batch *batch = each->data;
		next = each->next;
		if (!surrogate_with_lease(stager->parts.surrogates, batch->lease))
			end_batch(batch, TICKET_CANCELLED, 0);
	}
	for (GList *each = stager->packs.head, *next; each; each = next) {
		struct local_pack *pack = each->data;
		next = each->next;
		if (!surrogate_with_lease(stager->parts.surrogates, pack->lease))
			end_pack(pack, TICKET_CANCELLED, 0);
	}
}

struct local_stager *local_stager_new(const struct local_stager_parts *parts)
{
	struct local_stager *stager = g_new0(struct local_stager, 1);
	stager->parts = *parts;
	stager->tasks = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_task);
	stager->packer = packer_new(parts->loop, on_pack_closed, stager);
	return stager;
}

static void abandon(void *batch, G_GNUC_UNUSED void *context)
{
	free_batch(batch);
}

void local_stager_free(struct local_stager *stager)
{
	if (stager->sealing)
		stager->sealing->stager = NULL;
	g_queue_clear_full(&stager->uploads, free_batch);
	for (struct local_pack *pack; (pack = g_queue_pop_head(&stager->packs)); free_pack(pack))
		g_ptr_array_foreach(pack->pack.items, abandon, NULL);
	packer_free(stager->packer, abandon, NULL);
	g_hash_table_unref(stager->tasks);
	timer_stop(&stager->work);
	g_free(stager);
}
