/* The command `status`: one JSON object, whose parts come from the files of the other commands. */
#include <stdlib.h>

#include "client-proxy/cache/speculative_chunks.h"
#include "client-proxy/commands/internal.h"
#include "client-proxy/hoard/prefetch_scheduler.h"
#include "client-proxy/metadata/validity.h"

static void describe_cache(const struct commands_parts *parts, json_t *status)
{
	const struct values *values = settings_values(parts->settings);
	json_object_set_new(status, "cache",
			    json_pack("{sI sI ss sI}", "bytes", (json_int_t)cache_bytes(parts->cache),
				      "limit", (json_int_t)values->cache_size, "policy",
				      values->cache_policy == CACHE_GDS ? "gds" : "lru", "evictions",
				      (json_int_t)cache_evictions(parts->cache)));
	json_object_set_new(status, "fetched",
			    json_pack("{sI sI}", "surrogate",
				      (json_int_t)content_fetched(parts->content, TIER_SURROGATE), "pump",
				      (json_int_t)content_fetched(parts->content, TIER_PUMP)));
}

static void describe_listing(const struct commands_parts *parts, json_t *status)
{
	json_t *excluded = json_array();
	for (const char *const *pattern = exclusions_patterns(link_exclusions(parts->link)); *pattern;
	     pattern++)
		json_array_append_new(excluded, json_name(*pattern));
	json_object_set_new(status, "listing",
			    json_pack("{sI sI sb sb so}", "entries",
				      (json_int_t)lister_entries(parts->lister), "limit",
				      (json_int_t)settings_values(parts->settings)->listing_limit, "limited",
				      validity_any_deferred(parts->db), "finished",
				      lister_is_idle(parts->lister), "excluded", excluded));
}

static void describe_prefetch(const struct commands *commands, json_t *status)
{
	const struct cache *cache = commands->parts.cache;
	struct prefetch_state state = prefetch_scheduler_state(commands->hoard.prefetch);
	json_object_set_new(status, "prefetch",
			    json_pack("{sI sI sI sb sb sI}", "bytes",
				      (json_int_t)cache_speculative_bytes(cache), "limit",
				      (json_int_t)cache_speculative_limit(cache), "pending",
				      (json_int_t)state.pending, "active", state.is_active, "planning",
				      state.is_planning, "plans", (json_int_t)state.plans));
}

static void describe_events(const struct fs *fs, json_t *status)
{
	struct event_counts counts = fs_event_counts(fs);
	json_object_set_new(status, "events",
			    json_pack("{sI sI}", "replays", (json_int_t)counts.replays, "waiting",
				      (json_int_t)counts.waiting));
}

void command_status(struct commands *commands, struct call *call)
{
	json_auto_t *status = json_object();
	json_object_set_new(status, "mountpoint", json_name(commands->parts.mountpoint));
	json_object_set_new(status, "state_folder", json_name(commands->parts.state));
	describe_surrogates(commands, status);
	describe_roles(commands, status);
	describe_pins(commands, status);
	describe_staging(commands, status);
	describe_syncing(commands, status);
	describe_unsent(commands, status);
	describe_transfers(commands, status);
	describe_conflicts(commands, status);
	json_object_set_new(status, "source", json_name(commands->parts.source));
	describe_cache(&commands->parts, status);
	json_object_set_new(status, "kernel_requests",
			    json_integer((json_int_t)fs_requests(commands->parts.fs)));
	describe_listing(&commands->parts, status);
	describe_prefetch(commands, status);
	describe_events(commands->parts.fs, status);
	describe_settings(commands, status);
	char *text = json_dumps(status, JSON_COMPACT);
	call_print(call, "%s", text);
	call_finish(call);
	free(text);
}
