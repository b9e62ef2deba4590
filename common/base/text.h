/* Reads text files from any editor or system, whatever their encoding and line ends. */
#pragma once

#include <stddef.h>

/*
 * Splits a file's content into lines, without their ends, so that element N is line N + 1. It takes UTF-8
 * and UTF-16 in either byte order, with or without a byte order mark, and LF, CRLF or CR. Spaces are
 * kept. So are bytes that are not UTF-8, as they may be part of a file's name.
 *
 * Returns 0 and a list for g_strfreev, or -EINVAL with *why ("it is not a text file: ...").
 */
int text_lines(const void *data, size_t size, char ***lines, char **why);
