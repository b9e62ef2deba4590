/*
 * Decides from round-trip times whether a surrogate is near enough to be useful. These are pure functions. A
 * time of 0 means unknown.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Whether the pump is far enough away that a discovered surrogate is worth using. */
bool pump_is_far(int64_t pump);

struct distances {
	int64_t own, nearest, pump; /* of this surrogate, of the nearest active one, and of the pump */
};

/*
 * Whether a surrogate should be on standby: it is much farther than the pump, or about as far while another
 * is much nearer. One that `is_standby` must get well inside these limits to return, so that it does not
 * flap.
 */
bool is_too_far(const struct distances *distances, bool is_standby);

/* Whether a surrogate may be on the laptop's own network, so that the two share a link to the outside. */
bool surrogate_may_be_local(int64_t surrogate);

/* Whether the laptop is nearer to a surrogate than the pump can be, or so near that it makes no difference.
 */
bool laptop_is_nearer(int64_t surrogate, int64_t pump);
