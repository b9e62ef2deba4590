#include "pump/requests/xattr_reads.h"

#include "pump/volumes/user_xattrs.h"

enum { REPLY_SIZE_GOAL = 256 * 1024 };

bool xattr_request_is_valid(struct reader request)
{
	unsigned count = 0;
	for (; wire_more(&request); count++) {
		wire_require(&request, path_is_valid(wire_get_string(&request, PATH_LENGTH_MAX)));
		wire_get_u64(&request);
	}
	return wire_done(&request) && count && count <= XATTR_FILES_MAX;
}

/* Opens a file or a folder with O_PATH. */
static int open_path(struct export *export, const char *path, struct inode_info *inode)
{
	const char *name;
	auto_io folder = export_open_parent(export, path, inode, &name);
	int error = folder < 0 ? folder : export_stat(export, inode->volume, folder, name, path, inode);
	if (error)
		return error == -ENOENT || error == EXPORT_HIDDEN ? -ESTALE : error;
	if (S_ISDIR(inode->attr.mode))
		return export_open_folder(export, path, inode);
	int fd = io_open(folder, name, O_PATH);
	if (fd >= 0 && !export_stat(export, inode->volume, fd, "", path, inode) && S_ISREG(inode->attr.mode))
		return fd;
	io_discard(&fd);
	return -ESTALE;
}

static int read_xattrs(struct export *export, const char *path, uint64_t id, GByteArray *list)
{
	struct inode_info inode;
	auto_io fd = open_path(export, path, &inode);
	if (fd < 0 || inode.attr.id != id)
		return fd < 0 ? fd : -ESTALE;
	inode_wait_for_tick(inode.attr.ctime);
	return user_xattrs_read(fd, list);
}

void xattr_request_answer(struct export *export, struct reader request, GByteArray *reply)
{
	while (wire_more(&request) && reply->len < REPLY_SIZE_GOAL) {
		g_autoptr(GByteArray) list = g_byte_array_new();
		const char *path = wire_get_string(&request, PATH_LENGTH_MAX);
		int error = read_xattrs(export, path, wire_get_u64(&request), list);
		wire_put_u32(reply, -error);
		wire_put_bytes(reply, list->data, error ? 0 : list->len);
	}
}
