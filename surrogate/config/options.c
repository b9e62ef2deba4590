#include "surrogate/config/options.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/options.h"
#include "common/base/text.h"
#include "common/base/units.h"
#include "common/net/endpoint.h"
#include "common/proto/surrogate_api.h"

enum { TOKEN_FILE_MAX = 4096, URL_MAX = 251 /* with "url=", what a TXT record holds */ };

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

static int set_count(void *field, const char *text, char **why)
{
	return option_parse_number(field, text, 1, 65536, why);
}

static int set_percent(void *field, const char *text, char **why)
{
	g_autofree char *number = g_strndup(text, strlen(text) - g_str_has_suffix(text, "%"));
	return option_parse_number(field, number, 1, 100, why);
}

static int set_listen(void *field, const char *text, char **why)
{
	struct endpoint *listen = field;
	/* An IPv6 address needs its brackets here. */
	if (!endpoint_parse(text, listen) ||
	    (strchr(text, '[') ? !*listen->host : !!strchr(listen->host, ':')))
		return fail(why, -EINVAL, "'%s' is not HOST:PORT; write it like 0.0.0.0:7421 or [::1]:7421",
			    text);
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
	return option_set_text(field, url, why);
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
				return option_set_text(field, *line, why);
	return fail(why, -EIO, "%s holds no token; make it a text file of one line, under 4 KiB", path);
}

#define SETS(member, setter) .offset = offsetof(struct surrogate_options, member), .set = (setter)

static const struct option_spec OPTIONS[] = {
	{"dir", "DIR", "where blobs go (~/.cache/stagefs-surrogate)", SETS(dir, option_set_text)},
	{"listen", "HOST:PORT", "where to listen (every address, port 7421)", SETS(listen, set_listen)},
	{"capacity", "SIZE", "disk for all clients (half of what is free)", SETS(capacity, set_size)},
	{"quota", "SIZE", "disk for one client (half of the capacity)", SETS(quota, set_size)},
	{"lease", "DURATION", "how long a silent client's blobs stay (7d)", SETS(lease, set_duration)},
	{"idle", "DURATION", "and how long if others need the room (12h)", SETS(idle, set_duration)},
	{"volatile", NULL, "forget everything at exit", SETS(is_volatile, option_set_true)},
	{"public-url", "URL", "the address to announce, if not this machine's", SETS(public_url, set_url)},
	{"no-announce", NULL, "do not announce over mDNS", SETS(no_announce, option_set_true)},
	{"token-file", "FILE", "admit only clients that know the token in FILE", SETS(token, set_token)},
	{"bandwidth", "SIZE", "bytes a second each way, shared fairly (no limit)", SETS(bandwidth, set_size)},
	{"clients", "N", "registrations in all (4096)", SETS(clients, set_count)},
	{"clients-per-address", "N", "and from one address (a quarter)",
	 SETS(clients_per_address, set_count)},
	{"address-share", "PERCENT", "of the capacity, for one address (75)",
	 SETS(address_share, set_percent)},
	{"behind-proxy", NULL, "take addresses from X-Forwarded-For", SETS(behind_proxy, option_set_true)},
	{"grace", "DURATION", "time to get under a quota that shrank (30s)", SETS(grace, set_duration)},
	{"timeout", "DURATION", "how long a request may stall (30s)", SETS(timeout, set_duration)},
	{"help", NULL, "print this text", .letter = 'h', SETS(help, option_set_true)},
	{"version", NULL, "print the version", SETS(version, option_set_true)},
	{0},
};

void surrogate_options_print_help(void)
{
	puts("Usage: stagefs-surrogate [OPTION]...\n\n"
	     "Holds encrypted copies of files for stagefs mounts nearby. It cannot read them, and may be\n"
	     "stopped or wiped at any time. It stays in the foreground.\n");
	for (const struct option_spec *option = OPTIONS; option->name; option++) {
		g_autofree char *usage = g_strjoin(" ", option->name, option->value, NULL);
		printf("  --%-23s %s\n", usage, option->help);
	}
	puts("\nSizes take K, M, G or T, and durations s, m, h or d.\n\n"
	     "Examples:\n"
	     "  stagefs-surrogate\n"
	     "  stagefs-surrogate --dir /srv/blobs --capacity 200G --quota 20G\n"
	     "  stagefs-surrogate --listen 127.0.0.1:7421 --behind-proxy \\\n"
	     "      --public-url https://cache.example.org/stagefs --token-file /etc/stagefs/token");
}

static int read_options(struct surrogate_options *options, char **argv, char **why)
{
	struct option_reader reader = {.next = argv, .abbreviations = true};
	for (;;) {
		g_autofree char *reason = NULL;
		int status = option_next(&reader, OPTIONS, &reason);
		if (status <= 0)
			return status ? fail(why, status, "%s; see --help", reason) : 0;
		if (!reader.option)
			return fail(why, -EINVAL,
				    "'%s' is not an option; name a folder with --dir, or see --help",
				    reader.value);
		int error = option_store(&reader, options, why);
		if (error)
			return error;
	}
}

int surrogate_options_parse(struct surrogate_options *options, int argc, char **argv, char **why)
{
	*options = (struct surrogate_options){
		.dir = g_build_filename(g_get_user_cache_dir(), "stagefs-surrogate", NULL),
		.listen.port = SURROGATE_PORT,
		.lease = 7 * DAY,
		.grace = 30 * SECOND,
		.timeout = 30 * SECOND,
		.clients = 4096,
		.address_share = 75,
	};
	int error = read_options(options, argv + (argc > 0), why);
	if (!options->idle)
		options->idle = MIN(12 * HOUR, options->lease / 2);
	if (!options->clients_per_address)
		options->clients_per_address = MAX(options->clients / 4, 1);
	return error;
}

void surrogate_options_clear(struct surrogate_options *options)
{
	g_free(options->dir);
	g_free(options->public_url);
	g_free(options->token);
}
