/*
 * An event loop: descriptors, timers, and calls posted from other threads.
 *
 * Only loop_post may be called from another thread. Watches and timers are embedded in their owner,
 * start zeroed, and may be stopped (and then freed) at any time, even from their own callback.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/epoll.h>

#include "common/base/clock.h"

struct loop;
typedef void (*task_fn)(void *context);
typedef void (*watch_fn)(void *context, uint32_t events);

struct watch {
	struct loop *loop; /* NULL while stopped */
	int fd;
	uint32_t events;
	watch_fn call;
	void *context;
};

struct timer {
	GSequenceIter *place; /* NULL while stopped */
	int64_t due;
	task_fn call;
	void *context;
};

struct loop *loop_new(void);
void loop_free(struct loop *loop); /* posted calls that have not run are dropped */
void loop_run(struct loop *loop);  /* until loop_quit; may be run again */
void loop_quit(struct loop *loop);

/* Runs the calls posted so far, without waiting for more. Use it when shutting down. */
void loop_drain(struct loop *loop);

/* Runs `call` on the loop's thread. Calls run in the order in which they were posted. */
void loop_post(struct loop *loop, task_fn call, void *context);

/* The one descriptor that loop_post uses. */
int loop_wakeup_fd(const struct loop *loop);

/* Starts a level-triggered watch, or changes its EPOLLIN and EPOLLOUT. Stop it before closing `fd`. */
void watch_start(struct watch *watch, struct loop *loop, int fd, uint32_t events, watch_fn call,
		 void *context);
void watch_stop(struct watch *watch);

/* Fires once, after `delay`. With 0 it fires after the current round of events. Restarts a running timer. */
void timer_start(struct timer *timer, struct loop *loop, int64_t delay, task_fn call, void *context);

/* Like timer_start, but does nothing if the timer would already fire sooner. */
void timer_within(struct timer *timer, struct loop *loop, int64_t delay, task_fn call, void *context);
void timer_stop(struct timer *timer);
