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

/*
 * Other bytes for a name that looks the same: with its accents composed or decomposed, and in UTF-8 if it was
 * saved as Latin-1. The list is empty for ASCII. Free it with g_strfreev.
 */
char **text_other_spellings(const char *text);
