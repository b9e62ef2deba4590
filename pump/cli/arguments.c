#include "pump/cli/arguments.h"

#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "common/base/log.h"
#include "common/base/options.h"
#include "common/base/units.h"
#include "pump/cli/commands.h"
#include "pump/watch/watch_budget.h"

/* Groups of commands. Each option has a mask of the groups that take it. */
enum { SERVE = 1, STDIO = 2, INVITE = 4, OTHERS = 8, EXPORTING = SERVE | STDIO, ALL = 15 };

static const struct subcommand {
	const char *name, *argument;
	unsigned group;
	int (*run)(const struct arguments *arguments, char **why);
	const char *help;
} commands[] = {
	{"serve", "DIRECTORY", SERVE, command_serve, "export a folder to paired devices, in the foreground"},
	{"invite", NULL, INVITE, command_invite, "print an invitation that pairs one device"},
	{"status", NULL, OTHERS, command_status, "show the devices, the volumes and the standing orders"},
	{"devices", NULL, OTHERS, command_devices, "list the paired devices"},
	{"revoke", "DEVICE", OTHERS, command_revoke, "unpair a device, and end its connection"},
	{"volumes", NULL, OTHERS, command_volumes,
	 "list the disks and mounts that the exports lie on or hold"},
	{"forget", "FOLDER", OTHERS, command_forget, "let go of a volume that is away, for good"},
	{"metrics", NULL, OTHERS, command_metrics, "print the running pump's counters, for Prometheus"},
	{"stdio", "DIRECTORY", STDIO, command_stdio, "serve one mount on standard input and output, for ssh"},
};

/* The setters need give no message, as each row of the table says what it wants. */
static int set_listen(void *field, const char *text, G_GNUC_UNUSED char **why)
{
	return endpoint_parse_partial(text, PUMP_PORT, field) ? 0 : -EINVAL;
}

static int set_address(void *field, const char *text, char **why)
{
	const struct endpoint *address = field;
	return !set_listen(field, text, why) && *address->host && address->port ? 0 : -EINVAL;
}

static int set_duration(void *field, const char *text, char **why)
{
	int64_t *time = field;
	return !parse_duration(text, time, why) && *time >= MILLISECOND && *time <= 3650 * DAY ? 0 : -EINVAL;
}

static int set_estimator(void *field, const char *text, G_GNUC_UNUSED char **why)
{
	for (enum estimator_kind kind = 0; kind < ESTIMATOR_KINDS; kind++)
		if (g_ascii_strcasecmp(text, estimator_names[kind]) == 0) {
			*(enum estimator_kind *)field = kind;
			return 0;
		}
	return -EINVAL;
}

static int set_fraction(void *field, const char *text, G_GNUC_UNUSED char **why)
{
	char *end;
	double value = *(double *)field = g_ascii_strtod(text, &end);
	return !*end && value > 0 && value < 1 ? 0 : -EINVAL;
}

static int set_watches(void *field, const char *text, char **why)
{
	unsigned count = 0;
	int error = option_parse_number(&count, text, 0, UINT_MAX, why);
	*(unsigned *)field = MIN(count, WATCHES_SHARED - 1);
	return error;
}

static int set_features(void *field, const char *text, G_GNUC_UNUSED char **why)
{
	return g_ascii_string_to_unsigned(text, 10, 1, UINT64_MAX, field, NULL) ? 0 : -EINVAL;
}

static int set_k(void *field, const char *text, char **why)
{
	return option_parse_number(field, text, 1, ESTIMATOR_K_MAX, why);
}

static int add_exclude(void *field, const char *text, G_GNUC_UNUSED char **why)
{
	char ***values = field;
	guint count = *values ? g_strv_length(*values) : 0;
	*values = g_renew(char *, *values, count + 2);
	(*values)[count] = g_strdup(text);
	(*values)[count + 1] = NULL;
	return 0;
}

#define SETS(groups, field, setter, what) \
	.commands = (groups), .offset = offsetof(struct arguments, field), .set = (setter), .wanted = (what)
#define A_DURATION "a duration such as 500ms, 30s or 2h"
#define A_FRACTION "a number between 0 and 1"

static const struct option_spec OPTIONS[] = {
	{"state", "DIR", "keys, devices and their changes (~/.local/state/stagefs-pump)",
	 SETS(ALL, state, option_set_text, "a folder")},
	{"listen", "HOST:PORT", "serve: where to listen (every address, port 7420)",
	 SETS(SERVE, listen, set_listen, "HOST:PORT, such as 0.0.0.0:7420")},
	{"read-only", NULL, "serve, stdio: refuse every change",
	 SETS(EXPORTING, service.read_only, option_set_true, NULL)},
	{"exclude", "PATTERN", "serve, stdio: hide these paths, such as .ssh or /build; may be repeated",
	 SETS(EXPORTING, service.exclude, add_exclude, NULL)},
	{"address", "HOST:PORT", "invite: where the device finds the pump (where it listens)",
	 SETS(INVITE, address, set_address, "HOST:PORT, such as desk.example.org:7420")},
	{"expires", "DURATION", "invite: how long it can wait to be used (1d)",
	 SETS(INVITE, expires, set_duration, A_DURATION)},
	{"grace", "DURATION", "serve: how long a disconnected device keeps its locks and open files (20s)",
	 SETS(SERVE, service.grace, set_duration, A_DURATION)},
	{"rescan", "DURATION", "rest between searches for changes that inotify misses (1m)",
	 SETS(EXPORTING, service.rescan, set_duration, A_DURATION)},
	{"watches", "N", "most inotify watches to use (a share of the system's limit)",
	 SETS(EXPORTING, service.watches_max, set_watches, "a whole number")},
	{"estimator", "NAME", "time-to-live of unwatched folders: static, adaptive (default), update-risk",
	 SETS(EXPORTING, service.estimator.kind, set_estimator, "static, adaptive or update-risk")},
	{"ttl", "DURATION", "  static: the time (5s)",
	 SETS(EXPORTING, service.estimator.ttl, set_duration, A_DURATION)},
	{"alpha", "X", "  adaptive: share of the time since the last change (0.1)",
	 SETS(EXPORTING, service.estimator.alpha, set_fraction, A_FRACTION)},
	{"rho", "X", "  update-risk: chance of a change within it (0.1)",
	 SETS(EXPORTING, service.estimator.rho, set_fraction, A_FRACTION)},
	{"changes", "K", "  update-risk: past changes to go by (2)",
	 SETS(EXPORTING, service.estimator.k, set_k, "a number from 1 to 8")},
	{"ttl-min", "DURATION", "  adaptive, update-risk: the shortest (1s)",
	 SETS(EXPORTING, service.estimator.min, set_duration, A_DURATION)},
	{"ttl-max", "DURATION", "  adaptive, update-risk: the longest (60s)",
	 SETS(EXPORTING, service.estimator.max, set_duration, A_DURATION)},
	{"supports", "FEATURES", NULL, SETS(ALL, supports, set_features, "a number")},
	{"help", .letter = 'h'},
	{"version", .letter = 'V'},
	{0},
};

static void print_row(const char *dashes, const char *name, const char *value, const char *help)
{
	g_autofree char *left = g_strconcat(dashes, name, " ", value, NULL);
	printf("  %-22s%s\n", left, help);
}

static void print_help(void)
{
	puts("Usage: stagefs-pump COMMAND [OPTION...]\n"
	     "Exports a folder of this machine to stagefs mounts.\n\nCommands:");
	for (size_t i = 0; i < G_N_ELEMENTS(commands); i++)
		print_row("", commands[i].name, commands[i].argument, commands[i].help);
	puts("\nOptions:");
	for (const struct option_spec *option = OPTIONS; option->help; option++)
		print_row("--", option->name, option->value, option->help);
	print_row("--", "help, --version", NULL, "");
	puts("\nExamples:\n"
	     "  stagefs-pump serve ~/Documents\n"
	     "  stagefs-pump invite --address desk.example.org:7420    # give it to 'stagefs mount'\n"
	     "  stagefs-pump serve --read-only --estimator static --ttl 10s /mnt/nfs/photos\n"
	     "  stagefs-pump serve --exclude .ssh --exclude /.cache ~\n"
	     "  stagefs-pump revoke old-laptop");
}

/* Marks each option in `given`. Stops at --help or --version, and returns its letter. */
static int read_options(char **argv, struct arguments *arguments, bool *given, GPtrArray *operands,
			char **why)
{
	struct option_reader reader = {.next = argv, .abbreviations = true};
	int status;
	while ((status = option_next(&reader, OPTIONS, why)) > 0) {
		if (!reader.option) {
			g_ptr_array_add(operands, reader.value);
			continue;
		}
		given[reader.option - OPTIONS] = true;
		status = reader.option->set ? option_store(&reader, arguments, why) : reader.option->letter;
		if (status)
			break;
	}
	return status;
}

static int read_command(char **words, const bool *given, struct arguments *arguments, char **why)
{
	const struct subcommand *command = NULL;
	for (size_t i = 0; i < G_N_ELEMENTS(commands); i++)
		if (g_strcmp0(*words, commands[i].name) == 0)
			command = &commands[i];
	if (!command)
		return *words ? fail(why, -EINVAL, "there is no command '%s'", *words)
			      : fail(why, -EINVAL, "name a command, such as 'serve DIRECTORY'");
	for (size_t i = 0; i < G_N_ELEMENTS(OPTIONS); i++)
		if (given[i] && !(OPTIONS[i].commands & command->group))
			return fail(why, -EINVAL, "%s does not take --%s", command->name, OPTIONS[i].name);
	if (command->argument && !words[1])
		return fail(why, -EINVAL, "%s needs a %s", command->name, command->argument);
	const char *surplus = words[command->argument ? 2 : 1];
	if (surplus)
		return fail(why, -EINVAL, "'%s' is one argument too many for %s", surplus, command->name);
	if (command->group == STDIO) /* the device's next connection starts another process */
		arguments->service.grace = 0;
	arguments->run = command->run;
	arguments->service.directory = arguments->argument = words[1];
	return 0;
}

int arguments_parse(int argc, char **argv, struct arguments *arguments, char **why)
{
	*arguments = (struct arguments){
		.state = g_build_filename(g_get_user_state_dir(), "stagefs-pump", NULL),
		.service = {.estimator = estimator_defaults,
			    .watches_max = WATCHES_SHARED,
			    .rescan = MINUTE,
			    .grace = 20 * SECOND},
		.listen.port = PUMP_PORT,
		.expires = DAY,
	};
	bool given[G_N_ELEMENTS(OPTIONS)] = {0};
	g_autoptr(GPtrArray) operands = g_ptr_array_new_null_terminated(2, NULL, TRUE);
	int status = read_options(argv + (argc > 0), arguments, given, operands, why);
	if (!status && !g_strcmp0(operands->pdata[0], "help"))
		status = 'h';
	if (status == 'h')
		print_help();
	if (status == 'V')
		puts("stagefs-pump " STAGEFS_VERSION);
	if (status)
		return MIN(status, 0);
	/* A mount's ssh command asks this, to find a pump that is new enough. */
	if (arguments->supports & ~(uint64_t)FEATURES_KNOWN)
		return fail(why, -ENOTSUP, "this pump lacks some of those features");
	if (arguments->supports)
		return 0;
	arguments->service.state = arguments->state;
	if (arguments->service.estimator.min > arguments->service.estimator.max)
		return fail(why, -EINVAL, "--ttl-min is longer than --ttl-max");
	return read_command((char **)operands->pdata, given, arguments, why);
}
