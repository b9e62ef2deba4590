/* Reads what `stagefs trace` writes. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct row {
	int64_t time;
	char *path;
	uint64_t size;
	int process;
	bool is_scan; /* a recorder has put "scan" in a further column */

	uint64_t id; /* these are for the caller */
	bool is_cached;
};

/* Returns an array of struct row, or NULL with *why. Only the first three columns must be there. */
GArray *trace_file_read(const char *path, char **why);
