/* This program as the SSH_ASKPASS of a mount's ssh. link/passwords.h describes the mount's side. */
#pragma once

#include <stdbool.h>

bool askpass_is_wanted(int argc, char **argv);

/* Prints the answer to `prompt`, and returns the exit status. */
int askpass_run(const char *prompt);
