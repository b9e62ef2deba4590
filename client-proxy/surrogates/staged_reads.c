#include "client-proxy/surrogates/staged_reads.h"

#include <string.h>

struct staged_reads {
	struct pool_parts parts;
	struct tickets *tickets;
	struct spare_tickets *spares;
	struct surrogate_list *list;
	task_fn changed;
	void *context;
	GQueue confirmations;
	GArray *held; /* of struct staged_read; NULL unless reads are being held */
};

struct staged_read {
	uint64_t ino, chunk;
	bool urgent;
	const struct fetch_events *events;
	void *context;
	GBytes *zeros;
};

/* A query for the digests of one part, and the reads that wait for it. */
struct part_confirmation {
	struct staged_reads *reads; /* NULL once that is freed */
	uint64_t ino, version, size, part;
	bool urgent;
	bool asked[PART_CHUNKS_MAX];
	GArray *waiting; /* of struct staged_read */
};

static struct attr attr_of(const struct staged_reads *reads, uint64_t ino)
{
	struct attr attr;
	return mirror_attr(reads->parts.db, ino, &attr) ? attr : (struct attr){0};
}

static void deliver_zeros(void *context)
{
	g_autofree struct staged_read *read = context;
	read->events->done(read->context, read->zeros);
}

/* Starts the read if a confirmed ticket has its chunk. */
static enum chunk_state start_read(struct staged_reads *reads, struct staged_read read)
{
	struct chunk_ref ref;
	enum chunk_state state = surrogate_list_find_chunk(reads->list, read.ino, read.chunk, &ref);
	if (state == CHUNK_HAS_BLOB)
		downloader_fetch(surrogate_list_downloader(reads->list, ref.lease), &ref, read.urgent,
				 read.events, read.context);
	if (state == CHUNK_IS_ZEROS) {
		size_t size = part_chunk_size(attr_of(reads, read.ino).size, read.chunk / PART_CHUNKS_MAX,
					      read.chunk % PART_CHUNKS_MAX);
		read.zeros = g_bytes_new_take(g_malloc0(size), size);
		loop_post(reads->parts.loop, deliver_zeros, g_memdup2(&read, sizeof read));
	}
	return state;
}

/* Starts the waiting reads. Those with no confirmed ticket fail, as do all without `reads`. */
static void release_waiting(struct part_confirmation *confirmation, struct staged_reads *reads)
{
	g_autoptr(GArray) waiting = g_steal_pointer(&confirmation->waiting);
	for (guint i = 0; i < waiting->len; i++) {
		struct staged_read read = g_array_index(waiting, struct staged_read, i);
		if (!reads || start_read(reads, read) <= CHUNK_UNCONFIRMED)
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
static struct part_confirmation *find_confirmation(struct staged_reads *reads, const struct staged_read *read)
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
static struct part_confirmation *start_confirmation(struct staged_reads *reads,
						    const struct staged_read *read)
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
	draft.waiting = g_array_new(FALSE, FALSE, sizeof(struct staged_read));
	struct part_confirmation *confirmation = g_memdup2(&draft, sizeof draft);
	g_queue_push_tail(&reads->confirmations, confirmation);
	queries_get_digests(reads->parts.queries, read->ino, ranges, count, read->urgent, on_digests,
			    confirmation);
	return confirmation;
}

bool staged_reads_fetch(struct staged_reads *reads, uint64_t ino, uint64_t chunk, bool urgent,
			const struct fetch_events *events, void *context)
{
	struct staged_read read = {ino, chunk, urgent, events, context, NULL};
	enum chunk_state state = start_read(reads, read);
	if (state <= CHUNK_UNCONFIRMED && reads->held) {
		g_array_append_val(reads->held, read);
		return true;
	}
	if (state == CHUNK_NOT_STAGED && spare_tickets_inherit(reads->spares, ino)) {
		reads->changed(reads->context);
		state = start_read(reads, read);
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
		struct staged_read read = g_array_index(held, struct staged_read, i);
		if (!tries_again ||
		    !staged_reads_fetch(reads, read.ino, read.chunk, read.urgent, read.events, read.context))
			read.events->done(read.context, NULL);
	}
}

void staged_reads_hold(struct staged_reads *reads, bool holds)
{
	if (!holds)
		release_held(reads, true);
	else if (!reads->held)
		reads->held = g_array_new(FALSE, FALSE, sizeof(struct staged_read));
}

struct staged_reads *staged_reads_new(const struct pool_parts *parts, struct tickets *tickets,
				      struct spare_tickets *spares, struct surrogate_list *list,
				      task_fn changed, void *context)
{
	struct staged_reads *reads = g_new(struct staged_reads, 1);
	*reads = (struct staged_reads){*parts, tickets, spares, list, changed, context, G_QUEUE_INIT, NULL};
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
	g_free(reads);
}
