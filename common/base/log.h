/* Logging to standard error, and error messages. Safe from any thread. Never pass a key or a token. */
#pragma once

#include <glib.h>

enum { EXIT_USAGE = 2 };

/* Sets the prefix of every line. STAGEFS_DEBUG in the environment turns log_debug on. */
void log_init(const char *program);
void log_enable_debug(void); /* before any thread starts */

/* Each prints one line. Control characters and invalid UTF-8 are escaped, so names stay text. */
void log_line(const char *format, ...) G_GNUC_PRINTF(1, 2);
void log_debug(const char *format, ...) G_GNUC_PRINTF(1, 2);

/*
 * Stores a message in *why, unless `why` is NULL, and returns `error`. The caller frees the message. A
 * failure is then written `return fail(why, -ENOENT, "...")`. In other headers, "with *why" means that a
 * function sets its message this way.
 */
int fail(char **why, int error, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* Returns a copy that is valid UTF-8 and safe on a terminal: other bytes become \xNN. */
char *printable(const char *bytes);
