#include "client-proxy/cache/speculative_fetcher.h"

#include <errno.h>
#include <string.h>

#include "client-proxy/cache/fetch_pacer.h"
#include "client-proxy/cache/speculative_chunks.h"

enum { BURST_BYTES = 1024 * 1024 };

struct speculative_fetch {
	struct speculative_fetcher *owner;
	struct chunk_key key;
	uint32_t size, asked; /* the latter is how much of it has been requested */
	unsigned requests;    /* in flight */
	uint8_t *data;	      /* NULL unless it comes in pieces */
	uint64_t version;     /* that the pieces must have */
	bool piece_failed;
	int error;
	void (*done)(void *context, int error);
	void *context;
	GList link;
};

struct paced_request {
	struct speculative_fetch *fetch;
	struct chunk_range range;
	int64_t sent_at;
};

struct speculative_fetcher {
	struct content_parts parts;
	struct fetcher *fetcher;
	struct fetch_pacer pacer;
	GQueue fetches;
	struct speculative_fetch *current; /* the one that has requests left to send, or NULL */
	uint64_t room;			   /* what all the fetches will take in the cache */
	/* Chunks in a bucket are not paced. One burst of them starts in one turn of the loop, and shares a
	 * request. */
	unsigned burst_fetches;
	uint64_t burst_bytes;
	struct timer burst_turn; /* runs until that turn ends */
	struct timer timer;
	task_fn ready;
	void *context;
};

static void send_requests(void *context);

static void wake(struct speculative_fetcher *self, int64_t delay)
{
	if (self->current)
		timer_within(&self->timer, self->parts.loop, delay, send_requests, self);
}

static void end_fetch(struct speculative_fetch *fetch)
{
	g_queue_unlink(&fetch->owner->fetches, &fetch->link);
	fetch->owner->room -= cache_size_on_disk(fetch->size);
	fetch->done(fetch->context, fetch->error);
	g_free(fetch->data);
	g_free(fetch);
}

static void on_retried(void *context, const struct fetch_result *result)
{
	struct speculative_fetch *fetch = context;
	fetch->error = result->unstable ? -ESTALE : result->error;
	end_fetch(fetch);
}

/* If a piece has failed, the fetcher gets the whole chunk. It knows what to do about each error. */
static void finish_if_done(struct speculative_fetch *fetch)
{
	struct speculative_fetcher *self = fetch->owner;
	if (fetch->requests || fetch == self->current)
		return;
	if (!fetch->error && fetch->piece_failed && link_is_up(self->parts.link)) {
		fetcher_get(self->fetcher, fetch->key, FETCH_SPECULATIVE, on_retried, fetch);
		return;
	}
	if (!fetch->error && fetch->piece_failed)
		fetch->error = -EHOSTUNREACH;
	if (!fetch->error && fetch->data) {
		g_autoptr(GBytes) bytes = g_bytes_new_take(g_steal_pointer(&fetch->data), fetch->size);
		fetcher_put_speculative(self->fetcher, fetch->key, bytes);
	}
	end_fetch(fetch);
}

static void end_request(struct paced_request *request, bool is_sample)
{
	struct speculative_fetch *fetch = request->fetch;
	fetch_pacer_ended(&fetch->owner->pacer, request->range.size, is_sample, request->sent_at,
			  clock_now());
	g_free(request);
	fetch->requests--;
	wake(fetch->owner, 0);
	finish_if_done(fetch);
}

static void on_chunk(void *context, const struct fetch_result *result)
{
	struct paced_request *request = context;
	request->fetch->error = result->unstable ? -ESTALE : result->error;
	end_request(request, !result->error && result->chunk.tier == TIER_PUMP);
}

static void on_piece(void *context, const uint8_t *data)
{
	struct paced_request *request = context;
	if (data)
		memcpy(request->fetch->data + request->range.offset, data, request->range.size);
	request->fetch->piece_failed |= !data;
	end_request(request, data);
}

/* Only the fetcher can ask a surrogate, use old chunks, and keep to download.rate. */
static bool may_split(const struct speculative_fetcher *self, struct chunk_key key)
{
	const struct content_parts *parts = &self->parts;
	return link_has_feature(parts->link, FEATURE_DELTAS) && !pool_staged(parts->pool, key.ino) &&
	       !settings_values(parts->settings)->download_rate && !cache_has_history(parts->cache, key.ino);
}

/* Returns how long to wait before the next call. */
static int64_t send_next(struct speculative_fetcher *self, struct speculative_fetch *fetch)
{
	const struct content_parts *parts = &self->parts;
	int64_t now = clock_now(), round_trip = latency_estimate(link_latency(parts->link));
	size_t size = MIN(fetch_pacer_piece(&self->pacer, round_trip), fetch->size - fetch->asked);
	bool is_whole = !fetch->asked && (size == fetch->size || !may_split(self, fetch->key));
	size = is_whole ? fetch->size : size;
	int64_t wait = fetcher_until_idle(self->fetcher);
	if (wait || (wait = fetch_pacer_wait(&self->pacer, size, now)))
		return wait;
	if (is_whole && pool_holds(parts->pool, fetch->key.ino, fetch->key.index))
		round_trip = pool_latency(parts->pool);
	fetch_pacer_sent(&self->pacer, size, round_trip, now);
	struct paced_request *request = g_new(struct paced_request, 1);
	*request = (struct paced_request){fetch, {fetch->asked, size}, now};
	fetch->asked += size;
	fetch->requests++;
	if (is_whole) {
		fetcher_get(self->fetcher, fetch->key, FETCH_SPECULATIVE, on_chunk, request);
		return 0;
	}
	fetch->data = fetch->data ? fetch->data : g_malloc(fetch->size);
	fetcher_get_piece(self->fetcher, fetch->key, fetch->version, request->range, on_piece, request);
	return 0;
}

static void send_requests(void *context)
{
	struct speculative_fetcher *self = context;
	struct speculative_fetch *fetch = self->current;
	if (!fetch->error && !link_is_up(self->parts.link))
		fetch->error = -EHOSTUNREACH;
	while (!fetch->error && !fetch->piece_failed && fetch->asked < fetch->size) {
		int64_t wait = send_next(self, fetch);
		if (wait && wait != FETCH_AFTER_REPLY)
			wake(self, wait);
		if (wait)
			return;
	}
	self->current = NULL;
	timer_stop(&self->timer);
	finish_if_done(fetch);
	self->ready(self->context);
}

static void on_burst_chunk(void *context, const struct fetch_result *result)
{
	struct speculative_fetch *fetch = context;
	struct speculative_fetcher *self = fetch->owner;
	on_retried(fetch, result);
	if (!--self->burst_fetches)
		self->ready(self->context);
}

static void end_burst_turn(void *context)
{
	((struct speculative_fetcher *)context)->burst_bytes = BURST_BYTES;
}

static void add_to_burst(struct speculative_fetcher *self, struct speculative_fetch *fetch)
{
	if (!self->burst_fetches++) {
		self->burst_bytes = 0;
		timer_start(&self->burst_turn, self->parts.loop, 0, end_burst_turn, self);
	}
	self->burst_bytes += fetch->size;
	fetcher_get(self->fetcher, fetch->key, FETCH_SPECULATIVE, on_burst_chunk, fetch);
}

bool speculative_fetcher_can_take(const struct speculative_fetcher *self, struct chunk_key key)
{
	if (self->current || (self->burst_fetches && self->burst_bytes >= BURST_BYTES))
		return false;
	for (const GList *each = self->fetches.head; each; each = each->next)
		if (chunk_key_equal(&((const struct speculative_fetch *)each->data)->key, &key))
			return false;
	return true;
}

int speculative_fetcher_get(struct speculative_fetcher *self, struct chunk_key key, size_t size,
			    void (*done)(void *context, int error), void *context)
{
	struct attr attr;
	if (!fetcher_can_get(self->fetcher, key) || !mirror_attr(self->parts.db, key.ino, &attr))
		return -EHOSTUNREACH;
	if (!cache_can_speculate(self->parts.cache, self->room + cache_size_on_disk(size)))
		return -ENOSPC;
	struct speculative_fetch *fetch = g_new(struct speculative_fetch, 1);
	*fetch = (struct speculative_fetch){self,
					    key,
					    size,
					    .version = attr.version,
					    .done = done,
					    .context = context,
					    .link.data = fetch};
	g_queue_push_tail_link(&self->fetches, &fetch->link);
	self->room += cache_size_on_disk(size);
	if (!fetcher_until_idle(self->fetcher) && link_is_up(self->parts.link) &&
	    pool_holds_in_bucket(self->parts.pool, key.ino, key.index)) {
		add_to_burst(self, fetch);
	} else {
		self->current = fetch;
		wake(self, 0);
	}
	return 0;
}

void speculative_fetcher_discard(struct speculative_fetcher *self, uint64_t ino)
{
	for (GList *each = self->fetches.head; each; each = each->next) {
		struct speculative_fetch *fetch = each->data;
		if (!fetch->error && (!ino || fetch->key.ino == ino))
			fetch->error = -EAGAIN;
	}
	if (!ino)
		fetcher_discard_speculative(self->fetcher);
	wake(self, 0);
}

static void on_link(void *context, G_GNUC_UNUSED bool up)
{
	struct speculative_fetcher *self = context;
	fetch_pacer_reset(&self->pacer);
	wake(self, 0);
}

struct speculative_fetcher *speculative_fetcher_new(const struct content_parts *parts,
						    struct fetcher *fetcher, task_fn ready, void *context)
{
	struct speculative_fetcher *self = g_new(struct speculative_fetcher, 1);
	*self = (struct speculative_fetcher){
		.parts = *parts, .fetcher = fetcher, .ready = ready, .context = context};
	link_watch(parts->link, on_link, self);
	return self;
}

void speculative_fetcher_free(struct speculative_fetcher *self)
{
	link_unwatch(self->parts.link, self);
	timer_stop(&self->burst_turn);
	timer_stop(&self->timer);
	while (self->fetches.head) {
		struct speculative_fetch *fetch = self->fetches.head->data;
		fetch->error = -EHOSTUNREACH;
		end_fetch(fetch);
	}
	g_free(self);
}
