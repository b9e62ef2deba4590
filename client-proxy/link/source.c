#include "client-proxy/link/source.h"

#include <errno.h>
#include <sodium.h>
#include <string.h>

#include "client-proxy/link/passwords.h"
#include "client-proxy/link/remote_command.h"
#include "common/base/log.h"

/* Longer than a SHA-256 in a folder's name, and shorter than an invitation's code. */
enum { SECRET_DIGITS = 72 };

bool source_is_secret(const char *text)
{
	struct invitation invitation;
	size_t run = 0;
	/* Pasting may have put line breaks or soft hyphens anywhere. */
	for (const char *c = text; *c && run < SECRET_DIGITS; c++)
		run = g_ascii_isxdigit(*c) ? run + 1 : g_ascii_isgraph(*c) ? 0 : run;
	return run == SECRET_DIGITS || strcasestr(text, "stagefs://") ||
	       !invitation_parse(text, &invitation, NULL);
}

static int parse_invitation(const char *text, struct source *source, char **why)
{
	int error = invitation_parse(text, &source->invitation, why);
	if (error)
		return error;
	g_autofree char *host = g_ascii_strdown(source->invitation.host, -1);
	source->name = g_strdup_printf("stagefs://%s:%u", host, source->invitation.port);
	return 0;
}

/* Normalizes the folder. A relative one starts at the remote home, where ssh starts; "" is that home. */
static char *clean_folder(const char *folder)
{
	if (folder[0] == '~' && (!folder[1] || folder[1] == '/'))
		folder += 1 + strspn(folder + 1, "/");
	GString *clean = g_string_new(*folder == '/' ? "/" : "");
	g_auto(GStrv) names = g_strsplit(folder, "/", -1);
	for (char **name = names; *name; name++) {
		if (!**name || !strcmp(*name, "."))
			continue;
		if (clean->len && clean->str[clean->len - 1] != '/')
			g_string_append_c(clean, '/');
		g_string_append(clean, *name);
	}
	return g_string_free(clean, FALSE);
}

static char **join_words(char **first, const char *const *second, const char *destination,
			 const char *command)
{
	g_autoptr(GStrvBuilder) all = g_strv_builder_new();
	g_strv_builder_addv(all, (const char **)first);
	g_strv_builder_addv(all, (const char **)second);
	g_strv_builder_add_many(all, destination, command, NULL);
	return g_strv_builder_end(all);
}

static int build_ssh(const struct ssh_choices *choices, const char *destination, const char *folder,
		     struct source *source, char **why)
{
	g_auto(GStrv) words = NULL;
	if (!g_shell_parse_argv(choices->ssh_command ? choices->ssh_command : "ssh", NULL, &words, NULL))
		return fail(why, -EINVAL,
			    "ssh_command is empty or has an open quote; write it like 'ssh -F file'");
	/* A mount in the background leaves the current folder. */
	if (strchr(words[0], '/')) {
		g_autofree char *relative = words[0];
		words[0] = g_canonicalize_filename(relative, NULL);
	}
	g_autoptr(GStrvBuilder) ssh = g_strv_builder_new();
	g_strv_builder_addv(ssh, (const char **)words);
	if (choices->config_file)
		g_strv_builder_add_many(ssh, "-F", choices->config_file, NULL);
	if (choices->port)
		g_strv_builder_add_many(ssh, "-p", choices->port, NULL);
	for (char **option = choices->options; option && *option; option++)
		g_strv_builder_add_many(ssh, "-o", *option, NULL);
	g_autofree char *command = remote_command(choices, folder);
	/*
	 * ssh keeps the first value of an option, so the user's -o overrides these, and these override the
	 * config file. Our ssh must not become a master, or the user's sessions on it would end with the
	 * mount's link.
	 */
	g_strv_builder_add_many(ssh, "-x", "-a", "-T", "-oClearAllForwardings=yes", "-oRemoteCommand=none",
				"-oControlMaster=no", NULL);
	g_auto(GStrv) start = g_strv_builder_end(ssh);
	source->ssh = join_words(start, (const char *[]){NULL}, destination, command);
	source->asks_exclusions = choices->exclude && *choices->exclude;
	source->login = g_new(struct ssh_login, 1);
	*source->login =
		(struct ssh_login){choices->verbose, choices->no_pump_copy, .passwords = passwords_new()};
	source->master = g_new0(struct ssh_master, 1);
	source->master->check = join_words(start, (const char *[]){"-O", "check", NULL}, destination, NULL);
	source->master->bypass = join_words(
		start, (const char *[]){"-oControlPath=none", "-oBatchMode=yes", NULL}, destination, command);
	return 0;
}

static bool is_plain_word(const char *word)
{
	for (const char *c = word; *c; c++)
		if (g_ascii_iscntrl(*c) || strchr(" /'\"`$;&|<>(){}[]", *c))
			return false;
	return *word && *word != '-';
}

static int parse_ssh(const char *text, const struct ssh_choices *choices, struct source *source, char **why)
{
	size_t head = strcspn(text, "[:");
	const char *colon = text[head] == '[' ? strstr(text, "]:") : strchr(text, ':');
	const char *at = memrchr(text, '@', head), *start = at ? at + 1 : text;
	bool bracketed = *start == '[';
	g_autofree char *user = g_strndup(text, start - text);
	g_autofree char *host =
		colon ? g_strndup(start + bracketed, colon - start - bracketed) : g_strdup("");
	if (!colon || !is_plain_word(host) || (at && (at == text || !is_plain_word(user))) ||
	    strstr(text, "://") == colon)
		return fail(why, -EINVAL,
			    "'%s' is not a source; give [USER@]HOST:FOLDER, or an invitation from "
			    "'stagefs-pump invite'",
			    text);
	guint64 port = 22;
	if (choices->port && !g_ascii_string_to_unsigned(choices->port, 10, 1, UINT16_MAX, &port, NULL))
		return fail(why, -EINVAL, "'%s' is not a port; give a number from 1 to 65535", choices->port);

	g_autofree char *folder = clean_folder(colon + bracketed + 1);
	g_autofree char *destination = g_strconcat(user, host, NULL);
	int error = build_ssh(choices, destination, folder, source, why);
	if (error)
		return error;
	g_autofree char *lower = g_ascii_strdown(host, -1);
	if (port != 22)
		source->name = g_strdup_printf("%s[%s]:%u:%s", user, lower, (unsigned)port, folder);
	else
		source->name =
			g_strdup_printf(strchr(host, ':') ? "%s[%s]:%s" : "%s%s:%s", user, lower, folder);
	return 0;
}

int source_parse(const char *text, const struct ssh_choices *choices, struct source *source, char **why)
{
	*source = (struct source){0};
	return source_is_secret(text) ? parse_invitation(text, source, why)
				      : parse_ssh(text, choices, source, why);
}

void source_clear(struct source *source)
{
	g_free(source->name);
	g_strfreev(source->ssh);
	if (source->master) {
		g_strfreev(source->master->check);
		g_strfreev(source->master->bypass);
		g_free(source->master);
	}
	if (source->login) {
		passwords_free(source->login->passwords);
		g_free(source->login->export_paths);
		g_free(source->login->copy_failure);
		g_free(source->login);
	}
	sodium_memzero(source, sizeof *source);
}
