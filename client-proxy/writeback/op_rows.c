#include "client-proxy/writeback/op_rows.h"

#include <string.h>

#include "common/proto/xattrs.h"

static GByteArray *encode_ranges(const GArray *ranges)
{
	GByteArray *out = g_byte_array_new();
	if (ranges)
		ranges_put(out, ranges);
	return out;
}

/* Empty if the data has a file of its own. */
static GByteArray *encode_slot(const struct extents *extents)
{
	GByteArray *out = g_byte_array_new();
	if (!extents || extents->path || !extents->slot.segment)
		return out;
	wire_put_u64(out, extents->slot.start);
	wire_put_u32(out, extents->slot.size);
	wire_put_u32(out, extents->slot.header_at);
	wire_put_u32(out, extents->slot.data_at);
	wire_put_u64(out, extents_checksum(extents));
	return out;
}

static void decode_slot(struct reader in, struct segment *segment, struct extents *extents)
{
	extents->slot.segment = segment;
	extents->slot.start = wire_get_u64(&in);
	extents->slot.size = wire_get_u32(&in);
	extents->slot.header_at = wire_get_u32(&in);
	extents->slot.data_at = wire_get_u32(&in);
	extents->checksum = wire_get_u64(&in);
}

void op_row_insert(struct db *db, const struct op *op)
{
	const struct extents *extents = op->extents;
	g_autoptr(GByteArray) ranges = encode_ranges(extents ? extents->ranges : NULL);
	g_autoptr(GByteArray) zeroes = encode_ranges(extents ? extents->zeroes : NULL);
	g_autoptr(GByteArray) slot = encode_slot(extents);
	const char *path = extents ? extents_path(extents) : NULL;
	struct reader xattrs = xattrs_reader(op->xattrs);
	db_run(db,
	       "INSERT INTO ops VALUES(?, ?, 0, 0, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, "
	       "?, ?, ?, ?)",
	       "iiiiddiiisisdiiiissiibbbb", op->row, op->generation, op->seq, op->id, op->kind, op->flags,
	       op->ino, op->victim, op->from.folder, op->from.name, op->to.folder, op->to.name, op->mode,
	       op->atime, op->mtime, op->ctime, op->name_time, op->target,
	       path ? strrchr(path, '/') + 1 : NULL, extents ? extents->keep : 0, extents ? extents->size : 0,
	       ranges->data, (size_t)ranges->len, zeroes->data, (size_t)zeroes->len, slot->data,
	       (size_t)slot->len, xattrs.data, xattrs.left);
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
	EXTENTS,
	ZEROES,
	SLOT,
	XATTRS
};

static struct extents *read_extents(sqlite3_stmt *row, struct segments *segments)
{
	struct extents *extents = extents_new(db_column_int(row, SIZE));
	extents->keep = MIN((uint64_t)db_column_int(row, KEEP), extents->size);
	size_t size, slot_size;
	const void *data = db_column_blob(row, EXTENTS, &size), *slot = db_column_blob(row, SLOT, &slot_size);
	const char *name = db_column_string(row, DATA_FILE);
	if (slot_size)
		decode_slot(wire_reader(slot, slot_size), segments_find(segments, name), extents);
	else if (size || *name)
		extents->path = g_strconcat(segments_folder(segments), "/", name, NULL);
	for (struct reader in = wire_reader(data, size); wire_more(&in);) {
		struct extent extent = extent_get(&in);
		if (extent.start < extent.end)
			extents_add(extents, extent);
	}
	data = db_column_blob(row, ZEROES, &size);
	for (struct reader in = wire_reader(data, size); wire_more(&in);)
		extents_zero(extents, extent_get(&in));
	return extents;
}

GPtrArray *op_rows_load(struct db *db, struct segments *segments)
{
	GPtrArray *ops = g_ptr_array_new();
	DB_EACH(row, db, "SELECT * FROM ops WHERE died = 0 ORDER BY seq", "") {
		struct op *op =
			op_new(db_column_int(row, KIND), db_column_int(row, INO), db_column_int(row, MODE));
		op->row = db_column_int(row, ROW);
		op->generation = db_column_int(row, BORN);
		op->state = db_column_int(row, APPLIED) ? OP_APPLIED : OP_WAITING;
		op->seq = db_column_int(row, SEQ);
		op->id = db_column_int(row, ID);
		op->flags = db_column_int(row, FLAGS);
		op->victim = db_column_int(row, VICTIM);
		op->from = dir_entry_copy(db_column_int(row, FROM_FOLDER), db_column_string(row, FROM_NAME));
		op->to = dir_entry_copy(db_column_int(row, TO_FOLDER), db_column_string(row, TO_NAME));
		op->atime = db_column_int(row, ATIME);
		op->mtime = db_column_int(row, MTIME);
		op->ctime = db_column_int(row, CTIME);
		op->name_time = db_column_int(row, NAME_TIME);
		if (op->kind == CHANGE_CREATE && (S_ISLNK(op->mode) || op->flags & CHANGE_INHERIT))
			op->target = g_strdup(db_column_string(row, TARGET));
		if (op->kind == CHANGE_STORE || (op->kind == CHANGE_CREATE && S_ISREG(op->mode)))
			op->extents = read_extents(row, segments);
		size_t size;
		const void *xattrs = db_column_blob(row, XATTRS, &size);
		op->xattrs = size ? g_bytes_new(xattrs, size) : NULL;
		g_ptr_array_add(ops, op);
	}
	return ops;
}

unsigned op_rows_count(struct db *db, uint64_t *bytes)
{
	unsigned count = 0;
	*bytes = 0;
	DB_EACH(row, db, "SELECT extents FROM ops WHERE died = 0", "") {
		size_t size;
		const void *data = db_column_blob(row, 0, &size);
		for (struct reader in = wire_reader(data, size); wire_more(&in);) {
			struct extent extent = extent_get(&in);
			*bytes += extent.end - MIN(extent.start, extent.end);
		}
		count++;
	}
	return count;
}
