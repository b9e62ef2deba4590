#include "client-proxy/commands/dispatch.h"

#include <string.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/commands/lookup.h"

static const struct {
	const char *name;
	handler_fn *serve;
} HANDLERS[] = {
	{"status", command_status},
	{"config list", command_config_list},
	{"config get", command_config_get},
	{"config set", command_config_set},
	{"config reset", command_config_reset},
	{"config reload", command_config_reload},
	{"conflicts", command_conflicts},
	{"conflicts resolve", command_conflicts_resolve},
	{"conflicts sides", command_conflicts_sides},
	{"discard plan", command_discard_plan},
	{"discard read", command_discard_read},
	{"discard drop", command_discard_drop},
	{"pin", command_pin},
	{"unpin", command_unpin},
	{"where", command_where},
	{"evict", command_evict},
	{"role add", command_role_add},
	{"role on", command_role_on},
	{"role off", command_role_off},
	{"role remove", command_role_remove},
	{"role list", command_role_list},
	{"role import", command_role_import},
	{"stage", command_stage},
	{"surrogate add", command_surrogate_add},
	{"surrogate remove", command_surrogate_remove},
	{"surrogate list", command_surrogate_list},
	{"sync", command_sync},
	{"unmount", command_unmount},
	{"offline", command_offline},
	{"online", command_online},
	{"trace", command_trace},
	{"unsent", command_unsent},
};

static bool dispatch(void *commands, const char *name, struct call *call)
{
	for (size_t i = 0; i < G_N_ELEMENTS(HANDLERS); i++)
		if (!strcmp(name, HANDLERS[i].name)) {
			HANDLERS[i].serve(commands, call);
			return true;
		}
	return false;
}

static void finish_call(void *call)
{
	call_finish(call);
}

void finish_after_kernel(struct commands *commands, struct call *call)
{
	fs_flush(commands->parts.fs, finish_call, call);
}

struct pending_call *pending_call_new(struct commands *commands, struct call *call)
{
	return g_memdup2(&(struct pending_call){commands, call}, sizeof(struct pending_call));
}

struct commands *commands_new(const struct commands_parts *parts, struct control *control)
{
	struct commands *commands = g_new0(struct commands, 1);
	commands->parts = *parts;
	commands->hoard = hoard_modules(parts->hoard);
	commands->lookups = lookups_new(parts->loop, parts->db, parts->lister);
	commands->stage = stage_new(parts, commands->hoard.scheduler);
	commands->trace = trace_new(parts->db, parts->hoard);
	commands->transfers = transfers_new(commands);
	sender_watch(parts->sender, check_sync_waits, commands);
	control_serve(control, dispatch, commands);
	return commands;
}

void commands_stop(struct commands *commands)
{
	stage_stop(commands->stage);
	trace_stop(commands->trace);
}

void commands_free(struct commands *commands)
{
	sender_unwatch(commands->parts.sender, commands);
	transfers_free(commands->transfers);
	trace_free(commands->trace);
	stage_free(commands->stage);
	lookups_free(commands->lookups);
	g_free(commands);
}
