#include "surrogate/store/disk_scan.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/proto/surrogate_auth.h"
#include "surrogate/store/disk_private.h"

enum { VICTIMS_MAX = 4096 };

struct disk_scan {
	struct disk *disk;
	DIR *folder; /* NULL if it is missing */
	const char *name;
	bool tidies; /* it deletes the temporary files of earlier runs */
};

static bool name_matches(const char *name, const char *prefix, uint8_t *bytes, size_t size)
{
	const char *rest =
		g_str_has_prefix(name, prefix) ? parse_hex(name + strlen(prefix), bytes, size) : NULL;
	return rest && !*rest;
}

static DIR *open_folder(struct disk *disk, const char *path)
{
	int fd = openat(disk_folder(disk), path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	DIR *folder = fd < 0 ? NULL : fdopendir(fd);
	if (!folder)
		close_fd(&fd);
	return folder;
}

int disk_scan_open(struct disk *disk, const uint8_t *id, struct disk_scan **scan)
{
	DIR *folder = open_folder(disk, disk_folder_path(id).text);
	if (!folder && errno != ENOENT)
		return errno ? -errno : -EIO;
	*scan = g_new(struct disk_scan, 1);
	**scan = (struct disk_scan){.disk = disk, .folder = folder};
	return 0;
}

bool disk_scan_next(struct disk_scan *scan, uint8_t *hash)
{
	for (struct dirent *entry; scan && scan->folder && (entry = readdir(scan->folder));) {
		uint64_t serial;
		scan->name = entry->d_name;
		if (name_matches(scan->name, "", hash, BLOB_HASH_SIZE))
			return true;
		if (scan->tidies &&
		    name_matches(scan->name, PART_PREFIX, (uint8_t *)&serial, sizeof serial) &&
		    !disk_is_own_serial(scan->disk, GUINT64_FROM_BE(serial)))
			unlinkat(dirfd(scan->folder), scan->name, 0);
	}
	return false;
}

void disk_scan_free(struct disk_scan *scan)
{
	if (scan && scan->folder)
		closedir(scan->folder);
	g_free(scan);
}

GByteArray *disk_registrations(struct disk *disk)
{
	GByteArray *ids = g_byte_array_new();
	DIR *top = open_folder(disk, ".");
	if (!top)
		return ids;
	uint8_t id[SURROGATE_ID_SIZE];
	for (struct dirent *entry; (entry = readdir(top));)
		if (name_matches(entry->d_name, FOLDER_PREFIX, id, sizeof id))
			g_byte_array_append(ids, id, sizeof id);
	closedir(top);
	return ids;
}

struct found_blob {
	struct blob_name name;
	uint32_t links;
	int64_t time;
};

static bool scan_next_found(struct disk_scan *scan, const atomic_bool *stop, struct found_blob *found)
{
	struct stat status;
	while (!*stop && disk_scan_next(scan, found->name.hash)) {
		if (fstatat(dirfd(scan->folder), scan->name, &status, AT_SYMLINK_NOFOLLOW))
			continue;
		if (disk_is_blob(&status)) {
			found->name.size = status.st_size;
			found->links = MAX(status.st_nlink, 1);
			found->time = clock_from_timespec(status.st_mtim);
			return true;
		}
		/* A power cut leaves empty files. */
		if (scan->tidies && S_ISREG(status.st_mode))
			unlinkat(dirfd(scan->folder), scan->name, 0);
	}
	return false;
}

int disk_count(struct disk *disk, const uint8_t *id, int64_t verify_since, const atomic_bool *stop,
	       struct disk_usage *usage)
{
	struct disk_scan *scan = NULL;
	int error = disk_scan_open(disk, id, &scan);
	if (!scan)
		return error;
	scan->tidies = true;
	*usage = (struct disk_usage){0};
	double shared = 0;
	for (struct found_blob found; scan_next_found(scan, stop, &found);) {
		if (found.time >= verify_since &&
		    disk_find_blob(disk, id, found.name.hash, DISK_VERIFY) == -EUCLEAN)
			continue;
		uint64_t charge = surrogate_charge(found.name.size);
		usage->bytes += charge;
		usage->blobs++;
		shared += (double)charge * (found.links - 1) / found.links;
	}
	usage->shared = (uint64_t)shared;
	disk_scan_free(scan);
	return *stop ? -ECANCELED : 0;
}

static int eviction_order(const void *a, const void *b)
{
	const struct found_blob *first = a, *second = b;
	int by_sharing = (first->links > 1) - (second->links > 1);
	return by_sharing ? by_sharing : (first->time < second->time) - (first->time > second->time);
}

static void keep_first(GArray *victims)
{
	g_array_sort(victims, eviction_order);
	g_array_set_size(victims, MIN(victims->len, VICTIMS_MAX));
}

struct disk_usage disk_remove_newest(struct disk *disk, const uint8_t *id, uint64_t bytes,
				     const atomic_bool *stop)
{
	struct disk_usage gone = {0};
	struct disk_scan *scan = NULL;
	if (disk_scan_open(disk, id, &scan))
		return gone;
	g_autoptr(GArray) victims = g_array_new(FALSE, FALSE, sizeof(struct found_blob));
	for (struct found_blob found; scan_next_found(scan, stop, &found);)
		if (g_array_append_val(victims, found)->len == 2 * VICTIMS_MAX)
			keep_first(victims);
	disk_scan_free(scan);
	keep_first(victims);
	for (guint i = 0; i < victims->len && gone.bytes < bytes && !*stop; i++)
		disk_remove_blob(disk, id, g_array_index(victims, struct found_blob, i).name.hash, &gone);
	return gone;
}

struct disk_usage disk_remove_all(struct disk *disk, const uint8_t *id, const atomic_bool *stop)
{
	struct disk_usage gone = {0};
	DIR *folder = open_folder(disk, disk_folder_path(id).text);
	if (!folder)
		return gone;
	uint8_t bytes[BLOB_HASH_SIZE];
	for (struct dirent *entry; !*stop && (entry = readdir(folder));) {
		if (name_matches(entry->d_name, "", bytes, BLOB_HASH_SIZE))
			disk_remove_blob(disk, id, bytes, &gone);
		else if (name_matches(entry->d_name, PART_PREFIX, bytes, sizeof(uint64_t)))
			unlinkat(dirfd(folder), entry->d_name, 0);
	}
	closedir(folder);
	unlinkat(disk_folder(disk), disk_folder_path(id).text, AT_REMOVEDIR);
	return gone;
}

void disk_wipe(struct disk *disk)
{
	static const atomic_bool never;
	g_autoptr(GByteArray) ids = disk_registrations(disk);
	for (guint at = 0; at < ids->len; at += SURROGATE_ID_SIZE)
		disk_remove_all(disk, ids->data + at, &never);
}
