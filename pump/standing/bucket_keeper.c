/*
 * Looks after an absent device's packs in a bucket. There is no lease to renew, so it makes requests only
 * around uploads, and once a day. It makes room by deleting dead packs, or else by rewriting the worst.
 */
#include <errno.h>

#include "common/proto/pack_rewrite.h"
#include "pump/standing/keeper_calls.h"

#define LIST_EVERY DAY
#define LOSS_PAUSE_MAX DAY

struct bucket_keeper {
	struct lease_keeper *keeper;
	struct s3 *s3;
	struct pack_folder folder;
	struct pack_set *packs; /* as last listed; NULL if there may have been uploads since */
	int64_t listed_at;
	int64_t loss_pause, resume_at; /* checks fail until then, so that nothing is uploaded */
	struct pack_listing *listing;
	struct pack_rewrite *rewrite;
	GArray *doomed; /* the ids of the packs that it deletes */
	struct timer answer;
};

/* The next round confirms the parts that this changes, and stages what is gone. Returns whether any. */
static bool edit_blobs(struct lease_keeper *keeper, blob_edit_fn edit, void *context)
{
	if (!part_store_edit_blobs(keeper->store->db, keeper->lease, edit, context))
		return false;
	order_store_mark_worked(keeper->store, keeper->lease);
	keeper->wants_review(keeper->context);
	return true;
}

/* Each loss costs uploads. If the bucket only leaves packs out of its listing, they also pass the quota. */
static void pause_after_loss(struct bucket_keeper *bucket)
{
	if (clock_now() - bucket->resume_at > 2 * LIST_EVERY)
		bucket->loss_pause = 0;
	bucket->loss_pause = CLAMP(4 * bucket->loss_pause, SECOND, LOSS_PAUSE_MAX);
	bucket->resume_at = clock_now() + bucket->loss_pause;
}

static enum blob_fate claim(void *packs, struct blob_name *name)
{
	return pack_set_claim(packs, name) ? BLOB_KEPT : BLOB_GONE;
}

/* Counts the live bytes of each pack, and drops the chunks that are in none. */
static void compare_with_parts(struct bucket_keeper *bucket)
{
	pack_set_reset_claims(bucket->packs);
	if (edit_blobs(bucket->keeper, claim, bucket->packs))
		pause_after_loss(bucket);
	bucket->keeper->terms.used = pack_set_bytes(bucket->packs);
}

static void end_check(void *context)
{
	struct bucket_keeper *bucket = context;
	struct lease_keeper *keeper = bucket->keeper;
	if (clock_now() < bucket->resume_at) {
		lease_keeper_finish(keeper, -EIO, "it does not list objects that it has acknowledged");
		return;
	}
	if (keeper->failures)
		keeper->wants_review(keeper->context);
	lease_keeper_finish(keeper, 0, NULL);
}

static void on_listed(void *context, struct pack_set *packs, int error, const char *why)
{
	struct bucket_keeper *bucket = context;
	bucket->listing = NULL;
	bucket->packs = packs;
	bucket->listed_at = clock_now();
	if (!packs) {
		lease_keeper_finish(bucket->keeper, error, why);
		return;
	}
	compare_with_parts(bucket);
	end_check(bucket);
}

void bucket_keeper_check(struct bucket_keeper *bucket)
{
	struct lease_keeper *keeper = bucket->keeper;
	if (bucket->listing)
		return;
	if (bucket->packs && clock_now() - bucket->listed_at < LIST_EVERY) {
		timer_start(&bucket->answer, keeper->loop, 0, end_check, bucket);
		return;
	}
	g_clear_pointer(&bucket->packs, pack_set_free);
	bucket->listing = pack_listing_start(bucket->s3, &bucket->folder, on_listed, bucket);
}

static void end_making_room(struct bucket_keeper *bucket, int error, const char *why)
{
	bucket->keeper->terms.used = pack_set_bytes(bucket->packs);
	if (error)
		g_clear_pointer(&bucket->packs, pack_set_free);
	lease_keeper_finish(bucket->keeper, error, why);
}

static void on_deleted(void *context, const struct s3_result *result)
{
	struct bucket_keeper *bucket = context;
	g_autoptr(GArray) doomed = g_steal_pointer(&bucket->doomed);
	for (guint i = 0; i < doomed->len; i++)
		pack_set_remove(bucket->packs, g_array_index(doomed, uint64_t, i));
	end_making_room(bucket, result->error, result->why);
}

static enum blob_fate move(void *rewrite, struct blob_name *name)
{
	return pack_rewrite_move(rewrite, name) ? BLOB_MOVED : BLOB_KEPT;
}

static void on_rewritten(void *context, int error, const char *why)
{
	struct bucket_keeper *bucket = context;
	if (!error)
		edit_blobs(bucket->keeper, move, bucket->rewrite);
	g_clear_pointer(&bucket->rewrite, pack_rewrite_free);
	end_making_room(bucket, error, why);
}

struct blobs_to_move {
	struct pack_set *chosen;
	GArray *names;
};

static enum blob_fate gather(void *context, struct blob_name *name)
{
	struct blobs_to_move *blobs = context;
	if (pack_set_holds(blobs->chosen, name))
		g_array_append_vals(blobs->names, name, 1);
	return BLOB_KEPT;
}

/* Returns false if no pack has dead bytes, or the parts cannot be read. */
static bool start_rewrite(struct bucket_keeper *bucket)
{
	struct lease_keeper *keeper = bucket->keeper;
	struct rewrite_parts parts = {bucket->s3,	   bucket->folder, bucket->packs,
				      keeper->terms.quota, on_rewritten,   bucket};
	struct blobs_to_move blobs = {.chosen = pack_set_new()};
	if (pack_rewrite_choose(bucket->packs, true, blobs.chosen)) {
		blobs.names = g_array_new(FALSE, FALSE, sizeof(struct blob_name));
		edit_blobs(keeper, gather, &blobs);
		if (db_commit(keeper->store->db))
			g_array_unref(blobs.names);
		else
			bucket->rewrite = pack_rewrite_start(&parts, blobs.names);
	}
	pack_set_free(blobs.chosen);
	return bucket->rewrite;
}

bool bucket_keeper_make_room(struct bucket_keeper *bucket)
{
	static const struct s3_events events = {.done = on_deleted};
	if (!bucket->packs) {
		bucket_keeper_check(bucket);
		return true;
	}
	compare_with_parts(bucket);
	if (db_commit(bucket->keeper->store->db)) /* after a read error, live packs look dead */
		return false;
	g_autoptr(GArray) dead = pack_set_dead(bucket->packs);
	if (!dead->len)
		return start_rewrite(bucket);
	pack_folder_delete(bucket->s3, &bucket->folder, dead, &events, bucket);
	bucket->doomed = g_steal_pointer(&dead);
	return true;
}

void bucket_keeper_expect_uploads(struct bucket_keeper *bucket)
{
	g_clear_pointer(&bucket->packs, pack_set_free);
}

struct bucket_keeper *bucket_keeper_new(struct lease_keeper *keeper, const struct target *target)
{
	struct bucket_keeper *bucket = g_new(struct bucket_keeper, 1);
	*bucket = (struct bucket_keeper){
		.keeper = keeper,
		.s3 = pack_folder_client(&(struct s3_parts){.loop = keeper->loop, .http = keeper->http},
					 target, &keeper->terms.quota),
		.folder = pack_folder_of(target->id, target->key),
	};
	return bucket;
}

void bucket_keeper_free(struct bucket_keeper *bucket)
{
	timer_stop(&bucket->answer);
	g_clear_pointer(&bucket->listing, pack_listing_cancel);
	g_clear_pointer(&bucket->rewrite, pack_rewrite_free);
	g_clear_pointer(&bucket->packs, pack_set_free);
	g_clear_pointer(&bucket->doomed, g_array_unref);
	s3_free(bucket->s3);
	g_free(bucket);
}
