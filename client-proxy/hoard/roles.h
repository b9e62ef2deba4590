/*
 * Roles: named tasks of the user, such as "thesis". Each lists paths with priorities, and is on or off. The
 * planner stages the paths of the roles that are on.
 *
 * This module owns the tables `roles` and `role_paths`. Call it on the event loop. After a series of changes,
 * call roles_commit.
 */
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

/* Returns 0 if the role exists, or if `may_be_new` and it could be created. Otherwise an error with *why. */
int roles_check(const struct roles *roles, const char *name, bool may_be_new, char **why);

/* Creates the role, turned off, unless it exists. Fails with *why, also if `paths` more would not fit. */
int roles_make(struct roles *roles, const char *name, size_t paths, char **why);

/* Adds a path, or sets its priority. Priority 0 means the default, or no change for a listed path. */
void roles_put_path(struct roles *roles, const char *name, const char *path, int priority);
void roles_set_priority(struct roles *roles, const char *name, int priority); /* of all its paths */
void roles_set_on(struct roles *roles, const char *name, bool on);

/* Removes `paths`, which ends in NULL, from the role. If it is empty, removes the role itself. */
void roles_remove(struct roles *roles, const char *name, const char *const *paths);

/* Puts the changes in force and returns db_commit's result. They apply even if saving them failed. */
int roles_commit(struct roles *roles);

bool roles_is_on(const struct roles *roles, const char *name);
bool roles_has_path(const struct roles *roles, const char *name, const char *path);
char **roles_names(const struct roles *roles, bool only_on); /* sorted; free with g_strfreev */

/* Visits the role's first `max` paths, in sorted order. */
void roles_each_path(const struct roles *roles, const char *name, unsigned max,
		     void (*visit)(void *context, const char *path, int priority), void *context);

/* The paths of the roles that are on, as struct predict_root, highest priority first. Unref the array. */
GArray *roles_roots(const struct roles *roles);
