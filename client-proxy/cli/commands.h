/* The table of commands. Parsing, usage checks, help and completion all come from it. */
#pragma once

#include <stdbool.h>

#include "client-proxy/control/caller.h"
#include "common/base/options.h"

struct invocation;

struct cli_command {
	const char *name;
	/* As in a synopsis: "NAME [PATH...]". A PATH lies in the mount, and a FILE is read and sent along. */
	const char *operands;
	const char *summary, *example;
	/* Returns the exit status. With NULL, the mount serves the command under its name. */
	int (*run)(const struct invocation *invocation);
	/* May be NULL. A value named "N" is a priority, "PORT" a port, and "a|b" one of those words. */
	const struct option_spec *flags;
};

extern const struct cli_command COMMANDS[]; /* ends in a zeroed one */

/* A command line whose usage is right. The strings are borrowed, and the arrays end in NULL. */
struct invocation {
	const struct cli_command *command;
	const char *mountpoint; /* -C, or NULL */
	GPtrArray *flags;	/* name, value, name, value...; a bare flag's value is "" */
	GPtrArray *operands;
};

/* The last value of --`name`, or NULL. */
const char *invocation_flag(const struct invocation *invocation, const char *name);

/* The word of the synopsis that stands for operand `index`, without brackets and dots, or NULL. */
char *command_operand(const struct cli_command *command, unsigned index);

/* Whether the command is `words`, or starts with them. */
bool command_is_under(const struct cli_command *command, const char *words);

int run_discard(const struct invocation *invocation);
int run_doctor(const struct invocation *invocation);
int run_forward(const struct invocation *invocation);
int run_metrics(const struct invocation *invocation);
int run_mount(const struct invocation *invocation);
int run_status(const struct invocation *invocation);
int run_ui(const struct invocation *invocation);
int run_unmount(const struct invocation *invocation);
