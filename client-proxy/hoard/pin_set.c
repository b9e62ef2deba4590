#include "client-proxy/hoard/pin_set.h"

#include <string.h>

#include "client-proxy/cache/holes.h"
#include "client-proxy/metadata/mirror.h"
#include "client-proxy/metadata/validity.h"
#include "predict/walk.h"

enum { DISK_BLOCK = 4096 };

struct pin_walk {
	struct pin_set *pin_set;
	struct db *db;
	uint64_t kept_bytes;
};

static bool add_file(void *context, const struct predict_file *file)
{
	struct pin_walk *walk = context;
	struct pin_set *pin_set = walk->pin_set;
	if (file->is_folder) {
		idmap_set(pin_set->folders, file->id, 1);
		struct validity validity;
		validity_get(walk->db, file->id, &validity);
		pin_set->is_whole &= validity.listed || validity.error;
		return true;
	}
	if (idmap_get(pin_set->members, file->id))
		return true;
	uint64_t bytes =
		(holes_data_size(walk->db, file->id, file->size) + DISK_BLOCK - 1) / DISK_BLOCK * DISK_BLOCK;
	pin_set->bytes += bytes;
	if (bytes <= pin_set->limit - walk->kept_bytes) {
		walk->kept_bytes += bytes;
		idmap_set(pin_set->members, file->id, 1);
		g_array_append_vals(pin_set->files, &(struct move){file->id, file->size}, 1);
	}
	return true;
}

/* Follows the path as far as it leads, noting the folders on the way. Returns its ino, or 0. */
static uint64_t follow(const struct pin_walk *walk, const char *path)
{
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	uint64_t ino = ROOT_INO;
	for (char **name = names; ino && *name; name++) {
		idmap_set(walk->pin_set->folders, ino, 1);
		ino = mirror_child(walk->db, ino, *name);
	}
	return ino;
}

void pin_set_run(struct pin_set *pin_set, const struct predict_catalogue *catalogue, struct db *db)
{
	struct pin_walk walk = {pin_set, db, 0};
	g_autoptr(IdMap) walked = idmap_new();
	for (char **path = pin_set->paths; *path; path++) {
		uint64_t before = pin_set->bytes;
		walk_tree(catalogue, follow(&walk, *path), walked, add_file, &walk);
		uint64_t bytes = pin_set->bytes - before;
		g_array_append_val(pin_set->path_bytes, bytes);
	}
}

struct pin_set *pin_set_new(char **paths, uint64_t limit)
{
	struct pin_set *pin_set = g_new(struct pin_set, 1);
	*pin_set = (struct pin_set){.paths = paths,
				    .limit = limit,
				    .files = g_array_new(FALSE, FALSE, sizeof(struct move)),
				    .members = idmap_new(),
				    .folders = idmap_new(),
				    .path_bytes = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
				    .is_whole = true};
	return pin_set;
}

void pin_set_free(struct pin_set *pin_set)
{
	g_strfreev(pin_set->paths);
	g_array_unref(pin_set->files);
	idmap_free(pin_set->members);
	idmap_free(pin_set->folders);
	g_array_unref(pin_set->path_bytes);
	g_free(pin_set);
}
