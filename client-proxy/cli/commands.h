/*
 * The table of `stagefs` commands as the user types them. Parsing, usage checks, help and completion all
 * come from it. Most commands are forwarded to the running mount, whose handlers are in commands/.
 */
#pragma once

#include <stdbool.h>

#include "client-proxy/control/caller.h"
#include "common/base/options.h"

struct invocation;

struct cli_command {
	const char *name;
	/*
	 * As in a synopsis: "NAME [PATH...]". A PATH is in the mount. A FILE is read here, and its content
	 * is sent with the command.
	 */
	const char *operands;
	const char *summary, *example;
	/* Returns the exit status. If NULL, the command is forwarded to the mount. */
	int (*run)(const struct invocation *invocation);
	/*
	 * May be NULL. A value named "N" is a priority, "PORT" a port, and "a|b" one of those words.
	 * Help leaves out a flag that has no text.
	 */
	const struct option_spec *flags;
};

extern const struct cli_command COMMANDS[]; /* ends in a zeroed one */

/* A parsed and checked command line. The strings are borrowed, and the arrays end in NULL. */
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

/* The commands that run in this process. run_forward sends any other to the mount. */
int run_discard(const struct invocation *invocation);
int run_doctor(const struct invocation *invocation);
int run_forget(const struct invocation *invocation);
int run_forward(const struct invocation *invocation);
int run_metrics(const struct invocation *invocation);
int run_mount(const struct invocation *invocation);
int run_mounts(const struct invocation *invocation);
int run_remount(const struct invocation *invocation);
int run_status(const struct invocation *invocation);
int run_sync(const struct invocation *invocation);
int run_surrogate_add(const struct invocation *invocation);
int run_ui(const struct invocation *invocation);
int run_unmount(const struct invocation *invocation);
