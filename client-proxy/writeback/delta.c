#include "client-proxy/writeback/delta.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/writeback/check.h"
#include "client-proxy/writeback/copies.h"
#include "client-proxy/writeback/delta_search.h"
#include "client-proxy/writeback/internal.h"
#include "common/base/units.h"
#include "common/base/workers.h"

#define RENAME_DELAY (100 * MILLISECOND) /* after its last write, for a large new file with no base */
#define RENAME_DELAY_MIN_SIZE MIB
#define AHEAD_MAX (UINT64_C(4) * WINDOW_SIZE)

enum {
	PLANS_MAX = 8,
	LOOK_AHEAD_OPS = 32,
	TRAILS_KEPT = 16,
	COPY_MIN = 1024,		/* a shorter copied range goes as it is */
	SEARCHED_RANGE_MIN = 32 * 1024, /* and so does a shorter range of other data */
	SKIP_DOUBLINGS_MAX = 4,
};

/* What the search has learned about a file. It carries over from one piece of a long write to the next. */
struct delta_trail {
	uint64_t ino, end;   /* the file, and where its last piece ended */
	uint64_t base;	     /* of the last match, or 0 */
	uint64_t base_end;   /* where that match ended in the base */
	int64_t shift;	     /* its offset in the base, less its offset in the file */
	unsigned misses;     /* windows in a row in which nothing was found */
	uint64_t skip_until; /* the next offset worth a search */
	enum search_start start;
};

/* The work on one op. It names the op by its id, which changes whenever the op's data does. */
struct delta_plan {
	struct deltas *deltas;
	uint64_t op_id;
	bool is_next;	  /* the op is being uploaded */
	uint64_t decided; /* the offset up to which `steps` has all matches */
	GQueue steps;	  /* struct delta_step: the matches that have not been sent */
	uint64_t matched;
	struct delta_trail trail;
	struct base_choice choice;
	uint64_t chosen_at; /* the id of the file's last op when the bases were chosen */

	/* While there is a window, a worker or the pump is busy with it. */
	struct delta_window *window;
	struct delta_search *search; /* NULL for a copied range */
	struct base base;
	bool is_dropped; /* free it when that work ends */
};

struct deltas {
	struct oplog *log;
	struct bases *bases;
	struct workers *worker;
	GPtrArray *plans;
	struct delta_trail trails[TRAILS_KEPT]; /* by ino modulo the size */
	int64_t hurried;
	struct timer rename_timer;
	task_fn progressed;
	void *context;
};

static void free_plan(void *context)
{
	struct delta_plan *plan = context;
	plan->is_dropped = true;
	if (plan->window)
		return;
	g_queue_clear_full(&plan->steps, g_free);
	g_free(plan);
}

static struct delta_plan *find_plan(const struct deltas *deltas, uint64_t op_id)
{
	for (unsigned i = 0; i < deltas->plans->len; i++)
		if (((struct delta_plan *)deltas->plans->pdata[i])->op_id == op_id)
			return deltas->plans->pdata[i];
	return NULL;
}

static struct delta_plan *use_plan(struct deltas *deltas, const struct op *op)
{
	struct delta_plan *plan = find_plan(deltas, op->id);
	if (plan)
		return plan;
	plan = g_new(struct delta_plan, 1);
	*plan = (struct delta_plan){deltas, op->id, .trail = deltas->trails[op->ino % TRAILS_KEPT]};
	if (plan->trail.ino != op->ino || plan->trail.end != extents_span(op->extents).start)
		plan->trail = (struct delta_trail){op->ino, .start = START_WITH_ALL_IF_CHEAP};
	g_ptr_array_add(deltas->plans, plan);
	return plan;
}

/* Updates the trail, and returns the offset at which the next window starts. */
static uint64_t follow(struct delta_plan *plan)
{
	const struct delta_window *window = plan->window;
	struct delta_trail *trail = &plan->trail;
	if (!window->matches->len) {
		uint64_t skipped = (UINT64_C(1) << MIN(trail->misses, SKIP_DOUBLINGS_MAX)) - 1;
		trail->misses++;
		trail->skip_until = window->span.end + skipped * WINDOW_SIZE;
		trail->start = START_WITH_PROBES;
		return window->span.end;
	}
	const struct delta_match *last =
		&g_array_index(window->matches, struct delta_match, window->matches->len - 1);
	uint64_t rest = window->span.end - last->range.end;
	/* A long rest may lie elsewhere in the base. Look once more, unless this window was such a look. */
	bool retries =
		rest >= WINDOW_SIZE / 16 && (trail->start != START_WITH_PROBES || rest <= WINDOW_SIZE / 2);
	trail->base = plan->base.ino;
	trail->shift = (int64_t)(last->base_offset - last->range.start);
	trail->base_end = last->range.end + trail->shift;
	trail->misses = 0;
	trail->start = rest >= WINDOW_SIZE / 16 ? START_WITH_PROBES
		       : plan->search		? START_WITH_ALL_BLOCKS
						: START_WITH_ALL_IF_CHEAP;
	return retries ? last->range.end : window->span.end;
}

static void end_window(void *context)
{
	struct delta_plan *plan = context;
	plan->decided = follow(plan);
	for (unsigned i = 0; i < plan->window->matches->len; i++) {
		struct delta_match match = g_array_index(plan->window->matches, struct delta_match, i);
		struct delta_step step = {match.range.end, NULL, plan->base, match};
		g_queue_push_tail(&plan->steps, g_memdup2(&step, sizeof step));
		plan->matched += match.range.end - match.range.start;
	}
	g_clear_pointer(&plan->search, delta_search_free);
	g_clear_pointer(&plan->window, delta_window_free);
	if (plan->is_dropped)
		free_plan(plan);
	else
		plan->deltas->progressed(plan->deltas->context);
}

static void digest_matches(void *plan)
{
	delta_window_digest(((struct delta_plan *)plan)->window);
}

static void on_searched(void *context)
{
	struct delta_plan *plan = context;
	plan->base = delta_search_base(plan->search);
	if (plan->is_dropped || !plan->window->matches->len)
		end_window(plan);
	else
		workers_run(plan->deltas->worker, digest_matches, end_window, plan);
}

static void sign_blocks(void *plan)
{
	delta_window_sign(((struct delta_plan *)plan)->window);
}

static void on_signed(void *context)
{
	struct delta_plan *plan = context;
	if (plan->is_dropped)
		end_window(plan);
	else
		delta_search_start(plan->search, plan->trail.start, on_searched, plan);
}

static int64_t offset_in_source(const struct copied_range *copy, uint64_t offset)
{
	return (int64_t)(copy->source_offset + offset - copy->range.start);
}

/* Returns 0 if it has started on `data`, -EAGAIN to wait, or -ENOENT if the source is not as it was. */
static int take_from_source(struct delta_plan *plan, const struct op *op, const struct copied_range *copy,
			    struct extent data)
{
	int error = bases_locate(plan->deltas->bases, op, plan->is_next, copy->source, &plan->base);
	if (error)
		return op->extents->bytes < DELTA_MIN ? -ENOENT : error;
	data.end = MIN(MIN(data.end, copy->range.end), data.start + WINDOW_SIZE);
	if (op->base_failures || plan->base.mtime != copy->source_mtime || data.end - data.start < COPY_MIN)
		return -ENOENT;
	plan->window = delta_window_new(op->extents, data, 0);
	delta_window_add(plan->window, data, offset_in_source(copy, data.start));
	workers_run(plan->deltas->worker, digest_matches, end_window, plan);
	return 0;
}

/* A later op, such as a rename, may show the base that was missing. */
static void choose_bases(struct delta_plan *plan, const struct op *op)
{
	const struct op *last = oplog_node_ops(plan->deltas->log, op->ino)->ops.tail->data;
	if (plan->chosen_at == (last->id | 1))
		return;
	struct base_choice choice = bases_choose(plan->deltas->bases, op);
	if (plan->chosen_at && choice.inos[0] != plan->choice.inos[0])
		plan->trail.skip_until = plan->trail.misses = 0;
	plan->choice = choice;
	plan->chosen_at = last->id | 1;
}

static bool awaits_rename(struct deltas *deltas, const struct op *op)
{
	int64_t left = op->written + RENAME_DELAY - clock_now();
	if (op->kind != CHANGE_CREATE || op->extents->bytes < RENAME_DELAY_MIN_SIZE || left <= 0 ||
	    op->seq <= deltas->hurried || op_after(op, IN_SUBJECT))
		return false;
	timer_within(&deltas->rename_timer, deltas->log->parts.loop, left, deltas->progressed,
		     deltas->context);
	return true;
}

/* Tells the search where to look. Returns how many bases there are, or -EAGAIN to wait for one. */
static int add_places(struct delta_plan *plan, const struct op *op, const struct copied_range *copy)
{
	const struct delta_trail *trail = &plan->trail;
	int64_t start = (int64_t)plan->window->span.start;
	uint64_t inos[2 + BASES_MAX] = {copy ? copy->source : 0, trail->base};
	memcpy(inos + 2, plan->choice.inos, sizeof plan->choice.inos);
	struct base bases[G_N_ELEMENTS(inos)];
	int count = 0;
	for (size_t i = 0; i < G_N_ELEMENTS(inos); i++) {
		int error =
			inos[i] ? bases_locate(plan->deltas->bases, op, plan->is_next, inos[i], &bases[count])
				: -ENOENT;
		if (error == -EAGAIN)
			return error;
		if (error)
			continue;
		int64_t shift = inos[i] == trail->base ? trail->shift : 0;
		delta_search_add(plan->search, &bases[count++],
				 copy && !i && inos[i] != trail->base ? offset_in_source(copy, start)
								      : start + shift);
	}
	/* After a long insertion the base goes on where it left off. After a long deletion the ends line up.
	 */
	for (int i = 0; i < count; i++) {
		delta_search_add(plan->search, &bases[i],
				 bases[i].ino == trail->base ? (int64_t)trail->base_end : 0);
		delta_search_add(plan->search, &bases[i],
				 start + (int64_t)(bases[i].size - op->extents->size));
	}
	if (count)
		delta_search_add_rest(plan->search, &bases[0]);
	return count;
}

/* About the square root of the size, which balances the signatures against the bytes around each edit. */
static uint32_t block_size_for(const struct op *op)
{
	uint32_t size = 2048;
	while (size < 8192 && (uint64_t)size * size < op->extents->bytes)
		size *= 2;
	return size;
}

/* Returns 0 if it has started on `span`, -EAGAIN to wait, or -ENOENT if there is nothing to look for. */
static int search_span(struct delta_plan *plan, const struct op *op, const struct copied_range *copy,
		       struct extent span)
{
	struct deltas *deltas = plan->deltas;
	if (op->extents->bytes < DELTA_MIN || span.end - span.start < SEARCHED_RANGE_MIN)
		return -ENOENT;
	choose_bases(plan, op);
	if (span.start < plan->trail.skip_until)
		return -ENOENT;
	plan->window = delta_window_new(op->extents, span, SEARCHED_RANGE_MIN);
	plan->window->block_size = block_size_for(op);
	plan->search = delta_search_new(deltas->log->parts.queries, deltas->bases, plan->window);
	bool is_worth_it = plan->window->bytes >= (plan->matched ? SEARCHED_RANGE_MIN : DELTA_MIN);
	int count = is_worth_it ? add_places(plan, op, copy) : 0;
	if (count > 0) {
		workers_run(deltas->worker, sign_blocks, on_signed, plan);
		return 0;
	}
	g_clear_pointer(&plan->search, delta_search_free);
	g_clear_pointer(&plan->window, delta_window_free);
	return count < 0 || (is_worth_it && awaits_rename(deltas, op)) ? -EAGAIN : -ENOENT;
}

/*
 * Starts on the next window, unless the plan is far enough ahead of `offset`. What needs no work is decided
 * only when the upload gets there, because a base may turn up until then.
 */
static void advance(struct delta_plan *plan, const struct op *op, uint64_t offset)
{
	struct extent data =
		extents_next(op->extents, (struct extent){MAX(plan->decided, offset), UINT64_MAX});
	if (plan->window || data.start >= data.end || data.start >= offset + AHEAD_MAX)
		return;
	uint64_t end = extents_span(op->extents).end;
	struct extent span = {data.start,
			      end - data.start <= WINDOW_SIZE_MAX ? end : data.start + WINDOW_SIZE};
	const struct copied_range *copy = copies_next(op, data.start);
	if (copy && copy->range.start > data.start) {
		span.end = MIN(span.end, copy->range.start);
		copy = NULL;
	} else if (copy && copy->range.end - copy->range.start < DELTA_MIN) {
		span.end = MIN(span.end, copy->range.end);
	}
	int error = copy ? take_from_source(plan, op, copy, data) : -ENOENT;
	if (error == -ENOENT)
		error = search_span(plan, op, copy, span);
	if (error == -ENOENT && plan->is_next && plan->decided <= offset)
		plan->decided = span.end;
}

static bool may_have_matches(const struct deltas *deltas, const struct op *op)
{
	return op->extents && (op->extents->bytes >= DELTA_MIN || op->copies) &&
	       op->base_failures < BASE_FAILURES_MAX && queries_are_possible(deltas->log->parts.queries);
}

bool deltas_next(struct deltas *deltas, const struct op *op, uint64_t offset, struct delta_step *step)
{
	*step = (struct delta_step){.end = UINT64_MAX};
	if (!may_have_matches(deltas, op))
		return true;
	struct delta_plan *plan = use_plan(deltas, op);
	const struct delta_step *next;
	while ((next = g_queue_peek_head(&plan->steps)) && next->match.range.start < offset)
		g_free(g_queue_pop_head(&plan->steps));
	plan->is_next = true;
	advance(plan, op, offset);
	if (!next || next->match.range.start > offset) {
		step->end = next ? next->match.range.start : plan->decided;
		return step->end > offset;
	}
	*step = *next;
	step->path = bases_path(deltas->bases, &step->base);
	return true;
}

void deltas_look_ahead(struct deltas *deltas, const struct op *op)
{
	g_autoptr(GPtrArray) wanted = g_ptr_array_new();
	g_ptr_array_add(wanted, find_plan(deltas, op->id));
	for (int i = 0; i < LOOK_AHEAD_OPS && wanted->len < PLANS_MAX && (op = op_after(op, IN_LOG)); i++) {
		if (op->state != OP_WAITING || op->open_since || !may_have_matches(deltas, op))
			continue;
		struct delta_plan *plan = find_plan(deltas, op->id);
		if (!plan && check_op(deltas->log, op) == VERDICT_READY) {
			plan = use_plan(deltas, op);
			advance(plan, op, extents_span(op->extents).start);
		}
		if (plan)
			g_ptr_array_add(wanted, plan);
	}
	for (unsigned i = deltas->plans->len; i--;)
		if (!g_ptr_array_find(wanted, deltas->plans->pdata[i], NULL))
			g_ptr_array_remove_index(deltas->plans, i);
}

bool deltas_finish(struct deltas *deltas, const struct op *op)
{
	struct delta_plan *plan = find_plan(deltas, op->id);
	if (!plan)
		return false;
	bool is_similar = plan->matched > op->extents->bytes / 2;
	if (plan->choice.is_guess && (plan->matched || plan->trail.misses))
		bases_note_guess(deltas->bases, plan->matched);
	plan->trail.end = extents_span(op->extents).end;
	deltas->trails[op->ino % TRAILS_KEPT] = plan->trail;
	g_ptr_array_remove(deltas->plans, plan);
	return is_similar;
}

void deltas_hurry(struct deltas *deltas, int64_t mark)
{
	deltas->hurried = mark;
}

void deltas_reset(struct deltas *deltas)
{
	g_ptr_array_set_size(deltas->plans, 0);
	memset(deltas->trails, 0, sizeof deltas->trails);
}

struct deltas *deltas_new(struct oplog *log, struct bases *bases, task_fn progressed, void *context)
{
	struct deltas *deltas = g_new(struct deltas, 1);
	*deltas = (struct deltas){.log = log,
				  .bases = bases,
				  .worker = workers_new(log->parts.loop, 1),
				  .plans = g_ptr_array_new_with_free_func(free_plan),
				  .progressed = progressed,
				  .context = context};
	return deltas;
}

void deltas_free(struct deltas *deltas)
{
	g_ptr_array_unref(deltas->plans);
	workers_free(deltas->worker);
	loop_drain(deltas->log->parts.loop);
	timer_stop(&deltas->rename_timer);
	g_free(deltas);
}
