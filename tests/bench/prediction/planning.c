/* Times the planner on an export of a million files, in the mirror's own tables on disk. */
#include <glib/gstdio.h>
#include <stdio.h>
#include <sys/resource.h>

#include "client-proxy/surrogates/placement.h"
#include "common/base/log.h"
#include "common/base/units.h"
#include "predict/planner.h"
#include "predict/scans.h"
#include "tests/unit/made_export.h"

enum { FILES = 1000 * 1000, FILES_A_FOLDER = 100, FOLDERS_A_FOLDER = 100, EVENTS = 1000 };

/* Returns the room that all the files need. */
static uint64_t make_export(const char *path)
{
	struct db *db = export_new(path);
	g_autoptr(GRand) chance = g_rand_new_with_seed(1);
	uint64_t room = 0;
	for (int i = 0; i < FILES; i++) {
		char name[64];
		int folder = i / FILES_A_FOLDER;
		g_snprintf(name, sizeof name, "area-%03d/folder-%05d/file-%07d.txt",
			   folder / FOLDERS_A_FOLDER, folder, i);
		uint64_t size = UINT64_C(1) << g_rand_int_range(chance, 7, 18);
		export_put(db, name, size, g_rand_int_range(chance, 1, INT32_MAX / 2) * SECOND);
		room += placement_estimate(size) + KIB;
		if (i % 5000 == 0)
			db_commit(db);
	}
	db_close(db);
	return room;
}

static uint64_t some_file(const struct predict_catalogue *catalogue, GRand *chance, uint64_t *size)
{
	struct predict_file file;
	while (!catalogue->find(catalogue->self, g_rand_int_range(chance, 1, FILES), &file) || file.is_folder)
		;
	*size = file.size;
	return file.id;
}

static int64_t processor_time(void)
{
	struct timespec time;
	clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
	return clock_from_timespec(time);
}

static int64_t time_events(const struct planner_host *host, struct planner *planner,
			   enum predict_event_kind kind)
{
	g_autoptr(GRand) chance = g_rand_new_with_seed(3);
	struct moves *moves = moves_new();
	int64_t start = processor_time();
	for (int i = 0; i < EVENTS; i++) {
		struct predict_event event = {.kind = kind};
		event.id = some_file(host->catalogue, chance, &event.size);
		planner_notice(planner, &event, clock_wall(), moves);
	}
	moves_free(moves);
	return (processor_time() - start) / EVENTS;
}

static void measure(const struct planner_host *host, const char *label, uint64_t room, bool hoards_all)
{
	static const struct predict_root EVERYTHING = {"", 100};
	struct policy *policy;
	policy_load((const char *[]){"hoard", "lru", "neighbours", "recent", NULL}, &policy, NULL);
	struct planner *planner = planner_new(host, policy);
	planner_set_roots(planner, &EVERYTHING, hoards_all);
	g_autoptr(IdMap) staged = idmap_new();
	struct moves *moves = moves_new();
	int64_t start = clock_now(), processor_start = processor_time();
	planner_plan(planner, room, staged, clock_wall(), moves);
	int64_t took = clock_now() - start, processor_took = processor_time() - processor_start;
	int64_t change = time_events(host, planner, PREDICT_CHANGED);
	printf("%-26s %9u %8.2f s %8.2f s %8.0f us %8.0f us\n", label,
	       (unsigned)(moves->stage->len + moves->unlisted_files), (double)took / (double)SECOND,
	       (double)processor_took / (double)SECOND, (double)change / 1000,
	       (double)time_events(host, planner, PREDICT_MISSED) / 1000);
	moves_free(moves);
	planner_free(planner);
}

static uint64_t estimate(G_GNUC_UNUSED void *context, const struct predict_file *file)
{
	return placement_estimate(file->size);
}

static void measure_all(struct db *db, uint64_t room)
{
	struct file_index *index = file_index_new(db);
	struct history *history = history_new(file_index_view(index));
	struct planner_host host = {file_index_view(index), history_view(history), estimate, NULL, NULL};
	g_autoptr(GRand) chance = g_rand_new_with_seed(2);
	history_set_roles(history, (const char *[]){"default", NULL});
	uint64_t size;
	for (int i = HISTORY_FILES_MAX; i; i--)
		history_add(history, some_file(host.catalogue, chance, &size), clock_wall() - i * MINUTE, 0);
	printf("%-26s %9s %10s %10s %11s %11s\n", "quota, role", "files", "a plan", "processor", "a change",
	       "a miss");
	measure(&host, "10%, none", room / 10, false);
	measure(&host, "10%, the whole export", room / 10, true);
	measure(&host, "100%, none", room, false);
	measure(&host, "100%, the whole export", room, true);
	history_free(history);
	file_index_free(index);
}

int main(void)
{
	log_init("planning");
	g_autofree char *folder = g_dir_make_tmp("stagefs-planning-XXXXXX", NULL), *why = NULL;
	if (!folder) {
		log_line("cannot make a temporary folder; set TMPDIR to one with 300 MB free");
		return 1;
	}
	g_autofree char *path = g_build_filename(folder, "mirror", NULL);
	uint64_t room = make_export(path);
	struct db *db;
	if (db_open_reader(path, &db, &why)) {
		log_line("%s", why);
	} else {
		measure_all(db, room);
		db_close(db);
		struct rusage usage;
		getrusage(RUSAGE_SELF, &usage);
		printf("peak memory: %s\n", format_size(usage.ru_maxrss * KIB).text);
	}
	for (const char *const *suffix = (const char *[]){"", "-wal", "-shm", NULL}; *suffix; suffix++) {
		g_autofree char *part = g_strconcat(path, *suffix, NULL);
		g_unlink(part);
	}
	g_rmdir(folder);
	return why != NULL;
}
