/* Holds downloads back to keep to download.rate, and starts urgent ones first. It runs on the event loop. */
#pragma once

#include "common/base/loop.h"
#include "common/base/rate_limit.h"

/* Embedded in its owner, and zeroed at first. */
struct queued_download {
	GList link; /* `data` is set while it waits */
	bool urgent;
	size_t size;
	void *context;
};

struct download_queue {
	struct loop *loop;
	const uint64_t *rate; /* bytes a second, which may change; 0 or NULL for no cap */
	task_fn start;	      /* called with a download's context */

	GQueue waiting;
	struct rate_limit limit;
	struct timer timer;
};

/* Starts the download as soon as the rate allows, which may be inside this call. */
void download_queue_add(struct download_queue *queue, struct queued_download *download, size_t size,
			bool urgent, void *context);
void download_queue_hurry(struct download_queue *queue, struct queued_download *download);

/* Call when a download has ended. What it turned out not to need is refunded. */
void download_queue_end(struct download_queue *queue, struct queued_download *download, size_t received);

/* Starts all that wait, and from then on holds nothing back. */
void download_queue_open(struct download_queue *queue);
void download_queue_clear(struct download_queue *queue);
