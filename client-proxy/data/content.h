/* File content as the desktop has it: from the cache, else from a surrogate, else from the pump. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum tier { TIER_CACHE, TIER_SURROGATE, TIER_PUMP, TIERS };

struct content;

/* How many bytes of the file's current version are on the laptop. */
uint64_t content_cached(struct content *content, uint64_t ino);

/* Shields the file's chunks from eviction, or stops doing so. It lasts until the unmount. */
void content_pin(struct content *content, uint64_t ino, bool pinned);

/* Brings the whole file into the cache, in the background. `done` never runs inside this call. */
void content_fill(struct content *content, uint64_t ino, void (*done)(void *context, int error),
		  void *context);
