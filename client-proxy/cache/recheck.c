#include "client-proxy/cache/recheck.h"

#include "client-proxy/cache/shift_search.h"
#include "common/base/units.h"

#define QUIET_TIME SECOND
#define OLD_BYTES_MAX (256 * MIB)
#define BYTES_A_SECOND (64 * MIB) /* that the pump is asked to hash */
#define COST_MIN (64 * KIB)	  /* what a small file counts as */
enum { FILES_AT_ONCE = 4 };

struct recheck {
	struct rechecker *rechecker;
	uint64_t ino;	/* 0 while the slot is free */
	uint64_t first; /* the chunk that starts the part being compared */
	struct timer rest;
	/* The chunks that were empty and are being asked about, and how many more may be. */
	struct file_range empty[QUERY_RANGES_MAX];
	unsigned empty_count, empty_left;
};

struct rechecker {
	struct content_parts parts;
	struct matcher *matcher;
	struct holes *holes;
	struct recheck running[FILES_AT_ONCE];
	struct timer timer;
};

static void start_due(void *context);

static void wake(struct rechecker *rechecker, int64_t delay)
{
	timer_within(&rechecker->timer, rechecker->parts.loop, delay, start_due, rechecker);
}

static bool can_ask(const struct rechecker *rechecker, uint64_t ino)
{
	return queries_are_possible(rechecker->parts.queries) &&
	       !volumes_absent(rechecker->parts.volumes, ino);
}

/* False if the file has changed again since the check began. */
static bool is_current(const struct recheck *check)
{
	return db_int(check->rechecker->parts.db, "SELECT 1 FROM rechecks WHERE ino = ? AND due = -1", "i",
		      check->ino);
}

/* A file that has changed again meanwhile has a time in the future, and keeps it. */
static void end(struct recheck *check, bool is_edited)
{
	struct rechecker *rechecker = check->rechecker;
	if (queries_are_possible(rechecker->parts.queries))
		db_run(rechecker->parts.db,
		       is_edited ? "UPDATE rechecks SET due = 0 WHERE ino = ? AND due = -1"
				 : "DELETE FROM rechecks WHERE ino = ? AND due = -1",
		       "i", check->ino);
	check->ino = 0;
	wake(rechecker, 0);
}

static void confirm_empty(void *context);

static void rest(struct recheck *check, uint64_t bytes, task_fn then)
{
	timer_start(&check->rest, check->rechecker->parts.loop,
		    (int64_t)(MAX(bytes, COST_MIN) * FILES_AT_ONCE * SECOND / BYTES_A_SECOND), then, check);
}

static void on_mapped(void *check, int error)
{
	if (error)
		end(check, false);
	else
		rest(check, 0, confirm_empty);
}

static void on_digests(void *context, int error, const uint8_t *digests)
{
	struct recheck *check = context;
	if (error) {
		end(check, false);
		return;
	}
	for (size_t i = 0; i < check->empty_count; i++)
		holes_confirm(check->rechecker->holes,
			      (struct chunk_key){check->ino, check->empty[i].offset / CHUNK_SIZE},
			      check->empty[i].size, digests + i * CHUNK_DIGEST_SIZE);
	rest(check, (uint64_t)check->empty_count * CHUNK_SIZE, confirm_empty);
}

/* Goes on from `first`. A new map confirms holes, and digests confirm other zeroes. */
static void confirm_empty(void *context)
{
	struct recheck *check = context;
	struct rechecker *rechecker = check->rechecker;
	struct attr attr;
	mirror_attr(rechecker->parts.db, check->ino, &attr);
	struct chunk_key key = {check->ino, check->first};
	bool needs_map = false;
	for (check->empty_count = 0; check->empty_count < QUERY_RANGES_MAX && check->empty_left;
	     key.index++) {
		key.index = holes_next_unconfirmed(rechecker->holes, key);
		if (key.index >= chunk_count(attr.size) ||
		    (needs_map = holes_is_worth_mapping(rechecker->holes, key, &attr)))
			break;
		check->empty[check->empty_count++] =
			(struct file_range){key.index * CHUNK_SIZE, chunk_length(attr.size, key.index)};
		check->empty_left--;
	}
	check->first = MIN(key.index, chunk_count(attr.size));
	if (!can_ask(rechecker, check->ino)) {
		end(check, false);
	} else if (check->empty_count) {
		queries_get_digests(rechecker->parts.queries, check->ino, check->empty, check->empty_count,
				    false, on_digests, check);
	} else if (needs_map) {
		holes_map(rechecker->holes, check->ino, key.index * CHUNK_SIZE, false, on_mapped, check);
	} else {
		if (is_current(check))
			holes_drop_unconfirmed(rechecker->holes, check->ino);
		end(check, false);
	}
}

static void compare_next(struct recheck *check, uint64_t from);

static void after_part(void *context)
{
	struct recheck *check = context;
	if (matcher_found_edit(check->rechecker->matcher, (struct chunk_key){check->ino, check->first}))
		end(check, true);
	else
		compare_next(check, check->first + MATCH_CHUNKS);
}

static void on_compared(void *context)
{
	struct recheck *check = context;
	struct attr attr;
	mirror_attr(check->rechecker->parts.db, check->ino, &attr);
	rest(check, MIN(attr.size, (uint64_t)MATCH_CHUNKS * CHUNK_SIZE), after_part);
}

static void compare_next(struct recheck *check, uint64_t from)
{
	struct rechecker *rechecker = check->rechecker;
	uint64_t index = cache_next_unconfirmed(rechecker->parts.cache, check->ino, from);
	if (index == UINT64_MAX || !can_ask(rechecker, check->ino)) {
		check->first = 0;
		check->empty_left = OLD_BYTES_MAX / CHUNK_SIZE;
		confirm_empty(check);
		return;
	}
	check->first = index - index % MATCH_CHUNKS;
	if (!matcher_confirm(rechecker->matcher, (struct chunk_key){check->ino, index}, on_compared, check))
		timer_start(&check->rest, rechecker->parts.loop, 0, after_part, check);
}

/* Whether the last of the old chunks shows that the file's size has changed. */
static bool is_resized(struct cache *cache, uint64_t ino, uint64_t size)
{
	struct old_chunk last = cache_last_old(cache, &(struct lineage){.inos = {ino}, .count = 1});
	return last.serial && last.size != chunk_length(size, last.index);
}

static void start(struct recheck *check, uint64_t ino)
{
	const struct content_parts *parts = &check->rechecker->parts;
	struct attr attr;
	check->ino = ino;
	db_run(parts->db, "UPDATE rechecks SET due = -1 WHERE ino = ?", "i", ino);
	if (!mirror_attr(parts->db, ino, &attr) || !attr.nlink || is_resized(parts->cache, ino, attr.size) ||
	    cache_old_bytes(parts->cache, ino, OLD_BYTES_MAX) == OLD_BYTES_MAX)
		end(check, false);
	else
		compare_next(check, 0);
}

static void start_due(void *context)
{
	struct rechecker *rechecker = context;
	for (unsigned i = 0; i < FILES_AT_ONCE && queries_are_possible(rechecker->parts.queries); i++) {
		if (rechecker->running[i].ino)
			continue;
		uint64_t ino = 0;
		int64_t wait = 0;
		DB_EACH(row, rechecker->parts.db,
			"SELECT ino, due FROM rechecks WHERE due > 0 ORDER BY due LIMIT 1", "") {
			ino = db_column_int(row, 0);
			wait = db_column_int(row, 1) - clock_wall();
		}
		if (!ino || db_error(rechecker->parts.db))
			return;
		/* A longer wait means that the clock has been set back. */
		if (wait > 0 && wait <= QUIET_TIME) {
			wake(rechecker, wait);
			return;
		}
		start(&rechecker->running[i], ino);
	}
}

void rechecker_note_change(struct rechecker *rechecker, uint64_t ino)
{
	db_run(rechecker->parts.db,
	       "INSERT INTO rechecks VALUES(?1, ?2) ON CONFLICT(ino) DO UPDATE SET due = ?2 WHERE due != 0",
	       "ii", ino, clock_wall() + QUIET_TIME);
	wake(rechecker, QUIET_TIME);
}

void rechecker_note_fetch(struct rechecker *rechecker, uint64_t ino)
{
	db_run(rechecker->parts.db, "DELETE FROM rechecks WHERE ino = ? AND due = 0", "i", ino);
}

void rechecker_forget(struct rechecker *rechecker, uint64_t ino)
{
	db_run(rechecker->parts.db, "DELETE FROM rechecks WHERE ino = ?", "i", ino);
}

/* The files that were being compared when the link or the mount ended are due again. */
static void on_link(void *context, bool up)
{
	struct rechecker *rechecker = context;
	if (up && db_int(rechecker->parts.db, "SELECT 1 FROM rechecks WHERE due = -1", ""))
		db_run(rechecker->parts.db, "UPDATE rechecks SET due = 1 WHERE due = -1", "");
	if (up)
		wake(rechecker, QUIET_TIME);
}

struct rechecker *rechecker_new(const struct content_parts *parts, struct matcher *matcher,
				struct holes *holes)
{
	struct rechecker *rechecker = g_new0(struct rechecker, 1);
	rechecker->parts = *parts;
	rechecker->matcher = matcher;
	rechecker->holes = holes;
	for (unsigned i = 0; i < FILES_AT_ONCE; i++)
		rechecker->running[i].rechecker = rechecker;
	link_watch(parts->link, on_link, rechecker);
	return rechecker;
}

void rechecker_free(struct rechecker *rechecker)
{
	link_unwatch(rechecker->parts.link, rechecker);
	timer_stop(&rechecker->timer);
	for (unsigned i = 0; i < FILES_AT_ONCE; i++)
		timer_stop(&rechecker->running[i].rest);
	g_free(rechecker);
}
