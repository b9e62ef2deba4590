#include "pump/volumes/volume_manager.h"

#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>

#include "common/base/files.h"
#include "common/base/log.h"
#include "pump/volumes/matching.h"

struct volume_manager {
	task_fn changed;
	void *context;
	atomic_bool any_mount, any_absent;
	atomic_uint generation;

	pthread_mutex_t table_lock; /* never held for long, so that the loop can take it */
	GBytes *table;

	pthread_mutex_t lock; /* guards all below, and is taken before `table_lock` */
	struct volume_set set;
	int mountinfo;
	bool outdated, retrying;
	struct statx root;
	uint64_t layout;     /* a hash of which mount is where */
	GHashTable *by_path; /* the mounts inside the export */
};

static void publish(struct volume_manager *volumes)
{
	g_autoptr(GBytes) table = volume_set_encode(&volumes->set);
	if (g_bytes_equal(table, volumes->table))
		return;
	pthread_mutex_lock(&volumes->table_lock);
	g_bytes_unref(volumes->table);
	volumes->table = g_steal_pointer(&table);
	pthread_mutex_unlock(&volumes->table_lock);
	volumes->changed(volumes->context);
}

static void log_state(const struct volume_set *set, const struct known_volume *volume)
{
	g_autofree char *path = g_build_filename(set->export_path, volume->record.path, NULL);
	log_line("the volume at %s is %s%s", path, volume_state_name(volume->state),
		 volume->state == VOLUME_AWAY ? "; mount it again, or let it go with 'stagefs-pump forget'"
					      : "");
}

static void index_mounts(struct volume_manager *volumes)
{
	uint64_t layout = 0;
	bool any_absent = false;
	g_hash_table_remove_all(volumes->by_path);
	for (guint i = 0; i < volumes->set.all->len; i++) {
		struct known_volume *volume = volumes->set.all->pdata[i];
		const char *path = volume->record.path;
		if (volume->record.kind != KIND_MOUNT)
			continue;
		g_hash_table_insert(volumes->by_path, g_strdup(path), volume);
		layout += hash_numbers(hash_bytes(path, strlen(path)), volume->record.top.id,
				       volume->state == VOLUME_AWAY, volume->is_placeholder);
		any_absent |= volume->state != VOLUME_PRESENT;
		if (volume->state != volume->logged_state && !volume->is_placeholder)
			log_state(&volumes->set, volume);
		volume->logged_state = volume->state;
	}
	volumes->generation += layout != volumes->layout;
	volumes->layout = layout;
	volumes->any_absent = any_absent;
	volumes->any_mount = g_hash_table_size(volumes->by_path);
}

static int look_at_root(struct volume_manager *volumes, const struct mount_entry *mount, int fd,
			const struct statx *status)
{
	struct known_volume *root = volume_set_find(&volumes->set, 0);
	bool is_same = inode_is_same(status, &volumes->root);
	if (root && is_same && root->mount == mount_hash(mount))
		return 0;
	int error = match_root(&volumes->set, mount, fd, status);
	if (error && root)
		root->state = VOLUME_AWAY;
	volumes->root = error ? (struct statx){0} : *status;
	volumes->generation += !error && !is_same;
	return error;
}

static int look_again(struct volume_manager *volumes, int fd, const struct statx *status)
{
	struct volume_set *set = &volumes->set;
	g_autoptr(GPtrArray) table = mount_table_read(set->export_path);
	if (volume_set_load(set))
		log_debug("a newer stagefs has recorded a volume in %s", set->export_state);
	int ignored;
	set->old_fingerprint = records_old_fingerprint(set->export_state, &ignored);
	for (guint i = 1; volumes->retrying && i < table->len; i++) {
		const struct mount_entry *mount = table->pdata[i];
		if (mount_entry_can_hang(mount))
			watchdog_reset(watchdog_for(mount->id, mount->device));
	}
	int error = look_at_root(volumes, table->pdata[0], fd, status);
	if (!error)
		match_mounts(set, table);
	if (!error && volumes->retrying && !volumes->any_absent)
		match_prune_subvolumes(set, table);
	volumes->outdated = volumes->retrying = false;
	index_mounts(volumes);
	if (!error)
		publish(volumes);
	return error;
}

int volume_manager_enter_root(struct volume_manager *volumes, int fd, const struct statx *status,
			      struct mounted_volume *volume)
{
	pthread_mutex_lock(&volumes->lock);
	volumes->outdated |= poll(&(struct pollfd){.fd = volumes->mountinfo, .events = POLLPRI}, 1, 0) > 0;
	int error = volumes->outdated || !inode_is_same(status, &volumes->root)
			    ? look_again(volumes, fd, status)
			    : 0;
	if (!error)
		*volume = volume_set_find(&volumes->set, 0)->volume;
	pthread_mutex_unlock(&volumes->lock);
	return error;
}

bool volume_manager_find_mount(struct volume_manager *volumes, const char *path, struct mount_point *mount)
{
	if (!volumes->any_mount)
		return false;
	pthread_mutex_lock(&volumes->lock);
	const struct known_volume *found = g_hash_table_lookup(volumes->by_path, path);
	if (found)
		*mount = (struct mount_point){
			.error = found->state == VOLUME_PRESENT ? found->error : -VOLUME_UNAVAILABLE,
			.watchdog = found->watchdog,
			.volume = found->volume,
			.ino = found->ino,
			.top = found->record.top,
		};
	pthread_mutex_unlock(&volumes->lock);
	return found;
}

void volume_manager_note_top(struct volume_manager *volumes, const char *path, const struct attr *top)
{
	pthread_mutex_lock(&volumes->lock);
	struct known_volume *found = g_hash_table_lookup(volumes->by_path, path);
	if (found && found->record.top.id == top->id && !found->is_placeholder) {
		bool matters = found->record.top.mode != top->mode || found->record.top.flags != top->flags;
		found->record.top = *top;
		if (matters)
			volume_set_save(&volumes->set, found);
	}
	pthread_mutex_unlock(&volumes->lock);
}

void volume_manager_each_absent(struct volume_manager *volumes, const char *path,
				int (*visit)(void *context, const char *name), void *context)
{
	if (!volumes->any_absent)
		return;
	pthread_mutex_lock(&volumes->lock);
	GHashTableIter each;
	g_hash_table_iter_init(&each, volumes->by_path);
	for (void *value; g_hash_table_iter_next(&each, NULL, &value);) {
		const struct known_volume *volume = value;
		const char *name = path_within(volume->record.path, path);
		if (volume->state != VOLUME_PRESENT && name && name_is_valid(name))
			visit(context, name);
	}
	pthread_mutex_unlock(&volumes->lock);
}

static bool forget_subvolume_at(struct volume_set *set, const char *path)
{
	for (guint i = 0; i < set->all->len; i++) {
		struct known_volume *volume = set->all->pdata[i];
		if (volume->record.kind != KIND_SUBVOLUME || !g_str_equal(volume->record.path, path))
			continue;
		record_remove(set->export_state, volume->record.key);
		volume_set_drop(set, volume);
		return true;
	}
	return false;
}

static struct known_volume *add_subvolume(struct volume_set *set, uint64_t key,
					  const struct observed_volume *seen)
{
	forget_subvolume_at(set, seen->path);
	return volume_set_add(set, KIND_SUBVOLUME, key, inode_device(&seen->status));
}

void volume_manager_note_removal(struct volume_manager *volumes, const char *path)
{
	pthread_mutex_lock(&volumes->lock);
	if (forget_subvolume_at(&volumes->set, path))
		publish(volumes);
	pthread_mutex_unlock(&volumes->lock);
}

/*
 * Identifies the subvolume on every call, because btrfs reuses device numbers while the mounts stay the same.
 */
int volume_manager_enter_subvolume(struct volume_manager *volumes, int fd, const char *path,
				   const struct statx *status, struct mounted_volume *volume)
{
	struct observed_volume seen = {.path = path, .fd = fd, .status = *status};
	int error = identify_volume(fd, status, &seen.facts);
	if (error)
		return error;
	const struct volume_identity *identity = &seen.facts.identity;
	uint64_t mount_key = volume->mount_key;
	uint64_t key = hash_numbers(mount_key, identity->folder,
				    identity->folder ? 0 : hash_bytes(path, strlen(path)), KIND_SUBVOLUME);
	pthread_mutex_lock(&volumes->lock);
	struct known_volume *found = volume_set_find(&volumes->set, key);
	if (!found || found->volume.device != inode_device(status) ||
	    !g_str_equal(found->record.path, path) ||
	    (found->volume.flags ^ seen.facts.traits.flags) & VOLUME_READ_ONLY) {
		found = found ? found : add_subvolume(&volumes->set, key, &seen);
		volume_set_update(&volumes->set, found, &seen);
		publish(volumes);
	}
	*volume = found->volume;
	volume->mount_key = mount_key;
	pthread_mutex_unlock(&volumes->lock);
	return 0;
}

void volume_manager_invalidate(struct volume_manager *volumes, const char *path)
{
	pthread_mutex_lock(&volumes->lock);
	struct known_volume *found = path ? g_hash_table_lookup(volumes->by_path, path) : NULL;
	if (found)
		found->needs_recheck = true;
	volumes->outdated = true;
	pthread_mutex_unlock(&volumes->lock);
}

void volume_manager_retry(struct volume_manager *volumes)
{
	pthread_mutex_lock(&volumes->lock);
	volumes->outdated = volumes->retrying = true;
	pthread_mutex_unlock(&volumes->lock);
}

bool volume_manager_any_absent(struct volume_manager *volumes)
{
	return volumes->any_absent;
}

unsigned volume_manager_generation(struct volume_manager *volumes)
{
	return volumes->generation;
}

GBytes *volume_manager_table(struct volume_manager *volumes)
{
	pthread_mutex_lock(&volumes->table_lock);
	GBytes *table = g_bytes_new(g_bytes_get_data(volumes->table, NULL), g_bytes_get_size(volumes->table));
	pthread_mutex_unlock(&volumes->table_lock);
	return table;
}

int volume_manager_new(const struct volume_manager_settings *settings, struct volume_manager **out,
		       char **why)
{
	struct volume_manager *volumes = *out = g_new(struct volume_manager, 1);
	*volumes = (struct volume_manager){
		.changed = settings->changed,
		.context = settings->context,
		.table = g_bytes_new(NULL, 0),
		.set = {.export_path = settings->export_path,
			.export_state = settings->export_state,
			.exclusions = settings->exclusions,
			.read_only = settings->read_only},
		.mountinfo = mount_table_open(),
		.outdated = true,
		.by_path = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
	};
	pthread_mutex_init(&volumes->lock, NULL);
	pthread_mutex_init(&volumes->table_lock, NULL);
	volume_set_init(&volumes->set);
	watchdog_failures_fd();
	int error = volume_set_load(&volumes->set);
	records_old_fingerprint(settings->export_state, &error);
	if (!error)
		return 0;
	g_clear_pointer(out, volume_manager_free);
	return fail(why, error, "%s was written by a newer stagefs; upgrade this one",
		    settings->export_state);
}

void volume_manager_free(struct volume_manager *volumes)
{
	volume_set_clear(&volumes->set);
	g_hash_table_unref(volumes->by_path);
	g_bytes_unref(volumes->table);
	close_fd(&volumes->mountinfo);
	pthread_mutex_destroy(&volumes->lock);
	pthread_mutex_destroy(&volumes->table_lock);
	g_free(volumes);
}
