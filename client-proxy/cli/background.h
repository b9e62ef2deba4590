/* Sends a mount to the background, but only once it works. */
#pragma once

#include <stdbool.h>

#define BACKGROUND_LOG "stagefs.log"

/*
 * Forks. Returns true in the child, which keeps the terminal for its prompts and errors. The parent
 * waits until the child detaches or ends, and returns false with its own exit status in *status.
 */
bool background_fork(int *status);

/* In the child: lets the parent go, and from now on logs to a bounded file in the folder `state`. */
void background_detach(void *state);
