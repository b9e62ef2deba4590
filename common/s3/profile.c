#include "common/s3/profile.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>

#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/text.h"
#include "common/s3/credential_process.h"
#include "common/s3/ini.h"
#include "common/s3/replies.h"

enum { PROFILE_FILE_MAX = 4 * 1024 * 1024 };
enum profile_file { CREDENTIALS_FILE, CONFIG_FILE, PROFILE_FILES };

static const struct {
	const char *variable, *path;
} FILES[PROFILE_FILES] = {
	[CREDENTIALS_FILE] = {"AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"},
	[CONFIG_FILE] = {"AWS_CONFIG_FILE", "~/.aws/config"},
};

struct aws_profile {
	char *name, *shown;
	bool is_named; /* by the user, so that it must exist */
	char *paths[PROFILE_FILES];
	GHashTable *files[PROFILE_FILES];
	GHashTable *sections[PROFILE_FILES]; /* NULL where the file lacks the profile */
};

static void clear_profile(struct aws_profile *profile)
{
	g_free(profile->name);
	g_free(profile->shown);
	for (int i = 0; i < PROFILE_FILES; i++) {
		g_free(profile->paths[i]);
		g_clear_pointer(&profile->files[i], g_hash_table_unref);
	}
}

#define auto_profile __attribute__((cleanup(clear_profile))) struct aws_profile

char **s3_environment(void)
{
	g_auto(GStrv) all = g_get_environ();
	char **kept = g_new0(char *, 1);
	for (char **each = all; *each; each++) {
		g_auto(GStrv) pair = g_strsplit(*each, "=", 2);
		if (!pair[0] || !pair[1] ||
		    !(g_str_has_prefix(pair[0], "AWS_") || !strcmp(pair[0], "HOME") ||
		      !strcmp(pair[0], "PATH")))
			continue;
		/* The mount has another working directory. */
		bool is_relative = g_str_has_suffix(pair[0], "_FILE") && !strchr("/~", *pair[1]);
		g_autofree char *value =
			is_relative ? g_canonicalize_filename(pair[1], NULL) : g_strdup(pair[1]);
		kept = g_environ_setenv(kept, pair[0], value, TRUE);
	}
	return kept;
}

/* Returns a trimmed copy of the first of two variables that is not empty, or NULL. `other` may be NULL. */
static char *variable(char *const *environment, const char *name, const char *other)
{
	const char *value = g_environ_getenv((char **)environment, name);
	g_autofree char *trimmed = g_strstrip(g_strdup(value ? value : ""));
	if (*trimmed)
		return g_steal_pointer(&trimmed);
	return other ? variable(environment, other, NULL) : NULL;
}

static char *path_of(enum profile_file file, char *const *environment)
{
	g_autofree char *given = variable(environment, FILES[file].variable, NULL);
	const char *path = given ? given : FILES[file].path;
	const char *home = g_environ_getenv((char **)environment, "HOME");
	if (!g_str_has_prefix(path, "~/"))
		return g_strdup(path);
	return g_build_filename(home && *home ? home : g_get_home_dir(), path + 2, NULL);
}

/* A file that is missing has no sections. */
static int read_sections(const char *path, GHashTable **sections, char **why)
{
	g_autofree char *shown = printable(path);
	g_autofree char *data = g_malloc(PROFILE_FILE_MAX + 1);
	auto_fd fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
	ssize_t size = fd < 0 ? -errno : read_at(fd, data, PROFILE_FILE_MAX + 1, 0);
	if (size == -ENOENT || size == -ENOTDIR)
		size = 0;
	if (size > PROFILE_FILE_MAX)
		size = -EFBIG;
	if (size < 0)
		return fail(why, size, "cannot read %s: %s", shown, g_strerror(-size));
	g_auto(GStrv) lines = NULL;
	g_autofree char *fault = NULL;
	if (text_lines(data, size, &lines, &fault))
		return fail(why, -EINVAL, "cannot read %s: %s", shown, fault);
	*sections = s3_ini_parse(lines);
	return 0;
}

/* The title is [profile NAME] in one file and [NAME] in the other. People mix them up, so either will do. */
static GHashTable *find_section(GHashTable *sections, enum profile_file file, const char *name)
{
	g_autofree char *long_title = g_strconcat("profile ", name, NULL);
	GHashTable *with_word = s3_ini_section(sections, long_title), *bare = s3_ini_section(sections, name);
	return with_word && (file == CONFIG_FILE || !bare) ? with_word : bare;
}

static int load_profile(struct aws_profile *profile, const char *name, char *const *environment, char **why)
{
	profile->name =
		name && *name ? g_strdup(name) : variable(environment, "AWS_PROFILE", "AWS_DEFAULT_PROFILE");
	if (!profile->name)
		profile->name = g_strdup("default");
	profile->is_named = strcmp(profile->name, "default") != 0;
	profile->shown = printable(profile->name);
	for (int i = 0; i < PROFILE_FILES; i++) {
		g_autofree char *path = path_of(i, environment);
		profile->paths[i] = printable(path);
		int error = read_sections(path, &profile->files[i], why);
		if (error)
			return error;
		profile->sections[i] = find_section(profile->files[i], i, profile->name);
	}
	if (profile->is_named && !profile->sections[CREDENTIALS_FILE] && !profile->sections[CONFIG_FILE])
		return fail(why, -ENOKEY, "there is no profile '%s' in %s or %s", profile->shown,
			    profile->paths[CREDENTIALS_FILE], profile->paths[CONFIG_FILE]);
	return 0;
}

static const char *value_in(GHashTable *section, const char *name)
{
	return section ? g_hash_table_lookup(section, name) : NULL;
}

static const char *setting(const struct aws_profile *profile, const char *name)
{
	const char *value = value_in(profile->sections[CREDENTIALS_FILE], name);
	return value ? value : value_in(profile->sections[CONFIG_FILE], name);
}

/* Looks in the profile's [services] section, then under its "s3 =", and then in the profile itself. */
static const char *s3_setting(const struct aws_profile *profile, const char *name)
{
	g_autofree char *nested = g_strconcat("s3.", name, NULL);
	const char *services = setting(profile, "services"), *value = NULL;
	if (services) {
		g_autofree char *title = g_strconcat("services ", services, NULL);
		value = value_in(s3_ini_section(profile->files[CONFIG_FILE], title), nested);
	}
	if (!value)
		value = setting(profile, nested);
	return value ? value : setting(profile, name);
}

static bool is_word(const char *value, const char *word)
{
	return value && !g_ascii_strcasecmp(value, word);
}

static char *configured_endpoint(const struct aws_profile *profile, char *const *environment)
{
	g_autofree char *ignore = variable(environment, "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", NULL);
	if (is_word(ignore ? ignore : setting(profile, "ignore_configured_endpoint_urls"), "true"))
		return NULL;
	char *endpoint = variable(environment, "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL");
	return endpoint ? endpoint : g_strdup(s3_setting(profile, "endpoint_url"));
}

static char *configured_region(const struct aws_profile *profile, char *const *environment)
{
	char *region = variable(environment, "AWS_REGION", "AWS_DEFAULT_REGION");
	return region ? region : g_strdup(s3_setting(profile, "region"));
}

int s3_find_location(struct s3_location *location, const char *url, const char *endpoint, const char *region,
		     const char *profile_name, char *const *environment, char **why)
{
	auto_profile profile = {0};
	*location = (struct s3_location){0};
	int error = load_profile(&profile, profile_name, environment, why);
	if (error)
		return error;
	g_autofree char *own_endpoint =
		endpoint && *endpoint ? g_strdup(endpoint) : configured_endpoint(&profile, environment);
	g_autofree char *own_region =
		region && *region ? g_strdup(region) : configured_region(&profile, environment);
	const char *word = s3_setting(&profile, "addressing_style");
	enum s3_style style = is_word(word, "path") ? S3_STYLE_PATH : S3_STYLE_AUTO;
	if (is_word(word, "virtual"))
		style = S3_STYLE_VIRTUAL;
	return s3_location_parse(location, url, own_endpoint, own_region, style, why);
}

static bool has_session(char *const *environment)
{
	g_autofree char *key_id = variable(environment, "AWS_ACCESS_KEY_ID", NULL);
	g_autofree char *token = variable(environment, "AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN");
	return key_id && token;
}

static bool names_endpoint(char *const *environment, const struct s3_location *location)
{
	g_autofree char *endpoint = configured_endpoint(&(struct aws_profile){0}, environment);
	g_autofree char *url = s3_location_url(location), *why = NULL;
	struct s3_location named = {0};
	bool is_same = !s3_location_parse(&named, url, endpoint, location->region, S3_STYLE_AUTO, &why) &&
		       g_str_equal(named.endpoint, location->endpoint);
	s3_location_clear(&named);
	return is_same;
}

bool s3_continues_session(char *const *before, char *const *now, const struct s3_location *location)
{
	static const char *const SOURCES[] = {"AWS_PROFILE", "AWS_DEFAULT_PROFILE", "AWS_CONFIG_FILE",
					      "AWS_SHARED_CREDENTIALS_FILE"};
	for (size_t i = 0; i < G_N_ELEMENTS(SOURCES); i++) {
		g_autofree char *first = variable(before, SOURCES[i], NULL);
		g_autofree char *second = variable(now, SOURCES[i], NULL);
		if (g_strcmp0(first, second))
			return false;
	}
	return has_session(before) && has_session(now) && names_endpoint(now, location);
}

/* Returns -ENOENT, without *why, if there are no keys. */
static int from_environment(struct s3_credentials *credentials, char *const *environment, char **why)
{
	g_autofree char *key_id = variable(environment, "AWS_ACCESS_KEY_ID", NULL);
	g_autofree char *secret = variable(environment, "AWS_SECRET_ACCESS_KEY", NULL);
	g_autofree char *token = variable(environment, "AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN");
	g_autofree char *expiry = variable(environment, "AWS_CREDENTIAL_EXPIRATION", NULL);
	if (!key_id && !secret)
		return -ENOENT;
	if (!key_id || !secret)
		return fail(why, -ENOKEY, "the credentials in the environment lack %s",
			    key_id ? "AWS_SECRET_ACCESS_KEY" : "AWS_ACCESS_KEY_ID");
	return s3_credentials_init(credentials, key_id, secret, token, s3_parse_time(expiry), why);
}

/* Like from_environment. A key, its secret and its token must come from the same file. */
static int from_file(struct s3_credentials *credentials, const struct aws_profile *profile,
		     enum profile_file file, char **why)
{
	GHashTable *section = profile->sections[file];
	const char *key_id = value_in(section, "aws_access_key_id");
	const char *secret = value_in(section, "aws_secret_access_key");
	const char *token = value_in(section, "aws_session_token");
	if (!key_id && !secret)
		return -ENOENT;
	if (!key_id || !secret)
		return fail(why, -ENOKEY, "the profile '%s' in %s lacks %s", profile->shown,
			    profile->paths[file], key_id ? "aws_secret_access_key" : "aws_access_key_id");
	return s3_credentials_init(credentials, key_id, secret,
				   token ? token : value_in(section, "aws_security_token"), 0, why);
}

static int explain_absence(const struct aws_profile *profile, char **why)
{
	static const char *const SIGN_INS[] = {"role_arn", "sso_session", "sso_start_url", "login_session"};
	for (size_t i = 0; i < G_N_ELEMENTS(SIGN_INS); i++)
		if (setting(profile, SIGN_INS[i]))
			return fail(why, -ENOKEY,
				    "the profile '%s' has no keys, and stagefs cannot follow its %s; use a "
				    "second profile with "
				    "'credential_process = aws configure export-credentials --profile %s'",
				    profile->shown, SIGN_INS[i], profile->shown);
	return fail(why, -ENOKEY,
		    "no credentials were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or put them "
		    "in the "
		    "profile '%s' in %s",
		    profile->shown, profile->paths[CREDENTIALS_FILE]);
}

int s3_find_credentials(struct s3_credentials *credentials, const char *profile_name,
			char *const *environment, char **why)
{
	*credentials = (struct s3_credentials){0};
	int error = profile_name && *profile_name ? -ENOENT : from_environment(credentials, environment, why);
	if (error != -ENOENT)
		return error;
	auto_profile profile = {0};
	error = load_profile(&profile, profile_name, environment, why);
	if (error)
		return error;
	const char *command = setting(&profile, "credential_process");
	error = from_file(credentials, &profile, CREDENTIALS_FILE, why);
	if (error == -ENOENT && command)
		return s3_run_credential_process(credentials, command, environment, why);
	if (error == -ENOENT)
		error = from_file(credentials, &profile, CONFIG_FILE, why);
	return error == -ENOENT ? explain_absence(&profile, why) : error;
}
