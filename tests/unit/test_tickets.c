/* The ticket store: what counts as staged while leases come and go, and its sums. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "client-proxy/surrogates/surrogate.h"
#include "client-proxy/surrogates/tickets.h"

enum { NEAR = 11, FAR = 22, BLOB = 100 };
#define TWO_PARTS (PART_SIZE + 1)

struct scene {
	struct loop *loop;
	struct db *db;
	struct tickets *tickets;
	GString *lost;
};

static void on_lost(void *context, uint64_t ino, int error)
{
	g_string_append_printf(context, "%d%s ", (int)ino, error == -ESTALE ? " changed" : "");
}

static void count(struct scene *scene, bool near, bool far)
{
	tickets_set_leases(scene->tickets, (struct lease_view[]){{NEAR, near}, {FAR, far}}, 2);
}

static int set_up(void **state)
{
	struct scene *scene = *state = g_new0(struct scene, 1);
	scene->loop = loop_new();
	scene->lost = g_string_new("");
	if (db_open(":memory:", (const char *[]){SURROGATES_SCHEMA TICKETS_SCHEMA, NULL}, &scene->db, NULL))
		return -1;
	db_run(scene->db, "INSERT INTO surrogates(url, lease) VALUES('near', ?), ('far', ?)", "dd", NEAR,
	       FAR);
	scene->tickets = tickets_new(scene->loop, scene->db, on_lost, scene->lost);
	count(scene, true, true);
	return 0;
}

static int tear_down(void **state)
{
	struct scene *scene = *state;
	tickets_free(scene->tickets);
	db_close(scene->db);
	loop_free(scene->loop);
	g_string_free(scene->lost, TRUE);
	g_free(scene);
	return 0;
}

static void add(struct scene *scene, uint64_t lease, uint64_t ino, uint64_t size, uint64_t part)
{
	struct ticket ticket = {.key = {lease, part}, .count = part_chunks(size, part)};
	for (uint32_t i = 0; i < ticket.count; i++)
		ticket.names[i] = (struct blob_name){{ino, part, i}, BLOB};
	tickets_add(scene->tickets, lease, ino, size, part, &ticket);
}

static int64_t near_first(G_GNUC_UNUSED void *context, uint64_t lease)
{
	return (int64_t)lease;
}

static void a_part_is_usable_before_its_file_is_whole(void **state)
{
	struct scene *scene = *state;
	struct claim claim;
	add(scene, NEAR, 5, TWO_PARTS, 0);
	assert_true(tickets_claim(scene->tickets, 5, PART_CHUNKS_MAX - 1, near_first, NULL, &claim));
	assert_int_equal(claim.name.hash[2], PART_CHUNKS_MAX - 1);
	assert_false(tickets_claim(scene->tickets, 5, PART_CHUNKS_MAX, near_first, NULL, &claim));
	assert_int_equal(tickets_totals(scene->tickets).files, 0);
	add(scene, FAR, 5, TWO_PARTS, 1);
	assert_true(tickets_claim(scene->tickets, 5, PART_CHUNKS_MAX, near_first, NULL, &claim));
	assert_false(tickets_claim(scene->tickets, 5, PART_CHUNKS_MAX + 1, near_first, NULL, &claim));
	assert_int_equal(tickets_totals(scene->tickets).bytes, TWO_PARTS);
	assert_int_equal(tickets_totals(scene->tickets).cost, (PART_CHUNKS_MAX + 1) * surrogate_charge(BLOB));
}

static void a_surrogate_that_is_away_keeps_its_tickets(void **state)
{
	struct scene *scene = *state;
	struct claim claim;
	add(scene, NEAR, 5, 1, 0);
	add(scene, NEAR, 6, 1, 0);
	add(scene, FAR, 7, 1, 0);
	count(scene, false, true);
	assert_string_equal(scene->lost->str, "5 6 ");
	add(scene, FAR, 5, 1, 0);
	count(scene, true, true);
	assert_int_equal(tickets_totals(scene->tickets).files, 3);
	assert_true(tickets_claim(scene->tickets, 5, 0, near_first, NULL, &claim));
	assert_int_equal(claim.lease, NEAR);

	count(scene, false, true);
	assert_string_equal(scene->lost->str, "5 6 6 ");
	assert_true(tickets_outdate(scene->tickets, 5));
	assert_string_equal(scene->lost->str, "5 6 6 5 changed ");
	assert_false(tickets_stand_by(scene->tickets, &claim));
}

static void quit(void *loop)
{
	loop_quit(loop);
}

static void the_tickets_of_an_ended_lease_are_deleted(void **state)
{
	struct scene *scene = *state;
	add(scene, NEAR, 5, TWO_PARTS, 0);
	add(scene, FAR, 5, TWO_PARTS, 1);
	add(scene, NEAR, 100000, 1, 0);
	db_run(scene->db, "DELETE FROM surrogates WHERE lease = ?", "d", NEAR);
	tickets_set_leases(scene->tickets, &(struct lease_view){FAR, true}, 1);
	assert_string_equal(scene->lost->str, "5 100000 ");
	g_autoptr(GArray) fragments = tickets_take_fragments(scene->tickets);
	assert_int_equal(fragments->len, 1);
	for (int64_t end = clock_now() + MINUTE; db_int(scene->db, "SELECT count(*) FROM tickets", "") > 1;) {
		struct timer pause = {0};
		assert_true(clock_now() < end);
		timer_start(&pause, scene->loop, MILLISECOND, quit, scene->loop);
		loop_run(scene->loop);
	}
	assert_int_equal(tickets_coverage(scene->tickets, 5).bytes, 1);
}

static void every_dropped_blob_is_swept_once_even_after_a_restart(void **state)
{
	struct scene *scene = *state;
	for (uint64_t ino = 1; ino <= 20; ino++)
		add(scene, NEAR, ino, PART_SIZE, 0);
	for (uint64_t ino = 1; ino < 20; ino++)
		tickets_drop(scene->tickets, ino);
	assert_string_equal(scene->lost->str, "");
	tickets_free(scene->tickets);
	scene->tickets = tickets_new(scene->loop, scene->db, on_lost, scene->lost);
	count(scene, true, true);
	assert_int_equal(tickets_holding(scene->tickets, NEAR).blobs, PART_CHUNKS_MAX);
	size_t swept = 0;
	g_autofree struct sweepings *sweepings = g_new(struct sweepings, 1);
	while (tickets_holding(scene->tickets, NEAR).unwanted) {
		tickets_sweep(scene->tickets, NEAR, sweepings);
		for (size_t i = 0; i < sweepings->count; i++, swept++)
			assert_int_equal(sweepings->names[i].hash[0], 1 + swept / PART_CHUNKS_MAX);
		tickets_swept(scene->tickets, sweepings);
	}
	assert_int_equal(swept, 19 * PART_CHUNKS_MAX);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(a_part_is_usable_before_its_file_is_whole, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_surrogate_that_is_away_keeps_its_tickets, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(the_tickets_of_an_ended_lease_are_deleted, set_up, tear_down),
		cmocka_unit_test_setup_teardown(every_dropped_blob_is_swept_once_even_after_a_restart, set_up,
						tear_down),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
