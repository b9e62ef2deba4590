#include "client-proxy/control/mount_record.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"

#define FSNAME_PREFIX "stagefs:"
#define ROOT_FOLDER "/run/stagefs"
#define GUEST_SUFFIX ".socket"
#define CHECK_INTERVAL (30 * SECOND) /* somebody may empty /tmp */

struct mount_record {
	char *mountpoint, *state;
	char *device; /* NULL until it is known */
	char *path, *guest_socket;
	int folder;
	struct loop *loop;
	struct timer check;
};

char *fsname_of_state(const char *state)
{
	g_autofree char *escaped = g_uri_escape_string(state, "/", FALSE);
	return g_strconcat(FSNAME_PREFIX, escaped, NULL);
}

/* An invitation's has two slashes. */
static bool is_fsname_of_state(const char *fsname)
{
	return g_str_has_prefix(fsname, FSNAME_PREFIX "/") && !g_str_has_prefix(fsname, FSNAME_PREFIX "//");
}

/* Anybody can make a name in /tmp. */
static bool is_own_folder(const char *path, uid_t owner)
{
	struct stat status;
	return !lstat(path, &status) && S_ISDIR(status.st_mode) && status.st_uid == owner &&
	       !(status.st_mode & (S_IWGRP | S_IWOTH));
}

static bool use_folder(const char *path, uid_t owner, bool make)
{
	mode_t mode = owner ? 0700 : 0755;
	if (make && !mkdir(path, mode))
		chmod(path, mode);
	return is_own_folder(path, owner);
}

/* Returns NULL if there is none that can be trusted. The root of a user namespace cannot write in /run. */
static char *records_folder(uid_t owner, bool make)
{
	if (!owner && use_folder(ROOT_FOLDER, owner, make))
		return g_strdup(ROOT_FOLDER);
	g_autofree char *path = g_strdup_printf("/tmp/stagefs-%u", owner);
	return use_folder(path, owner, make) ? g_steal_pointer(&path) : NULL;
}

/* The mount is in the table a moment before it learns its device number. Until then this names its record. */
static char *early_path(const char *folder, const char *mountpoint)
{
	g_autofree char *hash = g_compute_checksum_for_string(G_CHECKSUM_SHA256, mountpoint, -1);
	return g_strdup_printf("%s/new-%.32s", folder, hash);
}

static bool write_record(struct mount_record *record)
{
	g_autofree char *folder = records_folder(geteuid(), true);
	if (!folder)
		return false;
	close_fd(&record->folder);
	/* systemd-tmpfiles leaves a locked folder alone. */
	record->folder = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (record->folder >= 0)
		flock(record->folder, LOCK_SH | LOCK_NB);
	g_free(record->path);
	record->path = record->device ? g_build_filename(folder, record->device, NULL)
				      : early_path(folder, record->mountpoint);
	unlink(record->path);
	return !symlink(record->state, record->path);
}

struct mount_record *mount_record_new(const char *fsname, const char *mountpoint, const char *state)
{
	if (is_fsname_of_state(fsname))
		return NULL;
	struct mount_record *record = g_new(struct mount_record, 1);
	*record = (struct mount_record){g_strdup(mountpoint), g_strdup(state), .folder = -1};
	if (!write_record(record))
		g_clear_pointer(&record, mount_record_free);
	return record;
}

static void check(void *context)
{
	struct mount_record *record = context;
	g_autofree char *state = g_file_read_link(record->path, NULL);
	if (!state)
		write_record(record);
	timer_start(&record->check, record->loop, CHECK_INTERVAL, check, record);
}

void mount_record_publish(struct mount_record *record, struct loop *loop, struct control *control, uid_t user)
{
	g_autoptr(GPtrArray) mounts = mounts_read();
	const struct mounted *mounted = mounts_holding(mounts, record->mountpoint);
	if (!mounted || strcmp(mounted->mountpoint, record->mountpoint) != 0)
		return;
	g_autofree char *early = g_steal_pointer(&record->path), *folder = g_path_get_dirname(early);
	record->device = g_strdup(mounted->device);
	record->path = g_build_filename(folder, record->device, NULL);
	g_autofree char *socket = g_strconcat(record->path, GUEST_SUFFIX, NULL);
	unlink(socket);
	int error = 0;
	if (!geteuid() && user && !(error = control_admit(control, user, socket)))
		record->guest_socket = g_steal_pointer(&socket);
	if (error)
		log_line("only root can give this mount commands: %s: %s", socket, g_strerror(-error));
	rename(early, record->path);
	record->loop = loop;
	check(record);
}

void mount_record_free(struct mount_record *record)
{
	timer_stop(&record->check);
	/* After an unmount, the next mount may have been given the device number already. */
	g_autofree char *state = record->path ? g_file_read_link(record->path, NULL) : NULL;
	if (state && !strcmp(state, record->state)) {
		if (record->guest_socket)
			unlink(record->guest_socket);
		unlink(record->path);
	}
	close_fd(&record->folder);
	g_free(record->mountpoint);
	g_free(record->state);
	g_free(record->device);
	g_free(record->path);
	g_free(record->guest_socket);
	g_free(record);
}

static void read_record(struct mounted *mounted)
{
	g_autofree char *folder = records_folder(mounted->owner, false);
	if (!folder)
		return;
	g_autofree char *early = early_path(folder, mounted->mountpoint);
	g_autofree char *path = g_build_filename(folder, mounted->device, NULL);
	g_autofree char *socket = g_strconcat(path, GUEST_SUFFIX, NULL);
	mounted->state = g_file_read_link(early, NULL);
	if (!mounted->state)
		mounted->state = g_file_read_link(path, NULL);
	struct stat status;
	if (!mounted->owner && geteuid() && !lstat(socket, &status) && status.st_uid == geteuid())
		mounted->guest_socket = g_steal_pointer(&socket);
}

void mount_record_read(struct mounted *mounted, const char *fsname)
{
	if (is_fsname_of_state(fsname))
		mounted->state = g_uri_unescape_string(fsname + strlen(FSNAME_PREFIX), NULL);
	else
		read_record(mounted);
	if (!mounted->state)
		mounted->state = g_strdup("");
}
