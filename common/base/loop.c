#include "common/base/loop.h"

#include <errno.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum { EVENTS_AT_ONCE = 32 };

struct posted {
	task_fn call;
	void *context;
};

struct loop {
	int epoll;
	bool quitting;
	GSequence *timers;
	struct epoll_event ready[EVENTS_AT_ONCE];
	int ready_count;
	struct watch wakeup;
	pthread_mutex_t lock;
	GArray *posted; /* guarded by `lock` */
};

void loop_drain(struct loop *loop)
{
	pthread_mutex_lock(&loop->lock);
	eventfd_t ignored;
	eventfd_read(loop->wakeup.fd, &ignored);
	g_autoptr(GArray) calls = loop->posted;
	loop->posted = g_array_new(FALSE, FALSE, sizeof(struct posted));
	pthread_mutex_unlock(&loop->lock);
	for (guint i = 0; i < calls->len; i++) {
		struct posted *posted = &g_array_index(calls, struct posted, i);
		posted->call(posted->context);
	}
}

static void on_wakeup(void *context, G_GNUC_UNUSED uint32_t events)
{
	loop_drain(context);
}

void loop_post(struct loop *loop, task_fn call, void *context)
{
	struct posted posted = {call, context};
	pthread_mutex_lock(&loop->lock);
	g_array_append_val(loop->posted, posted);
	bool first = loop->posted->len == 1;
	pthread_mutex_unlock(&loop->lock);
	if (first)
		eventfd_write(loop->wakeup.fd, 1);
}

int loop_wakeup_fd(const struct loop *loop)
{
	return loop->wakeup.fd;
}

struct loop *loop_new(void)
{
	struct loop *loop = g_new0(struct loop, 1);
	loop->epoll = epoll_create1(EPOLL_CLOEXEC);
	int wakeup = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (loop->epoll < 0 || wakeup < 0)
		g_error("cannot make an event loop: %s", g_strerror(errno));
	loop->timers = g_sequence_new(NULL);
	loop->posted = g_array_new(FALSE, FALSE, sizeof(struct posted));
	pthread_mutex_init(&loop->lock, NULL);
	watch_start(&loop->wakeup, loop, wakeup, EPOLLIN, on_wakeup, loop);
	return loop;
}

void loop_free(struct loop *loop)
{
	close(loop->wakeup.fd);
	close(loop->epoll);
	g_sequence_free(loop->timers);
	g_array_unref(loop->posted);
	pthread_mutex_destroy(&loop->lock);
	g_free(loop);
}

void loop_quit(struct loop *loop)
{
	loop->quitting = true;
}

static struct timer *first_timer(struct loop *loop)
{
	GSequenceIter *first = g_sequence_get_begin_iter(loop->timers);
	return g_sequence_iter_is_end(first) ? NULL : g_sequence_get(first);
}

/* A timer that restarts itself with no delay waits for the next round, so descriptors get their turn. */
static void fire_timers(struct loop *loop)
{
	int64_t now = clock_now();
	struct timer *timer;
	while ((timer = first_timer(loop)) && timer->due < now) {
		timer_stop(timer);
		timer->call(timer->context);
	}
}

static int milliseconds_to_sleep(struct loop *loop)
{
	struct timer *timer = first_timer(loop);
	if (!timer)
		return -1;
	return (int)((CLAMP(timer->due - clock_now(), 0, HOUR) + MILLISECOND - 1) / MILLISECOND);
}

void loop_run(struct loop *loop)
{
	while (!loop->quitting) {
		loop->ready_count =
			epoll_wait(loop->epoll, loop->ready, EVENTS_AT_ONCE, milliseconds_to_sleep(loop));
		for (int i = 0; i < loop->ready_count; i++) {
			struct watch *watch = loop->ready[i].data.ptr;
			if (watch)
				watch->call(watch->context, loop->ready[i].events);
		}
		loop->ready_count = 0;
		fire_timers(loop);
	}
	loop->quitting = false;
}

void watch_start(struct watch *watch, struct loop *loop, int fd, uint32_t events, watch_fn call,
		 void *context)
{
	if (watch->loop && watch->fd != fd)
		watch_stop(watch);
	struct epoll_event event = {.events = events, .data.ptr = watch};
	if (!watch->loop || watch->events != events)
		epoll_ctl(loop->epoll, watch->loop ? EPOLL_CTL_MOD : EPOLL_CTL_ADD, fd, &event);
	*watch = (struct watch){loop, fd, events, call, context};
}

void watch_stop(struct watch *watch)
{
	struct loop *loop = g_steal_pointer(&watch->loop);
	if (!loop)
		return;
	epoll_ctl(loop->epoll, EPOLL_CTL_DEL, watch->fd, NULL);
	for (int i = 0; i < loop->ready_count; i++)
		if (loop->ready[i].data.ptr == watch)
			loop->ready[i].data.ptr = NULL;
}

static int compare_timers(const void *a, const void *b, G_GNUC_UNUSED void *unused)
{
	const struct timer *first = a, *second = b;
	return (first->due > second->due) - (first->due < second->due);
}

void timer_start(struct timer *timer, struct loop *loop, int64_t delay, task_fn call, void *context)
{
	timer_stop(timer);
	*timer = (struct timer){.due = clock_now() + MAX(delay, 0), .call = call, .context = context};
	timer->place = g_sequence_insert_sorted(loop->timers, timer, compare_timers, NULL);
}

void timer_within(struct timer *timer, struct loop *loop, int64_t delay, task_fn call, void *context)
{
	if (!timer->place || timer->due > clock_now() + delay)
		timer_start(timer, loop, delay, call, context);
}

void timer_stop(struct timer *timer)
{
	if (timer->place)
		g_sequence_remove(g_steal_pointer(&timer->place));
}
