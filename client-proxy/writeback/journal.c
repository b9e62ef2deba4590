#include "client-proxy/writeback/journal.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "client-proxy/writeback/op_rows.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/observers.h"
#include "common/base/workers.h"

#define SYNC_DELAY (2 * SECOND)
#define BATCH_DELAY_MIN (20 * MILLISECOND)
#define BATCH_DELAY_MAX (250 * MILLISECOND)
#define BATCH_DELAY_PER_ROW (2 * MILLISECOND)
enum { FILES_AT_ONCE = 128 };

/* What has happened in one generation. */
struct generation {
	int64_t number;
	GHashTable *written; /* paths of data files */
	GArray *retired;     /* struct dead_space */
	struct observers waiters;
	unsigned rows_written;
	bool sendable;
	bool data_failed, rows_failed; /* which step of the sync failed */
	int error;
};

struct journal {
	struct loop *loop;
	struct db *db;
	const char *folder;
	struct segments *segments;
	char *log_path; /* SQLite's */
	struct workers *worker;
	struct journal_events events;
	struct generation *open, *syncing;
	int64_t last_sendable, last_row;
	int64_t last_started; /* when the last sync began */
	unsigned last_rows;   /* how many rows it covered */
	int error;
	bool overdue; /* the timer fired during a sync */
	struct timer timer;
};

static struct generation *generation_new(int64_t number)
{
	struct generation *generation = g_new(struct generation, 1);
	*generation = (struct generation){
		.number = number,
		.written = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
		.retired = g_array_new(false, false, sizeof(struct dead_space)),
	};
	return generation;
}

static void generation_free(struct generation *generation)
{
	g_hash_table_unref(generation->written);
	for (unsigned i = 0; i < generation->retired->len; i++)
		g_free(g_array_index(generation->retired, struct dead_space, i).path);
	g_array_unref(generation->retired);
	observers_clear(&generation->waiters);
	g_free(generation);
}

/* A file that is missing is reported when its op is read or sent. */
static void sync_data(void *context)
{
	struct journal *journal = context;
	struct generation *generation = journal->syncing;
	unsigned total;
	g_autofree const char **paths =
		(const char **)g_hash_table_get_keys_as_array(generation->written, &total);
	paths[total++] = journal->folder;
	for (unsigned next = 0; next < total && !generation->error;) {
		int fds[FILES_AT_ONCE], count = 0;
		for (; next < total && count < FILES_AT_ONCE; next++) {
			fds[count] = open(paths[next], O_RDONLY | O_CLOEXEC);
			if (fds[count] >= 0)
				count++;
			else if (errno != ENOENT)
				generation->error = -errno;
		}
		if (!generation->error && (generation->error = sync_files(fds, count)))
			generation->data_failed = true;
		while (count--)
			close(fds[count]);
	}
}

static void sync_rows(void *context)
{
	struct journal *journal = context;
	struct generation *generation = journal->syncing;
	if (!generation->error && (generation->error = db_sync(journal->db)))
		generation->rows_failed = true;
	for (unsigned i = 0; !generation->error && i < generation->retired->len; i++)
		dead_space_reclaim(&g_array_index(generation->retired, struct dead_space, i));
}

/* Linux marks pages clean after a failed writeback, so they must be dirtied again before the next sync. */
static void write_again(const char *path)
{
	auto_fd fd = open(path, O_RDWR | O_CLOEXEC);
	g_autofree void *bytes = g_malloc(CHUNK_SIZE);
	ssize_t size;
	for (off_t at = 0; (at = lseek(fd, at, SEEK_DATA)) >= 0; at += size) {
		size = read_at(fd, bytes, CLAMP(lseek(fd, at, SEEK_HOLE) - at, 0, CHUNK_SIZE), at);
		if (size <= 0 || write_at(fd, bytes, size, at))
			return;
	}
}

/*
 * Moves a failed generation's work to the open one. Runs on the loop, so that nothing else writes the files.
 */
static void carry_over(struct journal *journal, struct generation *failed)
{
	struct generation *open = journal->open;
	GHashTableIter each;
	char *path;
	for (g_hash_table_iter_init(&each, failed->written);
	     g_hash_table_iter_next(&each, (void **)&path, NULL);) {
		if (failed->data_failed)
			write_again(path);
		g_hash_table_add(open->written, g_strdup(path));
	}
	if (failed->rows_failed)
		write_again(journal->log_path);
	g_array_append_vals(open->retired, failed->retired->data, failed->retired->len);
	g_array_set_size(failed->retired, 0);
}

static void start_sync(void *context);

static void end_sync(void *context)
{
	struct journal *journal = context;
	struct generation *generation = g_steal_pointer(&journal->syncing);
	if (generation->error && generation->error != journal->error)
		log_line("cannot make unsent changes durable: %s", g_strerror(-generation->error));
	journal->error = generation->error;
	if (generation->error) {
		carry_over(journal, generation);
		timer_within(&journal->timer, journal->loop, SYNC_DELAY, start_sync, journal);
	} else if (generation->sendable) {
		journal->last_sendable = generation->number;
	}
	if (journal->overdue)
		timer_start(&journal->timer, journal->loop, 0, start_sync, journal);
	OBSERVERS_EACH(each, &generation->waiters)
		((synced_fn)each.call)(each.context, generation->error);
	generation_free(generation);
	journal->events.synced(journal->events.context);
}

static void commit_generation(void *context)
{
	struct journal *journal = context;
	struct generation *generation = journal->syncing;
	if (!generation->error) {
		db_run(journal->db, "DELETE FROM ops WHERE died > 0 AND died <= ?", "i", generation->number);
		state_set(journal->db, "safe generation", generation->number);
		if (generation->sendable)
			state_set(journal->db, "cleared generation", generation->number);
		generation->error = db_commit(journal->db);
	}
	workers_run(journal->worker, sync_rows, end_sync, journal);
}

static void start_sync(void *context)
{
	struct journal *journal = context;
	journal->overdue = journal->syncing;
	if (journal->syncing)
		return;
	journal->open->sendable = journal->events.syncing(journal->events.context);
	journal->last_started = clock_now();
	journal->last_rows = journal->open->rows_written;
	segments_collect(journal->segments, journal->open->retired);
	journal->syncing = journal->open;
	journal->open = generation_new(journal->syncing->number + 1);
	if (g_hash_table_size(journal->syncing->written))
		workers_run(journal->worker, sync_data, commit_generation, journal);
	else
		commit_generation(journal);
}

void journal_sync_within(struct journal *journal, int64_t delay)
{
	timer_within(&journal->timer, journal->loop, delay, start_sync, journal);
}

int64_t journal_batch_delay(const struct journal *journal)
{
	int64_t pause = MIN(journal->last_rows * BATCH_DELAY_PER_ROW, BATCH_DELAY_MAX);
	return MAX(journal->last_started + pause - clock_now(), BATCH_DELAY_MIN);
}

void journal_sync(struct journal *journal, synced_fn done, void *context)
{
	observers_add(&journal->open->waiters, (observer_fn)done, context);
	journal_sync_within(journal, 0);
}

void journal_erase(struct journal *journal, struct op *op)
{
	if (op->row && op->generation == journal->open->number)
		db_run(journal->db, "DELETE FROM ops WHERE row = ?", "i", op->row);
	else if (op->row)
		db_run(journal->db, "UPDATE ops SET died = ? WHERE row = ?", "ii", journal->open->number,
		       op->row);
	op->row = 0;
	journal_sync_within(journal, SYNC_DELAY);
}

static void note_data(struct journal *journal, const struct op *op)
{
	const char *path = op->extents ? extents_path(op->extents) : NULL;
	if (path && !g_hash_table_contains(journal->open->written, path))
		g_hash_table_add(journal->open->written, g_strdup(path));
}

void journal_write(struct journal *journal, struct op *op)
{
	journal_erase(journal, op);
	op->row = ++journal->last_row;
	op->generation = journal->open->number;
	journal->open->rows_written++;
	op_row_insert(journal->db, op);
	note_data(journal, op);
	if (op->extents && op->extents->path)
		slot_release(&op->extents->slot);
}

void journal_mark_applied(struct journal *journal, const struct op *op)
{
	db_run(journal->db, "UPDATE ops SET applied = ? WHERE row = ?", "di", op->state == OP_APPLIED,
	       op->row);
}

static void retire_file(struct journal *journal, char *path)
{
	g_hash_table_remove(journal->open->written, path);
	g_array_append_vals(journal->open->retired, &(struct dead_space){.path = path}, 1);
	journal_sync_within(journal, SYNC_DELAY);
}

void journal_retire(struct journal *journal, struct extents *extents)
{
	extents_close(extents);
	if (extents->slot.segment)
		journal_sync_within(journal, SYNC_DELAY);
	slot_release(&extents->slot);
	if (extents->path)
		retire_file(journal, g_steal_pointer(&extents->path));
}

struct segments *journal_segments(const struct journal *journal)
{
	return journal->segments;
}

bool journal_may_send(const struct journal *journal, const struct op *op)
{
	return op->generation <= journal->last_sendable;
}

bool journal_is_syncing(const struct journal *journal)
{
	return journal->syncing;
}

int journal_error(const struct journal *journal)
{
	return journal->error;
}

/* After a restart of the machine, rows that were never synced are kept only if all their data is there. */
static GPtrArray *load_surviving(struct db *db, struct segments *segments, int64_t safe)
{
	g_autofree char *boot = boot_id(), *last_boot = state_get_text(db, "boot");
	state_set_text(db, "boot", boot);
	GPtrArray *ops = op_rows_load(db, segments);
	bool whole = true;
	for (unsigned i = 0; whole && g_strcmp0(boot, last_boot) && i < ops->len; i++) {
		const struct op *op = ops->pdata[i];
		whole = op->generation <= safe || !op->extents || extents_is_intact(op->extents);
	}
	if (whole)
		return ops;
	log_line("the machine stopped before the last changes were on its disk; going back to the last sync");
	g_ptr_array_set_free_func(ops, (GDestroyNotify)op_free);
	g_ptr_array_unref(ops);
	db_run(db, "DELETE FROM ops WHERE born > ?", "i", safe);
	db_run(db, "UPDATE ops SET died = 0 WHERE died > ?", "i", safe);
	return op_rows_load(db, segments);
}

static void retire_orphans(struct journal *journal, GHashTable *needed)
{
	g_autoptr(GDir) dir = state_is_broken(journal->db) ? NULL : g_dir_open(journal->folder, 0, NULL);
	for (const char *name; dir && (name = g_dir_read_name(dir));) {
		g_autofree char *path = g_strconcat(journal->folder, "/", name, NULL);
		if (!g_hash_table_contains(needed, path))
			retire_file(journal, g_steal_pointer(&path));
	}
}

bool journal_has_ops(struct db *db)
{
	return db_int(db, "SELECT 1 FROM ops", "");
}

bool journal_has_maybe_sent(struct db *db)
{
	return db_int(db, "SELECT 1 FROM ops WHERE died = 0 AND born <= ?", "i",
		      state_get(db, "cleared generation"));
}

struct journal *journal_new(struct loop *loop, const struct state *state,
			    void (*take)(void *context, struct op *op), void *context)
{
	struct db *db = state->db;
	int64_t safe = state_get(db, "safe generation");
	int64_t newest = db_int(db, "SELECT max(max(born, died)) FROM ops", "");
	struct journal *journal = g_new(struct journal, 1);
	*journal = (struct journal){
		.loop = loop,
		.db = db,
		.folder = state->unsent,
		.segments = segments_new(state->unsent),
		.log_path = g_strconcat(state->db_path, "-wal", NULL),
		.worker = workers_new(loop, 1),
		.open = generation_new(MAX(safe, newest) + 1),
		.last_sendable = state_get(db, "cleared generation"),
		.last_row = db_int(db, "SELECT max(row) FROM ops", ""),
	};
	g_autoptr(GPtrArray) ops = load_surviving(db, journal->segments, safe);
	g_autoptr(GHashTable) needed = g_hash_table_new(g_str_hash, g_str_equal);
	for (unsigned i = 0; i < ops->len; i++) {
		struct op *op = ops->pdata[i];
		op->maybe_sent = journal_may_send(journal, op);
		if (op->generation > safe)
			note_data(journal, op);
		if (op->extents && op->extents->slot.segment)
			slot_claim(&op->extents->slot);
		if (op->extents && extents_path(op->extents))
			g_hash_table_add(needed, (char *)extents_path(op->extents));
		take(context, op);
	}
	retire_orphans(journal, needed);
	if (newest > safe)
		journal_sync_within(journal, 0);
	return journal;
}

void journal_set_events(struct journal *journal, const struct journal_events *events)
{
	journal->events = *events;
}

void journal_free(struct journal *journal)
{
	timer_stop(&journal->timer);
	workers_free(journal->worker);
	if (journal->syncing)
		generation_free(journal->syncing);
	generation_free(journal->open);
	segments_free(journal->segments);
	g_free(journal->log_path);
	g_free(journal);
}
