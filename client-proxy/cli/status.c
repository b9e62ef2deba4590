#include "client-proxy/cli/status.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/cli/target.h"
#include "common/base/clock.h"
#include "common/base/log.h"

enum { BAR_WIDTH = 20, LISTED_MAX = 5 };

json_t *status_get(json_t *status, const char *path)
{
	size_t length = strcspn(path, ".");
	json_t *value = json_object_getn(status, path, length);
	return path[length] ? status_get(value, path + length + 1) : value;
}

double status_number(json_t *status, const char *path)
{
	json_t *value = status_get(status, path);
	return json_is_true(value) ? 1 : json_number_value(value);
}

const char *status_text(json_t *status, const char *path)
{
	const char *text = json_string_value(status_get(status, path));
	return text ? text : "";
}

bool status_says(json_t *status, const char *path, const char *text)
{
	return !strcmp(status_text(status, path), text);
}

struct unit_text status_size(json_t *status, const char *path)
{
	return format_size((uint64_t)status_number(status, path));
}

struct unit_text status_latency(json_t *status, const char *path)
{
	return format_duration((int64_t)(status_number(status, path) * MILLISECOND));
}

struct progress_bar status_bar(double done, double total)
{
	int percent = total > 0 ? (int)CLAMP(100 * done / total, 0, 100) : 0;
	char fill[BAR_WIDTH + 1] = "";
	memset(fill, '.', BAR_WIDTH);
	memset(fill, '#', percent * BAR_WIDTH / 100);
	struct progress_bar bar;
	snprintf(bar.text, sizeof bar.text, "[%s] %3d%%", fill, percent);
	return bar;
}

G_GNUC_PRINTF(2, 3) static void append(GString *out, const char *format, ...)
{
	va_list arguments;
	va_start(arguments, format);
	g_autofree char *raw = g_strdup_vprintf(format, arguments);
	va_end(arguments);
	g_autofree char *text = printable(raw);
	g_string_append(out, text);
}

static GString *row(GString *out, const char *label)
{
	g_string_append_printf(out, "\n  %-11s", label);
	return out;
}

static void append_count(GString *out, double count, const char *noun)
{
	append(out, "%.0f %s%s", count, noun, count == 1 ? "" : "s");
}

static void show_links(GString *out, json_t *status)
{
	append(row(out, "Desktop"), "%s", status_text(status, "state"));
	if (*status_text(status, "pump.trouble"))
		append(out, ": %s", status_text(status, "pump.trouble"));
	else if (status_number(status, "pump.latency_ms") > 0)
		append(out, ", %s away", status_latency(status, "pump.latency_ms").text);
	size_t i;
	json_t *volume, *surrogate;
	json_array_foreach(status_get(status, "volumes"), i, volume)
		if (!status_says(volume, "state", "present"))
			append(row(out, "Volume"), "%s is %s", status_text(volume, "path"),
			       status_text(volume, "state"));
	json_array_foreach(status_get(status, "surrogates"), i, surrogate) {
		append(row(out, "Surrogate"), "%s %s", status_text(surrogate, "url"),
		       status_text(surrogate, "state"));
		if (status_says(surrogate, "state", "active"))
			append(out, ", %s away", status_latency(surrogate, "latency_ms").text);
		if (*status_text(surrogate, "reason"))
			append(out, ": %s", status_text(surrogate, "reason"));
		if (status_number(surrogate, "quota") > 0)
			append(row(out, ""), "%s  %s of %s",
			       status_bar(status_number(surrogate, "used"), status_number(surrogate, "quota"))
				       .text,
			       status_size(surrogate, "used").text, status_size(surrogate, "quota").text);
		if (status_get(surrogate, "requests")) {
			append_count(row(out, ""), status_number(surrogate, "requests"), "request");
			append(out, ", %s sent, %s received; stores %s",
			       status_size(surrogate, "bytes_sent").text,
			       status_size(surrogate, "bytes_received").text,
			       status_size(surrogate, "stored").text);
		}
	}
	if (!i)
		append(row(out, "Surrogate"), "none; 'stagefs surrogate add URL' adds one");
}

static void show_data(GString *out, json_t *status)
{
	if (*status_text(status, "staging.off_because"))
		append(row(out, "Staging"), "off, because %s", status_text(status, "staging.off_because"));
	if (json_array_size(status_get(status, "surrogates"))) {
		append_count(row(out, "Staged"), status_number(status, "staging.files"), "file");
		append(out, ", %s", status_size(status, "staging.bytes").text);
		if (status_number(status, "staging.pending") > 0)
			append(out, "; %.0f to go", status_number(status, "staging.pending"));
		if (json_is_true(status_get(status, "staging.standing_order")))
			append(row(out, ""), "the desktop goes on staging while this laptop is away");
	}
	append(row(out, "Cache"), "%s  %s of %s",
	       status_bar(status_number(status, "cache.bytes"), status_number(status, "cache.limit")).text,
	       status_size(status, "cache.bytes").text, status_size(status, "cache.limit").text);
	if (status_number(status, "pinned.bytes") > 0)
		append(out, ", %s pinned", status_size(status, "pinned.bytes").text);
	if (status_number(status, "prefetch.bytes") + status_number(status, "prefetch.pending") > 0)
		append(row(out, "Prefetched"), "%s not read yet", status_size(status, "prefetch.bytes").text);
	if (status_number(status, "prefetch.pending") > 0)
		append(out, "; %.0f to go", status_number(status, "prefetch.pending"));
	if (json_is_true(status_get(status, "listing.limited")))
		append(row(out, "Listed"),
		       "%.0f names; because of listing.limit, other folders are listed when opened",
		       status_number(status, "listing.entries"));
	double cache = status_number(status, "hit_ratio.cache"),
	       near = status_number(status, "hit_ratio.surrogate"),
	       far = status_number(status, "hit_ratio.pump");
	if (cache + near + far > 0)
		append(row(out, "Reads"), "%.0f%% cache, %.0f%% surrogate, %.0f%% desktop", 100 * cache,
		       100 * near, 100 * far);
	if (near + far > 0 && status_number(status, "staging.files") > 0)
		append(row(out, "Prediction"), "%.0f%% staging miss ratio, %.0f%% wastage",
		       100 * status_number(status, "staging.miss_ratio"),
		       100 * status_number(status, "staging.wastage"));
}

static void show_names(GString *out, const char *label, json_t *list, const char *condition)
{
	size_t i, redact = 0;
	json_t *item;
	json_array_foreach(list, i, item)
		if (json_is_true(status_get(item, condition)))
			append(redact++ ? g_string_append(out, ", ") : row(out, label), "%s",
			       status_text(item, "name"));
}

static void show_pauses(GString *out, json_t *rules)
{
	size_t i;
	json_t *rule;
	json_array_foreach(rules, i, rule)
		if (json_is_true(status_get(rule, "in_force")) && *status_text(rule, "pauses"))
			append(row(out, "Paused"), "%s", status_text(rule, "pauses"));
}

static void show_paths(GString *out, const char *label, json_t *list, const char *detail)
{
	for (size_t i = 0; i < MIN(json_array_size(list), LISTED_MAX); i++)
		append(row(out, i ? "" : label), "%s (%s)", status_text(json_array_get(list, i), "path"),
		       status_text(json_array_get(list, i), detail));
	if (json_array_size(list) > LISTED_MAX)
		append(row(out, ""), "and more");
}

static void show_pins(GString *out, json_t *status)
{
	json_t *pins = status_get(status, "pins");
	for (size_t i = 0; i < MIN(json_array_size(pins), LISTED_MAX); i++) {
		json_t *pin = json_array_get(pins, i);
		append(row(out, i ? "" : "Pinned"), "%s (%s%s)", status_text(pin, "path"),
		       status_size(pin, "bytes").text,
		       json_is_true(status_get(pin, "fits")) ? "" : "; does not fit in the cache");
	}
	if (json_array_size(pins) > LISTED_MAX)
		append(row(out, ""), "and %zu more; 'stagefs status --json' lists them",
		       json_array_size(pins) - LISTED_MAX);
	if (status_number(status, "pinned.pending") > 0) {
		append_count(row(out, ""), status_number(status, "pinned.pending"), "file");
		append(out, " not fetched yet");
	}
}

static void show_transfer(GString *out, json_t *transfer)
{
	g_autofree char *label = g_strdup(status_text(transfer, "kind"));
	*label = g_ascii_toupper(*label);
	double done = status_number(transfer, "done"), left = status_number(transfer, "left");
	row(out, label);
	if (left > 0)
		append(out, "%s  %s to go, ", status_bar(done, done + left).text,
		       status_size(transfer, "left").text);
	append(out, "%s/s", status_size(transfer, "rate").text);
	double seconds = MIN(status_number(transfer, "seconds_left"), (double)(INT64_MAX / SECOND));
	if (seconds > 0)
		append(out, ", %s left", format_duration((int64_t)seconds * SECOND).text);
}

static void show_unsent_files(GString *out, json_t *status)
{
	json_t *files = status_get(status, "unsent_list");
	double listed = 0;
	for (size_t i = 0; i < MIN(json_array_size(files), LISTED_MAX); i++) {
		json_t *file = json_array_get(files, i);
		append(row(out, ""), "%s (", status_text(file, "path"));
		if (status_number(file, "bytes") > 0)
			append(out, "%s, ", status_size(file, "bytes").text);
		append(out, "%s)", status_text(file, "state"));
		listed += status_number(file, "changes");
	}
	if (listed < status_number(status, "unsent.changes"))
		append(row(out, ""), "and more; see 'stagefs unsent'");
}

static void show_changes(GString *out, json_t *status)
{
	if (status_number(status, "unsent.changes") > 0) {
		append_count(row(out, "Unsent"), status_number(status, "unsent.changes"), "change");
		append(out, ", %s", status_size(status, "unsent.bytes").text);
		show_unsent_files(out, status);
	} else {
		append(row(out, "Unsent"), "nothing");
	}
	show_paths(out, "Refused", status_get(status, "refused"), "reason");
	if (json_array_size(status_get(status, "refused")))
		append(row(out, ""), "see 'stagefs unsent' and 'stagefs discard --help'");
	if (status_number(status, "conflicts") > 0)
		append(row(out, "Conflicts"), "%.0f; see 'stagefs conflicts'",
		       status_number(status, "conflicts"));
	show_paths(out, "", status_get(status, "conflict_list"), "reason");
}

char *status_summary(json_t *status)
{
	GString *out = g_string_new(NULL);
	append(out, "%s on %s%s", status_text(status, "source"), status_text(status, "mountpoint"),
	       json_is_true(status_get(status, "read_only")) ? ", read-only" : "");
	show_links(out, status);
	show_data(out, status);
	show_names(out, "Roles on", status_get(status, "roles"), "on");
	show_names(out, "Rules on", status_get(status, "rules"), "in_force");
	show_pauses(out, status_get(status, "rules"));
	show_pins(out, status);
	size_t i;
	json_t *transfer, *work;
	json_array_foreach(status_get(status, "transfers"), i, transfer)
		show_transfer(out, transfer);
	show_changes(out, status);
	json_array_foreach(status_get(status, "stranded"), i, work)
		append(row(out, status_says(work, "same_export", "no") ? "Elsewhere" : "STRANDED"), "%s",
		       status_text(work, "message"));
	if (*status_text(status, "settings.mistake"))
		append(row(out, "Settings"), "%s", status_text(status, "settings.mistake"));
	return g_string_free(g_string_append_c(out, '\n'), FALSE);
}

static void print_status(json_t *status, bool json, bool watching)
{
	if (json) {
		json_dumpf(status, stdout,
			   JSON_ENSURE_ASCII | JSON_REAL_PRECISION(6) | (watching ? 0 : JSON_INDENT(2)));
		putchar('\n');
		return;
	}
	g_autofree char *summary = status_summary(status);
	bool redraw = watching && isatty(STDOUT_FILENO);
	printf("%s%s%s", redraw ? "\033[H\033[J" : "", summary, watching ? "\n" : "");
}

int run_status(const struct invocation *invocation)
{
	auto_target target = {0};
	if (!target_find(invocation, &target))
		return EXIT_FAILURE;
	bool watching = invocation_flag(invocation, "watch");
	for (;; sleep(1)) {
		json_auto_t *status = target_status(&target);
		if (!status)
			return EXIT_FAILURE;
		print_status(status, invocation_flag(invocation, "json"), watching);
		if (!watching || fflush(stdout))
			return EXIT_SUCCESS;
	}
}
