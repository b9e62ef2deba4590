/* Runs the registry's disk work on other threads, and wakes the requests that wait for it. */
#include "surrogate/store/registry_private.h"

static const unsigned THREADS[POOLS] = {
	[POOL_READ] = 12, [POOL_WRITE] = 4,  [POOL_SEARCH] = 1,
	[POOL_EVICT] = 1, [POOL_UPKEEP] = 1, [POOL_SAVE] = 1,
};

static const struct {
	enum thread_pool pool;
	enum job_kind queue;
	unsigned at_once; /* for one tenant */
} KINDS[] = {
	[JOB_READ] = {POOL_READ, JOB_READ, 4},	    [JOB_WRITE] = {POOL_WRITE, JOB_WRITE, 2},
	[JOB_CHANGE] = {POOL_WRITE, JOB_CHANGE, 1}, [JOB_SEARCH] = {POOL_SEARCH, JOB_CHANGE, 1},
	[JOB_EVICT] = {POOL_EVICT, JOB_CHANGE, 1},
};

struct registry_job {
	struct registry *registry;
	task_fn work, done;
	void *context;
};

struct tenant_job {
	struct tenant *tenant;
	enum job_kind kind;
	task_fn work, done;
	void *context;
	int64_t stamp;
};

void jobs_start(struct registry *registry)
{
	for (size_t i = 0; i < POOLS; i++)
		registry->pools[i] = workers_new(registry->loop, THREADS[i]);
}

static void count_out(struct registry *registry)
{
	if (!--registry->jobs && registry->draining)
		loop_quit(registry->loop);
}

static void work_job(void *context)
{
	struct registry_job *job = context;
	job->work(job->context);
}

static void end_job(void *context)
{
	g_autofree struct registry_job *job = context;
	job->done(job->context);
	count_out(job->registry);
}

static struct registry_job *new_job(struct registry *registry, task_fn work, task_fn done, void *context)
{
	struct registry_job *job = g_new(struct registry_job, 1);
	*job = (struct registry_job){registry, work, done, context};
	return job;
}

void jobs_run(struct registry *registry, enum thread_pool pool, task_fn work, task_fn done, void *context)
{
	registry->jobs++;
	workers_run(registry->pools[pool], work_job, end_job, new_job(registry, work, done, context));
}

void jobs_drain(struct registry *registry)
{
	registry->draining = true;
	while (registry->jobs)
		loop_run(registry->loop);
	registry->draining = false;
}

void jobs_end(struct registry *registry)
{
	jobs_drain(registry);
	for (size_t i = 0; i < POOLS; i++)
		workers_free(registry->pools[i]);
}

static bool changes_folder(const struct tenant_job *job)
{
	return job->work && KINDS[job->kind].queue == JOB_CHANGE;
}

static void work_for_tenant(void *context)
{
	struct tenant_job *job = context;
	if (job->work)
		job->work(job->context);
	if (changes_folder(job))
		job->stamp = disk_stamp(job->tenant->registry->disk, job->tenant->session.id);
}

static void start_waiting_jobs(struct job_queue *queue);

static void end_for_tenant(void *context)
{
	g_autofree struct tenant_job *job = context;
	struct tenant *tenant = job->tenant;
	struct job_queue *queue = &tenant->queues[KINDS[job->kind].queue];
	if (changes_folder(job)) {
		tenant->stamp = job->stamp;
		tenant->changes++;
	}
	job->done(job->context);
	queue->running--;
	start_waiting_jobs(queue);
	tenant_unref(tenant);
}

static void start_waiting_jobs(struct job_queue *queue)
{
	struct tenant_job *job;
	while ((job = g_queue_peek_head(&queue->waiting)) && queue->running < KINDS[job->kind].at_once) {
		g_queue_pop_head(&queue->waiting);
		queue->running++;
		jobs_run(job->tenant->registry, KINDS[job->kind].pool, work_for_tenant, end_for_tenant, job);
	}
}

void tenant_run(struct tenant *tenant, enum job_kind kind, task_fn work, task_fn done, void *context)
{
	struct job_queue *queue = &tenant->queues[KINDS[kind].queue];
	struct tenant_job *job = g_new(struct tenant_job, 1);
	*job = (struct tenant_job){tenant_ref(tenant), kind, work, done, context, 0};
	g_queue_push_tail(&queue->waiting, job);
	start_waiting_jobs(queue);
}

void tenant_wait(struct tenant *tenant, task_fn call, void *context)
{
	g_queue_push_tail(&tenant->waiters, new_job(tenant->registry, NULL, call, context));
}

/* The calls are posted, so that none runs in the middle of a change to the registry. */
void tenant_wake(struct tenant *tenant)
{
	for (struct registry_job *waiter; (waiter = g_queue_pop_head(&tenant->waiters));) {
		tenant->registry->jobs++;
		loop_post(tenant->registry->loop, end_job, waiter);
	}
}
