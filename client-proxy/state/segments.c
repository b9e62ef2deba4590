#include "client-proxy/state/segments.h"

#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <string.h>
#include <unistd.h>

#include "common/base/files.h"

/*
 * A segment is named PREFIX and a random marker. A slot's header is that marker, u32 size, u64 start and the
 * string name. Dead slots become holes, and a reader finds the next slot by its marker.
 */
#define PREFIX "segment."
enum {
	MARKER_SIZE = 16,
	HINT_MAX = 200,
	HEADER_MAX = MARKER_SIZE + 4 + 8 + 4 + HINT_MAX + 1,
	SEGMENT_FULL = 4 * 1024 * 1024,
};

struct segments {
	const char *folder;
	GHashTable *by_name;
	GHashTable *with_releases; /* the segments that segments_collect has to look at */
	struct segment *current;   /* the one that new slots go in, or NULL */
};

struct segment {
	struct segments *owner;
	char *path;
	int fd; /* -1 unless it is the current one */
	uint32_t end;
	GArray *used, *released;
};

static const char *name_of(const struct segment *segment)
{
	return strrchr(segment->path, '/') + 1;
}

static void segment_free(void *data)
{
	struct segment *segment = data;
	close_fd(&segment->fd);
	g_array_unref(segment->used);
	g_array_unref(segment->released);
	g_free(segment->path);
	g_free(segment);
}

struct segments *segments_new(const char *folder)
{
	struct segments *segments = g_new(struct segments, 1);
	*segments = (struct segments){
		.folder = folder,
		.by_name = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, segment_free),
		.with_releases = g_hash_table_new(NULL, NULL),
	};
	return segments;
}

void segments_free(struct segments *segments)
{
	g_hash_table_unref(segments->with_releases);
	g_hash_table_unref(segments->by_name);
	g_free(segments);
}

const char *segments_folder(const struct segments *segments)
{
	return segments->folder;
}

struct segment *segments_find(struct segments *segments, const char *name)
{
	struct segment *segment = g_hash_table_lookup(segments->by_name, name);
	if (segment)
		return segment;
	segment = g_new(struct segment, 1);
	*segment = (struct segment){.owner = segments,
				    .path = g_strconcat(segments->folder, "/", name, NULL),
				    .fd = -1,
				    .used = ranges_new(),
				    .released = ranges_new()};
	g_hash_table_replace(segments->by_name, (char *)name_of(segment), segment);
	return segment;
}

int data_file_create(const char *folder, const char *hint, char **path)
{
	g_autofree char *pattern = g_strdup_printf("%s/XXXXXX-%.*s", folder, HINT_MAX, hint);
	/* The pattern that is replaced is the last one in the path. */
	for (char *x = strrchr(pattern, '/') + 7; (x = strstr(x, "XXXXXX"));)
		*x = 'x';
	int fd = g_mkstemp_full(pattern, O_RDWR | O_CLOEXEC, 0600);
	if (fd < 0)
		return -errno;
	*path = g_steal_pointer(&pattern);
	return fd;
}

/* Returns the new current segment, or NULL with errno set. */
static struct segment *start_segment(struct segments *segments)
{
	uint8_t random[MARKER_SIZE / 2];
	char name[sizeof PREFIX + MARKER_SIZE] = PREFIX;
	randombytes_buf(random, sizeof random);
	sodium_bin2hex(name + strlen(PREFIX), MARKER_SIZE + 1, random, sizeof random);
	g_autofree char *path = g_strconcat(segments->folder, "/", name, NULL);
	int fd = open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	if (fd < 0)
		return NULL;
	if (segments->current)
		close_fd(&segments->current->fd);
	segments->current = segments_find(segments, name);
	segments->current->fd = fd;
	g_hash_table_add(segments->with_releases, segments->current); /* in case it stays empty */
	return segments->current;
}

static struct extent space_of(const struct slot *slot)
{
	return (struct extent){slot->header_at, (uint64_t)slot->data_at + slot->size};
}

void slot_claim(const struct slot *slot)
{
	ranges_add(slot->segment->used, space_of(slot));
	slot->segment->end = MAX(slot->segment->end, space_of(slot).end);
}

int slot_add(struct segments *segments, const char *name, struct extent range, struct slot *slot)
{
	if (range.end - range.start > SLOT_SIZE_MAX)
		return -EFBIG;
	struct segment *segment = segments->current;
	if ((!segment || segment->end >= SEGMENT_FULL) && !(segment = start_segment(segments)))
		return -errno;
	g_autofree char *hint = g_strndup(name, HINT_MAX);
	g_autoptr(GByteArray) header = g_byte_array_sized_new(HEADER_MAX);
	wire_put_raw(header, name_of(segment) + strlen(PREFIX), MARKER_SIZE);
	wire_put_u32(header, range.end - range.start);
	wire_put_u64(header, range.start);
	wire_put_string(header, hint);
	int error = write_at(segment->fd, header->data, header->len, segment->end);
	if (error)
		return error;
	*slot = (struct slot){segment, range.start, range.end - range.start, segment->end,
			      segment->end + header->len};
	slot_claim(slot);
	return 0;
}

int slot_extend(struct slot *slot, struct extent range)
{
	const struct segment *segment = slot->segment;
	if (range.start < slot->start || range.end - slot->start > SLOT_SIZE_MAX)
		return -EFBIG;
	if (range.end - slot->start <= slot->size)
		return 0;
	if (segment->fd < 0 || space_of(slot).end != segment->end)
		return -EFBIG;
	uint32_t size = GUINT32_TO_BE(range.end - slot->start);
	int error = write_at(segment->fd, &size, sizeof size, slot->header_at + MARKER_SIZE);
	if (error)
		return error;
	slot->size = range.end - slot->start;
	slot_claim(slot);
	return 0;
}

struct slot_header {
	uint32_t size;
	uint64_t start;
	const char *name; /* NULL if the header is damaged */
};

static struct slot_header read_header(struct reader *in)
{
	char marker[MARKER_SIZE];
	struct slot_header header;
	wire_get_raw(in, marker, sizeof marker);
	header.size = wire_get_u32(in);
	header.start = wire_get_u64(in);
	header.name = wire_get_string(in, HINT_MAX);
	if (in->failed || header.size > SLOT_SIZE_MAX || strchr(header.name, '/'))
		header.name = NULL;
	return header;
}

/* Returns as data_file_create does. */
static int save_data(const char *folder, const char *hint, const void *data, struct extent range, char **path)
{
	auto_fd fd = data_file_create(folder, hint, path);
	int error = fd < 0 ? fd : write_at(fd, data, range.end - range.start, range.start);
	if (error && *path) {
		unlink(*path);
		g_clear_pointer(path, g_free);
	}
	return error ? error : g_steal_fd(&fd);
}

int slot_copy_out(const struct slot *slot, struct extent range, char **path)
{
	size_t header_size = slot->data_at - slot->header_at;
	size_t size = header_size + (range.end ? range.end - slot->start : 0);
	g_autofree uint8_t *bytes = g_malloc(size);
	auto_fd fd = open(slot->segment->path, O_RDONLY | O_CLOEXEC);
	if (read_at(fd, bytes, size, slot->header_at) != (ssize_t)size)
		return -EIO;
	struct reader in = wire_reader(bytes, header_size);
	const char *name = read_header(&in).name;
	return save_data(slot->segment->owner->folder, name ? name : "",
			 bytes + size - (range.end - range.start), range, path);
}

const char *slot_path(const struct slot *slot)
{
	return slot->segment->path;
}

int slot_fd(const struct slot *slot)
{
	return slot->segment->fd;
}

void slot_release(struct slot *slot)
{
	struct segment *segment = slot->segment;
	if (!segment)
		return;
	ranges_remove(segment->used, space_of(slot));
	ranges_add(segment->released, space_of(slot));
	g_hash_table_add(segment->owner->with_releases, segment);
	*slot = (struct slot){0};
}

static void add_dead(GArray *dead, const struct segment *segment, struct extent range)
{
	g_array_append_vals(dead, &(struct dead_space){g_strdup(segment->path), range}, 1);
}

/* Reports whole gaps between slots in use, so that a block which several dead slots share is freed too. */
static void collect_gaps(struct segment *segment, GArray *dead)
{
	const struct extent *released;
	for (unsigned i = 0; (released = ranges_at(segment->released, i));) {
		unsigned index = ranges_search(segment->used, released->start);
		const struct extent *before = index ? ranges_at(segment->used, index - 1) : NULL;
		const struct extent *after = ranges_at(segment->used, index);
		struct extent gap = {before ? before->end : 0, after ? after->start : segment->end};
		if (gap.start < gap.end)
			add_dead(dead, segment, gap);
		i = MAX(i + 1, ranges_search(segment->released, gap.end));
	}
	g_array_set_size(segment->released, 0);
}

void segments_collect(struct segments *segments, GArray *dead)
{
	GHashTableIter each;
	struct segment *segment;
	for (g_hash_table_iter_init(&each, segments->with_releases);
	     g_hash_table_iter_next(&each, (void **)&segment, NULL);) {
		if (segment->used->len) {
			collect_gaps(segment, dead);
			continue;
		}
		add_dead(dead, segment, (struct extent){0, 0});
		if (segment == segments->current)
			segments->current = NULL;
		g_hash_table_remove(segments->by_name, name_of(segment));
	}
	g_hash_table_remove_all(segments->with_releases);
}

void dead_space_reclaim(const struct dead_space *space)
{
	auto_fd fd = space->range.end ? open(space->path, O_WRONLY | O_CLOEXEC) : -1;
	if (fd >= 0)
		punch_hole(fd, space->range.start, space->range.end - space->range.start);
	else if (!space->range.end)
		unlink(space->path);
}

/* Returns whether every slot now has a file. */
static bool unpack_segment(const char *folder, const char *path, const char *marker)
{
	g_autofree char *bytes = NULL;
	size_t size = 0;
	bool whole = g_file_get_contents(path, &bytes, &size, NULL);
	for (const char *at = bytes; at && (at = memmem(at, bytes + size - at, marker, MARKER_SIZE));) {
		struct reader in = wire_reader(at, bytes + size - at);
		struct slot_header header = read_header(&in);
		struct extent range = {header.start, header.start + MIN(header.size, in.left)};
		g_autofree char *made = NULL;
		auto_fd fd = header.name
				     ? save_data(folder, header.name, bytes + size - in.left, range, &made)
				     : -1;
		whole &= fd >= 0;
		at += MARKER_SIZE;
	}
	return whole;
}

void segments_unpack(const char *folder)
{
	g_autoptr(GPtrArray) unpacked = g_ptr_array_new_with_free_func(g_free);
	g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
	for (const char *name; dir && (name = g_dir_read_name(dir));) {
		g_autofree char *path = g_build_filename(folder, name, NULL);
		if (g_str_has_prefix(name, PREFIX) && strlen(name) == strlen(PREFIX) + MARKER_SIZE &&
		    unpack_segment(folder, path, name + strlen(PREFIX)))
			g_ptr_array_add(unpacked, g_steal_pointer(&path));
	}
	auto_fd fd = unpacked->len ? open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
	if (fd >= 0 && !syncfs(fd))
		for (unsigned i = 0; i < unpacked->len; i++)
			unlink(unpacked->pdata[i]);
}
