/* What the files of this folder share: the handlers, and the state that outlives a call. */
#pragma once

#include "client-proxy/commands/dispatch.h"

struct commands {
	struct commands_parts parts;
	struct hoard_modules hoard;
	struct lookups *lookups;
	struct stage *stage;
	struct trace *trace;
	struct transfers *transfers;
	GQueue sync_waits; /* of `sync` and `unmount` */
};

/* A handler ends its call, now or later. */
typedef void handler_fn(struct commands *commands, struct call *call);
handler_fn command_status;
handler_fn command_config_list, command_config_get, command_config_set, command_config_reset,
	command_config_reload;
handler_fn command_conflicts, command_conflicts_resolve, command_conflicts_sides;
handler_fn command_discard_plan, command_discard_read, command_discard_drop;
handler_fn command_pin, command_unpin;
handler_fn command_where, command_evict;
handler_fn command_role_add, command_role_on, command_role_off, command_role_remove, command_role_list,
	command_role_import;
handler_fn command_stage;
handler_fn command_surrogate_add, command_surrogate_remove, command_surrogate_list;
handler_fn command_sync, command_unmount, command_offline, command_online;
handler_fn command_trace;
handler_fn command_unsent;

/* Each adds its keys to the object that `status` prints. */
typedef void describe_fn(const struct commands *commands, json_t *status);
describe_fn describe_surrogates, describe_roles, describe_pins, describe_staging, describe_syncing,
	describe_conflicts, describe_settings, describe_transfers, describe_unsent;

/* Adds the keys "laptop" and "desktop" to a conflict's object. */
struct conflict;
void describe_conflict_sides(const struct oplog *log, const struct conflict *conflict, json_t *into);

/* The conflict at the call's first operand. If there is none, it fails the call and returns NULL. */
const struct conflict *named_conflict(struct call *call, const GArray *conflicts);

/* Names the open conflicts on standard error, if there are any. */
void warn_of_conflicts(const struct commands *commands, struct call *call);

/* Finishes `call` once the kernel's caches have been invalidated for all changes so far. */
void finish_after_kernel(struct commands *commands, struct call *call);

/* The context for a callback that continues a call. Free it with g_free. */
struct pending_call {
	struct commands *commands;
	struct call *call;
};
struct pending_call *pending_call_new(struct commands *commands, struct call *call);

void check_sync_waits(void *context); /* the sender's observer; `context` is the struct commands */

/* The state of the `stage` command (stage.c). */
struct stage *stage_new(const struct commands_parts *parts, struct plan_scheduler *scheduler);
void stage_stop(struct stage *stage); /* fails the calls that wait */
void stage_free(struct stage *stage);

/* The state of the `trace` command (trace.c). */
struct trace *trace_new(struct db *db, struct hoard *hoard);
void trace_stop(struct trace *trace); /* ends the calls */
void trace_free(struct trace *trace);

/* Samples the transfers' progress each second, for their rates (transfers.c). */
struct transfers *transfers_new(const struct commands *commands);
void transfers_free(struct transfers *transfers);

extern const char *const TIER_NAMES[TIERS];
