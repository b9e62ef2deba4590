/* The pump's database of issued tickets: what it finds, its bound, and clearing it. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <glib/gstdio.h>
#include <string.h>

#include "common/base/clock.h"
#include "pump/staging/ticket_db.h"

enum { SURROGATE = 7, FIRST = 1, SECOND_LAPTOP = 2, ROOMY = 1 << 30 };

static int make_state(void **state)
{
	*state = g_dir_make_tmp("stagefs-XXXXXX", NULL);
	return !*state;
}

static int remove_state(void **state)
{
	g_autofree char *folder = *state;
	char *argv[] = {"rm", "-rf", folder, NULL};
	return !g_spawn_sync(NULL, argv, NULL, G_SPAWN_SEARCH_PATH, NULL, NULL, NULL, NULL, NULL, NULL);
}

static struct ticket_db *open_db(void **state)
{
	struct ticket_db *db;
	assert_int_equal(ticket_db_open(*state, &db, NULL), 0);
	return db;
}

/* Every byte of the keys is `key`. Only the chunks from `first` on are in the ticket. */
static void add(struct ticket_db *db, uint64_t file, uint64_t path, unsigned first, int key, int64_t ordered)
{
	g_autofree struct issued_ticket *ticket =
		g_malloc0(sizeof *ticket + PART_CHUNKS_MAX * sizeof *ticket->chunks);
	*ticket = (struct issued_ticket){{SURROGATE, FIRST, file, path, 0}, ordered, false, PART_CHUNKS_MAX};
	for (unsigned i = first; i < PART_CHUNKS_MAX; i++) {
		ticket->chunks[i].is_known = true;
		memset(ticket->chunks[i].key, key, BLOB_KEY_SIZE);
	}
	ticket_db_add(db, ticket);
}

/* The chunk's key as `add` takes it, or 0. */
static int key_of(struct ticket_db *db, uint64_t asker, uint64_t file, uint64_t path, unsigned chunk)
{
	struct issued_chunk chunks[PART_CHUNKS_MAX];
	bool found = ticket_db_find(db, &(struct part_place){SURROGATE, asker, file, path, 0}, chunks,
				    PART_CHUNKS_MAX);
	return found && chunks[chunk].is_known ? chunks[chunk].key[0] : 0;
}

static void a_part_is_merged_and_found_by_file_or_path(void **state)
{
	struct ticket_db *db = open_db(state);
	add(db, 10, 20, 1, 'a', clock_wall());
	add(db, 11, 20, 5, 'b', clock_wall());
	assert_int_equal(key_of(db, SECOND_LAPTOP, 11, 99, 0), 0);
	assert_int_equal(key_of(db, SECOND_LAPTOP, 11, 99, 4), 'a');
	assert_int_equal(key_of(db, SECOND_LAPTOP, 99, 20, 5), 'b');
	assert_int_equal(key_of(db, SECOND_LAPTOP, 10, 99, 5), 0);
	assert_int_equal(key_of(db, FIRST, 11, 20, 5), 0);
	assert_int_equal(ticket_db_close(db, ROOMY), 0);
}

static void the_oldest_parts_go_when_it_is_full(void **state)
{
	enum { ROUNDS = 10, EACH = 200, SIZE = 512 * 1024 };
	for (uint64_t round = 0; round < ROUNDS; round++) {
		struct ticket_db *db = open_db(state);
		for (uint64_t file = round * EACH; file < (round + 1) * EACH; file++)
			add(db, file, file, 0, 'a', clock_wall());
		assert_int_equal(ticket_db_close(db, SIZE), 0);
	}
	g_autofree char *path = g_build_filename(*state, "tickets", "tickets.db", NULL);
	GStatBuf status;
	assert_int_equal(g_stat(path, &status), 0);
	assert_in_range(status.st_size, SIZE / 2, 2 * SIZE);
	struct ticket_db *db = open_db(state);
	assert_int_equal(key_of(db, SECOND_LAPTOP, 0, 0, 0), 0);
	assert_int_equal(key_of(db, SECOND_LAPTOP, (uint64_t)(ROUNDS - 1) * EACH, 0, 0), 'a');
	assert_int_equal(ticket_db_close(db, SIZE), 0);
}

static void clearing_also_refuses_orders_that_were_under_way(void **state)
{
	int64_t before = clock_wall();
	struct ticket_db *db = open_db(state);
	add(db, 1, 1, 0, 'a', before);
	assert_int_equal(ticket_db_close(db, ROOMY), 0);
	assert_int_equal(ticket_db_clear(*state, before, NULL), 0);
	db = open_db(state);
	add(db, 2, 2, 0, 'b', before);
	add(db, 3, 3, 0, 'c', clock_wall() + 1);
	assert_int_equal(ticket_db_close(db, ROOMY), 0);

	assert_int_equal(ticket_db_clear_once(*state, before, NULL), 0);
	db = open_db(state);
	assert_int_equal(key_of(db, SECOND_LAPTOP, 1, 1, 0) + key_of(db, SECOND_LAPTOP, 2, 2, 0), 0);
	assert_int_equal(key_of(db, SECOND_LAPTOP, 3, 3, 0), 'c');
	assert_int_equal(ticket_db_close(db, ROOMY), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(a_part_is_merged_and_found_by_file_or_path, make_state,
						remove_state),
		cmocka_unit_test_setup_teardown(the_oldest_parts_go_when_it_is_full, make_state,
						remove_state),
		cmocka_unit_test_setup_teardown(clearing_also_refuses_orders_that_were_under_way, make_state,
						remove_state),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
