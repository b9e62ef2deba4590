#include "pump/standing/absence.h"

#include "common/base/log.h"
#include "pump/standing/refill.h"

#define FIRST_ROUND_AFTER SECOND /* a device that has only lost its link is back by then */
#define GATHER_FOR (200 * MILLISECOND)
#define ROUND_EVERY HOUR /* at least, since staging.guesses allows more each day */
#define RETRY_MAX HOUR

enum { REST_FACTOR = 50 }; /* a round starts no sooner than so many times the last survey's duration */

/* It outlives the absence if that ends while the worker runs. */
struct survey_job {
	struct absence *absence; /* NULL then */
	struct survey *survey;
	struct tracker *tracker;
};

struct kept_lease {
	struct lease_keeper *keeper;
	unsigned failures; /* refills in a row */
	int64_t retry_at;
};

struct absence {
	const struct absence_host *host;
	struct order_store *store;
	struct kept_lease leases[STANDING_LEASES_MAX]; /* in the order of the terms */
	struct timer timer;
	int64_t next_round, rested_at;

	/* The round under way, if there is a job or a survey. */
	struct survey_job *job;
	struct survey *survey;
	uint32_t turn; /* the lease that it has come to */
	struct away_plan plan;
	struct refill *refill;
};

static void start_round(void *context);
static void take_turn(struct absence *absence);

static void schedule(struct absence *absence)
{
	if (!absence->job && !absence->survey && absence->store->terms.flags & STANDING_ENABLED)
		timer_start(&absence->timer, absence->host->loop,
			    MAX(MAX(absence->next_round, absence->rested_at) - clock_now(), 0), start_round,
			    absence);
}

static void want_round(struct absence *absence, int64_t delay)
{
	int64_t at = clock_now() + MAX(delay, GATHER_FOR);
	if (at >= absence->next_round)
		return;
	absence->next_round = at;
	schedule(absence);
}

static void want_review(void *context)
{
	struct absence *absence = context;
	want_round(absence, MIN(absence->store->terms.settle, FIRST_ROUND_AFTER));
}

static void record_failure(struct absence *absence, int error)
{
	struct kept_lease *kept = &absence->leases[absence->turn];
	int64_t pause = MIN(SECOND << MIN(kept->failures, 16), RETRY_MAX);
	kept->failures++;
	kept->retry_at = clock_now() + pause;
	want_round(absence, pause);
	if (!lease_keeper_is_healthy(kept->keeper))
		return; /* it has recorded the cause */
	g_autofree char *trouble = g_strconcat("staging failed: ", g_strerror(-error), NULL);
	order_store_set_trouble(absence->store, absence->store->terms.leases[absence->turn].target.lease,
				trouble);
}

static void on_refilled(void *context, struct refill_outcome outcome)
{
	struct absence *absence = context;
	uint64_t lease = absence->store->terms.leases[absence->turn].target.lease;
	/* Estimates are upper bounds, so a full plan may leave room for more. */
	bool may_extend = outcome.sealed_any && absence->plan.is_full;
	g_clear_pointer(&absence->refill, refill_free);
	if (outcome.error) {
		record_failure(absence, outcome.error);
	} else {
		absence->leases[absence->turn].failures = 0;
		order_store_set_trouble(absence->store, lease, "");
	}
	if (may_extend || outcome.is_unfinished)
		want_round(absence, may_extend ? 0 : MAX(absence->store->terms.settle, SECOND));
	if (absence->plan.quiet_at)
		want_round(absence, absence->plan.quiet_at - clock_wall());
	if (!outcome.error && !may_extend && absence->survey->found_export)
		order_store_set_fill(absence->store, lease, NULL);
	db_commit(absence->store->db);
	away_plan_clear(&absence->plan);
	absence->turn++;
	take_turn(absence);
}

static void on_checked(void *context, int error)
{
	struct absence *absence = context;
	const struct standing_lease *lease = &absence->store->terms.leases[absence->turn];
	struct lease_keeper *keeper = absence->leases[absence->turn].keeper;
	if (error) { /* the keeper asks for a round when the surrogate is back */
		absence->turn++;
		take_turn(absence);
		return;
	}
	away_plan_make(absence->store, lease, lease_keeper_terms(keeper)->quota, absence->survey,
		       &absence->plan);
	log_debug("a standing order has %u files to stage and %u to drop", absence->plan.jobs->len,
		  absence->plan.evictions->len);
	absence->refill = refill_start(&(struct refill_parts){
		absence->host->loop, &absence->host->stager, absence->store, &lease->target, keeper,
		&absence->plan, lease->may_adopt && !lease_keeper_has_lost_blobs(keeper), on_refilled,
		absence});
}

/* Finds the first lease from `turn` on that is worth trying now. */
static bool find_turn(struct absence *absence)
{
	for (; absence->turn < absence->store->terms.lease_count; absence->turn++) {
		const struct kept_lease *kept = &absence->leases[absence->turn];
		const struct standing_lease *lease = &absence->store->terms.leases[absence->turn];
		g_autoptr(GBytes) fill = order_store_fill(absence->store, lease->target.lease);
		if (lease->is_paused && !fill)
			continue;
		if (kept->retry_at > clock_now())
			want_round(absence, kept->retry_at - clock_now());
		else if (lease_keeper_is_healthy(kept->keeper))
			return true;
	}
	return false;
}

static void take_turn(struct absence *absence)
{
	if (find_turn(absence)) {
		lease_keeper_check(absence->leases[absence->turn].keeper, on_checked, absence);
		return;
	}
	if (!absence->survey->is_watched)
		want_round(absence, MAX(2 * absence->store->terms.settle, SECOND));
	g_clear_pointer(&absence->survey, survey_free);
	schedule(absence);
}

static void run_survey(void *context)
{
	struct survey_job *job = context;
	survey_run(job->survey, job->tracker);
}

static void on_surveyed(void *context)
{
	g_autofree struct survey_job *job = context;
	struct absence *absence = job->absence;
	if (!absence) {
		survey_free(job->survey);
		return;
	}
	absence->job = NULL;
	absence->survey = job->survey;
	absence->rested_at = clock_now() + REST_FACTOR * job->survey->took;
	take_turn(absence);
}

static void start_round(void *context)
{
	struct absence *absence = context;
	absence->next_round = clock_now() + ROUND_EVERY;
	absence->turn = 0;
	if (!find_turn(absence)) {
		schedule(absence);
		return;
	}
	timer_stop(&absence->timer);
	absence->job = g_new(struct survey_job, 1);
	*absence->job = (struct survey_job){absence, survey_new(absence->store), absence->host->tracker};
	workers_run(absence->host->surveyor, run_survey, on_surveyed, absence->job);
}

void absence_note_change(struct absence *absence)
{
	want_round(absence, absence->store->terms.settle);
}

void absence_doubt(struct absence *absence, uint64_t id)
{
	if (absence->refill)
		refill_doubt(absence->refill, id);
}

struct absence *absence_new(const struct absence_host *host, struct order_store *store)
{
	struct absence *absence = g_new0(struct absence, 1);
	absence->host = host;
	absence->store = store;
	absence->next_round = INT64_MAX;
	for (uint32_t i = 0; i < store->terms.lease_count; i++)
		absence->leases[i].keeper = lease_keeper_new(
			host->loop, store, &store->terms.leases[i].target, want_review, absence);
	want_review(absence);
	return absence;
}

void absence_free(struct absence *absence)
{
	timer_stop(&absence->timer);
	if (absence->job) {
		absence->job->absence = NULL;
		atomic_store(&absence->job->survey->cancelled, true);
	}
	g_clear_pointer(&absence->refill, refill_free);
	away_plan_clear(&absence->plan);
	g_clear_pointer(&absence->survey, survey_free);
	for (uint32_t i = 0; i < absence->store->terms.lease_count; i++)
		lease_keeper_free(absence->leases[i].keeper);
	g_free(absence);
}
