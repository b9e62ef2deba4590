/*
 * Extended attributes. Only the `user.` namespace is supported. Other names get EOPNOTSUPP at once, after
 * which `ls` stops asking for labels and ACLs.
 */
#include "common/proto/xattrs.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/writeback/desktop_rules.h"
#include "client-proxy/writeback/edit.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/view.h"

enum { FETCHES_MAX = 4 };

static void on_fetched(void *context, int error)
{
	struct fs_request *request = context;
	request->fetch_error = error;
	request->fetches = error == -EAGAIN ? request->fetches + 1 : FETCHES_MAX;
	request_try(request);
}

/* Sets *list, unless it returns WAITING or an error. With no link, what was last heard will do. */
static int need_xattrs(struct fs_request *request, GBytes **list)
{
	struct fs *fs = request->fs;
	int64_t good_for;
	int outcome = request_need_node(request, request->ino, &good_for);
	if (outcome)
		return outcome;
	/* A folder's own listing is what reports a new version of it. */
	if (!lister_all_valid(fs->parts.lister) && lister_has(fs->parts.lister, request->ino) &&
	    request_need_listing(request, request->ino, NULL) == WAITING)
		return WAITING;
	enum xattr_knowledge knowledge = view_xattrs(fs->log, request->ino, list);
	if (knowledge == XATTRS_CURRENT || (knowledge == XATTRS_STALE && !link_is_up(fs->link)))
		return 0;
	if (request->fetches < FETCHES_MAX) {
		xattr_fetcher_fetch(fs->xattr_fetcher, request->ino, on_fetched, request);
		return WAITING;
	}
	int error = request->fetch_error;
	bool is_out_of_reach = error == -EAGAIN || error == -EHOSTUNREACH || error == -ESTALE;
	if (knowledge == XATTRS_STALE && (!error || is_out_of_reach))
		return 0;
	return !error || error == -EAGAIN ? -EIO : error;
}

/* A caller that gives no buffer asks for the size. */
static int reply_bytes(const struct fs_request *request, const void *data, size_t size)
{
	if (request->size && size > request->size)
		return -ERANGE;
	if (request->size)
		fuse_reply_buf(request->req, data, size);
	else
		fuse_reply_xattr(request->req, size);
	return 0;
}

static int try_get(struct fs_request *request)
{
	g_autoptr(GBytes) list = NULL;
	struct xattr found;
	int outcome = need_xattrs(request, &list);
	if (outcome)
		return outcome;
	if (xattrs_find(list, request->xattr_name, &found))
		return reply_bytes(request, found.value, found.size);
	return desktop_has_xattrs(request->fs->log, request->ino) ? -ENODATA : -EOPNOTSUPP;
}

static int try_list(struct fs_request *request)
{
	g_autoptr(GBytes) list = NULL;
	int outcome = need_xattrs(request, &list);
	if (outcome)
		return outcome;
	edit_note_xattrs_listed(request->fs->log, request->ino);
	g_autoptr(GString) names = g_string_new("");
	struct xattr xattr;
	for (struct reader in = xattrs_reader(list); xattr_next(&in, &xattr);)
		g_string_append_len(names, xattr.name, (ssize_t)strlen(xattr.name) + 1);
	return reply_bytes(request, names->str, names->len);
}

static int change(struct fs_request *request, const struct xattr *edit)
{
	struct fs *fs = request->fs;
	g_autoptr(GBytes) list = NULL;
	int outcome = fs_check_writable(fs);
	if (outcome || (outcome = need_xattrs(request, &list)) ||
	    (outcome = edit_xattr(fs->log, request->ino, edit, request->flags)))
		return outcome;
	if (!open_write_of(fs->log, request->ino) && (outcome = fs_commit_change(request, 0)))
		return outcome;
	fuse_reply_err(request->req, 0);
	return 0;
}

static int try_set(struct fs_request *request)
{
	return change(
		request,
		&(struct xattr){.name = request->xattr_name, .value = request->data, .size = request->size});
}

static int try_remove(struct fs_request *request)
{
	return change(request, &(struct xattr){.name = request->xattr_name, .removed = true});
}

/* Returns a request, or NULL if it has refused the name. */
static struct fs_request *request_for(fuse_req_t req, fuse_ino_t ino, const char *name,
				      int (*attempt)(struct fs_request *request))
{
	if (!g_str_has_prefix(name, XATTR_PREFIX) || g_str_equal(name, XATTR_PREFIX)) {
		fuse_reply_err(req, g_str_equal(name, XATTR_PREFIX) ? EINVAL : EOPNOTSUPP);
		return NULL;
	}
	struct fs_request *request = request_new(req, attempt);
	request->ino = ino;
	request->xattr_name = g_strdup(name);
	return request;
}

static void on_getxattr(fuse_req_t req, fuse_ino_t ino, const char *name, size_t size)
{
	struct fs_request *request = request_for(req, ino, name, try_get);
	if (!request)
		return;
	request->size = size;
	request_try(request);
}

static void on_listxattr(fuse_req_t req, fuse_ino_t ino, size_t size)
{
	struct fs_request *request = request_new(req, try_list);
	request->ino = ino;
	request->size = size;
	request_try(request);
}

static void on_setxattr(fuse_req_t req, fuse_ino_t ino, const char *name, const char *value, size_t size,
			int flags)
{
	struct fs_request *request = request_for(req, ino, name, try_set);
	if (!request)
		return;
	request->data = g_memdup2(value, size);
	request->size = size;
	request->flags = flags;
	request_try(request);
}

static void on_removexattr(fuse_req_t req, fuse_ino_t ino, const char *name)
{
	struct fs_request *request = request_for(req, ino, name, try_remove);
	if (request)
		request_try(request);
}

void xattrs_register(struct fuse_lowlevel_ops *ops)
{
	ops->getxattr = on_getxattr;
	ops->listxattr = on_listxattr;
	ops->setxattr = on_setxattr;
	ops->removexattr = on_removexattr;
}
