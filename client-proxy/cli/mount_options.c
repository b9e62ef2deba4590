#include "client-proxy/cli/mount_options.h"

#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "client-proxy/cli/foreign_options.h"
#include "client-proxy/settings/table.h"
#include "common/base/log.h"

static const char *const FOR_FUSE[] = {"ro",	  "allow_other",  "allow_root", "noexec",
				       "noatime", "auto_unmount", NULL};

#define AT(field) offsetof(struct mount_options, field)

/* Options that set a bool. They take yes or no; alone they mean `alone`. */
static const struct {
	const char *key;
	size_t offset;
	bool alone;
} SWITCHES[] = {
	{"transform_symlinks", AT(appearance.transform_symlinks), true},
	{"follow_symlinks", AT(appearance.follow_symlinks), true},
	{"contain_symlinks", AT(appearance.contain_symlinks), true},
	{"no_contain_symlinks", AT(appearance.contain_symlinks), false},
	{"disable_hardlink", AT(appearance.disable_hardlink), true},
	{"password_stdin", AT(password_stdin), true},
	{"pump_copy", AT(no_pump_copy), false},
	{"foreground", AT(foreground), true},
	{"debug", AT(debug), true},
	{"sshfs_debug", AT(debug), true},
	{"verbose", AT(verbose), true},
	{"sshfs_verbose", AT(verbose), true},
};

/* Options and flags that stand for a list of others. */
static const struct {
	const char *key, *meaning;
} SYNONYMS[] = {
	{"sshfs_sync", "write.policy=through"},
	{"sync", "write.policy=through"},
	{"dirsync", "write.policy=through"},
	{"no_readahead", "readahead.files=0,cache.prefetch=0"},
	{"compress", "Compression=yes"},
	{"single-threaded", ""},
	{"ssh1", "ssh_protocol=1"},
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

static void take_config_file(struct mount_options *options, const char *value)
{
	g_free(options->ssh_config);
	options->ssh_config = strcmp(value, "none") ? g_canonicalize_filename(value, NULL) : g_strdup(value);
}

static int take_umask(struct appearance *appearance, const char *value, char **why)
{
	guint64 mask;
	if (!g_ascii_string_to_unsigned(value, 8, 0, ACCESSPERMS, &mask, NULL))
		return fail(why, -EINVAL, "umask=%s is not an octal mask; write it like umask=022", value);
	appearance->has_umask = true;
	appearance->umask = mask;
	return 0;
}

static int take_pair(struct mount_options *options, const char *key, const char *value, char **why)
{
	if (!strcmp(key, "state"))
		replace(&options->state, value);
	else if (!strcmp(key, "cache"))
		return take_setting(options, "cache.size", value, why);
	else if (!strcmp(key, "surrogate"))
		g_ptr_array_add(options->surrogates, g_strdup(value));
	else if (!strcmp(key, "exclude"))
		g_ptr_array_add(options->exclude, g_strdup(value));
	else if (!strcmp(key, "uid") || !strcmp(key, "gid"))
		return take_id(key, value, *key == 'u' ? &options->uid : &options->gid, why);
	else if (!strcmp(key, "umask"))
		return take_umask(&options->appearance, value, why);
	else if (!strcmp(key, "fsname"))
		replace(&options->fsname, value);
	else if (!strcmp(key, "ssh_command"))
		replace(&options->ssh_command, value);
	else if (!strcmp(key, "ssh-config"))
		take_config_file(options, value);
	else if (!strcmp(key, "pump_command"))
		replace(&options->pump_command, value);
	else if (!strcmp(key, "pump_dir"))
		replace(&options->pump_dir, value);
	else if (!g_ascii_strcasecmp(key, "port"))
		replace(&options->port, value);
	else if (!g_ascii_strcasecmp(key, "IdentityFile"))
		take_identity_file(options, value);
	else if (option_is_for_ssh(key) ||
		 (g_ascii_isupper(*key) && !strchr(key, '.') && setting_find(key, NULL) < 0))
		g_ptr_array_add(options->ssh, g_strconcat(key, "=", value, NULL));
	else
		return take_setting(options, key, value, why);
	return 0;
}

static int find_switch(const char *key)
{
	for (size_t i = 0; i < G_N_ELEMENTS(SWITCHES); i++)
		if (!strcmp(key, SWITCHES[i].key))
			return (int)i;
	return -1;
}

static int take_switch(struct mount_options *options, int index, const char *value, char **why)
{
	g_autofree char *word = g_ascii_strdown(value ? value : "yes", -1);
	bool is_on = g_strv_contains((const char *[]){"yes", "on", "true", "1", NULL}, word);
	if (!is_on && !g_strv_contains((const char *[]){"no", "off", "false", "0", NULL}, word))
		return fail(why, -EINVAL, "%s takes yes or no, not '%s'", SWITCHES[index].key, value);
	*((bool *)options + SWITCHES[index].offset) = is_on == SWITCHES[index].alone;
	return 0;
}

static const char *find_synonym(const char *key)
{
	for (size_t i = 0; i < G_N_ELEMENTS(SYNONYMS); i++)
		if (!strcmp(key, SYNONYMS[i].key))
			return SYNONYMS[i].meaning;
	return NULL;
}

static int take_options(struct mount_options *options, const char *text, char **why);

static int take_option(struct mount_options *options, const char *option, char **why)
{
	g_auto(GStrv) halves = g_strsplit(option, "=", 2);
	const char *key = g_strstrip(halves[0]), *value = halves[1] ? g_strstrip(halves[1]) : NULL;
	g_autofree char *tidy = g_strjoinv("=", halves);
	options->from_helper |= !strcmp(tidy, "dev") || !strcmp(tidy, "nodev");
	if (!strcmp(tidy, "idmap=file"))
		log_line("idmap=file has no effect: every file appears to have one owner; choose it with "
			 "uid= and gid=");
	if (option_is_moot(tidy))
		return 0;
	if (option_refusal(tidy))
		return fail(why, -EINVAL, "the option '%s' does not work here: %s", tidy,
			    option_refusal(tidy));
	if (find_switch(key) >= 0)
		return take_switch(options, find_switch(key), value, why);
	if (value && (*value || setting_find(key, NULL) >= 0))
		return take_pair(options, key, value, why);
	if (!value && find_synonym(key))
		return take_options(options, find_synonym(key), why);
	if (!value && g_strv_contains(FOR_FUSE, key)) {
		g_ptr_array_add(options->fuse, g_strdup(key));
		return 0;
	}
	return fail(why, -EINVAL,
		    "the option '%s' is unknown, or lacks its value; see 'stagefs mount --help'", key);
}

static bool is_an_option(const char *word)
{
	return option_is_moot(word) || option_refusal(word) || find_switch(word) >= 0 || find_synonym(word) ||
	       g_strv_contains(FOR_FUSE, word);
}

static bool holds_a_list(const char *option)
{
	g_autofree char *key = g_strndup(option, strcspn(option, "="));
	int index = setting_find(key, NULL);
	return index >= 0 ? setting_is_list(index) : !strcmp(key, "exclude");
}

/* A comma ends an option, unless it is escaped or the next word is more of a list. */
static int take_options(struct mount_options *options, const char *text, char **why)
{
	g_auto(GStrv) words = g_strsplit(text, ",", -1);
	for (char **word = words; *word; word++) {
		g_autoptr(GString) option = g_string_new(g_strchug(*word));
		bool list = holds_a_list(option->str);
		for (; word[1]; word++) {
			bool escaped = g_str_has_suffix(option->str, "\\");
			if (!escaped && (!list || option_ends_list(word[1])))
				break;
			if (!escaped && is_an_option(word[1]))
				log_line("'%s' is taken as an item of %.*s; if you mean the option, put it "
					 "before that list",
					 word[1], (int)strcspn(option->str, "="), option->str);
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
					  .exclude = new_list(),
					  .uid = geteuid(),
					  .gid = getegid()};
	int error = 0;
	for (char **flag = (char **)invocation->flags->pdata; *flag && !error; flag += 2) {
		if (!strcmp(*flag, "options"))
			error = take_options(options, flag[1], why);
		else if (*flag[1])
			error = take_pair(options, *flag, flag[1], why);
		else
			error = take_option(options, *flag, why);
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
	g_ptr_array_unref(options->exclude);
	g_free(options->ssh_command);
	g_free(options->pump_command);
	g_free(options->port);
	g_free(options->ssh_config);
	g_free(options->pump_dir);
	g_free(options->fsname);
}
