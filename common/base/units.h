/* Parses and formats sizes ("16M") and durations ("30s"). */
#pragma once

#include <stdint.h>

#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)

/* "16M", "16MB", "16 MiB", "1.5g", "4096": powers of 1024. Returns 0, or -EINVAL with *why. */
int parse_size(const char *text, uint64_t *bytes, char **why);

/* "250ms", "5 s", "1.5h", "2d"; a bare number is seconds. Returns 0, or -EINVAL with *why. */
int parse_duration(const char *text, int64_t *nanoseconds, char **why);

/* Returned by value, so `format_size(n).text` can be a printf argument. Rounded for reading. */
struct unit_text {
	char text[24];
};
struct unit_text format_size(uint64_t bytes);
struct unit_text format_duration(int64_t nanoseconds);
