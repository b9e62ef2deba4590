#include "common/base/reserve.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "common/base/files.h"

#define RESERVE "reserve"

enum { RESERVE_STEP = 64 * 1024, RESERVE_SIZE = 16 * RESERVE_STEP };

void reserve_fill(int folder, const char *name, int64_t size)
{
	auto_fd fd = openat(folder, name, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
	/* In steps, so that a nearly full disk still gives what it has. */
	off_t filled = lseek(fd, 0, SEEK_END);
	while (filled >= 0 && filled < size && !posix_fallocate(fd, filled, RESERVE_STEP))
		filled += RESERVE_STEP;
}

bool reserve_release(int folder, const char *name, int error)
{
	/* SQLite reports some writes to a full disk as I/O errors. */
	return (error == -ENOSPC || error == -EIO) && !unlinkat(folder, name, 0);
}

int reserve_db_open(int folder, const char *path, const char *const *migrations, struct db **db, char **why)
{
	int error = db_open(path, migrations, db, why);
	if (!error)
		reserve_fill(folder, RESERVE, RESERVE_SIZE);
	if (!reserve_release(folder, RESERVE, error))
		return error;
	g_clear_pointer(why, g_free);
	return db_open(path, migrations, db, why);
}

int reserve_db_commit(int folder, struct db *db)
{
	int error = db_commit(db);
	return reserve_release(folder, RESERVE, error) ? db_commit(db) : error;
}

void reserve_db_close(int folder, struct db *db)
{
	db_close(db);
	reserve_fill(folder, RESERVE, RESERVE_SIZE);
}
