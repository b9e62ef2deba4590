/*
 * Reads values from a mount's JSON status, and formats them for the terminal. A missing value reads as 0
 * or an empty string.
 */
#pragma once

#include <glib.h>
#include <jansson.h>
#include <stdbool.h>

#include "common/base/units.h"

/* `path` is keys with dots between them. */
json_t *status_get(json_t *status, const char *path);
double status_number(json_t *status, const char *path); /* true is 1 */
const char *status_text(json_t *status, const char *path);
bool status_says(json_t *status, const char *path, const char *text);
struct unit_text status_size(json_t *status, const char *path);
struct unit_text status_latency(json_t *status, const char *path); /* from milliseconds */

struct progress_bar {
	char text[32];
};
struct progress_bar status_bar(double done, double total); /* "[########............]  40%" */

/* The text that `stagefs status` prints, with control characters escaped. The caller frees it. */
char *status_summary(json_t *status);
