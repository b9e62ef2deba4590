#include "client-proxy/hoard/hoard.h"

#include "client-proxy/hoard/pins.h"
#include "client-proxy/hoard/plan_scheduler.h"
#include "client-proxy/hoard/prefetch_scheduler.h"
#include "client-proxy/hoard/roles.h"
#include "common/base/log.h"

const char HOARD_SCHEMA[] = ROLES_SCHEMA PINS_SCHEMA;

/* A policy (the list of predictors), with the names and plug-in files that it was loaded from. */
struct loaded_policy {
	char **names;
	char *fingerprint;
	struct policies policies; /* empty once the planner thread owns them */
};

struct hoard {
	struct hoard_parts parts;
	struct planner_thread *planner_thread;
	struct history_sync *sync;
	struct statistics *statistics;
	struct plan_scheduler *scheduler;
	struct prefetch_scheduler *prefetch;
	struct roles *roles;
	struct pins *pins;
	struct open_tracer tracer;
	struct loaded_policy in_force, vetted;
	struct path_rules *rules;
};

static void clear_policy(struct loaded_policy *loaded)
{
	g_clear_pointer(&loaded->names, g_strfreev);
	g_clear_pointer(&loaded->fingerprint, g_free);
	policies_clear(&loaded->policies);
}

static struct policies take_policies(struct loaded_policy *loaded)
{
	return (struct policies){g_steal_pointer(&loaded->policies.staging),
				 g_steal_pointer(&loaded->policies.prefetch)};
}

static int load_policy(struct loaded_policy *loaded, char **names, char **why)
{
	clear_policy(loaded);
	loaded->fingerprint = policy_fingerprint((const char *const *)names);
	int error = policy_load((const char *const *)names, &loaded->policies.staging, why);
	if (!error)
		error = policy_load((const char *const *)names, &loaded->policies.prefetch, why);
	loaded->names = error ? NULL : g_strdupv(names);
	return error;
}

static bool was_loaded_from(const struct loaded_policy *loaded, char **names)
{
	return loaded->names && g_strv_equal((const char *const *)loaded->names, (const char *const *)names);
}

static void apply_vetted(struct hoard *hoard)
{
	clear_policy(&hoard->in_force);
	hoard->in_force = hoard->vetted;
	hoard->vetted = (struct loaded_policy){0};
	planner_thread_set_policy(hoard->planner_thread, take_policies(&hoard->in_force));
	plan_scheduler_replan(hoard->scheduler);
	prefetch_scheduler_replan(hoard->prefetch);
}

/* Loads a proposed policy in advance, so that a setting which names a bad one is refused. */
static int vet(void *context, const struct values *proposed, char **why)
{
	struct hoard *hoard = context;
	if (was_loaded_from(&hoard->in_force, proposed->predict_policies))
		return 0;
	return load_policy(&hoard->vetted, proposed->predict_policies, why);
}

static void on_settings(void *context)
{
	struct hoard *hoard = context;
	struct settings *settings = hoard->parts.settings;
	if (was_loaded_from(&hoard->vetted, settings_values(settings)->predict_policies))
		apply_vetted(hoard);
	if (hoard->rules != settings_path_rules(settings)) {
		path_rules_unref(hoard->rules);
		hoard->rules = path_rules_ref(settings_path_rules(settings));
		planner_thread_set_rules(hoard->planner_thread, path_rules_ref(hoard->rules));
		plan_scheduler_replan(hoard->scheduler);
	}
	plan_scheduler_review(hoard->scheduler);
	prefetch_scheduler_replan(hoard->prefetch);
}

int hoard_reload_plugins(struct hoard *hoard, char **why)
{
	g_autofree char *fingerprint = policy_fingerprint((const char *const *)hoard->in_force.names);
	if (!fingerprint || !g_strcmp0(fingerprint, hoard->in_force.fingerprint))
		return 0;
	int error = load_policy(&hoard->vetted, hoard->in_force.names, why);
	if (!error)
		apply_vetted(hoard);
	return error;
}

static void on_roles(void *context)
{
	struct hoard *hoard = context;
	GArray *roots = roles_roots(hoard->roles);
	g_autofree const char **paths = g_new0(const char *, roots->len + 1);
	for (guint i = 0; i < roots->len; i++)
		paths[i] = g_array_index(roots, struct predict_root, i).path;
	lister_want_trees(hoard->parts.lister, WANTED_BY_ROLES, paths);
	placement_set_roles(hoard->parts.pool, paths);
	planner_thread_set_roles(hoard->planner_thread, roles_names(hoard->roles, true), roots);
	plan_scheduler_replan(hoard->scheduler);
	prefetch_scheduler_replan(hoard->prefetch);
}

struct hoard_modules hoard_modules(const struct hoard *hoard)
{
	return (struct hoard_modules){hoard->roles, hoard->pins, hoard->scheduler, hoard->statistics,
				      hoard->prefetch};
}

void hoard_set_tracer(struct hoard *hoard, const struct open_tracer *tracer)
{
	hoard->tracer = *tracer;
}

void hoard_opened(struct hoard *hoard, uint64_t ino, uint64_t size, int pid)
{
	planner_thread_notice(hoard->planner_thread, PREDICT_OPENED, ino, size, pid);
	history_sync_touch(hoard->sync);
	prefetch_scheduler_opened(hoard->prefetch, ino);
	hoard->tracer.opened(hoard->tracer.context, ino, pid);
}

void hoard_served(struct hoard *hoard, uint64_t ino, uint64_t size, enum tier tier, int64_t latency)
{
	if (tier != TIER_CACHE)
		planner_thread_fetched(hoard->planner_thread, ino, size);
	if (tier == TIER_PUMP)
		planner_thread_notice(hoard->planner_thread, PREDICT_MISSED, ino, size, 0);
	hoard->tracer.served(hoard->tracer.context, ino, size, tier, latency);
}

void hoard_reading(struct hoard *hoard, uint64_t ino, uint64_t size, uint64_t offset)
{
	if (placement_note_read(hoard->parts.pool, ino, size, offset))
		plan_scheduler_part_used(hoard->scheduler, ino);
}

void hoard_read(struct hoard *hoard, uint64_t ino, enum tier tier, uint64_t bytes)
{
	statistics_read(hoard->statistics, ino, tier, bytes);
}

int hoard_new(const struct hoard_parts *parts, struct hoard **out, char **why)
{
	struct hoard *hoard = g_new0(struct hoard, 1);
	g_autofree char *cause = NULL;
	int error = load_policy(&hoard->in_force, settings_values(parts->settings)->predict_policies, &cause);
	if (error)
		fail(why, error, "predict.policies: %s", cause);
	else
		error = planner_thread_new(parts, take_policies(&hoard->in_force), &hoard->planner_thread,
					   why);
	if (error) {
		clear_policy(&hoard->in_force);
		g_free(hoard);
		return error;
	}
	hoard->parts = *parts;
	hoard->rules = path_rules_ref(settings_path_rules(parts->settings));
	hoard->sync = history_sync_new(parts->loop, parts->link, hoard->planner_thread);
	hoard->statistics = statistics_new();
	hoard->scheduler = plan_scheduler_new(parts, hoard->planner_thread, hoard->sync, hoard->statistics);
	hoard->prefetch = prefetch_scheduler_new(parts, hoard->planner_thread);
	hoard->roles = roles_new(parts->db, on_roles, hoard);
	hoard->pins = pins_new(parts, hoard->planner_thread);
	on_roles(hoard);
	settings_add_validator(parts->settings, vet, hoard);
	settings_watch(parts->settings, on_settings, hoard);
	*out = hoard;
	return 0;
}

void hoard_finish(struct hoard *hoard, task_fn done, void *context)
{
	plan_scheduler_stop(hoard->scheduler);
	prefetch_scheduler_stop(hoard->prefetch);
	pins_stop(hoard->pins);
	history_sync_finish(hoard->sync, done, context);
}

void hoard_free(struct hoard *hoard)
{
	if (!hoard)
		return;
	settings_unwatch(hoard->parts.settings, hoard);
	planner_thread_free(hoard->planner_thread);
	pins_free(hoard->pins);
	roles_free(hoard->roles);
	prefetch_scheduler_free(hoard->prefetch);
	plan_scheduler_free(hoard->scheduler);
	statistics_free(hoard->statistics);
	history_sync_free(hoard->sync);
	path_rules_unref(hoard->rules);
	clear_policy(&hoard->in_force);
	clear_policy(&hoard->vetted);
	g_free(hoard);
}
