#include "client-proxy/surrogates/distance.h"

#include "common/base/clock.h"

bool pump_is_far(int64_t pump)
{
	return pump >= 10 * MILLISECOND;
}

bool is_too_far(const struct distances *distances, bool is_standby)
{
	if (!distances->pump)
		return false;
	int64_t own = is_standby ? distances->own * 4 / 3 : distances->own;
	bool beyond_pump = own > 2 * distances->pump + 50 * MILLISECOND;
	bool outdone = own > distances->pump * 4 / 5 && own > 3 * distances->nearest + 30 * MILLISECOND;
	return beyond_pump || outdone;
}

/* Wi-Fi takes a few milliseconds, and a mobile network more than this. */
bool surrogate_may_be_local(int64_t surrogate)
{
	return surrogate < 15 * MILLISECOND;
}

/* The pump's round trip to the surrogate is at least the difference of these two. */
bool laptop_is_nearer(int64_t surrogate, int64_t pump)
{
	return surrogate && (surrogate <= pump / 2 || surrogate <= 2 * MILLISECOND);
}
