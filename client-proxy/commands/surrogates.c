/* The `surrogate` commands, and the surrogates' part of `status`. */
#include "client-proxy/commands/internal.h"
#include "client-proxy/surrogates/surrogate.h"
#include "common/base/units.h"

static const char *state_of(const struct surrogate *surrogate)
{
	static const char *const names[] = {
		[SURROGATE_CONNECTING] = "connecting", [SURROGATE_ACTIVE] = "active",
		[SURROGATE_RESTING] = "resting",       [SURROGATE_AWAY] = "unreachable",
		[SURROGATE_REFUSED] = "refused",       [SURROGATE_DROPPED] = "dropped",
	};
	return surrogate_is_standby(surrogate) ? "standby" : names[surrogate->state];
}

void command_surrogate_add(struct commands *commands, struct call *call)
{
	const char *text = call_operands(call)[0];
	g_autofree char *why = NULL;
	pool_add(commands->parts.pool, text ? text : "", call_option(call, "token"), &why);
	call_end(call, why);
}

void command_surrogate_remove(struct commands *commands, struct call *call)
{
	const char *text = call_operands(call)[0];
	g_autofree char *why = NULL;
	pool_remove(commands->parts.pool, text ? text : "", &why);
	call_end(call, why);
}

void command_surrogate_list(struct commands *commands, struct call *call)
{
	const GPtrArray *surrogates = pool_surrogates(commands->parts.pool);
	for (guint i = 0; surrogates && i < surrogates->len; i++) {
		const struct surrogate *surrogate = surrogates->pdata[i];
		if (surrogate->state >= SURROGATE_LEAVING)
			continue;
		g_autoptr(GString) line = g_string_new(NULL);
		g_string_printf(line, "%s  %s", surrogate->url, state_of(surrogate));
		if (surrogate->lease)
			g_string_append_printf(line, "  %s of %s",
					       format_size(pool_used(commands->parts.pool, surrogate)).text,
					       format_size(surrogate->terms.quota).text);
		if (surrogate->answers)
			g_string_append_printf(line, "  %s",
					       format_duration(latency_estimate(&surrogate->latency)).text);
		if (surrogate->discovered)
			g_string_append(line, "  discovered");
		if (*surrogate_reason(surrogate))
			g_string_append_printf(line, "  (%s)", surrogate_reason(surrogate));
		call_print(call, "%s", line->str);
	}
	call_end(call, surrogates ? NULL : POOL_STOPPED);
}

void describe_surrogates(const struct commands *commands, json_t *status)
{
	const GPtrArray *surrogates = pool_surrogates(commands->parts.pool);
	json_t *array = json_array();
	for (guint i = 0; surrogates && i < surrogates->len; i++) {
		const struct surrogate *surrogate = surrogates->pdata[i];
		if (surrogate->state >= SURROGATE_LEAVING)
			continue;
		json_array_append_new(
			array,
			json_pack("{ss ss so sI sI sI sI sf sb}", "url", surrogate->url, "state",
				  state_of(surrogate), "reason", json_name(surrogate_reason(surrogate)),
				  "quota", (json_int_t)surrogate->terms.quota, "used",
				  (json_int_t)pool_used(commands->parts.pool, surrogate), "rejected",
				  (json_int_t)surrogate->rejected, "relayed", (json_int_t)surrogate->relayed,
				  "latency_ms", (double)latency_estimate(&surrogate->latency) / MILLISECOND,
				  "discovered", surrogate->discovered));
	}
	json_object_set_new(status, "surrogates", array);
}
