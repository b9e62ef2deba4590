#include "client-proxy/metadata/volumes.h"

#include "client-proxy/metadata/mirror.h"
#include "client-proxy/state/state.h"
#include "common/base/observers.h"

#define SUSPECT_TIME (1500 * MILLISECOND)
#define GRACE (8 * SECOND)
#define OUTAGE_MEMORY (30 * SECOND) /* a volume that fails again this soon gets no second grace */

struct volumes {
	struct loop *loop;
	struct db *db;
	struct link *link;
	GPtrArray *all;
	GHashTable *by_root;
	uint32_t flags; /* the union of all volumes' flags */
	bool all_present, any_coarse, old_ids;
	struct observers observers, waiters;
	struct timer deadline;
};

static void free_volume(void *context)
{
	g_autofree struct volume *volume = context;
	g_free(volume->path);
}

bool volume_is_absent(const struct volume *volume)
{
	return volume->state != VOLUME_PRESENT || volume->suspected_until;
}

bool volumes_may_return(const struct volumes *volumes, const struct volume *volume)
{
	return link_is_up(volumes->link) && volume_is_absent(volume) && volume->state != VOLUME_AWAY &&
	       volume->outage_began && clock_now() < volume->outage_began + GRACE;
}

/* Whether the volume has stable ids but weak versions, which can miss a change. */
static bool is_coarse(const struct volume *volume)
{
	return (volume->traits.flags & (VOLUME_WEAK_VERSIONS | VOLUME_PATH_IDS)) == VOLUME_WEAK_VERSIONS;
}

static void notify_observers(void *context);

/* Recomputes the fields that cover all volumes, and sets the timer for the next state that times out. */
static void refresh_summary(struct volumes *volumes)
{
	int64_t now = clock_now();
	volumes->all_present = true;
	volumes->flags = 0;
	volumes->any_coarse = false;
	for (unsigned i = 0; i < volumes->all->len; i++) {
		struct volume *volume = volumes->all->pdata[i];
		volume->suspected_until = volume->suspected_until > now ? volume->suspected_until : 0;
		volumes->all_present &= !volume_is_absent(volume);
		volumes->flags |= volume->traits.flags;
		volumes->any_coarse |= is_coarse(volume);
		if (volume->suspected_until)
			timer_within(&volumes->deadline, volumes->loop, volume->suspected_until - now,
				     notify_observers, volumes);
		if (volumes_may_return(volumes, volume))
			timer_within(&volumes->deadline, volumes->loop, volume->outage_began + GRACE - now,
				     notify_observers, volumes);
	}
}

static void notify_observers(void *context)
{
	struct volumes *volumes = context;
	refresh_summary(volumes);
	struct observers waiters = volumes->waiters;
	volumes->waiters = (struct observers){0};
	observers_notify(&volumes->observers);
	observers_notify_once(&waiters);
}

static void note_outage(struct volume *volume)
{
	int64_t now = clock_now();
	if (!volume_is_absent(volume) && (!volume->outage_seen || now - volume->outage_seen > OUTAGE_MEMORY))
		volume->outage_began = now;
	volume->outage_seen = now;
}

static struct volume *volume_with_root(struct volumes *volumes, uint64_t root)
{
	struct volume *volume = g_hash_table_lookup(volumes->by_root, &root);
	if (volume)
		return volume;
	volume = g_new(struct volume, 1);
	*volume = (struct volume){.root = root, .path = g_strdup("")};
	g_ptr_array_add(volumes->all, volume);
	g_hash_table_add(volumes->by_root, volume);
	return volume;
}

static struct volume *apply_info(struct volumes *volumes, const struct volume_info *info)
{
	struct volume *volume = volume_with_root(volumes, info->root);
	enum volume_state state = info->root == ROOT_ID ? VOLUME_PRESENT : info->state;
	if (state == VOLUME_NOT_ANSWERING)
		note_outage(volume);
	if (state != volume->state)
		volume->suspected_until = 0;
	g_free(volume->path);
	volume->path = g_strdup(info->path);
	volume->state = state;
	volume->traits = info->traits;
	return volume;
}

static void store_info(struct volumes *volumes, const struct volume_info *info)
{
	g_autoptr(GByteArray) record = g_byte_array_new();
	volume_info_put(record, info);
	if (!db_int(volumes->db, "SELECT 1 FROM volumes WHERE root = ? AND record = ?", "ib", info->root,
		    record->data, (size_t)record->len))
		db_run(volumes->db,
		       "INSERT INTO volumes(root, record) VALUES(?1, ?2) ON CONFLICT(root) DO UPDATE SET "
		       "record = ?2",
		       "ib", info->root, record->data, (size_t)record->len);
}

static void on_volumes(void *context, struct reader *body)
{
	struct volumes *volumes = context;
	g_autoptr(GHashTable) named = g_hash_table_new(NULL, NULL);
	while (wire_more(body)) {
		struct volume_info info;
		volume_info_get(body, &info);
		if (body->failed)
			break;
		store_info(volumes, &info);
		g_hash_table_add(named, apply_info(volumes, &info));
	}
	for (unsigned i = volumes->all->len - 1; i > 0 && !body->failed; i--) {
		struct volume *volume = volumes->all->pdata[i];
		if (g_hash_table_contains(named, volume))
			continue;
		db_run(volumes->db, "DELETE FROM volumes WHERE root = ?", "i", volume->root);
		g_hash_table_remove(volumes->by_root, volume);
		g_ptr_array_remove_index(volumes->all, i);
	}
	notify_observers(volumes);
}

static void set_old_ids(struct volumes *volumes, bool old_ids)
{
	if (volumes->old_ids != old_ids)
		state_set(volumes->db, "old ids", old_ids);
	volumes->old_ids = old_ids;
}

static void on_link(void *context, bool up)
{
	struct volumes *volumes = context;
	if (up && !link_has_feature(volumes->link, FEATURE_VOLUMES)) {
		g_autoptr(GByteArray) table = g_byte_array_new();
		volume_info_put(table, &(struct volume_info){.root = ROOT_ID, .path = ""});
		struct reader body = wire_reader(table->data, table->len);
		set_old_ids(volumes, true);
		on_volumes(volumes, &body);
	} else if (!volumes->all_present) {
		notify_observers(volumes);
	}
}

/* The nearest volume above or at the node, or with `absent` the nearest that is not present; or NULL. */
static struct volume *find_enclosing(const struct volumes *volumes, uint64_t ino, bool absent)
{
	/* During revalidation a folder can appear to be its own ancestor, so bound the depth. */
	for (int depth = 0; ino > ROOT_INO && depth < PATH_LENGTH_MAX / 2; depth++) {
		struct attr attr;
		mirror_attr(volumes->db, ino, &attr);
		struct volume *volume = g_hash_table_lookup(volumes->by_root, &attr.id);
		if (volume && (!absent || volume_is_absent(volume)))
			return volume;
		g_autofree char *name = NULL;
		ino = mirror_last_entry(volumes->db, ino, &name);
	}
	return NULL;
}

struct volume *volumes_of(const struct volumes *volumes, uint64_t ino)
{
	struct volume *volume = volumes->all->len > 1 ? find_enclosing(volumes, ino, false) : NULL;
	return volume ? volume : volumes->all->pdata[0];
}

const struct volume *volumes_absent(const struct volumes *volumes, uint64_t ino)
{
	return volumes->all_present ? NULL : find_enclosing(volumes, ino, true);
}

bool volumes_suspect(struct volumes *volumes, uint64_t ino)
{
	if (volumes_absent(volumes, ino))
		return true;
	struct volume *volume = volumes_of(volumes, ino);
	if (volume->root == ROOT_ID)
		return false;
	note_outage(volume);
	volume->suspected_until = clock_now() + SUSPECT_TIME;
	refresh_summary(volumes);
	return true;
}

unsigned volumes_entry_flags(const struct volumes *volumes, uint64_t folder, const struct attr *attr)
{
	if (!volumes_any(volumes, VOLUME_CHANGED_IDS) || !(volumes->old_ids || volumes->any_coarse))
		return 0;
	const struct volume *top = g_hash_table_lookup(volumes->by_root, &attr->id);
	const struct volume *volume = top ? top : volumes_of(volumes, folder);
	if (volumes->old_ids && volume->traits.flags & VOLUME_CHANGED_IDS)
		return ENTRY_NEW_ID;
	return is_coarse(volume) ? ENTRY_BY_ID_ONLY : 0;
}

void volumes_note_all_listed(struct volumes *volumes)
{
	if (volumes->all_present && link_has_feature(volumes->link, FEATURE_VOLUMES))
		set_old_ids(volumes, false);
}

void volumes_get_disk(const struct volumes *volumes, uint64_t root, uint64_t figures[DISK_FIGURES])
{
	for (int i = 0; i < DISK_FIGURES; i++)
		figures[i] = 0;
	DB_EACH(row, volumes->db,
		"SELECT size, free, available, inodes, inodes_free FROM volumes WHERE root = ?", "i", root)
		for (int i = 0; i < DISK_FIGURES; i++)
			figures[i] = db_column_int(row, i);
}

void volumes_set_disk(struct volumes *volumes, uint64_t root, const uint64_t figures[DISK_FIGURES])
{
	db_run(volumes->db,
	       "UPDATE volumes SET size = ?, free = ?, available = ?, inodes = ?, inodes_free = ? WHERE root "
	       "= ?",
	       "iiiiii", figures[DISK_SIZE], figures[DISK_FREE], figures[DISK_AVAILABLE],
	       figures[DISK_INODES], figures[DISK_INODES_FREE], root);
}

const GPtrArray *volumes_all(const struct volumes *volumes)
{
	return volumes->all;
}

bool volumes_any(const struct volumes *volumes, uint32_t flags)
{
	return volumes->flags & flags;
}

bool volumes_all_present(const struct volumes *volumes)
{
	return volumes->all_present;
}

void volumes_watch(struct volumes *volumes, task_fn changed, void *context)
{
	observers_add(&volumes->observers, (observer_fn)changed, context);
}

void volumes_unwatch(struct volumes *volumes, const void *context)
{
	observers_remove(&volumes->observers, context);
}

void volumes_await(struct volumes *volumes, task_fn call, void *context)
{
	observers_add(&volumes->waiters, (observer_fn)call, context);
	refresh_summary(volumes);
	timer_within(&volumes->deadline, volumes->loop, GRACE, notify_observers, volumes);
}

struct volumes *volumes_new(struct loop *loop, struct db *db, struct link *link)
{
	struct volumes *volumes = g_new(struct volumes, 1);
	*volumes = (struct volumes){
		.loop = loop,
		.db = db,
		.link = link,
		.all = g_ptr_array_new_with_free_func(free_volume),
		.by_root = g_hash_table_new(g_int64_hash, g_int64_equal),
		.old_ids = state_get(db, "old ids"),
	};
	volume_with_root(volumes, ROOT_ID);
	DB_EACH(row, db, "SELECT record FROM volumes", "") {
		size_t size;
		const void *record = db_column_blob(row, 0, &size);
		struct reader in = wire_reader(record, size);
		struct volume_info info;
		volume_info_get(&in, &info);
		if (!in.failed)
			apply_info(volumes, &info);
	}
	refresh_summary(volumes);
	link_watch(link, on_link, volumes);
	link_handle(link, MSG_VOLUMES, on_volumes, volumes);
	return volumes;
}

void volumes_free(struct volumes *volumes)
{
	link_unwatch(volumes->link, volumes);
	timer_stop(&volumes->deadline);
	g_hash_table_unref(volumes->by_root);
	g_ptr_array_unref(volumes->all);
	observers_clear(&volumes->observers);
	observers_clear(&volumes->waiters);
	g_free(volumes);
}
