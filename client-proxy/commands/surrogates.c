#include "client-proxy/commands/surrogates.h"

#include "common/base/units.h"

static bool stands_by(const struct surrogate *surrogate)
{
	return surrogate->state == SURROGATE_ACTIVE && surrogate->standby;
}

static const char *state_of(const struct surrogate *surrogate)
{
	static const char *const names[] = {
		[SURROGATE_CONNECTING] = "connecting", [SURROGATE_ACTIVE] = "active",
		[SURROGATE_RESTING] = "resting",       [SURROGATE_AWAY] = "unreachable",
		[SURROGATE_REFUSED] = "refused",       [SURROGATE_DROPPED] = "dropped",
	};
	return stands_by(surrogate) ? "standby" : names[surrogate->state];
}

const char *surrogate_reason(const struct surrogate *surrogate)
{
	if (stands_by(surrogate) && !*surrogate->reason)
		return "it is too far away to help; `stagefs stage --to URL` fills it all the same";
	return surrogate->reason;
}

void surrogate_command_add(struct surrogate_list *surrogate_list, struct call *call)
{
	const char *text = call_operands(call)[0];
	g_autofree char *why = NULL;
	struct surrogate *surrogate;
	if (surrogate_list_add(surrogate_list, text ? text : "", call_option(call, "token"), &surrogate,
			       &why)) {
		call_fail(call, "%s", why);
		return;
	}
	surrogate_forgive(surrogate);
	call_finish(call);
}

void surrogate_command_remove(struct surrogate_list *surrogate_list, struct call *call)
{
	const char *text = call_operands(call)[0];
	g_autofree char *why = NULL;
	if (surrogate_list_remove(surrogate_list, text ? text : "", &why))
		call_fail(call, "%s", why);
	else
		call_finish(call);
}

void surrogate_command_list(const struct surrogate_list *surrogate_list, const struct tickets *tickets,
			    struct call *call)
{
	const GPtrArray *surrogates = surrogate_list_surrogates(surrogate_list);
	for (guint i = 0; i < surrogates->len; i++) {
		const struct surrogate *surrogate = surrogates->pdata[i];
		if (surrogate->state >= SURROGATE_LEAVING)
			continue;
		g_autoptr(GString) line = g_string_new(NULL);
		g_string_printf(line, "%s  %s", surrogate->url, state_of(surrogate));
		if (surrogate->lease)
			g_string_append_printf(
				line, "  %s of %s",
				format_size(tickets_holding(tickets, surrogate->lease).cost).text,
				format_size(surrogate->terms.quota).text);
		if (surrogate->answers)
			g_string_append_printf(line, "  %s",
					       format_duration(monitor_figure(&surrogate->latency)).text);
		if (surrogate->discovered)
			g_string_append(line, "  discovered");
		if (*surrogate_reason(surrogate))
			g_string_append_printf(line, "  (%s)", surrogate_reason(surrogate));
		call_print(call, "%s", line->str);
	}
	call_finish(call);
}

json_t *surrogates_describe(const struct surrogate_list *surrogate_list, const struct tickets *tickets)
{
	const GPtrArray *surrogates = surrogate_list_surrogates(surrogate_list);
	json_t *array = json_array();
	for (guint i = 0; i < surrogates->len; i++) {
		const struct surrogate *surrogate = surrogates->pdata[i];
		if (surrogate->state >= SURROGATE_LEAVING)
			continue;
		json_array_append_new(
			array,
			json_pack("{ss ss so sI sI sI sI sf sb}", "url", surrogate->url, "state",
				  state_of(surrogate), "reason", json_name(surrogate_reason(surrogate)),
				  "quota", (json_int_t)surrogate->terms.quota, "used",
				  (json_int_t)tickets_holding(tickets, surrogate->lease).cost, "rejected",
				  (json_int_t)surrogate->rejected, "relayed", (json_int_t)surrogate->relayed,
				  "latency_ms", (double)monitor_figure(&surrogate->latency) / MILLISECOND,
				  "discovered", surrogate->discovered));
	}
	return array;
}
