/* A desktop for tests: a scratch folder with an export, and a real pump. Every helper asserts its success. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "common/base/clock.h"
#include "common/proto/protocol.h"
#include "common/tunnel/invitation.h"

#define TIMEOUT (30 * SECOND)
#define WORDS(...) ((const char *const[]){__VA_ARGS__, NULL})

/* The fixture. While a test runs, the export is the current folder, and the scratch folder is "..". */
int desktop_set_up(void **state);
int desktop_tear_down(void **state); /* fails unless the pump stops cleanly */
#define desktop_test(test) cmocka_unit_test_setup_teardown(test, desktop_set_up, desktop_tear_down)

struct desktop {
	char *root, *export, *state;
	pid_t pump;
	uint16_t port;
	bool unprivileged; /* if the tests run as root, the pump then runs as nobody, and owns all files */
	GPtrArray *clients, *garbage;
};

/* `flags` may be NULL. */
void desktop_start(struct desktop *desktop, const char *const *flags);
void desktop_stop(struct desktop *desktop);
void desktop_kill(struct desktop *desktop);

/* Starts `stagefs-pump WORDS --state STATE` on these streams. */
pid_t desktop_spawn(struct desktop *desktop, const char *const *words, int in, int out);
int await_exit(pid_t process); /* its wait status */

/* Runs a command that must succeed, and returns its output. */
const char *desktop_run(struct desktop *desktop, const char *const *words);
struct invitation desktop_invite(struct desktop *desktop, const char *expires);
int desktop_metric(struct desktop *desktop, const char *name);
const char *desktop_log(struct desktop *desktop);

/* Frees `memory` at the end of the test, and returns it. */
void *desktop_keep(struct desktop *desktop, void *memory);

void shell(const char *script);
void put_file(const char *path, const char *text); /* in place, if it exists */
void assert_file(const char *path, const char *text);
bool exists(const char *path);
