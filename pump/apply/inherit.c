#include "pump/apply/inherit.h"

#include <string.h>

#include "common/proto/xattrs.h"
#include "pump/volumes/io.h"

#define ACL_XATTR "system.posix_acl_access"

static int disk_error(ssize_t result)
{
	bool is_disk_error = result == -ENOSPC || result == -EDQUOT || result == -EIO;
	return is_disk_error ? (int)result : 0;
}

/* These sign the old content, or grant privileges to it, so they are not copied. */
static bool is_tied_to_content(const char *name)
{
	return g_str_equal(name, "security.capability") || g_str_equal(name, "security.ima") ||
	       g_str_equal(name, "security.evm");
}

static int copy_xattr(int fd, int old_file, const char *name)
{
	g_autofree void *value = g_malloc(XATTR_SIZE_MAX);
	ssize_t size = io_get_xattr(old_file, name, value, XATTR_SIZE_MAX);
	if (size == -ENODATA) /* the new file may have got an ACL from its folder */
		return disk_error(io_remove_xattr(fd, name));
	return disk_error(size < 0 ? size : io_set_xattr(fd, name, value, size));
}

static int copy_xattrs(int fd, int old_file, mode_t mode, bool with_user_xattrs)
{
	g_autofree char *names = g_malloc0(XATTR_LIST_MAX + 1);
	ssize_t size = io_list_xattrs(old_file, "", names, XATTR_LIST_MAX);
	int error = disk_error(size);
	if (size > 0 && !(mode & S_IWUSR))
		io_chmod(fd, mode | S_IWUSR);
	for (const char *name = names; !error && name < names + MAX(size, 0); name += strlen(name) + 1)
		if (!is_tied_to_content(name) && !g_str_equal(name, ACL_XATTR) &&
		    (with_user_xattrs || !g_str_has_prefix(name, XATTR_PREFIX)))
			error = copy_xattr(fd, old_file, name);
	return error ? error : copy_xattr(fd, old_file, ACL_XATTR);
}

int inherit_attributes(int fd, int old_file, bool with_user_xattrs)
{
	struct statx old, new;
	if (io_stat(old_file, "", &old) || io_stat(fd, "", &new) || !S_ISREG(old.stx_mode))
		return 0;
	mode_t mode = new.stx_mode;
	if (old.stx_gid != new.stx_gid && io_chown(fd, (uid_t)-1, old.stx_gid))
		mode &= ~S_IRWXG | (mode & S_IRWXO) << 3;
	int error = copy_xattrs(fd, old_file, mode, with_user_xattrs);
	/* Setting an ACL sets the mode too. */
	if (io_stat(fd, "", &new) || new.stx_mode != mode)
		io_chmod(fd, mode);
	if (old.stx_uid != new.stx_uid)
		io_chown(fd, old.stx_uid, (gid_t)-1);
	return error;
}
