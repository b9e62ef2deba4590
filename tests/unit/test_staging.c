/* The pure parts of staging: its messages, URLs, addresses, distances and upload window. */
#include <errno.h>
#include <netdb.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "client-proxy/surrogates/distance.h"
#include "client-proxy/surrogates/url.h"
#include "common/proto/staging_protocol.h"
#include "pump/staging/upload_window.h"

static void parts_cover_a_file_exactly(G_GNUC_UNUSED void **state)
{
	const uint64_t sizes[] = {
		0, 1, CHUNK_SIZE, PART_SIZE - 1, PART_SIZE, PART_SIZE + 1, 700 * PART_SIZE + 9};
	for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++) {
		uint64_t bytes = 0, chunks = 0;
		for (uint64_t part = 0; part <= part_count(sizes[i]); part++) {
			bytes += part_bytes(sizes[i], part);
			chunks += part_chunks(sizes[i], part);
		}
		assert_int_equal(bytes, sizes[i]);
		assert_int_equal(chunks, (sizes[i] + CHUNK_SIZE - 1) / CHUNK_SIZE);
	}
}

static bool order_passes(struct order order)
{
	g_autoptr(GByteArray) out = g_byte_array_new();
	order_put(out, &order);
	struct reader in = wire_reader(out->data, out->len);
	order_get(&in, &order);
	return wire_done(&in);
}

static void an_order_stays_within_its_file_and_the_export(G_GNUC_UNUSED void **state)
{
	assert_true(
		order_passes((struct order){.path = "a/b", .version = 1, .size = PART_SIZE + 1, .part = 1}));
	assert_false(order_passes((struct order){.path = "a/b", .version = 1, .size = PART_SIZE, .part = 1}));
	assert_false(order_passes((struct order){.path = "a/b", .version = 1, .size = UINT64_MAX}));
	assert_false(order_passes((struct order){.path = "a/b", .version = 0, .size = 1}));
	assert_false(order_passes((struct order){.path = "../b", .version = 1, .size = 1}));
}

static void a_ticket_is_read_whole_or_not_at_all(G_GNUC_UNUSED void **state)
{
	struct ticket sent = {.tag = 7,
			      .key = {1, 2},
			      .count = 2,
			      .names = {{{3}, .size = 30}, {{4}, .size = BLOB_MAX}}},
		      got;
	g_autoptr(GByteArray) out = g_byte_array_new();
	ticket_put(out, &sent);
	for (size_t size = 0; size <= out->len; size++) {
		struct reader in = wire_reader(out->data, size);
		ticket_get(&in, &got);
		assert_int_equal(wire_done(&in), size == out->len);
	}
	assert_memory_equal(got.key, sent.key, sizeof got.key);
	assert_memory_equal(got.names, sent.names, 2 * sizeof *got.names);
	out->data[out->len - 1]++;
	struct reader in = wire_reader(out->data, out->len);
	ticket_get(&in, &got);
	assert_false(wire_done(&in));
}

static bool results_pass(struct ticket ticket)
{
	g_autoptr(GByteArray) out = g_byte_array_new();
	ticket_put_results(out, &ticket);
	struct reader in = wire_reader(out->data, out->len);
	ticket_get_results(&in, &ticket);
	return wire_done(&in);
}

static void a_ticket_names_a_blob_for_each_chunk_that_was_sealed(G_GNUC_UNUSED void **state)
{
	struct ticket ticket = {.result_count = 2,
				.results = {{.outcome = CHUNK_SAME}, {.outcome = CHUNK_SEALED}}};
	for (ticket.count = 0; ticket.count <= 2; ticket.count++)
		assert_int_equal(results_pass(ticket), ticket.count == 1);
	assert_true(results_pass((struct ticket){.hole_parts = 3}));
	assert_false(results_pass((struct ticket){.hole_parts = 3, .result_count = 1}));
	assert_false(
		results_pass((struct ticket){.result_count = 1, .results = {{.outcome = CHUNK_SEALED + 1}}}));
}

static void the_laptop_seals_only_where_it_is_the_nearer(G_GNUC_UNUSED void **state)
{
	assert_true(laptop_is_nearer(5 * MILLISECOND, 60 * MILLISECOND));
	assert_true(laptop_is_nearer(MILLISECOND, MILLISECOND));
	assert_false(laptop_is_nearer(40 * MILLISECOND, 60 * MILLISECOND));
	assert_false(laptop_is_nearer(0, 60 * MILLISECOND));
}

static void a_blob_lies_within_a_pack(G_GNUC_UNUSED void **state)
{
	for (uint32_t offset = PACK_MAX - 300; offset <= PACK_MAX - 299; offset++) {
		g_autoptr(GByteArray) out = g_byte_array_new();
		struct blob_name sent = {.size = 300, .offset = offset, .pack = UINT64_MAX}, got;
		blob_name_put(out, &sent);
		struct reader in = wire_reader(out->data, out->len);
		blob_name_get(&in, &got);
		assert_memory_equal(&got, &sent, sizeof got);
		assert_int_equal(wire_done(&in), offset + sent.size <= PACK_MAX);
	}
}

static void a_relayed_batch_has_the_bytes_that_it_names(G_GNUC_UNUSED void **state)
{
	for (size_t size = 4; size <= 6; size++) {
		struct relayed_batch batch = {.count = 2,
					      .names = {{{1}, .size = 2}, {{2}, .size = 3}},
					      .blobs = (const uint8_t *)"abcdef",
					      .size = size};
		g_autoptr(GByteArray) out = g_byte_array_new();
		relayed_batch_put(out, &batch);
		struct reader in = wire_reader(out->data, out->len);
		relayed_batch_get(&in, &batch);
		assert_int_equal(wire_done(&in), size == 5);
	}
}

static void urls_have_one_spelling(G_GNUC_UNUSED void **state)
{
	const char *cases[][3] = {
		{" HTTP://Pi.Local:7421//\r\n", "http://pi.local:7421", ""},
		{"https://cdn.example:443/stage/", "https://cdn.example/stage", ""},
		{"http://s%40cret@[::1]:7421", "http://[::1]:7421", "s@cret"},
		{"http://me:secret@pi", "http://pi", "secret"},
		{"http://[FE80::1%252]:7421", "http://[fe80::1%252]:7421", ""},
	};
	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		g_autofree char *url = NULL, *token = NULL;
		assert_int_equal(surrogate_url_parse(cases[i][0], &url, &token, NULL), 0);
		assert_string_equal(url, cases[i][1]);
		assert_string_equal(token ? token : "", cases[i][2]);
	}
}

static void a_bad_url_is_refused_without_its_token(G_GNUC_UNUSED void **state)
{
	const char *cases[] = {"",
			       "pi:7421",
			       "ftp://secret@pi",
			       "http://",
			       "http://a b",
			       "http://secret@pi:99999",
			       "http://pi/?t=secret",
			       "http://pi/\033[2J"};
	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		g_autofree char *url = NULL, *token = NULL, *why = NULL;
		assert_int_equal(surrogate_url_parse(cases[i], &url, &token, &why), -EINVAL);
		assert_non_null(strstr(why, "http://HOST:7421"));
		assert_null(strstr(why, "secret"));
		assert_null(strchr(why, '\033'));
	}
}

/* Only parses: nothing is looked up or sent. */
static void assert_reach(const char *addresses, enum reach reach)
{
	g_auto(GStrv) each = g_strsplit(addresses, " ", 0);
	for (size_t i = 0; each[i]; i++) {
		struct addrinfo *parsed;
		assert_int_equal(
			getaddrinfo(each[i], NULL, &(struct addrinfo){.ai_flags = AI_NUMERICHOST}, &parsed),
			0);
		if (address_reach(parsed->ai_addr) != reach)
			fail_msg("%s has reach %d", each[i], address_reach(parsed->ai_addr));
		freeaddrinfo(parsed);
	}
}

static void addresses_are_told_apart_in_any_disguise(G_GNUC_UNUSED void **state)
{
	assert_reach("127.0.0.1 127.9.9.9 0.0.0.0 :: ::1 ::ffff:127.0.0.1", REACH_LOOPBACK);
	assert_reach("10.1.2.3 172.16.0.1 172.31.255.255 192.168.1.1 169.254.0.7 100.64.0.1 198.19.0.1 "
		     "224.0.0.1 255.255.255.255 fe80::1 fd00::1 ff02::1 ::ffff:10.0.0.1 ::10.0.0.1 "
		     "64:ff9b::192.168.0.1 2002:a00:1:: 2001::1 2001:db8::1",
		     REACH_SPECIAL);
	assert_reach("172.15.255.255 172.32.0.0 100.128.0.0 223.255.255.255 2001:200:: ::ffff:172.32.0.0",
		     REACH_GLOBAL);
}

/* Runs a link of `rate` bytes a second for a while, with the window always full. Returns its queue. */
static int64_t settle_on_link(struct upload_window *upload_window, int64_t *now, double rate, int64_t base,
			      bool yielding)
{
	int64_t round_trip = base;
	for (int64_t end = *now + 30 * base; *now < end; *now += 2 * MILLISECOND) {
		round_trip = MAX(base, (int64_t)((double)upload_window->size / rate * SECOND));
		upload_window_observe(
			upload_window,
			&(struct http_flow){upload_window->size, upload_window->size, round_trip, base},
			yielding, *now);
	}
	return round_trip - base;
}

static void the_upload_window_fills_a_link_but_not_its_queue(G_GNUC_UNUSED void **state)
{
	const struct {
		double rate;
		int64_t base;
	} links[] = {{6.25e6, 60 * MILLISECOND}, {25e6, 200 * MILLISECOND}, {1e6, 40 * MILLISECOND}};
	for (size_t i = 0; i < G_N_ELEMENTS(links); i++) {
		struct upload_window upload_window = upload_window_new();
		int64_t now = SECOND;
		for (int spell = 0; spell < 4; spell++) {
			bool yielding = spell % 2;
			int64_t queue =
				settle_on_link(&upload_window, &now, links[i].rate, links[i].base, yielding);
			assert_in_range(queue / MILLISECOND, yielding ? 5 : 20, yielding ? 10 : 35);
		}
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(parts_cover_a_file_exactly),
		cmocka_unit_test(an_order_stays_within_its_file_and_the_export),
		cmocka_unit_test(a_ticket_is_read_whole_or_not_at_all),
		cmocka_unit_test(a_ticket_names_a_blob_for_each_chunk_that_was_sealed),
		cmocka_unit_test(the_laptop_seals_only_where_it_is_the_nearer),
		cmocka_unit_test(a_blob_lies_within_a_pack),
		cmocka_unit_test(a_relayed_batch_has_the_bytes_that_it_names),
		cmocka_unit_test(urls_have_one_spelling),
		cmocka_unit_test(a_bad_url_is_refused_without_its_token),
		cmocka_unit_test(addresses_are_told_apart_in_any_disguise),
		cmocka_unit_test(the_upload_window_fills_a_link_but_not_its_queue),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
