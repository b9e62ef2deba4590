/*
 * Chooses the files on the desktop that an op's data may have much in common with, and keeps them within
 * reach. Such a base is the file itself, or the file that has or just had its name. The name that a temporary
 * file will get is often not known when its data is sent, and then the base is guessed.
 *
 * A change may destroy a base before the new content has been sent: a removal, or the first piece of a long
 * rewrite. The pump is then asked to keep it for a while (MSG_KEEP_BASE). A wrong choice costs only bytes,
 * because the pump checks the digest of all that it takes from a base.
 */
#pragma once

#include "client-proxy/writeback/op.h"

/* An op with less data than this is not worth a round trip, and a smaller file is no base. */
enum { DELTA_MIN = 128 * 1024, BASES_MAX = 3 };

struct bases;

struct bases *bases_new(struct oplog *log);
void bases_free(struct bases *bases);

/* Call when the link goes up or down. The pump keeps nothing from one connection to the next. */
void bases_reset(struct bases *bases);

/* Call just before the op's change is sent. `is_similar` says whether much of its data came from a base. */
void bases_before_change(struct bases *bases, const struct op *op, bool is_similar);

struct base_choice {
	uint64_t inos[BASES_MAX]; /* the likeliest first */
	unsigned count;
	bool is_guess; /* with no name to go by */
};

struct base_choice bases_choose(struct bases *bases, const struct op *op);

/* Says whether anything was found in a choice that was a guess. */
void bases_note_guess(struct bases *bases, bool was_good);

/* How to name a base to the pump. */
struct base {
	uint64_t ino, id, size;
	int64_t mtime;
	bool is_kept; /* then `id` is a handle, and the path is "" */
};

/*
 * Fills in where the op can find the content of `ino`. Returns 0, -ENOENT if nowhere, or -EAGAIN until an
 * earlier change to that file has been applied. `is_next` says that no other op will be sent before this one.
 */
int bases_locate(struct bases *bases, const struct op *op, bool is_next, uint64_t ino, struct base *base);

/* The base's path once the changes sent so far are applied, or NULL. The caller frees it. */
char *bases_path(struct bases *bases, const struct base *base);
