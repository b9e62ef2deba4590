/* The limit on descriptors. What devices can make the pump keep open is bounded by shares of it. */
#pragma once

#include <stdint.h>
#include <sys/resource.h>

static inline uint64_t descriptors_max(void)
{
	struct rlimit limit;
	return getrlimit(RLIMIT_NOFILE, &limit) ? 0 : limit.rlim_cur;
}
