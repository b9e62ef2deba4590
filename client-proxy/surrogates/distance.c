#include "client-proxy/surrogates/distance.h"

#include "common/base/clock.h"

bool pump_is_far(int64_t pump)
{
	return pump >= 10 * MILLISECOND;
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
