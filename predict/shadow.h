/*
 * A shadow cache: a simulated cache that holds no data, only a list of the files that it would keep.
 *
 * It is built like W-TinyLFU. A file enters a window, which is in LRU order. When it falls out of the window,
 * it joins the main part only if it is used more often than the files that it would push out. With a window
 * of 100% it is plain LRU.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* One file in one shadow cache. The caller owns it, and must call shadow_remove before freeing it. */
struct shadow_entry {
	uint64_t id;
	double frequency;    /* only its ratio to the others counts; change it with shadow_count */
	GSequenceIter *node; /* NULL while the cache does not hold the file */
	uint32_t cost;
	bool in_window;
};

struct shadow {
	GSequence *window, *main; /* each starts with the next file to go */
	uint64_t room, used, window_used;
	unsigned window_percent;
	void (*evicted)(void *context, const struct shadow *shadow, uint64_t id);
	void *context;
};

void shadow_init(struct shadow *shadow, unsigned window_percent,
		 void (*evicted)(void *context, const struct shadow *shadow, uint64_t id), void *context);
void shadow_destroy(struct shadow *shadow);

/* Evicts what no longer fits. `room` is in the unit of the costs. */
void shadow_resize(struct shadow *shadow, uint64_t room);

/* Notes a use of the file. Without `use_window`, a new file has to compete for the main part at once. */
void shadow_use(struct shadow *shadow, struct shadow_entry *entry, uint32_t cost, bool use_window);

/* Adds to the file's frequency. */
void shadow_count(struct shadow_entry *entry, double weight);

/* Does nothing if the cache does not hold the file. Does not call `evicted`. */
void shadow_remove(struct shadow *shadow, struct shadow_entry *entry);

/* Appends the ids of the files held to `ids`, with the next to go last. */
void shadow_list(const struct shadow *shadow, GArray *ids);
