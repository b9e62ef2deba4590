/*
 * The system calls of a replay. They would do real harm anywhere but on our own mount, so they are all made
 * relative to a descriptor that has been checked.
 */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/fuse/private_files.h"
#include "client-proxy/fuse/replay.h"

struct replay_root {
	int fd;
	int hidden; /* a placeholder folder inside it */
	struct statx status;
};

static int result_of(int returned)
{
	return returned < 0 ? -errno : returned;
}

static bool identify(int fd, struct statx *status)
{
	return !statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO, status);
}

/* Opens a name for its path only. Fails unless it leads to `ino` on this mount. */
static int open_step(const struct replay_root *root, int folder, const char *name, uint64_t ino)
{
	int fd = result_of(private_open(folder, name, O_PATH | O_NOFOLLOW | O_CLOEXEC));
	struct statx status;
	if (fd < 0 || (identify(fd, &status) && status.stx_ino == ino &&
		       status.stx_dev_major == root->status.stx_dev_major &&
		       status.stx_dev_minor == root->status.stx_dev_minor))
		return fd;
	private_close(&fd);
	return -ESTALE;
}

static const struct path_step *last_step(const GArray *path)
{
	return &g_array_index(path, struct path_step, path->len - 1);
}

/* Opens the folder that holds the path's last name. */
static int open_folder(const struct replay_root *root, const GArray *path)
{
	int fd = result_of(fcntl(root->fd, F_DUPFD_CLOEXEC, 0));
	for (unsigned i = 0; fd >= 0 && i + 1 < path->len; i++) {
		const struct path_step *step = &g_array_index(path, struct path_step, i);
		auto_private_fd above = fd;
		fd = open_step(root, above, step->entry.name, step->ino);
	}
	return fd;
}

static int create(int folder, const char *name, uint32_t mode)
{
	return result_of(S_ISDIR(mode)	 ? mkdirat(folder, name, 0)
			 : S_ISLNK(mode) ? symlinkat(".", folder, name)
					 : mknodat(folder, name, mode & S_IFMT, 0));
}

static int move(const struct replay_root *root, const struct replay *replay, int folder, const char *name)
{
	if (!replay->from)
		return result_of(renameat(root->hidden, name, folder, name));
	auto_private_fd from = open_folder(root, replay->from);
	return from < 0 ? from : result_of(renameat(from, last_step(replay->from)->entry.name, folder, name));
}

/* For a folder, the stat is what ends the watches on it: see answer_getattr in replay.c. */
static int remove_name(int folder, const char *name, uint32_t mode)
{
	struct statx status;
	if (S_ISDIR(mode))
		statx(folder, name, AT_SYMLINK_NOFOLLOW | AT_STATX_FORCE_SYNC, STATX_NLINK, &status);
	return result_of(unlinkat(folder, name, S_ISDIR(mode) ? AT_REMOVEDIR : 0));
}

/*
 * Only a descriptor that is open for writing raises CLOSE_WRITE. A running program's file cannot have one.
 * Setting the mtime alone raises MODIFY, and setting both times ATTRIB.
 */
static void raise_on(int node, unsigned raise)
{
	char path[64];
	snprintf(path, sizeof path, "/proc/thread-self/fd/%d", node);
	auto_private_fd file = raise & RAISE_CLOSE_WRITE
				       ? private_open(AT_FDCWD, path, O_WRONLY | O_NONBLOCK | O_CLOEXEC)
				       : -1;
	if (raise & RAISE_MODIFY && (file < 0 || fallocate(file, FALLOC_FL_KEEP_SIZE, 0, 1)))
		utimensat(AT_FDCWD, path,
			  (struct timespec[]){{.tv_nsec = UTIME_OMIT}, {.tv_nsec = UTIME_NOW}}, 0);
	if (raise & RAISE_ATTRIB)
		utimensat(AT_FDCWD, path, NULL, 0);
}

static int make_calls(const struct replay_root *root, const struct replay *replay)
{
	const char *name = last_step(replay->to)->entry.name;
	auto_private_fd folder = open_folder(root, replay->to);
	if (folder < 0)
		return folder;
	if (replay->kind == REPLAY_REMOVE)
		return remove_name(folder, name, replay->mode);
	int error = replay->kind == REPLAY_CREATE ? create(folder, name, replay->mode)
		    : replay->kind == REPLAY_MOVE ? move(root, replay, folder, name)
						  : 0;
	if (error || (replay->kind != REPLAY_VISIT && !replay->raise))
		return error;
	auto_private_fd node = open_step(root, folder, name, replay->ino);
	if (node >= 0)
		raise_on(node, replay->raise);
	return replay->kind == REPLAY_VISIT ? MIN(node, 0) : 0;
}

/* Only our own mount has a name that is too long, and only for this thread. */
int replay_make_calls(const char *mountpoint, const struct replay *replay)
{
	char too_long[NAME_LENGTH_MAX + 2] = "";
	memset(too_long, '.', NAME_LENGTH_MAX + 1);
	auto_private_fd fd = private_open(AT_FDCWD, mountpoint, O_PATH | O_DIRECTORY | O_CLOEXEC);
	struct replay_root root = {.fd = fd};
	if (fd < 0 || !identify(fd, &root.status))
		return -ENODEV;
	auto_private_fd hidden = open_step(&root, fd, too_long, FIRST_PLACEHOLDER);
	root.hidden = hidden;
	return hidden < 0 ? -ENODEV : make_calls(&root, replay);
}
