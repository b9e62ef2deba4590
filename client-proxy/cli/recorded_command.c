#include "client-proxy/cli/recorded_command.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/link/source.h"
#include "common/base/log.h"

static const char *const NOT_RECORDED[] = {"state", "foreground", "debug", NULL};

static void append_word(GString *line, const char *word)
{
	g_autofree char *quoted = g_shell_quote(word);
	g_string_append_printf(line, "%s%s", line->len ? " " : "", quoted);
}

char *recorded_command_new(const struct invocation *invocation)
{
	char folder[PATH_MAX];
	const char *source = invocation->operands->pdata[0];
	GString *line = g_string_new(NULL);
	append_word(line, getcwd(folder, sizeof folder) ? folder : "/");
	append_word(line, source_is_secret(source) ? "" : source);
	for (char **flag = (char **)invocation->flags->pdata; *flag; flag += 2) {
		if (!g_strv_contains(NOT_RECORDED, *flag)) {
			append_word(line, flag[0]);
			append_word(line, flag[1]);
		}
	}
	return g_string_free(line, FALSE);
}

/* A paired device needs no token. Returns NULL if the record is damaged. */
static char *rebuild_invitation(const struct known_mount *known)
{
	struct invitation invitation = {0};
	gsize size;
	g_autofree guchar *key = g_base64_decode(known->pump_key, &size);
	const char *host = known->source + strlen("stagefs://"), *colon = strrchr(host, ':');
	if (size != sizeof invitation.pump_key || !colon)
		return NULL;
	memcpy(invitation.pump_key, key, size);
	g_strlcpy(invitation.host, host, MIN((size_t)(colon - host) + 1, sizeof invitation.host));
	invitation.port = g_ascii_strtoull(colon + 1, NULL, 10);
	return invitation_format(&invitation);
}

/* Version 0.1.0 recorded only the source's name. With a port, that is [USER@][HOST]:PORT:FOLDER. */
static char **command_from_name(const char *name)
{
	const char *bracket = strstr(name, "]:"), *port = bracket ? bracket + 2 : "";
	size_t digits = strspn(port, G_CSET_DIGITS);
	bool has_port = digits && port[digits] == ':' && name[strcspn(name, "[:")] == '[';
	g_autofree char *source =
		has_port ? g_strdup_printf("%.*s%s", (int)(port - name), name, port + digits + 1)
			 : g_strdup(name);
	g_autofree char *option = g_strdup_printf("port=%.*s", (int)digits, port);
	return g_strdupv((char *[]){".", source, has_port ? "options" : NULL, option, NULL});
}

int recorded_command_run(const struct known_mount *known, const char *mountpoint, const GPtrArray *flags,
			 char **why)
{
	g_auto(GStrv) words = NULL;
	if (!*known->command || !g_shell_parse_argv(known->command, NULL, &words, NULL))
		words = command_from_name(known->source);
	unsigned count = g_strv_length(words);
	g_autofree char *source = count < 2 || count % 2 ? NULL
				  : *known->pump_key	 ? rebuild_invitation(known)
							 : g_strdup(words[1]);
	if (!source)
		return fail(why, EXIT_FAILURE,
			    "the record in %s is damaged; give the source to 'stagefs mount'", known->state);
	/* Options may hold relative paths. */
	if (chdir(words[0]))
		log_debug("the folder %s, in which the mount was made, is gone", words[0]);
	g_autoptr(GPtrArray) all_flags = g_ptr_array_new_null_terminated(1, NULL, TRUE);
	g_autoptr(GPtrArray) operands = g_ptr_array_new_null_terminated(2, NULL, TRUE);
	for (unsigned i = 2; i < count; i++)
		g_ptr_array_add(all_flags, words[i]);
	for (guint i = 0; i < flags->len; i++)
		g_ptr_array_add(all_flags, flags->pdata[i]);
	g_ptr_array_add(all_flags, "state");
	g_ptr_array_add(all_flags, known->state);
	g_ptr_array_add(operands, source);
	g_ptr_array_add(operands, (char *)mountpoint);
	const struct cli_command *command = COMMANDS;
	while (command->run != run_mount)
		command++;
	return run_mount(&(struct invocation){.command = command, .flags = all_flags, .operands = operands});
}
