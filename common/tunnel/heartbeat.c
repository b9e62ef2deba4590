#include "common/tunnel/heartbeat.h"

#include <glib.h>

#define PROBE_AFTER (250 * MILLISECOND)
#define STALL SECOND

static int64_t next_beat(const struct pulse *pulse)
{
	int64_t regular = pulse->beat + BEAT_EVERY, quiet_since = MAX(pulse->heard, pulse->waiting_since);
	return pulse->waiting && pulse->beat <= quiet_since ? MIN(regular, quiet_since + PROBE_AFTER)
							    : regular;
}

static int64_t deadline(const struct pulse *pulse)
{
	int64_t idle = pulse->heard + SILENCE_MOST;
	return pulse->waiting ? MIN(idle, MAX(pulse->heard, pulse->waiting_since) + SILENCE_MOST_WAITING)
			      : idle;
}

int64_t pulse_due(const struct pulse *pulse)
{
	return MIN(next_beat(pulse), deadline(pulse));
}

enum verdict pulse_check(struct pulse *pulse, int64_t now, int64_t late, int64_t asleep)
{
	int64_t slept = asleep - pulse->asleep;
	pulse->asleep = asleep;
	/* The peer has given up by now, whatever it sent before. */
	if (slept >= SILENCE_MOST)
		return PULSE_SLEPT;
	/* Time in which this process did not run is not held against the peer. */
	if (late > STALL)
		pulse->heard = MIN(now, pulse->heard + late);
	if (now >= deadline(pulse))
		return PULSE_SILENT;
	if (now < next_beat(pulse))
		return PULSE_FINE;
	pulse->beat = now;
	return PULSE_BEAT;
}
