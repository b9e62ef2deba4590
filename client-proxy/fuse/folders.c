/*
 * Listing folders. Offsets count into a snapshot of the names that each open folder takes for itself;
 * the kernel's own cache of listings stays off, because it would mix offsets from several snapshots.
 */
#include <errno.h>
#include <string.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/writeback/view.h"

static bool add_name(void *names, const char *name, G_GNUC_UNUSED uint64_t ino)
{
	g_string_append_len(names, name, (ssize_t)strlen(name) + 1);
	return true;
}

static void free_names(void *names)
{
	g_string_free(names, true);
}

static int try_opendir(struct fs_request *request)
{
	int outcome = request_need_listing(request, request->ino, NULL);
	if (outcome)
		return outcome;
	GString *names = g_string_new("");
	request->file.fh = (uintptr_t)names;
	if (fuse_reply_open(request->req, &request->file))
		free_names(names);
	else
		g_hash_table_insert(request->fs->handles, names, (void *)free_names);
	return 0;
}

static void on_opendir(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
	struct fs_request *request = request_new(req, try_opendir);
	notifier_enter(request->fs->notifier);
	request->ino = ino;
	request->file = *file;
	request_try(request);
}

/* The kernel takes no reference to "." and "..", and wants only their type and number. */
static bool dot_entry(const struct fs *fs, uint64_t folder, const char *name, struct fuse_entry_param *entry)
{
	struct dir_entry parent = {0};
	if (name[1])
		g_free(view_path(fs->log, folder, VIEW_ALL, &parent));
	*entry = (struct fuse_entry_param){
		.attr = {.st_ino = parent.folder ? parent.folder : folder, .st_mode = S_IFDIR}};
	g_free(parent.name);
	return true;
}

static int try_readdir(struct fs_request *request)
{
	struct fs *fs = request->fs;
	GString *names = (GString *)(uintptr_t)request->file.fh;
	int64_t good_for;
	int outcome = request_need_listing(request, request->ino, &good_for);
	if (outcome)
		return outcome;
	if (!request->offset || !names->len) {
		g_string_append_len(g_string_truncate(names, 0), ".\0..", sizeof ".\0..");
		view_list(fs->log, request->ino, VIEW_ALL, add_name, names);
	}
	g_autofree char *buffer = g_malloc(request->size);
	size_t used = 0;
	for (uint64_t at = request->offset, next; at < names->len; at = next) {
		const char *name = names->str + at;
		next = at + strlen(name) + 1;
		struct fuse_entry_param entry;
		if (next <= sizeof ".\0.."
			    ? !dot_entry(fs, request->ino, name, &entry)
			    : !fs_named_entry(fs, view_child(fs->log, request->ino, name, VIEW_ALL),
					      events_limit_lifetime(fs->events, request->ino, name, good_for),
					      &entry))
			continue;
		/* Only a lookup can tell what such a link appears as. */
		if (fs->parts.appearance.follow_symlinks && S_ISLNK(entry.attr.st_mode))
			entry = (struct fuse_entry_param){.attr.st_ino = entry.ino};
		size_t size = fuse_add_direntry_plus(request->req, buffer + used, request->size - used, name,
						     &entry, (off_t)next);
		if (size > request->size - used)
			break;
		used += size;
		if (entry.ino)
			inodes_remember(fs->inodes, entry.ino);
	}
	if (state_is_broken(fs->parts.db))
		return -EIO;
	fuse_reply_buf(request->req, buffer, used);
	return 0;
}

static void on_readdirplus(fuse_req_t req, fuse_ino_t ino, size_t size, off_t offset,
			   struct fuse_file_info *file)
{
	struct fs_request *request = request_new(req, try_readdir);
	request->ino = ino;
	request->size = size;
	request->offset = offset;
	request->file = *file;
	request_try(request);
}

static void on_releasedir(fuse_req_t req, G_GNUC_UNUSED fuse_ino_t ino, struct fuse_file_info *file)
{
	struct fs *fs = fuse_req_userdata(req);
	g_hash_table_remove(fs->handles, (void *)(uintptr_t)file->fh);
	free_names((void *)(uintptr_t)file->fh);
	fuse_reply_err(req, 0);
}

void folders_register(struct fuse_lowlevel_ops *ops)
{
	ops->opendir = on_opendir;
	ops->readdirplus = on_readdirplus;
	ops->releasedir = on_releasedir;
}
