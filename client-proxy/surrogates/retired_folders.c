#include "client-proxy/surrogates/retired_folders.h"

#include <errno.h>

#include "common/base/log.h"

#define QUIET_AFTER (15 * SECOND) /* a link that is silent for this long is known to be down */
#define RETRY_MAX HOUR
#define GIVEN_UP_AFTER (30 * DAY)

enum { ROUNDS_MAX = 4 };

struct retired_folder {
	struct retired_folders *folders;
	struct pack_folder folder;
	uint64_t lease;
	char *url;
	struct bucket *bucket;
	int64_t retired;  /* wall-clock time */
	int64_t quiet_at; /* from then on, nothing can arrive in it; INT64_MAX while that is unknown */
	int64_t retry_at;
	unsigned failures;
	char *trouble;	 /* of the last sweep, or NULL */
	bool is_swept;	 /* it was found empty */
	bool is_done;	 /* and that was after `quiet_at` */
	unsigned rounds; /* of listing and deleting in the sweep under way; 0 if there is none */
	int64_t listed_at;
	struct pack_listing *listing;
};

struct retired_folders {
	struct pool_parts parts;
	task_fn changed;
	void *context;
	struct http *http;
	GPtrArray *all;
	struct timer due;
};

static void start_round(struct retired_folder *retired);

static void save_row(struct db *db, const struct bucket_config *config, const struct pack_folder *folder,
		     int64_t when)
{
	g_autoptr(GByteArray) bytes = bucket_config_encode(config);
	db_run(db, "REPLACE INTO retired_folders VALUES(?, ?, ?, ?)", "bbbi", folder->id, sizeof folder->id,
	       folder->key, sizeof folder->key, bytes->data, (size_t)bytes->len, when);
}

static void save(void *context)
{
	const struct retired_folder *retired = context;
	save_row(retired->folders->parts.db, &retired->bucket->config, &retired->folder, retired->retired);
}

int retired_folders_record(struct retired_folders *folders, const struct bucket_config *config,
			   const struct pack_folder *folder)
{
	save_row(folders->parts.db, config, folder, clock_wall());
	return db_commit(folders->parts.db);
}

void retired_folders_erase(struct retired_folders *folders, const struct pack_folder *folder)
{
	db_run(folders->parts.db, "DELETE FROM retired_folders WHERE id = ?", "b", folder->id,
	       sizeof folder->id);
}

static void end_sweep(struct retired_folder *retired, int error, const char *why)
{
	retired->rounds = 0;
	g_clear_pointer(&retired->trouble, g_free);
	if (!error || error == -ENXIO) {
		retired->is_swept = true;
		retired->is_done = retired->listed_at >= retired->quiet_at;
	} else {
		if (!retired->failures)
			log_line("cannot delete this mount's objects in %s yet: %s", retired->url, why);
		retired->trouble = g_strdup(why);
		retired->retry_at = clock_now() + MIN(5 * SECOND << MIN(retired->failures, 16), RETRY_MAX);
		retired->failures++;
		retired->is_done = clock_wall() - retired->retired > GIVEN_UP_AFTER;
		bucket_note_failure(retired->bucket, error);
	}
	retired->folders->changed(retired->folders->context);
}

static void on_deleted(void *context, const struct s3_result *result)
{
	if (result->error)
		end_sweep(context, result->error, result->why);
	else
		start_round(context);
}

static void on_listed(void *context, struct pack_set *packs, int error, const char *why)
{
	static const struct s3_events events = {.done = on_deleted};
	struct retired_folder *retired = context;
	retired->listing = NULL;
	g_autoptr(GArray) ids = packs ? pack_set_dead(packs) : NULL;
	g_clear_pointer(&packs, pack_set_free);
	if (!ids || !ids->len)
		end_sweep(retired, error, why);
	else if (retired->rounds == ROUNDS_MAX)
		end_sweep(retired, -EIO, "it still lists objects that it says it has deleted");
	else
		pack_folder_delete(retired->bucket->s3, &retired->folder, ids, &events, retired);
}

static void start_round(struct retired_folder *retired)
{
	retired->rounds++;
	retired->listed_at = clock_now();
	retired->listing = pack_listing_start(retired->bucket->s3, &retired->folder, on_listed, retired);
}

static void review_one(struct retired_folder *retired, bool has_orders)
{
	struct retired_folders *folders = retired->folders;
	int64_t now = clock_now();
	if (has_orders || !link_is_up(folders->parts.link))
		retired->quiet_at = INT64_MAX;
	else if (retired->quiet_at == INT64_MAX)
		retired->quiet_at = now + QUIET_AFTER;
	int64_t due = MAX(retired->is_swept ? retired->quiet_at : 0, retired->retry_at);
	if (retired->rounds || has_orders || due == INT64_MAX)
		return;
	if (due <= now)
		start_round(retired);
	else
		timer_within(&folders->due, folders->parts.loop, due - now, folders->changed,
			     folders->context);
}

void retired_folders_review(struct retired_folders *folders,
			    bool (*has_orders)(const void *orders, uint64_t lease), const void *orders)
{
	for (guint i = folders->all->len; i-- > 0;) {
		struct retired_folder *retired = folders->all->pdata[i];
		if (!retired->is_done) {
			review_one(retired, has_orders(orders, retired->lease));
			continue;
		}
		retired_folders_erase(folders, &retired->folder);
		g_ptr_array_remove_index(folders->all, i);
	}
}

enum removal retired_folders_state(const struct retired_folders *folders, const char *url, const char **why)
{
	enum removal state = REMOVAL_DONE;
	for (guint i = 0; i < folders->all->len; i++) {
		const struct retired_folder *retired = folders->all->pdata[i];
		if (retired->is_swept || !g_str_equal(retired->url, url))
			continue;
		if (!retired->trouble)
			return REMOVAL_UNDER_WAY;
		*why = retired->trouble;
		state = REMOVAL_FAILED;
	}
	return state;
}

bool retired_folders_retry(struct retired_folders *folders, const char *url,
			   const struct bucket_config *config)
{
	bool any = false;
	for (guint i = 0; i < folders->all->len; i++) {
		struct retired_folder *retired = folders->all->pdata[i];
		if (!retired->trouble || !g_str_equal(retired->url, url))
			continue;
		any = true;
		if (config && bucket_is_at(retired->bucket, config))
			bucket_configure(retired->bucket, config);
		g_clear_pointer(&retired->trouble, g_free);
		retired->retry_at = 0;
		folders->changed(folders->context);
	}
	return any;
}

static struct retired_folder *add(struct retired_folders *folders, const struct bucket_config *config,
				  const struct pack_folder *folder, int64_t when)
{
	struct retired_folder *retired = g_new(struct retired_folder, 1);
	struct bucket_host host = {folders->parts.loop, folders->parts.workers, folders->http, save,
				   .context = retired};
	*retired = (struct retired_folder){.folders = folders,
					   .folder = *folder,
					   .url = s3_location_url(&config->access.location),
					   .bucket = bucket_new(&host, config),
					   .retired = when,
					   .quiet_at = INT64_MAX};
	g_ptr_array_add(folders->all, retired);
	return retired;
}

void retired_folders_add(struct retired_folders *folders, const struct bucket_config *config,
			 const struct pack_folder *folder, uint64_t lease)
{
	struct retired_folder *retired = add(folders, config, folder, clock_wall());
	retired->lease = lease;
	save(retired);
	folders->changed(folders->context);
}

static void free_folder(void *context)
{
	struct retired_folder *retired = context;
	g_clear_pointer(&retired->listing, pack_listing_cancel);
	bucket_free(retired->bucket);
	g_free(retired->url);
	g_free(retired->trouble);
	g_free(retired);
}

struct retired_folders *retired_folders_new(const struct pool_parts *parts, task_fn changed, void *context)
{
	struct retired_folders *folders = g_new(struct retired_folders, 1);
	*folders = (struct retired_folders){*parts, changed, context, http_new(parts->loop, REACH_LOOPBACK),
					    .all = g_ptr_array_new_with_free_func(free_folder)};
	DB_EACH(row, parts->db, "SELECT id, key, config, retired FROM retired_folders", "") {
		size_t id_size, key_size, size;
		const uint8_t *id = db_column_blob(row, 0, &id_size),
			      *key = db_column_blob(row, 1, &key_size),
			      *bytes = db_column_blob(row, 2, &size);
		auto_bucket_config config = {0};
		if (id_size != SURROGATE_ID_SIZE || key_size != SURROGATE_KEY_SIZE ||
		    !bucket_config_decode(&config, bytes, size))
			continue;
		struct pack_folder folder = pack_folder_of(id, key);
		add(folders, &config, &folder, db_column_int(row, 3));
	}
	return folders;
}

void retired_folders_free(struct retired_folders *folders)
{
	timer_stop(&folders->due);
	g_ptr_array_unref(folders->all);
	http_free(folders->http);
	g_free(folders);
}
