#include "client-proxy/hoard/roles.h"

#include <errno.h>
#include <string.h>

#include "common/base/log.h"
#include "predict/history.h"
#include "predict/role_list.h"

enum { ROLES_MAX = 64 };

struct roles {
	struct db *db;
	task_fn changed;
	void *context;
};

int roles_check(const struct roles *roles, const char *name, bool may_be_new, char **why)
{
	g_autofree char *shown = printable(name);
	if (db_int(roles->db, "SELECT 1 FROM roles WHERE name = ?", "s", name))
		return 0;
	if (!may_be_new)
		return fail(why, -ENOENT,
			    "there is no role '%s'; 'stagefs role list' shows those that there are", shown);
	if (!*name || strlen(name) > ROLE_NAME_MAX || strchr(name, '/') || strcmp(name, shown) != 0)
		return fail(why, -EINVAL, "'%s' cannot name a role; use up to %d bytes of text with no slash",
			    shown, ROLE_NAME_MAX);
	if (db_int(roles->db, "SELECT count(*) FROM roles", "") >= ROLES_MAX)
		return fail(why, -ENOSPC, "there are %d roles already; remove one first", ROLES_MAX);
	return 0;
}

int roles_make(struct roles *roles, const char *name, size_t paths, char **why)
{
	int error = roles_check(roles, name, true, why);
	if (error)
		return error;
	if ((size_t)db_int(roles->db, "SELECT count(*) FROM role_paths", "") + paths > ROLE_PATHS_MAX)
		return fail(why, -ENOSPC,
			    "the roles can list %d paths in all; list folders instead, or remove a role",
			    ROLE_PATHS_MAX);
	db_run(roles->db, "INSERT OR IGNORE INTO roles VALUES(?, 0)", "s", name);
	return 0;
}

void roles_put_path(struct roles *roles, const char *name, const char *path, int priority)
{
	db_run(roles->db,
	       "INSERT INTO role_paths VALUES(?, ?, ?) ON CONFLICT(role, path) DO UPDATE SET priority = ?4 "
	       "WHERE ?4",
	       "ssdd", name, path, priority ? priority : PRIORITY_DEFAULT, priority);
}

void roles_set_priority(struct roles *roles, const char *name, int priority)
{
	db_run(roles->db, "UPDATE role_paths SET priority = ? WHERE role = ?", "ds", priority, name);
}

void roles_set_on(struct roles *roles, const char *name, bool on)
{
	db_run(roles->db, "UPDATE roles SET active = ? WHERE name = ?", "ds", on, name);
}

void roles_remove(struct roles *roles, const char *name, const char *const *paths)
{
	if (!*paths) {
		db_run(roles->db, "DELETE FROM role_paths WHERE role = ?", "s", name);
		db_run(roles->db, "DELETE FROM roles WHERE name = ?", "s", name);
	}
	for (; *paths; paths++)
		db_run(roles->db, "DELETE FROM role_paths WHERE role = ? AND path = ?", "ss", name, *paths);
}

int roles_commit(struct roles *roles)
{
	int error = db_commit(roles->db);
	roles->changed(roles->context);
	return error;
}

bool roles_is_on(const struct roles *roles, const char *name)
{
	return db_int(roles->db, "SELECT active FROM roles WHERE name = ?", "s", name);
}

bool roles_has_path(const struct roles *roles, const char *name, const char *path)
{
	return db_int(roles->db, "SELECT 1 FROM role_paths WHERE role = ? AND path = ?", "ss", name, path);
}

char **roles_names(const struct roles *roles, bool only_on)
{
	GPtrArray *names = g_ptr_array_new();
	DB_EACH(row, roles->db, "SELECT name FROM roles WHERE active OR NOT ? ORDER BY name", "d", only_on)
		g_ptr_array_add(names, g_strdup(db_column_string(row, 0)));
	g_ptr_array_add(names, NULL);
	return (char **)g_ptr_array_free(names, FALSE);
}

void roles_each_path(const struct roles *roles, const char *name, unsigned max,
		     void (*visit)(void *context, const char *path, int priority), void *context)
{
	DB_EACH(row, roles->db, "SELECT path, priority FROM role_paths WHERE role = ? ORDER BY path LIMIT ?",
		"sd", name, max)
		visit(context, db_column_string(row, 0), (int)db_column_int(row, 1));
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

struct roles *roles_new(struct db *db, task_fn changed, void *context)
{
	struct roles *roles = g_new(struct roles, 1);
	*roles = (struct roles){db, changed, context};
	return roles;
}

void roles_free(struct roles *roles)
{
	g_free(roles);
}
