/*
 * Decides which folders the background crawl may list, so that a huge export does not fill the laptop's disk.
 * It explores until the mirror has listing.limit nodes. Past that it lists only what is wanted: the trees of
 * pins and roles, and folders that an unsent change needs. Call it on the loop's thread.
 */
#pragma once

#include "client-proxy/metadata/mirror.h"
#include "common/base/loop.h"

enum wanted_by { WANTED_BY_PINS, WANTED_BY_ROLES, WANTED_BY_COUNT };

struct listing_budget;

/* Calls `wants_more` when a folder that was not admitted may now be wanted. */
struct listing_budget *listing_budget_new(struct db *db, struct mirror *mirror, task_fn wants_more,
					  void *context);
void listing_budget_free(struct listing_budget *budget);

/* How many nodes the mirror has, counted at most once a minute and estimated in between. */
uint64_t listing_budget_used(struct listing_budget *budget);

/* Replaces one owner's trees. `paths` ends in NULL. */
void listing_budget_want_trees(struct listing_budget *budget, enum wanted_by owner, const char *const *paths);

/* Wants one folder, until listing_budget_forget_folders. */
void listing_budget_want_folder(struct listing_budget *budget, uint64_t folder);
void listing_budget_forget_folders(struct listing_budget *budget);

/*
 * While `has_unsent`, a folder that appears in a listed one is wanted, with its subfolders. Otherwise a move
 * into it would look like a removal.
 */
void listing_budget_set_sender(struct listing_budget *budget, bool (*has_unsent)(void *context),
			       void *context);

/*
 * Whether to list a folder for the first time, if `room` more nodes fit. A folder's size on the desktop hints
 * at its number of entries, which is added to *expected.
 */
bool listing_budget_admits(const struct listing_budget *budget, uint64_t folder, uint64_t room,
			   uint64_t *expected);
