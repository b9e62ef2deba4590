#include "common/base/state_folder.h"

#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/folder_lock.h"
#include "common/base/log.h"

enum { HOLE_SIZE = 1024 * 1024, STAT_BLOCK = 512 };

static bool is_full(int error)
{
	return error == ENOSPC || error == EDQUOT;
}

/* `file` was made with mode 0600. If the file system has fixed modes, a private folder is enough. */
static bool has_private_files(int folder, int file)
{
	struct stat outer, inner;
	return fstat(folder, &outer) || fstat(file, &inner) || !(outer.st_mode & 011) ||
	       !(inner.st_mode & 066);
}

static bool has_sparse_files(int file)
{
	struct stat status;
	return ftruncate(file, HOLE_SIZE) || fstat(file, &status) ||
	       status.st_blocks < HOLE_SIZE / STAT_BLOCK;
}

static bool has_sockets(int folder, const char *name)
{
	/* Through the descriptor, as the folder's own path may be too long for a socket's address. */
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/%s.socket", folder, name);
	auto_fd fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);
	bool works = fd < 0 || !bind(fd, (struct sockaddr *)&address, sizeof address) || is_full(errno);
	unlink(address.sun_path);
	return works;
}

static void note_lack(GString *lacks, const char *feature)
{
	g_string_append_printf(lacks, "%sno %s", lacks->len ? ", " : "", feature);
}

int state_folder_check(const char *folder, unsigned needs, const char *option, char **why)
{
	auto_fd opened =
		g_mkdir_with_parents(folder, 0700) ? -1 : open(folder, O_PATH | O_DIRECTORY | O_CLOEXEC);
	if (opened < 0)
		return fail(why, -errno, "cannot make the state folder %s: %s; name another with %s", folder,
			    g_strerror(errno), option);
	g_autofree char *path = g_build_filename(folder, ".probe-XXXXXX", NULL);
	int file = mkostemp(path, O_CLOEXEC);
	if (file < 0 && is_full(errno))
		return 0;
	if (file < 0)
		return fail(why, -errno, "cannot write in the state folder %s: %s; name another with %s",
			    folder, g_strerror(errno), option);

	g_autofree char *name = g_path_get_basename(path);
	g_autoptr(GString) lacks = g_string_new("");
	if (lock_file(file))
		note_lack(lacks, "locks");
	if (!has_private_files(opened, file))
		note_lack(lacks, "file permissions");
	if ((needs & STATE_SOCKETS) && !has_sockets(opened, name))
		note_lack(lacks, "sockets");
	bool wastes_space = (needs & STATE_SPARSE_FILES) && !has_sparse_files(file);
	close(file);
	unlink(path);

	if (lacks->len)
		return fail(why, -EOPNOTSUPP,
			    "the state folder %s is on a file system that has %s%s; name a folder on a local "
			    "Linux "
			    "file system, such as ext4, with %s",
			    folder, lacks->str, wastes_space ? ", no sparse files" : "", option);
	if (wastes_space)
		log_line("the state folder %s seems to be on a file system with no sparse files, so a small "
			 "change "
			 "to a large file can take as much space as the file; name another with %s",
			 folder, option);
	return 0;
}
