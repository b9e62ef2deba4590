#include "common/net/endpoint.h"

#include <glib.h>
#include <string.h>

bool endpoint_parse(const char *text, struct endpoint *endpoint)
{
	g_autofree char *copy = g_strstrip(g_strdup(text));
	char *host = copy, *colon = strrchr(copy, ':');
	guint64 port;
	if (!colon || !g_ascii_string_to_unsigned(colon + 1, 10, 0, UINT16_MAX, &port, NULL))
		return false;
	endpoint->port = port;
	*colon = '\0';
	if (*host == '[' && colon[-1] == ']') {
		host++;
		colon[-1] = '\0';
	}
	for (const char *c = host; *c; c++)
		if (!g_ascii_isalnum(*c) && !strchr(".-_:%", *c))
			return false;
	return g_strlcpy(endpoint->host, host, sizeof endpoint->host) < sizeof endpoint->host;
}

bool endpoint_parse_partial(const char *text, uint16_t default_port, struct endpoint *endpoint)
{
	g_autofree char *copy = g_strstrip(g_strdup(text));
	const char *colon = strchr(copy, ':');
	if (*copy == '[' ? !g_str_has_suffix(copy, "]") : colon && !strchr(colon + 1, ':'))
		return endpoint_parse(copy, endpoint);
	bool only_port = !copy[strspn(copy, "0123456789")];
	g_autofree char *whole =
		only_port ? g_strconcat(":", copy, NULL) : g_strdup_printf("%s:%u", copy, default_port);
	return endpoint_parse(whole, endpoint);
}
