/*
 * The data of one op that changes a file's content. Applying it means: truncate the file to `keep` bytes,
 * punch out the `zeroes`, write the extents (byte ranges), and set the size to `size`.
 *
 * A file's ops form a stack on top of the desktop's content, so "below" means older and "above" newer. The
 * bytes lie in a slot of a shared segment while they are few (state/segments.h), and otherwise at their own
 * offsets in a sparse data file. Functions that return int block on the local disk, and return 0 or a
 * negative errno.
 */
#pragma once

#include "client-proxy/state/segments.h"

struct extents {
	uint64_t keep, size;
	uint64_t bytes; /* in all extents */
	GArray *ranges; /* the extents; see ranges.h */
	GArray *zeroes; /* ranges that take no data; they lie before `keep`, and overlap no extent */
	uint64_t zero_bytes;
	char *path;	   /* of its own data file, or NULL */
	struct slot slot;  /* with a `path`, the slot that it has outgrown; the journal releases that */
	uint64_t checksum; /* of a slot's data, as the journal stored it */
	int fd;		   /* of its own data file while that is being written, or -1 */
};

/* Returns a change that does nothing yet to a file of `size` bytes. */
struct extents *extents_new(uint64_t size);
void extents_free(struct extents *extents); /* does not delete the data file */

/* Closes the data file. The next write opens it again. */
void extents_close(struct extents *extents);

/* Records an extent whose bytes are in the file already. */
void extents_add(struct extents *extents, struct extent extent);

/* The file that holds the data, or NULL if there is none yet. Byte N of the data is at N + extents_shift. */
const char *extents_path(const struct extents *extents);
int64_t extents_shift(const struct extents *extents);

/* Finds a place for the data, named after `hint`. Call it before the first write, which will be to `first`.
 */
int extents_create(struct extents *extents, struct segments *segments, const char *hint, struct extent first);
int extents_write(struct extents *extents, uint64_t offset, const void *data, size_t size);
void extents_truncate(struct extents *extents, uint64_t size);

/* Moves the data to a file of its own, if it is in a slot. A write that outgrows the slot does so too. */
int extents_leave_slot(struct extents *extents);

/* Makes `range` read as zeroes. The size stays, and so does the data file. */
void extents_zero(struct extents *extents, struct extent range);

/* Frees the disk space that the data file has in `range`, if it can. No saved op may need those bytes. */
void extents_free_space(const struct extents *extents, struct extent range);

/* Makes the change independent of the content below: whatever no extent covers becomes zeroes. */
void extents_drop_base(struct extents *extents);

/* From the start of the first extent to the end of the last; empty if there is none. */
struct extent extents_span(const struct extents *extents);

/* Returns how many bytes of `extents` are cut off or overwritten by `above`. */
uint64_t extents_hidden(const struct extents *extents, const struct extents *above);

/*
 * Copies the data of `above` into the data file of `extents`, which must exist. The ranges stay as they are.
 */
int extents_copy(struct extents *extents, const struct extents *above);

/* Adds the ranges and sizes of `above` to `extents`. The caller makes sure that the file has the data. */
void extents_absorb(struct extents *extents, const struct extents *above);

/* The first stretch of `range` that is neither written nor zeroed; empty if there is none. */
struct extent extents_gap(const struct extents *extents, struct extent range);

/* The first stretch of `range` that an extent covers; empty if there is none. */
struct extent extents_next(const struct extents *extents, struct extent range);

/* Trims both ends of `range` to the part that still needs the content below. It is {0, 0} if none does. */
struct extent extents_uncovered(const struct extents *extents, struct extent range);

/* Applies the change to `buffer`, which holds `size` bytes of the content below, starting at `offset`. */
int extents_apply(const struct extents *extents, uint64_t offset, uint8_t *buffer, size_t size);

/* The checksum of the data if it lies in a slot, or else 0. */
uint64_t extents_checksum(const struct extents *extents);

/* False if the file lacks some of the extents, as it can after a power cut. */
bool extents_is_intact(const struct extents *extents);
