/*
 * An LD_PRELOAD library that fails the Nth write or sync, or dies at it, and records the order of writes,
 * syncs and what is sent through the tunnel. It sees only files under SHIM_ROOT.
 * Tests control it through fault_shim.py.
 *
 * SHIM_PLAN names a shared `struct plan`. SHIM_TRACE, if set, names a file that gets a line for each call:
 * for a write or a send before it begins, and for a sync both before it begins and once it is over.
 * With SHIM_SLOW_READS set, a read of FILE blocks for as long as FILE.slow exists.
 */
#undef _FILE_OFFSET_BITS /* it would rename the functions that are defined here */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <gnutls/gnutls.h>
#include <limits.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&(name)))dlsym(RTLD_NEXT, #name))

struct plan {
	atomic_int countdown;	    /* the call that takes it from 1 to 0 fails */
	atomic_int error;	    /* or, if negative, a signal to raise */
	atomic_int spare_databases; /* their writes, which are most of the calls, do not count */
};

static struct plan *plan;
static const char *root;
static int trace = -1;
static bool slow_reads;

__attribute__((constructor)) static void start(void)
{
	const char *plan_path = getenv("SHIM_PLAN"), *trace_path = getenv("SHIM_TRACE");
	int fd = plan_path ? open(plan_path, O_RDWR | O_CLOEXEC) : -1;
	plan = mmap(NULL, sizeof *plan, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	root = getenv("SHIM_ROOT");
	slow_reads = getenv("SHIM_SLOW_READS");
	if (plan == MAP_FAILED || !root)
		abort();
	close(fd);
	if (trace_path)
		trace = open(trace_path, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
}

static void record(const char *call, const char *detail)
{
	char *line;
	int size = trace < 0 ? -1 : asprintf(&line, "%s %s\n", call, detail);
	if (size < 0)
		return;
	if (write(trace, line, size) != size)
		abort();
	free(line);
}

/* Records the call, and returns whether it is one of those that count. */
static bool note(const char *call, int fd)
{
	char link[32], path[PATH_MAX] = "";
	snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
	if (readlink(link, path, sizeof path - 1) < 0 || strncmp(path, root, strlen(root)) != 0)
		return false;
	record(call, path + strlen(root));
	return !(plan->spare_databases && !strcmp(call, "write") && strstr(path, ".db"));
}

static bool fails(const char *call, int fd)
{
	if (!note(call, fd) || atomic_fetch_sub(&plan->countdown, 1) != 1)
		return false;
	if (plan->error < 0)
		raise(-plan->error);
	errno = plan->error;
	return true;
}

static int sync_with(int (*real)(int fd), int fd)
{
	int error = fails("sync", fd) || real(fd) ? errno : 0;
	note(error ? "failed sync" : "synced", fd);
	errno = error;
	return error ? -1 : 0;
}

static bool is_slow(int fd)
{
	char link[32], path[PATH_MAX + sizeof ".slow"];
	snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
	ssize_t length = slow_reads ? readlink(link, path, PATH_MAX) : -1;
	if (length < 0)
		return false;
	memcpy(path + length, ".slow", sizeof ".slow");
	return access(path, F_OK) == 0;
}

static void await_disk(int fd)
{
	if (is_slow(fd))
		note("slow read", fd);
	while (is_slow(fd))
		usleep(10000);
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): the C library's are reserved
int fsync(int fd)
{
	return sync_with(REAL(fsync), fd);
}

int fdatasync(int fd)
{
	return sync_with(REAL(fdatasync), fd);
}

ssize_t pwrite64(int fd, const void *data, size_t size, off64_t offset)
{
	if (!offset)
		note("from the start", fd);
	return fails("write", fd) ? -1 : REAL(pwrite64)(fd, data, size, offset);
}

ssize_t pread64(int fd, void *into, size_t size, off64_t offset)
{
	await_disk(fd);
	return REAL(pread64)(fd, into, size, offset);
}

ssize_t preadv64v2(int fd, const struct iovec *pieces, int count, off64_t offset, int flags)
{
	if (flags & RWF_NOWAIT && is_slow(fd)) {
		errno = EAGAIN;
		return -1;
	}
	await_disk(fd);
	return REAL(preadv64v2)(fd, pieces, count, offset, flags);
}

int ftruncate64(int fd, off64_t size)
{
	return fails("write", fd) ? -1 : REAL(ftruncate64)(fd, size);
}

int mkdirat(int folder, const char *name, mode_t mode)
{
	return fails("write", folder) ? -1 : REAL(mkdirat)(folder, name, mode);
}

int unlinkat(int folder, const char *name, int flags)
{
	return fails("write", folder) ? -1 : REAL(unlinkat)(folder, name, flags);
}

int linkat(int from, const char *name, int to, const char *new_name, int flags)
{
	return fails("write", to) ? -1 : REAL(linkat)(from, name, to, new_name, flags);
}

int renameat(int from, const char *name, int to, const char *new_name)
{
	return fails("write", to) ? -1 : REAL(renameat)(from, name, to, new_name);
}

int renameat2(int from, const char *name, int to, const char *new_name, unsigned flags)
{
	return fails("write", to) ? -1 : REAL(renameat2)(from, name, to, new_name, flags);
}

ssize_t gnutls_record_send(gnutls_session_t session, const void *data, size_t size)
{
	char *hex = trace >= 0 && data ? calloc(size + 1, 2) : NULL;
	for (size_t i = 0; hex && i < size; i++)
		snprintf(hex + 2 * i, 3, "%02x", ((const uint8_t *)data)[i]);
	if (hex)
		record("send", hex);
	free(hex);
	return REAL(gnutls_record_send)(session, data, size);
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
