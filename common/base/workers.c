#include "common/base/workers.h"

#include <errno.h>
#include <pthread.h>

struct worker_job {
	GList link;
	task_fn work, done;
	void *context;
};

struct workers {
	struct loop *loop;
	pthread_mutex_t lock;
	pthread_cond_t wake;
	GQueue jobs;   /* guarded by `lock` */
	bool stopping; /* guarded by `lock` */
	unsigned count;
	pthread_t threads[];
};

static struct worker_job *next_job(struct workers *workers)
{
	pthread_mutex_lock(&workers->lock);
	while (!workers->jobs.length && !workers->stopping)
		pthread_cond_wait(&workers->wake, &workers->lock);
	GList *link = g_queue_pop_head_link(&workers->jobs);
	pthread_mutex_unlock(&workers->lock);
	return link ? link->data : NULL;
}

static void *serve(void *context)
{
	struct workers *workers = context;
	struct worker_job *job;
	while ((job = next_job(workers))) {
		if (job->work)
			job->work(job->context);
		if (job->done)
			loop_post(workers->loop, job->done, job->context);
		g_free(job);
	}
	return NULL;
}

struct workers *workers_new(struct loop *loop, unsigned threads)
{
	struct workers *workers = g_malloc0(sizeof *workers + threads * sizeof(pthread_t));
	workers->loop = loop;
	pthread_mutex_init(&workers->lock, NULL);
	pthread_cond_init(&workers->wake, NULL);
	for (; workers->count < threads; workers->count++)
		if ((errno = pthread_create(&workers->threads[workers->count], NULL, serve, workers)))
			g_error("cannot start a thread: %s", g_strerror(errno));
	return workers;
}

void workers_run(struct workers *workers, task_fn work, task_fn done, void *context)
{
	struct worker_job *job = g_new(struct worker_job, 1);
	*job = (struct worker_job){{.data = job}, work, done, context};
	pthread_mutex_lock(&workers->lock);
	g_queue_push_tail_link(&workers->jobs, &job->link);
	pthread_mutex_unlock(&workers->lock);
	pthread_cond_signal(&workers->wake);
}

void workers_free(struct workers *workers)
{
	pthread_mutex_lock(&workers->lock);
	workers->stopping = true;
	pthread_cond_broadcast(&workers->wake);
	pthread_mutex_unlock(&workers->lock);
	for (unsigned i = 0; i < workers->count; i++)
		pthread_join(workers->threads[i], NULL);
	pthread_cond_destroy(&workers->wake);
	pthread_mutex_destroy(&workers->lock);
	g_free(workers);
}
