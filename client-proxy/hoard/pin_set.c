#include "client-proxy/hoard/pin_set.h"

#include <string.h>

#include "client-proxy/metadata/mirror.h"
#include "predict/walk.h"

enum { DISK_BLOCK = 4096 };

struct run {
	struct survey *survey;
	struct db *db;
	uint64_t kept_bytes;
};

static bool take(void *context, const struct predict_file *file)
{
	struct run *run = context;
	struct survey *survey = run->survey;
	if (file->is_folder) {
		idmap_set(survey->folders, file->id, 1);
		survey->is_whole &= db_int(run->db, "SELECT listed OR error FROM folders WHERE ino = ?", "i",
					   file->id) != 0;
		return true;
	}
	if (idmap_get(survey->members, file->id))
		return true;
	uint64_t bytes = (file->size + DISK_BLOCK - 1) / DISK_BLOCK * DISK_BLOCK;
	survey->bytes += bytes;
	if (bytes <= survey->limit - run->kept_bytes) {
		run->kept_bytes += bytes;
		idmap_set(survey->members, file->id, 1);
		g_array_append_vals(survey->files, &(struct move){file->id, file->size}, 1);
	}
	return true;
}

/* Follows the path as far as it leads, noting the folders on the way. Returns its ino, or 0. */
static uint64_t follow(const struct run *run, const char *path)
{
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	uint64_t ino = ROOT_INO;
	for (char **name = names; ino && *name; name++) {
		idmap_set(run->survey->folders, ino, 1);
		ino = mirror_child(run->db, ino, *name);
	}
	return ino;
}

void survey_run(struct survey *survey, const struct predict_catalogue *catalogue, struct db *db)
{
	struct run run = {survey, db, 0};
	g_autoptr(IdMap) walked = idmap_new();
	for (char **path = survey->paths; *path; path++) {
		uint64_t before = survey->bytes;
		walk_tree(catalogue, follow(&run, *path), walked, take, &run);
		uint64_t bytes = survey->bytes - before;
		g_array_append_val(survey->path_bytes, bytes);
	}
}

struct survey *survey_new(char **paths, uint64_t limit)
{
	struct survey *survey = g_new(struct survey, 1);
	*survey = (struct survey){.paths = paths,
				  .limit = limit,
				  .files = g_array_new(FALSE, FALSE, sizeof(struct move)),
				  .members = idmap_new(),
				  .folders = idmap_new(),
				  .path_bytes = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
				  .is_whole = true};
	return survey;
}

void survey_free(struct survey *survey)
{
	g_strfreev(survey->paths);
	g_array_unref(survey->files);
	idmap_free(survey->members);
	idmap_free(survey->folders);
	g_array_unref(survey->path_bytes);
	g_free(survey);
}
