#include "client-proxy/surrogates/read_time.h"

#include <glib.h>

#include "common/base/clock.h"
#include "common/base/units.h"

#define LARGE_READ (8 * MIB)
#define SAME_DELAY (20 * MILLISECOND)

enum { FIRST_WINDOW = 10 * 1448 }; /* what TCP sends in its first round trip */

int64_t read_time(const struct source_speed *source, uint64_t size)
{
	size = MIN(size, LARGE_READ);
	int64_t time =
		source->delay + (int64_t)((double)(source->queued + size) * SECOND / (double)source->rate);
	int64_t round_trips = source->is_idle ? g_bit_storage((size + FIRST_WINDOW - 1) / FIRST_WINDOW) : 1;
	return MAX(time, round_trips * source->delay);
}

bool pump_is_quicker(struct source_speed pump, struct source_speed surrogate, uint64_t size)
{
	if (!pump.delay || !surrogate.delay)
		return false;
	pump.rate = MIN(pump.rate, GOOD_RATE);
	if (pump.rate < 2 * surrogate.rate)
		surrogate.rate = MAX(surrogate.rate, pump.rate);
	if (surrogate.delay < pump.delay + SAME_DELAY)
		surrogate.delay = MIN(surrogate.delay, pump.delay);
	/* Otherwise whichever was used last would go on winning. */
	pump.is_idle = surrogate.is_idle;
	return read_time(&pump, size) < read_time(&surrogate, size);
}

/* Rates beyond a good connection's are left out, as they mostly measure the processors. */
static int64_t large_read_time(const struct source_speed *source)
{
	return read_time(&(struct source_speed){.delay = source->delay, .rate = MIN(source->rate, GOOD_RATE)},
			 LARGE_READ);
}

bool is_outdone(const struct source_speeds *speeds, bool is_standby)
{
	if (!speeds->pump.delay)
		return false;
	int64_t small = speeds->own.delay, large = large_read_time(&speeds->own);
	if (is_standby) {
		small = small * 4 / 3;
		large = large * 4 / 3;
	}
	bool by_pump = small > 2 * speeds->pump.delay + 50 * MILLISECOND &&
		       large > large_read_time(&speeds->pump) * 4 / 5;
	bool by_nearest = small > speeds->pump.delay * 4 / 5 &&
			  small > 3 * speeds->nearest.delay + 30 * MILLISECOND &&
			  large > large_read_time(&speeds->nearest) / 2;
	return by_pump || by_nearest;
}
