#include "client-proxy/surrogates/placement_jobs.h"

#include <errno.h>

#define SAME_DISTANCE MILLISECOND /* within this, the surrogate that was added first counts as nearer */
#define RECOUNT_AFTER (300 * MILLISECOND)

enum { URGENT_WAITING_MAX = 256 };

struct placement_job {
	uint64_t ino, size;
	GList link; /* in `waiting` while its data is set */
	bool urgent;
	uint64_t next_part; /* each part before it has a ticket or an order */
	uint64_t reserved;  /* the most that its parts without tickets will cost */
	GSList *errands;
};

struct placement_jobs {
	struct placement_jobs_parts parts;
	GHashTable *jobs; /* by ino */
	GQueue waiting;	  /* jobs with parts still to order */
	uint64_t reserved, pending_bytes;
	uint64_t obstacle; /* a lease, or 0 */
	bool turned_away;  /* the planner is owed `ready` */
};

uint64_t placement_estimate(uint64_t size)
{
	uint64_t rest = size % CHUNK_SIZE;
	return size / CHUNK_SIZE * surrogate_charge(BLOB_MAX) +
	       (rest ? surrogate_charge(blob_size_max(rest)) : 0);
}

static struct holding holding_of(const struct placement_jobs *placement_jobs,
				 const struct surrogate *surrogate)
{
	return tickets_holding(placement_jobs->parts.tickets, surrogate->lease);
}

uint64_t placement_jobs_room(const struct placement_jobs *placement_jobs)
{
	uint64_t room = 0;
	for (guint i = 0; i < placement_jobs->parts.surrogates->len; i++) {
		const struct surrogate *surrogate = placement_jobs->parts.surrogates->pdata[i];
		room += holding_of(placement_jobs, surrogate).counted ? surrogate->terms.quota : 0;
	}
	return room;
}

uint64_t placement_jobs_used(const struct placement_jobs *placement_jobs)
{
	return tickets_totals(placement_jobs->parts.tickets).cost + placement_jobs->reserved;
}

bool placement_jobs_is_settled(const struct placement_jobs *placement_jobs)
{
	for (guint i = 0; i < placement_jobs->parts.surrogates->len; i++)
		if (((struct surrogate *)placement_jobs->parts.surrogates->pdata[i])->state ==
		    SURROGATE_CONNECTING)
			return false;
	return true;
}

struct placement_totals placement_jobs_totals(const struct placement_jobs *placement_jobs)
{
	struct ticket_totals staged = tickets_totals(placement_jobs->parts.tickets);
	return (struct placement_totals){staged.files, staged.bytes, g_hash_table_size(placement_jobs->jobs),
					 placement_jobs->pending_bytes};
}

bool placement_jobs_is_pending(const struct placement_jobs *placement_jobs, uint64_t ino)
{
	return g_hash_table_contains(placement_jobs->jobs, &ino);
}

const struct surrogate *placement_jobs_obstacle(const struct placement_jobs *placement_jobs)
{
	return placement_jobs->waiting.length
		       ? surrogate_with_lease(placement_jobs->parts.surrogates, placement_jobs->obstacle)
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
static struct surrogate *choose(const struct placement_jobs *placement_jobs, uint64_t cost)
{
	struct surrogate *best = NULL;
	for (guint i = 0; i < placement_jobs->parts.surrogates->len; i++) {
		struct surrogate *surrogate = placement_jobs->parts.surrogates->pdata[i];
		struct holding holding = holding_of(placement_jobs, surrogate);
		if (holding.counted && holding.cost + cost <= surrogate->terms.quota &&
		    is_better(surrogate, best))
			best = surrogate;
	}
	return best;
}

static bool takes_now(const struct placement_jobs *placement_jobs, const struct surrogate *surrogate,
		      uint64_t cost)
{
	struct holding holding = holding_of(placement_jobs, surrogate);
	uint64_t ordered = orders_cost(placement_jobs->parts.orders, surrogate->lease);
	return surrogate->state == SURROGATE_ACTIVE && !surrogate->paused && !surrogate->listing &&
	       holding.cost + holding.unwanted + ordered + cost <= surrogate->terms.quota;
}

static void reserve(struct placement_jobs *placement_jobs, struct placement_job *job,
		    uint64_t unticketed_bytes)
{
	placement_jobs->reserved -= job->reserved;
	job->reserved = placement_estimate(unticketed_bytes);
	placement_jobs->reserved += job->reserved;
}

static void start_waiting(struct placement_jobs *placement_jobs, struct placement_job *job, bool first)
{
	if (job->link.data)
		return;
	job->link.data = job;
	GList *behind = first || job->urgent ? placement_jobs->waiting.head : NULL;
	while (behind && ((struct placement_job *)behind->data)->urgent)
		behind = behind->next;
	g_queue_insert_before_link(&placement_jobs->waiting, behind, &job->link);
}

static void stop_waiting(struct placement_jobs *placement_jobs, struct placement_job *job)
{
	if (g_steal_pointer(&job->link.data))
		g_queue_unlink(&placement_jobs->waiting, &job->link);
}

static void free_job(void *job)
{
	g_slist_free(((struct placement_job *)job)->errands);
	g_free(job);
}

static void end_job(struct placement_jobs *placement_jobs, struct placement_job *job)
{
	for (GSList *each = job->errands; each; each = each->next)
		orders_cancel(placement_jobs->parts.orders, each->data);
	stop_waiting(placement_jobs, job);
	reserve(placement_jobs, job, 0);
	placement_jobs->pending_bytes -= job->size;
	g_hash_table_remove(placement_jobs->jobs, &job->ino);
}

static void fail_job(struct placement_jobs *placement_jobs, struct placement_job *job, int error)
{
	tickets_drop(placement_jobs->parts.tickets, job->ino);
	event_queue_add(placement_jobs->parts.event_queue, NOTICE_FAILED, job->ino, error);
	end_job(placement_jobs, job);
}

/* Ends the job if the file is whole. Otherwise, once it has nothing else to do, it looks for gaps. */
static void take_stock(struct placement_jobs *placement_jobs, struct placement_job *job)
{
	struct coverage coverage = tickets_coverage(placement_jobs->parts.tickets, job->ino);
	if (coverage.whole) {
		event_queue_add(placement_jobs->parts.event_queue, NOTICE_STAGED, job->ino, 0);
		end_job(placement_jobs, job);
		return;
	}
	reserve(placement_jobs, job, job->size - MIN(coverage.bytes, job->size));
	if (!job->errands && !job->link.data) {
		job->next_part = 0;
		start_waiting(placement_jobs, job, true);
	}
}

static bool needs_order(struct placement_jobs *placement_jobs, const struct placement_job *job, uint64_t part)
{
	for (GSList *each = job->errands; each; each = each->next)
		if (((const struct sent_order *)each->data)->part == part)
			return false;
	return !tickets_cover_part(placement_jobs->parts.tickets, job->ino, part);
}

/* The path and version are looked up for each part, since a rename changes both and not the content. */
static void order_part(struct placement_jobs *placement_jobs, struct placement_job *job,
		       struct surrogate *surrogate, uint64_t cost)
{
	struct attr attr;
	g_autofree char *path = mirror_path(placement_jobs->parts.db, job->ino);
	if (!path || !mirror_attr(placement_jobs->parts.db, job->ino, &attr) || attr.size != job->size ||
	    !attr.version) {
		fail_job(placement_jobs, job, -ESTALE);
		return;
	}
	if (strlen(path) > PATH_LENGTH_MAX) {
		fail_job(placement_jobs, job, -ENAMETOOLONG);
		return;
	}
	struct order order = {.urgent = job->urgent,
			      .path = path,
			      .id = attr.id,
			      .version = attr.version,
			      .size = job->size,
			      .part = job->next_part++};
	const struct sent_order *errand =
		orders_place(placement_jobs->parts.orders, surrogate, &order, job->ino, cost);
	job->errands = g_slist_prepend(job->errands, (void *)errand);
	surrogate_touch(surrogate);
}

/* Takes one step with the first job that waits. False if it has to wait on. */
static bool advance(struct placement_jobs *placement_jobs, struct placement_job *job)
{
	bool from_start = !job->next_part;
	while (job->next_part < part_count(job->size) && !needs_order(placement_jobs, job, job->next_part))
		job->next_part++;
	if (job->next_part == part_count(job->size)) {
		stop_waiting(placement_jobs, job);
		if (job->errands)
			return true;
		if (from_start && !tickets_coverage(placement_jobs->parts.tickets, job->ino).whole)
			placement_jobs_outdate(placement_jobs,
					       job->ino); /* its tickets are for a file of another size */
		else
			take_stock(placement_jobs, job);
		return true;
	}
	if (!placement_jobs_is_settled(placement_jobs))
		return false;
	uint64_t cost = placement_estimate(part_bytes(job->size, job->next_part));
	struct surrogate *surrogate = choose(placement_jobs, cost);
	if (!surrogate) {
		fail_job(placement_jobs, job, placement_jobs_room(placement_jobs) ? -ENOSPC : -EAGAIN);
		return true;
	}
	placement_jobs->obstacle = surrogate_ails(surrogate) ? surrogate->lease : 0;
	if (!takes_now(placement_jobs, surrogate, cost) ||
	    !orders_may_place(placement_jobs->parts.orders, job->urgent))
		return false;
	order_part(placement_jobs, job, surrogate, cost);
	return true;
}

static bool accepts(const struct placement_jobs *placement_jobs, bool urgent)
{
	return placement_jobs->waiting.length < (urgent ? URGENT_WAITING_MAX : 1) &&
	       orders_may_place(placement_jobs->parts.orders, urgent) &&
	       placement_jobs_is_settled(placement_jobs) && placement_jobs_room(placement_jobs);
}

void placement_jobs_review(struct placement_jobs *placement_jobs)
{
	while (placement_jobs->waiting.head && advance(placement_jobs, placement_jobs->waiting.head->data))
		continue;
	if (placement_jobs->turned_away && accepts(placement_jobs, false)) {
		placement_jobs->turned_away = false;
		event_queue_ready(placement_jobs->parts.event_queue);
	}
}

static bool fits(const struct placement_jobs *placement_jobs, uint64_t bytes)
{
	return placement_jobs_used(placement_jobs) + placement_estimate(bytes) <=
		       placement_jobs_room(placement_jobs) &&
	       choose(placement_jobs, placement_estimate(MIN(bytes, PART_SIZE)));
}

/* Half-staged files are kept, so that staging can resume, until their room is needed. */
static void drop_fragments(struct placement_jobs *placement_jobs, uint64_t except)
{
	g_autoptr(GArray) fragments = tickets_take_fragments(placement_jobs->parts.tickets);
	for (guint i = 0; i < fragments->len; i++) {
		uint64_t ino = g_array_index(fragments, uint64_t, i);
		if (ino != except && !placement_jobs_is_pending(placement_jobs, ino) &&
		    !tickets_coverage(placement_jobs->parts.tickets, ino).whole)
			tickets_drop(placement_jobs->parts.tickets, ino);
	}
}

int placement_jobs_stage(struct placement_jobs *placement_jobs, uint64_t ino, bool urgent)
{
	struct attr attr;
	if (!mirror_attr(placement_jobs->parts.db, ino, &attr) || !S_ISREG(attr.mode))
		return -ENOENT;
	struct coverage coverage = tickets_coverage(placement_jobs->parts.tickets, ino);
	if (!attr.size || coverage.whole || placement_jobs_is_pending(placement_jobs, ino))
		return -EALREADY;
	if (!accepts(placement_jobs, urgent)) {
		placement_jobs->turned_away = true;
		return -EAGAIN;
	}
	uint64_t bytes = attr.size - MIN(coverage.bytes, attr.size);
	if (!fits(placement_jobs, bytes)) {
		drop_fragments(placement_jobs, ino);
		if (!fits(placement_jobs, bytes))
			return -ENOSPC;
	}
	struct placement_job *job = g_new(struct placement_job, 1);
	*job = (struct placement_job){.ino = ino, .size = attr.size, .urgent = urgent};
	g_hash_table_insert(placement_jobs->jobs, &job->ino, job);
	placement_jobs->pending_bytes += job->size;
	reserve(placement_jobs, job, bytes);
	start_waiting(placement_jobs, job, false);
	placement_jobs_review(placement_jobs);
	return 0;
}

void placement_jobs_drop(struct placement_jobs *placement_jobs, uint64_t ino)
{
	struct placement_job *job = g_hash_table_lookup(placement_jobs->jobs, &ino);
	if (job)
		end_job(placement_jobs, job);
	tickets_drop(placement_jobs->parts.tickets, ino);
	event_queue_withdraw(placement_jobs->parts.event_queue, ino);
}

bool placement_jobs_outdate(struct placement_jobs *placement_jobs, uint64_t ino)
{
	bool had_tickets = tickets_outdate(placement_jobs->parts.tickets, ino);
	struct placement_job *job = g_hash_table_lookup(placement_jobs->jobs, &ino);
	if (job)
		fail_job(placement_jobs, job, -ESTALE);
	return had_tickets || job;
}

static void judge_surrogate(struct placement_jobs *placement_jobs, uint64_t lease,
			    const struct ticket *ticket)
{
	struct surrogate *surrogate = surrogate_with_lease(placement_jobs->parts.surrogates, lease);
	if (!surrogate)
		return;
	surrogate_touch(surrogate);
	if (ticket->outcome == TICKET_GOOD)
		surrogate_stored(surrogate);
	else if (ticket->outcome == TICKET_UPLOAD_FAILED)
		surrogate_did_not_store(surrogate, g_strerror((int)ticket->error));
	/* Its own count of blobs will show whether it has kept what it acknowledged, and nothing else. */
	if (!orders_cost(placement_jobs->parts.orders, lease))
		surrogate_check(surrogate, surrogate->paused ? 0 : RECOUNT_AFTER);
}

void placement_jobs_take_ticket(struct placement_jobs *placement_jobs, const struct sent_order *errand,
				const struct ticket *ticket)
{
	judge_surrogate(placement_jobs, errand->lease, ticket);
	struct placement_job *job =
		errand->cancelled ? NULL : g_hash_table_lookup(placement_jobs->jobs, &errand->ino);
	struct attr attr;
	bool current = job && mirror_attr(placement_jobs->parts.db, job->ino, &attr) &&
		       attr.version == errand->version;
	if (current && ticket->outcome == TICKET_GOOD)
		tickets_add(placement_jobs->parts.tickets, errand->lease, job->ino, job->size, errand->part,
			    ticket);
	else
		tickets_discard(placement_jobs->parts.tickets, errand->lease, ticket->names, ticket->count);
	if (!job)
		return;
	job->errands = g_slist_remove(job->errands, errand);
	if (current && ticket->outcome == TICKET_READ_FAILED) {
		fail_job(placement_jobs, job, ticket->error == EHOSTDOWN ? -EAGAIN : -(int)ticket->error);
		return;
	}
	if (!current || ticket->outcome != TICKET_GOOD) {
		job->next_part = MIN(job->next_part, errand->part);
		start_waiting(placement_jobs, job, true);
	}
	take_stock(placement_jobs, job);
}

struct placement_jobs *placement_jobs_new(const struct placement_jobs_parts *parts)
{
	struct placement_jobs *placement_jobs = g_new0(struct placement_jobs, 1);
	placement_jobs->parts = *parts;
	placement_jobs->jobs = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_job);
	return placement_jobs;
}

void placement_jobs_free(struct placement_jobs *placement_jobs)
{
	g_hash_table_unref(placement_jobs->jobs);
	g_free(placement_jobs);
}
