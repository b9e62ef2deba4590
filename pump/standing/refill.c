#include "pump/standing/refill.h"

#include "common/proto/estimates.h"
#include "pump/standing/part_store.h"
#include "pump/standing/stager_channel.h"

#define WINDOW_BYTES (24 * MIB)
enum { WINDOW_ORDERS = 1024, BUCKET_WINDOW_ORDERS = ORDERS_MAX_WITH_BUCKETS / 2, STEPS_AT_ONCE = 256 };

/* A part that has an order, or waits for one. */
struct part_task {
	uint64_t tag; /* of its order */
	const struct away_job *job;
	uint64_t part, cost;
	unsigned first, end; /* the chunks to stage */
	bool is_check;	     /* the order only compares */
};

struct refill {
	struct refill_parts parts;
	struct db *db;
	struct stager_channel *channel;
	GByteArray *unsent; /* orders of this turn */
	guint next_job;
	uint64_t next_part;
	bool is_job_prepared;
	GQueue waiting;	       /* struct part_task, with no order yet */
	GHashTable *by_tag;    /* struct part_task, with one */
	GHashTable *abandoned; /* ids of files that get no more orders, and whose tickets are not stored */
	uint64_t last_tag, bytes_ordered;
	uint64_t used; /* of the quota, with the most that the orders under way can take */
	bool is_making_room, is_announced;
	struct refill_outcome outcome;
	struct timer timer;
};

static void advance(void *context);

static void advance_soon(struct refill *refill)
{
	timer_within(&refill->timer, refill->parts.loop, 0, advance, refill);
}

static struct stored_file file_of(const struct refill *refill, const struct away_job *job)
{
	return (struct stored_file){refill->parts.target->lease, job->file, job->source->path,
				    &job->source->attr};
}

static void abandon(struct refill *refill, uint64_t id)
{
	g_hash_table_add(refill->abandoned, g_memdup2(&id, sizeof id));
}

static bool is_abandoned(const struct refill *refill, const struct away_job *job)
{
	return g_hash_table_contains(refill->abandoned, &job->source->attr.id);
}

/* Returns whether the part has a record of its own. */
static bool load_part(const struct refill *refill, const struct part_task *task, struct staged_part *staged)
{
	struct stored_file file = file_of(refill, task->job);
	struct found_part found;
	bool has_record = part_store_find(refill->db, &file, task->part, &found) &&
			  found.first == task->part && found.last == task->part;
	if (has_record)
		*staged = found.staged;
	else
		staged_part_init(staged, file.attr->size, task->part, STAGED_NOTHING);
	return has_record;
}

static void add_task(struct refill *refill, struct part_task task)
{
	g_queue_push_tail(&refill->waiting, g_memdup2(&task, sizeof task));
}

/* Narrows the task to the stretch that the part has, which may have been cut to fit. */
static void keep_to_held(struct part_task *task, const struct staged_part *staged)
{
	while (task->end && staged->chunks[task->end - 1].kind == STAGED_NOTHING)
		task->end--;
	while (task->first < task->end && staged->chunks[task->first].kind == STAGED_NOTHING)
		task->first++;
}

/* Looks at the next part of the plan, and queues it unless it is current. */
static void take_step(struct refill *refill)
{
	const struct away_job *job =
		&g_array_index(refill->parts.plan->jobs, struct away_job, refill->next_job);
	struct stored_file file = file_of(refill, job);
	if (!refill->is_job_prepared)
		part_store_prepare(refill->db, &file);
	refill->is_job_prepared = true;
	struct found_part found;
	bool has_more = part_store_find(refill->db, &file, refill->next_part, &found);
	if (job->held_parts_only)
		refill->next_part = has_more ? MAX(refill->next_part, found.first) : UINT64_MAX;
	if (refill->next_part >= part_count(file.attr->size) || is_abandoned(refill, job)) {
		refill->next_job++;
		refill->next_part = 0;
		refill->is_job_prepared = false;
	} else if (has_more && found.first <= refill->next_part &&
		   (job->held_parts_only ? found.has_version : found.is_current)) {
		refill->next_part = found.last + 1;
	} else {
		struct part_task task = {.job = job, .part = refill->next_part++, .end = PART_CHUNKS_MAX};
		if (job->held_parts_only)
			keep_to_held(&task, &found.staged);
		add_task(refill, task);
	}
}

/* A new target also gives the uploader a counter past the keeper's. */
static void announce_target(struct refill *refill)
{
	GByteArray *message = tunnel_message(MSG_RETIRE, 0);
	wire_put_u64(message, refill->parts.target->lease);
	stager_channel_send(refill->channel, message);
	message = tunnel_message(MSG_TARGET, 0);
	target_put(message, refill->parts.target);
	stager_channel_send(refill->channel, message);
	refill->is_announced = true;
}

static void place_order(struct refill *refill, struct part_task *task, const struct chunk_request *requests)
{
	const struct attr *attr = &task->job->source->attr;
	struct order order = {.tag = task->tag = ++refill->last_tag,
			      .lease = refill->parts.target->lease,
			      .path = task->job->source->path,
			      .id = attr->id,
			      .version = attr->version,
			      .size = attr->size,
			      .part = task->part};
	if (!refill->is_announced)
		announce_target(refill);
	if (!refill->unsent)
		refill->unsent = tunnel_message(MSG_STAGE_CHUNKS, 0);
	order_put(refill->unsent, &order);
	chunk_requests_put(refill->unsent, &order, requests);
	g_hash_table_insert(refill->by_tag, &task->tag, task);
	if (task->cost)
		lease_keeper_expect_uploads(refill->parts.keeper);
	refill->used += task->cost;
	refill->bytes_ordered += part_bytes(attr->size, task->part);
}

static void on_room_made(void *context, int error)
{
	struct refill *refill = context;
	refill->is_making_room = refill->is_announced = false;
	refill->outcome.error = error;
	refill->used = lease_keeper_terms(refill->parts.keeper)->used;
	advance_soon(refill);
}

/* Returns false if there is no garbage. What the database says of those blobs is committed first. */
static bool make_room(struct refill *refill)
{
	refill->outcome.error = db_commit(refill->db);
	refill->is_making_room =
		!refill->outcome.error && lease_keeper_make_room(refill->parts.keeper, on_room_made, refill);
	return refill->is_making_room;
}

/* Fills in the task's requests, and its cost. */
static void make_requests(const struct refill *refill, struct part_task *task,
			  struct chunk_request requests[PART_CHUNKS_MAX])
{
	const struct attr *attr = &task->job->source->attr;
	struct staged_part staged;
	task->is_check = load_part(refill, task, &staged) ? !staged.confirmed : placement_is_sparse(attr);
	task->cost = 0;
	staged_part_requests(&staged, attr->size, requests);
	for (unsigned i = 0; i < part_chunks(attr->size, task->part); i++) {
		if (task->is_check || i < task->first || i >= task->end)
			requests[i].flags &= ~WANT_SEALED;
		if (!(requests[i].flags & WANT_SEALED))
			continue;
		requests[i].flags |= refill->parts.may_adopt ? MAY_ADOPT : 0;
		task->cost += placement_estimate(part_chunk_size(attr->size, task->part, i));
	}
}

/* Orders the first waiting part, or gives it up. Returns false if it has to go on waiting. */
static bool order_next(struct refill *refill)
{
	struct part_task *task = g_queue_peek_head(&refill->waiting);
	struct chunk_request requests[PART_CHUNKS_MAX];
	make_requests(refill, task, requests);
	if (task->cost && !is_abandoned(refill, task->job) &&
	    refill->used + task->cost > lease_keeper_terms(refill->parts.keeper)->quota) {
		if (g_hash_table_size(refill->by_tag) || make_room(refill))
			return false;
		abandon(refill, task->job->source->attr.id);
	}
	g_queue_pop_head(&refill->waiting);
	if (is_abandoned(refill, task->job) || (!task->is_check && !task->cost))
		g_free(task);
	else
		place_order(refill, task, requests);
	return true;
}

static bool has_work(const struct refill *refill)
{
	return refill->waiting.length || refill->next_job < refill->parts.plan->jobs->len;
}

static void advance(void *context)
{
	struct refill *refill = context;
	if (refill->is_making_room)
		return;
	unsigned window = refill->parts.target->bucket ? BUCKET_WINDOW_ORDERS : WINDOW_ORDERS;
	for (unsigned count = 0;
	     !refill->outcome.error && has_work(refill) && g_hash_table_size(refill->by_tag) < window &&
	     refill->bytes_ordered < WINDOW_BYTES;
	     count++) {
		if (count == STEPS_AT_ONCE) {
			advance_soon(refill);
			break;
		}
		if (!refill->waiting.length)
			take_step(refill);
		else if (!order_next(refill))
			break;
	}
	if (refill->is_making_room)
		return;
	if (!refill->outcome.error)
		refill->outcome.error = db_commit(refill->db);
	if (refill->outcome.error || (!has_work(refill) && !g_hash_table_size(refill->by_tag)))
		refill->parts.ended(refill->parts.context, refill->outcome);
	else if (refill->unsent)
		stager_channel_send(refill->channel, g_steal_pointer(&refill->unsent));
}

static void store_ticket(struct refill *refill, const struct part_task *task, const struct ticket *ticket)
{
	struct stored_file file = file_of(refill, task->job);
	if (ticket->hole_parts) {
		part_store_put_holes(refill->db, &file, task->part, task->part + ticket->hole_parts - 1);
		return;
	}
	struct staged_part staged;
	struct replaced_blobs replaced;
	load_part(refill, task, &staged);
	staged_part_merge(&staged, file.attr->size, ticket, &replaced);
	part_store_put(refill->db, &file, &staged);
	part_store_discard(refill->db, file.lease, replaced.names, replaced.count);
	uint64_t bytes = part_bytes(file.attr->size, task->part);
	if (task->is_check && staged_part_sums(&staged).bytes < bytes)
		add_task(refill, *task);
	if (!ticket->count)
		return;
	refill->outcome.sealed_any = true;
	lease_keeper_note_upload(refill->parts.keeper);
	if (task->job->is_guess)
		order_store_add_guessed(refill->parts.store,
					MIN(bytes, (uint64_t)ticket->count * CHUNK_SIZE));
}

static void take_ticket(struct refill *refill, const struct ticket *ticket)
{
	struct part_task *task = g_hash_table_lookup(refill->by_tag, &ticket->tag);
	const struct attr *attr = &task->job->source->attr;
	refill->bytes_ordered -= part_bytes(attr->size, task->part);
	refill->used -= task->cost;
	for (uint32_t i = 0; i < ticket->count; i++)
		refill->used += surrogate_charge(ticket->names[i].size);
	if (ticket->outcome == TICKET_GOOD && !is_abandoned(refill, task->job)) {
		store_ticket(refill, task, ticket);
	} else if (ticket->outcome == TICKET_UPLOAD_FAILED) {
		refill->outcome.error = -(int)ticket->error;
	} else {
		part_store_discard(refill->db, refill->parts.target->lease, ticket->names, ticket->count);
		refill->outcome.is_unfinished |= ticket->error == ESTALE || ticket->error == EHOSTDOWN;
		abandon(refill, attr->id);
	}
	g_hash_table_remove(refill->by_tag, &ticket->tag);
}

static void on_message(void *context, uint8_t type, struct reader *body)
{
	struct refill *refill = context;
	/* The direct upload failed, and there is no client to pass the blobs on. */
	if (type == MSG_RELAY || type == MSG_RELAY_PIECE)
		refill->outcome.error = -EHOSTUNREACH;
	while (type == MSG_CHUNK_TICKET && wire_more(body)) {
		struct ticket ticket;
		ticket_get(body, &ticket);
		ticket_get_results(body, &ticket);
		take_ticket(refill, &ticket);
	}
	advance_soon(refill);
}

void refill_doubt(struct refill *refill, uint64_t id)
{
	abandon(refill, id);
}

struct refill *refill_start(const struct refill_parts *parts)
{
	struct refill *refill = g_new(struct refill, 1);
	*refill = (struct refill){
		.parts = *parts,
		.db = parts->store->db,
		.channel = stager_channel_open(parts->stager_host, parts->loop, on_message, refill),
		.by_tag = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free),
		.abandoned = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
		.used = lease_keeper_terms(parts->keeper)->used,
	};
	GByteArray *message = tunnel_message(MSG_RATE, 0);
	wire_put_u64(message, parts->store->terms.rate);
	stager_channel_send(refill->channel, message);
	uint64_t lease = parts->target->lease;
	if (parts->plan->jobs->len)
		order_store_mark_worked(parts->store, lease);
	for (guint i = 0; i < parts->plan->evictions->len; i++) {
		struct away_eviction eviction =
			g_array_index(parts->plan->evictions, struct away_eviction, i);
		part_store_evict(refill->db, lease, eviction.file, eviction.cost);
	}
	advance_soon(refill);
	return refill;
}

void refill_free(struct refill *refill)
{
	timer_stop(&refill->timer);
	stager_channel_close(refill->channel);
	g_clear_pointer(&refill->unsent, g_byte_array_unref);
	g_queue_clear_full(&refill->waiting, g_free);
	g_hash_table_unref(refill->by_tag);
	g_hash_table_unref(refill->abandoned);
	g_free(refill);
}
