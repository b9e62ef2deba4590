/*
 * The settings of a live mount. A value comes from four layers, each overriding the one before: the
 * default, the settings file, -o on the command line, and active rules (rules.h). A change is applied whole
 * or not at all.
 *
 * All but the path_rules functions belong to the loop's thread. Loading and storing block on the file.
 */
#pragma once

#include "common/base/loop.h"

enum cache_policy { CACHE_LRU, CACHE_GDS };
enum write_policy { WRITE_TRICKLE, WRITE_PREEMPT, WRITE_THROUGH };
enum lock_scope { LOCKS_LOCAL, LOCKS_DESKTOP };

/* A size, or a share of another size. */
struct portion {
	uint64_t bytes;
	double percent; /* if not 0, it counts in place of `bytes` */
};

/* The portion in bytes, and at most `whole`. */
uint64_t portion_of(struct portion portion, uint64_t whole);

/* The values in force. Strings and lists last until the next change. */
struct values {
	uint64_t cache_size;	       /* cache.size */
	int cache_policy;	       /* cache.policy: enum cache_policy */
	struct portion cache_prefetch; /* cache.prefetch, of cache_size */
	bool listing_background;       /* listing.background */
	unsigned listing_limit;	       /* listing.limit */
	bool staging_over_link;	       /* staging.over-link */
	bool staging_enabled;	       /* staging.enabled, with rules applied */
	bool staging_allowed;	       /* staging.enabled, ignoring rules */
	int64_t staging_settle;	       /* staging.settle */
	int64_t staging_away;	       /* staging.away */
	uint64_t staging_rate;	       /* staging.rate: bytes a second, or 0 for no cap */
	uint64_t staging_guesses;      /* staging.guesses: bytes a day, or UINT64_MAX for the quota */
	char **predict_policies;       /* predict.policies: names, or paths of plug-ins */
	unsigned readahead_files;      /* readahead.files */
	int write_policy;	       /* write.policy: enum write_policy */
	int locks;		       /* locks: enum lock_scope */
	uint64_t upload_rate;	       /* upload.rate: bytes a second, or 0 for no cap */
	uint64_t download_rate;	       /* download.rate: the same */
	bool events;		       /* events: auto or off */
	bool discovery;		       /* discovery: auto or off */
	bool notify_enabled;	       /* notify.enabled */
	int64_t notify_unsent_after;   /* notify.unsent-after, or 0 for never */
};

enum path_rule { NEVER_STAGE = 1, NEVER_CACHE = 2, ALWAYS_REVALIDATE = 4 };

struct settings;

/*
 * Reads `path`, which need not exist, and applies `overrides` ("KEY=VALUE", ending in NULL). Patterns may
 * start at `mountpoint`.
 */
int settings_load(const char *path, const char *mountpoint, const char *const *overrides,
		  struct settings **settings, char **why);
void settings_free(struct settings *settings); /* call before freeing the loop given to settings_follow */

/* The pointer is valid until settings_free, and always shows the current values. */
const struct values *settings_values(const struct settings *settings);

/* Calls `changed` after any value or path rule has changed. */
void settings_watch(struct settings *settings, task_fn changed, void *context);

/* Lets a module refuse a change before it takes effect: `check` returns 0, or an error with *why. */
typedef int (*validator_fn)(void *context, const struct values *proposed, char **why);
void settings_add_validator(struct settings *settings, validator_fn check, void *context);

/* Undoes settings_watch and settings_add_validator. */
void settings_unwatch(struct settings *settings, const void *context);

/* One setting's current value as text, and the layer that it comes from. */
struct setting_value {
	char *text;
	char *origin; /* "default", "line 3", "-o", "rule near-pump" */
};

enum { NOTES_MAX = 20 };

/* Where the values in force come from. It is borrowed, and good until the next change. */
struct settings_report {
	const char *path;
	const char *mistake;			    /* the error in the current file, or NULL */
	const struct setting_value *current_values; /* in the order of SETTINGS */
	const GPtrArray *rules;			    /* of struct rule */
	const struct parsed *parsed;
	const GPtrArray *notes; /* of strings: what is valid, but may not do what was meant */
};
struct settings_report settings_report(const struct settings *settings);

/* Writes a value to the file, or with NULL removes it, and drops that setting's override. Fails with *why. */
int settings_store(struct settings *settings, int index, const char *value, char **why);

/* Reads the file again. After an error the old values stay in force, and the report has the mistake. */
int settings_refresh(struct settings *settings);

/* The patterns of paths.never-stage, ending in NULL. They last until the next change. */
char **settings_never_stage(const struct settings *settings);

/* The compiled paths.* patterns. They are immutable, so any thread may use and unref a reference. */
struct path_rules;
struct path_rules *settings_path_rules(const struct settings *settings); /* borrowed */
struct path_rules *path_rules_ref(struct path_rules *rules);
void path_rules_unref(struct path_rules *rules);

/* Which enum path_rule bits any pattern sets, and which hold for `path` or a folder above it. */
unsigned path_rules_used(const struct path_rules *rules);
unsigned path_rules_match(const struct path_rules *rules, const char *path);

/* What rules can watch, apart from the disk, the battery and the metered link. A latency of 0 is unknown. */
struct readings {
	int64_t pump_latency, surrogate_latency;
	uint64_t requests, evictions; /* since the mount began */
};

/*
 * Starts a timer that reloads the file when it changes, and evaluates the rules on what `measure` reports.
 * `state` is the folder whose disk the disk.free gauge measures.
 */
void settings_follow(struct settings *settings, struct loop *loop, const char *state,
		     void (*measure)(void *context, struct readings *readings), void *context);
