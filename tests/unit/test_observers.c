/* The observer list, above all while its callbacks change it. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "common/base/observers.h"

struct listener {
	char letter;
	struct listener *removes[2], *adds;
};

static struct observers list;
static GString *heard;

static void hear(void *context)
{
	const struct listener *listener = context;
	g_string_append_c(heard, listener->letter);
	for (size_t i = 0; i < G_N_ELEMENTS(listener->removes); i++)
		observers_remove(&list, listener->removes[i]);
	if (listener->adds)
		observers_add(&list, (observer_fn)hear, listener->adds);
}

static void add_all(struct listener *listeners, size_t count)
{
	for (size_t i = 0; i < count; i++)
		observers_add(&list, (observer_fn)hear, &listeners[i]);
}

static void assert_notifies(const char *letters)
{
	g_string_truncate(heard, 0);
	observers_notify(&list);
	assert_string_equal(heard->str, letters);
}

static int set_up(G_GNUC_UNUSED void **state)
{
	heard = g_string_new("");
	return 0;
}

static int tear_down(G_GNUC_UNUSED void **state)
{
	observers_clear(&list);
	g_string_free(heard, true);
	return 0;
}

static void observers_are_called_in_order_until_removed(G_GNUC_UNUSED void **state)
{
	struct listener all[] = {{.letter = 'a'}, {.letter = 'b'}, {.letter = 'c'}};
	observers_remove(&list, &all[0]);
	assert_notifies("");
	add_all(all, 3);
	add_all(all, 2);
	assert_notifies("abcab");
	observers_remove(&list, &all[1]);
	assert_notifies("aca");
}

static void a_callback_may_remove_any_observer(G_GNUC_UNUSED void **state)
{
	struct listener all[] = {{.letter = 'a'},
				 {'b', .removes = {&all[0], &all[1]}},
				 {'c', .removes = {&all[3]}},
				 {.letter = 'd'},
				 {'e', .removes = {&all[4]}}};
	add_all(all, 5);
	assert_notifies("abce");
	assert_notifies("c");
}

static void an_observer_added_by_a_callback_is_called_in_that_pass(G_GNUC_UNUSED void **state)
{
	struct listener all[] = {{'a', .removes = {&all[0]}, .adds = &all[1]}, {.letter = 'b'}};
	add_all(all, 1);
	assert_notifies("ab");
	assert_notifies("b");
}

static void notifying_once_leaves_only_what_the_callbacks_add(G_GNUC_UNUSED void **state)
{
	struct listener all[] = {{'a', .adds = &all[2]}, {.letter = 'b'}, {.letter = 'c'}};
	add_all(all, 2);
	observers_notify_once(&list);
	assert_string_equal(heard->str, "ab");
	assert_notifies("c");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(observers_are_called_in_order_until_removed, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_callback_may_remove_any_observer, set_up, tear_down),
		cmocka_unit_test_setup_teardown(an_observer_added_by_a_callback_is_called_in_that_pass,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(notifying_once_leaves_only_what_the_callbacks_add, set_up,
						tear_down),
	};
	return cmocka_run_group_tests(tests, NULL, NULL);
}
