/* Reading symlinks, and the options that change them: see appearance.h. */
#include <errno.h>
#include <string.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/writeback/view.h"

enum { FOLLOWED_MAX = 40 };

/* Returns what is left of `path` after the names of `prefix`, or NULL if it does not start with them. */
static const char *skip_names(const char *prefix, const char *path)
{
	g_auto(GStrv) names = g_strsplit(prefix, "/", -1);
	for (char **name = names; *name; name++) {
		size_t length = strlen(*name);
		if (!length)
			continue;
		while (*path == '/' || g_str_has_prefix(path, "./"))
			path++;
		if (strncmp(path, *name, length) != 0 || (path[length] && path[length] != '/'))
			return NULL;
		path += length;
	}
	return path + strspn(path, "/");
}

/* Returns an absolute target as a path from the export's root, or NULL if it lies outside. */
static const char *within_export(const struct fs *fs, const char *target)
{
	g_auto(GStrv) roots = link_export_paths(fs->link);
	const char *rest = NULL;
	for (char **root = roots; *root && !rest; root++)
		rest = skip_names(*root, target);
	return rest;
}

/* The names that lead from the root to the link, with its own as the last. */
static char **names_of(const struct fs *fs, uint64_t ino)
{
	g_autofree char *path = view_path(fs->log, ino, VIEW_ALL, NULL);
	return g_strsplit(path && *path ? path : "-", "/", -1);
}

static char *make_relative(char **names, const char *from_root)
{
	const char *rest;
	for (; names[1] && (rest = skip_names(*names, from_root)); names++)
		from_root = rest;
	GString *relative = g_string_new(NULL);
	for (; names[1]; names++)
		g_string_append(relative, names[2] || *from_root ? "../" : "..");
	g_string_append(relative, relative->len || *from_root ? from_root : ".");
	return g_string_free(relative, FALSE);
}

/*
 * Whether `target` is absolute, or may climb more than `depth` folders. A name may be a symlink to any
 * folder, so there is no telling where a ".." after it leads.
 */
static bool may_climb_out(const char *target, int depth)
{
	g_auto(GStrv) names = g_strsplit(target, "/", -1);
	for (char **name = names; *name; name++) {
		if (!strcmp(*name, "..")) {
			if (!depth--)
				return true;
		} else if (**name && strcmp(*name, ".") != 0) {
			depth = 0;
		}
	}
	return *target == '/';
}

int symlink_read(const struct fs *fs, uint64_t ino, char **target)
{
	const struct appearance *appearance = &fs->parts.appearance;
	g_autofree char *text = view_target(fs->log, ino);
	if (!text || !*text)
		return text ? -EPERM : -ESTALE; /* the pump may not read it */
	if (appearance_rewrites_links(appearance)) {
		g_auto(GStrv) names = names_of(fs, ino);
		const char *from_root = *text == '/' ? within_export(fs, text) : NULL;
		if (from_root) {
			char *relative = make_relative(names, from_root);
			g_free(text);
			text = relative;
		}
		/* The kernel would follow it to a file of the laptop, where the desktop's was asked for. */
		if (appearance->follow_symlinks && may_climb_out(text, (int)g_strv_length(names) - 1))
			return -EPERM;
	}
	if (appearance->contain_symlinks && may_climb_out(text, 0))
		return -EPERM;
	*target = g_steal_pointer(&text);
	return 0;
}

static uint64_t parent_of(const struct fs *fs, uint64_t folder)
{
	struct dir_entry entry = {0};
	if (folder != ROOT_INO)
		g_free(view_path(fs->log, folder, VIEW_ALL, &entry));
	g_free(entry.name);
	return entry.folder;
}

static uint32_t mode_of(const struct fs *fs, uint64_t ino)
{
	struct attr attr;
	return ino && view_attr(fs->log, ino, &attr) ? attr.mode : 0;
}

/* Moves *ino, a link in `folder`, to where it leads. Returns 0, WAITING or an error. */
static int resolve(struct fs_request *request, uint64_t folder, uint64_t *ino, unsigned *followed)
{
	const struct fs *fs = request->fs;
	g_autofree char *target = view_target(fs->log, *ino);
	const char *path = target && *target == '/' ? within_export(fs, target) : target;
	if (!path || ++*followed > FOLLOWED_MAX)
		return -ENOENT;
	*ino = *target == '/' ? ROOT_INO : folder;
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	for (char **name = names; *name; name++) {
		folder = *ino;
		if (!S_ISDIR(mode_of(fs, folder)))
			return -ENOENT;
		if (!**name || !strcmp(*name, "."))
			continue;
		int outcome = request_need_listing(request, folder, NULL);
		if (outcome)
			return outcome;
		*ino = strcmp(*name, "..") ? view_child(fs->log, folder, *name, VIEW_ALL)
					   : parent_of(fs, folder);
		if (S_ISLNK(mode_of(fs, *ino)) && (outcome = resolve(request, folder, ino, followed)))
			return outcome;
	}
	return 0;
}

/* The kernel allows a folder only one name, so a link to a folder stays a link. */
int symlink_follow(struct fs_request *request, uint64_t folder, uint64_t *ino)
{
	if (!request->fs->parts.appearance.follow_symlinks || !S_ISLNK(mode_of(request->fs, *ino)))
		return 0;
	uint64_t end = *ino;
	unsigned followed = 0;
	int outcome = resolve(request, folder, &end, &followed);
	if (!outcome && S_ISREG(mode_of(request->fs, end)))
		*ino = end;
	return outcome == WAITING ? WAITING : 0;
}

static void on_readlink(fuse_req_t req, fuse_ino_t ino)
{
	g_autofree char *target = NULL;
	int error = symlink_read(fuse_req_userdata(req), ino, &target);
	if (error)
		fuse_reply_err(req, -error);
	else
		fuse_reply_readlink(req, target);
}

void symlinks_register(struct fuse_lowlevel_ops *ops)
{
	ops->readlink = on_readlink;
}
