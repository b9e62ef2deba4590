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

int compare_content(struct apply_context *apply)
{
	const struct change *change = apply->change;
	struct change_entry *entry = apply->to.place ? &apply->to : &apply->from;
	auto_io fd =
		S_ISREG(entry->found.attr.mode) ? io_open_to_read(entry->folder, entry->name, 0) : -EACCES;
	/* An unreadable file can be checked only by its version. */
	if (fd < 0)
		return fd == -EACCES ? 0 : fd == -ENOENT ? -ESTALE : fd;
	if (change->digests_size <= (size_t)DIGESTS_UNDER_LOCK_MAX * CHANGE_DIGEST_RECORD)
		return compare_chunks(change, fd);
	tracker_unlock(apply->device_state->tracker);
	int error = compare_chunks(change, fd);
	tracker_lock(apply->device_state->tracker);
	if (!error && apply->from.place)
		error = apply_context_refresh(apply, &apply->from);
	return !error && apply->to.place ? apply_context_refresh(apply, &apply->to) : error;
}
