#include "client-proxy/writeback/base_recovery.h"

#include <string.h>

#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/view.h"

struct base_recovery {
	struct oplog *log;
	uint64_t other;
	unsigned pending;
	task_fn done;
	void *context;
};

struct wanted_chunk {
	struct base_recovery *recovery;
	struct chunk_key key;
	struct file_range range; /* a short last chunk is a prefix of the chunk in a file that has grown */
	uint8_t digest[CHUNK_DIGEST_SIZE];
};

static void finish_one(struct base_recovery *recovery)
{
	if (--recovery->pending)
		return;
	recovery->done(recovery->context);
	g_free(recovery);
}

static void finish_chunk(struct wanted_chunk *wanted)
{
	finish_one(wanted->recovery);
	g_free(wanted);
}

/* The file may have changed again since the pump gave its digest, so the bytes themselves are checked. */
static void on_desktop_bytes(void *context, int error, const struct file_slice *slice)
{
	struct wanted_chunk *wanted = context;
	struct content *content = wanted->recovery->log->parts.content;
	uint8_t theirs[CHUNK_DIGEST_SIZE], ours[CHUNK_DIGEST_SIZE];
	if (!error && slice->size == wanted->range.size && content_digest(content, wanted->key, ours)) {
		chunk_digest(slice->data, slice->size, theirs);
		g_autoptr(GBytes) bytes = g_bytes_new(slice->data, slice->size);
		if (!memcmp(theirs, ours, sizeof ours))
			content_store(content, wanted->key, bytes);
	}
	finish_chunk(wanted);
}

static void on_desktop_digest(void *context, int error, const uint8_t *digest)
{
	struct wanted_chunk *wanted = context;
	const struct base_recovery *recovery = wanted->recovery;
	if (error || memcmp(digest, wanted->digest, sizeof wanted->digest) != 0)
		finish_chunk(wanted);
	else
		content_read(recovery->log->parts.content, recovery->other, wanted->range.offset,
			     wanted->range.size, 0, on_desktop_bytes, wanted);
}

static void try_desktop(struct wanted_chunk *wanted)
{
	const struct base_recovery *recovery = wanted->recovery;
	const struct oplog_parts *parts = &recovery->log->parts;
	if (recovery->other && queries_are_possible(parts->queries) &&
	    content_digest(parts->content, wanted->key, wanted->digest))
		queries_get_digests(parts->queries, recovery->other, &wanted->range, 1, true,
				    on_desktop_digest, wanted);
	else
		finish_chunk(wanted);
}

/* A read that succeeds leaves the chunk in the cache. */
static void on_staged_bytes(void *wanted, int error, const struct file_slice *slice)
{
	if (error || slice->unstable)
		try_desktop(wanted);
	else
		finish_chunk(wanted);
}

void base_recover(struct oplog *log, uint64_t ino, uint64_t other, uint64_t first, uint64_t end, task_fn done,
		  void *context)
{
	struct attr attr;
	mirror_attr(log->db, ino, &attr);
	struct base_recovery *recovery = g_new(struct base_recovery, 1);
	*recovery = (struct base_recovery){log, other, 1, done, context};
	for (struct chunk_key key = {ino, first}; key.index < end; key.index++) {
		struct file_range range = {key.index * CHUNK_SIZE, chunk_length(attr.size, key.index)};
		if (!view_log_needs(log, ino, (struct extent){range.offset, range.offset + range.size}).end)
			continue;
		g_autoptr(GBytes) cached = content_peek(log->parts.content, key);
		if (cached)
			continue;
		struct wanted_chunk *wanted = g_new(struct wanted_chunk, 1);
		*wanted = (struct wanted_chunk){.recovery = recovery, .key = key, .range = range};
		recovery->pending++;
		if (pool_holds(log->parts.pool, ino, key.index))
			content_read(log->parts.content, ino, range.offset, range.size, 0, on_staged_bytes,
				     wanted);
		else
			try_desktop(wanted);
	}
	finish_one(recovery);
}
