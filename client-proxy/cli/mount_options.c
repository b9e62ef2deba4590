#include "client-proxy/cli/mount_options.h"

#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/settings/table.h"
#include "common/base/log.h"

static const char *const FOR_FUSE[] = {"ro",	  "allow_other",  "allow_root", "noexec",
				       "noatime", "auto_unmount", NULL};

/*
 * Options that mount(8) and sshfs users pass, and that are always in effect or are meant for another
 * program. mount.fuse3 adds "dev" and "suid" by itself, but remote files never get either.
 */
static const char *const IGNORED[] = {
	"rw",
	"defaults",
	"auto",
	"noauto",
	"nofail",
	"_netdev",
	"user",
	"users",
	"nouser",
	"owner",
	"group",
	"comment",
	"dev",
	"nodev",
	"suid",
	"nosuid",
	"exec",
	"async",
	"atime",
	"relatime",
	"nodiratime",
	"lazytime",
	"default_permissions",
	"nonempty",
	"reconnect",
	"delay_connect",
	"idmap",
	NULL,
};

static void replace(char **field, const char *value)
{
	g_free(*field);
	*field = g_strdup(value);
}

static int take_id(const char *key, const char *value, uint32_t *id, char **why)
{
	guint64 number;
	const struct passwd *user = *key == 'u' ? getpwnam(value) : NULL;
	const struct group *group = *key == 'g' ? getgrnam(value) : NULL;
	if (g_ascii_string_to_unsigned(value, 10, 0, UINT32_MAX - 1, &number, NULL))
		*id = number;
	else if (user || group)
		*id = user ? user->pw_uid : group->gr_gid;
	else
		return fail(why, -EINVAL, "%s=%s names nobody on this machine; give a number", key, value);
	return 0;
}

static int take_setting(struct mount_options *options, const char *key, const char *value, char **why)
{
	int index = setting_find(key, NULL);
	if (index < 0)
		return fail(why, -EINVAL, "there is no option or setting '%s'; see 'stagefs mount --help'",
			    key);
	g_ptr_array_add(options->settings, g_strconcat(key, "=", value, NULL));
	return setting_check(index, value, why);
}

/*
 * Makes the path absolute, because ssh is restarted at each reconnection, after the mount has changed
 * folder.
 */
static void take_identity_file(struct mount_options *options, const char *value)
{
	g_autofree char *path =
		strchr("~%$", *value) ? g_strdup(value) : g_canonicalize_filename(value, NULL);
	g_ptr_array_add(options->ssh, g_strdup_printf("IdentityFile=\"%s\"", path));
}

static int take_pair(struct mount_options *options, const char *key, const char *value, char **why)
{
	if (!strcmp(key, "state"))
		replace(&options->state, value);
	else if (!strcmp(key, "cache"))
		return take_setting(options, "cache.size", value, why);
	else if (!strcmp(key, "surrogate"))
		g_ptr_array_add(options->surrogates, g_strdup(value));
	else if (!strcmp(key, "uid") || !strcmp(key, "gid"))
		return take_id(key, value, *key == 'u' ? &options->uid : &options->gid, why);
	else if (!strcmp(key, "ssh_command"))
		replace(&options->ssh_command, value);
	else if (!strcmp(key, "pump_command"))
		replace(&options->pump_command, value);
	else if (!g_ascii_strcasecmp(key, "port"))
		replace(&options->port, value);
	else if (!g_ascii_strcasecmp(key, "IdentityFile"))
		take_identity_file(options, value);
	else if (!g_ascii_strcasecmp(key, "Compression") ||
		 (g_ascii_isupper(*key) && !strchr(key, '.') && setting_find(key, NULL) < 0))
		g_ptr_array_add(options->ssh, g_strconcat(key, "=", value, NULL));
	else
		return take_setting(options, key, value, why);
	return 0;
}

static bool is_ignored(const char *key)
{
	return g_strv_contains(IGNORED, key) || !g_ascii_strncasecmp(key, "x-", 2);
}

static int take_option(struct mount_options *options, const char *option, char **why)
{
	g_auto(GStrv) halves = g_strsplit(option, "=", 2);
	const char *key = g_strstrip(halves[0]);
	if (is_ignored(key))
		return 0;
	if (halves[1] && (*g_strstrip(halves[1]) || setting_find(key, NULL) >= 0))
		return take_pair(options, key, halves[1], why);
	if (!halves[1] && g_strv_contains(FOR_FUSE, key)) {
		g_ptr_array_add(options->fuse, g_strdup(key));
		return 0;
	}
	return fail(why, -EINVAL,
		    "the option '%s' is unknown, or lacks its value; see 'stagefs mount --help'", key);
}

static bool holds_a_list(const char *option)
{
	g_autofree char *key = g_strndup(option, strcspn(option, "="));
	int index = setting_find(key, NULL);
	return index >= 0 && SETTINGS[index].kind == KIND_LIST;
}

/* A comma ends an option, unless it is escaped or the next word can only be more of a list. */
static int take_options(struct mount_options *options, const char *text, char **why)
{
	g_auto(GStrv) words = g_strsplit(text, ",", -1);
	for (char **word = words; *word; word++) {
		g_autoptr(GString) option = g_string_new(g_strchug(*word));
		bool list = holds_a_list(option->str);
		for (; word[1]; word++) {
			bool escaped = g_str_has_suffix(option->str, "\\");
			if (!escaped && (!list || strchr(word[1], '=') || is_ignored(word[1]) ||
					 g_strv_contains(FOR_FUSE, word[1])))
				break;
			g_string_truncate(option, option->len - (escaped && !list));
			g_string_append_printf(option, ",%s", word[1]);
		}
		if (option->len && take_option(options, option->str, why))
			return -EINVAL;
	}
	return 0;
}

static GPtrArray *new_list(void)
{
	return g_ptr_array_new_null_terminated(1, g_free, TRUE);
}

int mount_options_parse(const struct invocation *invocation, struct mount_options *options, char **why)
{
	*options = (struct mount_options){.surrogates = new_list(),
					  .settings = new_list(),
					  .fuse = new_list(),
					  .ssh = new_list(),
					  .uid = geteuid(),
					  .gid = getegid()};
	int error = 0;
	for (char **flag = (char **)invocation->flags->pdata; *flag && !error; flag += 2) {
		if (!strcmp(*flag, "options"))
			error = take_options(options, flag[1], why);
		else if (strcmp(*flag, "foreground") != 0)
			error = take_pair(options, *flag, flag[1], why);
	}
	return error;
}

void mount_options_clear(struct mount_options *options)
{
	g_free(options->state);
	g_ptr_array_unref(options->surrogates);
	g_ptr_array_unref(options->settings);
	g_ptr_array_unref(options->fuse);
	g_ptr_array_unref(options->ssh);
	g_free(options->ssh_command);
	g_free(options->pump_command);
	g_free(options->port);
}
