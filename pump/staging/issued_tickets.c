#include "pump/staging/issued_tickets.h"

#include <errno.h>
#include <string.h>

#include "common/base/log.h"
#include "common/base/units.h"
#include "common/base/workers.h"

#define DB_SIZE_MAX (256 * MIB)
#define UNSAVED_MAX (16 * MIB)
#define SAVE_AFTER SECOND
#define CLAIM_WAIT_MAX MINUTE
#define RETRY_AFTER MINUTE

struct ticket_lookup {
	struct issued_tickets *issued;
	struct part_place place;
	uint64_t claim; /* the key in `claims` */
	uint64_t tag;
	unsigned chunk_count;
	bool claims, is_in_job;
	ticket_found_fn found; /* NULL once it has ended */
	void *context;
	GQueue *queue; /* `asked`, or another lookup's `waiters`; NULL if it is in neither */
	GList link;
	GQueue waiters;
	struct timer patience;
	struct issued_chunk *chunks; /* the worker's answer */
};

/* One opening of the database. It saves first, and then looks up. */
struct ticket_job {
	struct issued_tickets *issued;
	GPtrArray *tickets, *lookups;
	int error;
	char *why;
};

struct issued_tickets {
	struct loop *loop;
	const char *state;
	struct workers *worker; /* NULL once it is being freed */
	GPtrArray *unsaved;	/* of struct issued_ticket */
	size_t unsaved_bytes;
	uint64_t unsaved_by; /* the registration that they are all for, or 0 */
	GQueue asked;
	GHashTable *claims;
	bool is_busy, must_save, has_complained;
	int64_t retry_at;
	struct timer start, save;
};

static struct part_place place_of(const uint8_t *registration, const struct order *order)
{
	return (struct part_place){
		.surrogate = hash_bytes(registration + SURROGATE_MARK_OFFSET, SURROGATE_MARK_SIZE),
		.registration = hash_bytes(registration, SURROGATE_ID_SIZE),
		.file = order->id,
		.path = hash_bytes(order->path, strlen(order->path)),
		.part = order->part,
	};
}

static void use_database(void *context)
{
	struct ticket_job *job = context;
	struct ticket_db *db;
	if ((job->error = ticket_db_open(job->issued->state, &db, &job->why)))
		return;
	for (guint i = 0; i < job->tickets->len; i++)
		ticket_db_add(db, job->tickets->pdata[i]);
	for (guint i = 0; i < job->lookups->len; i++) {
		struct ticket_lookup *lookup = job->lookups->pdata[i];
		struct issued_chunk chunks[PART_CHUNKS_MAX];
		if (ticket_db_find(db, &lookup->place, chunks, lookup->chunk_count))
			lookup->chunks = g_memdup2(chunks, lookup->chunk_count * sizeof *chunks);
	}
	job->error = ticket_db_close(db, DB_SIZE_MAX);
}

static void start_job(void *context);

static void start_soon(struct issued_tickets *issued)
{
	if (issued->worker)
		timer_within(&issued->start, issued->loop, 0, start_job, issued);
}

static void note_failure(struct issued_tickets *issued, const struct ticket_job *job)
{
	issued->retry_at = clock_now() + RETRY_AFTER;
	if (!issued->has_complained)
		log_line("cannot remember tickets (%s); a second laptop will have its files sent again",
			 job->why ? job->why : g_strerror(-job->error));
	issued->has_complained = true;
}

static void end_job(void *context)
{
	g_autofree struct ticket_job *job = context;
	struct issued_tickets *issued = job->issued;
	if (job->error && job->error != -EBUSY)
		note_failure(issued, job);
	for (guint i = 0; i < job->lookups->len; i++) {
		struct ticket_lookup *lookup = job->lookups->pdata[i];
		lookup->is_in_job = false;
		if (lookup->found) {
			lookup->found(lookup->context, lookup->tag, g_steal_pointer(&lookup->chunks));
		} else {
			g_free(lookup->chunks);
			g_free(lookup);
		}
	}
	g_ptr_array_unref(job->tickets);
	g_ptr_array_unref(job->lookups);
	g_free(job->why);
	issued->is_busy = false;
	start_soon(issued);
}

static void move_lookup(struct ticket_lookup *lookup, GQueue *queue)
{
	if (lookup->queue)
		g_queue_unlink(lookup->queue, &lookup->link);
	lookup->queue = queue;
	if (queue)
		g_queue_push_tail_link(queue, &lookup->link);
}

/* Saving costs a sync. A lookup waits for that only if it could find another registration's ticket. */
static void run_job(struct issued_tickets *issued)
{
	struct ticket_job *job = g_new(struct ticket_job, 1);
	*job = (struct ticket_job){.issued = issued,
				   .tickets = g_ptr_array_new_with_free_func(g_free),
				   .lookups = g_ptr_array_new()};
	for (struct ticket_lookup *lookup; (lookup = g_queue_peek_head(&issued->asked));) {
		move_lookup(lookup, NULL);
		lookup->is_in_job = true;
		g_ptr_array_add(job->lookups, lookup);
		issued->must_save |= lookup->place.registration != issued->unsaved_by;
	}
	if (issued->must_save) {
		GPtrArray *empty = job->tickets;
		job->tickets = issued->unsaved;
		issued->unsaved = empty;
		issued->unsaved_bytes = 0;
		timer_stop(&issued->save);
	}
	issued->must_save = false;
	issued->is_busy = true;
	workers_run(issued->worker, clock_now() < issued->retry_at ? NULL : use_database, end_job, job);
}

static void start_job(void *context)
{
	struct issued_tickets *issued = context;
	if (!issued->is_busy && (issued->asked.head || issued->must_save))
		run_job(issued);
}

static void save(void *context)
{
	struct issued_tickets *issued = context;
	issued->must_save = true;
	start_job(issued);
}

void issued_tickets_add(struct issued_tickets *issued, const uint8_t registration[SURROGATE_ID_SIZE],
			const struct order *order, const struct ticket *ticket, int64_t ordered)
{
	size_t size = sizeof(struct issued_ticket) + ticket->result_count * sizeof(struct issued_chunk);
	if (!ticket->result_count || issued->unsaved_bytes + size > UNSAVED_MAX)
		return;
	struct issued_ticket *kept = g_malloc0(size);
	*kept = (struct issued_ticket){.place = place_of(registration, order),
				       .ordered = ordered,
				       .chunk_count = ticket->result_count};
	const struct blob_name *name = ticket->names;
	for (unsigned i = 0; i < ticket->result_count; i++) {
		if (ticket->results[i].outcome != CHUNK_SEALED)
			continue;
		kept->has_adopted |= ticket->results[i].is_adopted;
		kept->chunks[i].is_known = true;
		memcpy(kept->chunks[i].key, ticket_key(ticket, i), BLOB_KEY_SIZE);
		memcpy(kept->chunks[i].hash_prefix, name++->hash, HASH_PREFIX_SIZE);
	}
	bool is_mixed = issued->unsaved->len && issued->unsaved_by != kept->place.registration;
	issued->unsaved_by = is_mixed ? 0 : kept->place.registration;
	issued->unsaved_bytes += size;
	g_ptr_array_add(issued->unsaved, kept);
	timer_within(&issued->save, issued->loop, issued->unsaved_bytes > UNSAVED_MAX / 4 ? 0 : SAVE_AFTER,
		     save, issued);
}

static void ask(void *context)
{
	struct ticket_lookup *lookup = context;
	struct issued_tickets *issued = lookup->issued;
	timer_stop(&lookup->patience);
	if (lookup->claims && !g_hash_table_contains(issued->claims, &lookup->claim))
		g_hash_table_insert(issued->claims, &lookup->claim, lookup);
	move_lookup(lookup, &issued->asked);
	start_soon(issued);
}

static void wait_or_ask(struct ticket_lookup *lookup)
{
	struct ticket_lookup *other = g_hash_table_lookup(lookup->issued->claims, &lookup->claim);
	if (!other || other->place.registration == lookup->place.registration) {
		ask(lookup);
		return;
	}
	move_lookup(lookup, &other->waiters);
	timer_within(&lookup->patience, lookup->issued->loop, CLAIM_WAIT_MAX, ask, lookup);
}

struct ticket_lookup *issued_tickets_look_up(struct issued_tickets *issued,
					     const uint8_t registration[SURROGATE_ID_SIZE],
					     const struct order *order, bool claims, ticket_found_fn found,
					     void *context)
{
	struct part_place place = place_of(registration, order);
	struct ticket_lookup *lookup = g_new(struct ticket_lookup, 1);
	*lookup = (struct ticket_lookup){
		.issued = issued,
		.place = place,
		.claim = hash_numbers(place.surrogate, order->id, order->version, order->part),
		.tag = order->tag,
		.chunk_count = part_chunks(order->size, order->part),
		.claims = claims,
		.found = found,
		.context = context,
		.link.data = lookup,
	};
	if (order->urgent)
		ask(lookup);
	else
		wait_or_ask(lookup);
	return lookup;
}

void ticket_lookup_end(struct ticket_lookup *lookup)
{
	GHashTable *claims = lookup->issued->claims;
	timer_stop(&lookup->patience);
	move_lookup(lookup, NULL);
	if (g_hash_table_lookup(claims, &lookup->claim) == lookup)
		g_hash_table_remove(claims, &lookup->claim);
	while (lookup->waiters.head)
		wait_or_ask(lookup->waiters.head->data);
	lookup->found = NULL;
	if (!lookup->is_in_job)
		g_free(lookup);
}

struct issued_tickets *issued_tickets_new(struct loop *loop, const char *state)
{
	struct issued_tickets *issued = g_new(struct issued_tickets, 1);
	*issued = (struct issued_tickets){.loop = loop,
					  .state = state,
					  .worker = workers_new(loop, 1),
					  .unsaved = g_ptr_array_new_with_free_func(g_free),
					  .claims = g_hash_table_new(g_int64_hash, g_int64_equal)};
	return issued;
}

void issued_tickets_free(struct issued_tickets *issued)
{
	issued->must_save = true;
	if (issued->unsaved->len)
		run_job(issued);
	timer_stop(&issued->start);
	timer_stop(&issued->save);
	g_clear_pointer(&issued->worker, workers_free);
	loop_drain(issued->loop);
	g_ptr_array_unref(issued->unsaved);
	g_hash_table_unref(issued->claims);
	g_free(issued);
}
