/* Mounts and unmounts, reads the kernel's requests, and invalidates its caches when the view changes. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "client-proxy/fuse/internal.h"
#include "client-proxy/fuse/killpriv.h"
#include "client-proxy/fuse/replay.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/view.h"
#include "common/base/log.h"

enum { REQUESTS_PER_TURN = 64, BACKGROUND_MAX = 64 };

/* libfuse's log has no context; while mounting, its last line is the reason for a failure. */
static char last_libfuse_error[256];
static bool mounting;

G_GNUC_PRINTF(2, 0)
static void on_libfuse_log(G_GNUC_UNUSED enum fuse_log_level level, const char *format, va_list arguments)
{
	g_autofree char *line = g_strchomp(g_strdup_vprintf(format, arguments));
	if (mounting)
		g_strlcpy(last_libfuse_error, line, sizeof last_libfuse_error);
	else
		log_line("%s", line);
}

static void on_init(void *context, struct fuse_conn_info *connection)
{
	struct fs *fs = context;
	connection->want &=
		~(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_EXPLICIT_INVAL_DATA | FUSE_CAP_READDIRPLUS_AUTO |
		  FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_SPLICE_READ | FUSE_CAP_WRITEBACK_CACHE);
	connection->want |= connection->capable & (FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_PARALLEL_DIROPS);
	if (appearance_rewrites_links(&fs->parts.appearance))
		connection->want &= ~FUSE_CAP_CACHE_SYMLINKS;
	killpriv_request(connection);
	connection->max_background = BACKGROUND_MAX;
	connection->congestion_threshold = BACKGROUND_MAX;
	loop_post(fs->loop, fs->parts.ready, fs->parts.context);
}

static void on_readable(void *context, G_GNUC_UNUSED uint32_t events)
{
	struct fs *fs = context;
	for (int i = 0; i < REQUESTS_PER_TURN; i++) {
		int size = fuse_session_receive_buf(fs->session, &fs->buffer);
		if (size == -EAGAIN || size == -EINTR)
			break;
		if (size <= 0) {
			/* Unmounted: all files are closed, but the kernel drops the releases still queued. */
			open_write_confirm_all(fs->log);
			if (fs->locks)
				locks_close_all(fs->locks);
			watch_stop(&fs->watch);
			loop_quit(fs->loop);
			break;
		}
		fs->requests++;
		fuse_session_process_buf(fs->session, &fs->buffer);
		fs->caller = 0;
	}
	requests_watch_interrupts(fs);
}

static struct fuse_session *new_session(struct fs *fs, const char *fsname, const char *const *more)
{
	struct fuse_lowlevel_ops ops = {.init = on_init};
	names_register(&ops);
	symlinks_register(&ops);
	folders_register(&ops);
	changes_register(&ops);
	files_register(&ops);
	writes_register(&ops);
	copy_register(&ops);
	sparse_register(&ops);
	statfs_register(&ops);
	xattrs_register(&ops);
	if (fs->locks)
		lock_requests_register(&ops);
	replayer_register(fs->replayer, &ops); /* last, as it wraps the others */
	g_autoptr(GString) options = g_string_new("-odefault_permissions,subtype=stagefs,fsname=");
	for (const char *c = fsname; *c; c++)
		g_string_append_printf(options, strchr(",\\", *c) ? "\\%c" : "%c", *c);
	for (const char *const *option = more; option && *option; option++)
		g_string_append_printf(options, ",%s", *option);
	char *words[] = {"stagefs", options->str};
	struct fuse_args arguments = FUSE_ARGS_INIT(G_N_ELEMENTS(words), words);
	struct fuse_session *session = fuse_session_new(&arguments, &ops, sizeof ops, fs);
	fuse_opt_free_args(&arguments);
	return session;
}

int fs_mount(struct fs *fs, const char *mountpoint, const char *fsname, const char *const *options,
	     char **why)
{
	fuse_set_log_func(on_libfuse_log);
	g_strlcpy(last_libfuse_error, "fusermount3 refused", sizeof last_libfuse_error);
	fs->mountpoint = g_strdup(mountpoint);
	mounting = true;
	fs->session = new_session(fs, fsname, options);
	if (fs->session && fuse_session_mount(fs->session, mountpoint))
		g_clear_pointer(&fs->session, fuse_session_destroy);
	mounting = false;
	if (!fs->session)
		return fail(why, -EIO, "cannot mount on %s: %s", mountpoint, last_libfuse_error);
	killpriv_prepare(fs->session);
	int fd = fuse_session_fd(fs->session);
	fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK);
	fcntl(fd, F_SETFD, FD_CLOEXEC);
	watch_start(&fs->watch, fs->loop, fd, EPOLLIN, on_readable, fs);
	notifier_set_session(fs->notifier, fs->session);
	return 0;
}

bool fs_quiesce(struct fs *fs)
{
	notifier_set_session(fs->notifier, NULL);
	events_pause(fs->events, DAY);
	return (!fs->locks || locks_stop(fs->locks)) && notifier_is_idle(fs->notifier) &&
	       shrinks_are_idle(fs->shrinks) && events_are_idle(fs->events) && !fs->pending.head;
}

void fs_expect_unmount(struct fs *fs)
{
	events_pause(fs->events, SECOND);
}

bool fs_is_releasing_locks(const struct fs *fs)
{
	return fs->locks && locks_are_releasing(fs->locks);
}

void fs_unmount(struct fs *fs)
{
	if (!fs->session)
		return;
	watch_stop(&fs->watch);
	notifier_end_threads(fs->notifier);
	fuse_session_unmount(fs->session);
	g_clear_pointer(&fs->session, fuse_session_destroy);
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct fs *fs = context;
	if (change->own || change->event == MIRROR_GONE)
		return;
	events_note_mirror(fs->events, change);
	if (change->first_listing && !change->before)
		return;
	if (change->event == MIRROR_ENTRY) {
		notifier_name(fs->notifier, change->folder, change->name,
			      fs_knows_folder(fs, change->before) || fs_knows_folder(fs, change->ino));
		notifier_node(fs->notifier, change->before, false);
		return;
	}
	struct inode *inode = inodes_find(fs->inodes, change->ino);
	if (inode) {
		inode->touched = 0;
		inode->forced &= inode->opens > 0;
	}
	if (change->shrunk)
		inodes_note_shrink(fs->inodes, change->ino);
	notifier_node(fs->notifier, change->ino, change->event == MIRROR_CONTENT);
}

void fs_drop_pages(struct fs *fs, uint64_t ino)
{
	g_autoptr(GArray) paged = ino ? NULL : inodes_paged(fs->inodes);
	for (unsigned i = 0; paged && i < paged->len; i++)
		notifier_node(fs->notifier, g_array_index(paged, uint64_t, i), true);
	notifier_node(fs->notifier, ino, true);
}

void fs_flush(struct fs *fs, task_fn done, void *context)
{
	notifier_flush(fs->notifier, 0, done, context);
}

static void observe_name(void *context, uint64_t folder, const char *name)
{
	struct fs *fs = context;
	events_note_name(fs->events, folder, name);
	notifier_name(fs->notifier, folder, name,
		      fs_knows_folder(fs, view_child(fs->log, folder, name, VIEW_ALL)));
}

static void observe_node(void *fs, uint64_t ino, bool content)
{
	if (content)
		inodes_note_shrink(((struct fs *)fs)->inodes, ino);
	notifier_node(((struct fs *)fs)->notifier, ino, content);
}

struct event_counts fs_event_counts(const struct fs *fs)
{
	return events_counts(fs->events);
}

uint64_t fs_requests(const struct fs *fs)
{
	return fs->requests - replayer_requests(fs->replayer);
}

struct fs *fs_new(const struct fs_parts *parts)
{
	struct fs *fs = g_new(struct fs, 1);
	*fs = (struct fs){
		.parts = *parts,
		.loop = parts->loop,
		.log = parts->log,
		.link = parts->link,
		.inodes = parts->inodes,
		.values = settings_values(parts->settings),
		.readahead = readahead_new(parts->db, parts->content, parts->settings),
		.notifier = notifier_new(parts->loop, parts->inodes),
		.xattr_fetcher =
			xattr_fetcher_new(parts->loop, parts->db, parts->link, parts->mirror, parts->volumes),
		.handles = g_hash_table_new(NULL, NULL),
	};
	fs->shrinks = shrinks_new(fs);
	fs->replayer = replayer_new(fs);
	fs->events = mount_events_new(fs);
	oplog_set_observer(parts->log, &(struct oplog_observer){observe_name, observe_node, fs});
	mirror_watch(parts->mirror, on_mirror, fs);
	sender_watch(parts->sender, requests_on_sender, fs);
	lock_requests_start(fs);
	return fs;
}

static void destroy_handle(void *handle, void *destructor, G_GNUC_UNUSED void *context)
{
	((GDestroyNotify)destructor)(handle);
}

void fs_free(struct fs *fs)
{
	mirror_unwatch(fs->parts.mirror, fs);
	sender_unwatch(fs->parts.sender, fs);
	xattr_fetcher_free(fs->xattr_fetcher);
	mount_events_free(fs->events);
	replayer_free(fs->replayer);
	shrinks_free(fs->shrinks);
	notifier_free(fs->notifier);
	lock_requests_stop(fs);
	timer_stop(&fs->interrupts);
	g_hash_table_foreach(fs->handles, destroy_handle, NULL);
	g_hash_table_unref(fs->handles);
	readahead_free(fs->readahead);
	free(fs->buffer.mem);
	g_free(fs->mountpoint);
	g_free(fs);
}
