/*
 * Calls the S3 client for s3_driver.py: s3-driver URL ENDPOINT REGION PROFILE, where "" leaves one out.
 *
 * It prints what it found as a line of JSON. Then it answers each line of JSON on its input with another.
 */
#include <errno.h>
#include <jansson.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/s3/client.h"
#include "common/s3/profile.h"

struct driver {
	struct loop *loop;
	struct s3 *s3;
	json_t *answer;
	int changes;
};

static void print(json_t *answer)
{
	json_dumpf(answer, stdout, 0);
	putchar('\n');
	fflush(stdout);
	json_decref(answer);
}

static void on_changed(void *context)
{
	((struct driver *)context)->changes++;
}

static void on_listed(void *context, const struct s3_object *objects, size_t count)
{
	json_t *all = json_object_get(((struct driver *)context)->answer, "objects");
	for (size_t i = 0; i < count; i++)
		json_array_append_new(all, json_pack("[sII]", objects[i].key, (json_int_t)objects[i].size,
						     (json_int_t)(objects[i].modified / SECOND)));
}

static void on_received(void *context, G_GNUC_UNUSED const uint8_t *body, size_t size)
{
	json_array_append_new(json_object_get(((struct driver *)context)->answer, "progress"),
			      json_integer(size));
}

static void on_done(void *context, const struct s3_result *result)
{
	struct driver *driver = context;
	struct s3_counts counts = s3_counts(driver->s3);
	size_t size = 0;
	const uint8_t *data = result->body ? g_bytes_get_data(result->body, &size) : NULL;
	g_autofree char *body = g_base64_encode(data, size);
	json_object_update_new(
		driver->answer,
		json_pack("{si ss ss sI si sI sI sI}", "error", -result->error, "why", result->why, "body",
			  body, "date", (json_int_t)(result->date / SECOND), "changes", driver->changes,
			  "requests", (json_int_t)counts.requests, "sent", (json_int_t)counts.bytes_sent,
			  "received", (json_int_t)counts.bytes_received));
	loop_quit(driver->loop);
}

static json_int_t number(json_t *order, const char *name)
{
	return json_integer_value(json_object_get(order, name));
}

static void start(struct driver *driver, json_t *order)
{
	static const struct s3_events EVENTS = {
		.done = on_done, .received = on_received, .listed = on_listed};
	const char *call = json_string_value(json_object_get(order, "call"));
	const char *key = json_string_value(json_object_get(order, "key"));
	struct s3_limits limits = {.attempts = number(order, "attempts"),
				   .finish_within = number(order, "milliseconds") * MILLISECOND,
				   .list_within = number(order, "list_milliseconds") * MILLISECOND};
	if (!strcmp(call, "put")) {
		size_t size;
		void *data = g_base64_decode(json_string_value(json_object_get(order, "body")), &size);
		g_autoptr(GBytes) body = g_bytes_new_take(data, size);
		s3_put(driver->s3, key, body, &limits, &EVENTS, driver);
	} else if (!strcmp(call, "get")) {
		s3_get(driver->s3, key, number(order, "offset"), number(order, "size"), &limits, &EVENTS,
		       driver);
	} else if (!strcmp(call, "list")) {
		s3_list(driver->s3, key, &limits, &EVENTS, driver);
	} else {
		json_t *list = json_object_get(order, "keys");
		g_autofree const char **keys = g_new(const char *, json_array_size(list));
		for (size_t i = 0; i < json_array_size(list); i++)
			keys[i] = json_string_value(json_array_get(list, i));
		s3_delete(driver->s3, keys, json_array_size(list), &limits, &EVENTS, driver);
	}
}

static void serve(const struct s3_location *location, const struct s3_credentials *credentials,
		  const char *profile, char **environment)
{
	struct driver driver = {.loop = loop_new()};
	struct workers *workers = workers_new(driver.loop, 1);
	struct s3_parts parts = {driver.loop, http_new(driver.loop, REACH_LOOPBACK), on_changed, &driver};
	driver.s3 = s3_new(&parts, location, credentials);
	s3_renew_from(driver.s3, workers, profile, environment);
	for (json_t *order; (order = json_loadf(stdin, JSON_DISABLE_EOF_CHECK, NULL)); json_decref(order)) {
		driver.answer = json_pack("{s[] s[]}", "objects", "progress");
		start(&driver, order);
		loop_run(driver.loop);
		print(driver.answer);
	}
	s3_free(driver.s3);
	workers_free(workers);
	loop_drain(driver.loop);
	http_free(parts.http);
	loop_free(driver.loop);
}

/* The pump gets both in this way. */
static void pass_through_wire(struct s3_location *location, struct s3_credentials *credentials)
{
	g_autoptr(GByteArray) wire = g_byte_array_new();
	s3_location_put(wire, location);
	s3_credentials_put(wire, credentials);
	s3_location_clear(location);
	s3_credentials_clear(credentials);
	struct reader in = wire_reader(wire->data, wire->len);
	s3_location_get(&in, location);
	s3_credentials_get(&in, credentials);
	g_assert_true(wire_done(&in));
}

int main(int count, char **words)
{
	g_assert_cmpint(count, ==, 5);
	signal(SIGPIPE, SIG_IGN);
	g_auto(GStrv) environment = s3_environment();
	g_autofree char *why = NULL;
	struct s3_location location;
	struct s3_credentials credentials = {0};
	if (s3_find_location(&location, words[1], words[2], words[3], words[4], environment, &why) ||
	    s3_find_credentials(&credentials, words[4], environment, &why)) {
		print(json_pack("{ss}", "why", why));
	} else {
		pass_through_wire(&location, &credentials);
		struct s3_target target = s3_target_of(&location, "key");
		g_autofree char *url = g_strconcat(target.scheme, "://", target.host, target.path, NULL);
		s3_target_clear(&target);
		print(json_pack("{ss ss s[sss]}", "url", url, "region", location.region, "credentials",
				credentials.key_id, credentials.secret, credentials.token));
		serve(&location, &credentials, words[4], environment);
	}
	s3_location_clear(&location);
	s3_credentials_clear(&credentials);
	return 0;
}
