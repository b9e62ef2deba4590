/* The transfers in `status`: how fast data is being sent, fetched and staged, and how much is left. */
#include <math.h>

#include "client-proxy/commands/internal.h"
#include "client-proxy/hoard/pins.h"
#include "client-proxy/hoard/plan_scheduler.h"

#define SAMPLE_INTERVAL SECOND
enum { SAMPLES = 6 };

enum transfer_kind { SENDING, FETCHING, STAGING, TRANSFER_KINDS };
static const char *const KIND_NAMES[TRANSFER_KINDS] = {"sending", "fetching", "staging"};

struct transfer_sample {
	int64_t time;
	uint64_t moved; /* bytes since the mount began */
};

struct transfer_meter {
	struct transfer_sample start;		/* the last one that was taken while it was idle */
	struct transfer_sample recent[SAMPLES]; /* newest first, and none older than `start` */
};

struct transfers {
	const struct commands *commands;
	struct transfer_meter each[TRANSFER_KINDS];
	struct timer timer;
};

static uint64_t bytes_moved(const struct commands *commands, enum transfer_kind kind)
{
	if (kind == SENDING)
		return sender_bytes_sent(commands->parts.sender);
	if (kind == FETCHING)
		return content_fetched(commands->parts.content, TIER_PUMP) +
		       content_fetched(commands->parts.content, TIER_SURROGATE);
	return plan_scheduler_state(commands->hoard.scheduler).staged_bytes;
}

/* Of what is fetched, only the size of the pinned files is known in advance. */
static uint64_t bytes_left(const struct commands *commands, enum transfer_kind kind)
{
	if (kind == FETCHING)
		return pins_bytes_left(commands->hoard.pins);
	if (!link_is_up(commands->parts.link))
		return 0;
	if (kind == SENDING)
		return sender_bytes_left(commands->parts.sender, INT64_MAX);
	struct plan_state state = plan_scheduler_state(commands->hoard.scheduler);
	return state.is_active ? state.pending.bytes : 0;
}

static void take_samples(void *context)
{
	struct transfers *transfers = context;
	for (enum transfer_kind kind = 0; kind < TRANSFER_KINDS; kind++) {
		struct transfer_meter *transfer = &transfers->each[kind];
		struct transfer_sample now = {clock_now(), bytes_moved(transfers->commands, kind)};
		bool is_idle = !transfer->start.time || (now.moved == transfer->recent[0].moved &&
							 !bytes_left(transfers->commands, kind));
		if (is_idle)
			transfer->start = now;
		for (int i = SAMPLES - 1; i >= 0; i--)
			transfer->recent[i] = i && !is_idle ? transfer->recent[i - 1] : now;
	}
	timer_start(&transfers->timer, transfers->commands->parts.loop, SAMPLE_INTERVAL, take_samples,
		    transfers);
}

/* NULL if nothing of this kind is under way. */
static json_t *describe_transfer(const struct commands *commands, enum transfer_kind kind)
{
	const struct transfer_meter *transfer = &commands->transfers->each[kind];
	const struct transfer_sample *oldest = &transfer->recent[SAMPLES - 1];
	uint64_t moved = bytes_moved(commands, kind), left = bytes_left(commands, kind);
	if (!left && (kind != FETCHING || moved == transfer->recent[1].moved))
		return NULL;
	double rate = (double)(moved - oldest->moved) * SECOND /
		      (double)MAX(clock_now() - oldest->time, SAMPLE_INTERVAL);
	g_autofree char *path = kind == SENDING ? sender_current_path(commands->parts.sender) : NULL;
	return json_pack("{ss so sI sI sI so}", "kind", KIND_NAMES[kind], "path", json_name(path ? path : ""),
			 "done", (json_int_t)(moved - transfer->start.moved), "left", (json_int_t)left,
			 "rate", (json_int_t)rate, "seconds_left",
			 left && rate >= 1 ? json_integer((json_int_t)ceil((double)left / rate))
					   : json_null());
}

void describe_transfers(const struct commands *commands, json_t *status)
{
	json_t *list = json_array();
	for (enum transfer_kind kind = 0; kind < TRANSFER_KINDS; kind++) {
		json_t *transfer = describe_transfer(commands, kind);
		if (transfer)
			json_array_append_new(list, transfer);
	}
	json_object_set_new(status, "transfers", list);
}

struct transfers *transfers_new(const struct commands *commands)
{
	struct transfers *transfers = g_new0(struct transfers, 1);
	transfers->commands = commands;
	take_samples(transfers);
	return transfers;
}

void transfers_free(struct transfers *transfers)
{
	timer_stop(&transfers->timer);
	g_free(transfers);
}
