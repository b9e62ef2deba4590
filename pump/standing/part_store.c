#include "pump/standing/part_store.h"

#include <string.h>

#include "common/proto/blob_list.h"

#define SELECT_PARTS \
	"SELECT lease, file, part, kind, id, size, version, path, holes, chunks, changed FROM parts"
enum { COLUMN_CHANGED = 10 };

/* The record borrows from the row. */
static struct part_record record_of(sqlite3_stmt *row)
{
	struct part_record record = {.lease = db_column_int(row, 0),
				     .file = db_column_int(row, 1),
				     .part = db_column_int(row, 2),
				     .kind = db_column_int(row, 3),
				     .id = db_column_int(row, 4),
				     .size = db_column_int(row, 5),
				     .version = db_column_int(row, 6),
				     .path = db_column_string(row, 7),
				     .holes = db_column_int(row, 8)};
	record.chunks = db_column_blob(row, 9, &record.chunks_size);
	return record;
}

static void write_record(struct db *db, const struct part_record *record, bool changed)
{
	struct staged_part staged;
	struct part_sums sums = {0};
	if (record->kind == RECORD_HOLES) {
		sums.bytes = (record->holes - 1) * PART_SIZE + part_bytes(record->size, record->part);
	} else {
		part_record_unpack(record, &staged);
		sums = staged_part_sums(&staged);
	}
	db_run(db, "REPLACE INTO parts VALUES(?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", "iiidiiisiiiidb",
	       record->lease, record->file, record->part, record->kind, record->id, record->size,
	       record->version, record->path, record->holes, sums.bytes, sums.blobs, sums.cost, changed,
	       record->chunks, record->chunks_size);
}

void part_store_take(struct db *db, const struct part_record *record)
{
	if (record->kind == RECORD_GONE) {
		db_run(db, "DELETE FROM parts WHERE lease = ? AND file = ? AND part = ?", "iii",
		       record->lease, record->file, record->part);
	} else if (record->kind == RECORD_SAME) {
		db_run(db,
		       "UPDATE parts SET id = ?, version = ?, path = ?"
		       " WHERE lease = ? AND file = ? AND part = ? AND NOT changed",
		       "iisiii", record->id, record->version, record->path, record->lease, record->file,
		       record->part);
	} else {
		db_run(db, "DELETE FROM parts WHERE id = ? AND part = ? AND +lease = ? AND +changed", "iii",
		       record->id, record->part, record->lease);
		write_record(db, record, false);
	}
}

void part_store_each_changed(struct db *db, void (*visit)(void *context, const struct part_record *record),
			     void *context)
{
	DB_EACH(row, db, SELECT_PARTS " WHERE changed", "") {
		struct part_record record = record_of(row);
		visit(context, &record);
	}
}

void part_store_forget_changed(struct db *db)
{
	db_run(db, "DELETE FROM parts WHERE changed", "");
}

void part_store_forget_garbage(struct db *db)
{
	db_run(db, "DELETE FROM garbage", "");
}

void part_store_forget_lease(struct db *db, uint64_t lease)
{
	db_run(db, "DELETE FROM parts WHERE lease = ?", "i", lease);
	db_run(db, "DELETE FROM garbage WHERE lease = ?", "i", lease);
}

void part_store_doubt(struct db *db, uint64_t id, bool all)
{
	if (db_int(db, "SELECT 1 FROM parts WHERE id = ? AND version AND (changed OR ?)", "id", id, all))
		db_run(db, "UPDATE parts SET version = 0 WHERE id = ? AND (changed OR ?)", "id", id, all);
}

void part_store_each_file(struct db *db, uint64_t lease,
			  void (*visit)(void *context, const struct held_file *held), void *context)
{
	DB_EACH(row, db,
		"SELECT file, id, min(size), iif(min(version) = max(version), version, 0), path, sum(bytes),"
		" sum(blobs), sum(cost) FROM parts WHERE lease = ? AND kind GROUP BY file",
		"i", lease)
		visit(context, &(struct held_file){db_column_int(row, 0),
						   db_column_int(row, 1),
						   db_column_int(row, 2),
						   db_column_int(row, 3),
						   db_column_string(row, 4),
						   {db_column_int(row, 5), db_column_int(row, 6),
						    db_column_int(row, 7)}});
}

struct changed_totals part_store_changed_totals(struct db *db, uint64_t lease)
{
	DB_EACH(row, db,
		"SELECT count(*), sum(held) FROM (SELECT sum(bytes) AS held FROM parts WHERE lease = ? AND "
		"kind"
		" GROUP BY file HAVING max(changed) AND min(version) = max(version) AND held >= max(size))",
		"i", lease)
		return (struct changed_totals){db_column_int(row, 0), db_column_int(row, 1)};
	return (struct changed_totals){0};
}

void part_store_discard(struct db *db, uint64_t lease, const struct blob_name *names, size_t count)
{
	if (!count)
		return;
	g_autoptr(GByteArray) packed = g_byte_array_new();
	for (size_t i = 0; i < count; i++)
		blob_name_put(packed, &names[i]);
	db_run(db, "INSERT INTO garbage VALUES(NULL, ?, ?, ?)", "iib", lease, (int64_t)count, packed->data,
	       (size_t)packed->len);
}

static void drop_parts(struct db *db, uint64_t lease, uint64_t file, uint64_t first, uint64_t last)
{
	DB_EACH(row, db, SELECT_PARTS " WHERE lease = ? AND file = ? AND part BETWEEN ? AND ? AND blobs",
		"iiii", lease, file, first, last) {
		struct part_record record = record_of(row);
		struct staged_part staged;
		struct replaced_blobs replaced;
		part_record_unpack(&record, &staged);
		staged_part_confirm(&staged, staged.size, &(struct part_digests){0}, &replaced);
		part_store_discard(db, lease, replaced.names, replaced.count);
	}
	db_run(db,
	       "UPDATE parts SET kind = 0, id = 0, bytes = 0, blobs = 0, cost = 0, changed = 1, chunks = ''"
	       " WHERE lease = ? AND file = ? AND part BETWEEN ? AND ?",
	       "iiii", lease, file, first, last);
}

void part_store_evict(struct db *db, uint64_t lease, uint64_t file, uint64_t cost)
{
	uint64_t first = 0, freed = 0;
	DB_EACH(row, db, "SELECT part, cost FROM parts WHERE lease = ? AND file = ? ORDER BY part DESC", "ii",
		lease, file) {
		first = db_column_int(row, 0);
		freed += db_column_int(row, 1);
		if (freed >= cost)
			break;
	}
	drop_parts(db, lease, file, first, INT64_MAX);
}

void part_store_prepare(struct db *db, const struct stored_file *file)
{
	const struct attr *attr = file->attr;
	drop_parts(db, file->lease, file->file, part_count(attr->size), INT64_MAX);
	db_run(db,
	       "UPDATE parts SET kind = 0, id = 0, bytes = 0, changed = 1"
	       " WHERE lease = ? AND file = ? AND kind = ? AND version != ?",
	       "iidi", file->lease, file->file, RECORD_HOLES, attr->version);
	db_run(db,
	       "UPDATE parts SET version = iif(id = ?1, version, 0), id = ?1, path = ?2"
	       " WHERE lease = ?3 AND file = ?4 AND kind AND (id != ?1 OR path != ?2)",
	       "isii", attr->id, file->path, file->lease, file->file);
}

bool part_store_find(struct db *db, const struct stored_file *file, uint64_t part, struct found_part *found)
{
	DB_EACH(row, db, SELECT_PARTS " WHERE lease = ? AND file = ? AND part >= ? AND kind ORDER BY part",
		"iii", file->lease, file->file, part) {
		struct part_record record = record_of(row);
		bool is_hole = record.kind == RECORD_HOLES;
		bool has_version = record.version == file->attr->version && record.size == file->attr->size;
		part_record_unpack(&record, &found->staged);
		found->staged.confirmed = has_version && db_column_int(row, COLUMN_CHANGED);
		found->first = is_hole ? record.part + 1 - record.holes : record.part;
		found->last = record.part;
		found->has_version = has_version;
		found->is_current = has_version && (is_hole || staged_part_sums(&found->staged).bytes ==
								       part_bytes(record.size, record.part));
		return true;
	}
	return false;
}

static struct part_record record_for(const struct stored_file *file, uint64_t part, uint8_t kind)
{
	return (struct part_record){.lease = file->lease,
				    .file = file->file,
				    .part = part,
				    .kind = kind,
				    .id = file->attr->id,
				    .size = file->attr->size,
				    .version = file->attr->version,
				    .path = file->path};
}

static void write_chunks(struct db *db, struct part_record record, const struct staged_part *staged)
{
	g_autoptr(GByteArray) packed = part_record_pack(staged);
	record.chunks = packed->data;
	record.chunks_size = packed->len;
	write_record(db, &record, true);
}

void part_store_put(struct db *db, const struct stored_file *file, const struct staged_part *staged)
{
	write_chunks(db, record_for(file, staged->part, RECORD_CHUNKS), staged);
}

/* Orders for several parts of one hole may be under way together. Their runs all end at the same part. */
void part_store_put_holes(struct db *db, const struct stored_file *file, uint64_t first, uint64_t last)
{
	struct part_record record = record_for(file, last, RECORD_HOLES);
	uint64_t known =
		db_int(db, "SELECT holes FROM parts WHERE lease = ? AND file = ? AND part = ? AND kind",
		       "iii", file->lease, file->file, last);
	record.holes = MAX(last + 1 - first, known);
	drop_parts(db, file->lease, file->file, first, last);
	write_record(db, &record, true);
}

void part_store_next_garbage(struct db *db, uint64_t lease, struct garbage_batch *batch)
{
	batch->last = batch->count = 0;
	DB_EACH(row, db, "SELECT number, names FROM garbage WHERE lease = ? ORDER BY number", "i", lease) {
		size_t size;
		const void *names = db_column_blob(row, 1, &size);
		if (batch->count && batch->count + size / BLOB_NAME_SIZE > UNSTAGE_BLOBS_MAX)
			break;
		batch->last = db_column_int(row, 0);
		for (struct reader in = wire_reader(names, size);
		     wire_more(&in) && batch->count < UNSTAGE_BLOBS_MAX;)
			blob_name_get(&in, &batch->names[batch->count++]);
	}
}

void part_store_unstaged(struct db *db, uint64_t lease, const struct garbage_batch *batch)
{
	db_run(db, "DELETE FROM garbage WHERE lease = ? AND number <= ?", "ii", lease, batch->last);
}

uint64_t part_store_blobs(struct db *db, uint64_t lease)
{
	return db_int(db, "SELECT sum(blobs) FROM parts WHERE lease = ?", "i", lease) +
	       db_int(db, "SELECT sum(blobs) FROM garbage WHERE lease = ?", "i", lease);
}

/* Returns whether any chunk has changed. */
static bool edit_chunks(struct staged_part *staged, blob_edit_fn edit, void *context)
{
	bool any = false;
	for (struct staged_chunk *chunk = staged->chunks; chunk < staged->chunks + PART_CHUNKS_MAX; chunk++) {
		enum blob_fate fate = chunk->kind == STAGED_BLOB ? edit(context, &chunk->name) : BLOB_KEPT;
		if (fate == BLOB_GONE)
			*chunk = (struct staged_chunk){0};
		any |= fate != BLOB_KEPT;
	}
	return any;
}

struct edited_part {
	int64_t number;
	GByteArray *packed;
};

static void store_edited(struct db *db, const struct edited_part *edited)
{
	struct part_record record = {0};
	g_autofree char *path = NULL;
	DB_EACH(row, db, SELECT_PARTS " WHERE rowid = ?", "i", edited->number) {
		record = record_of(row);
		record.path = path = g_strdup(record.path);
		break;
	}
	record.version = 0; /* the pump may not have checked the rest */
	record.chunks = edited->packed->data;
	record.chunks_size = edited->packed->len;
	if (path)
		write_record(db, &record, true);
	g_byte_array_unref(edited->packed);
}

bool part_store_edit_blobs(struct db *db, uint64_t lease, blob_edit_fn edit, void *context)
{
	g_autoptr(GArray) edited = g_array_new(FALSE, FALSE, sizeof(struct edited_part));
	DB_EACH(row, db, "SELECT rowid, size, part, chunks FROM parts WHERE lease = ? AND blobs", "i",
		lease) {
		struct part_record record = {.size = db_column_int(row, 1), .part = db_column_int(row, 2)};
		struct staged_part staged;
		record.chunks = db_column_blob(row, 3, &record.chunks_size);
		part_record_unpack(&record, &staged);
		if (!edit_chunks(&staged, edit, context))
			continue;
		struct edited_part part = {db_column_int(row, 0), part_record_pack(&staged)};
		g_array_append_val(edited, part);
	}
	for (guint i = 0; i < edited->len; i++)
		store_edited(db, &g_array_index(edited, struct edited_part, i));
	db_run(db, "DELETE FROM garbage WHERE lease = ?", "i", lease);
	return edited->len;
}

struct unclaimed {
	struct db *db;
	uint64_t lease;
};

static void discard_unclaimed(void *context, const struct blob_name *names, size_t count)
{
	const struct unclaimed *unclaimed = context;
	part_store_discard(unclaimed->db, unclaimed->lease, names, count);
}

static enum blob_fate claim(void *list, struct blob_name *name)
{
	return blob_list_claim(list, name) ? BLOB_KEPT : BLOB_GONE;
}

bool part_store_reconcile(struct db *db, uint64_t lease, const uint8_t *hashes, size_t count)
{
	struct blob_list *list = blob_list_new(hashes, count);
	bool any_missing = part_store_edit_blobs(db, lease, claim, list);
	blob_list_each_unclaimed(list, discard_unclaimed, &(struct unclaimed){db, lease});
	blob_list_free(list);
	return any_missing;
}
