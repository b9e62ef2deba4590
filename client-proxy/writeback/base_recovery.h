/*
 * Gets back the parts of a lost base that a conflict copy needs and the cache lacks. A chunk comes from a
 * surrogate, or from the same place in the desktop's present file if its digest proves that to be unchanged.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

/*
 * Puts what can be had of the chunks of `ino` from `first` up to but not including `end` into the cache.
 * `other` is the desktop's present file, or 0. `done` may run inside this call.
 */
void base_recover(struct oplog *log, uint64_t ino, uint64_t other, uint64_t first, uint64_t end, task_fn done,
		  void *context);
