#include "common/base/clock.h"

#include <glib.h>

int64_t clock_now(void)
{
	struct timespec time;
	clock_gettime(CLOCK_BOOTTIME, &time);
	return clock_from_timespec(time);
}

int64_t clock_wall(void)
{
	struct timespec time;
	clock_gettime(CLOCK_REALTIME, &time);
	return clock_from_timespec(time);
}

int64_t clock_from_timespec(struct timespec time)
{
	const int64_t max = INT64_MAX / SECOND - 1, seconds = time.tv_sec;
	if (seconds > max || seconds < -max)
		return (seconds > 0 ? max : -max) * SECOND;
	return seconds * SECOND + time.tv_nsec;
}

struct timespec clock_to_timespec(int64_t time)
{
	int64_t seconds = time / SECOND, rest = time % SECOND;
	if (rest < 0) {
		seconds--;
		rest += SECOND;
	}
	if (sizeof(time_t) < sizeof seconds)
		seconds = CLAMP(seconds, INT32_MIN, INT32_MAX);
	return (struct timespec){.tv_sec = seconds, .tv_nsec = rest};
}
