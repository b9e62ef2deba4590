#include "pump/volumes/probe.h"

#include <sodium.h>

#include "common/base/clock.h"
#include "pump/volumes/io.h"

#define FILE_NAME "file"
#define OTHER_NAME "other"

/* Errors that say nothing about what the file system can do. */
static bool is_transient(int error)
{
	return error == -ENOSPC || error == -EDQUOT || error == -ENOMEM || error == -EMFILE ||
	       error == -VOLUME_UNAVAILABLE;
}

/* Returns `flag` if the attempt to make `name` failed. Some leave a file behind even then. */
static uint32_t flag_if_failed(int folder, const char *name, int error, uint32_t flag)
{
	if (io_remove(folder, name, false))
		io_remove(folder, name, true);
	return error && !is_transient(error) ? flag : 0;
}

/* Writes one byte, because some file systems create an empty file only after close has returned. */
static int create_file(int folder, const char *name)
{
	int fd = io_create(folder, name, O_CREAT | O_EXCL);
	int error = fd < 0 ? fd : io_write(fd, "", 1, 0), close_error = io_close(&fd);
	return error ? error : close_error;
}

static uint32_t probe_symlinks(int folder)
{
	int error = io_symlink("nowhere", folder, OTHER_NAME);
	int link = error ? error : io_open(folder, OTHER_NAME, O_PATH);
	uint32_t flags = link >= 0 && io_set_times(link, NULL) == -ENOENT ? VOLUME_NO_SYMLINK_TIMES : 0;
	io_discard(&link);
	return flags | flag_if_failed(folder, OTHER_NAME, error, VOLUME_NO_SYMLINKS);
}

static uint32_t probe_names(int folder)
{
	struct statx status;
	uint32_t flags = io_stat(folder, "FILE", &status) ? 0 : VOLUME_IGNORES_CASE;
	flags |= flag_if_failed(folder, "a:b?", io_make_node(folder, "a:b?", S_IFDIR | 0700),
				VOLUME_DOS_NAMES);
	flags |= flag_if_failed(folder, OTHER_NAME, io_link(folder, FILE_NAME, folder, OTHER_NAME),
				VOLUME_NO_LINKS);
	flags |= probe_symlinks(folder);
	return flags | flag_if_failed(folder, OTHER_NAME, io_make_node(folder, OTHER_NAME, S_IFIFO | 0600),
				      VOLUME_NO_SPECIAL_FILES);
}

static void probe_modes(int folder, int file, struct volume_traits *found)
{
	struct statx before, after, above;
	if (io_stat(file, "", &before) || io_stat(folder, "", &above))
		return;
	int error = io_chmod(file, before.stx_mode ^ (S_IXUSR | S_IROTH));
	if (is_transient(error) || io_stat(file, "", &after) || after.stx_mode != before.stx_mode)
		return;
	found->flags |= VOLUME_FIXED_MODES | (error ? VOLUME_REFUSES_CHMOD : 0);
	found->file_mode = before.stx_mode & ALLPERMS;
	found->folder_mode = above.stx_mode & ALLPERMS;
}

/* Sets the mtime to the last nanosecond of an odd second. What is rounded off gives the precision. */
static int64_t probe_time_step(int file)
{
	const struct timespec set = {.tv_sec = 1600000001, .tv_nsec = SECOND - 1};
	struct statx status;
	if (io_set_times(file, (struct timespec[]){set, set}) || io_stat(file, "", &status))
		return 0;
	int64_t lost =
		clock_from_timespec(set) -
		clock_from_timespec((struct timespec){status.stx_mtime.tv_sec, status.stx_mtime.tv_nsec});
	return lost > 0 && lost < 2 * SECOND && 2 * SECOND % (lost + 1) == 0 ? lost + 1 : 0;
}

static int probe_inside(int above, const char *name, struct volume_traits *found)
{
	auto_io folder = io_open(above, name, O_PATH | O_DIRECTORY);
	int error = folder < 0 ? folder : create_file(folder, FILE_NAME);
	int file = error ? error : io_open(folder, FILE_NAME, O_PATH);
	if (file >= 0) {
		*found = (struct volume_traits){.time_step = probe_time_step(file)};
		probe_modes(folder, file, found);
		found->flags |= probe_names(folder);
	}
	error = MIN(file, 0);
	io_discard(&file);
	if (folder >= 0)
		io_remove(folder, FILE_NAME, false);
	return error;
}

int probe_volume(int folder, struct volume_traits *found)
{
	unsigned outages = io_outages();
	g_autofree char *name = g_strdup_printf(TEMPORARY_PREFIX "probe-%08x", randombytes_random());
	struct statx before;
	struct statfs disk;
	if (!io_statfs(folder, &disk) && disk.f_blocks && !disk.f_bavail)
		return -ENOSPC;
	int error = io_stat(folder, "", &before);
	if (error || (error = io_make_node(folder, name, S_IFDIR | 0700)))
		return error;
	error = probe_inside(folder, name, found);
	io_remove(folder, name, true);
	io_set_times(folder, (struct timespec[]){{.tv_nsec = UTIME_OMIT},
						 {before.stx_mtime.tv_sec, before.stx_mtime.tv_nsec}});
	return io_outages() == outages ? error : -VOLUME_UNAVAILABLE;
}
