/* The handlers of the subcommands of `stagefs-pump`. Each returns 0, or a negative errno with *why. */
#pragma once

#include "common/tunnel/identity.h"
#include "pump/cli/arguments.h"

int command_serve(const struct arguments *arguments, char **why);
int command_stdio(const struct arguments *arguments, char **why);
int command_invite(const struct arguments *arguments, char **why);
int command_status(const struct arguments *arguments, char **why);
int command_devices(const struct arguments *arguments, char **why);
int command_revoke(const struct arguments *arguments, char **why);
int command_volumes(const struct arguments *arguments, char **why);
int command_forget(const struct arguments *arguments, char **why);
int command_metrics(const struct arguments *arguments, char **why);

/* Prints each volume after `indent`, and returns how many there are. */
unsigned print_volumes(const char *state, const char *indent);

/* Prints the paired devices likewise. `connected` is the reply to ADMIN_CONNECTED, or "". */
unsigned print_devices(const GArray *devices, const char *connected, const char *indent);

/* Formats a wall time in the local zone, as strftime does. The caller frees it. */
char *format_time(int64_t time, const char *format);

/* The folders of a device in every export that has been served. The caller frees them with g_strfreev. */
char **device_folders(const char *state, uint64_t device);

/* Loads the pump's key pair. Creates the state folder and the key if necessary. */
int load_pump_identity(const char *state, struct identity **identity, char **why);
