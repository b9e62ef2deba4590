/* The table of locked files, from the mount's start to its end. */
#include "client-proxy/locks/internal.h"
#include "client-proxy/writeback/locked_changes.h"

struct locked_file *locked_file_use(struct locks *locks, uint64_t ino)
{
	struct locked_file *file = g_hash_table_lookup(locks->files, &ino);
	if (!file) {
		file = g_new(struct locked_file, 1);
		*file = (struct locked_file){.ino = ino, .locks = locks};
		g_hash_table_add(locks->files, file);
	}
	return file;
}

static void free_file(void *context)
{
	g_autofree struct locked_file *file = context;
	while (file->holders.length)
		holder_free(file->holders.head->data);
	timer_stop(&file->work);
	timer_stop(&file->poll);
	lock_set_clear(&file->wanted);
}

bool locks_has_owner(struct locks *locks, uint64_t ino, uint64_t owner)
{
	const struct locked_file *file = g_hash_table_lookup(locks->files, &ino);
	const struct holder *holder = file ? holder_find(file, owner, false) : NULL;
	return holder && !lock_set_is_empty(&holder->held);
}

/* A `handle` of 0 matches any. */
static void close_holders(const struct locked_file *file, uint64_t handle)
{
	QUEUE_EACH(each, &file->holders) {
		const struct holder *holder = each->data;
		if ((!handle || holder->handle == handle) && !lock_set_is_empty(&holder->held))
			locks_call(file->locks,
				   &(struct lock_arguments){.ino = file->ino,
							    .owner = holder->owner,
							    .is_flock = holder->is_flock,
							    .lock = UNLOCK_ALL},
				   NULL, NULL);
	}
}

void locks_close(struct locks *locks, uint64_t ino, uint64_t handle)
{
	const struct locked_file *file = g_hash_table_lookup(locks->files, &ino);
	if (file)
		close_holders(file, handle);
}

void locks_close_all(struct locks *locks)
{
	g_autoptr(GList) files = g_hash_table_get_keys(locks->files);
	for (const GList *each = files; each; each = each->next)
		close_holders(each->data, 0);
}

static int has_work(void *key, G_GNUC_UNUSED void *value, G_GNUC_UNUSED void *context)
{
	const struct locked_file *file = key;
	return file->is_busy || file->calls.length;
}

bool locks_are_releasing(const struct locks *locks)
{
	return g_hash_table_find(locks->files, has_work, NULL);
}

bool locks_stop(struct locks *locks)
{
	locks->is_stopped = true;
	g_autoptr(GList) files = g_hash_table_get_keys(locks->files);
	for (const GList *each = files; each; each = each->next)
		locked_file_wake(each->data, true);
	return !locks_are_releasing(locks);
}

static void wake_if_flushing(void *file, G_GNUC_UNUSED void *value, G_GNUC_UNUSED void *context)
{
	if (((struct locked_file *)file)->mark)
		locked_file_wake(file, false);
}

static void on_sender(void *context)
{
	g_hash_table_foreach(((struct locks *)context)->files, wake_if_flushing, NULL);
}

struct locks *locks_new(const struct locks_parts *parts)
{
	struct locks *locks = g_new(struct locks, 1);
	*locks = (struct locks){
		.parts = *parts,
		.files = g_hash_table_new_full(g_int64_hash, g_int64_equal, free_file, NULL),
		.writers = g_ptr_array_new(),
		.lineages = g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)g_array_unref),
	};
	locked_changes_watch(parts->log, holders_note_change, locks);
	sender_watch(parts->sender, on_sender, locks);
	reclaim_start(locks);
	return locks;
}

void locks_free(struct locks *locks)
{
	reclaim_stop(locks);
	sender_unwatch(locks->parts.sender, locks);
	locked_changes_watch(locks->parts.log, NULL, NULL);
	g_hash_table_unref(locks->files);
	g_ptr_array_unref(locks->writers);
	g_hash_table_unref(locks->lineages);
	g_free(locks);
}
