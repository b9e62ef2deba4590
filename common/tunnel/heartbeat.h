/*
 * Decides when to send a heartbeat, and when silence means that the link is dead. It does no I/O, and the
 * caller passes in the time.
 *
 * Each side sends heartbeats whether or not it hears the other, and any received byte counts as a sign of
 * life. So a long queue in one direction does not look like a dead link.
 */
#pragma once

#include <stdbool.h>

#include "common/base/clock.h"

#define HEARTBEAT_INTERVAL (2 * SECOND)
#define SILENCE_MAX (9 * SECOND)
#define SILENCE_MAX_WAITING (5 * SECOND)

struct heartbeat {
	int64_t heard, beat; /* when a byte last arrived, and when a heartbeat was last sent */
	bool waiting;	     /* a request awaits its reply */
	int64_t waiting_since;
	int64_t asleep; /* the machine's time in suspend, at the last check */
};

enum heartbeat_action { HEARTBEAT_WAIT, HEARTBEAT_SEND, HEARTBEAT_TIMED_OUT, HEARTBEAT_SUSPENDED };

/* When heartbeat_check should next be called. */
int64_t heartbeat_due(const struct heartbeat *heartbeat);

/*
 * Says what to do now. `late` is how long after heartbeat_due this call comes, and `asleep` is the
 * machine's total time in suspend.
 */
enum heartbeat_action heartbeat_check(struct heartbeat *heartbeat, int64_t now, int64_t late, int64_t asleep);
