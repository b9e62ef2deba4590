#include "client-proxy/surrogates/placement_jobs.h"

#include <errno.h>

#include "client-proxy/surrogates/distance.h"
#include "client-proxy/surrogates/portions.h"

enum { URGENT_WAITING_MAX = 256 };

struct placement_job {
	uint64_t ino;
	struct attr attr; /* as it was at the start; only its size and blocks are used */
	GList link;	  /* in `waiting` while its data is set */
	bool urgent;
	bool checks_only, pump_only; /* as in struct wanted_part */
	uint64_t next_part;	     /* each part before it is covered or has an order */
	uint64_t reserved;	     /* what the rest of the file is expected to cost */
	GSList *sent_orders;
	struct file_portion *portion; /* NULL for the whole file */
	uint64_t bytes;		      /* that it set out to stage */
};

struct placement_jobs {
	struct part_plan_sources parts;
	struct spare_tickets *spares;
	struct event_queue *event_queue;
	GHashTable *by_ino;
	GQueue waiting; /* jobs with parts still to order */
	uint64_t reserved, pending_bytes;
	uint64_t blocker; /* the lease of the degraded surrogate last chosen, or 0 */
	bool spares_link;
	bool owes_ready; /* a file was refused with -EAGAIN, so a `ready` event must follow */
};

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
	for (guint i = 0; i < jobs->parts.surrogates->len; i++) {
		const struct surrogate *surrogate = jobs->parts.surrogates->pdata[i];
		if (surrogate->state == SURROGATE_CONNECTING || surrogate->left_to_pump)
			return false;
	}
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

static void reserve(struct placement_jobs *jobs, struct placement_job *job, uint64_t cost)
{
	jobs->reserved -= job->reserved;
	job->reserved = job->checks_only ? 0 : cost;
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

static void free_job(void *context)
{
	struct placement_job *job = context;
	g_slist_free(job->sent_orders);
	g_clear_pointer(&job->portion, portion_free);
	g_free(job);
}

static void end_job(struct placement_jobs *jobs, struct placement_job *job)
{
	for (GSList *each = job->sent_orders; each; each = each->next)
		orders_cancel(jobs->parts.orders, each->data);
	stop_waiting(jobs, job);
	reserve(jobs, job, 0);
	jobs->pending_bytes -= job->bytes;
	g_hash_table_remove(jobs->by_ino, &job->ino);
}

/*
 * After a change or an outage the file will probably be staged again, so its blobs are kept. A portion that
 * runs out of room stays as far as it got.
 */
static void fail_job(struct placement_jobs *jobs, struct placement_job *job, int error)
{
	if (job->checks_only || error == -ESTALE || error == -EAGAIN)
		spare_tickets_keep(jobs->spares, job->ino);
	else if (job->portion && error == -ENOSPC)
		spare_tickets_staged(jobs->spares, job->ino);
	else
		tickets_drop(jobs->parts.tickets, job->ino);
	if (!job->checks_only)
		event_queue_add(jobs->event_queue, PLACEMENT_FAILED, job->ino, error);
	end_job(jobs, job);
}

static uint64_t next_gap(const struct placement_jobs *jobs, const struct placement_job *job, uint64_t part)
{
	return portion_next_gap(job->portion, jobs->parts.tickets, job->ino, part);
}

/* Ends the job if the file is fully staged. If not, and the job is idle, queues it to find missing parts. */
static void check_progress(struct placement_jobs *jobs, struct placement_job *job)
{
	if (portion_is_staged(job->portion, jobs->parts.tickets, job->ino, job->attr.size)) {
		spare_tickets_staged(jobs->spares, job->ino);
		event_queue_staged(jobs->event_queue, job->ino, job->bytes);
		end_job(jobs, job);
		return;
	}
	reserve(jobs, job, portion_cost_of_rest(job->portion, jobs->parts.tickets, job->ino, &job->attr));
	if (job->sent_orders || job->link.data)
		return;
	if (job->checks_only) {
		fail_job(jobs, job, -ESTALE);
		return;
	}
	job->next_part = 0;
	start_waiting(jobs, job, true);
}

static bool is_ordered(const struct placement_job *job, uint64_t part)
{
	for (GSList *each = job->sent_orders; each; each = each->next)
		if (((const struct sent_order *)each->data)->part == part)
			return true;
	return false;
}

/* The path and version are looked up for each part, since a rename changes both and not the content. */
static void order_part(struct placement_jobs *jobs, struct placement_job *job, const struct part_plan *plan)
{
	struct attr attr;
	g_autofree char *path = mirror_path(jobs->parts.db, job->ino);
	if (!path || !mirror_attr(jobs->parts.db, job->ino, &attr) || attr.size != job->attr.size ||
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
			      .size = attr.size,
			      .part = job->next_part++};
	const struct sent_order *sent = orders_place(jobs->parts.orders, plan, &order, job->ino);
	job->sent_orders = g_slist_prepend(job->sent_orders, (void *)sent);
	surrogate_invalidate_terms(plan->surrogate);
}

/* Call when the job has no more parts to order. `from_start` says that it found none in the whole file. */
static void end_pass(struct placement_jobs *jobs, struct placement_job *job, bool from_start)
{
	stop_waiting(jobs, job);
	if (job->sent_orders)
		return;
	if (from_start && !portion_is_staged(job->portion, jobs->parts.tickets, job->ino, job->attr.size)) {
		tickets_drop_everywhere(jobs->parts.tickets,
					job->ino); /* they are for a file of another size */
		fail_job(jobs, job, -ESTALE);
	} else {
		check_progress(jobs, job);
	}
}

/* Takes one step with the first waiting job. Returns false if the job has to keep waiting. */
static bool advance(struct placement_jobs *jobs, struct placement_job *job)
{
	bool from_start = !job->next_part;
	while (job->next_part = next_gap(jobs, job, job->next_part), is_ordered(job, job->next_part))
		job->next_part++;
	if (job->next_part >= part_count(job->attr.size)) {
		end_pass(jobs, job, from_start);
		return true;
	}
	if (!placement_jobs_room_is_known(jobs))
		return false;
	struct part_plan plan;
	struct wanted_part wanted = {job->ino,
				     job->attr.size,
				     job->next_part,
				     placement_is_sparse(&job->attr),
				     job->checks_only,
				     job->pump_only || jobs->spares_link,
				     portion_chunks(job->portion, job->next_part)};
	enum part_verdict verdict = part_plan_make(&jobs->parts, &wanted, &plan);
	if (verdict == PART_CHECKED) {
		job->next_part++;
		if (!placement_jobs_room(jobs) || !link_has_feature(jobs->parts.link, FEATURE_DELTAS))
			fail_job(jobs, job, -EAGAIN);
		return true;
	}
	if (verdict == PART_NO_ROOM) {
		if (!placement_jobs_room(jobs))
			fail_job(jobs, job, -EAGAIN);
		else if (!spare_tickets_evict(jobs->spares, job->ino))
			fail_job(jobs, job, -ENOSPC);
		return true;
	}
	jobs->blocker = surrogate_is_degraded(plan.surrogate) ? plan.surrogate->lease : 0;
	if (verdict == PART_WAIT || !orders_may_place(jobs->parts.orders, job->urgent))
		return false;
	order_part(jobs, job, &plan);
	return true;
}

static bool accepts(const struct placement_jobs *jobs, bool urgent)
{
	return jobs->waiting.length < (urgent ? URGENT_WAITING_MAX : 1) &&
	       orders_may_place(jobs->parts.orders, urgent) && placement_jobs_room_is_known(jobs) &&
	       placement_jobs_room(jobs);
}

void placement_jobs_spare_link(struct placement_jobs *jobs, bool spare)
{
	jobs->spares_link = spare;
}

bool placement_jobs_is_held(const struct placement_jobs *jobs)
{
	for (guint i = 0; jobs->spares_link && i < jobs->parts.surrogates->len; i++) {
		const struct surrogate *surrogate = jobs->parts.surrogates->pdata[i];
		if (usage_of(jobs, surrogate).counted &&
		    (surrogate->discovered || surrogate->relayed ||
		     surrogate_may_be_local(surrogate_distance(surrogate))))
			return true;
	}
	return false;
}

/* Checks go on, because they move no blobs and readers wait for them. */
static void stop_sealing(struct placement_jobs *jobs)
{
	g_autoptr(GList) all = g_hash_table_get_values(jobs->by_ino);
	for (GList *each = all; each; each = each->next)
		if (!((struct placement_job *)each->data)->checks_only)
			fail_job(jobs, each->data, -EAGAIN);
}

void placement_jobs_review(struct placement_jobs *jobs)
{
	if (placement_jobs_is_held(jobs))
		stop_sealing(jobs);
	while (jobs->waiting.head && advance(jobs, jobs->waiting.head->data))
		continue;
	if (jobs->owes_ready && accepts(jobs, false)) {
		jobs->owes_ready = false;
		event_queue_ready(jobs->event_queue);
	}
}

/* Whether the pool has room for `cost`, and some one surrogate for its first part. */
static bool fits(const struct placement_jobs *jobs, uint64_t cost)
{
	if (!cost)
		return true;
	if (placement_jobs_used(jobs) + cost > placement_jobs_room(jobs))
		return false;
	for (guint i = 0; i < jobs->parts.surrogates->len; i++) {
		const struct surrogate *surrogate = jobs->parts.surrogates->pdata[i];
		struct lease_usage usage = usage_of(jobs, surrogate);
		if (usage.counted &&
		    usage.cost + MIN(cost, placement_estimate(PART_SIZE)) <= surrogate->terms.quota)
			return true;
	}
	return false;
}

/* Half-staged files are kept, so that staging can resume, until their room is needed. So are spare tickets.
 */
static bool make_room(struct placement_jobs *jobs, uint64_t ino, uint64_t cost)
{
	if (fits(jobs, cost))
		return true;
	g_autoptr(GArray) partial_files = tickets_take_partial_files(jobs->parts.tickets);
	for (guint i = 0; i < partial_files->len; i++)
		if (!portions_limit(jobs->parts.db, g_array_index(partial_files, uint64_t, i)))
			spare_tickets_keep(jobs->spares, g_array_index(partial_files, uint64_t, i));
	while (!fits(jobs, cost))
		if (cost > placement_jobs_room(jobs) || !spare_tickets_evict(jobs->spares, ino))
			return false;
	return true;
}

static struct placement_job *add_job(struct placement_jobs *jobs, uint64_t ino, const struct attr *attr)
{
	struct placement_job *job = g_new(struct placement_job, 1);
	*job = (struct placement_job){.ino = ino, .attr = *attr, .checks_only = true, .bytes = attr->size};
	g_hash_table_insert(jobs->by_ino, &job->ino, job);
	jobs->pending_bytes += attr->size;
	return job;
}

static struct file_portion *choose_portion(const struct placement_jobs *jobs, uint64_t ino,
					   const struct attr *attr)
{
	return portion_choose(jobs->parts.db, jobs->parts.tickets, ino, attr,
			      !link_has_feature(jobs->parts.link, FEATURE_DELTAS));
}

/* Takes `portion`, and has the job look for missing parts from the start. */
static void set_portion(struct placement_jobs *jobs, struct placement_job *job, struct file_portion *portion)
{
	g_clear_pointer(&job->portion, portion_free);
	job->portion = portion;
	job->next_part = 0;
	reserve(jobs, job, portion_cost_of_rest(portion, jobs->parts.tickets, job->ino, &job->attr));
	jobs->pending_bytes -= job->bytes;
	job->bytes = portion ? MIN(job->reserved, job->attr.size) : job->attr.size;
	jobs->pending_bytes += job->bytes;
	start_waiting(jobs, job, false);
}

uint64_t placement_jobs_limit(struct placement_jobs *jobs, uint64_t ino, uint64_t cost, bool follows_use)
{
	struct attr attr;
	if (!mirror_attr(jobs->parts.db, ino, &attr))
		return 0;
	portions_set_limit(jobs->parts.db, ino, cost, follows_use);
	struct file_portion *portion = choose_portion(jobs, ino, &attr);
	struct placement_job *job = g_hash_table_lookup(jobs->by_ino, &ino);
	uint64_t missing = portion_cost_of_rest(portion, jobs->parts.tickets, ino, &attr);
	if (job && !job->checks_only) {
		set_portion(jobs, job, portion);
		return 0;
	}
	g_clear_pointer(&portion, portion_free);
	return missing;
}

int placement_jobs_stage(struct placement_jobs *jobs, uint64_t ino, bool urgent)
{
	struct attr attr;
	struct tickets *tickets = jobs->parts.tickets;
	if (!mirror_attr(jobs->parts.db, ino, &attr) || !S_ISREG(attr.mode))
		return -ENOENT;
	struct placement_job *job = g_hash_table_lookup(jobs->by_ino, &ino);
	if (!attr.size || tickets_coverage(tickets, ino).whole || (job && !job->checks_only))
		return -EALREADY;
	if (!job && !accepts(jobs, urgent)) {
		jobs->owes_ready = true;
		return -EAGAIN;
	}
	g_autofree char *path = mirror_path(jobs->parts.db, ino);
	if (!path)
		return -ENOENT;
	spare_tickets_inherit(jobs->spares, ino);
	tickets_drop_unconfirmed(tickets, ino,
				 link_has_feature(jobs->parts.link, FEATURE_DELTAS) ? attr.size : 0);
	g_autoptr(FilePortion) portion = choose_portion(jobs, ino, &attr);
	if (portion && !job && portion_is_staged(portion, jobs->parts.tickets, ino, attr.size)) {
		spare_tickets_staged(jobs->spares, ino);
		return -EALREADY;
	}
	if (!make_room(jobs, ino, portion_cost_of_rest(portion, jobs->parts.tickets, ino, &attr)))
		return -ENOSPC;
	job = job ? job : add_job(jobs, ino, &attr);
	stop_waiting(jobs, job);
	job->urgent = urgent;
	job->checks_only = false;
	set_portion(jobs, job, g_steal_pointer(&portion));
	placement_jobs_review(jobs);
	return 0;
}

bool placement_jobs_check(struct placement_jobs *jobs, uint64_t ino)
{
	struct attr attr;
	if (placement_jobs_is_pending(jobs, ino) || !mirror_attr(jobs->parts.db, ino, &attr) ||
	    tickets_coverage(jobs->parts.tickets, ino).whole ||
	    (placement_jobs_room_is_known(jobs) && !placement_jobs_room(jobs)))
		return true;
	if (!accepts(jobs, false))
		return false;
	start_waiting(jobs, add_job(jobs, ino, &attr), false);
	placement_jobs_review(jobs);
	return true;
}

void placement_jobs_drop(struct placement_jobs *jobs, uint64_t ino)
{
	struct placement_job *job = g_hash_table_lookup(jobs->by_ino, &ino);
	if (job)
		end_job(jobs, job);
	portions_set_limit(jobs->parts.db, ino, 0, false);
	spare_tickets_release(jobs->spares, ino);
	event_queue_withdraw(jobs->event_queue, ino);
}

bool placement_jobs_outdate(struct placement_jobs *jobs, uint64_t ino)
{
	struct placement_job *job = g_hash_table_lookup(jobs->by_ino, &ino);
	if (job)
		fail_job(jobs, job, -ESTALE);
	return job;
}

static bool has_any_chunk(const struct ticket *ticket)
{
	for (uint32_t i = 0; ticket->outcome == TICKET_GOOD && i < ticket->result_count; i++)
		if (ticket->results[i].outcome != CHUNK_LEFT_OUT)
			return true;
	return false;
}

void placement_jobs_take_ticket(struct placement_jobs *jobs, const struct sent_order *sent,
				const struct ticket *ticket)
{
	struct placement_job *job = sent->cancelled ? NULL : g_hash_table_lookup(jobs->by_ino, &sent->ino);
	struct attr attr;
	bool current = job && mirror_attr(jobs->parts.db, job->ino, &attr) && attr.version == sent->version;
	if (current && ticket->outcome == TICKET_GOOD)
		tickets_add(jobs->parts.tickets, sent->lease, job->ino, sent->size, sent->part, ticket);
	else
		tickets_discard(jobs->parts.tickets, sent->lease, ticket->names, ticket->count);
	if (!job)
		return;
	job->sent_orders = g_slist_remove(job->sent_orders, sent);
	if (current && ticket->outcome == TICKET_READ_FAILED) {
		fail_job(jobs, job, ticket->error == EHOSTDOWN ? -EAGAIN : -(int)ticket->error);
		return;
	}
	job->pump_only |= sent->is_local && !has_any_chunk(ticket);
	bool is_answered = current && ticket->outcome == TICKET_GOOD;
	if (!is_answered || (!job->checks_only && next_gap(jobs, job, sent->part) == sent->part)) {
		job->next_part = MIN(job->next_part, sent->part);
		start_waiting(jobs, job, true);
	}
	check_progress(jobs, job);
}

struct placement_jobs *placement_jobs_new(const struct part_plan_sources *parts, struct spare_tickets *spares,
					  struct event_queue *event_queue)
{
	struct placement_jobs *jobs = g_new0(struct placement_jobs, 1);
	jobs->parts = *parts;
	jobs->spares = spares;
	jobs->event_queue = event_queue;
	jobs->by_ino = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_job);
	return jobs;
}

void placement_jobs_free(struct placement_jobs *jobs)
{
	g_hash_table_unref(jobs->by_ino);
	g_free(jobs);
}
