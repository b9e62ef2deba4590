#include "client-proxy/cli/help.h"

#include <stdio.h>
#include <string.h>

#include "client-proxy/cli/arguments.h"
#include "client-proxy/settings/table.h"

static const char OVERVIEW[] =
	"Usage: stagefs [-C MOUNTPOINT] COMMAND [OPTION...] [OPERAND...]\n\n"
	"Mounts a distant folder, and reads it fast through an untrusted surrogate nearby.\n\n"
	"Commands:\n";

static const char OVERVIEW_END[] =
	"\nWithout -C, a command goes to the mount that holds its PATH or the current folder,\n"
	"or to the only one. With -C, a relative PATH starts at the mount's root.\n"
	"'stagefs COMMAND --help' gives a command's options; --version gives the version.\n\n"
	"Examples:\n"
	"  stagefs mount me@desktop:work ~/work\n"
	"  stagefs surrogate add http://pi.local:7421\n"
	"  stagefs status\n"
	"  stagefs unmount ~/work\n";

static const char MOUNT_OPTIONS[] =
	"Options for -o:\n"
	"  ro, allow_other, noexec, uid=USER, gid=GROUP, umask=MASK, fsname=NAME\n"
	"  transform_symlinks, follow_symlinks, password_stdin, and most others of sshfs\n"
	"  state=DIR, cache=SIZE, surrogate=URL      as the options above, for fstab\n"
	"  port=PORT, IdentityFile=FILE, and any other option of ssh\n"
	"  ssh_command=COMMAND, pump_command=COMMAND\n"
	"  exclude=PATTERN                           as --exclude\n"
	"  pump_copy=no, pump_dir=DIR                whether and where to copy the pump over ssh\n"
	"  any setting that 'stagefs config --help' lists, as KEY=VALUE\n\n";

static char *spell_flag(const struct option_spec *flag)
{
	return g_strconcat("--", flag->name, flag->value ? " " : NULL, flag->value, NULL);
}

static void print_command(const struct cli_command *command)
{
	bool has_own_mountpoint = strstr(command->operands, "MOUNTPOINT");
	printf("Usage: stagefs %s%s%s%s%s\n  %s\n", has_own_mountpoint ? "" : "[-C MOUNTPOINT] ",
	       command->name, command->flags ? " [OPTION...]" : "", *command->operands ? " " : "",
	       command->operands, command->summary);
	for (const struct option_spec *flag = command->flags; flag && flag->name; flag++) {
		if (!flag->help)
			continue;
		g_autofree char *spelling = spell_flag(flag);
		if (flag->letter)
			printf("    -%c, %-23s", flag->letter, spelling);
		else
			printf("    %-27s", spelling);
		printf(" %s%s\n", flag->help, flag->required ? " (required)" : "");
	}
	printf("  Example: stagefs %s\n\n", command->example);
}

static void print_settings(void)
{
	puts("Settings, with their defaults:");
	for (int i = 0; i < SETTING_COUNT; i++) {
		const struct setting *setting = &SETTINGS[i];
		printf("  %-24s %s", setting->key, *setting->default_text ? setting->default_text : "(none)");
		if (setting->words)
			printf("  (%s)", setting->words);
		putchar('\n');
	}
	putchar('\n');
}

void help_print(const char *words)
{
	if (!*words)
		fputs(OVERVIEW, stdout);
	for (const struct cli_command *command = COMMANDS; command->name; command++) {
		if (!*words)
			printf("  %-17s %s\n", command->name, command->summary);
		else if (command_is_under(command, words))
			print_command(command);
	}
	if (!strcmp(words, "mount"))
		fputs(MOUNT_OPTIONS, stdout);
	if (g_str_has_prefix(words, "config"))
		print_settings();
	fputs(*words ? "See also: man stagefs\n" : OVERVIEW_END, stdout);
}

static void offer(const char *typed, const char *candidate)
{
	if (g_str_has_prefix(candidate, typed))
		puts(candidate);
}

static void offer_choices(const char *typed, const char *choices)
{
	g_auto(GStrv) list = g_strsplit(choices && strchr(choices, '|') ? choices : "", "|", -1);
	for (char **choice = list; *choice; choice++)
		offer(typed, *choice);
}

static void offer_next_words(const char *typed, const char *words)
{
	g_autofree char *previous = NULL;
	for (const struct cli_command *command = COMMANDS; command->name; command++) {
		if (!command_is_under(command, words) || !strcmp(command->name, words))
			continue;
		const char *rest = command->name + strlen(words) + !!*words;
		char *word = g_strndup(rest, strcspn(rest, " "));
		if (g_strcmp0(word, previous))
			offer(typed, word);
		g_free(previous);
		previous = word;
	}
}

static void offer_flags(const char *typed, const struct cli_command *command)
{
	offer(typed, "--help");
	if (!command)
		offer_choices(typed, "--version|-C");
	for (const struct option_spec *flag = command ? command->flags : NULL; flag && flag->name; flag++) {
		g_autofree char *spelling = g_strconcat("--", flag->name, NULL);
		if (flag->help)
			offer(typed, spelling);
	}
}

static void offer_operands(const char *typed, const struct invocation *invocation)
{
	g_autofree char *kind = command_operand(invocation->command, invocation->operands->len);
	for (int i = 0; i < SETTING_COUNT; i++) {
		if (!g_strcmp0(kind, "KEY"))
			offer(typed, SETTINGS[i].key);
		if (!g_strcmp0(kind, "VALUE") && setting_find(invocation->operands->pdata[0], NULL) == i)
			offer_choices(typed, SETTINGS[i].words);
	}
}

void help_complete(char **argv)
{
	unsigned count = g_strv_length(argv);
	g_autofree char *typed = count ? g_steal_pointer(&argv[count - 1]) : g_strdup("");
	const char *previous = count > 1 ? argv[count - 2] : "";
	struct cli_arguments arguments;
	arguments_parse(argv, &arguments, NULL);
	const struct cli_command *command = arguments.invocation.command;
	const struct option_spec *flag =
		!command || strchr(previous, '=') ? NULL : option_find(command->flags, previous);
	if (flag && flag->value) {
		offer_choices(typed, flag->value);
	} else if (*typed == '-') {
		offer_flags(typed, command);
	} else if (strcmp(previous, "-C") != 0) {
		offer_next_words(typed, arguments.words);
		if (command)
			offer_operands(typed, &arguments.invocation);
	}
	arguments_clear(&arguments);
}
