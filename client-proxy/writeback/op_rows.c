#include "client-proxy/writeback/op_rows.h"

#include <string.h>

void op_row_insert(struct db *db, const struct op *op)
{
	const struct layer *layer = op->layer;
	g_autoptr(GByteArray) extents = g_byte_array_new();
	for (unsigned i = 0; layer && i < layer->extents->len; i++) {
		wire_put_u64(extents, g_array_index(layer->extents, struct extent, i).start);
		wire_put_u64(extents, g_array_index(layer->extents, struct extent, i).end);
	}
	db_run(db,
	       "INSERT INTO ops VALUES(?, ?, 0, 0, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, "
	       "?)",
	       "iiiiddiiisisdiiiissiib", op->row, op->born, op->seq, op->id, op->kind, op->flags, op->ino,
	       op->victim, op->from.folder, op->from.name, op->to.folder, op->to.name, op->mode, op->atime,
	       op->mtime, op->ctime, op->name_time, op->target,
	       layer && layer->path ? strrchr(layer->path, '/') + 1 : NULL, layer ? layer->keep : 0,
	       layer ? layer->size : 0, extents->data, (size_t)extents->len);
}

enum {
	ROW,
	BORN,
	DIED,
	APPLIED,
	SEQ,
	ID,
	KIND,
	FLAGS,
	INO,
	VICTIM,
	FROM_FOLDER,
	FROM_NAME,
	TO_FOLDER,
	TO_NAME,
	MODE,
	ATIME,
	MTIME,
	CTIME,
	NAME_TIME,
	TARGET,
	DATA_FILE,
	KEEP,
	SIZE,
	EXTENTS
};

static struct layer *read_layer(sqlite3_stmt *row, const char *folder)
{
	struct layer *layer = layer_new(db_column_int(row, SIZE));
	layer->keep = MIN((uint64_t)db_column_int(row, KEEP), layer->size);
	size_t size;
	const void *data = db_column_blob(row, EXTENTS, &size);
	if (size || *db_column_string(row, DATA_FILE))
		layer->path = g_strconcat(folder, "/", db_column_string(row, DATA_FILE), NULL);
	for (struct reader in = wire_reader(data, size); wire_more(&in);) {
		uint64_t start = wire_get_u64(&in), end = wire_get_u64(&in);
		if (start < end)
			layer_add(layer, (struct extent){start, end});
	}
	return layer;
}

GPtrArray *op_rows_load(struct db *db, const char *folder)
{
	GPtrArray *ops = g_ptr_array_new();
	DB_EACH(row, db, "SELECT * FROM ops WHERE died = 0 ORDER BY seq", "") {
		struct op *op =
			op_new(db_column_int(row, KIND), db_column_int(row, INO), db_column_int(row, MODE));
		op->row = db_column_int(row, ROW);
		op->born = db_column_int(row, BORN);
		op->state = db_column_int(row, APPLIED) ? OP_APPLIED : OP_WAITING;
		op->seq = db_column_int(row, SEQ);
		op->id = db_column_int(row, ID);
		op->flags = db_column_int(row, FLAGS);
		op->victim = db_column_int(row, VICTIM);
		op->from = spot_copy(db_column_int(row, FROM_FOLDER), db_column_string(row, FROM_NAME));
		op->to = spot_copy(db_column_int(row, TO_FOLDER), db_column_string(row, TO_NAME));
		op->atime = db_column_int(row, ATIME);
		op->mtime = db_column_int(row, MTIME);
		op->ctime = db_column_int(row, CTIME);
		op->name_time = db_column_int(row, NAME_TIME);
		if (op->kind == CHANGE_CREATE && (S_ISLNK(op->mode) || op->flags & CHANGE_INHERIT))
			op->target = g_strdup(db_column_string(row, TARGET));
		if (op->kind == CHANGE_STORE || (op->kind == CHANGE_CREATE && S_ISREG(op->mode)))
			op->layer = read_layer(row, folder);
		g_ptr_array_add(ops, op);
	}
	return ops;
}
