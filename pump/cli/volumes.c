/* The commands `volumes` and `forget`. They work on the records, so no pump need be running. */
#include <stdio.h>
#include <string.h>

#include "common/base/log.h"
#include "pump/cli/commands.h"
#include "pump/volumes/matching.h"

struct listed_volume {
	char *export_state, *path;
	uint64_t key;
	enum volume_kind kind;
	enum volume_state state;
};

static void clear_listed(void *context)
{
	struct listed_volume *listed = context;
	g_free(listed->export_state);
	g_free(listed->path);
}

static int by_path(const void *a, const void *b)
{
	return strcmp(((const struct listed_volume *)a)->path, ((const struct listed_volume *)b)->path);
}

/* Finds each volume's state as a pump would, but saves nothing. */
static void look_at_export(struct volume_set *set)
{
	struct statx status;
	g_autoptr(GPtrArray) table = mount_table_read(set->export_path);
	auto_io fd = io_open_mount(NULL, AT_FDCWD, set->export_path);
	struct known_volume *root = volume_set_find(set, 0);
	if (fd >= 0 && !io_stat(fd, "", &status) && !match_root(set, table->pdata[0], fd, &status))
		match_mounts(set, table);
	else if (root)
		root->state = VOLUME_AWAY;
}

static void list_export(const char *export_state, GArray *list)
{
	struct volume_set set = {.export_state = export_state, .read_only = true, .dry_run = true};
	volume_set_init(&set);
	volume_set_load(&set);
	g_autofree char *export_path =
		set.all->len ? g_strdup(((struct known_volume *)set.all->pdata[0])->record.export_path)
			     : NULL;
	set.export_path = export_path;
	if (export_path)
		look_at_export(&set);
	for (guint i = 0; i < set.all->len; i++) {
		const struct known_volume *volume = set.all->pdata[i];
		struct listed_volume listed = {g_strdup(export_state),
					       g_build_filename(export_path, volume->record.path, NULL),
					       volume->record.key, volume->record.kind, volume->state};
		g_array_append_val(list, listed);
	}
	volume_set_clear(&set);
}

static GArray *list_volumes(const char *state)
{
	GArray *list = g_array_new(FALSE, FALSE, sizeof(struct listed_volume));
	g_array_set_clear_func(list, clear_listed);
	g_autofree char *exports = g_build_filename(state, "exports", NULL);
	g_autoptr(GDir) listing = g_dir_open(exports, 0, NULL);
	for (const char *name; listing && (name = g_dir_read_name(listing));) {
		g_autofree char *export_state = g_build_filename(exports, name, NULL);
		list_export(export_state, list);
	}
	g_array_sort(list, by_path);
	return list;
}

unsigned print_volumes(const char *state, const char *indent)
{
	g_autoptr(GArray) list = list_volumes(state);
	for (guint i = 0; i < list->len; i++) {
		const struct listed_volume *volume = &g_array_index(list, struct listed_volume, i);
		g_autofree char *path = printable(volume->path);
		printf("%s%-13s  %s\n", indent,
		       volume->kind == KIND_SUBVOLUME ? "subvolume" : volume_state_name(volume->state), path);
	}
	return list->len;
}

int command_volumes(const struct arguments *arguments, G_GNUC_UNUSED char **why)
{
	if (!print_volumes(arguments->state, ""))
		log_line("no folder has been served with the state folder %s", arguments->state);
	return 0;
}

/* The mount point may be gone or hung, so only the folder above it is resolved. */
static char *resolve(const char *argument)
{
	g_autofree char *path = g_canonicalize_filename(argument, NULL);
	g_autofree char *above = g_path_get_dirname(path), *name = g_path_get_basename(path);
	g_autofree char *real = realpath(above, NULL);
	return g_build_filename(real ? real : above, name, NULL);
}

/* The volumes that were mounted inside it go too. */
static int forget(const GArray *list, const struct listed_volume *gone, char **why)
{
	for (guint i = list->len; i--;) {
		const struct listed_volume *volume = &g_array_index(list, struct listed_volume, i);
		if (!g_str_equal(volume->export_state, gone->export_state) ||
		    !path_within(volume->path, gone->path))
			continue;
		int error = record_remove(volume->export_state, volume->key);
		if (error && error != -ENOENT)
			return fail(why, error, "cannot forget %s: %s", volume->path, g_strerror(-error));
	}
	return 0;
}

int command_forget(const struct arguments *arguments, char **why)
{
	g_autoptr(GArray) list = list_volumes(arguments->state);
	g_autofree char *path = resolve(arguments->argument);
	bool found = false, forgotten = false;
	for (guint i = 0; i < list->len; i++) {
		const struct listed_volume *volume = &g_array_index(list, struct listed_volume, i);
		bool matches = g_str_equal(volume->path, path);
		int error = matches && volume->state == VOLUME_AWAY ? forget(list, volume, why) : 0;
		if (error)
			return error;
		found |= matches;
		forgotten |= matches && volume->state == VOLUME_AWAY;
	}
	if (!found)
		return fail(why, -ENOENT, "no volume is known at %s; 'stagefs-pump volumes' lists them",
			    path);
	return forgotten ? 0 : fail(why, -EBUSY, "the volume at %s is not away; unmount it first", path);
}
