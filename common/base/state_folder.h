/* Finds out at the start whether a file system can hold a program's state. exFAT, for one, cannot. */
#pragma once

/* What a program needs besides locks and private files. */
enum { STATE_SOCKETS = 1, STATE_SPARSE_FILES = 2 };

/*
 * Makes `folder` (0700) if need be, and tries each feature in it. Returns 0, or a negative errno with a
 * *why that names the folder, what it lacks, and `option`, by which the user chooses another.
 *
 * A full disk passes. A lack of sparse files alone only costs space, so it is logged and passes.
 */
int state_folder_check(const char *folder, unsigned needs, const char *option, char **why);
