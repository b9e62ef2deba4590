/* The scripts that make a mount's database, and that bring an older one up to date. */
#pragma once

/* For db_open. Free them with g_strfreev. */
char **state_migrations(void);
