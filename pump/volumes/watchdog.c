#include "pump/volumes/watchdog.h"

#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/proto/protocol.h"

/* Waits are counted in ticks, so that time in which this process was stopped does not count as a timeout. */
#define TICK (100 * MILLISECOND)
#define HELPER_IDLE_TIME (5 * SECOND)
#define FAILURE_MEMORY (10 * MINUTE)

enum {
	TIMEOUT_TICKS = 10, /* to wait for a call, and then for a statfs that checks the mount */
	ROUNDS_MAX = 10,    /* of such waits, for one call */
	FLUSH_ROUNDS_MAX = 150,
	DOUBLINGS_MAX = 6,
	LATE_ANSWERS_KEPT = 256,
};

struct watchdog {
	uint64_t mount_id, device;
	bool failed;
	unsigned abandoned_calls;
	unsigned doublings; /* of the timeout, so that a mount that is merely slow can finish */
	int64_t missed_at;
	GArray *to_close;
};

struct watchdog_job {
	struct watchdog *watchdog;
	struct watched_call call;
	enum { QUEUED, RUNNING, DONE, ABANDONED } state;
	ssize_t result;
	pthread_cond_t done;
};

/* Guards all of this file's state. It is never held during a call to a mount. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t job_queued = PTHREAD_COND_INITIALIZER;
static GQueue jobs;
static unsigned idle_helpers;
static GSList *watchdogs;
static struct late_answer {
	int64_t start, end; /* wall times; the end is after the closes that had waited for it */
} late_answers[LATE_ANSWERS_KEPT];
static unsigned late_answer_count;
static int failures_fd = -1;

static int wait_for(pthread_cond_t *condition, int64_t duration)
{
	struct timespec now;
	clock_gettime(CLOCK_MONOTONIC, &now);
	struct timespec until = clock_to_timespec(clock_from_timespec(now) + duration);
	return pthread_cond_clockwait(condition, &lock, CLOCK_MONOTONIC, &until);
}

static void free_job(struct watchdog_job *job)
{
	pthread_cond_destroy(&job->done);
	g_free(job);
}

static bool says_server_is_gone(ssize_t result)
{
	return result == -ENOTCONN || result == -ECONNABORTED || result == -EHOSTDOWN;
}

/* The last abandoned call to return closes the deferred descriptors, and counts as running until it has. */
static void finish_abandoned_job(struct watchdog_job *job)
{
	struct watchdog *watchdog = job->watchdog;
	bool answered = !says_server_is_gone(job->result);
	int64_t start = clock_wall();
	pthread_mutex_unlock(&lock);
	if (job->call.abandoned)
		job->call.abandoned(job->call.context, job->result);
	free_job(job);
	pthread_mutex_lock(&lock);
	while (watchdog->abandoned_calls == 1 && watchdog->to_close->len) {
		int fd = g_array_index(watchdog->to_close, int, 0);
		g_array_remove_index_fast(watchdog->to_close, 0);
		pthread_mutex_unlock(&lock);
		close(fd);
		pthread_mutex_lock(&lock);
	}
	watchdog->abandoned_calls--;
	if (answered)
		late_answers[late_answer_count++ % LATE_ANSWERS_KEPT] =
			(struct late_answer){start, clock_wall()};
}

static void run_job(struct watchdog_job *job)
{
	if (job->state == QUEUED)
		job->state = RUNNING;
	pthread_mutex_unlock(&lock);
	ssize_t result = job->call.make(job->call.context);
	pthread_mutex_lock(&lock);
	job->result = result;
	if (job->state == ABANDONED) {
		finish_abandoned_job(job);
		return;
	}
	job->state = DONE;
	pthread_cond_signal(&job->done);
}

static void *run_helper(G_GNUC_UNUSED void *context)
{
	pthread_mutex_lock(&lock);
	while (jobs.length || !wait_for(&job_queued, HELPER_IDLE_TIME) || jobs.length) {
		struct watchdog_job *job = g_queue_pop_head(&jobs);
		if (!job)
			continue;
		idle_helpers--;
		run_job(job);
		idle_helpers++;
	}
	idle_helpers--;
	pthread_mutex_unlock(&lock);
	return NULL;
}

static struct watchdog_job *start_job(struct watchdog *watchdog, const struct watched_call *call)
{
	struct watchdog_job *job = g_new(struct watchdog_job, 1);
	*job = (struct watchdog_job){.watchdog = watchdog, .call = *call};
	pthread_cond_init(&job->done, NULL);
	g_queue_push_tail(&jobs, job);
	if (idle_helpers < jobs.length) {
		pthread_t thread;
		if ((errno = pthread_create(&thread, NULL, run_helper, NULL)))
			g_error("cannot start a thread: %s", g_strerror(errno));
		pthread_detach(thread);
		idle_helpers++;
	}
	pthread_cond_signal(&job_queued);
	return job;
}

static bool await_job(struct watchdog_job *job)
{
	unsigned ticks = TIMEOUT_TICKS << job->watchdog->doublings;
	while (job->state != DONE && ticks && !(job->watchdog->failed && job->state == RUNNING))
		ticks -= wait_for(&job->done, TICK) && job->state == RUNNING;
	return job->state == DONE;
}

static void abandon_job(struct watchdog_job *job)
{
	job->state = ABANDONED;
	job->watchdog->abandoned_calls++;
}

static ssize_t ask_for_statfs(void *fd)
{
	struct statfs fs_stat;
	return fstatfs(GPOINTER_TO_INT(fd), &fs_stat);
}

/* Checks with statfs whether the mount still answers. With no descriptor for that, it only waits again. */
static bool is_alive(struct watchdog_job *slow)
{
	if (slow->call.fd < 0 || slow->watchdog->failed)
		return await_job(slow);
	struct watchdog_job *job =
		start_job(slow->watchdog, &(struct watched_call){
						  .make = ask_for_statfs,
						  .context = GINT_TO_POINTER(slow->call.fd),
					  });
	bool answered = await_job(job);
	if (answered)
		free_job(job);
	else
		abandon_job(job);
	return answered;
}

static void mark_failed(struct watchdog *watchdog)
{
	if (!watchdog->failed)
		eventfd_write(failures_fd, 1);
	watchdog->failed = true;
}

static void give_up_on(struct watchdog_job *job)
{
	struct watchdog *watchdog = job->watchdog;
	if (!watchdog->failed)
		watchdog->doublings = MIN(watchdog->doublings + 1, DOUBLINGS_MAX);
	watchdog->missed_at = clock_now();
	abandon_job(job);
	mark_failed(watchdog);
}

static ssize_t call_with_lock(struct watchdog *watchdog, const struct watched_call *call,
			      enum call_progress *progress)
{
	if (watchdog->failed)
		return -VOLUME_UNAVAILABLE;
	if (clock_now() - watchdog->missed_at > FAILURE_MEMORY)
		watchdog->doublings = 0;
	struct watchdog_job *job = start_job(watchdog, call);
	for (int rounds = call->flushes ? FLUSH_ROUNDS_MAX : ROUNDS_MAX;
	     !await_job(job) && --rounds && is_alive(job);)
		continue;
	*progress = job->state == DONE ? WATCHED_RETURNED : WATCHED_ABANDONED;
	if (job->state != DONE) {
		give_up_on(job);
		return -VOLUME_UNAVAILABLE;
	}
	ssize_t result = job->result;
	free_job(job);
	if (!says_server_is_gone(result))
		return result;
	mark_failed(watchdog);
	return -VOLUME_UNAVAILABLE;
}

ssize_t watchdog_call(struct watchdog *watchdog, const struct watched_call *call,
		      enum call_progress *progress)
{
	*progress = WATCHED_NOT_MADE;
	pthread_mutex_lock(&lock);
	ssize_t result = call_with_lock(watchdog, call, progress);
	pthread_mutex_unlock(&lock);
	return result;
}

static ssize_t do_nothing(G_GNUC_UNUSED void *context)
{
	return -ENOTCONN; /* no answer from the mount */
}

void watchdog_close_later(struct watchdog *watchdog, int fd)
{
	pthread_mutex_lock(&lock);
	g_array_append_val(watchdog->to_close, fd);
	if (!watchdog->abandoned_calls)
		abandon_job(start_job(watchdog, &(struct watched_call){.make = do_nothing}));
	pthread_mutex_unlock(&lock);
}

bool watchdog_has_failed(struct watchdog *watchdog)
{
	pthread_mutex_lock(&lock);
	bool failed = watchdog->failed;
	pthread_mutex_unlock(&lock);
	return failed;
}

bool watchdog_reset(struct watchdog *watchdog)
{
	pthread_mutex_lock(&lock);
	watchdog->failed &= watchdog->abandoned_calls > 0;
	bool open = !watchdog->failed;
	pthread_mutex_unlock(&lock);
	return open;
}

bool watchdog_answered_between(int64_t start, int64_t end)
{
	bool answered = false;
	pthread_mutex_lock(&lock);
	for (unsigned i = 0; i < MIN(late_answer_count, LATE_ANSWERS_KEPT); i++)
		answered |= late_answers[i].start <= end && late_answers[i].end >= start;
	pthread_mutex_unlock(&lock);
	return answered;
}

int watchdog_failures_fd(void)
{
	pthread_mutex_lock(&lock);
	if (failures_fd < 0)
		failures_fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
	int fd = failures_fd;
	pthread_mutex_unlock(&lock);
	return fd;
}

struct watchdog *watchdog_for(uint64_t mount_id, uint64_t device)
{
	pthread_mutex_lock(&lock);
	struct watchdog *watchdog = NULL;
	for (GSList *each = watchdogs; each && !watchdog; each = each->next) {
		struct watchdog *other = each->data;
		watchdog = other->mount_id == mount_id && other->device == device ? other : NULL;
	}
	if (!watchdog) {
		watchdog = g_new(struct watchdog, 1);
		*watchdog = (struct watchdog){.mount_id = mount_id,
					      .device = device,
					      .to_close = g_array_new(FALSE, FALSE, sizeof(int))};
		watchdogs = g_slist_prepend(watchdogs, watchdog);
	}
	pthread_mutex_unlock(&lock);
	return watchdog;
}
