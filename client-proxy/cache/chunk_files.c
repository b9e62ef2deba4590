#include "client-proxy/cache/chunk_files.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "client-proxy/state/state.h"
#include "common/base/files.h"
#include "common/base/units.h"
#include "common/base/workers.h"

#define QUEUED_BYTES_MAX (2 * MIB) /* beyond this, writes block the loop, which slows fetching down */

struct chunk_files {
	struct loop *loop;
	char *path;
	int folder;
	struct workers *worker;
	GHashTable *writing; /* jobs, by serial */
	uint64_t queued_bytes;
};

/* Writes `bytes`, or without them removes the file. */
struct chunk_file_job {
	uint64_t serial;
	struct chunk_files *files;
	GBytes *bytes;
};

struct chunk_file_name {
	char text[17];
};

static struct chunk_file_name name_of(uint64_t serial)
{
	struct chunk_file_name name;
	snprintf(name.text, sizeof name.text, "%" PRIx64, serial);
	return name;
}

static void run_job(void *context)
{
	const struct chunk_file_job *job = context;
	struct chunk_file_name name = name_of(job->serial);
	if (job->bytes) {
		size_t size;
		const void *data = g_bytes_get_data(job->bytes, &size);
		auto_fd fd =
			openat(job->files->folder, name.text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
		if (fd >= 0 && !write_at(fd, data, size, 0))
			return;
	}
	unlinkat(job->files->folder, name.text, 0);
}

static void end_job(void *context)
{
	struct chunk_file_job *job = context;
	if (job->bytes) {
		g_hash_table_remove(job->files->writing, job);
		job->files->queued_bytes -= g_bytes_get_size(job->bytes);
		g_bytes_unref(job->bytes);
	}
	g_free(job);
}

void chunk_files_write(struct chunk_files *files, uint64_t serial, GBytes *bytes)
{
	struct chunk_file_job now = {serial, files, bytes};
	if (files->queued_bytes > QUEUED_BYTES_MAX) {
		run_job(&now);
		return;
	}
	struct chunk_file_job *job = g_memdup2(&now, sizeof now);
	files->queued_bytes += g_bytes_get_size(g_bytes_ref(bytes));
	g_hash_table_add(files->writing, job);
	workers_run(files->worker, run_job, end_job, job);
}

void chunk_files_remove(struct chunk_files *files, uint64_t serial, bool now)
{
	struct chunk_file_job job = {serial, files, NULL};
	if (now && !g_hash_table_contains(files->writing, &serial))
		run_job(&job);
	else
		workers_run(files->worker, run_job, end_job, g_memdup2(&job, sizeof job));
}

GBytes *chunk_files_read(struct chunk_files *files, uint64_t serial, size_t size)
{
	const struct chunk_file_job *job = g_hash_table_lookup(files->writing, &serial);
	if (job)
		return g_bytes_ref(job->bytes);
	auto_fd fd = openat(files->folder, name_of(serial).text, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
	g_autofree void *data = g_malloc(size);
	if (fd < 0 || read_at(fd, data, size, 0) != (ssize_t)size)
		return NULL;
	return g_bytes_new_take(g_steal_pointer(&data), size);
}

void chunk_files_flush(struct chunk_files *files, task_fn done, void *context)
{
	workers_run(files->worker, NULL, done, context);
}

bool chunk_files_have_room(const struct chunk_files *files, uint64_t bytes)
{
	return state_has_room(files->folder, bytes + files->queued_bytes);
}

void chunk_files_sweep(struct chunk_files *files, bool (*wanted)(void *context, uint64_t serial),
		       void *context)
{
	g_autoptr(GDir) dir = g_dir_open(files->path, 0, NULL);
	for (const char *name; dir && (name = g_dir_read_name(dir));)
		if (!wanted(context, g_ascii_strtoull(name, NULL, 16)))
			unlinkat(files->folder, name, 0);
}

struct chunk_files *chunk_files_new(struct loop *loop, const char *folder)
{
	struct chunk_files *files = g_new(struct chunk_files, 1);
	*files = (struct chunk_files){
		.loop = loop,
		.path = g_strdup(folder),
		.folder = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC),
		.worker = workers_new(loop, 1),
		.writing = g_hash_table_new(g_int64_hash, g_int64_equal),
	};
	return files;
}

void chunk_files_free(struct chunk_files *files)
{
	workers_free(files->worker);
	loop_drain(files->loop);
	g_hash_table_unref(files->writing);
	close_fd(&files->folder);
	g_free(files->path);
	g_free(files);
}
