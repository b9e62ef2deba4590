/* `stagefs ui`: serves the page on loopback, to whoever holds the address that it prints. */
#include <arpa/inet.h>
#include <errno.h>
#include <microhttpd.h>
#include <signal.h>
#include <sodium.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "client-proxy/ui/api.h"
#include "common/base/files.h"
#include "common/base/log.h"

#define EMBED(name, file)                                                           \
	__asm__(".pushsection .rodata\n" #name ":\n.incbin \"client-proxy/ui/" file \
		"\"\n.byte 0\n.popsection");                                        \
	extern const char(name)[] __attribute__((visibility("hidden")))

EMBED(ui_html, "page.html");
EMBED(ui_css, "page.css");
EMBED(ui_js, "page.js");

static const struct {
	const char *name, *type, *text;
} FILES[] = {
	{"", "text/html; charset=utf-8", ui_html},
	{"page.css", "text/css; charset=utf-8", ui_css},
	{"page.js", "text/javascript; charset=utf-8", ui_js},
};

static const char *const HEADERS[][2] = {
	{"Content-Security-Policy",
	 "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
	 "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"},
	{"X-Content-Type-Options", "nosniff"},
	{"Referrer-Policy", "same-origin"},
	{"Cache-Control", "no-store"},
};

enum { SECRET_BYTES = 16, BODY_MAX = 64 * 1024, CONNECTIONS_MAX = 32, IDLE_SECONDS = 60 };

struct ui {
	const struct cli_target *target;
	unsigned port;
	/* "/TOKEN/". A cookie would also go to every other port of this host. */
	char prefix[2 * SECRET_BYTES + 3];
};

static enum MHD_Result reply(struct MHD_Connection *connection, unsigned code, const char *type,
			     const char *text)
{
	struct MHD_Response *response =
		MHD_create_response_from_buffer(strlen(text), (char *)text, MHD_RESPMEM_MUST_COPY);
	if (!response)
		return MHD_NO;
	MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, type);
	for (size_t i = 0; i < G_N_ELEMENTS(HEADERS); i++)
		MHD_add_response_header(response, HEADERS[i][0], HEADERS[i][1]);
	enum MHD_Result result = MHD_queue_response(connection, code, response);
	MHD_destroy_response(response);
	return result;
}

static const char *header(struct MHD_Connection *connection, const char *name)
{
	return MHD_lookup_connection_value(connection, MHD_HEADER_KIND, name);
}

/*
 * Returns why the request is refused, or NULL. Checking Host stops DNS rebinding, and checking Origin stops
 * another site's script.
 */
static const char *check_access(const struct ui *ui, struct MHD_Connection *connection, const char *url,
				bool posting)
{
	const char *host = header(connection, MHD_HTTP_HEADER_HOST), *origin = header(connection, "Origin");
	g_autofree char *by_number = g_strdup_printf("127.0.0.1:%u", ui->port);
	g_autofree char *by_name = g_strdup_printf("localhost:%u", ui->port);
	if (g_strcmp0(host, by_number) && g_strcmp0(host, by_name))
		return "Wrong host. Open the address that 'stagefs ui' printed.\n";
	g_autofree char *own_origin = g_strconcat("http://", host, NULL);
	if ((origin || posting) && g_strcmp0(origin, own_origin))
		return "Only the page itself may ask that.\n";
	size_t length = strlen(ui->prefix);
	if (strnlen(url, length) < length || sodium_memcmp(url, ui->prefix, length))
		return "The token is missing or old. Open the address that 'stagefs ui' printed.\n";
	return NULL;
}

static enum MHD_Result route(const struct ui *ui, struct MHD_Connection *connection, const char *method,
			     const char *name, const GString *body)
{
	bool reading = !strcmp(method, MHD_HTTP_METHOD_GET) || !strcmp(method, MHD_HTTP_METHOD_HEAD);
	for (size_t i = 0; reading && i < G_N_ELEMENTS(FILES); i++)
		if (!strcmp(name, FILES[i].name))
			return reply(connection, MHD_HTTP_OK, FILES[i].type, FILES[i].text);
	if (body->len > BODY_MAX)
		return reply(connection, MHD_HTTP_CONTENT_TOO_LARGE, "text/plain",
			     "The command is too long.\n");
	unsigned code;
	g_autofree char *json = NULL;
	if (reading && !strcmp(name, "status"))
		json = api_status(ui->target, &code);
	else if (!strcmp(method, MHD_HTTP_METHOD_POST) && !strcmp(name, "command"))
		json = api_command(ui->target, body->str, body->len, &code);
	else if (!strcmp(method, MHD_HTTP_METHOD_POST) && !strcmp(name, "conflict"))
		json = api_conflict(ui->target, body->str, body->len, &code);
	else
		return reply(connection, MHD_HTTP_NOT_FOUND, "text/plain", "There is no such page.\n");
	return reply(connection, code, "application/json", json);
}

static enum MHD_Result on_request(void *context, struct MHD_Connection *connection, const char *url,
				  const char *method, G_GNUC_UNUSED const char *version, const char *upload,
				  size_t *upload_size, void **state)
{
	const struct ui *ui = context;
	GString *body = *state;
	if (!body) {
		const char *why = check_access(ui, connection, url, !strcmp(method, MHD_HTTP_METHOD_POST));
		if (why)
			return reply(connection, MHD_HTTP_FORBIDDEN, "text/plain", why);
		*state = g_string_new(NULL);
		return MHD_YES;
	}
	if (!*upload_size)
		return route(ui, connection, method, url + strlen(ui->prefix), body);
	if (body->len <= BODY_MAX)
		g_string_append_len(body, upload, (gssize)*upload_size);
	*upload_size = 0;
	return MHD_YES;
}

static void on_completed(G_GNUC_UNUSED void *context, G_GNUC_UNUSED struct MHD_Connection *connection,
			 void **state, G_GNUC_UNUSED enum MHD_RequestTerminationCode code)
{
	if (*state)
		g_string_free(g_steal_pointer(state), TRUE);
}

static int listen_on_loopback(unsigned *port)
{
	struct sockaddr_in address = {AF_INET, htons(*port), {htonl(INADDR_LOOPBACK)}, {0}};
	socklen_t size = sizeof address;
	int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) ||
	    bind(fd, (struct sockaddr *)&address, size) || listen(fd, CONNECTIONS_MAX) ||
	    getsockname(fd, (struct sockaddr *)&address, &size)) {
		log_line("cannot listen on 127.0.0.1:%u: %s; choose another port with --port", *port,
			 g_strerror(errno));
		close_fd(&fd);
	}
	*port = ntohs(address.sin_port);
	return fd;
}

static int serve(struct ui *ui, int listener)
{
	sigset_t stops;
	sigemptyset(&stops);
	sigaddset(&stops, SIGINT);
	sigaddset(&stops, SIGTERM);
	pthread_sigmask(SIG_BLOCK, &stops, NULL);
	struct MHD_Daemon *daemon = MHD_start_daemon(
		MHD_USE_POLL_INTERNAL_THREAD | MHD_USE_ITC, 0, NULL, NULL, on_request, ui,
		MHD_OPTION_LISTEN_SOCKET, listener, MHD_OPTION_CONNECTION_LIMIT, (unsigned)CONNECTIONS_MAX,
		MHD_OPTION_CONNECTION_TIMEOUT, (unsigned)IDLE_SECONDS, MHD_OPTION_NOTIFY_COMPLETED,
		on_completed, NULL, MHD_OPTION_END);
	if (!daemon) {
		log_line("cannot start the page's server: %s", g_strerror(errno));
		return EXIT_FAILURE;
	}
	printf("http://127.0.0.1:%u%s\n", ui->port, ui->prefix);
	fflush(stdout);
	log_line("open that address in a browser, and keep it to yourself; Ctrl-C stops the page");
	sigwait(&stops, &(int){0});
	/* A second Ctrl-C ends even a wait for a mount that is stuck. */
	pthread_sigmask(SIG_UNBLOCK, &stops, NULL);
	MHD_stop_daemon(daemon);
	return EXIT_SUCCESS;
}

int run_ui(const struct invocation *invocation)
{
	auto_target target = {0};
	if (!target_find(invocation, &target) || sodium_init() < 0)
		return EXIT_FAILURE;
	target.named = true; /* the page's paths start at the mount's root */
	const char *port = invocation_flag(invocation, "port");
	struct ui ui = {.target = &target, .port = port ? g_ascii_strtoull(port, NULL, 10) : 0};
	uint8_t secret[SECRET_BYTES];
	char hex[2 * SECRET_BYTES + 1];
	randombytes_buf(secret, sizeof secret);
	snprintf(ui.prefix, sizeof ui.prefix, "/%s/", sodium_bin2hex(hex, sizeof hex, secret, sizeof secret));
	int listener = listen_on_loopback(&ui.port);
	return listener < 0 ? EXIT_FAILURE : serve(&ui, listener);
}
