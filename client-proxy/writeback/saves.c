#include "client-proxy/writeback/saves.h"

#include <string.h>

#include "common/base/clock.h"

#define BACKUP_AGE_MAX MINUTE

uint64_t saves_mark_creation(struct saves *saves, struct op *op)
{
	if (!S_ISREG(op->mode))
		return 0;
	saves->new_files[op->ino % NEW_FILES_KEPT] = op->ino;
	saves->has_own_xattrs[op->ino % NEW_FILES_KEPT] = false;
	if (op->to.folder != saves->backup.folder || strcmp(op->to.name, saves->backup.from) != 0 ||
	    clock_now() - saves->backup.time > BACKUP_AGE_MAX)
		return 0;
	op->flags |= CHANGE_INHERIT;
	op->target = g_strdup(saves->backup.to);
	saves_note_own_xattrs(saves, op->ino);
	return saves->backup.ino;
}

uint64_t saves_mark_rename(struct saves *saves, struct op *op)
{
	uint64_t old_file = 0;
	uint64_t *new_file = &saves->new_files[op->ino % NEW_FILES_KEPT];
	if (*new_file == op->ino) {
		*new_file = 0;
		op->flags |= CHANGE_INHERIT;
		old_file = saves->has_own_xattrs[op->ino % NEW_FILES_KEPT] ? 0 : op->victim;
	}
	if (!S_ISREG(op->mode) || op->from.folder != op->to.folder || !strstr(op->to.name, op->from.name))
		return old_file;
	saves->backup.ino = op->ino;
	saves->backup.folder = op->from.folder;
	g_strlcpy(saves->backup.from, op->from.name, sizeof saves->backup.from);
	g_strlcpy(saves->backup.to, op->to.name, sizeof saves->backup.to);
	saves->backup.time = clock_now();
	return old_file;
}

void saves_note_own_xattrs(struct saves *saves, uint64_t ino)
{
	if (saves_is_new(saves, ino))
		saves->has_own_xattrs[ino % NEW_FILES_KEPT] = true;
}

bool saves_is_new(const struct saves *saves, uint64_t ino)
{
	return saves->new_files[ino % NEW_FILES_KEPT] == ino;
}

void saves_note_read(struct saves *saves, uint64_t ino)
{
	size_t place = 0;
	while (place < READ_FILES_KEPT - 1 && saves->read_files[place] != ino)
		place++;
	memmove(saves->read_files + 1, saves->read_files, place * sizeof ino);
	saves->read_files[0] = ino;
}
