#include "client-proxy/hoard/pin_queue.h"

#include "predict/planner.h"

enum { FETCHES_AT_ONCE = 32, BYTES_AT_ONCE = 4 * 1024 * 1024, CHECKS_AT_ONCE = 256 };
enum { COUNT_REST = 50 /* times as long as the last count of cached bytes took */ };
#define RETRY_AFTER MINUTE

struct pin_fetch {
	struct pin_queue *queue; /* NULL while the slot is free */
	struct move file;
	uint64_t cached; /* bytes of it, when they were last counted */
};

struct pin_queue {
	struct loop *loop;
	struct content *content;
	GArray *waiting, *failed; /* of struct move */
	guint next;
	struct idmap *file_states; /* from an ino to its enum pin_file_state */
	struct pin_fetch fetches[FETCHES_AT_ONCE];
	uint64_t bytes_under_way;
	int64_t next_count;
	struct pin_queue_state state;
	struct timer timer, retry;
	bool stopped;
};

enum pin_file_state { UNWANTED, WAITING, UNDER_WAY, FAILED };

static void start_some(void *context);

static void kick(struct pin_queue *queue)
{
	if (!queue->stopped)
		timer_within(&queue->timer, queue->loop, 0, start_some, queue);
}

static void retry(void *context)
{
	pin_queue_retry(context);
}

static void remove_from_totals(struct pin_queue *queue, const struct move *file)
{
	queue->state.files--;
	queue->state.bytes -= file->size;
}

static void on_filled(void *context, int error)
{
	struct pin_fetch *fetch = context;
	struct pin_queue *queue = g_steal_pointer(&fetch->queue);
	queue->bytes_under_way -= fetch->file.size;
	remove_from_totals(queue, &fetch->file);
	kick(queue);
	if (queue->stopped || idmap_get(queue->file_states, fetch->file.id) != UNDER_WAY)
		return;
	idmap_set(queue->file_states, fetch->file.id, error ? FAILED : UNWANTED);
	if (!error)
		return;
	g_array_append_val(queue->failed, fetch->file);
	queue->state.failed++;
	queue->state.error = error;
	timer_within(&queue->retry, queue->loop, RETRY_AFTER, retry, queue);
}

static struct pin_fetch *free_slot(struct pin_queue *queue)
{
	for (unsigned i = 0; i < FETCHES_AT_ONCE && queue->bytes_under_way < BYTES_AT_ONCE; i++)
		if (!queue->fetches[i].queue)
			return &queue->fetches[i];
	return NULL;
}

static void start_some(void *context)
{
	struct pin_queue *queue = context;
	struct pin_fetch *fetch;
	for (unsigned checks = 0; queue->next < queue->waiting->len; checks++) {
		if (checks == CHECKS_AT_ONCE)
			kick(queue);
		if (checks == CHECKS_AT_ONCE || !(fetch = free_slot(queue)))
			return;
		struct move file = g_array_index(queue->waiting, struct move, queue->next++);
		bool is_wanted = idmap_get(queue->file_states, file.id) == WAITING;
		if (is_wanted && content_cached(queue->content, file.id) < file.size) {
			idmap_set(queue->file_states, file.id, UNDER_WAY);
			*fetch = (struct pin_fetch){queue, file, 0};
			queue->bytes_under_way += file.size;
			content_fetch_file(queue->content, file.id, on_filled, fetch);
			continue;
		}
		if (is_wanted)
			idmap_set(queue->file_states, file.id, UNWANTED);
		remove_from_totals(queue, &file);
	}
	g_array_set_size(queue->waiting, queue->next = 0);
}

void pin_queue_remove(struct pin_queue *queue, uint64_t ino)
{
	queue->state.failed -= idmap_get(queue->file_states, ino) == FAILED;
	idmap_set(queue->file_states, ino, UNWANTED);
}

void pin_queue_add(struct pin_queue *queue, uint64_t ino, uint64_t size)
{
	pin_queue_remove(queue, ino);
	idmap_set(queue->file_states, ino, WAITING);
	g_array_append_vals(queue->waiting, &(struct move){ino, size}, 1);
	queue->state.files++;
	queue->state.bytes += size;
	kick(queue);
}

void pin_queue_retry(struct pin_queue *queue)
{
	for (guint i = 0; i < queue->failed->len; i++) {
		const struct move *file = &g_array_index(queue->failed, struct move, i);
		if (idmap_get(queue->file_states, file->id) == FAILED)
			pin_queue_add(queue, file->id, file->size);
	}
	g_array_set_size(queue->failed, 0);
}

struct pin_queue_state pin_queue_state(const struct pin_queue *queue)
{
	return queue->state;
}

uint64_t pin_queue_bytes_left(struct pin_queue *queue)
{
	int64_t start = clock_now();
	bool counts = start >= queue->next_count;
	uint64_t left = queue->state.bytes;
	for (struct pin_fetch *fetch = queue->fetches; fetch < queue->fetches + FETCHES_AT_ONCE; fetch++) {
		if (fetch->queue && counts)
			fetch->cached = MIN(content_cached(queue->content, fetch->file.id), fetch->file.size);
		left -= fetch->queue ? fetch->cached : 0;
	}
	if (counts)
		queue->next_count = start + MIN(COUNT_REST * (clock_now() - start), SECOND);
	return left;
}

struct pin_queue *pin_queue_new(struct loop *loop, struct content *content)
{
	struct pin_queue *queue = g_new0(struct pin_queue, 1);
	queue->loop = loop;
	queue->content = content;
	queue->waiting = g_array_new(FALSE, FALSE, sizeof(struct move));
	queue->failed = g_array_new(FALSE, FALSE, sizeof(struct move));
	queue->file_states = idmap_new();
	return queue;
}

void pin_queue_stop(struct pin_queue *queue)
{
	queue->stopped = true;
	timer_stop(&queue->timer);
	timer_stop(&queue->retry);
}

void pin_queue_free(struct pin_queue *queue)
{
	pin_queue_stop(queue);
	g_array_unref(queue->waiting);
	g_array_unref(queue->failed);
	idmap_free(queue->file_states);
	g_free(queue);
}
