#include "pump/watch/tracker.h"

#include <pthread.h>
#include <string.h>

#include "pump/base/counters.h"

enum { OWN_VERSIONS_KEPT = 16 * 1024 }; /* at least; as many as inotify queues events */

struct own_version {
	uint64_t version;
	uint64_t until; /* a write that inotify reports from this position on is somebody else's */
};

struct names {
	struct loop *loop;
	struct export *export;
	struct callback_ring *ring;
	task_fn away;
	void *context;

	pthread_mutex_t turnstile;
	pthread_cond_t next_turn;
	unsigned tickets, serving; /* guarded by `turnstile` */

	struct folders *folders;
	unsigned generation;
	GByteArray *told;
	GHashTable *own_versions, *older_own_versions;
	GSList *masks;
};

static GHashTable *new_number_set(void)
{
	return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

struct names *names_new(struct loop *loop, struct export *export, struct callback_ring *ring,
			unsigned watches_max, task_fn away, void *context)
{
	struct names *names = g_new(struct names, 1);
	*names = (struct names){
		.loop = loop,
		.export = export,
		.ring = ring,
		.away = away,
		.context = context,
		.folders = folders_new(watches_max),
		.told = g_byte_array_new(),
		.own_versions = new_number_set(),
		.older_own_versions = new_number_set(),
	};
	pthread_mutex_init(&names->turnstile, NULL);
	pthread_cond_init(&names->next_turn, NULL);
	return names;
}

void names_free(struct names *names)
{
	folders_free(names->folders);
	g_byte_array_unref(names->told);
	g_hash_table_unref(names->own_versions);
	g_hash_table_unref(names->older_own_versions);
	pthread_cond_destroy(&names->next_turn);
	pthread_mutex_destroy(&names->turnstile);
	g_free(names);
}

struct export *names_export(const struct names *names)
{
	return names->export;
}

struct folders *names_folders(const struct names *names)
{
	return names->folders;
}

static void post_told(struct names *names, uint64_t device)
{
	if (names->told->len)
		callback_ring_post(names->ring, device, names->told);
	g_byte_array_set_size(names->told, 0);
}

void names_lock(struct names *names)
{
	pthread_mutex_lock(&names->turnstile);
	for (unsigned ticket = names->tickets++; ticket != names->serving;)
		pthread_cond_wait(&names->next_turn, &names->turnstile);
	pthread_mutex_unlock(&names->turnstile);
}

void names_post(struct names *names)
{
	post_told(names, CALLBACK_RING_EVERYBODY);
}

void names_unlock(struct names *names)
{
	names_post(names);
	pthread_mutex_lock(&names->turnstile);
	names->serving++;
	pthread_cond_broadcast(&names->next_turn);
	pthread_mutex_unlock(&names->turnstile);
}

void names_tell(struct names *names, const struct callback *callback)
{
	if (names->told->len >= CALLBACK_RING_ITEM_MAX)
		names_post(names);
	callback_put(names->told, callback);
	counter_add(COUNT_CALLBACKS, 1);
}

void names_tell_others(struct names *names, uint64_t device, const struct callback *callback)
{
	names_post(names);
	callback_put(names->told, callback);
	callback_ring_post_to_others(names->ring, device, names->told);
	g_byte_array_set_size(names->told, 0);
}

static void remember_version(struct names *names, const struct attr *attr)
{
	if (!S_ISREG(attr->mode))
		return;
	if (g_hash_table_size(names->own_versions) == OWN_VERSIONS_KEPT) {
		g_hash_table_unref(names->older_own_versions);
		names->older_own_versions = names->own_versions;
		names->own_versions = new_number_set();
	}
	/* With coarse timestamps, the next write may leave the version as it is. */
	struct own_version own = {attr->version, attr->flags & ATTR_UNSETTLED
							 ? folders_events_end(names->folders)
							 : UINT64_MAX};
	g_hash_table_add(names->own_versions, g_memdup2(&own, sizeof own));
}

void names_tell_result(struct names *names, uint64_t device, enum callback_kind kind,
		       const struct result *result)
{
	names_post(names);
	callback_put(names->told, &(struct callback){.kind = kind, .result = *result});
	post_told(names, device);
	remember_version(names, &result->subject);
	remember_version(names, &result->victim);
}

bool names_made_version(const struct names *names, uint64_t version, uint64_t event_position)
{
	const struct own_version *own = g_hash_table_lookup(names->own_versions, &version);
	own = own ? own : g_hash_table_lookup(names->older_own_versions, &version);
	return own && event_position < own->until;
}

void names_lapse(struct names *names, struct folder *folder)
{
	if (folder->watch != UNWATCHED)
		names_tell(names, &(struct callback){.kind = CALLBACK_LAPSED, .folder = folder->id});
	folders_remove(names->folders, folder);
}

int names_open_folder(struct names *names, const char *path, struct inode *inode)
{
	int fd = export_open_folder(names->export, path, inode);
	unsigned generation = fd == -EHOSTDOWN ? 0 : volumes_generation(export_volumes(names->export));
	if (fd == -EHOSTDOWN)
		loop_post(names->loop, names->away, names->context);
	if (generation != names->generation && names->generation) {
		folders_clear(names->folders);
		names_tell(names, &(struct callback){.kind = CALLBACK_LAPSED});
	}
	names->generation = generation;
	return fd;
}

int names_reopen_folder(struct names *names, uint64_t id, struct inode *inode, char **path)
{
	struct folder *folder = folders_find(names->folders, id);
	*path = folders_path(names->folders, folder);
	int fd = *path ? names_open_folder(names, *path, inode) : -ESTALE;
	if (fd < 0 || (inode->attr.id == id && folders_find(names->folders, id)))
		return fd;
	io_discard(&fd);
	return -ESTALE;
}

/* Returns the id of the folder that holds `path`, making sure that it is known to be there. */
static uint64_t promise_parent(struct names *names, const char *path)
{
	const char *slash = strrchr(path, '/');
	g_autofree char *above = g_strndup(path, slash ? slash - path : 0);
	struct inode *inode = g_new(struct inode, 1); /* too large for the stack, thousands of folders deep */
	int fd = export_open_folder(names->export, above, inode);
	uint64_t id = fd < 0 ? 0 : inode->attr.id;
	g_autofree char *known = folders_path(names->folders, folders_find(names->folders, id));
	if (id && g_strcmp0(known, above) != 0) {
		folders_add(names->folders, fd, inode, 0, above);
		io_discard(&fd);
		folders_find(names->folders, id)->parent = *above ? promise_parent(names, above) : 0;
	}
	io_discard(&fd);
	g_free(inode);
	return id;
}

struct folder *names_promise(struct names *names, int fd, const struct inode *inode, uint64_t parent,
			     const char *path)
{
	if (!parent && *path)
		parent = promise_parent(names, path);
	return folders_add(names->folders, fd, inode, parent, path);
}

void names_mask(struct names *names, const struct attr *attr)
{
	names->masks = g_slist_prepend(names->masks, (void *)attr);
}

void names_unmask(struct names *names, const struct attr *attr)
{
	names->masks = g_slist_remove(names->masks, attr);
}

const struct attr *names_masked(const struct names *names, uint64_t id)
{
	for (GSList *each = names->masks; each; each = each->next)
		if (((const struct attr *)each->data)->id == id)
			return each->data;
	return NULL;
}
