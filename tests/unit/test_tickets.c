/* The ticket store: what counts as staged while leases come and go, and its sums. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/tickets.h"

enum { NEAR = 11, FAR = 22, BLOB = 100 };
#define TWO_PARTS (PART_SIZE + 1)

struct fixture {
	struct loop *loop;
	struct db *db;
	struct tickets *tickets;
	GString *lost;
};

static void on_lost(void *context, uint64_t ino, int error)
{
	g_string_append_printf(context, "%d%s ", (int)ino, error == -ESTALE ? " changed" : "");
}

static void set_counted(struct fixture *fixture, bool near, bool far)
{
	tickets_set_leases(fixture->tickets, (struct lease_view[]){{NEAR, near}, {FAR, far}}, 2);
}

static int set_up(void **state)
{
	struct fixture *fixture = *state = g_new0(struct fixture, 1);
	fixture->loop = loop_new();
	fixture->lost = g_string_new("");
	if (db_open(":memory:", (const char *[]){SURROGATES_SCHEMA TICKETS_SCHEMA TICKETS_SCHEMA_2, NULL},
		    &fixture->db, NULL))
		return -1;
	db_run(fixture->db, "INSERT INTO surrogates(url, lease) VALUES('near', ?), ('far', ?)", "dd", NEAR,
	       FAR);
	fixture->tickets = tickets_new(fixture->loop, fixture->db, on_lost, fixture->lost);
	set_counted(fixture, true, true);
	return 0;
}

static int tear_down(void **state)
{
	struct fixture *fixture = *state;
	tickets_free(fixture->tickets);
	db_close(fixture->db);
	loop_free(fixture->loop);
	g_string_free(fixture->lost, TRUE);
	g_free(fixture);
	return 0;
}

static void add(struct fixture *fixture, uint64_t lease, uint64_t ino, uint64_t size, uint64_t part)
{
	struct ticket ticket = {.key = {lease, part}, .count = part_chunks(size, part)};
	for (uint32_t i = 0; i < ticket.count; i++)
		ticket.names[i] = (struct blob_name){{ino, part, i}, .size = BLOB};
	tickets_add(fixture->tickets, lease, ino, size, part, &ticket);
}

static int64_t near_first(G_GNUC_UNUSED void *context, uint64_t lease)
{
	return (int64_t)lease;
}

static enum chunk_state find(struct fixture *fixture, uint64_t ino, uint64_t chunk, struct chunk_ref *ref)
{
	return tickets_find_chunk(fixture->tickets, ino, chunk, near_first, NULL, ref);
}

/*
 * Adds a ticket for a file of one part, with a letter for each chunk: '=' is the same, '0' is zeroes and '-'
 * is left out. Any other was sealed under `key`, and is its digest.
 */
static void add_results(struct fixture *fixture, uint64_t lease, uint8_t key, const char *chunks)
{
	struct ticket ticket = {.key = {key}, .result_count = strlen(chunks)};
	for (uint32_t i = 0; chunks[i]; i++) {
		uint8_t outcome = chunks[i] == '='   ? CHUNK_SAME
				  : chunks[i] == '0' ? CHUNK_ZEROS
				  : chunks[i] == '-' ? CHUNK_LEFT_OUT
						     : CHUNK_SEALED;
		ticket.results[i] = (struct chunk_result){.outcome = outcome, .digest = {chunks[i]}};
		if (outcome == CHUNK_SEALED)
			ticket.names[ticket.count++] = (struct blob_name){{key, i}, .size = BLOB};
	}
	tickets_add(fixture->tickets, lease, 5, (uint64_t)ticket.result_count * CHUNK_SIZE, 0, &ticket);
}

static void restart(struct fixture *fixture)
{
	tickets_free(fixture->tickets);
	fixture->tickets = tickets_new(fixture->loop, fixture->db, on_lost, fixture->lost);
	set_counted(fixture, true, true);
}

static void a_new_version_keeps_the_blobs_that_still_match(void **state)
{
	struct fixture *fixture = *state;
	struct chunk_ref ref;
	add_results(fixture, NEAR, 1, "abc0");
	tickets_outdate(fixture->tickets, 5, -ESTALE);
	restart(fixture);
	assert_int_equal(find(fixture, 5, 0, &ref), CHUNK_UNCONFIRMED);
	assert_int_equal(find(fixture, 5, 3, &ref), CHUNK_UNCONFIRMED);
	assert_int_equal(tickets_totals(fixture->tickets).files, 0);

	add_results(fixture, NEAR, 2, "=x-0-");
	assert_int_equal(find(fixture, 5, 2, &ref), CHUNK_NOT_STAGED);
	assert_int_equal(find(fixture, 5, 3, &ref), CHUNK_IS_ZEROS);
	assert_int_equal(tickets_next_gap(fixture->tickets, 5, 0), 0);
	add_results(fixture, NEAR, 3, "--y-z");
	const uint8_t keys[] = {1, 2, 3, 0, 3};
	for (unsigned i = 0; i < G_N_ELEMENTS(keys); i += i == 2 ? 2 : 1) {
		assert_int_equal(find(fixture, 5, i, &ref), CHUNK_HAS_BLOB);
		assert_true(ref.key[0] == keys[i] && ref.name.hash[0] == keys[i] && ref.name.hash[1] == i);
	}
	struct lease_usage usage = tickets_usage(fixture->tickets, NEAR);
	assert_int_equal(usage.blobs, 4);
	assert_int_equal(usage.unwanted, 2 * surrogate_charge(BLOB));
	assert_int_equal(tickets_totals(fixture->tickets).bytes, 5 * CHUNK_SIZE);
	restart(fixture);
	assert_int_equal(tickets_usage(fixture->tickets, NEAR).cost, usage.cost);
}

static void one_surrogates_ticket_confirms_anothers(void **state)
{
	struct fixture *fixture = *state;
	struct chunk_ref ref;
	add_results(fixture, NEAR, 1, "abc");
	set_counted(fixture, false, true);
	tickets_outdate(fixture->tickets, 5, 0);
	add_results(fixture, FAR, 2, "axc");
	for (unsigned i = 0; i < 3; i++) {
		assert_int_equal(find(fixture, 5, i, &ref), CHUNK_HAS_BLOB);
		assert_int_equal(ref.lease, i == 1 ? FAR : NEAR);
	}
	assert_int_equal(tickets_usage(fixture->tickets, NEAR).blobs, 2);
}

static void a_run_of_holes_has_one_row(void **state)
{
	struct fixture *fixture = *state;
	struct chunk_ref ref;
	const uint64_t parts = UINT64_C(1) << 30, size = parts * PART_SIZE - 1;
	tickets_add(fixture->tickets, NEAR, 5, size, 7, &(struct ticket){.hole_parts = parts - 7});
	assert_int_equal(find(fixture, 5, 6 * PART_CHUNKS_MAX, &ref), CHUNK_NOT_STAGED);
	assert_int_equal(find(fixture, 5, 9 * PART_CHUNKS_MAX, &ref), CHUNK_IS_ZEROS);
	tickets_add(fixture->tickets, FAR, 5, size, 1, &(struct ticket){.hole_parts = 9});
	assert_int_equal(tickets_next_gap(fixture->tickets, 5, 0), 0);
	assert_int_equal(tickets_next_gap(fixture->tickets, 5, 1), parts);
	add(fixture, NEAR, 5, size, 0);
	assert_int_equal(tickets_totals(fixture->tickets).bytes, size);
	assert_in_range(db_int(fixture->db, "SELECT count(*) FROM tickets", ""), 2, 3);
	tickets_outdate(fixture->tickets, 5, 0);
	assert_int_equal(find(fixture, 5, 9 * PART_CHUNKS_MAX, &ref), CHUNK_NOT_STAGED);
	assert_int_equal(db_int(fixture->db, "SELECT count(*) FROM ticket_chunks", ""), 0);
}

static void a_part_is_usable_before_its_file_is_whole(void **state)
{
	struct fixture *fixture = *state;
	struct chunk_ref ref;
	add(fixture, NEAR, 5, TWO_PARTS, 0);
	assert_int_equal(find(fixture, 5, PART_CHUNKS_MAX - 1, &ref), CHUNK_HAS_BLOB);
	assert_int_equal(ref.name.hash[2], PART_CHUNKS_MAX - 1);
	assert_int_equal(find(fixture, 5, PART_CHUNKS_MAX, &ref), CHUNK_NOT_STAGED);
	assert_int_equal(tickets_totals(fixture->tickets).files, 0);
	add(fixture, FAR, 5, TWO_PARTS, 1);
	assert_int_equal(find(fixture, 5, PART_CHUNKS_MAX, &ref), CHUNK_HAS_BLOB);
	assert_int_equal(find(fixture, 5, PART_CHUNKS_MAX + 1, &ref), CHUNK_NOT_STAGED);
	assert_int_equal(tickets_totals(fixture->tickets).bytes, TWO_PARTS);
	assert_int_equal(tickets_totals(fixture->tickets).cost,
			 (PART_CHUNKS_MAX + 1) * surrogate_charge(BLOB));
}

static void a_surrogate_that_is_away_keeps_its_tickets(void **state)
{
	struct fixture *fixture = *state;
	struct chunk_ref ref;
	add(fixture, NEAR, 5, 1, 0);
	add(fixture, NEAR, 6, 1, 0);
	add(fixture, FAR, 7, 1, 0);
	set_counted(fixture, false, true);
	assert_string_equal(fixture->lost->str, "5 6 ");
	add(fixture, FAR, 5, 1, 0);
	set_counted(fixture, true, true);
	assert_int_equal(tickets_totals(fixture->tickets).files, 3);
	assert_int_equal(find(fixture, 5, 0, &ref), CHUNK_HAS_BLOB);
	assert_int_equal(ref.lease, NEAR);

	set_counted(fixture, false, true);
	assert_string_equal(fixture->lost->str, "5 6 6 ");
	assert_true(tickets_outdate(fixture->tickets, 5, -ESTALE));
	assert_string_equal(fixture->lost->str, "5 6 6 5 changed ");
	assert_false(tickets_ref_is_valid(fixture->tickets, &ref));
}

static void quit(void *loop)
{
	loop_quit(loop);
}

static void the_tickets_of_an_ended_lease_are_deleted(void **state)
{
	struct fixture *fixture = *state;
	add(fixture, NEAR, 5, TWO_PARTS, 0);
	add(fixture, FAR, 5, TWO_PARTS, 1);
	add(fixture, NEAR, 100000, 1, 0);
	db_run(fixture->db, "DELETE FROM surrogates WHERE lease = ?", "d", NEAR);
	tickets_set_leases(fixture->tickets, &(struct lease_view){FAR, true}, 1);
	assert_string_equal(fixture->lost->str, "5 100000 ");
	g_autoptr(GArray) partial_files = tickets_take_partial_files(fixture->tickets);
	assert_int_equal(partial_files->len, 1);
	for (int64_t end = clock_now() + MINUTE;
	     db_int(fixture->db, "SELECT count(*) FROM tickets", "") > 1;) {
		struct timer pause = {0};
		assert_true(clock_now() < end);
		timer_start(&pause, fixture->loop, MILLISECOND, quit, fixture->loop);
		loop_run(fixture->loop);
	}
	assert_int_equal(tickets_coverage(fixture->tickets, 5).bytes, 1);
}

static void every_dropped_blob_is_unstaged_once_even_after_a_restart(void **state)
{
	struct fixture *fixture = *state;
	for (uint64_t ino = 1; ino <= 20; ino++)
		add(fixture, NEAR, ino, PART_SIZE, 0);
	for (uint64_t ino = 1; ino < 20; ino++)
		tickets_drop(fixture->tickets, ino);
	assert_string_equal(fixture->lost->str, "");
	restart(fixture);
	assert_int_equal(tickets_usage(fixture->tickets, NEAR).blobs, PART_CHUNKS_MAX);
	size_t unstaged = 0;
	g_autofree struct unstage_batch *batch = g_new(struct unstage_batch, 1);
	while (tickets_usage(fixture->tickets, NEAR).unwanted) {
		tickets_next_unstage(fixture->tickets, NEAR, batch);
		for (size_t i = 0; i < batch->count; i++, unstaged++)
			assert_int_equal(batch->names[i].hash[0], 1 + unstaged / PART_CHUNKS_MAX);
		tickets_unstaged(fixture->tickets, batch);
	}
	assert_int_equal(unstaged, 19 * PART_CHUNKS_MAX);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(a_new_version_keeps_the_blobs_that_still_match, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(one_surrogates_ticket_confirms_anothers, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_run_of_holes_has_one_row, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_part_is_usable_before_its_file_is_whole, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_surrogate_that_is_away_keeps_its_tickets, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(the_tickets_of_an_ended_lease_are_deleted, set_up, tear_down),
		cmocka_unit_test_setup_teardown(every_dropped_blob_is_unstaged_once_even_after_a_restart,
						set_up, tear_down),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
