/*
 * The objects of one lease in a bucket. They lie in a folder that is named for the lease's random id, and
 * each name ends in a MAC under the lease's key. So nothing here lists or deletes an object that was made by
 * anyone else, even one inside that folder. Use it on the loop's thread.
 */
#pragma once

#include "common/proto/pack_set.h"
#include "common/proto/staging_protocol.h"
#include "common/s3/client.h"

#define PACK_FOLDER_FORMAT "stagefs1" /* begins the folder's name, and gives the version of what is in it */

struct pack_folder {
	uint8_t id[SURROGATE_ID_SIZE], key[SURROGATE_KEY_SIZE];
};

struct pack_folder pack_folder_random(void);
struct pack_folder pack_folder_of(const uint8_t id[SURROGATE_ID_SIZE], const uint8_t key[SURROGATE_KEY_SIZE]);

/* An object's key, relative to the location's prefix. */
struct pack_key {
	char text[96];
};
struct pack_key pack_folder_key(const struct pack_folder *folder, uint64_t pack);

/* Makes a client for a target that is a bucket, and returns its quota in *quota unless that is NULL. */
struct s3 *pack_folder_client(const struct s3_parts *parts, const struct target *target, uint64_t *quota);

/* The cheapest call that shows whether the bucket answers and takes the credentials. */
struct s3_call *pack_folder_ping(struct s3 *s3, const struct pack_folder *folder, int64_t finish_within,
				 const struct s3_events *events, void *context);

/* Deletes the packs whose ids are in the array, which is not empty. */
struct s3_call *pack_folder_delete(struct s3 *s3, const struct pack_folder *folder, const GArray *ids,
				   const struct s3_events *events, void *context);

/* A listing of the folder's packs. It has a deadline, so a server cannot make it endless. */
struct pack_listing;

/* Takes `packs`, which is NULL after an error. The listing is already freed. */
typedef void (*pack_listing_fn)(void *context, struct pack_set *packs, int error, const char *why);

struct pack_listing *pack_listing_start(struct s3 *s3, const struct pack_folder *folder, pack_listing_fn done,
					void *context);
void pack_listing_cancel(struct pack_listing *listing);
