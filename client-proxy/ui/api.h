/*
 * The web page's two requests, which are forwarded to the mount's control socket and block until it
 * answers. Each returns JSON for the caller to g_free, and an HTTP status in *code.
 */
#pragma once

#include "client-proxy/cli/target.h"

/* The object that `stagefs status` reports, or {"error": ...}. */
char *api_status(const struct cli_target *target, unsigned *code);

/* `body` is a command line, as a JSON list of words. The answer is {"messages": [...]} or {"error": ...}. */
char *api_command(const struct cli_target *target, const char *body, size_t size, unsigned *code);

/* `body` is a JSON list of one path. Answers with the start of both sides' text, if it is in conflict. */
char *api_conflict(const struct cli_target *target, const char *body, size_t size, unsigned *code);
