/*
 * Tries a bucket before it is added: it lists, deletes, writes and reads, and leaves nothing behind. Call it
 * on the event loop.
 */
#pragma once

#include "client-proxy/surrogates/retired_folders.h"

struct bucket_trial;

/*
 * Called once, from the loop. `why` is NULL if all went well. `config` has the region as the server has
 * corrected it. It may free the trial.
 */
typedef void (*trial_fn)(void *context, const struct bucket_config *config, const char *why);

struct bucket_trial *bucket_trial_start(struct loop *loop, struct workers *workers,
					struct retired_folders *retired, const struct bucket_config *config,
					trial_fn done, void *context);

/* If an object of the trial may be left, its folder goes to `retired`. */
void bucket_trial_free(struct bucket_trial *trial);
