#include "client-proxy/surrogates/staged_reads.h"

#include <string.h>

#include "common/base/units.h"

#define SAMPLE_MIN MIB /* with less, making a connection and TCP's slow start would take most of the time */

struct staged_reads {
	struct pool_parts parts;
	struct tickets *tickets;
	struct spare_tickets *spares;
	struct surrogate_list *list;
	task_fn changed;
	void *context;
	GQueue confirmations, blob_reads;
	GArray *held; /* of struct pool_read; NULL unless reads are being held */
};

struct read_of_zeros {
	struct pool_read read;
	GBytes *zeros;
};

struct read_of_blob {
	GList link;
	struct staged_reads *reads; /* NULL once that is freed */
	struct pool_read read;
	uint64_t lease;
	struct timed_read timed;
};

/* A query for the digests of one part, and the reads that wait for it. */
struct part_confirmation {
	struct staged_reads *reads; /* NULL once that is freed */
	uint64_t ino, version, size, part;
	bool urgent;
	bool asked[PART_CHUNKS_MAX];
	GArray *waiting; /* of struct pool_read */
};

static struct attr attr_of(const struct staged_reads *reads, uint64_t ino)
{
	struct attr attr;
	return mirror_attr(reads->parts.db, ino, &attr) ? attr : (struct attr){0};
}

static void deliver_zeros(void *context)
{
	g_autofree struct read_of_zeros *pending = context;
	pending->read.events->done(pending->read.context, pending->zeros);
}

static void on_blob_late(void *context)
{
	const struct pool_read *read = &((struct read_of_blob *)context)->read;
	read->events->late(read->context);
}

static struct surrogate *holder_of(const struct staged_reads *reads, uint64_t lease)
{
	return surrogate_with_lease(surrogate_list_surrogates(reads->list), lease);
}

static void on_blob_done(void *context, GBytes *plain)
{
	g_autofree struct read_of_blob *pending = context;
	struct surrogate *surrogate = pending->reads ? holder_of(pending->reads, pending->lease) : NULL;
	if (pending->reads)
		g_queue_unlink(&pending->reads->blob_reads, &pending->link);
	if (surrogate)
		bandwidth_end(&surrogate->bandwidth, &pending->timed, plain ? pending->timed.size : 0,
			      SAMPLE_MIN, surrogate_distance(surrogate), clock_now());
	pending->read.events->done(pending->read.context, plain);
}

static void fetch_blob(struct staged_reads *reads, const struct pool_read *read, const struct chunk_ref *ref)
{
	static const struct fetch_events events = {on_blob_late, on_blob_done};
	struct read_of_blob *pending = g_new(struct read_of_blob, 1);
	*pending = (struct read_of_blob){
		.link.data = pending, .reads = reads, .read = *read, .lease = ref->lease};
	pending->timed = bandwidth_start(&holder_of(reads, ref->lease)->bandwidth,
					 MIN(read->rest, CHUNK_SIZE), clock_now());
	g_queue_push_tail_link(&reads->blob_reads, &pending->link);
	downloader_fetch(surrogate_list_downloader(reads->list, ref->lease), ref, read->urgent, &events,
			 pending);
}

/* Returns how long the pump should take, or 0 unless it is the quicker. */
static int64_t time_if_quicker(const struct staged_reads *reads, const struct pool_read *read, uint64_t lease)
{
	struct link *link = reads->parts.link;
	if (!link_is_up(link))
		return 0;
	const struct latency *latency = link_latency(link);
	struct source_speed surrogate = surrogate_speed(holder_of(reads, lease));
	struct source_speed pump = {
		.delay = latency_latest(latency),
		.rate = bandwidth_estimate(link_bandwidth(link), UPLINK_RATE, clock_now()),
		.queued = link_bandwidth(link)->in_flight};
	/* It must win by its latest delay, and by its usual one, which costs more to work out. */
	if (!pump_is_quicker(pump, surrogate, read->rest))
		return 0;
	pump.delay = MAX(pump.delay, latency_estimate(latency));
	return pump_is_quicker(pump, surrogate, read->rest) ? read_time(&pump, MIN(read->rest, CHUNK_SIZE))
							    : 0;
}

/* Starts the read if a confirmed ticket has its chunk, unless it sets *pump_time as pool_fetch does. */
static enum chunk_state start_read(struct staged_reads *reads, struct pool_read read, int64_t *pump_time)
{
	struct chunk_ref ref;
	enum chunk_state state =
		surrogate_list_find_chunk(reads->list, read.ino, read.chunk, read.rest, &ref);
	if (state == CHUNK_HAS_BLOB &&
	    !(pump_time && (*pump_time = time_if_quicker(reads, &read, ref.lease))))
		fetch_blob(reads, &read, &ref);
	if (state == CHUNK_IS_ZEROS) {
		size_t size = part_chunk_size(attr_of(reads, read.ino).size, read.chunk / PART_CHUNKS_MAX,
					      read.chunk % PART_CHUNKS_MAX);
		struct read_of_zeros pending = {read, g_bytes_new_take(g_malloc0(size), size)};
		loop_post(reads->parts.loop, deliver_zeros, g_memdup2(&pending, sizeof pending));
	}
	return state;
}

/* Starts the waiting reads. Those with no confirmed ticket fail, as do all without `reads`. */
static void release_waiting(struct part_confirmation *confirmation, struct staged_reads *reads)
{
	g_autoptr(GArray) waiting = g_steal_pointer(&confirmation->waiting);
	for (guint i = 0; i < waiting->len; i++) {
		struct pool_read read = g_array_index(waiting, struct pool_read, i);
		if (!reads || start_read(reads, read, NULL) <= CHUNK_UNCONFIRMED)
			read.events->done(read.context, NULL);
	}
}

static void on_digests(void *context, int error, const uint8_t *answer)
{
	g_autofree struct part_confirmation *confirmation = context;
	struct staged_reads *reads = confirmation->reads;
	if (!reads)
		return;
	g_queue_remove(&reads->confirmations, confirmation);
	if (!error) {
		struct part_digests digests = {0};
		for (unsigned i = 0; i < PART_CHUNKS_MAX; i++) {
			if (!confirmation->asked[i])
				continue;
			digests.known[i] = true;
			memcpy(digests.of[i], answer, CHUNK_DIGEST_SIZE);
			answer += CHUNK_DIGEST_SIZE;
		}
		tickets_confirm(reads->tickets, confirmation->ino, confirmation->size, confirmation->part,
				&digests);
		reads->changed(reads->context);
	}
	release_waiting(confirmation, reads);
}

/* An urgent read does not join a background query, which may be waiting behind others. */
static struct part_confirmation *find_confirmation(struct staged_reads *reads, const struct pool_read *read)
{
	uint64_t version = attr_of(reads, read->ino).version;
	for (GList *each = reads->confirmations.head; each; each = each->next) {
		struct part_confirmation *confirmation = each->data;
		if (confirmation->ino == read->ino && confirmation->version == version &&
		    confirmation->part == read->chunk / PART_CHUNKS_MAX &&
		    confirmation->asked[read->chunk % PART_CHUNKS_MAX] &&
		    confirmation->urgent >= read->urgent)
			return confirmation;
	}
	return NULL;
}

/* Marks the chunks that some unconfirmed ticket may still have right. */
static void find_candidates(struct db *db, struct part_confirmation *confirmation)
{
	g_autoptr(GArray) rows = ticket_rows_of_part(db, confirmation->ino, confirmation->part);
	TICKET_ROWS_EACH(row, rows) {
		struct staged_part staged;
		ticket_row_load(db, row, confirmation->part, &staged);
		for (unsigned i = 0; !staged.confirmed && i < PART_CHUNKS_MAX; i++)
			confirmation->asked[i] |= staged_part_may_hold(&staged, confirmation->size, i);
	}
}

/* Returns NULL if the read's own chunk has changed its length, since asking would then only delay it. */
static struct part_confirmation *start_confirmation(struct staged_reads *reads, const struct pool_read *read)
{
	struct attr attr = attr_of(reads, read->ino);
	struct part_confirmation draft = {reads,
					  read->ino,
					  attr.version,
					  attr.size,
					  read->chunk / PART_CHUNKS_MAX,
					  .urgent = read->urgent};
	find_candidates(reads->parts.db, &draft);
	if (!draft.asked[read->chunk % PART_CHUNKS_MAX])
		return NULL;
	struct file_range ranges[PART_CHUNKS_MAX];
	size_t count = 0;
	for (unsigned i = 0; i < PART_CHUNKS_MAX; i++)
		if (draft.asked[i])
			ranges[count++] = (struct file_range){
				draft.part * PART_SIZE + (uint64_t)i * CHUNK_SIZE, CHUNK_SIZE};
	draft.waiting = g_array_new(FALSE, FALSE, sizeof(struct pool_read));
	struct part_confirmation *confirmation = g_memdup2(&draft, sizeof draft);
	g_queue_push_tail(&reads->confirmations, confirmation);
	queries_get_digests(reads->parts.queries, read->ino, ranges, count, read->urgent, on_digests,
			    confirmation);
	return confirmation;
}

bool staged_reads_fetch(struct staged_reads *reads, const struct pool_read *wanted, int64_t *pump_time)
{
	struct pool_read read = *wanted;
	enum chunk_state state = start_read(reads, read, pump_time);
	if (state == CHUNK_HAS_BLOB)
		return !pump_time || !*pump_time;
	if (state <= CHUNK_UNCONFIRMED && reads->held) {
		g_array_append_val(reads->held, read);
		return true;
	}
	if (state == CHUNK_NOT_STAGED && spare_tickets_inherit(reads->spares, read.ino)) {
		reads->changed(reads->context);
		state = start_read(reads, read, NULL);
	}
	if (state != CHUNK_UNCONFIRMED || !queries_are_possible(reads->parts.queries))
		return state > CHUNK_UNCONFIRMED;
	struct part_confirmation *confirmation = find_confirmation(reads, &read);
	if (!confirmation)
		confirmation = start_confirmation(reads, &read);
	if (confirmation)
		g_array_append_val(confirmation->waiting, read);
	return confirmation;
}

static void release_held(struct staged_reads *reads, bool tries_again)
{
	g_autoptr(GArray) held = g_steal_pointer(&reads->held);
	for (guint i = 0; held && i < held->len; i++) {
		struct pool_read read = g_array_index(held, struct pool_read, i);
		if (!tries_again || !staged_reads_fetch(reads, &read, NULL))
			read.events->done(read.context, NULL);
	}
}

void staged_reads_hold(struct staged_reads *reads, bool holds)
{
	if (!holds)
		release_held(reads, true);
	else if (!reads->held)
		reads->held = g_array_new(FALSE, FALSE, sizeof(struct pool_read));
}

struct staged_reads *staged_reads_new(const struct pool_parts *parts, struct tickets *tickets,
				      struct spare_tickets *spares, struct surrogate_list *list,
				      task_fn changed, void *context)
{
	struct staged_reads *reads = g_new(struct staged_reads, 1);
	*reads = (struct staged_reads){*parts, tickets, spares, list, changed, .context = context};
	return reads;
}

void staged_reads_free(struct staged_reads *reads)
{
	release_held(reads, false);
	for (struct part_confirmation *confirmation;
	     (confirmation = g_queue_pop_head(&reads->confirmations));) {
		confirmation->reads = NULL;
		release_waiting(confirmation, NULL);
	}
	for (GList *link; (link = g_queue_pop_head_link(&reads->blob_reads));)
		((struct read_of_blob *)link->data)->reads = NULL;
	g_free(reads);
}
