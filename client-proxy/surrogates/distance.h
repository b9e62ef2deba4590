/* Tells from round-trip times where the machines are. These are pure functions. A time of 0 means unknown. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Whether the pump is far enough away that a discovered surrogate is worth using. */
bool pump_is_far(int64_t pump);

/* Whether a surrogate may be on the laptop's own network, so that the two share a link to the outside. */
bool surrogate_may_be_local(int64_t surrogate);

/* Whether the laptop is nearer to a surrogate than the pump can be, or so near that it makes no difference.
 */
bool laptop_is_nearer(int64_t surrogate, int64_t pump);
