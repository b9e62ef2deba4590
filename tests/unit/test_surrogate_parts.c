/* The surrogate's replay window, quotas, bandwidth limiter and upload parser, without a network. */
#include <errno.h>
#include <setjmp.h>
#include <sodium.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>
#include <unistd.h>

#include <cmocka.h>

#include "common/proto/surrogate_auth.h"
#include "surrogate/http/upload.h"
#include "surrogate/store/disk_scan.h"
#include "surrogate/store/quotas.h"

static void the_window_agrees_with_a_memory_of_every_counter(G_GNUC_UNUSED void **state)
{
	g_autoptr(GRand) random = g_rand_new_with_seed(1);
	g_autoptr(GHashTable) used = g_hash_table_new(NULL, NULL);
	struct replay_window window = {0};
	int highest = 0;
	for (int i = 0; i < 100000; i++) {
		int step = g_rand_int_range(random, -REPLAY_WINDOW - 20, i % 500 ? 20 : 3 * REPLAY_WINDOW);
		int counter = MAX(highest + step, 1);
		bool fresh =
			highest - counter < REPLAY_WINDOW && g_hash_table_add(used, GINT_TO_POINTER(counter));
		assert_int_equal(replay_admit(&window, counter), fresh);
		highest = MAX(highest, counter);
	}
}

static void space_goes_to_addresses_and_then_to_their_accounts(G_GNUC_UNUSED void **state)
{
	struct quotas quotas = {.quota = 70, .address_max = 90};
	struct quota_group groups[3] = {0};
	struct quota_account crowd[2], lone, small;
	quotas_open(&quotas, &groups[0], &crowd[0]);
	quotas_open(&quotas, &groups[0], &crowd[1]);
	quotas_open(&quotas, &groups[1], &lone);
	quotas_open(&quotas, &groups[2], &small);
	assert_int_equal(quotas_share(&quotas, &crowd[0], 110), 70);

	quotas_set(&quotas, &crowd[0], 70, false);
	assert_int_equal(quotas_share(&quotas, &crowd[1], 110), 45);
	assert_true(quotas_has_room(&quotas, &crowd[1], 110, 20));
	assert_false(quotas_has_room(&quotas, &crowd[1], 110, 21));
	assert_true(quotas_has_room(&quotas, &lone, 110, 40));
	assert_false(quotas_has_room(&quotas, &lone, 110, 41));

	quotas_set(&quotas, &crowd[1], 20, true);
	quotas_set(&quotas, &lone, 0, true);
	quotas_set(&quotas, &small, 10, false);
	assert_int_equal(quotas_share(&quotas, &lone, 110), 50);
	assert_int_equal(quotas_share(&quotas, &crowd[0], 110), 25);
	assert_int_equal(quotas_share(&quotas, &small, 110), 110 / 3);

	quotas_close(&quotas, &lone);
	quotas_set(&quotas, &crowd[1], 20, false);
	assert_int_equal(quotas_share(&quotas, &crowd[0], 110), 70);
}

enum { PIECE = 1000, TURNS = 400, RATE = 4000 * PIECE };

struct race {
	struct loop *loop;
	struct bandwidth *bandwidth;
	unsigned turns;
};

struct runner {
	struct race *race;
	struct flow *flow;
	struct bandwidth_wait wait;
	unsigned *score;
};

static void take_turn(void *context);

static void queue_up(struct runner *runner)
{
	while (bandwidth_ask(runner->race->bandwidth, runner->flow, PIECE, &runner->wait, take_turn, runner))
		; /* what passes at once had no rival */
}

static void take_turn(void *context)
{
	struct runner *runner = context;
	if (runner->race->turns++ >= TURNS) {
		loop_quit(runner->race->loop);
		return;
	}
	++*runner->score;
	queue_up(runner);
}

static void bandwidth_goes_to_addresses_and_then_to_their_clients(G_GNUC_UNUSED void **state)
{
	struct race race = {.loop = loop_new()};
	race.bandwidth = bandwidth_new(race.loop, RATE);
	struct flow addresses[2] = {0};
	struct flow flows[] = {
		{.parent = &addresses[0]}, {.parent = &addresses[1]}, {.parent = &addresses[1]}};
	unsigned scores[3] = {0};
	struct runner runners[12];
	for (size_t i = 0; i < G_N_ELEMENTS(runners); i++) {
		runners[i] = (struct runner){
			.race = &race, .flow = &flows[MIN(i, 2)], .score = &scores[MIN(i, 2)]};
		queue_up(&runners[i]);
	}
	loop_run(race.loop);
	assert_in_range(scores[0], TURNS / 2 - 15, TURNS / 2 + 15);
	assert_in_range(scores[1], TURNS / 4 - 15, TURNS / 4 + 15);
	for (size_t i = 0; i < G_N_ELEMENTS(runners); i++)
		bandwidth_cancel(&runners[i].wait);
	assert_int_equal(addresses[0].waiting + addresses[1].waiting, 0);
	bandwidth_free(race.bandwidth);
	loop_free(race.loop);
}

struct upload_outcome {
	struct loop *loop;
	int error; /* 1 until it is known */
};

static void on_outcome(void *context, int error)
{
	struct upload_outcome *outcome = context;
	outcome->error = error;
	loop_quit(outcome->loop);
}

static int await_outcome(struct upload_outcome *outcome)
{
	while (outcome->error == 1)
		loop_run(outcome->loop);
	int error = outcome->error;
	outcome->error = 1;
	return error;
}

static int upload_in_pieces(struct loop *loop, struct disk *disk, struct tenant *tenant,
			    const struct surrogate_request *request, size_t piece, size_t length)
{
	struct credential credential;
	struct upload_outcome outcome = {loop, 1};
	assert_true(credential_parse(request->header + strlen(AUTH_HEADER ": "), &credential));
	struct stage_upload *upload = upload_new(disk, tenant, credential.digest, request->body->len);
	for (size_t at = 0; at < length; at += piece) {
		upload_take(upload, request->body->data + at, MIN(piece, length - at), on_outcome, &outcome);
		assert_int_equal(await_outcome(&outcome), 0);
	}
	upload_commit(upload, on_outcome, &outcome);
	int error = await_outcome(&outcome);
	upload_free(upload);
	return error;
}

static void an_upload_may_be_split_or_broken_off_anywhere(G_GNUC_UNUSED void **state)
{
	const struct surrogate_options options = {.capacity = 1 << 20,
						  .quota = 1 << 20,
						  .lease = HOUR,
						  .idle = HOUR,
						  .clients = 1,
						  .clients_per_address = 1};
	const uint8_t data[] = "abcdefghij", public_key[32] = {0};
	struct blob_name names[] = {{.size = 1}, {.size = 9}};
	struct surrogate_request request;
	for (size_t i = 0; i < 2; i++)
		crypto_generichash(names[i].hash, BLOB_HASH_SIZE, data + i, names[i].size, NULL, 0);
	surrogate_stage(&request, &(struct surrogate_session){0}, names, 2, data);

	g_autofree char *folder = g_dir_make_tmp("stagefs-XXXXXX", NULL);
	struct disk *disk;
	assert_int_equal(disk_open(folder, &disk, NULL), 0);
	struct loop *loop = loop_new();
	struct registry *registry = registry_new(loop, &options, disk, NULL);
	struct tenant *tenant = registry_admit(registry, &(struct origin){0}, public_key);
	for (size_t piece = 1; piece <= request.body->len; piece++) {
		assert_int_equal(upload_in_pieces(loop, disk, tenant, &request, 7, piece - 1), -EBADMSG);
		assert_int_equal(registry_stats(registry).used + registry_stats(registry).reserved, 0);
		assert_int_equal(upload_in_pieces(loop, disk, tenant, &request, piece, request.body->len), 0);
		for (size_t i = 0; i < 2; i++) {
			assert_int_equal(disk_find_blob(disk, tenant_session(tenant)->id, names[i].hash, 0),
					 names[i].size);
			struct disk_usage removed = {0};
			disk_remove_blob(disk, tenant_session(tenant)->id, names[i].hash, &removed);
			tenant_account(tenant, (struct disk_usage){0}, removed);
		}
	}
	registry_free(registry);
	loop_free(loop);
	disk_wipe(disk);
	disk_close(disk);
	surrogate_request_clear(&request);
	assert_int_equal(rmdir(folder), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_window_agrees_with_a_memory_of_every_counter),
		cmocka_unit_test(space_goes_to_addresses_and_then_to_their_accounts),
		cmocka_unit_test(bandwidth_goes_to_addresses_and_then_to_their_clients),
		cmocka_unit_test(an_upload_may_be_split_or_broken_off_anywhere),
	};
	return sodium_init() < 0 ? 1 : cmocka_run_group_tests(tests, NULL, NULL);
}
