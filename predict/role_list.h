/* Reads a list of paths with optional priorities, as people write and save them. */
#pragma once

#include <glib.h>
#include <stdbool.h>

enum {
	PRIORITY_MIN = 1,
	PRIORITY_DEFAULT = 100,
	PRIORITY_MAX = 1000,
	ROLE_PATHS_MAX = 50000,
};

struct role_reading {
	char *path;	   /* clean, and relative to the export */
	int priority;	   /* 0 if none is given, -1 if it is out of range */
	bool is_respelled; /* it differs from the line only in how accents are encoded */
};

/*
 * "Chapter 3" may be a name, or a name and a priority. So a line has several readings, the most literal
 * first, and the one that names an existing file is meant. A path that leaves the export has none.
 */
struct role_line {
	unsigned number;
	char *text;
	unsigned count;
	struct role_reading *readings;
	bool may_be_title; /* if it names no file, it is not a mistake */
	bool is_elsewhere; /* it looks like a path of this machine that lies outside the mount */
};

/*
 * Returns 0 and an array of struct role_line, without comments, blank lines and header rows; or -EINVAL with
 * *why. `root` is the mount point, at which absolute paths may start.
 */
int role_list_parse(const void *data, size_t size, const char *root, GArray **lines, char **why);

/* The number in `text`, or -1 unless it is from PRIORITY_MIN to PRIORITY_MAX. */
int parse_priority(const char *text);
