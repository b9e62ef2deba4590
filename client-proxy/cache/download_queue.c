#include "client-proxy/cache/download_queue.h"

static void start_allowed(void *context)
{
	struct download_queue *queue = context;
	rate_limit_set(&queue->limit, queue->rate ? *queue->rate : 0, RATE_BURST);
	while (queue->waiting.head && !rate_limit_delay(&queue->limit)) {
		struct queued_download *download =
			g_steal_pointer(&g_queue_pop_head_link(&queue->waiting)->data);
		rate_limit_spend(&queue->limit, (int64_t)download->size);
		queue->start(download->context);
	}
	if (queue->waiting.head)
		timer_within(&queue->timer, queue->loop, rate_limit_delay(&queue->limit), start_allowed,
			     queue);
}

/* Urgent downloads keep their order, so that a reader's chunks do not come last first. */
static void insert(struct download_queue *queue, struct queued_download *download)
{
	GList *before = download->urgent ? queue->waiting.head : NULL;
	while (before && ((struct queued_download *)before->data)->urgent)
		before = before->next;
	download->link.data = download;
	g_queue_insert_before_link(&queue->waiting, before, &download->link);
}

void download_queue_add(struct download_queue *queue, struct queued_download *download, size_t size,
			bool urgent, void *context)
{
	*download = (struct queued_download){.urgent = urgent, .size = size, .context = context};
	insert(queue, download);
	start_allowed(queue);
}

void download_queue_hurry(struct download_queue *queue, struct queued_download *download)
{
	if (!download->link.data)
		return;
	g_queue_unlink(&queue->waiting, &download->link);
	download->urgent = true;
	insert(queue, download);
}

void download_queue_end(struct download_queue *queue, struct queued_download *download, size_t received)
{
	size_t unused = download->size - MIN(received, download->size);
	rate_limit_spend(&queue->limit, -(int64_t)unused);
	if (unused && queue->waiting.head)
		timer_within(&queue->timer, queue->loop, 0, start_allowed, queue);
}

void download_queue_open(struct download_queue *queue)
{
	queue->rate = NULL;
	start_allowed(queue);
}

void download_queue_clear(struct download_queue *queue)
{
	timer_stop(&queue->timer);
}
