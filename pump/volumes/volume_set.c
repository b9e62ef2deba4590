#include "pump/volumes/volume_set.h"

#include <linux/magic.h>
#include <string.h>

#include "common/base/log.h"
#include "pump/volumes/probe.h"

#define PROBED_FLAGS                                                                            \
	(VOLUME_NO_LINKS | VOLUME_NO_SYMLINKS | VOLUME_NO_SPECIAL_FILES | VOLUME_IGNORES_CASE | \
	 VOLUME_DOS_NAMES | VOLUME_FIXED_MODES | VOLUME_REFUSES_CHMOD | VOLUME_NO_SYMLINK_TIMES)

enum { SUBVOLUMES_TABLE_MAX = 1024 * 1024 }; /* bytes; past that, a client is not told of more */

static void free_volume(void *context)
{
	g_autofree struct known_volume *volume = context;
	record_clear(&volume->record);
	g_clear_pointer(&volume->saved, g_byte_array_unref);
}

void volume_set_init(struct volume_set *set)
{
	set->all = g_ptr_array_new_with_free_func(free_volume);
	set->by_key = g_hash_table_new(g_int64_hash, g_int64_equal);
}

void volume_set_clear(struct volume_set *set)
{
	g_hash_table_unref(set->by_key);
	g_ptr_array_unref(set->all);
}

struct known_volume *volume_set_find(const struct volume_set *set, uint64_t key)
{
	return g_hash_table_lookup(set->by_key, &key);
}

static struct known_volume *insert(struct volume_set *set, const struct volume_record *record)
{
	struct known_volume *volume = g_new(struct known_volume, 1);
	*volume = (struct known_volume){.record = *record,
					.state = record->kind == KIND_MOUNT ? VOLUME_AWAY : VOLUME_PRESENT};
	g_ptr_array_add(set->all, volume);
	g_hash_table_insert(set->by_key, &volume->record.key, volume);
	return volume;
}

/*
 * The first release hashed the device number, minus the root's, into every version. For an export that it has
 * served, keep doing so. The versions that clients hold then stay valid, and clients use them to recognise
 * their files under the new ids.
 */
struct known_volume *volume_set_add(struct volume_set *set, enum volume_kind kind, uint64_t key,
				    uint64_t device)
{
	return insert(set, &(struct volume_record){
				   .key = key,
				   .version_key = set->old_fingerprint ? device - set->root_device : key,
				   .kind = kind,
				   .export_path = g_strdup(set->export_path),
				   .path = g_strdup(""),
				   .mount_point = g_strdup(""),
			   });
}

void volume_set_drop(struct volume_set *set, struct known_volume *volume)
{
	g_hash_table_remove(set->by_key, &volume->record.key);
	g_ptr_array_remove(set->all, volume);
}

int volume_set_load(struct volume_set *set)
{
	for (guint i = set->all->len; i--;) {
		struct known_volume *volume = set->all->pdata[i];
		if (volume->saved && volume->state != VOLUME_PRESENT &&
		    !record_exists(set->export_state, volume->record.key))
			volume_set_drop(set, volume);
	}
	g_autoptr(GArray) keys = records_list(set->export_state);
	for (guint i = 0; i < keys->len; i++) {
		struct volume_record record;
		uint64_t key = g_array_index(keys, uint64_t, i);
		int error =
			volume_set_find(set, key) ? -EEXIST : record_load(set->export_state, key, &record);
		if (error == -EPROTONOSUPPORT)
			return error;
		if (error)
			continue;
		struct known_volume *volume = insert(set, &record);
		if (exclusions_match(set->exclusions, record.path, false)) {
			volume_set_drop(set, volume);
			continue;
		}
		volume->saved = g_byte_array_new();
		record_put(volume->saved, &volume->record);
	}
	return 0;
}

void volume_set_save(const struct volume_set *set, struct known_volume *volume)
{
	g_autoptr(GByteArray) bytes = g_byte_array_new();
	record_put(bytes, &volume->record);
	if (set->dry_run || (volume->saved && volume->saved->len == bytes->len &&
			     !memcmp(volume->saved->data, bytes->data, bytes->len)))
		return;
	int error = record_save(set->export_state, &volume->record);
	if (error) {
		log_debug("cannot record a volume in %s: %s", set->export_state, g_strerror(-error));
		return;
	}
	g_clear_pointer(&volume->saved, g_byte_array_unref);
	volume->saved = g_steal_pointer(&bytes);
}

static uint64_t source_hash(const struct mount_entry *mount)
{
	return hash_numbers(hash_bytes(mount->type, strlen(mount->type)),
			    hash_bytes(mount->source, strlen(mount->source)), 0, 0);
}

uint64_t mount_hash(const struct mount_entry *mount)
{
	return hash_numbers(mount->id, mount->device, source_hash(mount), mount->read_only);
}

/* A server is probed once. A disk is probed at each mount, since device names are reused. */
static void add_probed_traits(const struct volume_set *set, struct known_volume *volume,
			      const struct observed_volume *seen, struct volume_traits *traits)
{
	struct volume_record *record = &volume->record;
	struct volume_traits probed = record->traits;
	uint64_t source = source_hash(seen->mount);
	bool is_due = volume->mount != mount_hash(seen->mount) &&
		      (record->probed != source || seen->status.stx_dev_major);
	if (is_due && !set->read_only && !(traits->flags & VOLUME_READ_ONLY) &&
	    !probe_volume(seen->fd, &probed))
		record->probed = source;
	if (record->probed != source)
		return;
	traits->flags |= probed.flags & PROBED_FLAGS;
	traits->file_mode = probed.file_mode;
	traits->folder_mode = probed.folder_mode;
	traits->time_step = probed.time_step;
}

static void find_layers(const struct volume_set *set, const struct observed_volume *seen,
			struct mounted_volume *volume)
{
	g_autofree char *top = g_build_filename(set->export_path, seen->path, NULL);
	g_autofree char *upper = mount_entry_upper_folder(seen->mount, top);
	g_autofree char *lower = mount_entry_lower_folders(seen->mount, top);
	volume->upper_folder = g_intern_string(upper);
	volume->lower_folders = g_intern_string(lower);
}

void known_volume_set_path(struct known_volume *volume, const char *path)
{
	char *old = volume->record.path;
	volume->record.path = g_strdup(path);
	volume->volume.path_length = strlen(path);
	g_free(old);
}

void volume_set_update(const struct volume_set *set, struct known_volume *volume,
		       const struct observed_volume *seen)
{
	struct volume_record *record = &volume->record;
	struct volume_traits traits = seen->facts.traits;
	traits.flags |= (seen->mount && seen->mount->read_only ? VOLUME_READ_ONLY : 0) |
			(record->key ? VOLUME_CHANGED_IDS : 0);
	if (seen->mount && seen->facts.needs_probe)
		add_probed_traits(set, volume, seen, &traits);
	record->traits = traits;
	record->identity = seen->facts.identity;
	volume->state = VOLUME_PRESENT;
	volume->needs_recheck = false;
	volume->mount = seen->mount ? mount_hash(seen->mount) : 0;
	volume->ino = seen->status.stx_ino;
	volume->volume = (struct mounted_volume){
		.key = record->key,
		.version_key = record->version_key,
		.mount_key = record->key,
		.device = inode_device(&seen->status),
		.flags = traits.flags,
		.local = seen->facts.local,
		.keeps_inodes = seen->facts.keeps_inodes,
		.is_overlay = seen->facts.identity.type == OVERLAYFS_SUPER_MAGIC,
	};
	if (seen->mount)
		find_layers(set, seen, &volume->volume);
	known_volume_set_path(volume, seen->path);
	/* A change of the times alone is not worth a write. */
	struct attr top = inode_describe(&volume->volume, seen->fd, "", seen->path, &seen->status);
	if (top.id != record->top.id || top.mode != record->top.mode || top.flags != record->top.flags)
		record->top = top;
	volume_set_save(set, volume);
}

GBytes *volume_set_encode(const struct volume_set *set)
{
	GByteArray *table = g_byte_array_new();
	for (guint i = 0; i < set->all->len; i++) {
		const struct known_volume *volume = set->all->pdata[i];
		const struct volume_record *record = &volume->record;
		if ((volume->is_placeholder && volume->state == VOLUME_PRESENT) ||
		    (record->kind == KIND_SUBVOLUME && table->len > SUBVOLUMES_TABLE_MAX))
			continue;
		volume_info_put(table, &(struct volume_info){record->top.id, record->path, volume->state,
							     record->traits});
	}
	return g_byte_array_free_to_bytes(table);
}
