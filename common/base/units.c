#include "common/base/units.h"

#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>

#include "common/base/clock.h"
#include "common/base/log.h"

struct unit {
	const char *spellings[5]; /* the first is the one printed */
	uint64_t factor;
};

static const struct unit SIZES[] = {
	{{"B", ""}, 1},
	{{"KiB", "K", "KB"}, KIB},
	{{"MiB", "M", "MB"}, MIB},
	{{"GiB", "G", "GB"}, GIB},
	{{"TiB", "T", "TB"}, 1024 * GIB},
	{{NULL}, 0},
};

static const struct unit DURATIONS[] = {
	{{"ms"}, MILLISECOND},	{{"s", "", "sec"}, SECOND},
	{{"min", "m"}, MINUTE}, {{"h"}, HOUR},
	{{"d"}, DAY},		{{NULL}, 0},
};

static uint64_t factor_of(const struct unit *units, const char *suffix)
{
	for (; units->factor; units++)
		for (const char *const *spelling = units->spellings; *spelling; spelling++)
			if (!g_ascii_strcasecmp(*spelling, suffix))
				return units->factor;
	return 0;
}

static bool parse(const char *text, const struct unit *units, uint64_t *value)
{
	g_autofree char *copy = g_strstrip(g_strdup(text));
	size_t digits = strspn(copy, "0123456789.");
	uint64_t factor = factor_of(units, g_strchug(copy + digits));
	copy[digits] = '\0';
	char *end;
	double product = g_ascii_strtod(copy, &end) * (double)factor;
	if (!factor || end == copy || *end || product >= 0x1p62)
		return false;
	*value = (uint64_t)product;
	return true;
}

int parse_size(const char *text, uint64_t *bytes, char **why)
{
	if (!parse(text, SIZES, bytes))
		return fail(why, -EINVAL, "'%s' is not a size; write it like 512K, 16M or 1.5G", text);
	return 0;
}

int parse_duration(const char *text, int64_t *nanoseconds, char **why)
{
	uint64_t value;
	if (!parse(text, DURATIONS, &value))
		return fail(why, -EINVAL, "'%s' is not a duration; write it like 250ms, 30s, 5m, 2h or 1d",
			    text);
	*nanoseconds = (int64_t)value;
	return 0;
}

static struct unit_text format(double value, const struct unit *unit)
{
	while (unit[1].factor && value >= (double)unit[1].factor)
		unit++;
	value /= (double)unit->factor;
	bool whole = value >= 100 || value == (double)(int64_t)value;
	struct unit_text formatted;
	snprintf(formatted.text, sizeof formatted.text, "%.*f %s", whole ? 0 : 1, value, unit->spellings[0]);
	return formatted;
}

struct unit_text format_size(uint64_t bytes)
{
	return format((double)bytes, SIZES);
}

struct unit_text format_duration(int64_t nanoseconds)
{
	return format((double)nanoseconds, DURATIONS);
}
