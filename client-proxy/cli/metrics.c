/* `stagefs metrics`: the status object in Prometheus' text format. */
#include "common/base/metrics.h"

#include <stdio.h>
#include <stdlib.h>

#include "client-proxy/cli/status.h"
#include "client-proxy/cli/target.h"

/*
 * With no label, `path` is the one sample. With a label, `path` is an object with a sample for each key;
 * or, with a `field`, a list whose items each give the label's value and that field.
 */
static const struct metric {
	const char *name, *path, *help, *label, *field;
} METRICS[] = {
	{"pump_latency_seconds", "pump.latency_ms", "Round trip to the pump.", NULL, NULL},
	{"cache_bytes", "cache.bytes", "Bytes in the cache.", NULL, NULL},
	{"cache_limit_bytes", "cache.limit", "The cache's limit.", NULL, NULL},
	{"pinned_bytes", "pinned.bytes", "Bytes pinned in the cache.", NULL, NULL},
	{"fetched_bytes_total", "fetched", "Plaintext bytes fetched.", "from", NULL},
	{"read_bytes_total", "read", "Bytes given to readers, by where they came from.", "from", NULL},
	{"staged_files", "staging.files", "Files that are staged.", NULL, NULL},
	{"staged_bytes", "staging.bytes", "Plaintext bytes that are staged.", NULL, NULL},
	{"staging_pending_files", "staging.pending", "Files planned and not yet staged.", NULL, NULL},
	{"staging_wastage_ratio", "staging.wastage", "Share of staged bytes never read.", NULL, NULL},
	{"staging_miss_ratio", "staging.miss_ratio", "Share of missed bytes that were not staged.", NULL,
	 NULL},
	{"unsent_changes", "unsent.changes", "Changes that the desktop lacks.", NULL, NULL},
	{"unsent_bytes", "unsent.bytes", "Bytes of those changes.", NULL, NULL},
	{"conflicts", "conflicts", "Conflicts not yet resolved.", NULL, NULL},
	{"surrogate_quota_bytes", "surrogates", "The quota on a surrogate.", "url", "quota"},
	{"surrogate_used_bytes", "surrogates", "How much of it is used.", "url", "used"},
	{"surrogate_rejected_total", "surrogates", "Blobs that failed their check.", "url", "rejected"},
	{"surrogate_latency_seconds", "surrogates", "Round trip to a surrogate.", "url", "latency_ms"},
	{"bucket_stored_bytes", "surrogates", "Bytes in a bucket, dead blobs included.", "url", "stored"},
	{"bucket_requests_total", "surrogates", "Requests to a bucket.", "url", "requests"},
	{"bucket_sent_bytes_total", "surrogates", "Bytes sent to a bucket.", "url", "bytes_sent"},
	{"bucket_received_bytes_total", "surrogates", "Bytes received from a bucket.", "url",
	 "bytes_received"},
	{"rule_in_force", "rules", "Whether a rule is in force.", "name", "in_force"},
};

static double in_base_units(json_t *object, const char *path)
{
	return status_number(object, path) / (g_str_has_suffix(path, "_ms") ? 1000 : 1);
}

static void put_metric(GString *out, const struct metric *metric, json_t *status)
{
	g_autofree char *name = g_strconcat("stagefs_", metric->name, NULL);
	json_t *group = status_get(status, metric->path), *item;
	metrics_family(out, name, metric->help);
	if (metric->field) {
		size_t i;
		json_array_foreach(group, i, item)
			if (status_get(item, metric->field))
				metrics_sample(out, name, metric->label, status_text(item, metric->label),
					       in_base_units(item, metric->field));
	} else if (metric->label) {
		const char *key;
		json_object_foreach(group, key, item)
			metrics_sample(out, name, metric->label, key, json_number_value(item));
	} else if (group) {
		metrics_sample(out, name, NULL, NULL, in_base_units(status, metric->path));
	}
}

static void put_states(GString *out, json_t *status)
{
	metrics_single(out, "stagefs_connected", "Whether the link to the pump is up.",
		       !status_says(status, "state", "disconnected"));
	metrics_family(out, "stagefs_surrogate_active", "Whether a surrogate is in use.");
	size_t i;
	json_t *surrogate;
	json_array_foreach(status_get(status, "surrogates"), i, surrogate)
		metrics_sample(out, "stagefs_surrogate_active", "url", status_text(surrogate, "url"),
			       status_says(surrogate, "state", "active"));
}

int run_metrics(const struct invocation *invocation)
{
	auto_target target = {0};
	json_auto_t *status = target_find(invocation, &target) ? target_status(&target) : NULL;
	if (!status)
		return EXIT_FAILURE;
	g_autoptr(GString) out = g_string_new(NULL);
	put_states(out, status);
	for (size_t i = 0; i < G_N_ELEMENTS(METRICS); i++)
		put_metric(out, &METRICS[i], status);
	fputs(out->str, stdout);
	return EXIT_SUCCESS;
}
