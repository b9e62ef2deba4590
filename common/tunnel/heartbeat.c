#include "common/tunnel/heartbeat.h"

#include <glib.h>

#define PROBE_AFTER (250 * MILLISECOND)
#define STALL SECOND

static int64_t next_beat(const struct heartbeat *heartbeat)
{
	int64_t regular = heartbeat->beat + HEARTBEAT_INTERVAL,
		quiet_since = MAX(heartbeat->heard, heartbeat->waiting_since);
	return heartbeat->waiting && heartbeat->beat <= quiet_since ? MIN(regular, quiet_since + PROBE_AFTER)
								    : regular;
}

static int64_t deadline(const struct heartbeat *heartbeat)
{
	int64_t idle = heartbeat->heard + SILENCE_MAX;
	return heartbeat->waiting
		       ? MIN(idle, MAX(heartbeat->heard, heartbeat->waiting_since) + SILENCE_MAX_WAITING)
		       : idle;
}

int64_t heartbeat_due(const struct heartbeat *heartbeat)
{
	return MIN(next_beat(heartbeat), deadline(heartbeat));
}

enum heartbeat_action heartbeat_check(struct heartbeat *heartbeat, int64_t now, int64_t late, int64_t asleep)
{
	int64_t slept = asleep - heartbeat->asleep;
	heartbeat->asleep = asleep;
	/*
	 * After so long a suspend the peer has dropped the link, even if its earlier data is still unread.
	 */
	if (slept >= SILENCE_MAX)
		return HEARTBEAT_SUSPENDED;
	/* Time in which this process did not run is not held against the peer. */
	if (late > STALL)
		heartbeat->heard = MIN(now, heartbeat->heard + late);
	if (now >= deadline(heartbeat))
		return HEARTBEAT_TIMED_OUT;
	if (now < next_beat(heartbeat))
		return HEARTBEAT_WAIT;
	heartbeat->beat = now;
	return HEARTBEAT_SEND;
}
