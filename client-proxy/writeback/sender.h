/*
 * Sends the log's ops to the pump whenever the link is up: in order, pipelined, and each exactly once.
 *
 * An op is synced to the journal, checked (check.h), and sent after its data (upload.h). The pump reports it
 * first applied (results.h) and then durable, and only then is it dropped from the log. An op that the
 * desktop refuses is kept and retried with a growing delay, while ops that do not depend on it go ahead. It
 * all runs on the event loop.
 */
#pragma once

#include "client-proxy/writeback/oplog.h"

struct sender;

/* A log has one sender. The arguments are borrowed, and must outlive it. */
struct sender *sender_new(struct oplog *log, struct lister *lister, struct settings *settings);
void sender_free(struct sender *sender);

/* Calls `changed` whenever sender_reached, sender_is_reintegrating or sender_bytes_left may have changed. */
void sender_watch(struct sender *sender, task_fn changed, void *context);
void sender_unwatch(struct sender *sender, const void *context);

/* Tries the refused ops again. */
void sender_retry(struct sender *sender);

/*
 * Starts sending all ops saved so far without delay. Returns their mark, a position in the log to wait for.
 */
int64_t sender_mark(struct sender *sender);

/*
 * Returns 0 once each op up to `mark` is durable on the desktop or is stuck: refused, dependent on a refused
 * op, or waiting for an absent volume (see unsent.h). Until then returns -EAGAIN, -EHOSTUNREACH if there is
 * no link, or the error of the laptop's own disk.
 */
int sender_reached(const struct sender *sender, int64_t mark);

/* Whether the changes that were waiting when the link came up are still going out. */
bool sender_is_reintegrating(const struct sender *sender);

/* The bytes of data up to `mark` that are still to be sent. Ops that are stuck or open do not count. */
uint64_t sender_bytes_left(const struct sender *sender, int64_t mark);

/* The bytes of data sent since the mount began. A range that the desktop had already counts in full. */
uint64_t sender_bytes_sent(const struct sender *sender);

/* The path of the file whose data is being sent, or NULL. The caller frees it. */
char *sender_current_path(const struct sender *sender);
