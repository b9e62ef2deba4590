/* statfs: the figures of the disk that a node lies on, as last heard and less the unsent data. */
#include <sys/statvfs.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/writeback/unsent.h"
#include "client-proxy/writeback/view.h"

enum { STATFS_BLOCK = 4096 };

static bool on_reply(void *context, struct reader *body)
{
	struct fs_request *request = context;
	uint64_t figures[DISK_FIGURES] = {0};
	for (int i = 0; body && i < DISK_FIGURES; i++)
		figures[i] = wire_get_u64(body);
	if (figures[DISK_SIZE] && !body->failed)
		volumes_set_disk(request->fs->parts.volumes, request->volume, figures);
	request_try(request);
	return false;
}

static int ask_pump(struct fs_request *request, struct volume *volume)
{
	struct link *link = request->fs->link;
	volume->measured = clock_now();
	request->volume = volume->root;
	GByteArray *message = link_request(link, MSG_STATFS, LANE_URGENT, on_reply, request);
	if (*volume->path)
		wire_put_string(message, volume->path);
	link_send(link, LANE_URGENT, message);
	return WAITING;
}

static int try_statfs(struct fs_request *request)
{
	const struct oplog *log = request->fs->log;
	struct volume *volume = view_volume(log, request->ino);
	uint64_t figures[DISK_FIGURES];
	volumes_get_disk(request->fs->parts.volumes, volume->root, figures);
	bool is_due = !figures[DISK_SIZE] || clock_now() - volume->measured > SECOND;
	if (is_due && !request->volume && link_is_up(request->fs->link) &&
	    !view_absent_volume(log, request->ino))
		return ask_pump(request, volume);
	if (!figures[DISK_SIZE]) /* the desktop has never said */
		figures[DISK_SIZE] = figures[DISK_FREE] = figures[DISK_AVAILABLE] =
			cache_room(request->fs->parts.cache);
	uint64_t unsent = unsent_bytes_on(log, volume);
	struct statvfs disk = {
		.f_bsize = STATFS_BLOCK,
		.f_frsize = STATFS_BLOCK,
		.f_blocks = figures[DISK_SIZE] / STATFS_BLOCK,
		.f_bfree = (figures[DISK_FREE] - MIN(figures[DISK_FREE], unsent)) / STATFS_BLOCK,
		.f_bavail = (figures[DISK_AVAILABLE] - MIN(figures[DISK_AVAILABLE], unsent)) / STATFS_BLOCK,
		.f_files = figures[DISK_INODES],
		.f_ffree = figures[DISK_INODES_FREE],
		.f_namemax = volume->traits.name_max ? MIN(volume->traits.name_max, NAME_LENGTH_MAX)
						     : NAME_LENGTH_MAX,
	};
	fuse_reply_statfs(request->req, &disk);
	return 0;
}

static void on_statfs(fuse_req_t req, fuse_ino_t ino)
{
	struct fs_request *request = request_new(req, try_statfs);
	request->ino = ino;
	request_try(request);
}

void statfs_register(struct fuse_lowlevel_ops *ops)
{
	ops->statfs = on_statfs;
}
