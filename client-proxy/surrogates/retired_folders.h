/*
 * Empties the folders of bucket leases that have ended. Unlike a stagefs-surrogate, a bucket forgets nothing
 * by itself.
 *
 * A folder is swept at once, and again when the pump can no longer be uploading to it. Until then it stays in
 * the table `retired_folders`, so a later mount finishes the job. Call it on the event loop.
 */
#pragma once

#include "client-proxy/surrogates/bucket.h"
#include "client-proxy/surrogates/pool.h"

/* `config` is from bucket_config_encode. `retired` is wall-clock time. */
#define RETIRED_FOLDERS_SCHEMA "CREATE TABLE retired_folders(id PRIMARY KEY, key, config, retired);"

struct retired_folders;

/* `changed` should start a timer that calls retired_folders_review. */
struct retired_folders *retired_folders_new(const struct pool_parts *parts, task_fn changed, void *context);
void retired_folders_free(struct retired_folders *folders);

/* `lease` is the number under which orders may still be in flight, or 0. */
void retired_folders_add(struct retired_folders *folders, const struct bucket_config *config,
			 const struct pack_folder *folder, uint64_t lease);

/*
 * Commits a row for a folder that is still in use, so that the next mount empties it if this one is killed.
 * Follow it with retired_folders_add, or with retired_folders_erase if the folder is empty.
 */
int retired_folders_record(struct retired_folders *folders, const struct bucket_config *config,
			   const struct pack_folder *folder);
void retired_folders_erase(struct retired_folders *folders, const struct pack_folder *folder);

/* Starts the sweeps that are due. */
void retired_folders_review(struct retired_folders *folders,
			    bool (*has_orders)(const void *orders, uint64_t lease), const void *orders);

/* Implements pool_removal, for a canonical URL. */
enum removal retired_folders_state(const struct retired_folders *folders, const char *url, const char **why);

/* Has the URL's folders swept again now, with `config` unless that is NULL. Returns whether there is any. */
bool retired_folders_retry(struct retired_folders *folders, const char *url,
			   const struct bucket_config *config);
