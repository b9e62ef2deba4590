#include "pump/cli/arguments.h"

#include <getopt.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "common/base/log.h"
#include "common/base/units.h"
#include "pump/cli/commands.h"
#include "pump/watch/watch_budget.h"

enum { SERVE = 1, STDIO = 2, INVITE = 4, OTHERS = 8, EXPORTING = SERVE | STDIO, ALL = 15 };

static const struct command {
	const char *name, *argument;
	unsigned group;
	int (*run)(const struct arguments *arguments, char **why);
	const char *help;
} commands[] = {
	{"serve", "DIRECTORY", SERVE, command_serve, "export a folder to paired devices, in the foreground"},
	{"invite", NULL, INVITE, command_invite, "print an invitation that pairs one device"},
	{"devices", NULL, OTHERS, command_devices, "list the paired devices"},
	{"revoke", "DEVICE", OTHERS, command_revoke, "unpair a device, and end its connection"},
	{"volumes", NULL, OTHERS, command_volumes,
	 "list the disks and mounts that the exports lie on or hold"},
	{"forget", "FOLDER", OTHERS, command_forget, "let go of a volume that is away, for good"},
	{"metrics", NULL, OTHERS, command_metrics, "print the running pump's counters, for Prometheus"},
	{"stdio", "DIRECTORY", STDIO, command_stdio, "serve one mount on standard input and output, for ssh"},
};

static bool parse_port(const char *text, uint16_t *port)
{
	guint64 number = 0;
	bool valid = g_ascii_string_to_unsigned(text, 10, 0, UINT16_MAX, &number, NULL);
	*port = number;
	return valid;
}

bool endpoint_parse(const char *text, struct endpoint *endpoint)
{
	*endpoint = (struct endpoint){.port = PUMP_PORT};
	g_autofree char *copy = g_strstrip(g_strdup(text));
	char *host = copy, *colon = strrchr(copy, ':'), *bracket = strchr(copy, ']');
	if (!copy[strspn(copy, "0123456789")])
		return parse_port(copy, &endpoint->port);
	if (*copy == '[' && bracket) {
		if (bracket[1] && bracket + 1 != colon)
			return false;
		colon = bracket[1] ? colon : NULL;
		*bracket = '\0';
		host++;
	} else if (colon != strchr(copy, ':')) {
		colon = NULL; /* a bare IPv6 address */
	}
	if (colon && !parse_port(colon + 1, &endpoint->port))
		return false;
	if (colon)
		*colon = '\0';
	for (const char *c = host; *c; c++)
		if (!g_ascii_isalnum(*c) && !strchr(".-_:%", *c))
			return false;
	return g_strlcpy(endpoint->host, host, sizeof endpoint->host) < sizeof endpoint->host;
}

static bool set_state(const char *text, void *state)
{
	g_free(*(char **)state);
	*(char **)state = g_strdup(text);
	return *text;
}

static bool set_flag(G_GNUC_UNUSED const char *text, void *flag)
{
	*(bool *)flag = true;
	return true;
}

static bool set_listen(const char *text, void *endpoint)
{
	return endpoint_parse(text, endpoint);
}

static bool set_address(const char *text, void *address)
{
	struct endpoint *endpoint = address;
	return endpoint_parse(text, endpoint) && *endpoint->host && endpoint->port;
}

static bool set_duration(const char *text, void *duration)
{
	int64_t *time = duration;
	return !parse_duration(text, time, NULL) && *time >= MILLISECOND && *time <= 3650 * DAY;
}

static bool set_estimator(const char *text, void *kind)
{
	for (enum estimator_kind each = 0; each < ESTIMATOR_KINDS; each++)
		if (g_ascii_strcasecmp(text, estimator_names[each]) == 0) {
			*(enum estimator_kind *)kind = each;
			return true;
		}
	return false;
}

static bool set_fraction(const char *text, void *fraction)
{
	char *end;
	double value = *(double *)fraction = g_ascii_strtod(text, &end);
	return !*end && value > 0 && value < 1;
}

static bool set_count(const char *text, void *count)
{
	guint64 number = 0;
	bool valid = g_ascii_string_to_unsigned(text, 10, 0, UINT_MAX, &number, NULL);
	*(unsigned *)count = number;
	return valid;
}

static bool set_watches(const char *text, void *watches)
{
	bool valid = set_count(text, watches);
	*(unsigned *)watches = MIN(*(unsigned *)watches, WATCHES_SHARED - 1);
	return valid;
}

static bool set_k(const char *text, void *k)
{
	return set_count(text, k) && *(unsigned *)k >= 1 && *(unsigned *)k <= ESTIMATOR_K_MAX;
}

#define AT(field) offsetof(struct arguments, field)
#define A_DURATION "a duration such as 500ms, 30s or 2h"
#define A_FRACTION "a number between 0 and 1"

static const struct flag {
	const char *name, *value;
	unsigned groups;
	bool (*set)(const char *text, void *field);
	size_t field;
	const char *wanted, *help;
} flags[] = {
	{"state", "DIR", ALL, set_state, AT(state), "a folder",
	 "keys, devices and their changes (~/.local/state/stagefs-pump)"},
	{"listen", "HOST:PORT", SERVE, set_listen, AT(listen), "HOST:PORT, such as 0.0.0.0:7420",
	 "serve: where to listen (every address, port 7420)"},
	{"read-only", NULL, EXPORTING, set_flag, AT(service.read_only), "",
	 "serve, stdio: refuse every change"},
	{"address", "HOST:PORT", INVITE, set_address, AT(address), "HOST:PORT, such as desk.example.org:7420",
	 "invite: where the device finds the pump (where it listens)"},
	{"expires", "DURATION", INVITE, set_duration, AT(expires), A_DURATION,
	 "invite: how long it can wait to be used (1d)"},
	{"rescan", "DURATION", EXPORTING, set_duration, AT(service.rescan), A_DURATION,
	 "rest between searches for changes that inotify misses (1m)"},
	{"watches", "N", EXPORTING, set_watches, AT(service.watches_max), "a whole number",
	 "most inotify watches to use (a share of the system's limit)"},
	{"estimator", "NAME", EXPORTING, set_estimator, AT(service.estimator.kind),
	 "static, adaptive or update-risk",
	 "time-to-live of unwatched folders: static, adaptive (default), update-risk"},
	{"ttl", "DURATION", EXPORTING, set_duration, AT(service.estimator.ttl), A_DURATION,
	 "  static: the time (5s)"},
	{"alpha", "X", EXPORTING, set_fraction, AT(service.estimator.alpha), A_FRACTION,
	 "  adaptive: share of the time since the last change (0.1)"},
	{"rho", "X", EXPORTING, set_fraction, AT(service.estimator.rho), A_FRACTION,
	 "  update-risk: chance of a change within it (0.1)"},
	{"changes", "K", EXPORTING, set_k, AT(service.estimator.k), "a number from 1 to 8",
	 "  update-risk: past changes to go by (2)"},
	{"ttl-min", "DURATION", EXPORTING, set_duration, AT(service.estimator.min), A_DURATION,
	 "  adaptive, update-risk: the shortest (1s)"},
	{"ttl-max", "DURATION", EXPORTING, set_duration, AT(service.estimator.max), A_DURATION,
	 "  adaptive, update-risk: the longest (60s)"},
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
	for (size_t i = 0; i < G_N_ELEMENTS(flags); i++)
		print_row("--", flags[i].name, flags[i].value, flags[i].help);
	print_row("--", "help, --version", NULL, "");
	puts("\nExamples:\n"
	     "  stagefs-pump serve ~/Documents\n"
	     "  stagefs-pump invite --address desk.example.org:7420    # give it to 'stagefs mount'\n"
	     "  stagefs-pump serve --read-only --estimator static --ttl 10s /mnt/nfs/photos\n"
	     "  stagefs-pump revoke old-laptop");
}

enum { HELP = 'h', VERSION = 'V', FIRST_FLAG = 256, PRINTED = 1 };

static int read_flags(int argc, char **argv, struct arguments *arguments, bool *given, char **why)
{
	struct option table[G_N_ELEMENTS(flags) + 3] = {{"help", no_argument, NULL, HELP},
							{"version", no_argument, NULL, VERSION}};
	for (size_t i = 0; i < G_N_ELEMENTS(flags); i++)
		table[i + 2] =
			(struct option){flags[i].name, flags[i].value != NULL, NULL, FIRST_FLAG + (int)i};
	for (int code; (code = getopt_long(argc, argv, ":hV", table, NULL)) != -1;) {
		if (code == HELP)
			print_help();
		if (code == VERSION)
			puts("stagefs-pump " STAGEFS_VERSION);
		if (code == HELP || code == VERSION)
			return PRINTED;
		if (code < FIRST_FLAG)
			return fail(why, -EINVAL, code == ':' ? "%s needs a value" : "there is no option %s",
				    optopt && optopt < FIRST_FLAG ? (char[]){'-', (char)optopt, '\0'}
								  : argv[optind - 1]);
		const struct flag *flag = &flags[code - FIRST_FLAG];
		given[code - FIRST_FLAG] = true;
		if (!flag->set(optarg, (char *)arguments + flag->field))
			return fail(why, -EINVAL, "--%s takes %s, not '%s'", flag->name, flag->wanted,
				    optarg);
	}
	return 0;
}

static int read_command(char **words, const bool *given, struct arguments *arguments, char **why)
{
	const struct command *command = NULL;
	for (size_t i = 0; i < G_N_ELEMENTS(commands); i++)
		if (g_strcmp0(*words, commands[i].name) == 0)
			command = &commands[i];
	if (!command)
		return *words ? fail(why, -EINVAL, "there is no command '%s'", *words)
			      : fail(why, -EINVAL, "name a command, such as 'serve DIRECTORY'");
	for (size_t i = 0; i < G_N_ELEMENTS(flags); i++)
		if (given[i] && !(flags[i].groups & command->group))
			return fail(why, -EINVAL, "%s does not take --%s", command->name, flags[i].name);
	if (command->argument && !words[1])
		return fail(why, -EINVAL, "%s needs a %s", command->name, command->argument);
	const char *surplus = words[command->argument ? 2 : 1];
	if (surplus)
		return fail(why, -EINVAL, "'%s' is one argument too many for %s", surplus, command->name);
	arguments->run = command->run;
	arguments->service.directory = arguments->argument = words[1];
	return 0;
}

int arguments_parse(int argc, char **argv, struct arguments *arguments, char **why)
{
	*arguments = (struct arguments){
		.state = g_build_filename(g_get_user_state_dir(), "stagefs-pump", NULL),
		.service = {.estimator = estimator_defaults, .watches_max = WATCHES_SHARED, .rescan = MINUTE},
		.listen.port = PUMP_PORT,
		.expires = DAY,
	};
	bool given[G_N_ELEMENTS(flags)] = {0};
	int error = read_flags(argc, argv, arguments, given, why);
	if (error || (argv[optind] && g_str_equal(argv[optind], "help"))) {
		if (!error)
			print_help();
		return MIN(error, 0);
	}
	arguments->service.state = arguments->state;
	if (arguments->service.estimator.min > arguments->service.estimator.max)
		return fail(why, -EINVAL, "--ttl-min is longer than --ttl-max");
	return read_command(argv + optind, given, arguments, why);
}
