#include "client-proxy/cache/readahead.h"

#include <string.h>

#include "common/base/units.h"

#define SLACK (256 * KIB) /* the kernel skips pages that it has, and reorders a little */
#define WINDOW_MAX (8 * MIB)
#define SMALL_FILE (128 * KIB)
#define NEIGHBOUR_MAX MIB
enum {
	GROWTH = 8,
	STRIDE_MAX = 3, /* a file this close after the last one continues a scan */
	ENTRIES_PER_FILE = 4,
};

struct readahead {
	struct db *db;
	struct content *content;
	const struct values *values;
	unsigned streams;
	/* The file that was started last, and how many in a row have followed their folder's order. */
	uint64_t folder;
	char name[NAME_LENGTH_MAX + 1];
	unsigned in_order;
	char asked_to[NAME_LENGTH_MAX + 1]; /* the last neighbour looked at */
	unsigned ahead;			    /* neighbours asked for that the reader has not reached */
};

unsigned readahead_note(struct readahead *readahead, struct read_stream *stream, uint64_t data_size,
			uint64_t offset, size_t size)
{
	bool is_sequential =
		offset + SLACK >= stream->next && offset <= stream->next + SLACK && (stream->run || !offset);
	if (!is_sequential)
		stream->run = stream->asked_to = 0;
	stream->run += size;
	stream->next = is_sequential ? MAX(stream->next, offset + size) : offset + size;
	/* A file that would flush the whole cache on its way through is not written to it. */
	stream->flags = data_size > readahead->values->cache_size && stream->run >= MIB ? FETCH_NO_DISK : 0;
	return stream->flags;
}

static void prefetch_in_file(struct readahead *readahead, struct read_stream *stream, uint64_t ino,
			     uint64_t file_size)
{
	/* A read from offset 0 counts as sequential at once. Elsewhere it takes SLACK bytes in a row. */
	if (stream->run < stream->next && stream->run < SLACK)
		return;
	if (!stream->counted && stream->run >= SLACK) {
		stream->counted = true;
		readahead->streams++;
	}
	uint64_t window =
		MIN(stream->run * GROWTH, MIN(WINDOW_MAX, READAHEAD_BUDGET / MAX(1, readahead->streams)));
	uint64_t end = chunk_count(MIN(file_size, stream->next + window));
	stream->asked_to = MAX(stream->asked_to, chunk_count(stream->next));
	/* Prefetch in batches, so that several chunks share a request. */
	if (end < chunk_count(file_size) && end < stream->asked_to + window / CHUNK_SIZE / 8)
		return;
	while (stream->asked_to < end &&
	       content_prefetch(readahead->content, (struct chunk_key){ino, stream->asked_to}, stream->flags))
		stream->asked_to++;
}

static void follow_order(struct readahead *readahead, uint64_t folder, const char *name)
{
	bool moved = folder != readahead->folder;
	if (!moved && !strcmp(name, readahead->name))
		return;
	bool next = (moved ? readahead->in_order > 1 : strcmp(name, readahead->name) > 0) &&
		    mirror_files_between(readahead->db, folder, moved ? "" : readahead->name, name,
					 STRIDE_MAX) < STRIDE_MAX;
	readahead->in_order = next ? readahead->in_order + 1 : 0;
	readahead->ahead -= readahead->ahead > 0;
	readahead->folder = folder;
	g_strlcpy(readahead->name, name, sizeof readahead->name);
	if (moved || !next || strcmp(name, readahead->asked_to) > 0) {
		readahead->ahead = 0;
		g_strlcpy(readahead->asked_to, name, sizeof readahead->asked_to);
	}
}

static bool prefetch_file(struct readahead *readahead, uint64_t ino, uint64_t size)
{
	for (uint64_t index = 0; index < chunk_count(size); index++)
		if (!content_prefetch(readahead->content, (struct chunk_key){ino, index}, 0))
			return false;
	return true;
}

struct neighbour_scan {
	struct readahead *readahead;
	uint64_t largest;
	unsigned files;
};

static bool prefetch_neighbour(void *context, const struct sized_entry *entry)
{
	const struct neighbour_scan *scan = context;
	struct readahead *readahead = scan->readahead;
	bool fits = S_ISREG(entry->mode) && entry->size <= scan->largest &&
		    !(content_rules(readahead->content, entry->ino) & NEVER_CACHE);
	if (readahead->ahead >= scan->files || (fits && !prefetch_file(readahead, entry->ino, entry->size)))
		return false;
	readahead->ahead += fits;
	g_strlcpy(readahead->asked_to, entry->name, sizeof readahead->asked_to);
	return true;
}

/* Prefetches the folder's next files that are small, or about as large as the one being read. */
static void prefetch_neighbours(struct readahead *readahead, uint64_t ino, uint64_t file_size)
{
	g_autofree char *name = NULL;
	unsigned files = readahead->values->readahead_files;
	uint64_t folder = files ? mirror_last_entry(readahead->db, ino, &name) : 0;
	if (!folder)
		return;
	follow_order(readahead, folder, name);
	uint64_t largest = CLAMP(2 * file_size, SMALL_FILE, NEIGHBOUR_MAX);
	files = MIN(files, READAHEAD_BUDGET / 2 / largest);
	if (largest > SMALL_FILE) /* a wrong guess costs more, so ramp up with the scan's length */
		files = MIN(files, readahead->in_order);
	if (!readahead->in_order || readahead->ahead > files / 2)
		return;
	mirror_each_after(readahead->db, folder, readahead->asked_to, ENTRIES_PER_FILE * files,
			  prefetch_neighbour, &(struct neighbour_scan){readahead, largest, files});
}

void readahead_prefetch(struct readahead *readahead, struct read_stream *stream, uint64_t ino,
			uint64_t file_size)
{
	prefetch_in_file(readahead, stream, ino, file_size);
	if (!stream->started && stream->run == stream->next)
		prefetch_neighbours(readahead, ino, file_size);
	stream->started = true;
}

void readahead_end(struct readahead *readahead, struct read_stream *stream)
{
	readahead->streams -= stream->counted;
}

struct readahead *readahead_new(struct db *db, struct content *content, struct settings *settings)
{
	struct readahead *readahead = g_new0(struct readahead, 1);
	readahead->db = db;
	readahead->content = content;
	readahead->values = settings_values(settings);
	return readahead;
}

void readahead_free(struct readahead *readahead)
{
	g_free(readahead);
}
