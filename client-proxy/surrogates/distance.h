/* What round-trip times say about where to stage. A time of 0 is unknown. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Whether the pump is far enough away for a stranger's surrogate to be worth taking up. */
bool pump_is_far(int64_t pump);

struct distances {
	int64_t own, nearest, pump; /* of this surrogate, of the nearest active one, and of the pump */
};

/*
 * Whether a surrogate should stand by: it is much farther than the pump, or about as far while another is
 * much nearer. One that stands by already must come well within the marks, so that it does not flap.
 */
bool is_too_far(const struct distances *distances, bool is_standby);
