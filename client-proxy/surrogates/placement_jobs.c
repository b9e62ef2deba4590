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
	GSList *sent_orders;
};

struct placement_jobs {
	struct placement_jobs_parts parts;
	GHashTable *by_ino;
	GQueue waiting; /* jobs with parts still to order */
	uint64_t reserved, pending_bytes;
	uint64_t blocker; /* the lease of the degraded surrogate last chosen, or 0 */
	bool owes_ready;  /* a file was refused with -EAGAIN, so a `ready` event must follow */
};

uint64_t placement_estimate(uint64_t size)
{
	uint64_t rest = size % CHUNK_SIZE;
	return size / CHUNK_SIZE * surrogate_charge(BLOB_MAX) +
	       (rest ? surrogate_charge(blob_size_max(rest)) : 0);
}

static struct lease_usage usage_of(const struct placement_jobs *jobs, const struct surrogate *surrogate)
{
	return tickets_usage(jobs->parts.tickets, surrogate->lease);
}

uint64_t placement_jobs_room(const struct placement_jobs *jobs)
{
	uint64_t room = 0;
	for (guint i = 0; i < jobs->parts.surrogates->len; i++) {
		const struct surrogate *surrogate = jobs->parts.surrogates->pdata[i];
		room += usage_of(jobs, surrogate).counted ? surrogate->terms.quota : 0;
	}
	return room;
}

uint64_t placement_jobs_used(const struct placement_jobs *jobs)
{
	return tickets_totals(jobs->parts.tickets).cost + jobs->reserved;
}

bool placement_jobs_room_is_known(const struct placement_jobs *jobs)
{
	for (guint i = 0; i < jobs->parts.surrogates->len; i++)
		if (((struct surrogate *)jobs->parts.surrogates->pdata[i])->state == SURROGATE_CONNECTING)
			return false;
	return true;
}

struct placement_totals placement_jobs_totals(const struct placement_jobs *jobs)
{
	struct ticket_totals staged = tickets_totals(jobs->parts.tickets);
	return (struct placement_totals){staged.files, staged.bytes, g_hash_table_size(jobs->by_ino),
					 jobs->pending_bytes};
}

bool placement_jobs_is_pending(const struct placement_jobs *jobs, uint64_t ino)
{
	return g_hash_table_contains(jobs->by_ino, &ino);
}

const struct surrogate *placement_jobs_blocker(const struct placement_jobs *jobs)
{
	return jobs->waiting.length ? surrogate_with_lease(jobs->parts.surrogates, jobs->blocker) : NULL;
}

static bool is_better(const struct surrogate *surrogate, const struct surrogate *best)
{
	if (!best || surrogate_is_degraded(surrogate) != surrogate_is_degraded(best))
		return !best || surrogate_is_degraded(best);
	return surrogate_distance(surrogate) < surrogate_distance(best) - SAME_DISTANCE;
}

/*
 * Returns the nearest surrogate that has room, preferring healthy ones. Orders in flight are not counted:
 * most cost less than their estimate, so it is better to wait for them than to use a farther surrogate.
 */
static struct surrogate *choose(const struct placement_jobs *jobs, uint64_t cost)
{
	struct surrogate *best = NULL;
	for (guint i = 0; i < jobs->parts.surrogates->len; i++) {
		struct surrogate *surrogate = jobs->parts.surrogates->pdata[i];
		struct lease_usage usage = usage_of(jobs, surrogate);
		if (usage.counted && usage.cost + cost <= surrogate->terms.quota &&
		    is_better(surrogate, best))
			best = surrogate;
	}
	return best;
}

/* Whether it can take an order now. Unlike `choose`, this counts orders in flight and unwanted blobs. */
static bool takes_now(const struct placement_jobs *jobs, const struct surrogate *surrogate, uint64_t cost)
{
	struct lease_usage usage = usage_of(jobs, surrogate);
	uint64_t ordered = orders_cost(jobs->parts.orders, surrogate->lease);
	return surrogate->state == SURROGATE_ACTIVE && !surrogate->paused && !surrogate->listing &&
	       usage.cost + usage.unwanted + ordered + cost <= surrogate->terms.quota;
}

static void reserve(struct placement_jobs *jobs, struct placement_job *job, uint64_t unticketed_bytes)
{
	jobs->reserved -= job->reserved;
	job->reserved = placement_estimate(unticketed_bytes);
	jobs->reserved += job->reserved;
}

static void start_waiting(struct placement_jobs *jobs, struct placement_job *job, bool first)
{
	if (job->link.data)
		return;
	job->link.data = job;
	GList *behind = first || job->urgent ? jobs->waiting.head : NULL;
	while (behind && ((struct placement_job *)behind->data)->urgent)
		behind = behind->next;
	g_queue_insert_before_link(&jobs->waiting, behind, &job->link);
}

static void stop_waiting(struct placement_jobs *jobs, struct placement_job *job)
{
	if (g_steal_pointer(&job->link.data))
		g_queue_unlink(&jobs->waiting, &job->link);
}

static void free_job(void *job)
{
	g_slist_free(((struct placement_job *)job)->sent_orders);
	g_free(job);
}

static void end_job(struct placement_jobs *jobs, struct placement_job *job)
{
	for (GSList *each = job->sent_orders; each; each = each->next)
		orders_cancel(jobs->parts.orders, each->data);
	stop_waiting(jobs, job);
	reserve(jobs, job, 0);
	jobs->pending_bytes -= job->size;
	g_hash_table_remove(jobs->by_ino, &job->ino);
}

static void fail_job(struct placement_jobs *jobs, struct placement_job *job, int error)
{
	tickets_drop(jobs->parts.tickets, job->ino);
	event_queue_add(jobs->parts.event_queue, PLACEMENT_FAILED, job->ino, error);
	end_job(jobs, job);
}

/* Ends the job if the file is fully staged. If not, and the job is idle, queues it to find missing parts. */
static void check_progress(struct placement_jobs *jobs, struct placement_job *job)
{
	struct coverage coverage = tickets_coverage(jobs->parts.tickets, job->ino);
	if (coverage.whole) {
		event_queue_add(jobs->parts.event_queue, PLACEMENT_STAGED, job->ino, 0);
		end_job(jobs, job);
		return;
	}
	reserve(jobs, job, job->size - MIN(coverage.bytes, job->size));
	if (!job->sent_orders && !job->link.data) {
		job->next_part = 0;
		start_waiting(jobs, job, true);
	}
}

static bool needs_order(struct placement_jobs *jobs, const struct placement_job *job, uint64_t part)
{
	for (GSList *each = job->sent_orders; each; each = each->next)
		if (((const struct sent_order *)each->data)->part == part)
			return false;
	return !tickets_cover_part(jobs->parts.tickets, job->ino, part);
}

/* The path and version are looked up for each part, since a rename changes both and not the content. */
static void order_part(struct placement_jobs *jobs, struct placement_job *job, struct surrogate *surrogate,
		       uint64_t cost)
{
	struct attr attr;
	g_autofree char *path = mirror_path(jobs->parts.db, job->ino);
	if (!path || !mirror_attr(jobs->parts.db, job->ino, &attr) || attr.size != job->size ||
	    !attr.version) {
		fail_job(jobs, job, -ESTALE);
		return;
	}
	if (strlen(path) > PATH_LENGTH_MAX) {
		fail_job(jobs, job, -ENAMETOOLONG);
		return;
	}
	struct order order = {.urgent = job->urgent,
			      .path = path,
			      .id = attr.id,
			      .version = attr.version,
			      .size = job->size,
			      .part = job->next_part++};
	const struct sent_order *sent = orders_place(jobs->parts.orders, surrogate, &order, job->ino, cost);
	job->sent_orders = g_slist_prepend(job->sent_orders, (void *)sent);
	surrogate_invalidate_terms(surrogate);
}

/* Takes one step with the first waiting job. Returns false if the job has to keep waiting. */
static bool advance(struct placement_jobs *jobs, struct placement_job *job)
{
	bool from_start = !job->next_part;
	while (job->next_part < part_count(job->size) && !needs_order(jobs, job, job->next_part))
		job->next_part++;
	if (job->next_part == part_count(job->size)) {
		stop_waiting(jobs, job);
		if (job->sent_orders)
			return true;
		if (from_start && !tickets_coverage(jobs->parts.tickets, job->ino).whole)
			placement_jobs_outdate(jobs,
					       job->ino); /* its tickets are for a file of another size */
		else
			check_progress(jobs, job);
		return true;
	}
	if (!placement_jobs_room_is_known(jobs))
		return false;
	uint64_t cost = placement_estimate(part_bytes(job->size, job->next_part));
	struct surrogate *surrogate = choose(jobs, cost);
	if (!surrogate) {
		fail_job(jobs, job, placement_jobs_room(jobs) ? -ENOSPC : -EAGAIN);
		return true;
	}
	jobs->blocker = surrogate_is_degraded(surrogate) ? surrogate->lease : 0;
	if (!takes_now(jobs, surrogate, cost) || !orders_may_place(jobs->parts.orders, job->urgent))
		return false;
	order_part(jobs, job, surrogate, cost);
	return true;
}

static bool accepts(const struct placement_jobs *jobs, bool urgent)
{
	return jobs->waiting.length < (urgent ? URGENT_WAITING_MAX : 1) &&
	       orders_may_place(jobs->parts.orders, urgent) && placement_jobs_room_is_known(jobs) &&
	       placement_jobs_room(jobs);
}

void placement_jobs_review(struct placement_jobs *jobs)
{
	while (jobs->waiting.head && advance(jobs, jobs->waiting.head->data))
		continue;
	if (jobs->owes_ready && accepts(jobs, false)) {
		jobs->owes_ready = false;
		event_queue_ready(jobs->parts.event_queue);
	}
}

static bool fits(const struct placement_jobs *jobs, uint64_t bytes)
{
	return placement_jobs_used(jobs) + placement_estimate(bytes) <= placement_jobs_room(jobs) &&
	       choose(jobs, placement_estimate(MIN(bytes, PART_SIZE)));
}

/* Half-staged files are kept, so that staging can resume, until their room is needed. */
static void drop_partial_files(struct placement_jobs *jobs, uint64_t except)
{
	g_autoptr(GArray) partial_files = tickets_take_partial_files(jobs->parts.tickets);
	for (guint i = 0; i < partial_files->len; i++) {
		uint64_t ino = g_array_index(partial_files, uint64_t, i);
		if (ino != except && !placement_jobs_is_pending(jobs, ino) &&
		    !tickets_coverage(jobs->parts.tickets, ino).whole)
			tickets_drop(jobs->parts.tickets, ino);
	}
}

int placement_jobs_stage(struct placement_jobs *jobs, uint64_t ino, bool urgent)
{
	struct attr attr;
	if (!mirror_attr(jobs->parts.db, ino, &attr) || !S_ISREG(attr.mode))
		return -ENOENT;
	struct coverage coverage = tickets_coverage(jobs->parts.tickets, ino);
	if (!attr.size || coverage.whole || placement_jobs_is_pending(jobs, ino))
		return -EALREADY;
	if (!accepts(jobs, urgent)) {
		jobs->owes_ready = true;
		return -EAGAIN;
	}
	uint64_t bytes = attr.size - MIN(coverage.bytes, attr.size);
	if (!fits(jobs, bytes)) {
		drop_partial_files(jobs, ino);
		if (!fits(jobs, bytes))
			return -ENOSPC;
	}
	struct placement_job *job = g_new(struct placement_job, 1);
	*job = (struct placement_job){.ino = ino, .size = attr.size, .urgent = urgent};
	g_hash_table_insert(jobs->by_ino, &job->ino, job);
	jobs->pending_bytes += job->size;
	reserve(jobs, job, bytes);
	start_waiting(jobs, job, false);
	placement_jobs_review(jobs);
	return 0;
}

void placement_jobs_drop(struct placement_jobs *jobs, uint64_t ino)
{
	struct placement_job *job = g_hash_table_lookup(jobs->by_ino, &ino);
	if (job)
		end_job(jobs, job);
	tickets_drop(jobs->parts.tickets, ino);
	event_queue_withdraw(jobs->parts.event_queue, ino);
}

bool placement_jobs_outdate(struct placement_jobs *jobs, uint64_t ino)
{
	bool had_tickets = tickets_outdate(jobs->parts.tickets, ino);
	struct placement_job *job = g_hash_table_lookup(jobs->by_ino, &ino);
	if (job)
		fail_job(jobs, job, -ESTALE);
	return had_tickets || job;
}

/* Updates the surrogate's health from the outcome of an order. */
static void record_outcome(struct placement_jobs *jobs, uint64_t lease, const struct ticket *ticket)
{
	struct surrogate *surrogate = surrogate_with_lease(jobs->parts.surrogates, lease);
	if (!surrogate)
		return;
	surrogate_invalidate_terms(surrogate);
	if (ticket->outcome == TICKET_GOOD)
		surrogate_upload_succeeded(surrogate);
	else if (ticket->outcome == TICKET_UPLOAD_FAILED)
		surrogate_upload_failed(surrogate, g_strerror((int)ticket->error));
	/* Renew after the last order. The reply's count of blobs shows whether it holds what it should. */
	if (!orders_cost(jobs->parts.orders, lease))
		surrogate_renew_within(surrogate, surrogate->paused ? 0 : RECOUNT_AFTER);
}

void placement_jobs_take_ticket(struct placement_jobs *jobs, const struct sent_order *sent,
				const struct ticket *ticket)
{
	record_outcome(jobs, sent->lease, ticket);
	struct placement_job *job = sent->cancelled ? NULL : g_hash_table_lookup(jobs->by_ino, &sent->ino);
	struct attr attr;
	bool current = job && mirror_attr(jobs->parts.db, job->ino, &attr) && attr.version == sent->version;
	if (current && ticket->outcome == TICKET_GOOD)
		tickets_add(jobs->parts.tickets, sent->lease, job->ino, job->size, sent->part, ticket);
	else
		tickets_discard(jobs->parts.tickets, sent->lease, ticket->names, ticket->count);
	if (!job)
		return;
	job->sent_orders = g_slist_remove(job->sent_orders, sent);
	if (current && ticket->outcome == TICKET_READ_FAILED) {
		fail_job(jobs, job, ticket->error == EHOSTDOWN ? -EAGAIN : -(int)ticket->error);
		return;
	}
	if (!current || ticket->outcome != TICKET_GOOD) {
		job->next_part = MIN(job->next_part, sent->part);
		start_waiting(jobs, job, true);
	}
	check_progress(jobs, job);
}

struct placement_jobs *placement_jobs_new(const struct placement_jobs_parts *parts)
{
	struct placement_jobs *jobs = g_new0(struct placement_jobs, 1);
	jobs->parts = *parts;
	jobs->by_ino = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_job);
	return jobs;
}

void placement_jobs_free(struct placement_jobs *jobs)
{
	g_hash_table_unref(jobs->by_ino);
	g_free(jobs);
}
