#include "client-proxy/state/state.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "client-proxy/state/segments.h"
#include "common/base/files.h"
#include "common/base/log.h"
#include "common/base/reserve.h"
#include "common/base/state_folder.h"
#include "common/base/units.h"
#include "common/proto/pack_folder.h"

#define BALLAST_SIZE (256 * KIB)
#define ROOMY_DISK (1024 * MIB)
#define CHECKED_SIZE_MAX (64 * MIB) /* a larger database would hold up the mount for seconds */

int64_t state_get(struct db *db, const char *key)
{
	return db_int(db, "SELECT value FROM meta WHERE key = ?", "s", key);
}

void state_set(struct db *db, const char *key, int64_t value)
{
	db_run(db, "REPLACE INTO meta VALUES(?, ?)", "si", key, value);
}

char *state_get_text(struct db *db, const char *key)
{
	return db_string(db, "SELECT value FROM meta WHERE key = ?", "s", key);
}

void state_set_text(struct db *db, const char *key, const char *value)
{
	db_run(db, "REPLACE INTO meta VALUES(?, ?)", "ss", key, value);
}

bool state_is_broken(const struct db *db)
{
	return db_error(db) && db_error(db) != -ENOSPC;
}

bool state_has_room(int fd, uint64_t bytes)
{
	struct statvfs disk;
	if (fstatvfs(fd, &disk) || !disk.f_blocks)
		return true;
	uint64_t margin = MIN(32 * MIB, (uint64_t)disk.f_blocks * disk.f_frsize / 4);
	return (uint64_t)disk.f_bavail * disk.f_frsize >= bytes + margin;
}

static bool holds_files(const char *folder)
{
	g_autoptr(GDir) dir = g_dir_open(folder, 0, NULL);
	return dir && g_dir_read_name(dir);
}

bool state_warn_of_objects(const char *folder)
{
	g_autofree char *path = g_build_filename(folder, "state.db", NULL);
	struct db *db;
	if (db_open_reader(path, &db, NULL))
		return false;
	if (db_int(db, "SELECT 1 FROM sqlite_master WHERE name = 'buckets'", "")) {
		DB_EACH(row, db,
			"SELECT url, lower(hex(id)) FROM buckets JOIN surrogates USING (url) WHERE lease", "")
			log_line("its objects under %s/" PACK_FOLDER_FORMAT "-%s/ are left for you to delete",
				 db_column_string(row, 0), db_column_string(row, 1));
		DB_EACH(row, db, "SELECT lower(hex(id)) FROM retired_folders", "")
			log_line("a bucket that it used before may still have objects "
				 "under " PACK_FOLDER_FORMAT "-%s/",
				 db_column_string(row, 0));
	}
	bool is_read = db_int(db, "PRAGMA user_version", "") && !db_error(db);
	db_close(db);
	return is_read;
}

static int set_aside(const char *folder, char **why)
{
	g_autoptr(GDateTime) now = g_date_time_new_now_local();
	g_autofree char *name = g_date_time_format(now, "damaged-%Y%m%d-%H%M%S-XXXXXX");
	g_autofree char *aside = g_build_filename(folder, name, NULL);
	if (!g_mkdtemp(aside))
		return fail(why, -errno, "the database in %s is damaged, and cannot be set aside: %s", folder,
			    g_strerror(errno));
	static const char *const parts[] = {"unsent", "state.db-wal", "state.db-shm", "state.db", "damaged"};
	for (size_t i = 0; i < G_N_ELEMENTS(parts); i++) {
		g_autofree char *from = g_build_filename(folder, parts[i], NULL);
		g_autofree char *to = g_build_filename(aside, parts[i], NULL);
		if (rename(from, to) && errno != ENOENT)
			return fail(why, -errno, "cannot set %s aside: %s", from, g_strerror(errno));
	}
	g_autofree char *unsent = g_build_filename(aside, "unsent", NULL);
	segments_unpack(unsent);
	log_line("the database was damaged and is set aside; any data that was not sent is in %s", unsent);
	if (!state_warn_of_objects(aside))
		log_line("if it staged to a bucket, its objects are left for you to delete, in a folder "
			 "named " PACK_FOLDER_FORMAT "-*");
	return 0;
}

static int open_checked(const char *folder, const char *const *migrations, struct state *state, char **why)
{
	struct stat file = {0};
	g_autofree char *marker = g_build_filename(folder, "damaged", NULL);
	bool is_new = stat(state->db_path, &file) || !file.st_size;
	if (!access(marker, F_OK) || (is_new && holds_files(state->unsent)))
		return fail(why, -EUCLEAN, "%s is damaged", state->db_path);
	int error = db_open(state->db_path, migrations, &state->db, why);
	if (!error)
		db_set_only_writer(state->db);
	if (error || (uint64_t)file.st_size > CHECKED_SIZE_MAX)
		return error;
	g_autofree char *check_result = db_string(state->db, "PRAGMA quick_check(1)", "");
	if (!g_strcmp0(check_result, "ok"))
		return 0;
	error = check_result ? -EUCLEAN : db_error(state->db);
	g_clear_pointer(&state->db, db_close);
	return fail(why, error, "cannot read %s", state->db_path);
}

/* Opening needs a little disk space. The ballast file reserves some, and is released if the disk is full. */
static int open_database(const char *folder, const char *const *migrations, struct state *state, char **why)
{
	g_autofree char *ballast = g_build_filename(folder, "ballast", NULL);
	int error = open_checked(folder, migrations, state, why);
	if (error == -EUCLEAN || reserve_release(AT_FDCWD, ballast, error)) {
		g_clear_pointer(why, g_free);
		error = error == -EUCLEAN ? set_aside(folder, why) : 0;
		if (!error)
			error = open_checked(folder, migrations, state, why);
	}
	if (error)
		return error;
	if (state_has_room(state->lock.folder, ROOMY_DISK))
		db_allow_long_wal(state->db);
	if (state_has_room(state->lock.folder, BALLAST_SIZE))
		reserve_fill(AT_FDCWD, ballast, BALLAST_SIZE);
	return 0;
}

int state_open(const char *folder, const char *const *migrations, struct state *state, char **why)
{
	*state = (struct state){.lock = FOLDER_UNLOCKED};
	int error = state_folder_check(folder, STATE_SOCKETS | STATE_SPARSE_FILES, "--state", why);
	if (!error)
		error = lock_folder(folder, &state->lock, why);
	if (error)
		return error;
	state->db_path = g_build_filename(folder, "state.db", NULL);
	state->chunks = g_build_filename(folder, "chunks", NULL);
	state->unsent = g_build_filename(folder, "unsent", NULL);
	error = open_database(folder, migrations, state, why);
	if (!error &&
	    (g_mkdir_with_parents(state->chunks, 0700) || g_mkdir_with_parents(state->unsent, 0700)))
		error = fail(why, -errno, "cannot make folders in %s: %s", folder, g_strerror(errno));
	if (error) {
		g_clear_pointer(&state->db, db_close);
		state_close(state);
		return error;
	}
	state->crashed = !state_get(state->db, "closed");
	state_set(state->db, "closed", false);
	db_commit(state->db);
	return 0;
}

void state_close(struct state *state)
{
	if (state->db) {
		if (db_error(state->db) == -EUCLEAN) {
			g_autofree char *folder = g_path_get_dirname(state->db_path);
			g_autofree char *marker = g_build_filename(folder, "damaged", NULL);
			save_file(marker, "", 0);
		}
		state_set(state->db, "closed", true);
		g_clear_pointer(&state->db, db_close);
	}
	g_clear_pointer(&state->db_path, g_free);
	g_clear_pointer(&state->chunks, g_free);
	g_clear_pointer(&state->unsent, g_free);
	unlock_folder(&state->lock);
}
