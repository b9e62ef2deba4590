/* The SQL scripts that create a mount's database and upgrade an older one: one for each schema version. */
#pragma once

/* For db_open. Free them with g_strfreev. */
char **state_migrations(void);
