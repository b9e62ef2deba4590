/* The HTTP client's guard and bounds, against a listener on loopback that answers with set bytes. */
#include <errno.h>
#include <netinet/in.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "common/net/http.h"

#define HELLO "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello"

struct scene {
	struct loop *loop;
	int listener, peer, port;
	struct watch listening, reading;
	const char *answer; /* to each request; NULL for silence */
	int connections, requests;
	int error, status;
};

static void on_request(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct scene *scene = context;
	char request[4096];
	if (read(scene->peer, request, sizeof request) <= 0) {
		watch_stop(&scene->reading);
		return;
	}
	scene->requests++;
	if (scene->answer)
		send(scene->peer, scene->answer, strlen(scene->answer), MSG_NOSIGNAL);
}

static void on_connection(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct scene *scene = context;
	watch_stop(&scene->reading);
	if (scene->connections++)
		close(scene->peer);
	scene->peer = accept(scene->listener, NULL, NULL);
	watch_start(&scene->reading, scene->loop, scene->peer, EPOLLIN, on_request, scene);
}

static int set_up(void **state)
{
	struct scene *scene = *state = g_new0(struct scene, 1);
	struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
	socklen_t size = sizeof address;
	scene->loop = loop_new();
	scene->answer = HELLO;
	scene->listener = socket(AF_INET, SOCK_STREAM, 0);
	if (bind(scene->listener, (struct sockaddr *)&address, size) || listen(scene->listener, 8) ||
	    getsockname(scene->listener, (struct sockaddr *)&address, &size))
		return -1;
	scene->port = ntohs(address.sin_port);
	watch_start(&scene->listening, scene->loop, scene->listener, EPOLLIN, on_connection, scene);
	return 0;
}

static int tear_down(void **state)
{
	struct scene *scene = *state;
	if (scene->connections)
		close(scene->peer);
	close(scene->listener);
	loop_free(scene->loop);
	g_free(scene);
	return 0;
}

static void on_done(void *context, const struct http_reply *reply)
{
	struct scene *scene = context;
	scene->error = reply->error;
	scene->status = reply->status;
	loop_quit(scene->loop);
}

static int ask(struct scene *scene, struct http *http, const char *start, int64_t within)
{
	static const struct http_events events = {.done = on_done};
	g_autofree char *url = g_strdup_printf("%s:%d/", start, scene->port);
	struct http_request request = {
		.url = url, .reply_max = 5, .connect_within = within, .finish_within = within};
	http_start(http, &request, &events, scene);
	loop_run(scene->loop);
	return scene->error;
}

static int ask_once(struct scene *scene, enum reach min, const char *start)
{
	struct http *http = http_new(scene->loop, min);
	int error = ask(scene, http, start, MINUTE);
	http_free(http);
	return error;
}

static void the_guard_holds_after_name_resolution(void **state)
{
	struct scene *scene = *state;
	const char *spellings[] = {"http://localhost", "http://127.0.0.1", "http://2130706433"};
	for (size_t i = 0; i < G_N_ELEMENTS(spellings); i++)
		assert_int_equal(ask_once(scene, REACH_GLOBAL, spellings[i]), -EPERM);
	assert_int_equal(scene->connections, 0);
	assert_int_equal(ask_once(scene, REACH_LOOPBACK, "http://127.0.0.1"), 0);
	assert_int_equal(scene->connections, 1);
}

static void a_redirect_is_not_followed(void **state)
{
	struct scene *scene = *state;
	scene->answer = "HTTP/1.1 302 Found\r\nLocation: /elsewhere\r\nContent-Length: 0\r\n\r\n";
	assert_int_equal(ask_once(scene, REACH_LOOPBACK, "http://127.0.0.1"), 0);
	assert_int_equal(scene->status, 302);
	assert_int_equal(scene->requests, 1);
}

static void no_other_protocol_or_proxy_is_used(void **state)
{
	struct scene *scene = *state;
	g_autofree char *proxy = g_strdup_printf("socks5://127.0.0.1:%d", scene->port);
	assert_int_not_equal(ask_once(scene, REACH_LOOPBACK, "gopher://127.0.0.1"), 0);
	assert_int_equal(scene->connections, 0);
	g_setenv("http_proxy", proxy, TRUE);
	g_unsetenv("no_proxy");
	g_unsetenv("NO_PROXY");
	assert_int_equal(ask_once(scene, REACH_LOOPBACK, "http://127.0.0.1"), 0);
	g_unsetenv("http_proxy");
}

static void a_reply_is_bounded(void **state)
{
	struct scene *scene = *state;
	scene->answer = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n6\r\nhello!\r\n0\r\n\r\n";
	assert_int_equal(ask_once(scene, REACH_LOOPBACK, "http://127.0.0.1"), -EMSGSIZE);
	g_autofree char *padding = g_strnfill(HTTP_HEADERS_MAX, 'x');
	g_autofree char *long_headers = g_strdup_printf("HTTP/1.1 200 OK\r\nX: %s\r\n\r\n", padding);
	scene->answer = long_headers;
	assert_int_equal(ask_once(scene, REACH_LOOPBACK, "http://127.0.0.1"), -EMSGSIZE);
	scene->answer = NULL;
	struct http *http = http_new(scene->loop, REACH_LOOPBACK);
	assert_int_not_equal(ask(scene, http, "http://127.0.0.1", 50 * MILLISECOND), 0);
	http_free(http);
}

static void a_connection_is_kept_until_it_is_hung_up(void **state)
{
	struct scene *scene = *state;
	struct http *http = http_new(scene->loop, REACH_LOOPBACK);
	for (int i = 0; i < 3; i++)
		assert_int_equal(ask(scene, http, "http://127.0.0.1", MINUTE), 0);
	assert_int_equal(scene->connections, 1);
	http_close_connections(http);
	assert_int_equal(ask(scene, http, "http://127.0.0.1", MINUTE), 0);
	assert_int_equal(scene->connections, 2);
	http_free(http);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(the_guard_holds_after_name_resolution, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_redirect_is_not_followed, set_up, tear_down),
		cmocka_unit_test_setup_teardown(no_other_protocol_or_proxy_is_used, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_reply_is_bounded, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_connection_is_kept_until_it_is_hung_up, set_up, tear_down),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
