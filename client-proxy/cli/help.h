/* Prints --help and shell completions to standard output, from the table of commands. */
#pragma once

/* Help for the commands under `words`, or with "" an overview. */
void help_print(const char *words);

/*
 * Prints the completions of the last word of `argv`, one to a line. With none, the shell offers file
 * names.
 */
void help_complete(char **argv);
