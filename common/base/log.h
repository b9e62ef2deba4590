/* Messages for people, on standard error. Safe from any thread. Never pass a key or a token. */
#pragma once

#include <glib.h>

enum { EXIT_USAGE = 2 };

/* Sets the prefix of every line. STAGEFS_DEBUG in the environment turns log_debug on. */
void log_init(const char *program);

/* Each prints one line. Control characters and invalid UTF-8 are escaped, so names stay text. */
void log_line(const char *format, ...) G_GNUC_PRINTF(1, 2);
void log_debug(const char *format, ...) G_GNUC_PRINTF(1, 2);

/*
 * Stores a message for the caller's caller in *why (if `why` is not NULL; g_free it), and returns
 * `error`, so that a failure reads `return fail(why, -ENOENT, "...")`.
 */
int fail(char **why, int error, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* Returns a copy that is valid UTF-8 and safe on a terminal: other bytes become \xNN. */
char *printable(const char *bytes);
