/*
 * The files in the `unsent` folder, which hold the data of unsent changes. A large change has a data file of
 * its own. Small changes share segment files, because making, syncing and deleting a file costs more than
 * writing a few kilobytes.
 *
 * A segment is a sequence of slots, and only grows at its end. A slot holds one stretch of a file, after a
 * header with the file's name. So the data can be recovered without the database.
 *
 * Call everything on the loop's thread. It blocks on the local disk, and errors are negative errnos.
 */
#pragma once

#include "common/base/ranges.h"

enum { SLOT_SIZE_MAX = 64 * 1024 };

struct segments;
struct segment;

struct slot {
	struct segment *segment; /* NULL if this is no slot */
	uint64_t start;		 /* the offset in the user's file of the first byte */
	uint32_t size;
	uint32_t header_at, data_at; /* offsets in the segment */
};

/* Disk space that nothing uses any more: a range of a segment, or a whole file if the range is empty. */
struct dead_space {
	char *path;
	struct extent range;
};

/* Borrows `folder`. */
struct segments *segments_new(const char *folder);
void segments_free(struct segments *segments);
const char *segments_folder(const struct segments *segments);

/* Makes an empty data file with `hint` in its name. Returns its descriptor and sets *path, or an error. */
int data_file_create(const char *folder, const char *hint, char **path);

/* Adds a slot for `range` of the file called `name`. Returns -EFBIG if the range is too long for one. */
int slot_add(struct segments *segments, const char *name, struct extent range, struct slot *slot);

/* Makes the slot cover `range` too. Returns -EFBIG if it would get too long, or has no room to grow. */
int slot_extend(struct slot *slot, struct extent range);

/* Copies `range` of the slot to a new data file, at its own offset. Returns as data_file_create does. */
int slot_copy_out(const struct slot *slot, struct extent range, char **path);

/* The slot's segment: its path, and a descriptor to borrow. That is -1 once the segment has stopped growing.
 */
const char *slot_path(const struct slot *slot);
int slot_fd(const struct slot *slot);

/* Gives the slot up, if it is one. Its bytes stay on disk until segments_collect reports them. */
void slot_release(struct slot *slot);

/* Appends to `dead` a struct dead_space for what the slots released since the last call have left. */
void segments_collect(struct segments *segments, GArray *dead);

/* Frees the space. Any thread may call it. */
void dead_space_reclaim(const struct dead_space *space);

/*
 * For loading the log: segments_find names a segment of an earlier mount, and slot_claim records that a slot
 * in it is in use.
 */
struct segment *segments_find(struct segments *segments, const char *name);
void slot_claim(const struct slot *slot);

/* Turns every slot in the folder into a data file of its own, for a person to salvage. */
void segments_unpack(const char *folder);
