/* Sends the log to the pump whenever there is a link: in order, pipelined, and each op exactly once. */
#pragma once

#include "client-proxy/writeback/oplog.h"

struct sender;

struct sender *sender_new(struct oplog *log, struct lister *lister, struct settings *settings);
void sender_free(struct sender *sender);

/* Calls `moved` whenever the answers below may have changed. */
void sender_watch(struct sender *sender, task_fn changed, void *context);
void sender_unwatch(struct sender *sender, const void *context);

/* Tries the refused ops again. */
void sender_retry(struct sender *sender);

/* Hurries all that is published so far, and returns a mark for it. */
int64_t sender_mark(struct sender *sender);

/*
 * 0 once every op up to the mark is durable on the desktop or is refused, rests on a refused one, or waits
 * for a volume that is away; until then -EAGAIN, or -EHOSTUNREACH with no link, or the error of the laptop's
 * own disk.
 */
int sender_reached(const struct sender *sender, int64_t mark);

/* Whether the changes that were waiting when the link came up are still going out. */
bool sender_is_reintegrating(const struct sender *sender);

/* Bytes of the op being sent that the pump already has. */
uint64_t sender_progress(const struct sender *sender);
