/* What the table of commands tells people and shells. Both print to standard output. */
#pragma once

/* Help for the commands under `words`, or with "" an overview. */
void help_print(const char *words);

/* What could stand in place of the last word of `argv`, one to a line. None means a file's name. */
void help_complete(char **argv);
