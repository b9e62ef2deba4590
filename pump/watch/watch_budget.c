#include "pump/watch/watch_budget.h"

#include <dirent.h>
#include <fcntl.h>
#include <linux/kcmp.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/files.h"

#define MACHINE_LIMIT "/proc/sys/fs/inotify/max_user_watches"
#define NAMESPACE_LIMIT "/proc/sys/user/max_inotify_watches"
#define INOTIFY_LINK "anon_inode:inotify"
#define PAUSE_MIN (5 * SECOND) /* after a count that found none to spare */
#define PAUSE_WHEN_EXHAUSTED (10 * MINUTE)

enum {
	PAUSE_FACTOR = 100,    /* times as long as the count took */
	GRANTS_PER_LIMIT = 64, /* grants are small, since pumps that count at once all see the same room */
	GIVE_BACK_MAX = 4096,  /* each queues an event, and by default the queue holds 16,384 */
};

struct inotify_instance {
	pid_t pid;
	int fd;
};

/* Returns UINT_MAX if it cannot be read. */
static unsigned read_limit(const char *path)
{
	g_autofree char *text = NULL;
	guint64 limit = UINT_MAX;
	if (g_file_get_contents(path, &text, NULL, NULL))
		g_ascii_string_to_unsigned(g_strstrip(text), 10, 0, UINT_MAX, &limit, NULL);
	return limit;
}

const char *watch_limit_name(void)
{
	return read_limit(NAMESPACE_LIMIT) < read_limit(MACHINE_LIMIT)
		       ? "user.max_inotify_watches (this user namespace's max_user_watches)"
		       : "fs.inotify.max_user_watches";
}

static unsigned count_in_instance(struct inotify_instance instance)
{
	g_autofree char *path = g_strdup_printf("/proc/%d/fdinfo/%d", instance.pid, instance.fd);
	FILE *info = fopen(path, "re");
	if (!info)
		return 0;
	unsigned count = 0;
	for (char line[512]; fgets(line, sizeof line, info);)
		count += g_str_has_prefix(line, "inotify wd:");
	fclose(info);
	return count;
}

/* fork and dup give one instance several descriptors. Without kcmp each is counted, which is safe. */
static bool is_listed(const GArray *instances, struct inotify_instance instance)
{
	for (guint i = 0; i < instances->len; i++) {
		const struct inotify_instance *other = &g_array_index(instances, struct inotify_instance, i);
		if (!syscall(SYS_kcmp, other->pid, instance.pid, KCMP_FILE, (long)other->fd,
			     (long)instance.fd))
			return true;
	}
	return false;
}

static void list_instances(pid_t pid, GArray *instances)
{
	g_autofree char *path = g_strdup_printf("/proc/%d/fd", pid);
	struct stat status;
	DIR *fds = !stat(path, &status) && status.st_uid == geteuid() ? opendir(path) : NULL;
	if (!fds)
		return;
	for (struct dirent *entry; (entry = readdir(fds));) {
		char link[sizeof INOTIFY_LINK + 1] = "";
		struct inotify_instance instance = {pid, (int)g_ascii_strtoll(entry->d_name, NULL, 10)};
		if (readlinkat(dirfd(fds), entry->d_name, link, sizeof link - 1) > 0 &&
		    g_str_equal(link, INOTIFY_LINK) && !is_listed(instances, instance))
			g_array_append_val(instances, instance);
	}
	closedir(fds);
}

/* Counts the watches of this user's other processes. The kernel keeps this sum, but does not show it. */
static uint64_t count_in_other_processes(void)
{
	g_autoptr(GArray) instances = g_array_new(FALSE, FALSE, sizeof(struct inotify_instance));
	g_autoptr(GDir) processes = g_dir_open("/proc", 0, NULL);
	for (const char *name; processes && (name = g_dir_read_name(processes));) {
		pid_t pid = (pid_t)g_ascii_strtoll(name, NULL, 10);
		if (pid > 0 && pid != getpid())
			list_instances(pid, instances);
	}
	uint64_t count = 0;
	for (guint i = 0; i < instances->len; i++)
		count += count_in_instance(g_array_index(instances, struct inotify_instance, i));
	return count;
}

static unsigned next_grant(unsigned held)
{
	unsigned machine = read_limit(MACHINE_LIMIT), namespace = read_limit(NAMESPACE_LIMIT);
	int64_t limit = MIN(machine, namespace), room = limit / 2 - held;
	if (room <= 0)
		return 0;
	int64_t spare = limit - limit / 4 - held - (int64_t)count_in_other_processes();
	return spare <= 0 ? 0 : MIN(MIN(room, spare), limit / GRANTS_PER_LIMIT + 1);
}

bool watch_budget_take(struct watch_budget *budget, unsigned held)
{
	if (budget->max != WATCHES_SHARED)
		return held < budget->max;
	int64_t start = clock_now();
	if (!budget->granted && start >= budget->next_count) {
		budget->granted = next_grant(held);
		int64_t now = clock_now();
		if (!budget->granted)
			budget->next_count = now + MAX(PAUSE_MIN, (now - start) * PAUSE_FACTOR);
	}
	if (!budget->granted)
		return false;
	budget->granted--;
	return true;
}

unsigned watch_budget_exhausted(struct watch_budget *budget, unsigned held)
{
	if (budget->max != WATCHES_SHARED)
		return 0;
	budget->granted = 0;
	budget->next_count = clock_now() + PAUSE_WHEN_EXHAUSTED;
	return MIN(held / 2, GIVE_BACK_MAX);
}
