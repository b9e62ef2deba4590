#include "pump/export/lock_table.h"

#include <pthread.h>
#include <stdatomic.h>
#include <sys/file.h>

#include "common/base/clock.h"
#include "pump/base/descriptors.h"

struct lock_table {
	struct export *export;
	bool read_only;
	atomic_uint holders;
	pthread_mutex_t lock;
	GQueue disconnected; /* of struct device_locks; guarded by `lock` */
};

struct device_locks {
	struct lock_table *table;
	uint64_t device;
	GHashTable *holders;
	int64_t expires;
};

struct desktop_holder {
	uint64_t id;
	struct lock_table *table;
	int fd;
	bool is_flock, is_writable;
	struct lock_set held;
};

static void free_holder(void *context)
{
	g_autofree struct desktop_holder *holder = context;
	io_discard(&holder->fd);
	lock_set_clear(&holder->held);
	holder->table->holders--;
}

static void free_device_locks(void *context)
{
	g_autofree struct device_locks *locks = context;
	g_hash_table_unref(locks->holders);
}

struct lock_table *lock_table_new(struct export *export, bool read_only)
{
	struct lock_table *table = g_new0(struct lock_table, 1);
	table->export = export;
	table->read_only = read_only;
	pthread_mutex_init(&table->lock, NULL);
	return table;
}

void lock_table_free(struct lock_table *table)
{
	g_queue_clear_full(&table->disconnected, free_device_locks);
	pthread_mutex_destroy(&table->lock);
	g_free(table);
}

static int is_not_kept(void *id, G_GNUC_UNUSED void *holder, void *context)
{
	const GArray *kept_ids = context;
	for (guint i = 0; i < kept_ids->len; i++)
		if (g_array_index(kept_ids, uint64_t, i) == *(uint64_t *)id)
			return false;
	return true;
}

struct device_locks *lock_table_arrive(struct lock_table *table, uint64_t device, const GArray *kept_ids)
{
	struct device_locks *locks = NULL;
	pthread_mutex_lock(&table->lock);
	for (GList *each = table->disconnected.head; each && !locks; each = each->next)
		if (((struct device_locks *)each->data)->device == device)
			locks = each->data;
	g_queue_remove(&table->disconnected, locks);
	pthread_mutex_unlock(&table->lock);
	if (!locks) {
		locks = g_new(struct device_locks, 1);
		*locks = (struct device_locks){
			table, device, g_hash_table_new_full(g_int64_hash, g_int64_equal, free_holder, NULL),
			0};
	}
	g_hash_table_foreach_remove(locks->holders, is_not_kept, (void *)kept_ids);
	return locks;
}

void lock_table_leave(struct device_locks *locks, int64_t grace)
{
	struct lock_table *table = locks->table;
	if (!grace || !g_hash_table_size(locks->holders)) {
		free_device_locks(locks);
		return;
	}
	locks->expires = clock_now() + grace;
	pthread_mutex_lock(&table->lock);
	g_queue_push_tail(&table->disconnected, locks);
	pthread_mutex_unlock(&table->lock);
}

bool lock_table_expire(struct lock_table *table)
{
	GSList *expired = NULL;
	pthread_mutex_lock(&table->lock);
	for (struct device_locks *locks;
	     (locks = g_queue_peek_head(&table->disconnected)) && locks->expires <= clock_now();)
		expired = g_slist_prepend(expired, g_queue_pop_head(&table->disconnected));
	bool any_left = table->disconnected.length;
	pthread_mutex_unlock(&table->lock);
	g_slist_free_full(expired, free_device_locks);
	return any_left;
}

static int open_holder(struct device_locks *locks, const struct lock_request *request,
		       struct desktop_holder **out)
{
	struct lock_table *table = locks->table;
	if (g_hash_table_size(locks->holders) >= LOCK_HOLDERS_MAX || table->holders >= descriptors_max() / 4)
		return -ENOLCK;
	struct export_file file;
	int error = export_open_file(table->export, request->path, request->id, 0, &file);
	if (error)
		return error;
	if (file.attr.id != request->id) {
		io_discard(&file.fd);
		return -ESTALE;
	}
	struct desktop_holder *holder = *out = g_new(struct desktop_holder, 1);
	*holder = (struct desktop_holder){.id = request->holder,
					  .table = table,
					  .fd = file.fd,
					  .is_flock = request->flags & LOCK_IS_FLOCK,
					  .held = lock_set_new()};
	table->holders++;
	g_hash_table_add(locks->holders, holder);
	return 0;
}

static int lock_ranges(int fd, enum lock_type type, const GArray *ranges)
{
	int error = 0;
	for (guint i = 0; !error && i < ranges->len; i++)
		error = io_lock(fd,
				(struct flock[]){lock_to_flock((struct lock){type, *ranges_at(ranges, i)})});
	return error;
}

static int test_lock(int fd, struct lock lock, struct lock *conflict)
{
	struct flock found = lock_to_flock(lock);
	int error = io_test_lock(fd, &found);
	*conflict = error || found.l_type == F_UNLCK ? (struct lock){0} : lock_from_flock(&found);
	return error;
}

/* Moves the holder, which has only shared locks, to a descriptor that is open for writing. */
static int make_writable(struct desktop_holder *holder)
{
	int fd = holder->table->read_only ? -EROFS : io_reopen(holder->fd, O_RDWR | O_NONBLOCK);
	int error = fd < 0 ? fd : holder->is_flock ? 0 : lock_ranges(fd, SHARED_LOCK, holder->held.shared);
	if (error) {
		io_discard(&fd);
		return error;
	}
	io_discard(&holder->fd);
	holder->fd = fd;
	holder->is_writable = true;
	return 0;
}

/* NFS and SMB make a flock into a lock on a range, which needs a descriptor that is open for writing. */
static int set_flock(struct desktop_holder *holder, const struct lock_set *wanted)
{
	int operation = wanted->exclusive->len ? LOCK_EX : LOCK_SH, error = io_flock(holder->fd, operation);
	if (error == -EBADF && !holder->is_writable && !(error = make_writable(holder)))
		error = io_flock(holder->fd, operation);
	return error;
}

/* Takes before it releases, so that a failure leaves the holder with all that it had. */
static int set_ranges(int fd, const struct lock_set *wanted)
{
	g_autoptr(GArray) others = ranges_new();
	ranges_add(others, (struct extent){0, LOCK_RANGE_END});
	for (guint i = 0; i < wanted->exclusive->len; i++)
		ranges_remove(others, *ranges_at(wanted->exclusive, i));
	for (guint i = 0; i < wanted->shared->len; i++)
		ranges_remove(others, *ranges_at(wanted->shared, i));
	int error = lock_ranges(fd, EXCLUSIVE_LOCK, wanted->exclusive);
	if (!error)
		error = lock_ranges(fd, SHARED_LOCK, wanted->shared);
	return error ? error : lock_ranges(fd, UNLOCKED, others);
}

static int set_fcntl_locks(struct desktop_holder *holder, const struct lock_set *wanted)
{
	int error = 0;
	/* Closing a file that was open for writing looks like an edit to watchers, so first see if it is any
	 * use. */
	if (wanted->exclusive->len && !holder->is_writable) {
		struct lock conflict;
		error = test_lock(holder->fd, (struct lock){EXCLUSIVE_LOCK, *ranges_at(wanted->exclusive, 0)},
				  &conflict);
		if (error || (error = conflict.type ? -EAGAIN : make_writable(holder)))
			return error;
	}
	if ((error = set_ranges(holder->fd, wanted)))
		set_ranges(holder->fd, &holder->held);
	return error;
}

static int serve(struct desktop_holder *holder, const struct lock_request *request, struct lock_reply *reply)
{
	int error;
	if (request->flags & LOCK_TEST)
		error = test_lock(holder->fd, request->tested, &reply->conflict);
	else if (!(error = (holder->is_flock ? set_flock : set_fcntl_locks)(holder, &request->wanted)))
		lock_set_assign(&holder->held, &request->wanted);
	struct statx status;
	if (!error && !io_stat(holder->fd, "", &status)) {
		struct attr attr = inode_attr(&status, request->id);
		reply->size = attr.size;
		reply->mtime = attr.mtime;
	}
	return error;
}

struct lock_reply device_locks_serve(struct device_locks *locks, const struct lock_request *request)
{
	struct desktop_holder *holder = g_hash_table_lookup(locks->holders, &request->holder);
	struct lock_reply reply = {.was_known = holder};
	bool ends = !(request->flags & LOCK_TEST) && lock_set_is_empty(&request->wanted);
	if (!ends && !holder)
		reply.error = -open_holder(locks, request, &holder);
	if (!ends && holder)
		reply.error = -serve(holder, request, &reply);
	if (holder && (ends || lock_set_is_empty(&holder->held)))
		g_hash_table_remove(locks->holders, holder);
	return reply;
}
