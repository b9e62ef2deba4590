/* Text files as people save them. */
#pragma once

#include <stddef.h>

/*
 * Splits a file's content into lines, without their ends, so that element N is line N + 1. It takes
 * UTF-8 and UTF-16 either way round, with or without a byte order mark, and LF, CRLF or CR. Bytes that
 * are not UTF-8 pass unchanged, as they may be a file's name; so do spaces.
 *
 * Returns 0 and a list for g_strfreev, or -EINVAL with *why ("it is not a text file: ...").
 */
int text_lines(const void *data, size_t size, char ***lines, char **why);
