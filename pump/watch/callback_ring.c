#include "pump/watch/callback_ring.h"

#include <sodium.h>
#include <string.h>

#define ANNOUNCE_EVERY MILLISECOND /* at most, so that a run of changes shares its messages */

enum { ITEMS_MOST = 32 * 1024, BYTES_MOST = 8 * 1024 * 1024 };

struct item {
	struct feed *feed;
	uint64_t device;
	bool for_others;
	size_t size;
	uint8_t news[];
};

struct feed {
	struct loop *loop;
	task_fn grown;
	void *context;
	struct timer soon;
	int64_t announced;
	uint64_t epoch, first, end;
	size_t bytes;
	struct item *ring[ITEMS_MOST];
};

struct feed *feed_new(struct loop *loop, task_fn grown, void *context)
{
	struct feed *feed = g_new0(struct feed, 1);
	feed->loop = loop;
	feed->grown = grown;
	feed->context = context;
	feed->first = feed->end = 1;
	randombytes_buf(&feed->epoch, sizeof feed->epoch);
	feed->epoch |= 1;
	return feed;
}

static void drop_oldest(struct feed *feed)
{
	struct item *item = feed->ring[feed->first++ % ITEMS_MOST];
	feed->bytes -= item->size;
	g_free(item);
}

void feed_free(struct feed *feed)
{
	while (feed->first < feed->end)
		drop_oldest(feed);
	timer_stop(&feed->soon);
	g_free(feed);
}

static void announce(void *context)
{
	struct feed *feed = context;
	feed->announced = clock_now();
	feed->grown(feed->context);
}

static void append(void *context)
{
	struct item *item = context;
	struct feed *feed = item->feed;
	while (feed->end - feed->first == ITEMS_MOST || feed->bytes > BYTES_MOST)
		drop_oldest(feed);
	feed->ring[feed->end++ % ITEMS_MOST] = item;
	feed->bytes += item->size;
	timer_within(&feed->soon, feed->loop, feed->announced + ANNOUNCE_EVERY - clock_now(), announce, feed);
}

static void post(struct feed *feed, uint64_t device, bool for_others, const GByteArray *news)
{
	struct item *item = g_malloc(sizeof *item + news->len);
	*item = (struct item){feed, device, for_others, news->len};
	memcpy(item->news, news->data, news->len);
	loop_post(feed->loop, append, item);
}

void feed_post(struct feed *feed, uint64_t device, const GByteArray *news)
{
	post(feed, device, false, news);
}

void feed_post_to_others(struct feed *feed, uint64_t device, const GByteArray *news)
{
	post(feed, device, true, news);
}

uint64_t feed_epoch(const struct feed *feed)
{
	return feed->epoch;
}

uint64_t feed_end(const struct feed *feed)
{
	return feed->end;
}

bool feed_reaches(const struct feed *feed, uint64_t cursor)
{
	return cursor >= feed->first && cursor <= feed->end;
}

uint64_t feed_read(const struct feed *feed, uint64_t cursor, uint64_t device, GByteArray *out)
{
	for (; cursor < feed->end && out->len < FEED_ITEM_MOST; cursor++) {
		const struct item *item = feed->ring[cursor % ITEMS_MOST];
		if (item->device == FEED_EVERYBODY || (item->device == device) != item->for_others)
			g_byte_array_append(out, item->news, item->size);
	}
	return cursor;
}
