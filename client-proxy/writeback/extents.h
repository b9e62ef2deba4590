/*
 * One change to a file's content: cut it to `keep`, write the extents, and set `size`.
 *
 * The bytes lie at their own offsets in a sparse file, so that a person can salvage them.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct extent {
	uint64_t start, end;
};

struct extents {
	uint64_t keep, size;
	uint64_t bytes; /* in all extents */
	GArray *ranges; /* sorted, and apart from each other */
	char *path;	/* NULL until there is data */
	int fd;		/* -1 unless it is being written */
};

struct extents *extents_new(uint64_t size);
void extents_free(struct extents *extents); /* leaves the file */
void extents_close(struct extents *extents);

/* Records an extent whose bytes are in the file already. */
void extents_add(struct extents *extents, struct extent extent);

/* Makes the file, in `folder`, with `hint` in its name. */
int extents_create(struct extents *extents, const char *folder, const char *hint);
int extents_write(struct extents *extents, uint64_t offset, const void *data, size_t size);
void extents_truncate(struct extents *extents, uint64_t size);

/* From the start of the first extent to the end of the last; empty if there is none. */
struct extent extents_span(const struct extents *extents);

/* How many bytes of the layer's extents `above` cuts off or overwrites. */
uint64_t extents_hidden(const struct extents *extents, const struct extents *above);

/* Copies the data of `above` into the layer's file, which must exist. The layer's extents stay as they are.
 */
int extents_copy(const struct extents *extents, const struct extents *above);

/* Makes the layer describe both changes. The caller sees to it that its file has the data. */
void extents_absorb(struct extents *extents, const struct extents *above);

/* The first stretch of `range` that no extent covers; empty if there is none. */
struct extent extents_gap(const struct extents *extents, struct extent range);

/* Shrinks `range` to what of it still shows the content below this layer. */
struct extent extents_uncovered(const struct extents *extents, struct extent range);

/* Lays the layer over `buffer`, which holds `size` bytes of the content below from `offset`. */
int extents_apply(const struct extents *extents, uint64_t offset, uint8_t *buffer, size_t size);

/* False if the file lacks some of the extents, as it can after a power cut. */
bool extents_is_intact(const struct extents *extents);
