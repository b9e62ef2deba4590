#include "client-proxy/cli/arguments.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/cli/suggestion.h"
#include "client-proxy/link/source.h"
#include "common/base/log.h"

enum { PRIORITY_MAX = 1000 };
enum { HELP, VERSION, MOUNTPOINT };

static const struct option_spec GLOBAL_FLAGS[] = {
	[HELP] = {"help", .letter = 'h'},
	[VERSION] = {"version", .letter = 'V'},
	[MOUNTPOINT] = {"", "MOUNTPOINT", .letter = 'C'},
	{0},
};

static const char *redact(const char *word)
{
	return source_is_secret(word) ? "(an invitation)" : word;
}

/* If a command is `words` or starts with them, records them as the command so far and returns true. */
static bool enter_command(struct cli_arguments *arguments, const char *words)
{
	const struct cli_command *first = COMMANDS;
	while (first->name && !command_is_under(first, words))
		first++;
	if (!first->name)
		return false;
	arguments->invocation.command = strcmp(first->name, words) ? NULL : first;
	g_free(arguments->words);
	arguments->words = g_strdup(words);
	return true;
}

static int refuse_command(const char *words, const char *word, char **why)
{
	g_autofree char *suggestion = suggest_command(words, word);
	return fail(why, -EINVAL, "there is no command '%s%s%s'%s", words, *words ? " " : "", redact(word),
		    suggestion);
}

/* A command with no operands takes a path in place of -C, as in `stagefs status ~/work`. */
static bool names_the_mount(const struct invocation *invocation, const char *word)
{
	return !*invocation->command->operands && !invocation->mountpoint && !source_is_secret(word) &&
	       (strchr(word, '/') || !strcmp(word, "."));
}

static int take_word(struct cli_arguments *arguments, char *word, char **why)
{
	struct invocation *invocation = &arguments->invocation;
	g_autofree char *longer = g_strconcat(arguments->words, *arguments->words ? " " : "", word, NULL);
	if (*word && !invocation->operands->len && enter_command(arguments, longer))
		return 0;
	if (!strcmp(longer, "umount") && enter_command(arguments, "unmount"))
		return 0;
	if (!invocation->command && !*arguments->words && !strcmp(word, "help"))
		arguments->help = true;
	else if (!invocation->command)
		return refuse_command(arguments->words, word, why);
	else if (names_the_mount(invocation, word))
		invocation->mountpoint = word;
	else
		g_ptr_array_add(invocation->operands, word);
	return 0;
}

static int check_value(const struct option_spec *flag, const char *value, char **why)
{
	g_auto(GStrv) choices = g_strsplit(flag->value, "|", -1);
	if (choices[1] && !g_strv_contains((const char *const *)choices, value))
		return fail(why, -EINVAL, "--%s takes %s, not '%s'", flag->name, flag->value, redact(value));
	unsigned max = !strcmp(flag->value, "N")      ? PRIORITY_MAX
		       : !strcmp(flag->value, "PORT") ? UINT16_MAX
						      : 0;
	if (max && !g_ascii_string_to_unsigned(value, 10, 1, max, NULL, NULL))
		return fail(why, -EINVAL, "--%s takes a number from 1 to %u, not '%s'", flag->name, max,
			    redact(value));
	return 0;
}

static int take_flag(struct cli_arguments *arguments, const struct option_spec *flag, char *value, char **why)
{
	struct invocation *invocation = &arguments->invocation;
	if (value && !*value)
		return *flag->name ? fail(why, -EINVAL, "--%s needs a value", flag->name)
				   : fail(why, -EINVAL, "-%c needs a value", flag->letter);
	if (flag == &GLOBAL_FLAGS[HELP]) {
		arguments->help = true;
	} else if (flag == &GLOBAL_FLAGS[VERSION]) {
		arguments->version = true;
	} else if (flag == &GLOBAL_FLAGS[MOUNTPOINT]) {
		invocation->mountpoint = value;
	} else {
		g_ptr_array_add(invocation->flags, (char *)flag->name);
		g_ptr_array_add(invocation->flags, value ? value : "");
	}
	return value ? check_value(flag, value, why) : 0;
}

static int check_usage(const struct cli_arguments *arguments, char **why)
{
	const struct invocation *invocation = &arguments->invocation;
	const struct cli_command *command = invocation->command;
	if (!command)
		return fail(why, -EINVAL,
			    *arguments->words ? "a further word is needed" : "a command is needed");
	unsigned given = invocation->operands->len;
	g_auto(GStrv) wanted = g_strsplit(command->operands, " ", -1);
	if (command->run == run_mount && given == 1 && !strchr(invocation->operands->pdata[0], ':'))
		return fail(why, -EINVAL,
			    "'mount' needs %s; 'stagefs remount MOUNTPOINT' mounts a known one again",
			    command->operands);
	if (given < g_strv_length(wanted) && wanted[given][0] != '[')
		return fail(why, -EINVAL, "'%s' needs %s", command->name, command->operands);
	for (unsigned i = 0; i < given; i++) {
		const char *operand = invocation->operands->pdata[i];
		g_autofree char *kind = command_operand(command, i);
		if (!kind) {
			g_autofree char *suggestion = suggest_command(command->name, operand);
			return fail(why, -EINVAL, "'%s' is one word too many for '%s'%s", redact(operand),
				    command->name, suggestion);
		}
		if (!*operand && strcmp(kind, "VALUE") != 0)
			return fail(why, -EINVAL, "%s is empty", kind);
		if (!strcmp(kind, "MOUNTPOINT") && strcasestr(operand, "stagefs://"))
			return fail(why, -EINVAL, "an invitation is not a MOUNTPOINT");
	}
	if (!given && command->flags && option_find(command->flags, "--all") &&
	    !invocation_flag(invocation, "all"))
		return fail(why, -EINVAL, "'%s' needs PATH or --all", command->name);
	for (const struct option_spec *flag = command->flags; flag && flag->name; flag++)
		if (flag->required && !invocation_flag(invocation, flag->name))
			return fail(why, -EINVAL, "'%s' needs --%s %s", command->name, flag->name,
				    flag->value);
	return 0;
}

/*
 * People run `sshfs [OPTION...] SOURCE MOUNTPOINT`, and mount(8) runs us that way. There -C takes no value,
 * but `-C a:b status` still names a mount point.
 */
static void enter_implied_mount(char *const *argv, struct cli_arguments *arguments)
{
	const struct cli_command *mount = COMMANDS;
	while (mount->run != run_mount)
		mount++;
	struct option_reader reader = {.next = argv, .global = GLOBAL_FLAGS};
	int status;
	while ((status = option_next(&reader, mount->flags, NULL)) > 0 && reader.option)
		;
	bool is_mount = status > 0 && strchr(reader.value, ':');
	if (is_mount && reader.next - argv >= 2 && !strcmp(reader.next[-2], "-C") && *reader.next)
		is_mount = !enter_command(arguments, *reader.next);
	enter_command(arguments, is_mount ? "mount" : "");
}

int arguments_parse(char *const *argv, struct cli_arguments *arguments, char **why)
{
	*arguments = (struct cli_arguments){.words = g_strdup("")};
	arguments->invocation.flags = g_ptr_array_new_null_terminated(1, NULL, TRUE);
	arguments->invocation.operands = g_ptr_array_new_null_terminated(1, NULL, TRUE);
	enter_implied_mount(argv, arguments);
	struct option_reader reader = {.next = argv, .global = GLOBAL_FLAGS, .redact = redact};
	int error = 0;
	while (!error) {
		const struct cli_command *command = arguments->invocation.command;
		error = option_next(&reader, command ? command->flags : NULL, why);
		if (error <= 0)
			break;
		error = reader.option ? take_flag(arguments, reader.option, reader.value, why)
				      : take_word(arguments, reader.value, why);
	}
	return error || arguments->help || arguments->version ? error : check_usage(arguments, why);
}

void arguments_clear(struct cli_arguments *arguments)
{
	g_free(arguments->words);
	g_ptr_array_unref(arguments->invocation.flags);
	g_ptr_array_unref(arguments->invocation.operands);
}
