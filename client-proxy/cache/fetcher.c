#include "client-proxy/cache/fetcher_internal.h"

#include <errno.h>

#include "common/base/units.h"

#define WINDOW_MIN (256 * KIB)
#define WINDOW_FIRST MIB
#define WINDOW_MAX (16 * MIB)
#define SAMPLE_MIN (16 * KIB)
#define IDLE_AFTER (2 * SECOND)
enum { EXACT_TRIES = 2 }; /* tries for the mirror's version, before any version is accepted */

struct fetch *fetch_hold(struct fetch *fetch)
{
	fetch->references++;
	return fetch;
}

void fetch_release(struct fetch *fetch)
{
	if (--fetch->references)
		return;
	timer_stop(&fetch->pump_late);
	observers_clear(&fetch->waiters);
	g_clear_pointer(&fetch->draft, draft_free);
	g_free(fetch);
}

void fetch_finish(struct fetch *fetch, struct fetch_result result)
{
	struct fetcher *fetcher = fetch->fetcher;
	if (fetch->finished)
		return;
	fetch->finished = true;
	fetcher->backlog -= fetch->size;
	if (!fetch->speculative) {
		fetcher->needed--;
		link_note_use(fetcher->parts.link);
	}
	download_queue_end(&fetcher->downloads, &fetch->download, fetch->received);
	if (fetch->outdated)
		result = (struct fetch_result){.error = -EAGAIN};
	else
		g_hash_table_remove(fetcher->fetches, fetch);
	result.key = fetch->key;
	result.no_disk = fetch->no_disk;
	result.speculative = fetch->speculative;
	bool keep = !result.error && !result.unstable;
	if (keep)
		fetcher->parts.before(fetcher->parts.context, &result);
	OBSERVERS_EACH(each, &fetch->waiters)
		((fetch_done_fn)each.call)(each.context, &result);
	if (keep)
		fetcher->parts.after(fetcher->parts.context, &result);
}

static void pump_failed(void *context)
{
	struct fetch *fetch = context;
	fetch->at_pump = false;
	fetch_fall_back(fetch);
	if (!fetch->at_surrogate)
		fetch_finish(fetch, (struct fetch_result){.error = fetch->error});
	fetch_release(fetch);
}

/* Takes over a reference. */
static void give_up(struct fetch *fetch, int error)
{
	fetch->error = error;
	loop_post(fetch->fetcher->parts.loop, pump_failed, fetch);
}

void fetch_ask_pump(void *context)
{
	struct fetch *fetch = context;
	struct fetcher *fetcher = fetch->fetcher;
	fetch->at_pump = true;
	fetch->queue_link.data = fetch;
	if (fetch->urgent)
		g_queue_push_head_link(&fetcher->queue, &fetch->queue_link);
	else
		g_queue_push_tail_link(&fetcher->queue, &fetch->queue_link);
	fetcher_serve_queue(fetcher);
}

/*
 * The pump has another version. Unless a callback has reported it since, refresh the folder's listing.
 * Nothing reports on a file that has no name, but the pump may still hold it, as it was last written.
 */
static void try_again(struct fetch *fetch)
{
	const struct fetcher_parts *parts = &fetch->fetcher->parts;
	struct attr attr;
	uint64_t folder = mirror_parent(parts->db, fetch->key.ino);
	mirror_attr(parts->db, fetch->key.ino, &attr);
	bool is_reported = attr.version != fetch->version || fetch->outdated;
	/* On such a volume, another file may have had its id. */
	bool is_lost = !is_reported && !folder &&
		       volumes_of(parts->volumes, fetch->key.ino)->traits.flags & VOLUME_PATH_IDS;
	if (fetch->tries++ >= EXACT_TRIES || is_lost) {
		give_up(fetch, -ESTALE);
	} else if (is_reported) {
		fetch_ask_pump(fetch);
	} else if (folder) {
		lister_fetch(parts->lister, folder, fetch_ask_pump, fetch);
	} else {
		fetch->tries = EXACT_TRIES;
		fetch_ask_pump(fetch);
	}
}

/* Shrinks the background window after a slow reply, and grows it after a quick one if reads are queued. */
static void adapt_window(struct fetcher *fetcher, const struct fetch *fetch)
{
	int64_t slow_after = 2 * latency_estimate(link_latency(fetcher->parts.link)) + 50 * MILLISECOND;
	if (clock_now() - fetch->sent.started > slow_after)
		fetcher->window = MAX(fetcher->window - fetch->background_size / 2, WINDOW_MIN);
	else if (fetcher->queue.head)
		fetcher->window = MIN(fetcher->window + 2 * fetch->background_size, WINDOW_MAX);
	fetcher->background_bytes -= fetch->background_size;
}

void fetch_count_received(struct fetch *fetch, enum tier tier, size_t size)
{
	fetch->fetcher->totals[tier] += size;
	fetch->received += size;
}

/* Completes the chunk with what the pump has sent. Returns false if that has the wrong length. */
static bool take_data(struct fetch *fetch, const uint8_t *data, size_t size, bool is_same_version)
{
	struct fetch_result result = {.chunk.tier = size || !fetch->draft ? TIER_PUMP : TIER_CACHE,
				      .unstable = !is_same_version || (!fetch->draft && size != fetch->size)};
	if (result.unstable && fetch->tries < EXACT_TRIES)
		return false;
	g_autoptr(GBytes) bytes = fetch->draft ? draft_finish(fetch->draft, data, size, &result.same_as)
					       : g_bytes_new(data, size);
	if (!bytes)
		return false;
	result.chunk.bytes = bytes;
	fetch_count_received(fetch, TIER_PUMP, size);
	fetch_finish(fetch, result);
	return true;
}

void fetch_finish_from_draft(void *context)
{
	struct fetch *fetch = context;
	take_data(fetch, NULL, 0, true);
	fetch_release(fetch);
}

static bool on_data(void *context, struct reader *body)
{
	struct fetch *fetch = context;
	struct fetcher *fetcher = fetch->fetcher;
	fetcher->reads--;
	if (fetch->background_size)
		adapt_window(fetcher, fetch);
	bandwidth_end(link_bandwidth(fetcher->parts.link), &fetch->sent,
		      body ? MIN(body->left, fetch->sent.size) : 0, SAMPLE_MIN,
		      latency_latest(link_latency(fetcher->parts.link)), clock_now());
	if (!body) {
		fetch_ask_pump(fetch);
		return false;
	}
	size_t size;
	uint32_t error = wire_get_u32(body);
	bool exact = wire_get_u64(body) == fetch->version;
	const uint8_t *data = wire_get_bytes(body, CHUNK_SIZE, &size);
	if (error == VOLUME_UNAVAILABLE && volumes_suspect(fetcher->parts.volumes, fetch->key.ino)) {
		fetch_ask_pump(fetch);
	} else if (body->failed || (error && error != ESTALE)) {
		give_up(fetch, error && error < 512 && error != EAGAIN ? -(int)error : -EIO);
	} else if (error || !take_data(fetch, data, size, exact)) {
		try_again(fetch);
	} else {
		fetch_release(fetch);
	}
	fetcher_serve_queue(fetcher);
	return false;
}

GByteArray *fetcher_start_read(struct fetcher *fetcher, struct chunk_key key, const struct attr *attr,
			       uint8_t flags, reply_fn reply, void *context)
{
	g_autofree char *path = mirror_path(fetcher->parts.db, key.ino);
	fetcher->reads++;
	GByteArray *message = link_request(fetcher->parts.link, MSG_READ,
					   flags & READ_BACKGROUND ? LANE_BULK : LANE_URGENT, reply, context);
	wire_put_u8(message, flags);
	wire_put_string(message, path);
	wire_put_u64(message, attr->id);
	wire_put_u64(message, attr->version);
	wire_put_u64(message, key.index);
	return message;
}

static void send_read(struct fetcher *fetcher, struct fetch *fetch)
{
	struct attr attr;
	if (!mirror_attr(fetcher->parts.db, fetch->key.ino, &attr) || !attr.id) {
		give_up(fetch, -ESTALE);
		return;
	}
	g_clear_pointer(&fetch->draft, draft_free);
	if (fetch->tries < EXACT_TRIES && fetch->size)
		fetch->draft = matcher_draft(fetcher->parts.matcher, fetch->key, fetch->size);
	size_t missing = fetch->draft ? draft_missing(fetch->draft) : fetch->size;
	if (fetch->draft && !missing) {
		loop_post(fetcher->parts.loop, fetch_finish_from_draft, fetch);
		return;
	}
	fetch->version = attr.version;
	fetch->sent = bandwidth_start(link_bandwidth(fetcher->parts.link), missing, clock_now());
	fetch->background_size = fetch->urgent ? 0 : missing;
	fetcher->background_bytes += fetch->background_size;
	uint8_t flags = (fetch->urgent ? 0 : READ_BACKGROUND) |
			(fetch->tries < EXACT_TRIES ? 0 : READ_ANY_VERSION) |
			(fetch->draft ? draft_read_flag(fetch->draft) : 0);
	GByteArray *message = fetcher_start_read(fetcher, fetch->key, &attr, flags, on_data, fetch);
	if (fetch->draft)
		draft_put_request(fetch->draft, message);
	if (fetch->urgent)
		link_send(fetcher->parts.link, LANE_URGENT, message);
	else
		link_send_background_read(fetcher->parts.link, message);
}

/* If the link was lost meanwhile, the matcher gets another go. A ticket may have been confirmed, too. */
static void on_matched(void *context)
{
	struct fetch *fetch = context;
	const struct fetcher_parts *parts = &fetch->fetcher->parts;
	if (!fetch->at_matcher) {
		fetch_release(fetch);
		return;
	}
	fetch->at_matcher = fetch->at_pump = false;
	fetch->matched = link_is_up(parts->link);
	fetch_choose_source(fetch);
}

static void match_or_send(struct fetcher *fetcher, struct fetch *fetch)
{
	fetch->at_matcher = !fetch->matched && matcher_await(fetcher->parts.matcher, fetch->key,
							     fetch->urgent, on_matched, fetch);
	if (!fetch->at_matcher)
		send_read(fetcher, fetch);
}

static void send_read_if_present(struct fetcher *fetcher, struct fetch *fetch)
{
	struct volumes *volumes = fetcher->parts.volumes;
	const struct volume *absent = volumes_absent(volumes, fetch->key.ino);
	if (!absent)
		match_or_send(fetcher, fetch);
	else if (volumes_may_return(volumes, absent))
		volumes_await(volumes, fetch_ask_pump, fetch);
	else
		give_up(fetch, -EHOSTUNREACH);
}

void fetcher_serve_queue(struct fetcher *fetcher)
{
	struct link *link = fetcher->parts.link;
	while (fetcher->queue.head) {
		struct fetch *fetch = fetcher->queue.head->data;
		bool full = fetch->urgent ? fetcher->reads >= READS_IN_FLIGHT_MAX
					  : fetcher->reads >= READS_IN_FLIGHT_MAX / 2 ||
						    fetcher->background_bytes >=
							    MAX(fetcher->window,
								link_connections(link) * WINDOW_MIN);
		if (full && link_is_up(link))
			return;
		g_queue_pop_head_link(&fetcher->queue)->data = NULL;
		if (fetch->finished || fetch->outdated)
			give_up(fetch, -EAGAIN);
		else if (link_is_up(link))
			send_read_if_present(fetcher, fetch);
		else if (link_may_return(link))
			link_await(link, fetch_ask_pump, fetch);
		else
			give_up(fetch, -EHOSTUNREACH);
	}
}

static struct fetch *start(struct fetcher *fetcher, struct chunk_key key, unsigned flags)
{
	struct attr attr;
	mirror_attr(fetcher->parts.db, key.ino, &attr);
	struct fetch *fetch = g_new(struct fetch, 1);
	*fetch = (struct fetch){
		.key = key,
		.fetcher = fetcher,
		.references = 1,
		.size = chunk_length(attr.size, key.index),
		.rest = attr.size - MIN(attr.size, key.index * CHUNK_SIZE),
		.urgent = flags & FETCH_URGENT,
		.no_disk = true,
		.speculative = flags & FETCH_SPECULATIVE,
		.matched = flags & FETCH_DIRECT,
	};
	g_hash_table_add(fetcher->fetches, fetch);
	fetcher->backlog += fetch->size;
	fetcher->needed += !fetch->speculative;
	download_queue_add(&fetcher->downloads, &fetch->download, fetch->size, fetch->urgent, fetch);
	return fetch;
}

void fetcher_get(struct fetcher *fetcher, struct chunk_key key, unsigned flags, fetch_done_fn done,
		 void *context)
{
	struct fetch *fetch = g_hash_table_lookup(fetcher->fetches, &key);
	if (!fetch)
		fetch = start(fetcher, key, flags);
	fetch->no_disk &= !!(flags & FETCH_NO_DISK);
	if (fetch->speculative && !(flags & FETCH_SPECULATIVE)) {
		fetch->speculative = false;
		fetcher->needed++;
	}
	if (done)
		observers_add(&fetch->waiters, (observer_fn)done, context);
	fetch->matched |= !!(flags & FETCH_DIRECT);
	if (fetch->at_matcher && fetch->matched) {
		fetch->at_matcher = false;
		fetch_ask_pump(fetch_hold(fetch));
	}
	if (!(flags & FETCH_URGENT) || fetch->urgent)
		return;
	fetch->urgent = true;
	if (fetch->at_matcher)
		matcher_hurry(fetcher->parts.matcher, key);
	download_queue_hurry(&fetcher->downloads, &fetch->download);
	if (fetch->queue_link.data) {
		g_queue_unlink(&fetcher->queue, &fetch->queue_link);
		fetch_ask_pump(fetch);
	}
}

bool fetcher_can_get(struct fetcher *fetcher, struct chunk_key key)
{
	return (link_is_up(fetcher->parts.link) && !volumes_absent(fetcher->parts.volumes, key.ino)) ||
	       pool_holds(fetcher->parts.pool, key.ino, key.index);
}

static int outdate_one(void *key, G_GNUC_UNUSED void *value, void *ino)
{
	struct fetch *fetch = key;
	fetch->outdated = fetch->key.ino == *(uint64_t *)ino;
	return fetch->outdated;
}

void fetcher_outdate(struct fetcher *fetcher, uint64_t ino)
{
	g_hash_table_foreach_remove(fetcher->fetches, outdate_one, &ino);
}

static void discard_one(void *key, G_GNUC_UNUSED void *value, G_GNUC_UNUSED void *context)
{
	struct fetch *fetch = key;
	fetch->no_disk |= fetch->speculative;
}

void fetcher_discard_speculative(struct fetcher *fetcher)
{
	g_hash_table_foreach(fetcher->fetches, discard_one, NULL);
}

int64_t fetcher_until_idle(const struct fetcher *fetcher)
{
	return fetcher->needed ? IDLE_AFTER : MAX(IDLE_AFTER - link_idle_for(fetcher->parts.link), 0);
}

uint64_t fetcher_backlog(const struct fetcher *fetcher)
{
	return fetcher->backlog;
}

uint64_t fetcher_total(const struct fetcher *fetcher, enum tier tier)
{
	return fetcher->totals[tier];
}

struct fetcher *fetcher_new(const struct fetcher_parts *parts)
{
	struct fetcher *fetcher = g_new0(struct fetcher, 1);
	fetcher->parts = *parts;
	fetcher->fetches = g_hash_table_new(chunk_key_hash, chunk_key_equal);
	fetcher->window = WINDOW_FIRST;
	fetcher->downloads = (struct download_queue){
		.loop = parts->loop, .rate = &parts->values->download_rate, .start = fetch_choose_source};
	return fetcher;
}

void fetcher_stop(struct fetcher *fetcher)
{
	download_queue_open(&fetcher->downloads);
}

void fetcher_free(struct fetcher *fetcher)
{
	download_queue_clear(&fetcher->downloads);
	g_hash_table_unref(fetcher->fetches);
	g_free(fetcher);
}
