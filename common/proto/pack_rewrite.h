/*
 * Copies the live blobs of some packs into a new one, so that the old ones can be deleted. The blobs stay
 * sealed. Use it on the loop's thread.
 */
#pragma once

#include "common/proto/pack_folder.h"

struct pack_rewrite;

/* Called once, from the loop. It may free the rewrite. */
typedef void (*rewrite_fn)(void *context, int error, const char *why);

struct rewrite_parts {
	struct s3 *s3;
	struct pack_folder folder;
	struct pack_set *packs; /* all in the folder. It is kept up to date, unless the rewrite fails */
	uint64_t quota;
	rewrite_fn done;
	void *context;
};

/*
 * Adds to `chosen` the mostly dead packs whose live blobs fit in one. If room `is_short`, it takes at least
 * the worst pack. Returns how many bytes a rewrite of them would free.
 */
uint64_t pack_rewrite_choose(const struct pack_set *packs, bool is_short, struct pack_set *chosen);

/*
 * Takes `names`, the live blobs of the chosen packs as struct blob_name. If the quota has
 * no room for the new pack, the old ones are deleted just before it is written. Returns NULL, and calls
 * nothing, if `names` is empty.
 */
struct pack_rewrite *pack_rewrite_start(const struct rewrite_parts *parts, GArray *names);
void pack_rewrite_free(struct pack_rewrite *rewrite);

/* If the blob is one of those, gives it its new place and returns true. */
bool pack_rewrite_move(const struct pack_rewrite *rewrite, struct blob_name *name);
