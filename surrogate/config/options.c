#include "surrogate/config/options.h"

#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/text.h"
#include "common/base/units.h"
#include "common/proto/surrogate_api.h"

enum { TOKEN_FILE_MAX = 4096, URL_MAX = 251 /* with "url=", what a TXT record holds */ };

struct flag {
	const char *name, *value; /* `value` names the argument, or is NULL if there is none */
	int (*set)(void *field, const char *text, char **why);
	size_t offset;
	const char *help;
};

static int set_true(void *field, G_GNUC_UNUSED const char *text, G_GNUC_UNUSED char **why)
{
	*(bool *)field = true;
	return 0;
}

static int set_text(void *field, const char *text, char **why)
{
	if (!*text)
		return fail(why, -EINVAL, "the value is empty; give one, or leave the option out");
	g_free(*(char **)field);
	*(char **)field = g_strdup(text);
	return 0;
}

static int set_size(void *field, const char *text, char **why)
{
	int error = parse_size(text, field, why);
	if (!error && *(uint64_t *)field < 8 * KIB)
		return fail(why, -EINVAL, "'%s' is too little; give at least 8K", text);
	return error;
}

static int set_duration(void *field, const char *text, char **why)
{
	int error = parse_duration(text, field, why);
	if (!error && (*(int64_t *)field < SECOND || *(int64_t *)field > 30 * DAY))
		return fail(why, -EINVAL, "'%s' is out of range; give from 1s to 30d", text);
	return error;
}

static int set_number(unsigned *field, const char *text, unsigned max, char **why)
{
	g_autofree char *digits = g_strstrip(g_strdup(text));
	guint64 number;
	if (!g_ascii_string_to_unsigned(digits, 10, 1, max, &number, NULL))
		return fail(why, -EINVAL, "'%s' is not a whole number from 1 to %u", text, max);
	*field = number;
	return 0;
}

static int set_count(void *field, const char *text, char **why)
{
	return set_number(field, text, 65536, why);
}

static int set_percent(void *field, const char *text, char **why)
{
	g_autofree char *number = g_strndup(text, strlen(text) - g_str_has_suffix(text, "%"));
	return set_number(field, number, 100, why);
}

static int set_listen(void *field, const char *text, char **why)
{
	struct options *options = field;
	g_autofree char *host = g_strstrip(g_strdup(text));
	char *colon = strrchr(host, ':');
	guint64 port;
	if (colon)
		*colon = '\0';
	bool bracketed = host[0] == '[' && g_str_has_suffix(host, "]");
	if (!colon || !g_ascii_string_to_unsigned(colon + 1, 10, 0, UINT16_MAX, &port, NULL) ||
	    (!bracketed && strpbrk(host, "[]:/")))
		return fail(why, -EINVAL, "'%s' is not HOST:PORT; write it like 0.0.0.0:7421 or [::1]:7421",
			    text);
	g_free(options->host);
	options->host = bracketed ? g_strndup(host + 1, strlen(host) - 2) : *host ? g_strdup(host) : NULL;
	options->port = port;
	return 0;
}

static int set_url(void *field, const char *text, char **why)
{
	g_autofree char *url = g_strstrip(g_strdup(text));
	while (g_str_has_suffix(url, "/"))
		url[strlen(url) - 1] = '\0';
	g_autoptr(GUri) uri = g_uri_parse(url, G_URI_FLAGS_NONE, NULL);
	const char *scheme = uri ? g_uri_get_scheme(uri) : "", *host = uri ? g_uri_get_host(uri) : NULL;
	if ((strcmp(scheme, "http") != 0 && strcmp(scheme, "https") != 0) || !host || !*host ||
	    strpbrk(url, "@?# "))
		return fail(why, -EINVAL,
			    "'%s' is not a plain web address; write it like http://box.lan:7421", text);
	if (strlen(url) > URL_MAX)
		return fail(why, -EINVAL, "the URL is too long to announce; keep it to %d bytes", URL_MAX);
	return set_text(field, url, why);
}

/* Reads with read(2), so that the file may be a pipe. */
static int set_token(void *field, const char *path, char **why)
{
	char data[TOKEN_FILE_MAX + 1];
	auto_fd fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t size = 0, got = fd < 0 ? -1 : 1;
	while (got > 0 && (got = read(fd, data + size, sizeof data - size)) > 0)
		size += got;
	if (got < 0)
		return fail(why, -EIO, "cannot read %s: %s", path, g_strerror(errno));
	g_auto(GStrv) lines = NULL;
	if (size <= TOKEN_FILE_MAX && !text_lines(data, size, &lines, NULL))
		for (char **line = lines; *line; line++)
			if (*g_strstrip(*line))
				return set_text(field, *line, why);
	return fail(why, -EIO, "%s holds no token; make it a text file of one line, under 4 KiB", path);
}

#define AT(member) offsetof(struct options, member)
static const struct flag FLAGS[] = {
	{"dir", "DIR", set_text, AT(dir), "where blobs go (~/.cache/stagefs-surrogate)"},
	{"listen", "HOST:PORT", set_listen, 0, "where to listen (every address, port 7421)"},
	{"capacity", "SIZE", set_size, AT(capacity), "disk for all clients (half of what is free)"},
	{"quota", "SIZE", set_size, AT(quota), "disk for one client (half of the capacity)"},
	{"lease", "DURATION", set_duration, AT(lease), "how long a silent client's blobs stay (12h)"},
	{"public-url", "URL", set_url, AT(public_url), "the address to announce, if not this machine's"},
	{"no-announce", NULL, set_true, AT(no_announce), "do not announce over mDNS"},
	{"token-file", "FILE", set_token, AT(token), "admit only clients that know the token in FILE"},
	{"bandwidth", "SIZE", set_size, AT(bandwidth), "bytes a second each way, shared fairly (no limit)"},
	{"clients", "N", set_count, AT(clients), "registrations in all (4096)"},
	{"clients-per-address", "N", set_count, AT(clients_per_address), "and from one address (a quarter)"},
	{"address-share", "PERCENT", set_percent, AT(address_share), "of the capacity, for one address (75)"},
	{"behind-proxy", NULL, set_true, AT(behind_proxy), "take addresses from X-Forwarded-For"},
	{"grace", "DURATION", set_duration, AT(grace), "time to get under a quota that shrank (30s)"},
	{"timeout", "DURATION", set_duration, AT(timeout), "how long a request may stall (30s)"},
	{"help", NULL, set_true, AT(help), "print this text"},
	{"version", NULL, set_true, AT(version), "print the version"},
};

void options_print_help(void)
{
	puts("Usage: stagefs-surrogate [OPTION]...\n\n"
	     "Holds encrypted copies of files for stagefs mounts nearby. It cannot read them, and may be\n"
	     "stopped or wiped at any time. It stays in the foreground.\n");
	for (const struct flag *flag = FLAGS; flag < FLAGS + G_N_ELEMENTS(FLAGS); flag++) {
		g_autofree char *usage = g_strjoin(" ", flag->name, flag->value, NULL);
		printf("  --%-23s %s\n", usage, flag->help);
	}
	puts("\nSizes take K, M, G or T, and durations s, m, h or d.\n\n"
	     "Examples:\n"
	     "  stagefs-surrogate\n"
	     "  stagefs-surrogate --dir /srv/blobs --capacity 200G --quota 20G\n"
	     "  stagefs-surrogate --listen 127.0.0.1:7421 --behind-proxy \\\n"
	     "      --public-url https://cache.example.org/stagefs --token-file /etc/stagefs/token");
}

static int apply(struct options *options, const struct flag *flag, const char *text, char **why)
{
	g_autofree char *reason = NULL;
	int error = flag->set((char *)options + flag->offset, text, &reason);
	return error ? fail(why, error, "--%s: %s", flag->name, reason) : 0;
}

int options_parse(struct options *options, int count, char **arguments, char **why)
{
	*options = (struct options){
		.dir = g_build_filename(g_get_user_cache_dir(), "stagefs-surrogate", NULL),
		.port = SURROGATE_PORT,
		.lease = 12 * HOUR,
		.grace = 30 * SECOND,
		.timeout = 30 * SECOND,
		.clients = 4096,
		.address_share = 75,
	};
	/* Each has a value of its own, or getopt would take an ambiguous abbreviation for the first. */
	enum { FIRST = 256 };
	struct option table[G_N_ELEMENTS(FLAGS) + 1] = {0};
	for (size_t i = 0; i < G_N_ELEMENTS(FLAGS); i++)
		table[i] = (struct option){FLAGS[i].name, FLAGS[i].value != NULL, NULL, FIRST + (int)i};

	int found, error = 0;
	optind = 0;
	for (int at = 1; !error && (found = getopt_long(count, arguments, "+:h", table, NULL)) != -1;
	     at = optind) {
		if (found == 'h')
			options->help = true;
		else if (found == ':')
			error = fail(why, -EINVAL, "%s needs a value; see --help", arguments[at]);
		else if (found < FIRST)
			error = fail(why, -EINVAL, "'%s' is not an option; see --help", arguments[at]);
		else
			error = apply(options, &FLAGS[found - FIRST], optarg, why);
	}
	if (!error && optind < count)
		error = fail(why, -EINVAL, "'%s' is not an option; name a folder with --dir, or see --help",
			     arguments[optind]);
	if (!options->clients_per_address)
		options->clients_per_address = MAX(options->clients / 4, 1);
	return error;
}

void options_clear(struct options *options)
{
	g_free(options->dir);
	g_free(options->host);
	g_free(options->public_url);
	g_free(options->token);
}
