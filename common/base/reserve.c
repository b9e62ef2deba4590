#include "common/base/reserve.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "common/base/files.h"

#define RESERVE "reserve"

enum { RESERVE_STEP = 64 * 1024, RESERVE_SIZE = 16 * RESERVE_STEP };

/* In steps, so as to get what there is. */
static void take_room(int folder)
{
	auto_fd fd = openat(folder, RESERVE, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
	off_t size = lseek(fd, 0, SEEK_END);
	while (size >= 0 && size < RESERVE_SIZE && !fallocate(fd, 0, size, RESERVE_STEP))
		size += RESERVE_STEP;
}

/* SQLite does not always pass on why a write has failed. */
static bool give_up_room(int folder, int error)
{
	return (error == -ENOSPC || error == -EIO) && !unlinkat(folder, RESERVE, 0);
}

int reserve_db_open(int folder, const char *path, const char *const *migrations, struct db **db, char **why)
{
	int error = db_open(path, migrations, db, why);
	if (!error)
		take_room(folder);
	if (!give_up_room(folder, error))
		return error;
	g_clear_pointer(why, g_free);
	return db_open(path, migrations, db, why);
}

int reserve_db_commit(int folder, struct db *db)
{
	int error = db_commit(db);
	return give_up_room(folder, error) ? db_commit(db) : error;
}

void reserve_db_close(int folder, struct db *db)
{
	db_close(db);
	take_room(folder);
}
