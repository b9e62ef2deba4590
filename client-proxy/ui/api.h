/* What the page may ask of the mount. Each returns JSON to g_free, and an HTTP status in *code. */
#pragma once

#include "client-proxy/cli/target.h"

char *api_status(const struct cli_target *target, unsigned *code);

/* `body` is a command line, as a JSON list of words. The answer is {"messages": [...]} or {"error": ...}. */
char *api_command(const struct cli_target *target, const char *body, size_t size, unsigned *code);
