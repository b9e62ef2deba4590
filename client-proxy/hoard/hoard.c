#include "client-proxy/hoard/hoard.h"

#include "client-proxy/hoard/pins.h"
#include "client-proxy/hoard/plan_scheduler.h"
#include "client-proxy/hoard/roles.h"
#include "common/base/log.h"

const char STAGING_SCHEMA[] = ROLES_SCHEMA PINS_SCHEMA;

/* A policy that is loaded, or in force, and what it was loaded from. */
struct choice {
	char **names;
	char *fingerprint;
	struct policy *policy; /* NULL once the ranker has it */
};

struct staging {
	struct staging_parts parts;
	struct planner_thread *planner_thread;
	struct history_sync *sync;
	struct statistics *statistics;
	struct plans *plans;
	struct roles *roles;
	struct pins *pins;
	struct open_tracer tracer;
	struct choice in_force, vetted;
	struct path_rules *rules;
};

static void clear_choice(struct choice *choice)
{
	g_clear_pointer(&choice->names, g_strfreev);
	g_clear_pointer(&choice->fingerprint, g_free);
	g_clear_pointer(&choice->policy, policy_free);
}

static int load_choice(struct choice *choice, char **names, char **why)
{
	clear_choice(choice);
	choice->fingerprint = policy_fingerprint((const char *const *)names);
	int error = policy_load((const char *const *)names, &choice->policy, why);
	choice->names = error ? NULL : g_strdupv(names);
	return error;
}

static bool is_choice_of(const struct choice *choice, char **names)
{
	return choice->names && g_strv_equal((const char *const *)choice->names, (const char *const *)names);
}

static void enforce_vetted(struct staging *staging)
{
	clear_choice(&staging->in_force);
	staging->in_force = staging->vetted;
	staging->vetted = (struct choice){0};
	planner_thread_set_policy(staging->planner_thread, g_steal_pointer(&staging->in_force.policy));
	plans_replan(staging->plans);
}

static int vet(void *context, const struct values *proposed, char **why)
{
	struct staging *staging = context;
	if (is_choice_of(&staging->in_force, proposed->predict_policies))
		return 0;
	return load_choice(&staging->vetted, proposed->predict_policies, why);
}

static void on_settings(void *context)
{
	struct staging *staging = context;
	struct settings *settings = staging->parts.settings;
	if (is_choice_of(&staging->vetted, settings_values(settings)->predict_policies))
		enforce_vetted(staging);
	if (staging->rules != settings_path_rules(settings)) {
		path_rules_unref(staging->rules);
		staging->rules = path_rules_ref(settings_path_rules(settings));
		planner_thread_set_rules(staging->planner_thread, path_rules_ref(staging->rules));
		plans_replan(staging->plans);
	}
	plans_review(staging->plans);
}

int staging_reload_plugins(struct staging *staging, char **why)
{
	g_autofree char *fingerprint = policy_fingerprint((const char *const *)staging->in_force.names);
	if (!fingerprint || !g_strcmp0(fingerprint, staging->in_force.fingerprint))
		return 0;
	int error = load_choice(&staging->vetted, staging->in_force.names, why);
	if (!error)
		enforce_vetted(staging);
	return error;
}

static void on_roles(void *context)
{
	struct staging *staging = context;
	planner_thread_set_roles(staging->planner_thread, roles_names(staging->roles, true),
				 roles_roots(staging->roles));
	plans_replan(staging->plans);
}

struct staging_modules staging_modules(const struct staging *staging)
{
	return (struct staging_modules){staging->roles, staging->pins, staging->plans, staging->statistics};
}

void staging_set_tracer(struct staging *staging, const struct open_tracer *tracer)
{
	staging->tracer = *tracer;
}

void staging_opened(struct staging *staging, uint64_t ino, uint64_t size, int pid)
{
	planner_thread_notice(staging->planner_thread, PREDICT_OPENED, ino, size, pid);
	history_sync_touch(staging->sync);
	staging->tracer.opened(staging->tracer.context, ino, pid);
}

void staging_served(struct staging *staging, uint64_t ino, uint64_t size, enum tier tier, int64_t latency)
{
	if (tier == TIER_PUMP)
		plans_missed(staging->plans, ino, size);
	staging->tracer.served(staging->tracer.context, ino, size, tier, latency);
}

void staging_read(struct staging *staging, uint64_t ino, enum tier tier, uint64_t bytes)
{
	statistics_read(staging->statistics, ino, tier, bytes);
}

int staging_new(const struct staging_parts *parts, struct staging **out, char **why)
{
	struct staging *staging = g_new0(struct staging, 1);
	g_autofree char *cause = NULL;
	int error =
		load_choice(&staging->in_force, settings_values(parts->settings)->predict_policies, &cause);
	if (error)
		fail(why, error, "predict.policies: %s", cause);
	else
		error = planner_thread_new(parts, g_steal_pointer(&staging->in_force.policy),
					   &staging->planner_thread, why);
	if (error) {
		clear_choice(&staging->in_force);
		g_free(staging);
		return error;
	}
	staging->parts = *parts;
	staging->rules = path_rules_ref(settings_path_rules(parts->settings));
	staging->sync = history_sync_new(parts->loop, parts->link, staging->planner_thread);
	staging->statistics = statistics_new();
	staging->plans = plans_new(parts, staging->planner_thread, staging->sync, staging->statistics);
	staging->roles = roles_new(parts->db, on_roles, staging);
	staging->pins = pins_new(parts, staging->planner_thread);
	on_roles(staging);
	settings_vet(parts->settings, vet, staging);
	settings_watch(parts->settings, on_settings, staging);
	*out = staging;
	return 0;
}

void staging_hand_over(struct staging *staging, task_fn done, void *context)
{
	plans_stop(staging->plans);
	pins_stop(staging->pins);
	history_sync_finish(staging->sync, done, context);
}

void staging_free(struct staging *staging)
{
	if (!staging)
		return;
	settings_unwatch(staging->parts.settings, staging);
	planner_thread_free(staging->planner_thread);
	pins_free(staging->pins);
	roles_free(staging->roles);
	plans_free(staging->plans);
	statistics_free(staging->statistics);
	history_sync_free(staging->sync);
	path_rules_unref(staging->rules);
	clear_choice(&staging->in_force);
	clear_choice(&staging->vetted);
	g_free(staging);
}
