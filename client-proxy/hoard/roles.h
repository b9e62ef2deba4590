/* Roles: named tasks that are on or off, each with paths and priorities. */
#pragma once

#include "common/base/db.h"
#include "common/base/loop.h"

#define ROLES_SCHEMA                                                                            \
	"CREATE TABLE roles(name PRIMARY KEY, active) WITHOUT ROWID;"                           \
	"CREATE TABLE role_paths(role, path, priority, PRIMARY KEY(role, path)) WITHOUT ROWID;" \
	"INSERT INTO roles VALUES(CAST('default' AS BLOB), 1);"

struct roles;

/* `changed` is called by each roles_commit. */
struct roles *roles_new(struct db *db, task_fn changed, void *context);
void roles_free(struct roles *roles);

/* 0 if the role exists, or with `may_be_new` could be made. Otherwise an error with *why. */
int roles_check(const struct roles *roles, const char *name, bool may_be_new, char **why);

/* Makes the role if need be, provided that so many more paths would fit. Fails with *why. */
int roles_make(struct roles *roles, const char *name, size_t paths, char **why);

/* With priority 0, a path that is listed already keeps the one it has. */
void roles_put_path(struct roles *roles, const char *name, const char *path, int priority);
void roles_set_priority(struct roles *roles, const char *name, int priority); /* of all its paths */
void roles_set_on(struct roles *roles, const char *name, bool on);

/* Removes `paths`, which ends in NULL, from the role; or if there are none, the role itself. */
void roles_remove(struct roles *roles, const char *name, const char *const *paths);

/* Puts the changes above in force, and returns db_commit's result. They hold even if that is an error. */
int roles_commit(struct roles *roles);

bool roles_is_on(const struct roles *roles, const char *name);
bool roles_has_path(const struct roles *roles, const char *name, const char *path);
char **roles_names(const struct roles *roles, bool only_on); /* sorted; free with g_strfreev */
void roles_each_path(const struct roles *roles, const char *name, unsigned max,
		     void (*visit)(void *context, const char *path, int priority), void *context);

/* The paths of the roles that are on, as struct predict_root, highest priority first. */
GArray *roles_roots(const struct roles *roles);
