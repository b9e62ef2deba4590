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

struct layer {
	uint64_t keep, size;
	uint64_t bytes;	 /* in all extents */
	GArray *extents; /* sorted, and apart from each other */
	char *path;	 /* NULL until there is data */
	int fd;		 /* -1 unless it is being written */
};

struct layer *layer_new(uint64_t size);
void layer_free(struct layer *layer); /* leaves the file */
void layer_close(struct layer *layer);

/* Records an extent whose bytes are in the file already. */
void layer_add(struct layer *layer, struct extent extent);

/* Makes the file, in `folder`, with `hint` in its name. */
int layer_create(struct layer *layer, const char *folder, const char *hint);
int layer_write(struct layer *layer, uint64_t offset, const void *data, size_t size);
void layer_truncate(struct layer *layer, uint64_t size);

/* From the start of the first extent to the end of the last; empty if there is none. */
struct extent layer_span(const struct layer *layer);

/* How many bytes of the layer's extents `above` cuts off or overwrites. */
uint64_t layer_hidden(const struct layer *layer, const struct layer *above);

/* Copies the data of `above` into the layer's file, which must exist. The layer's extents stay as they are.
 */
int layer_copy(const struct layer *layer, const struct layer *above);

/* Makes the layer describe both changes. The caller sees to it that its file has the data. */
void layer_absorb(struct layer *layer, const struct layer *above);

/* The first stretch of `range` that no extent covers; empty if there is none. */
struct extent layer_gap(const struct layer *layer, struct extent range);

/* Shrinks `range` to what of it still shows the content below this layer. */
struct extent layer_shows(const struct layer *layer, struct extent range);

/* Lays the layer over `buffer`, which holds `size` bytes of the content below from `offset`. */
int layer_apply(const struct layer *layer, uint64_t offset, uint8_t *buffer, size_t size);

/* False if the file lacks some of the extents, as it can after a power cut. */
bool layer_is_whole(const struct layer *layer);
