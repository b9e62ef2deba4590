/* The `surrogate` commands, and the surrogates' part of `status`. */
#include "client-proxy/commands/internal.h"
#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/url.h"
#include "common/base/units.h"

#define POLL_INTERVAL (10 * MILLISECOND)

static const char *state_of(const struct surrogate *surrogate)
{
	static const char *const names[] = {
		[SURROGATE_CONNECTING] = "connecting", [SURROGATE_ACTIVE] = "active",
		[SURROGATE_RESTING] = "resting",       [SURROGATE_AWAY] = "unreachable",
		[SURROGATE_REFUSED] = "refused",       [SURROGATE_DROPPED] = "dropped",
	};
	return surrogate_is_standby(surrogate) ? "standby" : names[surrogate->state];
}

/* A command that waits for the pool. `is_over` ends its call when it returns true. */
struct surrogate_wait {
	struct pool *pool;
	struct loop *loop;
	struct call *call;
	char *url;
	bool (*is_over)(const struct surrogate_wait *wait);
	struct timer timer;
};

static void free_wait(void *context, G_GNUC_UNUSED struct call *call)
{
	struct surrogate_wait *wait = context;
	timer_stop(&wait->timer);
	g_free(wait->url);
	g_free(wait);
}

static void poll_wait(void *context)
{
	struct surrogate_wait *wait = context;
	if (wait->is_over(wait))
		free_wait(wait, NULL);
	else
		timer_start(&wait->timer, wait->loop, POLL_INTERVAL, poll_wait, wait);
}

static void start_wait(struct commands *commands, struct call *call, const char *text,
		       bool (*is_over)(const struct surrogate_wait *wait))
{
	struct surrogate_wait *wait = g_new(struct surrogate_wait, 1);
	*wait = (struct surrogate_wait){commands->parts.pool, commands->parts.loop, call, .is_over = is_over};
	g_autofree char *token = NULL;
	surrogate_url_parse(text, &wait->url, &token, NULL);
	call_on_cancel(call, free_wait, wait);
	poll_wait(wait);
}

/* One that does not work stays added, and the command succeeds: it may be meant for later. */
static bool has_answered(const struct surrogate_wait *wait)
{
	const GPtrArray *surrogates = pool_surrogates(wait->pool);
	for (guint i = 0; surrogates && i < surrogates->len; i++) {
		const struct surrogate *surrogate = surrogates->pdata[i];
		if (surrogate->state >= SURROGATE_LEAVING || !g_str_equal(surrogate->url, wait->url))
			continue;
		if (surrogate->state == SURROGATE_CONNECTING)
			return false;
		if (surrogate->state != SURROGATE_ACTIVE)
			call_warn(wait->call, "%s is added, but cannot be used yet: %s", wait->url,
				  surrogate->reason);
	}
	call_finish(wait->call);
	return true;
}

static void on_bucket_added(void *call, const char *why)
{
	call_end(call, why);
}

/* For a bucket, the command line sends what it has found as the input. */
void command_surrogate_add(struct commands *commands, struct call *call)
{
	const char *text = call_operands(call)[0] ? call_operands(call)[0] : "";
	size_t size;
	const uint8_t *input = call_input(call, &size);
	auto_bucket_config config = {0};
	g_autofree char *why = NULL;
	if (size && bucket_config_decode(&config, input, size))
		pool_add_bucket(commands->parts.pool, &config, on_bucket_added, call);
	else if (size)
		call_fail(call, "this command and the mount are of different releases; mount again");
	else if (pool_add(commands->parts.pool, text, call_option(call, "token"), &why))
		call_end(call, why);
	else
		start_wait(commands, call, text, has_answered);
}

static bool is_emptied(const struct surrogate_wait *wait)
{
	const char *why;
	enum removal removal = pool_removal(wait->pool, wait->url, &why);
	if (removal == REMOVAL_FAILED)
		call_fail(
			wait->call,
			"%s is removed, but its objects are not deleted yet: %s. The mount will keep trying",
			wait->url, why);
	else if (removal == REMOVAL_DONE)
		call_finish(wait->call);
	return removal != REMOVAL_UNDER_WAY;
}

void command_surrogate_remove(struct commands *commands, struct call *call)
{
	const char *text = call_operands(call)[0] ? call_operands(call)[0] : "";
	g_autofree char *why = NULL;
	if (pool_remove(commands->parts.pool, text, &why))
		call_end(call, why);
	else
		start_wait(commands, call, text, is_emptied);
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

static void describe_bucket(const struct bucket *bucket, json_t *entry)
{
	const struct s3_location *location = &bucket->config.access.location;
	struct s3_counts counts = bucket_counts(bucket);
	const struct {
		const char *key;
		uint64_t value;
	} figures[] = {
		{"stored", pack_set_bytes(bucket->packs)},
		{"objects", pack_set_count(bucket->packs)},
		{"requests", counts.requests},
		{"puts", counts.puts},
		{"gets", counts.gets},
		{"lists", counts.lists},
		{"deletes", counts.deletes},
		{"bytes_sent", counts.bytes_sent},
		{"bytes_received", counts.bytes_received},
	};
	json_object_set_new(entry, "endpoint", json_name(location->endpoint));
	json_object_set_new(entry, "region", json_name(location->region));
	for (size_t i = 0; i < G_N_ELEMENTS(figures); i++)
		json_object_set_new(entry, figures[i].key, json_integer((json_int_t)figures[i].value));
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
			json_pack("{so ss so sI sI sI sI sf sb}", "url", json_name(surrogate->url), "state",
				  state_of(surrogate), "reason", json_name(surrogate_reason(surrogate)),
				  "quota", (json_int_t)surrogate->terms.quota, "used",
				  (json_int_t)pool_used(commands->parts.pool, surrogate), "rejected",
				  (json_int_t)surrogate->rejected, "relayed", (json_int_t)surrogate->relayed,
				  "latency_ms", (double)latency_estimate(&surrogate->latency) / MILLISECOND,
				  "discovered", surrogate->discovered));
		if (surrogate->bucket)
			describe_bucket(surrogate->bucket, json_array_get(array, json_array_size(array) - 1));
	}
	json_object_set_new(status, "surrogates", array);
}
