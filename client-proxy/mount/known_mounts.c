#include "client-proxy/mount/known_mounts.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "client-proxy/control/messages.h"
#include "client-proxy/link/link.h"
#include "client-proxy/mount/migrations.h"
#include "client-proxy/writeback/journal.h"
#include "client-proxy/writeback/op_rows.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/units.h"

enum { HASH_DIGITS = 16 };

char *known_mounts_folder(void)
{
	g_autofree char *folder = g_build_filename(g_get_user_state_dir(), "stagefs", "mounts", NULL);
	char *resolved = realpath(folder, NULL);
	return resolved ? resolved : g_steal_pointer(&folder);
}

void known_mounts_record(struct db *db, const char *state, const char *mountpoint, const char *command)
{
	state_set_text(db, "mount point", mountpoint);
	state_set_text(db, "mount command", command);
	state_set(db, "mounted at", clock_wall());
	g_autofree char *folder = known_mounts_folder(), *parent = g_path_get_dirname(state);
	if (!strcmp(parent, folder))
		return;
	g_autofree char *hash = g_compute_checksum_for_string(G_CHECKSUM_SHA256, state, -1);
	g_autofree char *link = g_strdup_printf("%s/elsewhere-%.*s", folder, HASH_DIGITS, hash);
	if (g_mkdir_with_parents(folder, 0700) || (symlink(state, link) && errno != EEXIST))
		log_debug("'stagefs mounts' will not list this mount: %s: %s", link, g_strerror(errno));
}

/* Trying the lock instead could make a mount fail that starts just then. */
static bool is_running(const char *state)
{
	auto_fd folder = open(state, O_PATH | O_DIRECTORY | O_CLOEXEC);
	auto_fd probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	struct sockaddr_un address = control_address(folder);
	g_autofree char *other_host = folder_current_other_host(state);
	return other_host || !connect(probe, (struct sockaddr *)&address, sizeof address) || errno == EAGAIN;
}

static bool holds_unsent_data(const char *folder)
{
	g_autofree char *unsent = g_build_filename(folder, "unsent", NULL);
	g_autoptr(GDir) dir = g_dir_open(unsent, 0, NULL);
	return dir && g_dir_read_name(dir);
}

static bool has_set_aside(const char *state)
{
	g_autoptr(GDir) dir = g_dir_open(state, 0, NULL);
	for (const char *name; dir && (name = g_dir_read_name(dir));) {
		g_autofree char *path = g_build_filename(state, name, NULL);
		if (g_str_has_prefix(name, "damaged-") && holds_unsent_data(path))
			return true;
	}
	return false;
}

static void read_text(struct db *db, const char *key, char **into)
{
	char *text = state_get_text(db, key);
	if (text) {
		g_free(*into);
		*into = text;
	}
}

/* Over ssh both values are the source's name. Otherwise they are the pump's key, and "HOST PORT". */
static void read_source(struct db *db, struct known_mount *known)
{
	read_text(db, "pump", &known->pump_key);
	read_text(db, "pump address", &known->source);
	if (!strcmp(known->pump_key, known->source)) {
		*known->pump_key = '\0';
		return;
	}
	g_autofree char *address = g_strdelimit(known->source, " ", ':');
	known->source = g_strconcat("stagefs://", address, NULL);
}

static void read_database(struct db *db, struct known_mount *known)
{
	g_auto(GStrv) migrations = state_migrations();
	int64_t version = db_int(db, "PRAGMA user_version", "");
	if (version > g_strv_length(migrations)) {
		known->trouble = g_strdup("it was written by a newer stagefs");
	} else if (version) {
		read_source(db, known);
		read_text(db, "mount point", &known->mountpoint);
		read_text(db, "mount command", &known->command);
		known->mounted_at = state_get(db, "mounted at");
		known->export = link_stored_export(db);
		known->changes = op_rows_count(db, &known->bytes);
		known->maybe_sent = journal_has_maybe_sent(db);
	} else {
		known->has_set_aside |= holds_unsent_data(known->state);
	}
	if (db_error(db) && !known->trouble)
		known->trouble = g_strdup("its database is damaged");
}

struct known_mount *known_mount_read(const char *state)
{
	struct known_mount *known = g_new(struct known_mount, 1);
	*known = (struct known_mount){.state = g_strdup(state),
				      .source = g_strdup(""),
				      .pump_key = g_strdup(""),
				      .mountpoint = g_strdup(""),
				      .command = g_strdup(""),
				      .is_missing = access(state, F_OK) && errno == ENOENT,
				      .is_running = is_running(state),
				      .has_set_aside = has_set_aside(state)};
	g_autofree char *path = g_build_filename(state, "state.db", NULL);
	struct db *db;
	if (access(path, F_OK) && errno == ENOENT) {
		known->has_set_aside |= holds_unsent_data(state);
	} else if (!db_open_reader(path, &db, &known->trouble)) {
		read_database(db, known);
		db_close(db);
	}
	return known;
}

void known_mount_free(struct known_mount *known)
{
	char *texts[] = {known->state,	    known->link,    known->source, known->pump_key,
			 known->mountpoint, known->command, known->trouble};
	for (size_t i = 0; i < G_N_ELEMENTS(texts); i++)
		g_free(texts[i]);
	g_free(known);
}

bool known_mount_has_work(const struct known_mount *known)
{
	return known->changes || known->has_set_aside || known->trouble;
}

char *known_mount_describe_work(const struct known_mount *known)
{
	if (known->is_missing)
		return g_strdup("its state folder is missing");
	if (known->trouble)
		return g_strdup_printf("an unknown amount of unsent work (%s)", known->trouble);
	if (known->changes)
		return g_strdup_printf("%u unsent change%s (%s)", known->changes,
				       known->changes == 1 ? "" : "s", format_size(known->bytes).text);
	return g_strdup(known->has_set_aside ? "unsent data from a damaged database" : "nothing unsent");
}

static int latest_first(const void *first, const void *second)
{
	const struct known_mount *a = *(void *const *)first, *b = *(void *const *)second;
	return a->mounted_at == b->mounted_at  ? strcmp(a->state, b->state)
	       : a->mounted_at > b->mounted_at ? -1
					       : 1;
}

static GPtrArray *list(bool only_stranded, const char *except)
{
	GPtrArray *all = g_ptr_array_new_with_free_func((GDestroyNotify)known_mount_free);
	g_autofree char *folder = known_mounts_folder();
	g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
	g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
	for (const char *name; dir && (name = g_dir_read_name(dir));) {
		g_autofree char *entry = g_build_filename(folder, name, NULL),
				*resolved = realpath(entry, NULL);
		g_autofree char *target = g_file_read_link(entry, NULL);
		const char *state = resolved ? resolved : target;
		if (!state || g_file_test(state, G_FILE_TEST_IS_REGULAR) || !g_strcmp0(state, except) ||
		    !g_hash_table_add(seen, g_strdup(state)) || (only_stranded && is_running(state)))
			continue;
		g_autoptr(KnownMount) known = known_mount_read(state);
		known->link = target ? g_steal_pointer(&entry) : NULL;
		if (known_mount_has_work(known) || (!only_stranded && (*known->source || known->is_missing)))
			g_ptr_array_add(all, g_steal_pointer(&known));
	}
	g_ptr_array_sort(all, latest_first);
	return all;
}

GPtrArray *known_mounts_list(void)
{
	return list(false, NULL);
}

GPtrArray *known_mounts_stranded(const char *except)
{
	return list(true, except);
}
