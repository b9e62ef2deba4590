#include "predict/walk.h"

struct walk {
	struct idmap *walked;
	GArray *folders; /* of the next level */
	predict_visit visit;
	void *context;
};

static bool step(void *context, const struct predict_file *file)
{
	struct walk *walk = context;
	if (file->is_folder && idmap_get(walk->walked, file->id))
		return true;
	if (file->is_folder)
		g_array_append_vals(walk->folders, &file->id, 1);
	return walk->visit(walk->context, file);
}

bool walk_tree(const struct predict_catalogue *catalogue, uint64_t top, struct idmap *walked,
	       predict_visit visit, void *context)
{
	struct walk walk = {walked, g_array_new(FALSE, FALSE, sizeof(uint64_t)), visit, context};
	struct predict_file file;
	bool going = !catalogue->find(catalogue->self, top, &file) || step(&walk, &file);
	while (going && walk.folders->len) {
		g_autoptr(GArray) level = walk.folders;
		walk.folders = g_array_new(FALSE, FALSE, sizeof(uint64_t));
		for (guint i = 0; going && i < level->len; i++) {
			uint64_t folder = g_array_index(level, uint64_t, i);
			idmap_set(walked, folder, 1);
			going = catalogue->list(catalogue->self, folder, 0, step, &walk);
		}
	}
	g_array_unref(walk.folders);
	return going;
}
