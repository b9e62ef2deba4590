/* Checks at startup that a file system supports what a state folder needs. exFAT, for example, does not. */
#pragma once

/* What a program needs besides locks and private files. */
enum { STATE_SOCKETS = 1, STATE_SPARSE_FILES = 2 };

/*
 * Makes `folder` (0700) if needed, and tries each feature in it. Returns 0, or a negative errno with
 * *why. The message names the folder, the missing feature, and `option`, with which the user can choose
 * another folder.
 *
 * A full disk is not an error. Nor is a lack of sparse files alone, which only costs space and is logged.
 */
int state_folder_check(const char *folder, unsigned needs, const char *option, char **why);
