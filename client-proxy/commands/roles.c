/* The `role` commands, and the roles' part of `status`. */
#include <string.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/commands/lookup.h"
#include "client-proxy/hoard/roles.h"
#include "common/base/log.h"
#include "predict/history.h"
#include "predict/role_list.h"

enum { PATHS_IN_STATUS_MAX = 1000 };

/* Returns the role that the call names, or fails the call. One that `may_be_new` need not exist. */
static const char *role_of(const struct roles *roles, struct call *call, bool may_be_new)
{
	const char *name = call_operands(call)[0] ? call_operands(call)[0] : "";
	g_autofree char *why = NULL;
	if (!roles_check(roles, name, may_be_new, &why))
		return name;
	call_fail(call, "%s", why);
	return NULL;
}

/* Creates the role that the call names if needed, and returns its name; or fails the call. */
static const char *make_role(struct roles *roles, struct call *call, size_t paths)
{
	g_autofree char *why = NULL;
	if (!roles_make(roles, call_operands(call)[0], paths, &why))
		return call_operands(call)[0];
	call_fail(call, "%s", why);
	return NULL;
}

/* Returns false if it has failed the call. */
static bool commit(struct roles *roles, struct call *call)
{
	int error = roles_commit(roles);
	if (error)
		call_fail(call, "the change holds, but cannot be saved yet: %s", g_strerror(-error));
	return !error;
}

static int priority_of(struct call *call)
{
	const char *text = call_option(call, "priority");
	return text ? parse_priority(text) : 0;
}

static void add_found(void *roles, struct call *call, const int *errors)
{
	const char *const *paths = call_operands(call) + 1, *name;
	if (lookup_refuse(call, paths, errors) ||
	    !(name = make_role(roles, call, g_strv_length((char **)paths))))
		return;
	if (!*paths && priority_of(call))
		roles_set_priority(roles, name, priority_of(call));
	for (; *paths; paths++)
		roles_put_path(roles, name, *paths, priority_of(call));
	if (commit(roles, call))
		call_finish(call);
}

void command_role_add(struct commands *commands, struct call *call)
{
	struct roles *roles = commands->hoard.roles;
	if (priority_of(call) < 0)
		call_fail(call, "a priority is a whole number from %d to %d", PRIORITY_MIN, PRIORITY_MAX);
	else if (role_of(roles, call, true))
		lookups_start(commands->lookups, call, call_operands(call) + 1, add_found, roles);
}

static void turn(struct roles *roles, struct call *call, bool on)
{
	const char *name = role_of(roles, call, false);
	if (!name)
		return;
	roles_set_on(roles, name, on);
	if (commit(roles, call))
		call_finish(call);
}

void command_role_on(struct commands *commands, struct call *call)
{
	turn(commands->hoard.roles, call, true);
}

void command_role_off(struct commands *commands, struct call *call)
{
	turn(commands->hoard.roles, call, false);
}

void command_role_remove(struct commands *commands, struct call *call)
{
	struct roles *roles = commands->hoard.roles;
	const char *name = role_of(roles, call, false);
	if (!name)
		return;
	const char *const *paths = call_operands(call) + 1;
	for (const char *const *path = paths; *path; path++)
		if (!roles_has_path(roles, name, *path)) {
			g_autofree char *shown = path_shown(*path);
			call_fail(call, "the role '%s' does not list %s; see 'stagefs role list'", name,
				  shown);
			return;
		}
	if (!*paths && !strcmp(name, "default")) {
		call_fail(call, "the role 'default' cannot be removed; turn it off, or name paths to remove");
		return;
	}
	roles_remove(roles, name, paths);
	if (commit(roles, call))
		call_finish(call);
}

static void print_path(void *call, const char *path, int priority)
{
	g_autofree char *shown = path_shown(path);
	call_print(call, "  %4d  %s", priority, shown);
}

void command_role_list(struct commands *commands, struct call *call)
{
	const struct roles *roles = commands->hoard.roles;
	g_auto(GStrv) names = roles_names(roles, false);
	for (char **name = names; *name; name++) {
		call_print(call, "%s (%s)", *name, roles_is_on(roles, *name) ? "on" : "off");
		roles_each_path(roles, *name, ROLE_PATHS_MAX, print_path, call);
	}
	call_finish(call);
}

static void describe_path(void *list, const char *path, int priority)
{
	json_array_append_new(
		list, json_pack("{so si}", "path", json_name(*path ? path : "."), "priority", priority));
}

void describe_roles(const struct commands *commands, json_t *status)
{
	const struct roles *roles = commands->hoard.roles;
	g_auto(GStrv) names = roles_names(roles, false);
	json_t *all = json_array();
	for (char **name = names; *name; name++) {
		json_t *paths = json_array();
		roles_each_path(roles, *name, PATHS_IN_STATUS_MAX, describe_path, paths);
		json_array_append_new(all, json_pack("{so sb so}", "name", json_name(*name), "on",
						     roles_is_on(roles, *name), "paths", paths));
	}
	json_object_set_new(status, "roles", all);
}

static GArray *lines_of(const struct commands *commands, struct call *call, char **why)
{
	size_t size;
	const uint8_t *text = call_input(call, &size);
	GArray *lines = NULL;
	role_list_parse(text, size, commands->parts.mountpoint, &lines, why);
	return lines;
}

/* A line can be parsed in several ways. Picks the first whose path exists or, offline, the least literal. */
static const struct role_reading *choose_reading(const struct role_line *line, const int *errors)
{
	const struct role_reading *unsure = NULL;
	for (unsigned i = 0; i < line->count; i++)
		if (!errors[i])
			return &line->readings[i];
		else if (lookup_allows(errors[i]) && line->readings[i].priority >= 0 &&
			 !line->readings[i].is_respelled && !line->may_be_title && !line->is_elsewhere)
			unsure = &line->readings[i];
	return unsure;
}

static bool import_line(struct roles *roles, struct call *call, const struct role_line *line,
			const int *errors)
{
	const struct role_reading *reading = choose_reading(line, errors);
	if (reading && reading->priority >= 0) {
		roles_put_path(roles, call_operands(call)[0], reading->path,
			       reading->priority ? reading->priority : MAX(priority_of(call), 0));
		return true;
	}
	if (!reading && line->may_be_title)
		return true;
	g_autofree char *shown = printable(line->text);
	call_warn(call, "line %u: '%s' %s", line->number, shown,
		  reading			       ? "has a priority that is not from 1 to 1000"
		  : line->count && !line->is_elsewhere ? lookup_error_text(errors[0])
						       : "is not a path inside the mount");
	return false;
}

static void import_found(void *context, struct call *call, const int *errors)
{
	const struct commands *commands = context;
	struct roles *roles = commands->hoard.roles;
	g_autoptr(GArray) lines = lines_of(commands, call, NULL);
	if (!make_role(roles, call, lines->len))
		return;
	unsigned imported = 0;
	for (guint i = 0; i < lines->len; i++) {
		const struct role_line *line = &g_array_index(lines, struct role_line, i);
		imported += import_line(roles, call, line, errors);
		errors += line->count;
	}
	if (!commit(roles, call))
		return;
	if (!lines->len)
		call_warn(call, "the list has no paths in it");
	if (imported < lines->len)
		call_fail(call, "imported %u of %u paths; correct the other lines and import the list again",
			  imported, lines->len);
	else
		call_finish(call);
}

void command_role_import(struct commands *commands, struct call *call)
{
	struct roles *roles = commands->hoard.roles;
	if (!role_of(roles, call, true))
		return;
	g_autofree char *why = NULL;
	g_autoptr(GArray) lines = lines_of(commands, call, &why);
	if (!lines) {
		call_fail(call, "cannot import the list: %s", why);
		return;
	}
	g_autoptr(GPtrArray) paths = g_ptr_array_new();
	for (guint i = 0; i < lines->len; i++) {
		const struct role_line *line = &g_array_index(lines, struct role_line, i);
		for (unsigned j = 0; j < line->count; j++)
			g_ptr_array_add(paths, line->readings[j].path);
	}
	g_ptr_array_add(paths, NULL);
	lookups_start(commands->lookups, call, (const char *const *)paths->pdata, import_found, commands);
}
