/*
 * Gathers blobs into packs. A pack is one object in a bucket: blobs end to end, with no header.
 *
 * Every request to a bucket costs money, so a pack that is not full waits for more blobs. Use it on one
 * loop's thread.
 */
#pragma once

#include "common/base/loop.h"
#include "common/proto/staging_protocol.h"

struct packer;

struct pack {
	uint64_t id;
	GBytes *bytes;
	GPtrArray *items; /* as given to packer_add */
};

/* A new random number for a pack. It is never 0. */
uint64_t pack_new_id(void);
void pack_clear(struct pack *pack);

/* `closed` takes ownership of the pack's contents. It may call packer_set_busy. */
struct packer *packer_new(struct loop *loop, void (*closed)(void *context, struct pack pack), void *context);

/* Hands the items of the open pack, if there is one, to `abandon`. */
void packer_free(struct packer *packer, GFunc abandon, void *context);

/*
 * Copies at most BATCH_BYTES_MAX of blobs into the open pack, and writes their places into `names`. Closes
 * the pack if that fills it.
 */
void packer_add(struct packer *packer, struct blob_name *const *names, size_t count, const void *blobs,
		void *item);

/* While the owner is busy, more blobs may follow, and the open pack waits. Otherwise it is closed soon. */
void packer_set_busy(struct packer *packer, bool is_busy);

/* Closes the open pack now, if there is one. */
void packer_flush(struct packer *packer);
