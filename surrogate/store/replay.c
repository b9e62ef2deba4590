#include "surrogate/store/replay.h"

#include <string.h>

static uint8_t *byte_of(struct replay_window *window, uint64_t counter)
{
	return &window->seen[counter % REPLAY_WINDOW / 8];
}

static uint8_t bit_of(uint64_t counter)
{
	return 1U << counter % 8;
}

void replay_restore(struct replay_window *window, uint64_t highest)
{
	window->highest = highest;
	memset(window->seen, 0xff, sizeof window->seen);
}

bool replay_admit(struct replay_window *window, uint64_t counter)
{
	if (counter > window->highest) {
		uint64_t fresh = MIN(counter - window->highest, REPLAY_WINDOW);
		for (uint64_t i = 0; i < fresh; i++)
			*byte_of(window, counter - i) &= ~bit_of(counter - i);
		window->highest = counter;
	}
	if (window->highest - counter >= REPLAY_WINDOW || *byte_of(window, counter) & bit_of(counter))
		return false;
	*byte_of(window, counter) |= bit_of(counter);
	return true;
}
