#include "pump/apply/compare.h"

#include <string.h>

enum { DIGESTS_UNDER_LOCK_MAX = 16 };

static int compare_chunks(const struct change *change, int fd)
{
	g_autofree uint8_t *data = g_malloc(CHUNK_SIZE);
	for (struct reader in = wire_reader(change->digests, change->digests_size); wire_more(&in);) {
		uint8_t expected[CHUNK_DIGEST_SIZE], found[CHUNK_DIGEST_SIZE];
		uint64_t index = wire_get_u64(&in);
		wire_get_raw(&in, expected, sizeof expected);
		ssize_t size = index < INT64_MAX / CHUNK_SIZE
				       ? io_read(fd, data, CHUNK_SIZE, index * CHUNK_SIZE)
				       : 0;
		if (size < 0)
			return (int)size;
		chunk_digest(data, size, found);
		if (memcmp(found, expected, sizeof found) != 0)
			return CONTENT_DIFFERS;
	}
	return 0;
}

int compare_content(struct scene *scene)
{
	const struct change *change = scene->change;
	struct spot *spot = scene->to.place ? &scene->to : &scene->from;
	auto_io fd = S_ISREG(spot->found.attr.mode) ? io_open_quietly(spot->folder, spot->name, 0) : -EACCES;
	/* What may not be read has only its version to show. */
	if (fd < 0)
		return fd == -EACCES ? 0 : fd == -ENOENT ? -ESTALE : fd;
	if (change->digests_size <= (size_t)DIGESTS_UNDER_LOCK_MAX * CHANGE_DIGEST_RECORD)
		return compare_chunks(change, fd);
	names_unlock(scene->shop->names);
	int error = compare_chunks(change, fd);
	names_lock(scene->shop->names);
	if (!error && scene->from.place)
		error = scene_refresh(scene, &scene->from);
	return !error && scene->to.place ? scene_refresh(scene, &scene->to) : error;
}
