#include "pump/staging/stager.h"

#include <errno.h>
#include <string.h>

#include "common/base/rate_limit.h"
#include "pump/staging/uploader.h"

#define YIELD_FOR (2 * SECOND)

enum { SEALING_MAX = 2, BATCHES_A_SECOND_MIN = 8, ERRNO_MAX = 4095, MESSAGE_FULL = 256 * 1024 };

/* One surrogate, and the work for it. Once retired it has no uploader, and is freed after its last batch. */
struct destination {
	struct stager *stager;
	uint64_t lease;
	uint8_t registration[SURROGATE_ID_SIZE];
	bool is_bucket; /* its blobs are not shared with other laptops */
	struct uploader *uploader;
	/* A task passes through these in turn, and leaves each once its chunks are in batches. Urgent ones go
	 * first. */
	GQueue looking_up, adopting, uploading;
	unsigned batches, sealing;
	size_t bytes; /* in those batches */
};

struct sealing {
	struct destination *destination;
	struct batch *batch;
};

struct stager {
	struct stager_host host;
	bool closed; /* it is freed when the last worker is done */
	GQueue destinations;
	bool has_had_bucket;
	GHashTable *tasks; /* by tag */
	unsigned sealing;
	uint64_t last_tag;
	int64_t yield_until;
	struct rate_limit limit;
	GByteArray *tickets, *chunk_tickets; /* the messages that `work` sends */
	struct timer work;
};

static void work(void *context);

static void work_after(struct stager *stager, int64_t delay)
{
	if (!stager->closed)
		timer_within(&stager->work, stager->host.loop, delay, work, stager);
}

static struct destination *find_destination(const struct stager *stager, uint64_t lease)
{
	for (GList *each = stager->destinations.head; each; each = each->next)
		if (((struct destination *)each->data)->lease == lease)
			return each->data;
	return NULL;
}

static void unqueue(struct task *task)
{
	if (task->queue)
		g_queue_unlink(g_steal_pointer(&task->queue), &task->link);
}

static void enqueue(GQueue *queue, struct task *task)
{
	unqueue(task);
	GList *behind = task->order.urgent ? queue->head : NULL;
	while (behind && ((struct task *)behind->data)->order.urgent)
		behind = behind->next;
	task->queue = queue;
	g_queue_insert_before_link(queue, behind, &task->link);
}

static void remember(struct stager *stager, const struct destination *destination, const struct task *task,
		     const struct ticket *ticket)
{
	if (stager->host.issued && !destination->is_bucket && ticket->outcome == TICKET_GOOD)
		issued_tickets_add(stager->host.issued, destination->registration, &task->order, ticket,
				   task->ordered);
}

/* Queues the task's ticket and frees the task, unless it still has work queued or under way. */
static void conclude(struct destination *destination, struct task *task)
{
	struct stager *stager = destination->stager;
	bool is_over = task->outcome != TICKET_GOOD || task->hole_parts;
	if (is_over)
		unqueue(task);
	if (task->slices || task->queue)
		return;
	if (!is_over && task->issued && task_end_adoption(task)) {
		enqueue(&destination->uploading, task);
		return;
	}
	GByteArray **message = task->by_chunk ? &stager->chunk_tickets : &stager->tickets;
	if (!*message)
		*message = tunnel_message(task->by_chunk ? MSG_CHUNK_TICKET : MSG_TICKET, 0);
	struct ticket ticket;
	task_ticket(task, &ticket);
	ticket_put(*message, &ticket);
	if (task->by_chunk)
		ticket_put_results(*message, &ticket);
	if ((*message)->len > MESSAGE_FULL && !stager->closed)
		stager->host.send(stager->host.session, LANE_NAMES, g_steal_pointer(message));
	remember(stager, destination, task, &ticket);
	g_hash_table_remove(stager->tasks, &task->order.tag);
	task_free(task);
}

static void end_batch(void *context, struct batch *batch, int error)
{
	struct destination *destination = context;
	batch_report(batch);
	for (struct batch_slice *slice = batch->slices; slice < batch->slices + batch->slice_count; slice++) {
		if (error == -ECANCELED)
			task_fail(slice->task, TICKET_CANCELLED, 0);
		else if (error)
			task_fail(slice->task, TICKET_UPLOAD_FAILED, error);
		slice->task->slices--;
		conclude(destination, slice->task);
	}
	destination->batches--;
	destination->bytes -= batch->sealed;
	batch_free(batch);
	work_after(destination->stager, 0);
}

static void cancel_queued(struct destination *destination, GQueue *queue)
{
	for (struct task *task; (task = g_queue_peek_head(queue));) {
		task_fail(task, TICKET_CANCELLED, 0);
		conclude(destination, task);
	}
}

static void retire(struct stager *stager, struct destination *destination)
{
	cancel_queued(destination, &destination->looking_up);
	cancel_queued(destination, &destination->adopting);
	cancel_queued(destination, &destination->uploading);
	g_clear_pointer(&destination->uploader, uploader_free);
	g_queue_remove(&stager->destinations, destination);
	if (!destination->batches)
		g_free(destination);
}

static void free_if_idle(struct stager *stager)
{
	if (!stager->closed || stager->sealing)
		return;
	g_clear_pointer(&stager->tickets, g_byte_array_unref);
	g_clear_pointer(&stager->chunk_tickets, g_byte_array_unref);
	g_hash_table_unref(stager->tasks);
	g_free(stager);
}

static void seal(void *context)
{
	batch_seal(((struct sealing *)context)->batch);
}

static void on_sealed(void *context)
{
	g_autofree struct sealing *sealing = context;
	struct destination *destination = sealing->destination;
	struct stager *stager = destination->stager;
	struct batch *batch = sealing->batch;
	size_t saved = batch->planned - batch->sealed;
	stager->sealing--;
	destination->sealing--;
	destination->bytes -= saved;
	rate_limit_spend(&stager->limit, -(int64_t)saved);
	if (destination->uploader && batch->count)
		uploader_start(destination->uploader, batch, ++stager->last_tag);
	else
		end_batch(destination, batch, destination->uploader ? 0 : -ECANCELED);
	if (!destination->uploader && !destination->batches)
		g_free(destination);
	work_after(stager, 0);
	free_if_idle(stager);
}

static bool start_batch(struct stager *stager, struct destination *destination)
{
	struct upload_limits limits = uploader_limits(destination->uploader);
	bool may_upload = destination->uploading.head && destination->bytes < limits.total &&
			  !rate_limit_delay(&stager->limit);
	/* An upload goes first, since adopting takes none of the link. */
	GQueue *queue = may_upload ? &destination->uploading : &destination->adopting;
	if (!queue->head || destination->batches >= limits.batches)
		return false;
	if (stager->limit.rate)
		limits.batch = MIN(limits.batch, stager->limit.rate / BATCHES_A_SECOND_MIN);
	struct sealing *sealing = g_new(struct sealing, 1);
	struct batch *batch = batch_new(stager->host.export, !may_upload);
	*sealing = (struct sealing){destination, batch};
	while (queue->head && batch_take(batch, queue->head->data, limits.batch))
		unqueue(queue->head->data);
	destination->batches++;
	destination->bytes += batch->planned;
	destination->sealing++;
	stager->sealing++;
	rate_limit_spend(&stager->limit, (int64_t)batch->planned);
	workers_run(stager->host.workers, seal, on_sealed, sealing);
	return true;
}

/* Sends the tickets that are ready, and starts batches for the destinations in turn. */
static void work(void *context)
{
	struct stager *stager = context;
	if (stager->tickets)
		stager->host.send(stager->host.session, LANE_NAMES, g_steal_pointer(&stager->tickets));
	if (stager->chunk_tickets)
		stager->host.send(stager->host.session, LANE_NAMES, g_steal_pointer(&stager->chunk_tickets));
	for (guint idle = 0; idle < stager->destinations.length && stager->sealing < SEALING_MAX;) {
		int64_t wait = rate_limit_delay(&stager->limit);
		if (wait)
			work_after(stager, wait);
		GList *turn = g_queue_pop_head_link(&stager->destinations);
		g_queue_push_tail_link(&stager->destinations, turn);
		idle = start_batch(stager, turn->data) ? 0 : idle + 1;
	}
	for (GList *each = stager->destinations.head; each; each = each->next) {
		const struct destination *destination = each->data;
		uploader_expect(destination->uploader, destination->uploading.head || destination->sealing);
	}
}

static void send_for(void *context, enum lane lane, GByteArray *message)
{
	const struct stager *stager = ((struct destination *)context)->stager;
	stager->host.send(stager->host.session, lane, message);
}

static void take_target(struct stager *stager, struct reader *body)
{
	struct target target;
	target_get(body, &target);
	wire_require(body,
		     !find_destination(stager, target.lease) && stager->destinations.length < TARGETS_MAX);
	if (!wire_done(body))
		return;
	struct destination *destination = g_new(struct destination, 1);
	struct uploader_host host = {stager->host.loop, &stager->yield_until, send_for, end_batch,
				     destination};
	*destination = (struct destination){.stager = stager,
					    .lease = target.lease,
					    .is_bucket = target.bucket,
					    .uploader = uploader_new(&host, &target)};
	memcpy(destination->registration, target.id, sizeof target.id);
	g_queue_push_tail(&stager->destinations, destination);
	stager->has_had_bucket |= destination->is_bucket;
}

static void take_retirement(struct stager *stager, struct reader *body)
{
	struct destination *destination = find_destination(stager, wire_get_u64(body));
	if (destination)
		retire(stager, destination);
}

static void take_rate(struct stager *stager, struct reader *body)
{
	rate_limit_set(&stager->limit, wire_get_u64(body), 0);
}

static void on_looked_up(void *context, uint64_t tag, struct issued_chunk *chunks)
{
	struct destination *destination = context;
	struct task *task = g_hash_table_lookup(destination->stager->tasks, &tag);
	task->issued = chunks;
	enqueue(chunks ? &destination->adopting : &destination->uploading, task);
	work_after(destination->stager, 0);
}

/* An order under a capped rate claims nothing, or other laptops would be held to that rate too. */
static void start_task(struct destination *destination, struct task *task)
{
	struct stager *stager = destination->stager;
	if (stager->host.issued && !destination->is_bucket && task_may_adopt(task))
		task->lookup =
			issued_tickets_look_up(stager->host.issued, destination->registration, &task->order,
					       !stager->limit.rate, on_looked_up, destination);
	enqueue(task->lookup ? &destination->looking_up : &destination->uploading, task);
}

static void queue_orders(struct stager *stager, struct reader *body, bool by_chunk)
{
	while (wire_more(body)) {
		struct order order;
		struct chunk_request requests[PART_CHUNKS_MAX];
		order_get(body, &order);
		if (by_chunk)
			chunk_requests_get(body, &order, requests);
		struct destination *destination = find_destination(stager, order.lease);
		wire_require(body,
			     destination && !g_hash_table_contains(stager->tasks, &order.tag) &&
				     g_hash_table_size(stager->tasks) <
					     (stager->has_had_bucket ? ORDERS_MAX_WITH_BUCKETS : ORDERS_MAX));
		if (!destination || body->failed)
			return;
		struct task *task = task_new(&order, by_chunk ? requests : NULL);
		g_hash_table_insert(stager->tasks, &task->order.tag, task);
		start_task(destination, task);
	}
}

static void take_orders(struct stager *stager, struct reader *body)
{
	queue_orders(stager, body, false);
}

static void take_chunk_orders(struct stager *stager, struct reader *body)
{
	queue_orders(stager, body, true);
}

/* A cancellation may cross the order's ticket on the wire, so an unknown tag is not an error. */
static void take_cancellations(struct stager *stager, struct reader *body)
{
	while (wire_more(body)) {
		uint64_t tag = wire_get_u64(body);
		struct task *task = g_hash_table_lookup(stager->tasks, &tag);
		if (!task)
			continue;
		task_fail(task, TICKET_CANCELLED, 0);
		if (task->queue) /* otherwise its last batch concludes it */
			conclude(find_destination(stager, task->order.lease), task);
	}
}

static void take_sealed(struct stager *stager, struct reader *body)
{
	while (wire_more(body)) {
		uint8_t registration[SURROGATE_ID_SIZE];
		struct order order;
		struct ticket ticket;
		wire_get_raw(body, registration, sizeof registration);
		order_get(body, &order);
		ticket_get(body, &ticket);
		ticket_get_results(body, &ticket);
		wire_require(body, ticket.outcome == TICKET_GOOD &&
					   ticket.result_count == part_chunks(order.size, order.part));
		if (stager->host.issued && !body->failed)
			issued_tickets_add(stager->host.issued, registration, &order, &ticket, clock_wall());
	}
}

static void take_relayed(struct stager *stager, struct reader *body)
{
	uint64_t tag = wire_get_u64(body);
	uint32_t error = wire_get_u32(body);
	wire_require(body, error <= ERRNO_MAX);
	for (GList *each = stager->destinations.head; each && !body->failed; each = each->next)
		if (uploader_relayed(((struct destination *)each->data)->uploader, tag, -(int)error, body))
			return;
	body->left = 0; /* its target has been retired */
}

bool stager_submit(struct stager *stager, uint8_t type, struct reader *body)
{
	static const struct {
		uint8_t type;
		void (*take)(struct stager *stager, struct reader *body);
	} handlers[] = {
		{MSG_TARGET, take_target},
		{MSG_RETIRE, take_retirement},
		{MSG_RATE, take_rate},
		{MSG_STAGE, take_orders},
		{MSG_CANCEL, take_cancellations},
		{MSG_RELAYED, take_relayed},
		{MSG_STAGE_CHUNKS, take_chunk_orders},
		{MSG_SEALED, take_sealed},
	};
	for (size_t i = 0; i < G_N_ELEMENTS(handlers); i++) {
		if (handlers[i].type != type)
			continue;
		handlers[i].take(stager, body);
		work_after(stager, 0);
		return wire_done(body);
	}
	return false;
}

void stager_yield(struct stager *stager)
{
	stager->yield_until = clock_now() + YIELD_FOR;
}

struct stager *stager_new(const struct stager_host *host)
{
	struct stager *stager = g_new0(struct stager, 1);
	stager->host = *host;
	stager->tasks = g_hash_table_new(g_int64_hash, g_int64_equal);
	return stager;
}

void stager_free(struct stager *stager)
{
	stager->closed = true;
	timer_stop(&stager->work);
	while (stager->destinations.head)
		retire(stager, stager->destinations.head->data);
	free_if_idle(stager);
}
