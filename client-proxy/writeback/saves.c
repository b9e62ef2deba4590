#include "client-proxy/writeback/saves.h"

#include <string.h>

#include "common/base/clock.h"

#define BACKUP_AGE_MAX MINUTE

void saves_mark_creation(struct saves *saves, struct op *op)
{
	if (!S_ISREG(op->mode))
		return;
	saves->new_files[op->ino % NEW_FILES_KEPT] = op->ino;
	if (op->to.folder != saves->backup.folder || strcmp(op->to.name, saves->backup.from) != 0 ||
	    clock_now() - saves->backup.time > BACKUP_AGE_MAX)
		return;
	op->flags |= CHANGE_INHERIT;
	op->target = g_strdup(saves->backup.to);
}

void saves_mark_rename(struct saves *saves, struct op *op)
{
	uint64_t *new_file = &saves->new_files[op->ino % NEW_FILES_KEPT];
	if (*new_file == op->ino) {
		*new_file = 0;
		op->flags |= CHANGE_INHERIT;
	}
	if (!S_ISREG(op->mode) || op->from.folder != op->to.folder || !strstr(op->to.name, op->from.name))
		return;
	saves->backup.folder = op->from.folder;
	g_strlcpy(saves->backup.from, op->from.name, sizeof saves->backup.from);
	g_strlcpy(saves->backup.to, op->to.name, sizeof saves->backup.to);
	saves->backup.time = clock_now();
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
