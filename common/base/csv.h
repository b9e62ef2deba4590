/* Splits one line of a spreadsheet's export into cells. */
#pragma once

/*
 * Any character of `separators` ends a cell, unless it is inside double quotes. Spaces around a cell are
 * dropped. If text follows a closing quote, the line has no cells. Free the result with g_strfreev.
 */
char **csv_split(const char *line, const char *separators);
