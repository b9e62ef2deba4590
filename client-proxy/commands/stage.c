/* The command `stage [--wait] [--to URL]`, and staging's part of `status`. */
#include <errno.h>
#include <inttypes.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/hoard/plan_scheduler.h"
#include "client-proxy/settings/table.h"
#include "common/base/log.h"
#include "common/base/units.h"

#define POLL_INTERVAL (50 * MILLISECOND)
/* How long to wait for a link or a surrogate that is still connecting, before the run fails. */
#define GRACE (3 * SECOND)

/* All `stage` commands that overlap share one run. It goes on even if their callers leave. */
struct stage {
	struct commands_parts parts;
	struct plan_scheduler *scheduler;
	bool running;
	char *target; /* of --to */
	GPtrArray *waiting;
	GPtrArray *leaving; /* calls with --to that wait only until the pump could take over */
	struct timer timer;
	uint64_t bytes_before;
	int64_t last_unblocked;
};

static char *obstacle(const struct stage *stage)
{
	if (!settings_values(stage->parts.settings)->staging_allowed)
		return g_strdup("staging is off; turn it on with 'stagefs config set staging.enabled on'");
	if (!link_is_up(stage->parts.link))
		return g_strdup_printf("the desktop is out of reach (%s); try again when it is back",
				       link_down_reason(stage->parts.link));
	return placement_room_is_known(stage->parts.pool)
		       ? g_strdup(placement_blocked_reason(stage->parts.pool))
		       : NULL;
}

static void report(const struct stage *stage, struct call *call, const struct plan_state *state)
{
	struct placement_totals totals = placement_totals(stage->parts.pool);
	if (state->refused)
		call_warn(call, "the desktop could not read %" PRIu64 " of the files, which are left out",
			  state->refused);
	uint64_t in_part = placement_count_portions(stage->parts.pool);
	g_autofree char *portions =
		in_part ? g_strdup_printf(", and %" PRIu64 " in part", in_part) : g_strdup("");
	call_print(call, "%" PRIu64 " %s staged (%s)%s%s", totals.files,
		   totals.files == 1 ? "file is" : "files are", format_size(totals.bytes).text, portions,
		   state->is_full ? "; there is no room for more" : "");
	call_finish(call);
}

/* Ends the calls that do not wait for the whole run. With no `problem`, they need no warning. */
static void release_leaving(struct stage *stage, const char *problem)
{
	for (guint i = 0; i < stage->leaving->len; i++) {
		if (problem)
			call_warn(stage->leaving->pdata[i], "this will not go on once the laptop is away: %s",
				  problem);
		call_finish(stage->leaving->pdata[i]);
	}
	g_ptr_array_set_size(stage->leaving, 0);
}

static void review_leaving(struct stage *stage, const struct plan_state *state, const char *problem)
{
	enum standing_state order = pool_standing_order(stage->parts.pool);
	if (problem)
		release_leaving(stage, problem);
	else if (!settings_values(stage->parts.settings)->staging_away)
		release_leaving(stage, "staging.away is 0");
	else if (!link_has_feature(stage->parts.link, FEATURE_STANDING))
		release_leaving(stage, "that takes a 'stagefs-pump serve' that is newer than 0.1.0");
	else if (state->has_planned_target && order != STANDING_SENDING)
		release_leaving(stage,
				order == STANDING_PLACED ? NULL : "the pump cannot keep a standing order");
}

/* `problem` is NULL for success. */
static void end_run(struct stage *stage, const char *problem)
{
	struct plan_state state = plan_scheduler_state(stage->scheduler);
	if (problem && !stage->waiting->len)
		log_line("cannot stage: %s", problem);
	for (guint i = 0; i < stage->waiting->len; i++)
		if (problem)
			call_fail(stage->waiting->pdata[i], "cannot stage: %s", problem);
		else
			report(stage, stage->waiting->pdata[i], &state);
	g_ptr_array_set_size(stage->waiting, 0);
	release_leaving(stage, problem);
	timer_stop(&stage->timer);
	stage->running = false;
	if (stage->target && !problem)
		placement_leave_to_pump(stage->parts.pool, NULL);
	if (stage->target)
		placement_set_target(stage->parts.pool, NULL, NULL);
	g_clear_pointer(&stage->target, g_free);
	plan_scheduler_unforce(stage->scheduler);
}

static void poll_progress(void *context)
{
	struct stage *stage = context;
	plan_scheduler_poll(stage->scheduler);
	struct plan_state state = plan_scheduler_state(stage->scheduler);
	g_autofree char *problem = obstacle(stage);
	if (!problem)
		stage->last_unblocked = clock_now();
	review_leaving(stage, &state, problem);
	uint64_t done = state.staged_bytes - stage->bytes_before;
	for (guint i = 0; i < stage->waiting->len; i++)
		call_progress(stage->waiting->pdata[i], "staging", done, done + state.pending.bytes);
	if (!problem && state.is_finished)
		end_run(stage, NULL);
	else if (problem && clock_now() - stage->last_unblocked > GRACE)
		end_run(stage, problem);
	else if (state.is_stuck)
		end_run(stage, "uploads keep failing; 'stagefs status' shows the state of each surrogate");
	else
		timer_start(&stage->timer, stage->parts.loop, POLL_INTERVAL, poll_progress, stage);
}

static void on_cancel(void *context, struct call *call)
{
	struct stage *stage = context;
	g_ptr_array_remove(stage->waiting, call);
	g_ptr_array_remove(stage->leaving, call);
}

static int begin_run(struct stage *stage, const char *target, char **why)
{
	if (stage->target && g_strcmp0(target, stage->target) != 0)
		return fail(why, -EBUSY,
			    "staging on %s is still under way; wait for it with 'stage --wait --to URL'",
			    stage->target);
	if (target && !stage->target) {
		int error = placement_set_target(stage->parts.pool, target, why);
		if (error)
			return error;
		stage->target = g_strdup(target);
	}
	if (!stage->running)
		stage->bytes_before = plan_scheduler_state(stage->scheduler).staged_bytes;
	stage->running = true;
	stage->last_unblocked = clock_now();
	plan_scheduler_force(stage->scheduler, target);
	timer_start(&stage->timer, stage->parts.loop, POLL_INTERVAL, poll_progress, stage);
	return 0;
}

void command_stage(struct commands *commands, struct call *call)
{
	struct stage *stage = commands->stage;
	g_autofree char *cause = NULL;
	if (hoard_reload_plugins(stage->parts.hoard, &cause)) {
		call_fail(call, "%s; the one loaded before stays in use", cause);
		return;
	}
	const char *target = call_option(call, "to");
	bool waits = call_option(call, "wait");
	bool may_pass = settings_values(stage->parts.settings)->staging_allowed &&
			(waits || (target && link_is_up(stage->parts.link)));
	g_autofree char *why = may_pass ? NULL : obstacle(stage);
	if (why || begin_run(stage, target, &why)) {
		call_fail(call, "cannot stage: %s", why);
	} else if (waits || target) {
		g_ptr_array_add(waits ? stage->waiting : stage->leaving, call);
		call_on_cancel(call, on_cancel, stage);
	} else {
		call_finish(call);
	}
}

static json_t *ratio(uint64_t part, uint64_t whole)
{
	return json_real(whole ? (double)part / (double)whole : 0);
}

static void describe_reads(const struct statistics *statistics, json_t *status, json_t *staging)
{
	const uint64_t *read = statistics->read;
	uint64_t fetched = read[TIER_SURROGATE] + read[TIER_PUMP];
	json_t *bytes = json_object(), *hits = json_object();
	for (int tier = 0; tier < TIERS; tier++) {
		json_object_set_new(bytes, TIER_NAMES[tier], json_integer((json_int_t)read[tier]));
		json_object_set_new(hits, TIER_NAMES[tier], ratio(read[tier], fetched + read[TIER_CACHE]));
	}
	json_object_set_new(status, "read", bytes);
	json_object_set_new(status, "hit_ratio", hits);
	json_object_set_new(staging, "wastage",
			    ratio(statistics->staged - statistics->staged_and_read, statistics->staged));
	json_object_set_new(staging, "miss_ratio", ratio(read[TIER_PUMP], fetched));
}

/* Why staging is off, or "". */
static char *off_reason(const struct settings *settings)
{
	const struct values *values = settings_values(settings);
	if (values->staging_enabled)
		return g_strdup("");
	if (!values->staging_allowed)
		return g_strdup("staging.enabled is off");
	const char *origin =
		settings_report(settings).current_values[setting_find("staging.enabled", NULL)].origin;
	return g_strdup_printf("%s is in force", origin);
}

void describe_staging(const struct commands *commands, json_t *status)
{
	struct placement_totals totals = placement_totals(commands->parts.pool);
	struct plan_state state = plan_scheduler_state(commands->hoard.scheduler);
	json_t *figures = json_pack(
		"{sI sI sI sI sI sI sb sb sI}", "files", (json_int_t)totals.files, "bytes",
		(json_int_t)totals.bytes, "pending", (json_int_t)state.pending.files, "pending_bytes",
		(json_int_t)state.pending.bytes, "room", (json_int_t)placement_room(commands->parts.pool),
		"used", (json_int_t)placement_used(commands->parts.pool), "active", state.is_active,
		"planning", state.is_planning, "plans", (json_int_t)state.plans);
	json_object_set_new(figures, "files_in_part",
			    json_integer((json_int_t)placement_count_portions(commands->parts.pool)));
	json_object_set_new(figures, "standing_order",
			    json_boolean(pool_standing_order(commands->parts.pool) == STANDING_PLACED));
	g_autofree char *off = off_reason(commands->parts.settings);
	json_object_set_new(figures, "off_because", json_name(off));
	describe_reads(commands->hoard.statistics, status, figures);
	json_object_set_new(status, "staging", figures);
}

struct stage *stage_new(const struct commands_parts *parts, struct plan_scheduler *scheduler)
{
	struct stage *stage = g_new(struct stage, 1);
	*stage = (struct stage){.parts = *parts,
				.scheduler = scheduler,
				.waiting = g_ptr_array_new(),
				.leaving = g_ptr_array_new()};
	return stage;
}

void stage_stop(struct stage *stage)
{
	if (stage->running)
		end_run(stage, "the folder is being unmounted");
}

void stage_free(struct stage *stage)
{
	timer_stop(&stage->timer);
	g_ptr_array_unref(stage->waiting);
	g_ptr_array_unref(stage->leaving);
	g_free(stage->target);
	g_free(stage);
}
