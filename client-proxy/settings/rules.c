#include "client-proxy/settings/rules.h"

#include <errno.h>
#include <math.h>
#include <string.h>

#include "common/base/log.h"
#include "common/base/units.h"

static const struct {
	const char *name;
	enum { IN_TIME, IN_BYTES, IN_NUMBERS, YES_OR_NO } unit;
	const char *suffix; /* which a number may carry */
} GAUGES[GAUGE_COUNT] = {
	[GAUGE_PUMP_LATENCY] = {"pump.latency", IN_TIME, NULL},
	[GAUGE_SURROGATE_LATENCY] = {"surrogate.latency", IN_TIME, NULL},
	[GAUGE_LATENCY_DIFFERENCE] = {"latency.difference", IN_TIME, NULL},
	[GAUGE_LATENCY_RATIO] = {"latency.ratio", IN_NUMBERS, "x"},
	[GAUGE_REQUEST_RATE] = {"request.rate", IN_NUMBERS, "/s"},
	[GAUGE_EVICTION_RATE] = {"eviction.rate", IN_NUMBERS, "/s"},
	[GAUGE_DISK_FREE] = {"disk.free", IN_BYTES, NULL},
	[GAUGE_BATTERY] = {"battery", IN_NUMBERS, "%"},
	[GAUGE_METERED] = {"metered", YES_OR_NO, NULL},
};

void rule_free(void *rule)
{
	struct rule *self = rule;
	for (int i = 0; i < SETTING_COUNT; i++)
		g_free(self->sets[i].text);
	g_free(self->name);
	g_free(self);
}

int gauge_find(const char *name, char **why)
{
	g_autoptr(GString) names = g_string_new(NULL);
	for (int gauge = 0; gauge < GAUGE_COUNT; gauge++) {
		if (!g_ascii_strcasecmp(name, GAUGES[gauge].name))
			return gauge;
		g_string_append_printf(names, "%s%s", gauge ? ", " : "", GAUGES[gauge].name);
	}
	return fail(why, -EINVAL, "'%s' is not one of %s", name, names->str);
}

const char *gauge_name(enum gauge gauge)
{
	return GAUGES[gauge].name;
}

static int parse_level(enum gauge gauge, const char *text, double *level, char **why)
{
	if (GAUGES[gauge].unit == IN_TIME) {
		bool negative = gauge == GAUGE_LATENCY_DIFFERENCE && *text == '-';
		int64_t time = 0;
		int error = parse_duration(text + negative, &time, why);
		*level = (double)(negative ? -time : time);
		return error;
	}
	if (GAUGES[gauge].unit == IN_BYTES) {
		uint64_t size = 0;
		int error = parse_size(text, &size, why);
		*level = (double)size;
		return error;
	}
	char *end;
	*level = g_ascii_strtod(text, &end);
	const char *suffix = end + strspn(end, " \t");
	if (end == text || !isfinite(*level) || *level < 0 ||
	    (*suffix && g_ascii_strcasecmp(suffix, GAUGES[gauge].suffix)))
		return fail(why, -EINVAL, "'%s' is not a number; write it like 20%s", text,
			    GAUGES[gauge].suffix);
	return 0;
}

/* Such a gauge reads 1 or 0. */
static int parse_yes_or_no(const char *text, struct mark *mark, char **why)
{
	bool yes = !g_ascii_strcasecmp(text, "yes");
	if (!yes && g_ascii_strcasecmp(text, "no"))
		return fail(why, -EINVAL, "'%s' is not a mark of this gauge; write 'yes' or 'no'", text);
	*mark = (struct mark){yes, yes ? 0.75 : 0.25};
	return 0;
}

int mark_parse(enum gauge gauge, const char *text, struct mark *mark, char **why)
{
	if (GAUGES[gauge].unit == YES_OR_NO)
		return parse_yes_or_no(text, mark, why);
	size_t word = strlen("above");
	mark->above = !g_ascii_strncasecmp(text, "above", word);
	if (!mark->above && g_ascii_strncasecmp(text, "below", word))
		return fail(why, -EINVAL, "'%s' is not a mark; write 'above' or 'below', then a level", text);
	return parse_level(gauge, text + word + strspn(text + word, " \t"), &mark->level, why);
}

static bool is_past(const struct mark *mark, double reading)
{
	return mark->above ? reading > mark->level : reading < mark->level;
}

bool rule_has_gap(const struct rule *rule)
{
	return rule->on.above != rule->off.above &&
	       (rule->on.above ? rule->on.level > rule->off.level : rule->on.level < rule->off.level);
}

bool rule_is_disabled(const struct rule *rule, const struct parsed *parsed)
{
	for (char **name = parsed->disabled_rules; *name; name++)
		if (!g_ascii_strcasecmp(*name, rule->name) || !g_ascii_strcasecmp(*name, "all"))
			return true;
	return false;
}

bool rule_decide(const struct rule *rule, double reading)
{
	if (isnan(reading))
		return false;
	return rule->in_force ? !is_past(&rule->off, reading) : is_past(&rule->on, reading);
}

static char *name_cause(const struct rule *rule)
{
	if (rule->gauge == GAUGE_METERED && rule->on.above)
		return g_strdup("the link is metered");
	if (rule->gauge == GAUGE_BATTERY && !rule->on.above)
		return g_strdup("the battery is low");
	if (rule->gauge == GAUGE_LATENCY_DIFFERENCE && !rule->on.above)
		return g_strdup("the desktop is about as near as a surrogate");
	return g_strdup_printf("rule %s is in force", rule->name);
}

char *rule_explain(const struct rule *rule)
{
	struct parsed parsed = {.values = {.cache_prefetch.bytes = 1,
					   .listing_background = true,
					   .staging_over_link = true,
					   .staging_enabled = true}};
	for (int i = 0; i < SETTING_COUNT; i++)
		if (rule->sets[i].text)
			setting_parse(i, rule->sets[i].text, &parsed, NULL);
	const struct values *values = &parsed.values;
	const char *stopped[3];
	unsigned count = 0;
	if (!values->listing_background)
		stopped[count++] = "background listing";
	if (!portion_of(values->cache_prefetch, GIB))
		stopped[count++] = "prefetching";
	if (!values->staging_enabled || !values->staging_over_link)
		stopped[count++] = values->staging_enabled ? "staging over this link" : "staging";
	parsed_clear(&parsed);
	if (!count)
		return NULL;
	GString *text = g_string_new(stopped[0]);
	for (unsigned i = 1; i < count; i++)
		g_string_append_printf(text, "%s%s", i + 1 < count ? ", " : " and ", stopped[i]);
	g_autofree char *cause = name_cause(rule);
	g_string_append_printf(text, ", because %s", cause);
	return g_string_free(text, FALSE);
}

void meter_read(struct meter *meter, const struct readings *readings, int64_t now, double gauges[GAUGE_COUNT])
{
	for (int gauge = 0; gauge < GAUGE_COUNT; gauge++)
		gauges[gauge] = NAN;
	double pump = readings->pump_latency ? (double)readings->pump_latency : NAN;
	double surrogate = readings->surrogate_latency ? (double)readings->surrogate_latency : NAN;
	gauges[GAUGE_PUMP_LATENCY] = pump;
	gauges[GAUGE_SURROGATE_LATENCY] = surrogate;
	gauges[GAUGE_LATENCY_DIFFERENCE] = pump - surrogate;
	gauges[GAUGE_LATENCY_RATIO] = pump / surrogate;

	size_t next = meter->count % METER_SAMPLES, oldest = meter->count < METER_SAMPLES ? 0 : next;
	double seconds = (double)(now - meter->samples[oldest].time) / SECOND;
	if (meter->count && seconds > 0) {
		gauges[GAUGE_REQUEST_RATE] =
			(double)(readings->requests - meter->samples[oldest].requests) / seconds;
		gauges[GAUGE_EVICTION_RATE] =
			(double)(readings->evictions - meter->samples[oldest].evictions) / seconds;
	}
	meter->samples[next].time = now;
	meter->samples[next].requests = readings->requests;
	meter->samples[next].evictions = readings->evictions;
	meter->count++;
}
