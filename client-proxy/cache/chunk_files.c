#include "client-proxy/cache/chunk_files.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/state/state.h"
#include "common/base/files.h"
#include "common/base/observers.h"
#include "common/proto/protocol.h"

#define SLAB_PREFIX "slab-"
#define TRIM_DELAY (500 * MILLISECOND)
#define TRIM_SLICE (2 * MILLISECOND) /* then the loop gets a turn */
enum { SLABS = CHUNK_SIZE / CACHE_BLOCK, SLOTS_AT_ONCE = 256 };

/* A spare slot holds no chunk, but still has disk space. */
enum slot_state { SLOT_HOLE, SLOT_SPARE, SLOT_USED };

struct chunk_file_name {
	char text[24];
};

struct slab {
	struct chunk_file_name name;
	int fd; /* -1 while there is no file */
	size_t slot_size;
	GByteArray *states;	    /* an enum slot_state for each slot in the file */
	unsigned lowest[SLOT_USED]; /* no slot before this one is in that state */
};

struct chunk_files {
	struct loop *loop;
	char *path;
	int folder;
	struct slab slabs[SLABS];
	uint64_t spare_bytes;
	struct timer trim;
	struct observers flushes;
};

static struct chunk_file_name single_file_name(uint64_t serial)
{
	struct chunk_file_name name;
	snprintf(name.text, sizeof name.text, "%" PRIx64, serial);
	return name;
}

static struct slab *slab_for(struct chunk_files *files, uint64_t size)
{
	return &files->slabs[(CLAMP(size, 1, CHUNK_SIZE) - 1) / CACHE_BLOCK];
}

/* The index of the first slot in that state, or the number of slots if there is none. */
static unsigned find_slot(struct slab *slab, enum slot_state state)
{
	const GByteArray *states = slab->states;
	unsigned from = slab->lowest[state];
	const uint8_t *found =
		from < states->len ? memchr(states->data + from, state, states->len - from) : NULL;
	return slab->lowest[state] = found ? found - states->data : states->len;
}

static void set_state(struct chunk_files *files, struct slab *slab, unsigned index, enum slot_state state)
{
	files->spare_bytes -= slab->states->data[index] == SLOT_SPARE ? slab->slot_size : 0;
	files->spare_bytes += state == SLOT_SPARE ? slab->slot_size : 0;
	slab->states->data[index] = state;
	if (state != SLOT_USED)
		slab->lowest[state] = MIN(slab->lowest[state], index);
}

static bool resize(struct slab *slab, unsigned count)
{
	unsigned old = slab->states->len;
	if (ftruncate(slab->fd, (off_t)((uint64_t)count * slab->slot_size)))
		return false;
	g_byte_array_set_size(slab->states, count);
	if (count > old)
		memset(slab->states->data + old, SLOT_HOLE, count - old);
	slab->lowest[SLOT_HOLE] = MIN(slab->lowest[SLOT_HOLE], old);
	return true;
}

/* Also frees space on a file system that cannot punch holes. */
static void cut_off_holes(const struct chunk_files *files, struct slab *slab)
{
	unsigned count = slab->states->len;
	while (count && slab->states->data[count - 1] == SLOT_HOLE)
		count--;
	if (count < slab->states->len && resize(slab, count) && !count) {
		unlinkat(files->folder, slab->name.text, 0);
		close_fd(&slab->fd);
	}
}

/* Makes holes of a run of spare slots. There must be one. */
static void trim_once(struct chunk_files *files)
{
	struct slab *slab = &files->slabs[SLABS - 1];
	while (find_slot(slab, SLOT_SPARE) == slab->states->len)
		slab--;
	unsigned first = slab->lowest[SLOT_SPARE], end = first;
	while (end < MIN(slab->states->len, first + SLOTS_AT_ONCE) && slab->states->data[end] == SLOT_SPARE)
		set_state(files, slab, end++, SLOT_HOLE);
	punch_hole(slab->fd, (uint64_t)first * slab->slot_size, (uint64_t)(end - first) * slab->slot_size);
	cut_off_holes(files, slab);
}

void chunk_files_trim(struct chunk_files *files, uint64_t spare_max)
{
	while (files->spare_bytes > spare_max)
		trim_once(files);
}

static void trim_for_a_while(void *context)
{
	struct chunk_files *files = context;
	for (int64_t end = clock_now() + TRIM_SLICE; files->spare_bytes && clock_now() < end;)
		trim_once(files);
	if (files->spare_bytes) {
		timer_start(&files->trim, files->loop, 0, trim_for_a_while, files);
		return;
	}
	observers_notify_once(&files->flushes);
}

static void give_up_slot(struct chunk_files *files, struct slab *slab, unsigned index)
{
	set_state(files, slab, index, SLOT_SPARE);
	timer_within(&files->trim, files->loop, TRIM_DELAY, trim_for_a_while, files);
}

void chunk_files_flush(struct chunk_files *files, task_fn done, void *context)
{
	observers_add(&files->flushes, (observer_fn)done, context);
	timer_within(&files->trim, files->loop, 0, trim_for_a_while, files);
}

uint64_t chunk_files_write(struct chunk_files *files, GBytes *bytes, uint64_t spare_max)
{
	size_t size;
	const void *data = g_bytes_get_data(bytes, &size);
	struct slab *slab = slab_for(files, size);
	if (slab->fd < 0)
		slab->fd = openat(files->folder, slab->name.text, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
	unsigned index = find_slot(slab, SLOT_SPARE);
	if (index == slab->states->len)
		index = find_slot(slab, SLOT_HOLE);
	/* Set the size first. XFS reserves much more space for a write that goes past the end. */
	if (index == slab->states->len && !resize(slab, index + 1))
		return 0;
	set_state(files, slab, index, SLOT_USED);
	chunk_files_trim(files, spare_max);
	if (!write_at(slab->fd, data, size, (uint64_t)index * slab->slot_size))
		return index + 1;
	give_up_slot(files, slab, index);
	return 0;
}

void chunk_files_remove(struct chunk_files *files, struct chunk_place place)
{
	if (place.slot)
		give_up_slot(files, slab_for(files, place.size), place.slot - 1);
	else
		unlinkat(files->folder, single_file_name(place.serial).text, 0);
}

GBytes *chunk_files_read(struct chunk_files *files, struct chunk_place place)
{
	const struct slab *slab = slab_for(files, place.size);
	size_t size = MIN(place.size, CHUNK_SIZE);
	auto_fd single = place.slot ? -1
				    : openat(files->folder, single_file_name(place.serial).text,
					     O_RDONLY | O_CLOEXEC | O_NONBLOCK);
	g_autofree void *data = g_malloc(size);
	ssize_t got = place.slot ? read_at(slab->fd, data, size, (place.slot - 1) * slab->slot_size)
				 : read_at(single, data, size, 0);
	return got == (ssize_t)size ? g_bytes_new_take(g_steal_pointer(&data), size) : NULL;
}

bool chunk_files_have_room(struct chunk_files *files, uint64_t bytes)
{
	if (state_has_room(files->folder, bytes))
		return true;
	chunk_files_trim(files, 0);
	return state_has_room(files->folder, bytes);
}

bool chunk_files_claim(struct chunk_files *files, struct chunk_place place)
{
	struct slab *slab = slab_for(files, place.size);
	if (!place.slot)
		return true;
	if (place.slot > slab->states->len || slab->states->data[place.slot - 1] == SLOT_USED)
		return false;
	set_state(files, slab, place.slot - 1, SLOT_USED);
	return true;
}

void chunk_files_sweep(struct chunk_files *files, bool (*wanted)(void *context, uint64_t serial),
		       void *context)
{
	for (struct slab *slab = files->slabs; slab < files->slabs + SLABS; slab++)
		for (unsigned index; (index = find_slot(slab, SLOT_HOLE)) < slab->states->len;)
			give_up_slot(files, slab, index);
	g_autoptr(GDir) dir = g_dir_open(files->path, 0, NULL);
	for (const char *name; dir && (name = g_dir_read_name(dir));)
		if (!g_str_has_prefix(name, SLAB_PREFIX) &&
		    !wanted(context, g_ascii_strtoull(name, NULL, 16)))
			unlinkat(files->folder, name, 0);
}

static void open_slab(struct slab *slab, int folder, unsigned blocks)
{
	*slab = (struct slab){.slot_size = (size_t)blocks * CACHE_BLOCK, .states = g_byte_array_new()};
	snprintf(slab->name.text, sizeof slab->name.text, SLAB_PREFIX "%u", blocks);
	slab->fd = openat(folder, slab->name.text, O_RDWR | O_CLOEXEC | O_NONBLOCK);
	struct stat status;
	if (slab->fd < 0 || fstat(slab->fd, &status))
		return;
	unsigned count = MIN((status.st_size + slab->slot_size - 1) / slab->slot_size, (uint64_t)G_MAXINT);
	if (count)
		memset(g_byte_array_set_size(slab->states, count)->data, SLOT_HOLE, count);
}

struct chunk_files *chunk_files_new(struct loop *loop, const char *folder)
{
	struct chunk_files *files = g_new(struct chunk_files, 1);
	*files = (struct chunk_files){
		.loop = loop,
		.path = g_strdup(folder),
		.folder = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC),
	};
	for (unsigned i = 0; i < SLABS; i++)
		open_slab(&files->slabs[i], files->folder, i + 1);
	return files;
}

void chunk_files_free(struct chunk_files *files)
{
	chunk_files_trim(files, 0);
	trim_for_a_while(files);
	timer_stop(&files->trim);
	for (struct slab *slab = files->slabs; slab < files->slabs + SLABS; slab++) {
		close_fd(&slab->fd);
		g_byte_array_unref(slab->states);
	}
	close_fd(&files->folder);
	g_free(files->path);
	g_free(files);
}
