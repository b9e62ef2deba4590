/* Who holds which locks on this mount, and which changes are made under them. */
#include <sodium.h>
#include <string.h>

#include "client-proxy/locks/internal.h"
#include "client-proxy/writeback/locked_changes.h"

#define LINEAGE_LIFETIME SECOND
enum { ANCESTORS_MAX = 64 };

static int status_field(const char *status, const char *field)
{
	const char *line = strstr(status, field);
	return line ? (int)g_ascii_strtoll(line + strlen(field), NULL, 10) : 0;
}

/* The thread's process and that one's ancestors, as far as /proc shows them. The array is borrowed. */
static const GArray *lineage_of(struct locks *locks, int thread)
{
	if (clock_now() - locks->lineages_read > LINEAGE_LIFETIME) {
		g_hash_table_remove_all(locks->lineages);
		locks->lineages_read = clock_now();
	}
	GArray *lineage = g_hash_table_lookup(locks->lineages, GINT_TO_POINTER(thread));
	if (lineage)
		return lineage;
	lineage = g_array_new(false, false, sizeof(int));
	g_hash_table_insert(locks->lineages, GINT_TO_POINTER(thread), lineage);
	for (int next = thread; next && lineage->len < ANCESTORS_MAX;) {
		g_autofree char *path = g_strdup_printf("/proc/%d/status", next), *status = NULL;
		if (!g_file_get_contents(path, &status, NULL, NULL))
			break;
		g_array_append_vals(lineage, &(int){status_field(status, "\nTgid:")}, 1);
		next = status_field(status, "\nPPid:");
	}
	return lineage;
}

static int process_of(struct locks *locks, int thread)
{
	const GArray *lineage = lineage_of(locks, thread);
	return lineage->len ? g_array_index(lineage, int, 0) : 0;
}

struct holder *holder_find(const struct locked_file *file, uint64_t owner, bool is_flock)
{
	QUEUE_EACH(each, &file->holders) {
		struct holder *holder = each->data;
		if (holder->owner == owner && holder->is_flock == is_flock)
			return holder;
	}
	return NULL;
}

struct holder *holder_new(struct locked_file *file, const struct lock_arguments *arguments)
{
	struct holder *holder = g_new(struct holder, 1);
	*holder = (struct holder){
		.file = file,
		.owner = arguments->owner,
		.is_flock = arguments->is_flock,
		.processes = {process_of(file->locks, arguments->thread),
			      process_of(file->locks, arguments->opener)},
		.held = lock_set_new(),
		.on_desktop = lock_set_new(),
		.changed = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL),
	};
	randombytes_buf(&holder->id, sizeof holder->id);
	holder->id |= 2; /* never HELLO_FEATURES_MARK */
	g_queue_push_tail(&file->holders, holder);
	return holder;
}

void holder_free(struct holder *holder)
{
	if (holder->is_lost)
		locked_changes_count_lost_holders(holder->file->locks->parts.log, -1);
	g_ptr_array_remove_fast(holder->file->locks->writers, holder);
	g_queue_remove(&holder->file->holders, holder);
	lock_set_clear(&holder->held);
	lock_set_clear(&holder->on_desktop);
	g_hash_table_unref(holder->changed);
	g_free(holder);
}

void holder_apply(struct holder *holder, struct lock lock)
{
	GPtrArray *writers = holder->file->locks->writers;
	lock_set_apply(&holder->held, lock);
	g_ptr_array_remove_fast(writers, holder);
	if (holder->held.exclusive->len)
		g_ptr_array_add(writers, holder);
}

bool holder_has_surplus(const struct holder *holder)
{
	return holder->is_local || holder->is_lost ? !lock_set_is_empty(&holder->on_desktop)
						   : !lock_set_equal(&holder->on_desktop, &holder->held);
}

struct lock_outcome holders_conflict(const struct locked_file *file, const struct lock_arguments *arguments)
{
	QUEUE_EACH(each, &file->holders) {
		const struct holder *other = each->data;
		struct lock conflict = lock_set_conflict(&other->held, arguments->lock);
		if (conflict.type && other->is_flock == arguments->is_flock &&
		    other->owner != arguments->owner)
			return (struct lock_outcome){0, conflict, other->processes[0]};
	}
	return (struct lock_outcome){0};
}

/* A shell may open a file for flock(1) to lock, and then have other children do the work. */
static bool is_acting_for(const struct holder *holder, const GArray *lineage)
{
	for (guint i = 0; i < lineage->len; i++)
		if (g_array_index(lineage, int, i) == holder->processes[0] ||
		    g_array_index(lineage, int, i) == holder->processes[1])
			return true;
	return false;
}

void holders_note_change(void *context, uint64_t ino)
{
	struct locks *locks = context;
	if (!locks->writers->len)
		return;
	const GArray *lineage = lineage_of(locks, locks->parts.caller(locks->parts.kernel));
	for (guint i = 0; i < locks->writers->len; i++) {
		struct holder *holder = locks->writers->pdata[i];
		if (holder->is_local || (holder->file->ino != ino && !is_acting_for(holder, lineage)))
			continue;
		locked_changes_add(locks->parts.log, ino);
		if (holder->is_lost)
			locked_changes_lose(locks->parts.log, ino);
		else if (!g_hash_table_contains(holder->changed, &ino))
			g_hash_table_add(holder->changed, g_memdup2(&ino, sizeof ino));
		if (holder->is_unconfirmed && !holder->has_kept_file)
			locked_file_wake(holder->file, false);
	}
}
