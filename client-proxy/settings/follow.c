/* Once a second on a live mount, evaluates the rules and checks whether the settings file has changed. */

#include "client-proxy/settings/host.h"
#include "client-proxy/settings/layers.h"
#include "common/base/log.h"

#define TICK SECOND
#define SAVE_WAIT (100 * MILLISECOND) /* for an editor that has emptied the file to fill it again */

int settings_refresh(struct settings *settings)
{
	char *why = NULL;
	int error = settings_reload(settings, &why);
	if (error) {
		g_free(settings->mistake);
		settings->mistake = why;
	}
	return error;
}

static void on_saved(void *context)
{
	struct settings *settings = context;
	if (settings_refresh(settings))
		log_line("%s; the old settings stay in force", settings->mistake);
}

/* Polling follows a symlink and a replaced file alike, and takes none of the user's inotify instances. */
static void follow_file(struct settings *settings)
{
	struct stat now = {0};
	const struct stat *seen = &settings->seen;
	stat(settings->path, &now);
	if (now.st_ino != seen->st_ino || now.st_size != seen->st_size ||
	    clock_from_timespec(now.st_ctim) != clock_from_timespec(seen->st_ctim))
		timer_within(&settings->reload, settings->loop, SAVE_WAIT, on_saved, settings);
}

static double read_metered(struct settings *settings)
{
	if (!settings->metered)
		settings->metered = metered_new();
	return metered_read(settings->metered);
}

static void run_rule(struct settings *settings, struct rule *rule, const double *gauges)
{
	bool wanted = false;
	if (!rule_is_disabled(rule, &settings->parsed)) {
		double reading = gauges[rule->gauge];
		if (rule->gauge == GAUGE_DISK_FREE)
			reading = host_disk_free(settings->state);
		else if (rule->gauge == GAUGE_BATTERY)
			reading = host_battery("/sys/class/power_supply");
		else if (rule->gauge == GAUGE_METERED)
			reading = read_metered(settings);
		wanted = rule_decide(rule, reading);
	}
	if (wanted == rule->in_force)
		return;
	g_autofree char *why = NULL;
	if (!settings_switch_rule(settings, rule, wanted, &why)) {
		log_debug("rule %s is %s", rule->name, wanted ? "in force" : "lifted");
	} else if (g_strcmp0(why, settings->refusal)) {
		log_line("rule %s cannot be %s: %s", rule->name, wanted ? "applied" : "lifted", why);
		g_free(settings->refusal);
		settings->refusal = g_steal_pointer(&why);
	}
}

static void on_tick(void *context)
{
	struct settings *settings = context;
	struct readings readings = {0};
	double gauges[GAUGE_COUNT];
	settings->measure(settings->measure_context, &readings);
	meter_read(&settings->meter, &readings, clock_now(), gauges);
	for (guint i = 0; i < settings->conf->rules->len; i++)
		run_rule(settings, settings->conf->rules->pdata[i], gauges);
	follow_file(settings);
	timer_start(&settings->tick, settings->loop, TICK, on_tick, settings);
}

void settings_follow(struct settings *settings, struct loop *loop, const char *state,
		     void (*measure)(void *context, struct readings *readings), void *context)
{
	settings->loop = loop;
	settings->state = g_strdup(state);
	settings->measure = measure;
	settings->measure_context = context;
	timer_start(&settings->tick, loop, 0, on_tick, settings);
}
