/*
 * Decides when to send a heartbeat, and when silence means that the link is dead.
 *
 * Each side beats whether or not it hears the other, and any byte counts as a sign of life, so a long
 * queue in one direction is not silence.
 */
#pragma once

#include <stdbool.h>

#include "common/base/clock.h"

#define HEARTBEAT_INTERVAL (2 * SECOND)
#define SILENCE_MAX (9 * SECOND)
#define SILENCE_MAX_WAITING (5 * SECOND)

struct heartbeat {
	int64_t heard, beat; /* the last of each */
	bool waiting;
	int64_t waiting_since;
	int64_t asleep; /* the machine's time in suspend, at the last check */
};

enum heartbeat_action { HEARTBEAT_WAIT, HEARTBEAT_SEND, HEARTBEAT_TIMED_OUT, HEARTBEAT_SUSPENDED };

/* When heartbeat_check should next be called. */
int64_t heartbeat_due(const struct heartbeat *heartbeat);

/* `late` is how long after its time this call comes, and `asleep` the machine's time in suspend so far. */
enum heartbeat_action heartbeat_check(struct heartbeat *heartbeat, int64_t now, int64_t late, int64_t asleep);
