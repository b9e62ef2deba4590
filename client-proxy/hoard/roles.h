/* Roles: named tasks that are on or off, each with paths and priorities. Serves the `role` commands. */
#pragma once

#include "client-proxy/commands/lookup.h"

#define ROLES_SCHEMA                                                                            \
	"CREATE TABLE roles(name PRIMARY KEY, active) WITHOUT ROWID;"                           \
	"CREATE TABLE role_paths(role, path, priority, PRIMARY KEY(role, path)) WITHOUT ROWID;" \
	"INSERT INTO roles VALUES(CAST('default' AS BLOB), 1);"

struct roles;

/* `changed` is called after each change. */
struct roles *roles_new(struct db *db, struct control *control, struct lookups *lookups, task_fn changed,
			void *context);
void roles_free(struct roles *roles);

/* The names of the roles that are on; and their paths as struct predict_root, highest priority first. */
char **roles_active(const struct roles *roles);
GArray *roles_roots(const struct roles *roles);
