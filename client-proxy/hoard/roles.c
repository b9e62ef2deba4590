#include "client-proxy/hoard/roles.h"

#include <string.h>

#include "common/base/log.h"
#include "predict/history.h"
#include "predict/role_list.h"

enum { ROLES_MAX = 64, PATHS_IN_STATUS_MAX = 1000 };

struct roles {
	struct db *db;
	struct lookups *lookups;
	task_fn changed;
	void *context;
};

static bool exists(const struct roles *roles, const char *name)
{
	return db_int(roles->db, "SELECT 1 FROM roles WHERE name = ?", "s", name);
}

/* Returns the role that the call names, or fails the call. One that `may_be_new` need not exist. */
static const char *role_of(const struct roles *roles, struct call *call, bool may_be_new)
{
	const char *name = call_operands(call)[0] ? call_operands(call)[0] : "";
	g_autofree char *shown = printable(name);
	if (exists(roles, name))
		return name;
	if (!may_be_new)
		call_fail(call, "there is no role '%s'; 'stagefs role list' shows those that there are",
			  shown);
	else if (!*name || strlen(name) > ROLE_NAME_MAX || strchr(name, '/') || strcmp(name, shown) != 0)
		call_fail(call, "'%s' cannot name a role; use up to %d bytes of text with no slash", shown,
			  ROLE_NAME_MAX);
	else if (db_int(roles->db, "SELECT count(*) FROM roles", "") >= ROLES_MAX)
		call_fail(call, "there are %d roles already; remove one first", ROLES_MAX);
	else
		return name;
	return NULL;
}

/* Makes the role if need be, provided that so many more paths would fit; or fails the call. */
static const char *make_role(const struct roles *roles, struct call *call, size_t paths)
{
	const char *name = role_of(roles, call, true);
	if (!name)
		return NULL;
	if ((size_t)db_int(roles->db, "SELECT count(*) FROM role_paths", "") + paths > ROLE_PATHS_MAX) {
		call_fail(call, "the roles can list %d paths in all; list folders instead, or remove a role",
			  ROLE_PATHS_MAX);
		return NULL;
	}
	db_run(roles->db, "INSERT OR IGNORE INTO roles VALUES(?, 0)", "s", name);
	return name;
}

/* With priority 0, a path that is listed already keeps the one it has. */
static void put_path(const struct roles *roles, const char *role, const char *path, int priority)
{
	db_run(roles->db,
	       "INSERT INTO role_paths VALUES(?, ?, ?) ON CONFLICT(role, path) DO UPDATE SET priority = ?4 "
	       "WHERE ?4",
	       "ssdd", role, path, priority ? priority : PRIORITY_DEFAULT, priority);
}

/* Returns false if it has failed the call. */
static bool commit(const struct roles *roles, struct call *call)
{
	int error = db_commit(roles->db);
	roles->changed(roles->context);
	if (error)
		call_fail(call, "the change holds, but cannot be saved yet: %s", g_strerror(-error));
	return !error;
}

static int priority_of(struct call *call)
{
	const char *text = call_option(call, "priority");
	return text ? parse_priority(text) : 0;
}

static void add_found(void *context, struct call *call, const int *errors)
{
	const struct roles *roles = context;
	const char *const *paths = call_operands(call) + 1, *name;
	if (lookup_refuse(call, paths, errors) ||
	    !(name = make_role(roles, call, g_strv_length((char **)paths))))
		return;
	if (!*paths && priority_of(call))
		db_run(roles->db, "UPDATE role_paths SET priority = ? WHERE role = ?", "ds",
		       priority_of(call), name);
	for (; *paths; paths++)
		put_path(roles, name, *paths, priority_of(call));
	if (commit(roles, call))
		call_finish(call);
}

static void add(void *context, struct call *call)
{
	struct roles *roles = context;
	if (priority_of(call) < 0)
		call_fail(call, "a priority is a whole number from %d to %d", PRIORITY_MIN, PRIORITY_MAX);
	else if (role_of(roles, call, true))
		lookups_start(roles->lookups, call, call_operands(call) + 1, add_found, roles);
}

static void turn(const struct roles *roles, struct call *call, bool on)
{
	const char *name = role_of(roles, call, false);
	if (!name)
		return;
	db_run(roles->db, "UPDATE roles SET active = ? WHERE name = ?", "ds", on, name);
	if (commit(roles, call))
		call_finish(call);
}

static void turn_on(void *context, struct call *call)
{
	turn(context, call, true);
}

static void turn_off(void *context, struct call *call)
{
	turn(context, call, false);
}

static void remove_role(void *context, struct call *call)
{
	const struct roles *roles = context;
	const char *name = role_of(roles, call, false);
	if (!name)
		return;
	const char *const *paths = call_operands(call) + 1;
	for (const char *const *path = paths; *path; path++)
		if (!db_int(roles->db, "SELECT 1 FROM role_paths WHERE role = ? AND path = ?", "ss", name,
			    *path)) {
			g_autofree char *shown = path_shown(*path);
			call_fail(call, "the role '%s' does not list %s; see 'stagefs role list'", name,
				  shown);
			return;
		}
	if (!*paths && !strcmp(name, "default")) {
		call_fail(call, "the role 'default' cannot be removed; turn it off, or name paths to remove");
		return;
	}
	if (!*paths) {
		db_run(roles->db, "DELETE FROM role_paths WHERE role = ?", "s", name);
		db_run(roles->db, "DELETE FROM roles WHERE name = ?", "s", name);
	}
	for (; *paths; paths++)
		db_run(roles->db, "DELETE FROM role_paths WHERE role = ? AND path = ?", "ss", name, *paths);
	if (commit(roles, call))
		call_finish(call);
}

#define EACH_ROLE "SELECT name, active FROM roles ORDER BY name"
#define EACH_PATH "SELECT path, priority FROM role_paths WHERE role = ? ORDER BY path LIMIT ?"

static void list(void *context, struct call *call)
{
	const struct roles *roles = context;
	DB_EACH(role, roles->db, EACH_ROLE, "") {
		call_print(call, "%s (%s)", db_column_string(role, 0), db_column_int(role, 1) ? "on" : "off");
		DB_EACH(row, roles->db, EACH_PATH, "sd", db_column_string(role, 0), ROLE_PATHS_MAX) {
			g_autofree char *shown = path_shown(db_column_string(row, 0));
			call_print(call, "  %4d  %s", (int)db_column_int(row, 1), shown);
		}
	}
	call_finish(call);
}

static void describe(void *context, json_t *status)
{
	const struct roles *roles = context;
	json_t *all = json_array();
	DB_EACH(role, roles->db, EACH_ROLE, "") {
		json_t *paths = json_array();
		DB_EACH(row, roles->db, EACH_PATH, "sd", db_column_string(role, 0), PATHS_IN_STATUS_MAX) {
			const char *path = db_column_string(row, 0);
			json_array_append_new(paths,
					      json_pack("{so si}", "path", json_name(*path ? path : "."),
							"priority", (int)db_column_int(row, 1)));
		}
		json_array_append_new(all,
				      json_pack("{so sb so}", "name", json_name(db_column_string(role, 0)),
						"on", (int)db_column_int(role, 1), "paths", paths));
	}
	json_object_set_new(status, "roles", all);
}

static GArray *lines_of(struct call *call, char **why)
{
	size_t size;
	const uint8_t *text = call_input(call, &size);
	GArray *lines = NULL;
	role_list_parse(text, size, &lines, why);
	return lines;
}

/* The first reading that exists; or, where only the desktop could tell, the least literal one. */
static const struct role_reading *choose_reading(const struct role_line *line, const int *errors)
{
	const struct role_reading *unsure = NULL;
	for (unsigned i = 0; i < line->count; i++)
		if (!errors[i])
			return &line->readings[i];
		else if (lookup_allows(errors[i]) && line->readings[i].priority >= 0)
			unsure = &line->readings[i];
	return unsure;
}

static bool import_line(const struct roles *roles, struct call *call, const struct role_line *line,
			const int *errors)
{
	const struct role_reading *reading = choose_reading(line, errors);
	if (reading && reading->priority >= 0) {
		put_path(roles, call_operands(call)[0], reading->path,
			 reading->priority ? reading->priority : MAX(priority_of(call), 0));
		return true;
	}
	g_autofree char *shown = printable(line->text);
	call_warn(call, "line %u: '%s' %s", line->number, shown,
		  reading	? "has a priority that is not from 1 to 1000"
		  : line->count ? lookup_trouble(errors[0])
				: "is not a path inside the mount");
	return false;
}

static void import_found(void *context, struct call *call, const int *errors)
{
	const struct roles *roles = context;
	g_autoptr(GArray) lines = lines_of(call, NULL);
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
	if (imported < lines->len)
		call_fail(call, "imported %u of %u paths; correct the other lines and import the list again",
			  imported, lines->len);
	else
		call_finish(call);
}

static void import(void *context, struct call *call)
{
	struct roles *roles = context;
	if (!role_of(roles, call, true))
		return;
	g_autofree char *why = NULL;
	g_autoptr(GArray) lines = lines_of(call, &why);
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
	lookups_start(roles->lookups, call, (const char *const *)paths->pdata, import_found, roles);
}

char **roles_active(const struct roles *roles)
{
	GPtrArray *names = g_ptr_array_new();
	DB_EACH(row, roles->db, "SELECT name FROM roles WHERE active", "")
		g_ptr_array_add(names, g_strdup(db_column_string(row, 0)));
	g_ptr_array_add(names, NULL);
	return (char **)g_ptr_array_free(names, FALSE);
}

static void clear_root(void *root)
{
	g_free((char *)((struct predict_root *)root)->path);
}

GArray *roles_roots(const struct roles *roles)
{
	GArray *roots = g_array_new(FALSE, FALSE, sizeof(struct predict_root));
	g_array_set_clear_func(roots, clear_root);
	DB_EACH(row, roles->db,
		"SELECT path, priority FROM roles JOIN role_paths ON role = name WHERE active"
		" ORDER BY priority DESC, path",
		"") {
		struct predict_root root = {g_strdup(db_column_string(row, 0)), db_column_int(row, 1)};
		g_array_append_val(roots, root);
	}
	return roots;
}

struct roles *roles_new(struct db *db, struct control *control, struct lookups *lookups, task_fn changed,
			void *context)
{
	static const struct {
		const char *name;
		command_fn handler;
	} COMMANDS[] = {{"role add", add},	{"role on", turn_on},
			{"role off", turn_off}, {"role remove", remove_role},
			{"role list", list},	{"role import", import}};
	struct roles *roles = g_new(struct roles, 1);
	*roles = (struct roles){db, lookups, changed, context};
	for (size_t i = 0; i < G_N_ELEMENTS(COMMANDS); i++)
		control_add(control, COMMANDS[i].name, COMMANDS[i].handler, roles);
	control_add_status(control, describe, roles);
	return roles;
}

void roles_free(struct roles *roles)
{
	g_free(roles);
}
