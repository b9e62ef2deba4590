/* The commands `pin` and `unpin`, and the pins' part of `status`. */
#include "client-proxy/hoard/pins.h"
#include "client-proxy/commands/internal.h"
#include "client-proxy/commands/lookup.h"

static void on_saved(void *call, int error)
{
	call_warn_unsaved(call, error);
}

static void on_progress(void *call, uint64_t fetched, uint64_t total)
{
	call_progress(call, "fetching", fetched, total);
}

static void on_done(void *call, const char *why)
{
	call_end(call, why);
}

static void on_cancel(void *pins, struct call *call)
{
	pins_cancel(pins, call);
}

static void pin_found(void *pins, struct call *call, const int *errors)
{
	if (lookup_refuse(call, call_operands(call), errors))
		return;
	bool waits = !call_option(call, "no-wait");
	pins_add(pins, &(struct pin_request){call_operands(call), on_saved, waits ? on_progress : NULL,
					     on_done, call, 0});
	call_on_cancel(call, on_cancel, pins);
}

void command_pin(struct commands *commands, struct call *call)
{
	const struct path_rules *rules = settings_path_rules(commands->parts.settings);
	for (const char *const *path = call_operands(call); *path; path++)
		if (path_rules_match(rules, *path) & NEVER_CACHE) {
			g_autofree char *shown = path_shown(*path);
			call_fail(call, "a path rule says never to cache %s; change it with 'stagefs config'",
				  shown);
			return;
		}
	lookups_start(commands->lookups, call, call_operands(call), pin_found, commands->hoard.pins);
}

void command_unpin(struct commands *commands, struct call *call)
{
	struct pins *pins = commands->hoard.pins;
	for (const char *const *path = call_operands(call); *path; path++)
		if (!pins_has(pins, *path)) {
			g_autofree char *shown = path_shown(*path);
			call_fail(call, "%s is not pinned; name a path as 'stagefs status' lists it", shown);
			return;
		}
	pins_remove(pins,
		    &(struct pin_request){call_operands(call), on_saved, on_progress, on_done, call, 0});
	call_on_cancel(call, on_cancel, pins);
}

void describe_pins(const struct commands *commands, json_t *status)
{
	struct pins_report report = pins_report(commands->hoard.pins);
	const struct pin_set *held = report.held;
	json_t *all = json_array();
	uint64_t bytes = 0;
	for (guint i = 0; held && held->paths[i]; i++) {
		uint64_t own = g_array_index(held->path_bytes, uint64_t, i);
		bytes += own;
		json_array_append_new(all,
				      json_pack("{so sI sb}", "path",
						json_name(*held->paths[i] ? held->paths[i] : "."), "bytes",
						(json_int_t)own, "fits", !own || bytes <= held->limit));
	}
	json_object_set_new(status, "pins", all);
	json_object_set_new(status, "pinned",
			    json_pack("{sI sI sI}", "bytes", (json_int_t)bytes, "limit",
				      (json_int_t)report.limit, "pending", (json_int_t)report.pending));
}
