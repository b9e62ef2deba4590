#include "client-proxy/surrogates/placement_jobs.h"

#include <errno.h>

#define SAME_DISTANCE MILLISECOND /* within this, the surrogate that was added first counts as nearer */
#define RECOUNT_AFTER (300 * MILLISECOND)

enum { URGENT_WAITING_MOST = 256 };

struct job {
	uint64_t ino, size;
	GList link; /* in `waiting` while its data is set */
	bool urgent;
	uint64_t next_part; /* each part before it has a ticket or an order */
	uint64_t reserved;  /* the most that its parts without tickets will cost */
	GSList *errands;
};

struct placer {
	struct placer_parts parts;
	GHashTable *jobs; /* by ino */
	GQueue waiting;	  /* jobs with parts still to order */
	uint64_t reserved, pending_bytes;
	uint64_t obstacle; /* a lease, or 0 */
	bool turned_away;  /* the planner is owed `ready` */
};

uint64_t placement_estimate(uint64_t size)
{
	uint64_t rest = size % CHUNK_SIZE;
	return size / CHUNK_SIZE * surrogate_charge(BLOB_MOST) +
	       (rest ? surrogate_charge(blob_size_most(rest)) : 0);
}

static struct holding holding_of(const struct placer *placer, const struct surrogate *surrogate)
{
	return tickets_holding(placer->parts.tickets, surrogate->lease);
}

uint64_t placer_room(const struct placer *placer)
{
	uint64_t room = 0;
	for (guint i = 0; i < placer->parts.surrogates->len; i++) {
		const struct surrogate *surrogate = placer->parts.surrogates->pdata[i];
		room += holding_of(placer, surrogate).counted ? surrogate->terms.quota : 0;
	}
	return room;
}

uint64_t placer_used(const struct placer *placer)
{
	return tickets_totals(placer->parts.tickets).cost + placer->reserved;
}

bool placer_is_settled(const struct placer *placer)
{
	for (guint i = 0; i < placer->parts.surrogates->len; i++)
		if (((struct surrogate *)placer->parts.surrogates->pdata[i])->state == SURROGATE_CONNECTING)
			return false;
	return true;
}

struct placement_totals placer_totals(const struct placer *placer)
{
	struct ticket_totals staged = tickets_totals(placer->parts.tickets);
	return (struct placement_totals){staged.files, staged.bytes, g_hash_table_size(placer->jobs),
					 placer->pending_bytes};
}

bool placer_is_pending(const struct placer *placer, uint64_t ino)
{
	return g_hash_table_contains(placer->jobs, &ino);
}

const struct surrogate *placer_obstacle(const struct placer *placer)
{
	return placer->waiting.length ? surrogate_with_lease(placer->parts.surrogates, placer->obstacle)
				      : NULL;
}

static bool is_better(const struct surrogate *surrogate, const struct surrogate *best)
{
	if (!best || surrogate_ails(surrogate) != surrogate_ails(best))
		return !best || surrogate_ails(best);
	return surrogate_distance(surrogate) < surrogate_distance(best) - SAME_DISTANCE;
}

/*
 * The nearest surrogate that has room, not counting orders: most cost less than their estimate, so it is
 * better to wait for them than to spill over too soon.
 */
static struct surrogate *choose(const struct placer *placer, uint64_t cost)
{
	struct surrogate *best = NULL;
	for (guint i = 0; i < placer->parts.surrogates->len; i++) {
		struct surrogate *surrogate = placer->parts.surrogates->pdata[i];
		struct holding holding = holding_of(placer, surrogate);
		if (holding.counted && holding.cost + cost <= surrogate->terms.quota &&
		    is_better(surrogate, best))
			best = surrogate;
	}
	return best;
}

static bool takes_now(const struct placer *placer, const struct surrogate *surrogate, uint64_t cost)
{
	struct holding holding = holding_of(placer, surrogate);
	uint64_t ordered = orders_cost(placer->parts.orders, surrogate->lease);
	return surrogate->state == SURROGATE_ACTIVE && !surrogate->paused && !surrogate->listing &&
	       holding.cost + holding.unwanted + ordered + cost <= surrogate->terms.quota;
}

static void reserve(struct placer *placer, struct job *job, uint64_t unticketed_bytes)
{
	placer->reserved -= job->reserved;
	job->reserved = placement_estimate(unticketed_bytes);
	placer->reserved += job->reserved;
}

static void start_waiting(struct placer *placer, struct job *job, bool first)
{
	if (job->link.data)
		return;
	job->link.data = job;
	GList *behind = first || job->urgent ? placer->waiting.head : NULL;
	while (behind && ((struct job *)behind->data)->urgent)
		behind = behind->next;
	g_queue_insert_before_link(&placer->waiting, behind, &job->link);
}

static void stop_waiting(struct placer *placer, struct job *job)
{
	if (g_steal_pointer(&job->link.data))
		g_queue_unlink(&placer->waiting, &job->link);
}

static void free_job(void *job)
{
	g_slist_free(((struct job *)job)->errands);
	g_free(job);
}

static void end_job(struct placer *placer, struct job *job)
{
	for (GSList *each = job->errands; each; each = each->next)
		orders_cancel(placer->parts.orders, each->data);
	stop_waiting(placer, job);
	reserve(placer, job, 0);
	placer->pending_bytes -= job->size;
	g_hash_table_remove(placer->jobs, &job->ino);
}

static void fail_job(struct placer *placer, struct job *job, int error)
{
	tickets_drop(placer->parts.tickets, job->ino);
	notices_add(placer->parts.notices, NOTICE_FAILED, job->ino, error);
	end_job(placer, job);
}

/* Ends the job if the file is whole. Otherwise, once it has nothing else to do, it looks for gaps. */
static void take_stock(struct placer *placer, struct job *job)
{
	struct coverage coverage = tickets_coverage(placer->parts.tickets, job->ino);
	if (coverage.whole) {
		notices_add(placer->parts.notices, NOTICE_STAGED, job->ino, 0);
		end_job(placer, job);
		return;
	}
	reserve(placer, job, job->size - MIN(coverage.bytes, job->size));
	if (!job->errands && !job->link.data) {
		job->next_part = 0;
		start_waiting(placer, job, true);
	}
}

static bool needs_order(struct placer *placer, const struct job *job, uint64_t part)
{
	for (GSList *each = job->errands; each; each = each->next)
		if (((const struct errand *)each->data)->part == part)
			return false;
	return !tickets_cover_part(placer->parts.tickets, job->ino, part);
}

/* The path and version are looked up for each part, since a rename changes both and not the content. */
static void order_part(struct placer *placer, struct job *job, struct surrogate *surrogate, uint64_t cost)
{
	struct attr attr;
	g_autofree char *path = mirror_path(placer->parts.db, job->ino);
	if (!path || !mirror_attr(placer->parts.db, job->ino, &attr) || attr.size != job->size ||
	    !attr.version) {
		fail_job(placer, job, -ESTALE);
		return;
	}
	if (strlen(path) > PATH_MOST) {
		fail_job(placer, job, -ENAMETOOLONG);
		return;
	}
	struct order order = {.urgent = job->urgent,
			      .path = path,
			      .id = attr.id,
			      .version = attr.version,
			      .size = job->size,
			      .part = job->next_part++};
	const struct errand *errand = orders_place(placer->parts.orders, surrogate, &order, job->ino, cost);
	job->errands = g_slist_prepend(job->errands, (void *)errand);
	surrogate_touch(surrogate);
}

/* Takes one step with the first job that waits. False if it has to wait on. */
static bool advance(struct placer *placer, struct job *job)
{
	bool from_start = !job->next_part;
	while (job->next_part < part_count(job->size) && !needs_order(placer, job, job->next_part))
		job->next_part++;
	if (job->next_part == part_count(job->size)) {
		stop_waiting(placer, job);
		if (job->errands)
			return true;
		if (from_start && !tickets_coverage(placer->parts.tickets, job->ino).whole)
			placer_outdate(placer, job->ino); /* its tickets are for a file of another size */
		else
			take_stock(placer, job);
		return true;
	}
	if (!placer_is_settled(placer))
		return false;
	uint64_t cost = placement_estimate(part_bytes(job->size, job->next_part));
	struct surrogate *surrogate = choose(placer, cost);
	if (!surrogate) {
		fail_job(placer, job, placer_room(placer) ? -ENOSPC : -EAGAIN);
		return true;
	}
	placer->obstacle = surrogate_ails(surrogate) ? surrogate->lease : 0;
	if (!takes_now(placer, surrogate, cost) || !orders_may_place(placer->parts.orders, job->urgent))
		return false;
	order_part(placer, job, surrogate, cost);
	return true;
}

static bool accepts(const struct placer *placer, bool urgent)
{
	return placer->waiting.length < (urgent ? URGENT_WAITING_MOST : 1) &&
	       orders_may_place(placer->parts.orders, urgent) && placer_is_settled(placer) &&
	       placer_room(placer);
}

void placer_review(struct placer *placer)
{
	while (placer->waiting.head && advance(placer, placer->waiting.head->data))
		continue;
	if (placer->turned_away && accepts(placer, false)) {
		placer->turned_away = false;
		notices_ready(placer->parts.notices);
	}
}

static bool fits(const struct placer *placer, uint64_t bytes)
{
	return placer_used(placer) + placement_estimate(bytes) <= placer_room(placer) &&
	       choose(placer, placement_estimate(MIN(bytes, PART_SIZE)));
}

/* Half-staged files are kept, so that staging can resume, until their room is needed. */
static void drop_fragments(struct placer *placer, uint64_t except)
{
	g_autoptr(GArray) fragments = tickets_take_fragments(placer->parts.tickets);
	for (guint i = 0; i < fragments->len; i++) {
		uint64_t ino = g_array_index(fragments, uint64_t, i);
		if (ino != except && !placer_is_pending(placer, ino) &&
		    !tickets_coverage(placer->parts.tickets, ino).whole)
			tickets_drop(placer->parts.tickets, ino);
	}
}

int placer_stage(struct placer *placer, uint64_t ino, bool urgent)
{
	struct attr attr;
	if (!mirror_attr(placer->parts.db, ino, &attr) || !S_ISREG(attr.mode))
		return -ENOENT;
	struct coverage coverage = tickets_coverage(placer->parts.tickets, ino);
	if (!attr.size || coverage.whole || placer_is_pending(placer, ino))
		return -EALREADY;
	if (!accepts(placer, urgent)) {
		placer->turned_away = true;
		return -EAGAIN;
	}
	uint64_t bytes = attr.size - MIN(coverage.bytes, attr.size);
	if (!fits(placer, bytes)) {
		drop_fragments(placer, ino);
		if (!fits(placer, bytes))
			return -ENOSPC;
	}
	struct job *job = g_new(struct job, 1);
	*job = (struct job){.ino = ino, .size = attr.size, .urgent = urgent};
	g_hash_table_insert(placer->jobs, &job->ino, job);
	placer->pending_bytes += job->size;
	reserve(placer, job, bytes);
	start_waiting(placer, job, false);
	placer_review(placer);
	return 0;
}

void placer_drop(struct placer *placer, uint64_t ino)
{
	struct job *job = g_hash_table_lookup(placer->jobs, &ino);
	if (job)
		end_job(placer, job);
	tickets_drop(placer->parts.tickets, ino);
	notices_withdraw(placer->parts.notices, ino);
}

bool placer_outdate(struct placer *placer, uint64_t ino)
{
	bool had_tickets = tickets_outdate(placer->parts.tickets, ino);
	struct job *job = g_hash_table_lookup(placer->jobs, &ino);
	if (job)
		fail_job(placer, job, -ESTALE);
	return had_tickets || job;
}

static void judge_surrogate(struct placer *placer, uint64_t lease, const struct ticket *ticket)
{
	struct surrogate *surrogate = surrogate_with_lease(placer->parts.surrogates, lease);
	if (!surrogate)
		return;
	surrogate_touch(surrogate);
	if (ticket->outcome == TICKET_GOOD)
		surrogate_stored(surrogate);
	else if (ticket->outcome == TICKET_UNSTORED)
		surrogate_did_not_store(surrogate, g_strerror((int)ticket->error));
	/* Its own count of blobs will show whether it has kept what it acknowledged, and nothing else. */
	if (!orders_cost(placer->parts.orders, lease))
		surrogate_check(surrogate, surrogate->paused ? 0 : RECOUNT_AFTER);
}

void placer_take_ticket(struct placer *placer, const struct errand *errand, const struct ticket *ticket)
{
	judge_surrogate(placer, errand->lease, ticket);
	struct job *job = errand->cancelled ? NULL : g_hash_table_lookup(placer->jobs, &errand->ino);
	struct attr attr;
	bool current =
		job && mirror_attr(placer->parts.db, job->ino, &attr) && attr.version == errand->version;
	if (current && ticket->outcome == TICKET_GOOD)
		tickets_add(placer->parts.tickets, errand->lease, job->ino, job->size, errand->part, ticket);
	else
		tickets_discard(placer->parts.tickets, errand->lease, ticket->names, ticket->count);
	if (!job)
		return;
	job->errands = g_slist_remove(job->errands, errand);
	if (current && ticket->outcome == TICKET_UNREAD) {
		fail_job(placer, job, ticket->error == EHOSTDOWN ? -EAGAIN : -(int)ticket->error);
		return;
	}
	if (!current || ticket->outcome != TICKET_GOOD) {
		job->next_part = MIN(job->next_part, errand->part);
		start_waiting(placer, job, true);
	}
	take_stock(placer, job);
}

struct placer *placer_new(const struct placer_parts *parts)
{
	struct placer *placer = g_new0(struct placer, 1);
	placer->parts = *parts;
	placer->jobs = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_job);
	return placer;
}

void placer_free(struct placer *placer)
{
	g_hash_table_unref(placer->jobs);
	g_free(placer);
}
