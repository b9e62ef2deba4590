/* Building requests to a surrogate, and reading what a hostile one may answer. */
#include <errno.h>
#include <setjmp.h>
#include <sodium.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

#include "common/base/clock.h"
#include "common/base/metrics.h"
#include "common/proto/surrogate_auth.h"
#include "common/proto/surrogate_call.h"

static const uint8_t ID[SURROGATE_ID_SIZE] = {0xab}, KEY[SURROGATE_KEY_SIZE] = {9};

static void a_stage_request_is_signed_over_its_manifest_and_length(G_GNUC_UNUSED void **state)
{
	const struct blob_name names[] = {{{1}, .size = 2}, {{2}, .size = 3}};
	struct surrogate_session session;
	struct surrogate_request request;
	struct credential credential;
	uint8_t expected[DIGEST_SIZE];
	surrogate_session_init(&session, ID, KEY, SENDER_PUMP);
	uint64_t before = session.counter;
	surrogate_stage(&request, &session, names, 2, "abcde");

	size_t manifest = 4 + 2 * MANIFEST_ENTRY_SIZE;
	assert_int_equal(request.body->len, manifest + 5);
	assert_memory_equal(request.body->data + manifest, "abcde", 5);
	assert_true(credential_parse(request.header + strlen(AUTH_HEADER ": "), &credential));
	assert_int_equal(credential.sender, SENDER_PUMP);
	assert_int_equal(credential.counter, before + 1);
	crypto_generichash(expected, sizeof expected, request.body->data, manifest, NULL, 0);
	assert_memory_equal(credential.digest, expected, DIGEST_SIZE);
	credential_mac(&credential, KEY, "stage", manifest + 5, expected);
	assert_memory_equal(credential.mac, expected, DIGEST_SIZE);
	surrogate_request_clear(&request);
}

static void absurd_terms_are_brought_within_bounds(G_GNUC_UNUSED void **state)
{
	uint8_t body[33] = {0};
	struct surrogate_terms terms;
	assert_int_equal(surrogate_parse_terms(body, 31, &terms), -EPROTO);
	assert_int_equal(surrogate_parse_terms(body, 33, &terms), -EPROTO);
	assert_int_equal(surrogate_parse_terms(body, 32, &terms), 0);
	assert_int_equal(terms.lease, SECOND);
	memset(body, 0xff, sizeof body);
	assert_int_equal(surrogate_parse_terms(body, 32, &terms), 0);
	assert_int_equal(terms.quota, UINT64_C(1) << 50);
	assert_int_equal(terms.lease, 30 * DAY);
}

static void only_the_applicant_gets_the_session_key(G_GNUC_UNUSED void **state)
{
	struct surrogate_keypair applicant, other;
	struct surrogate_request request;
	struct surrogate_session session;
	struct surrogate_terms terms;
	uint8_t reply[128] = {0};
	surrogate_register(&request, &other, "open sesame");
	assert_true(g_str_has_prefix(request.header, TOKEN_HEADER) && !strstr(request.header, "sesame"));
	surrogate_request_clear(&request);
	surrogate_register(&request, &applicant, NULL);
	assert_int_equal(crypto_box_seal(reply + SURROGATE_ID_SIZE, KEY, sizeof KEY, request.body->data), 0);
	surrogate_request_clear(&request);
	assert_int_equal(surrogate_parse_registration(&other, reply, 128, &session, &terms), -EPROTO);
	assert_int_equal(surrogate_parse_registration(&applicant, reply, 127, &session, &terms), -EPROTO);
	assert_int_equal(surrogate_parse_registration(&applicant, reply, 128, &session, &terms), 0);
	assert_memory_equal(session.key, KEY, sizeof KEY);
}

static void refusals_become_errors_and_a_stale_counter_catches_up(G_GNUC_UNUSED void **state)
{
	static const struct {
		long status;
		const char *body;
		int error;
		uint64_t counter;
	} cases[] = {
		{200, "", 0, 10},
		{302, "", -EPROTO, 10},
		{410, "", -ENOKEY, 10},
		{507, "quota: x", -EDQUOT, 10},
		{507, "space: x", -ENOSPC, 10},
		{409, "<html>", -EPROTO, 10},
		{409, "replay 5: x", -EAGAIN, 10},
		{409, "replay 5000: x", -EAGAIN, 5000},
		{409, "replay 99999999999999999999999999999999999", -EAGAIN, 10},
	};
	for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
		struct surrogate_session session = {.counter = 10};
		assert_int_equal(surrogate_status(&session, cases[i].status, cases[i].body,
						  strlen(cases[i].body), NULL),
				 cases[i].error);
		assert_int_equal(session.counter, cases[i].counter);
	}
}

static void a_multi_get_is_read_as_it_arrives(G_GNUC_UNUSED void **state)
{
	static const uint8_t reply[] = {0, 0, 0, 2, 'a', 'b', 0, 0, 0, 0, 0xff, 0, 0, 2};
	const struct blob_name name = {.size = 2};
	const uint8_t *blob;
	for (size_t size = 0; size < 6; size++) {
		struct reader in = wire_reader(reply, size);
		assert_int_equal(surrogate_parse_next_blob(&in, &name, &blob), -EAGAIN);
		assert_true(in.left == size && !in.failed);
	}
	struct reader in = wire_reader(reply, sizeof reply);
	assert_int_equal(surrogate_parse_next_blob(&in, &name, &blob), 0);
	assert_ptr_equal(blob, reply + 4);
	assert_int_equal(surrogate_parse_next_blob(&in, &name, &blob), -ENOENT);
	assert_int_equal(surrogate_parse_next_blob(&in, &name, &blob), -EPROTO);
}

static void an_adoption_reply_is_checked_and_an_old_surrogate_recognised(G_GNUC_UNUSED void **state)
{
	uint8_t body[2 + 32] = {0, 1};
	bool held[3];
	struct surrogate_terms terms;
	g_autoptr(GBytes) bytes = g_bytes_new_static(body, sizeof body);
	struct http_reply reply = {.status = 200, .body = bytes};
	assert_int_equal(surrogate_outcome_adoption(NULL, &reply, held, 2, &terms, NULL), 0);
	assert_true(!held[0] && held[1]);
	assert_int_equal(surrogate_outcome_adoption(NULL, &reply, held, 3, &terms, NULL), -EPROTO);
	body[1] = BLOB_HELD_BEFORE;
	assert_int_equal(surrogate_outcome_adoption(NULL, &reply, held, 2, &terms, NULL), 0);
	assert_false(held[1]);
	body[0] = 3;
	assert_int_equal(surrogate_outcome_adoption(NULL, &reply, held, 2, &terms, NULL), -EPROTO);
	reply.status = 404;
	assert_int_equal(surrogate_outcome_adoption(NULL, &reply, held, 2, &terms, NULL), -EOPNOTSUPP);
}

static void a_metrics_label_stays_text(G_GNUC_UNUSED void **state)
{
	g_autoptr(GString) out = g_string_new(NULL);
	metrics_family(out, "x_total", "Help.");
	metrics_sample(out, "x_total", "url", "a\"\\\n\xff", 1e12);
	assert_string_equal(out->str, "# HELP x_total Help.\n# TYPE x_total counter\n"
				      "x_total{url=\"a\\\"\\\\\\n\xef\xbf\xbd\"} 1000000000000\n");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_stage_request_is_signed_over_its_manifest_and_length),
		cmocka_unit_test(absurd_terms_are_brought_within_bounds),
		cmocka_unit_test(only_the_applicant_gets_the_session_key),
		cmocka_unit_test(refusals_become_errors_and_a_stale_counter_catches_up),
		cmocka_unit_test(a_multi_get_is_read_as_it_arrives),
		cmocka_unit_test(an_adoption_reply_is_checked_and_an_old_surrogate_recognised),
		cmocka_unit_test(a_metrics_label_stays_text),
	};
	return sodium_init() < 0 ? 1 : cmocka_run_group_tests(tests, NULL, NULL);
}
