#include "pump/volumes/matching.h"

#include <inttypes.h>
#include <string.h>

struct candidate {
	struct observed_volume seen;
	struct watchdog *watchdog;
	int error; /* why it could not be looked at */
	bool taken;
};

/* Identifies the exported folder. It must give the same number as the first release stored. */
static uint64_t fingerprint_of(const struct volume_facts *facts, const struct statx *status)
{
	g_autofree char *text =
		g_strdup_printf("%" PRIu32 " %" PRIu64 " %" PRId64 ".%" PRIu32, facts->identity.type,
				(uint64_t)(facts->keeps_inodes ? status->stx_ino : 0),
				(int64_t)status->stx_btime.tv_sec, status->stx_btime.tv_nsec);
	return hash_bytes(text, strlen(text));
}

static int stop_at_first(G_GNUC_UNUSED void *context, G_GNUC_UNUSED const char *name)
{
	return 1;
}

/*
 * Whether the export's disk has been unmounted. A different disk with a longer mount point was mounted over
 * the old one, and takes over. One with a shorter mount point is what the old one had been hiding.
 */
static bool root_disk_is_absent(const struct volume_record *record, const struct observed_volume *seen,
				uint64_t fingerprint)
{
	size_t depth = strlen(seen->mount->point), old_depth = strlen(record->mount_point);
	if (!identity_same_disk(&record->identity, &seen->facts.identity))
		return depth <= old_depth;
	return depth && depth < old_depth && fingerprint != record->fingerprint;
}

int match_root(struct volume_set *set, const struct mount_entry *mount, int fd, const struct statx *status)
{
	struct observed_volume seen = {.mount = mount, .path = "", .fd = fd, .status = *status};
	int error = identify_volume(fd, status, &seen.facts);
	if (error)
		return error;
	struct known_volume *root = volume_set_find(set, 0);
	uint64_t fingerprint = fingerprint_of(&seen.facts, status);
	uint64_t last_fingerprint = root ? root->record.fingerprint : set->old_fingerprint;
	if (root && root_disk_is_absent(&root->record, &seen, fingerprint))
		error = -ENODEV;
	else if (last_fingerprint && fingerprint != last_fingerprint &&
		 io_each_name(fd, stop_at_first, NULL) <= 0)
		error = -ENOMEDIUM;
	if (error)
		return error;
	set->root_device = inode_device(status);
	root = root ? root : volume_set_add(set, KIND_ROOT, 0, set->root_device);
	root->record.fingerprint = fingerprint;
	g_free(root->record.mount_point);
	root->record.mount_point = g_strdup(mount->point);
	volume_set_update(set, root, &seen);
	return 0;
}

/* Returns the watchdog of the nearest mount at or above `path`, inside the export, that can hang; or NULL. */
static struct watchdog *watchdog_over(const GPtrArray *table, const char *path)
{
	for (guint i = table->len - 1; i > 0; i--) {
		const struct mount_entry *mount = table->pdata[i];
		if (path_within(path, mount->path) && mount_entry_can_hang(mount))
			return watchdog_for(mount->id, mount->device);
	}
	return NULL;
}

static int look_at(struct candidate *candidate)
{
	struct observed_volume *seen = &candidate->seen;
	seen->fd = io_open_mount(candidate->watchdog, AT_FDCWD, seen->mount->point);
	int error = seen->fd < 0 ? seen->fd : io_stat(seen->fd, "", &seen->status);
	if (!error && seen->status.stx_mask & STATX_MNT_ID && seen->status.stx_mnt_id != seen->mount->id)
		return -ENOENT; /* it has been unmounted since the table was read */
	return error ? error : identify_volume(seen->fd, &seen->status, &seen->facts);
}

/* A server that answered last time is not asked again, since that could take seconds. */
static bool keep_unchanged(GPtrArray *unmatched, const struct candidate *candidate)
{
	for (guint i = 0; candidate->watchdog && i < unmatched->len; i++) {
		struct known_volume *volume = unmatched->pdata[i];
		if (volume->state != VOLUME_PRESENT || volume->needs_recheck ||
		    volume->mount != mount_hash(candidate->seen.mount) ||
		    !g_str_equal(volume->record.path, candidate->seen.path))
			continue;
		if (watchdog_has_failed(candidate->watchdog))
			volume->state = VOLUME_NOT_ANSWERING;
		g_ptr_array_remove_index(unmatched, i);
		return true;
	}
	return false;
}

static GArray *look_at_mounts(const struct volume_set *set, const GPtrArray *table, GPtrArray *unmatched)
{
	GArray *candidates = g_array_new(FALSE, FALSE, sizeof(struct candidate));
	for (guint i = 1; i < table->len; i++) {
		const struct mount_entry *mount = table->pdata[i];
		struct candidate candidate = {.seen = {.mount = mount, .path = mount->path},
					      .watchdog = watchdog_over(table, mount->path)};
		if (!path_is_valid(mount->path) || exclusions_match(set->exclusions, mount->path, false) ||
		    keep_unchanged(unmatched, &candidate))
			continue;
		candidate.error = look_at(&candidate);
		/* A mounted file is no volume. */
		candidate.taken = candidate.error == -ENOTDIR || candidate.error == -ENOENT;
		g_array_append_val(candidates, candidate);
	}
	return candidates;
}

static bool has_identity(const struct known_volume *volume, const struct candidate *candidate)
{
	const struct volume_identity *was = &volume->record.identity, *is = &candidate->seen.facts.identity;
	return identity_same_disk(was, is) && was->folder == is->folder;
}

static bool is_in_place(const struct known_volume *volume, const struct candidate *candidate)
{
	return g_str_equal(volume->record.path, candidate->seen.path) &&
	       (candidate->error || has_identity(volume, candidate));
}

/* It is mounted elsewhere now, or a folder above it has been renamed. */
static bool has_moved(const struct known_volume *volume, const struct candidate *candidate)
{
	const struct volume_identity *was = &volume->record.identity, *is = &candidate->seen.facts.identity;
	if (candidate->error || !has_identity(volume, candidate))
		return false;
	return (identity_is_lasting(was) && identity_is_lasting(is)) ||
	       volume->mount == mount_hash(candidate->seen.mount);
}

static void take(struct volume_set *set, struct known_volume *volume, struct candidate *candidate)
{
	candidate->taken = true;
	volume->watchdog = candidate->watchdog;
	if (candidate->error)
		volume->state = VOLUME_NOT_ANSWERING;
	else
		volume_set_update(set, volume, &candidate->seen);
}

static void pair_up(struct volume_set *set, GPtrArray *unmatched, GArray *candidates,
		    bool (*matches)(const struct known_volume *volume, const struct candidate *candidate))
{
	for (guint c = 0; c < candidates->len; c++) {
		struct candidate *candidate = &g_array_index(candidates, struct candidate, c);
		for (guint i = 0; !candidate->taken && i < unmatched->len; i++)
			if (matches(unmatched->pdata[i], candidate))
				take(set, g_ptr_array_steal_index(unmatched, i), candidate);
	}
}

/* Whether `path` lies at or below the mount point of a volume that is away. */
static bool is_reserved(const GPtrArray *away, const char *path)
{
	for (guint i = 0; i < away->len; i++)
		if (path_within(path, ((struct known_volume *)away->pdata[i])->record.path))
			return true;
	return false;
}

/* A second mount of one folder is a volume of its own, and is told from the first by its path. */
static uint64_t new_key(const struct volume_set *set, const struct candidate *candidate)
{
	const struct volume_identity *identity = &candidate->seen.facts.identity;
	uint64_t path = hash_bytes(candidate->seen.path, strlen(candidate->seen.path));
	uint64_t key = hash_numbers(identity->type, identity->uuid, identity->folder,
				    identity_is_lasting(identity) ? 0 : path);
	while (volume_set_find(set, key))
		key = hash_numbers(key, path, 0, 0);
	return key;
}

static void add_mount(struct volume_set *set, struct candidate *candidate)
{
	struct known_volume *volume = volume_set_add(set, KIND_MOUNT, new_key(set, candidate),
						     inode_device(&candidate->seen.status));
	take(set, volume, candidate);
	if (!candidate->error)
		return;
	volume->is_placeholder = true;
	volume->error = candidate->error;
	volume->state = candidate->error == -EACCES ? VOLUME_PRESENT : VOLUME_NOT_ANSWERING;
	volume->record.top = inode_placeholder(candidate->seen.path);
	known_volume_set_path(volume, candidate->seen.path);
}

/* An automounter unmounts what is idle, and mounts it again when somebody opens it. */
static void wake_automounter(const struct volume_set *set, const GPtrArray *table, const char *path)
{
	for (guint i = 0; i < table->len; i++) {
		const struct mount_entry *mount = table->pdata[i];
		if (!g_str_equal(mount->type, "autofs") || !path_within(path, mount->path))
			continue;
		g_autofree char *point = g_build_filename(set->export_path, path, NULL);
		int fd = io_open_mount(watchdog_for(mount->id, mount->device), AT_FDCWD, point);
		io_discard(&fd);
	}
}

/* Returns the known mounts. Placeholders are dropped, as they are made anew each time. */
static GPtrArray *known_mounts(struct volume_set *set)
{
	GPtrArray *mounts = g_ptr_array_new();
	for (guint i = set->all->len; i--;) {
		struct known_volume *volume = set->all->pdata[i];
		if (volume->is_placeholder)
			volume_set_drop(set, volume);
		else if (volume->record.kind == KIND_MOUNT)
			g_ptr_array_add(mounts, volume);
	}
	return mounts;
}

void match_mounts(struct volume_set *set, const GPtrArray *table)
{
	g_autoptr(GPtrArray) mounts = known_mounts(set), unmatched = g_ptr_array_copy(mounts, NULL, NULL);
	g_autoptr(GArray) candidates = look_at_mounts(set, table, unmatched);
	pair_up(set, unmatched, candidates, is_in_place);
	pair_up(set, unmatched, candidates, has_moved);
	for (guint i = 0; i < candidates->len; i++) {
		struct candidate *candidate = &g_array_index(candidates, struct candidate, i);
		if (!candidate->taken && !is_reserved(unmatched, candidate->seen.path))
			add_mount(set, candidate);
		io_discard(&candidate->seen.fd);
	}
	for (guint i = 0; i < mounts->len; i++) {
		struct known_volume *volume = mounts->pdata[i];
		if (!is_reserved(unmatched, volume->record.path))
			continue;
		volume->state = VOLUME_AWAY;
		volume->mount = 0;
		wake_automounter(set, table, volume->record.path);
	}
}

static bool lies_on_absent_mount(const struct volume_set *set, const char *path)
{
	for (guint i = 0; i < set->all->len; i++) {
		const struct known_volume *volume = set->all->pdata[i];
		if (volume->state != VOLUME_PRESENT && path_within(path, volume->record.path))
			return true;
	}
	return false;
}

void match_prune_subvolumes(struct volume_set *set, const GPtrArray *table)
{
	for (guint i = set->all->len; i--;) {
		struct known_volume *volume = set->all->pdata[i];
		const char *path = volume->record.path;
		if (volume->record.kind != KIND_SUBVOLUME || watchdog_over(table, path))
			continue;
		g_autofree char *whole = g_build_filename(set->export_path, path, NULL);
		struct stat status;
		if (!lstat(whole, &status) || errno != ENOENT || lies_on_absent_mount(set, path))
			continue;
		record_remove(set->export_state, volume->record.key);
		volume_set_drop(set, volume);
	}
}
