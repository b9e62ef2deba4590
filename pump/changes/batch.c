#include "pump/changes/batch.h"

#include <string.h>

#include "common/log.h"
#include "pump/changes/apply.h"
#include "pump/counters.h"

enum { CHANGES_MOST = 256, BYTES_MOST = 4 * 1024 * 1024 };

struct batch {
	struct workshop *shop;
	struct peer *peer;
	bool read_only;
	const atomic_bool *cancelled;
	bool halted; /* by a stale change */
	int error;

	GQueue gathered;
	uint64_t bytes;
	GHashTable *paths, *folders; /* that the gathered changes name, and all those above them */
	GArray *forgotten;
	GQueue synced; /* in the export, but not yet known to be by the journal on disk */
};

struct batch *batch_new(struct workshop *shop, struct peer *peer, bool read_only,
			const atomic_bool *cancelled)
{
	struct batch *batch = g_new(struct batch, 1);
	*batch = (struct batch){
		.shop = shop,
		.peer = peer,
		.read_only = read_only,
		.cancelled = cancelled,
		.paths = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
		.folders = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
		.forgotten = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
	};
	return batch;
}

void batch_free(struct batch *batch)
{
	g_queue_clear_full(&batch->synced, (GDestroyNotify)intent_free);
	g_hash_table_unref(batch->paths);
	g_hash_table_unref(batch->folders);
	g_array_unref(batch->forgotten);
	g_free(batch);
}

static void dispose(struct intent *intent)
{
	g_clear_pointer(&intent->upload, upload_discard);
	intent_free(intent);
}

/* Takes the intent. */
static void turn_down(struct batch *batch, struct intent *intent, int error)
{
	enum failure failure = error == -ESTALE	     ? FAILED_STALE
			       : error == -ECANCELED ? FAILED_SKIPPED
						     : FAILED_REFUSED;
	GByteArray *message = tunnel_message(MSG_FAILED, 0);
	wire_put_u64(message, intent->change.id);
	wire_put_u8(message, failure);
	wire_put_u32(message, -error);
	peer_post(batch->peer, LANE_NAMES, message);
	counter_add(COUNT_FAILED, 1);
	log_debug("change %" G_GUINT64_FORMAT " (%s, %s) failed: %s", intent->change.id,
		  intent->change.from.path, intent->change.to.path, g_strerror(-error));
	dispose(intent);
}

static int sync_journal(struct batch *batch)
{
	int error = journal_sync(batch->shop->journal);
	if (error || !batch->synced.length)
		return error;
	GByteArray *message = tunnel_message(MSG_DURABLE, 0);
	for (struct intent *intent; (intent = g_queue_pop_head(&batch->synced)); dispose(intent))
		wire_put_u64(message, intent->change.id);
	peer_post(batch->peer, LANE_NAMES, message);
	return 0;
}

static void withdraw_gathered(struct batch *batch)
{
	for (GList *each = batch->gathered.head; each; each = each->next)
		journal_withdraw(batch->shop->journal, each->data);
}

static int journal_gathered(struct batch *batch)
{
	for (GList *each = batch->gathered.head; each; each = each->next)
		journal_add(batch->shop->journal, each->data);
	int error = sync_journal(batch);
	if (error)
		withdraw_gathered(batch);
	if (error != -ENOSPC)
		return error;
	while (batch->gathered.length)
		turn_down(batch, g_queue_pop_head(&batch->gathered), error);
	return 0;
}

/* The client hears of a failure only once no recovery could take the change up again. */
static int fail_first(struct batch *batch, int cause)
{
	batch->halted = cause == -ESTALE;
	if (batch->halted)
		withdraw_gathered(batch);
	else
		journal_withdraw(batch->shop->journal, batch->gathered.head->data);
	int error = sync_journal(batch);
	if (error)
		return error;
	turn_down(batch, g_queue_pop_head(&batch->gathered), cause);
	while (batch->halted && batch->gathered.length)
		turn_down(batch, g_queue_pop_head(&batch->gathered), -ECANCELED);
	return 0;
}

static int apply_gathered(struct batch *batch, GQueue *applied)
{
	int error = 0;
	while (!error && batch->gathered.length && !*batch->cancelled) {
		int outcome = apply_change(batch->shop, batch->gathered.head->data);
		if (!outcome)
			g_queue_push_tail(applied, g_queue_pop_head(&batch->gathered));
		else if (outcome == -EHOSTDOWN || journal_error(batch->shop->journal))
			error = outcome;
		else
			error = fail_first(batch, outcome);
	}
	counter_add(COUNT_APPLIED, applied->length);
	return error;
}

/* After an error the intents stay in the journal, for the next connection to recover. */
static int commit_gathered(struct batch *batch)
{
	GQueue applied = G_QUEUE_INIT;
	int error = journal_gathered(batch);
	if (!error)
		error = apply_gathered(batch, &applied);
	int sync_error = dirty_sync(&batch->shop->dirty);
	if (sync_error)
		journal_set_doubt(batch->shop->journal, true);
	if (error || sync_error) {
		g_queue_clear_full(&applied, (GDestroyNotify)intent_free);
		return error ? error : sync_error;
	}
	journal_retire(batch->shop->journal);
	while (applied.length)
		g_queue_push_tail(&batch->synced, g_queue_pop_head(&applied));
	return 0;
}

static void run(struct batch *batch)
{
	if (batch->gathered.length && !batch->error && !*batch->cancelled)
		batch->error = commit_gathered(batch);
	g_queue_clear_full(&batch->gathered, (GDestroyNotify)intent_free);
	g_hash_table_remove_all(batch->paths);
	g_hash_table_remove_all(batch->folders);
	batch->bytes = 0;
	for (guint i = 0; !batch->error && i < batch->forgotten->len; i++)
		journal_forget(batch->shop->journal, g_array_index(batch->forgotten, uint64_t, i));
	g_array_set_size(batch->forgotten, 0);
}

static size_t paths_of(const struct change *change, const char *paths[2])
{
	size_t count = 0;
	if (change->kind != CHANGE_CREATE)
		paths[count++] = change->from.path;
	if (change->kind == CHANGE_CREATE || change->kind == CHANGE_LINK || change->kind == CHANGE_RENAME)
		paths[count++] = change->to.path;
	return count;
}

/* No change may cover the traces of an earlier one in its batch, since recovery goes by them. */
static bool can_join(const struct batch *batch, const struct change *change)
{
	const char *paths[2];
	if (batch->gathered.length == CHANGES_MOST || batch->bytes > BYTES_MOST ||
	    change->flags & CHANGE_RESTART ||
	    (change->kind == CHANGE_RENAME && g_hash_table_contains(batch->folders, change->from.path)))
		return false;
	for (size_t i = paths_of(change, paths); i--;)
		if (g_hash_table_contains(batch->paths, paths[i]))
			return false;
	for (GList *each = batch->gathered.head; each; each = each->next) {
		uint64_t id = ((const struct intent *)each->data)->change.id;
		if (id == change->id || id == change->subject.after || id == change->victim.after)
			return false;
	}
	return true;
}

static void gather(struct batch *batch, struct intent *intent)
{
	const char *paths[2];
	for (size_t i = paths_of(&intent->change, paths); i--;) {
		g_hash_table_add(batch->paths, g_strdup(paths[i]));
		for (const char *end = strrchr(paths[i], '/'); end;
		     end = memrchr(paths[i], '/', end - paths[i]))
			if (!g_hash_table_add(batch->folders, g_strndup(paths[i], end - paths[i])))
				break;
	}
	batch->bytes += intent->change.data_size + g_bytes_get_size(intent->body);
	g_queue_push_tail(&batch->gathered, intent);
}

/* What can be held against a change without a look at the export. */
static int screen(struct batch *batch, struct intent *intent)
{
	const struct change *change = &intent->change;
	if (batch->read_only)
		return -EROFS;
	if (journal_remembered(batch->shop->journal) >= REMEMBERED_MOST)
		return -EDQUOT;
	if (!change->data_size) {
		g_clear_pointer(&intent->upload, upload_discard);
		return 0;
	}
	const struct upload *upload = intent->upload;
	if (upload && upload->error && upload->error != -ENODATA)
		return upload->error;
	if (!upload || upload->error || upload->size != change->data_size)
		return -ECANCELED;
	if (upload->end > change->size)
		return -EINVAL;
	return change->kind == CHANGE_STORE ? upload_sync(upload) : 0;
}

static void answer_again(struct batch *batch, struct intent *intent, GBytes *bytes)
{
	struct result result = result_from(bytes);
	names_lock(batch->shop->names);
	names_tell_applied(batch->shop->names, batch->shop->device, &result);
	names_unlock(batch->shop->names);
	g_queue_push_tail(&batch->synced, intent);
}

void batch_add(struct batch *batch, struct intent *intent)
{
	int objection = batch->halted && !(intent->change.flags & CHANGE_RESTART) ? -ECANCELED
										  : screen(batch, intent);
	if (objection || !can_join(batch, &intent->change))
		run(batch);
	g_autoptr(GBytes) result = journal_result(batch->shop->journal, intent->change.id);
	if (result)
		run(batch);
	if (intent->change.flags & CHANGE_RESTART)
		batch->halted = false;
	if (batch->error || *batch->cancelled)
		intent_free(intent);
	else if (result)
		answer_again(batch, intent, result);
	else if (batch->halted || objection)
		turn_down(batch, intent, batch->halted ? -ECANCELED : objection);
	else
		gather(batch, intent);
}

void batch_forget(struct batch *batch, uint64_t change)
{
	g_array_append_val(batch->forgotten, change);
}

int batch_finish(struct batch *batch)
{
	run(batch);
	if (!batch->error && batch->synced.length)
		batch->error = sync_journal(batch);
	else
		journal_commit(batch->shop->journal);
	return batch->error;
}
