#include "client-proxy/cli/saving.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/units.h"
#include "common/proto/xattrs.h"

enum { SYNCED_AT_ONCE = 128, BLOCK = 64 * 1024 };

struct saving {
	const struct mounted *mounted;
	const char *place;
	GPtrArray *made;     /* paths, each after its folder */
	GHashTable *folders; /* those of them that are folders */
	GPtrArray *warnings;
	int unsynced[SYNCED_AT_ONCE];
	unsigned unsynced_count;
};

struct saved_node {
	uint64_t ino, size;
	uint32_t mode;
	int64_t mtime;
	const char *target;
	struct reader xattrs;
};

/* The device number also catches a bind mount of a folder in the mount. */
static bool is_in_mount(const struct mounted *mounted, const char *place)
{
	g_autofree char *folder = g_path_get_dirname(place);
	struct stat ours, theirs;
	return path_below(mounted->mountpoint, place) ||
	       (!stat(folder, &theirs) && !stat(mounted->mountpoint, &ours) && ours.st_dev == theirs.st_dev);
}

char *saving_choose_place(const struct cli_target *target, const char *given, const char *path, char **why)
{
	const struct mounted *mounted = target->mounted;
	g_autofree char *place = mounts_resolve(target->mounts, given);
	g_autofree char *state = mounts_resolve(target->mounts, mounted->state);
	if (place && !path_below(mounted->mountpoint, place) &&
	    (g_str_has_suffix(given, "/") || g_file_test(place, G_FILE_TEST_IS_DIR))) {
		g_autofree char *folder = place,
				*name = g_path_get_basename(*path ? path : mounted->mountpoint);
		place = g_build_filename(folder, name, NULL);
	}
	struct stat status;
	if (!place)
		fail(why, -ENOENT, "%s leads nowhere; name another place", given);
	else if (is_in_mount(mounted, place))
		fail(why, -EINVAL, "%s lies inside the mount; name a place outside %s", given,
		     mounted->mountpoint);
	else if (state && path_below(state, place))
		fail(why, -EINVAL, "%s lies in the mount's state folder; name a place outside it", given);
	else if (!lstat(place, &status))
		fail(why, -EEXIST, "%s exists, and is never overwritten; name a new place", place);
	else
		return g_steal_pointer(&place);
	return NULL;
}

struct saving *saving_new(const struct mounted *mounted, const char *place)
{
	struct saving *saving = g_new(struct saving, 1);
	*saving = (struct saving){.mounted = mounted,
				  .place = place,
				  .made = g_ptr_array_new_with_free_func(g_free),
				  .folders = g_hash_table_new(g_str_hash, g_str_equal),
				  .warnings = g_ptr_array_new_with_free_func(g_free)};
	return saving;
}

void saving_free(struct saving *saving)
{
	g_hash_table_unref(saving->folders);
	g_ptr_array_unref(saving->made);
	g_ptr_array_unref(saving->warnings);
	g_free(saving);
}

static int sync_and_close(struct saving *saving)
{
	int error = sync_files(saving->unsynced, saving->unsynced_count);
	while (saving->unsynced_count)
		if (close(saving->unsynced[--saving->unsynced_count]) && !error)
			error = -errno;
	return error;
}

/* Takes `fd`. */
static int sync_later(struct saving *saving, int fd)
{
	saving->unsynced[saving->unsynced_count++] = fd;
	return saving->unsynced_count == SYNCED_AT_ONCE ? sync_and_close(saving) : 0;
}

static int sync_folder(struct saving *saving, const char *path)
{
	int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	return fd < 0 ? -errno : sync_later(saving, fd);
}

static int make_folder(struct saving *saving, const char *path);

static int make_parent(struct saving *saving, const char *path)
{
	g_autofree char *parent = g_path_get_dirname(path);
	return strcmp(path, saving->place) ? make_folder(saving, parent) : 0;
}

static int make_folder(struct saving *saving, const char *path)
{
	if (g_hash_table_contains(saving->folders, path))
		return 0;
	int error = make_parent(saving, path);
	if (error || mkdir(path, 0700))
		return error ? error : -errno;
	char *kept = g_strdup(path);
	g_ptr_array_add(saving->made, kept);
	g_hash_table_add(saving->folders, kept);
	return 0;
}

/* Blocks of zeroes become holes. */
static int write_sparse(int fd, const uint8_t *data, size_t size, uint64_t offset)
{
	int error = 0;
	for (size_t at = 0; !error && at < size; at += BLOCK) {
		size_t length = MIN(size - at, BLOCK);
		if (data[at] || memcmp(data + at, data + at + 1, length - 1) != 0)
			error = write_at(fd, data + at, length, offset + at);
	}
	return error;
}

/* Sets *why only if the fault is the mount's. */
static int copy_content(struct saving *saving, const struct saved_node *node, const char *path, int fd,
			char **why)
{
	uint64_t unfetched = 0, lost = 0;
	for (uint64_t offset = 0; offset < node->size;) {
		g_autofree char *ino = g_strdup_printf("%" G_GUINT64_FORMAT, node->ino);
		g_autofree char *from = g_strdup_printf("%" G_GUINT64_FORMAT, offset);
		struct request request = {.name = "discard read",
					  .operands = (const char *[]){ino, from, NULL}};
		g_autoptr(GByteArray) reply = g_byte_array_new();
		int error = caller_run(saving->mounted, &request, &(struct call_output){.data = reply}, why);
		if (error)
			return error;
		struct reader piece = wire_reader(reply->data, reply->len);
		offset = wire_get_u64(&piece);
		unfetched += wire_get_u64(&piece);
		lost += wire_get_u64(&piece);
		if (piece.failed)
			return -EBADMSG;
		if (!piece.left)
			break;
		if ((error = write_sparse(fd, piece.data, piece.left, offset)))
			return error;
		offset += piece.left;
	}
	if (unfetched)
		g_ptr_array_add(
			saving->warnings,
			g_strdup_printf("%s is partial: it has your changes, but zeroes for %s of the old "
					"content, which was not cached and could not be fetched",
					path, format_size(unfetched).text));
	if (lost)
		g_ptr_array_add(saving->warnings,
				g_strdup_printf("%s is partial: it has zeroes for %s of unsent data that was "
						"lost from this laptop's disk",
						path, format_size(lost).text));
	return ftruncate(fd, node->size) ? -errno : 0;
}

/* The data is saved even where the file system has no room for these. */
static void save_xattrs(struct saving *saving, const struct saved_node *node, const char *path)
{
	int error = 0;
	struct xattr xattr;
	for (struct reader in = node->xattrs; xattr_next(&in, &xattr);)
		if (lsetxattr(path, xattr.name, xattr.value, xattr.size, 0))
			error = errno;
	if (error)
		g_ptr_array_add(saving->warnings,
				g_strdup_printf("%s lacks some of its extended attributes: %s", path,
						g_strerror(error)));
}

static int save_regular(struct saving *saving, const struct saved_node *node, const char *path, char **why)
{
	/* Only a file that may be written can be given extended attributes. */
	mode_t mode = (node->mode & ACCESSPERMS) | S_IRUSR | (node->xattrs.left ? S_IWUSR : 0);
	int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
	if (fd < 0)
		return -errno;
	g_ptr_array_add(saving->made, g_strdup(path));
	int error = copy_content(saving, node, path, fd, why);
	if (error) {
		close(fd);
		return error;
	}
	save_xattrs(saving, node, path);
	/* Ignore a failure: the data is saved even if the file system cannot set times. */
	if (node->mtime >= 0)
		futimens(fd, (struct timespec[]){{.tv_nsec = UTIME_OMIT},
						 {node->mtime / SECOND, node->mtime % SECOND}});
	return sync_later(saving, fd);
}

static int save_node(struct saving *saving, const struct saved_node *node, const char *path, char **why)
{
	if (S_ISDIR(node->mode)) {
		int error = make_folder(saving, path);
		if (!error)
			save_xattrs(saving, node, path);
		return error;
	}
	if (!S_ISREG(node->mode) && !S_ISLNK(node->mode))
		return 0;
	int error = make_parent(saving, path);
	if (error || S_ISREG(node->mode))
		return error ? error : save_regular(saving, node, path, why);
	if (symlink(node->target, path))
		return -errno;
	g_ptr_array_add(saving->made, g_strdup(path));
	return 0;
}

static int sync_folders(struct saving *saving)
{
	g_autofree char *parent = g_path_get_dirname(saving->place);
	g_autoptr(GList) folders = g_hash_table_get_keys(saving->folders);
	int error = saving->made->len ? sync_folder(saving, parent) : 0;
	for (const GList *each = folders; each && !error; each = each->next)
		error = sync_folder(saving, each->data);
	return error;
}

int saving_run(struct saving *saving, struct reader *nodes, char **why)
{
	g_autofree char *path = NULL, *cause = NULL;
	int error = 0;
	while (!error && wire_more(nodes)) {
		const char *name = wire_get_string(nodes, nodes->left);
		struct saved_node node;
		node.ino = wire_get_u64(nodes);
		node.mode = wire_get_u32(nodes);
		node.size = wire_get_u64(nodes);
		node.mtime = wire_get_u64(nodes);
		node.target = wire_get_string(nodes, nodes->left);
		node.xattrs = (struct reader){0};
		node.xattrs.data = wire_get_bytes(nodes, nodes->left, &node.xattrs.left);
		g_free(path);
		path = g_build_filename(saving->place, name, NULL);
		error = nodes->failed ? -EBADMSG : save_node(saving, &node, path, &cause);
	}
	const char *culprit = error ? path : saving->place;
	error = error ? error : sync_folders(saving);
	int sync_error = sync_and_close(saving);
	error = error ? error : sync_error;
	if (!error)
		return 0;
	return fail(why, error, "cannot save to %s: %s; nothing was discarded", culprit,
		    cause ? cause : g_strerror(-error));
}

void saving_undo(struct saving *saving)
{
	for (unsigned i = saving->made->len; i--;)
		remove(saving->made->pdata[i]);
}

void saving_report(const struct saving *saving)
{
	g_autofree char *redact = printable(saving->place);
	if (saving->made->len)
		printf("saved to %s\n", redact);
	else
		puts("there was no data to save");
	fflush(stdout);
	for (unsigned i = 0; i < saving->warnings->len; i++)
		log_line("%s", (char *)saving->warnings->pdata[i]);
}
