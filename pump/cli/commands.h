/* The handlers of the subcommands of `stagefs-pump`. Each returns 0, or a negative errno with *why. */
#pragma once

#include "common/tunnel/identity.h"
#include "pump/cli/arguments.h"

int command_serve(const struct arguments *arguments, char **why);
int command_stdio(const struct arguments *arguments, char **why);
int command_invite(const struct arguments *arguments, char **why);
int command_devices(const struct arguments *arguments, char **why);
int command_revoke(const struct arguments *arguments, char **why);
int command_volumes(const struct arguments *arguments, char **why);
int command_forget(const struct arguments *arguments, char **why);
int command_metrics(const struct arguments *arguments, char **why);

/* Loads the pump's key pair. Creates the state folder and the key if necessary. */
int load_pump_identity(const char *state, struct identity **identity, char **why);
