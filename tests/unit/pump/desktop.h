/* A desktop for tests: a scratch folder with an export, and a real pump. Every helper asserts its success. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "common/base/clock.h"
#include "common/proto/protocol.h"
#include "common/tunnel/invitation.h"

#define PATIENCE (30 * SECOND)
#define WORDS(...) ((const char *const[]){__VA_ARGS__, NULL})

/* The fixture. While a test runs, the export is the current folder, and the scratch folder is "..". */
int desk_set_up(void **state);
int desk_tear_down(void **state); /* fails unless the pump stops cleanly */
#define desk_test(test) cmocka_unit_test_setup_teardown(test, desk_set_up, desk_tear_down)

struct desk {
	char *root, *export, *state;
	pid_t pump;
	uint16_t port;
	bool unprivileged; /* if the tests run as root, the pump then runs as nobody, and owns all files */
	GPtrArray *clients, *garbage;
};

/* `flags` may be NULL. */
void desk_start(struct desk *desk, const char *const *flags);
void desk_stop(struct desk *desk);
void desk_kill(struct desk *desk);

/* Starts `stagefs-pump WORDS --state STATE` on these streams. */
pid_t desk_spawn(struct desk *desk, const char *const *words, int in, int out);
int await_exit(pid_t process); /* its wait status */

/* Runs a command that must succeed, and returns its output. */
const char *desk_run(struct desk *desk, const char *const *words);
struct invitation desk_invite(struct desk *desk, const char *expires);
int desk_metric(struct desk *desk, const char *name);
const char *desk_log(struct desk *desk);

/* Frees `memory` at the end of the test, and returns it. */
void *desk_keep(struct desk *desk, void *memory);

void shell(const char *script);
void put_file(const char *path, const char *text); /* in place, if it exists */
void assert_file(const char *path, const char *text);
bool exists(const char *path);
