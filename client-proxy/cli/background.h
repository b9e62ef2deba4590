/*
 * Runs a mount as a daemon. The parent exits only once the mount works or has failed, so that `stagefs
 * mount` gives a true exit status.
 */
#pragma once

#include <stdbool.h>

#define BACKGROUND_LOG "stagefs.log"

/*
 * Forks. Returns true in the child, which keeps the terminal for its prompts and errors. The parent
 * waits until the child detaches or ends, and returns false with its own exit status in *status.
 */
bool background_fork(int *status);

/*
 * Call in the child once the mount works. The parent exits, and the log goes to a file of limited size in
 * the folder `state`.
 */
void background_detach(void *state);
