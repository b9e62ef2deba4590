#include "client-proxy/metadata/xattr_rows.h"

#include "common/proto/xattrs.h"

enum xattr_knowledge xattr_rows_get(struct db *db, uint64_t ino, const struct attr *attr, GBytes **list)
{
	*list = NULL;
	if (!(attr->flags & ATTR_HAS_XATTRS))
		return XATTRS_CURRENT;
	DB_EACH(row, db, "SELECT version, list FROM xattrs WHERE ino = ? AND list IS NOT NULL", "i", ino) {
		size_t size;
		const void *data = db_column_blob(row, 1, &size);
		*list = g_bytes_new(data, size);
		return (uint64_t)db_column_int(row, 0) == attr->version ? XATTRS_CURRENT : XATTRS_STALE;
	}
	return XATTRS_UNKNOWN;
}

void xattr_rows_set(struct db *db, uint64_t ino, uint64_t version, GBytes *list)
{
	struct reader bytes = xattrs_reader(list);
	db_run(db, "REPLACE INTO xattrs VALUES(?, ?, ?, coalesce(?, x''))", "iidb", ino, version, !version,
	       bytes.data, bytes.left);
}

void xattr_rows_expect(struct db *db, uint64_t ino, uint64_t version)
{
	db_run(db,
	       "INSERT INTO xattrs VALUES(?, 0, 1, NULL) ON CONFLICT(ino) DO UPDATE SET due = version != ?",
	       "ii", ino, version);
}

void xattr_rows_outdate(struct db *db, uint64_t ino)
{
	db_run(db, "UPDATE xattrs SET version = 0, due = 1 WHERE ino = ?", "i", ino);
}

void xattr_rows_give_up(struct db *db, uint64_t ino)
{
	db_run(db, "UPDATE xattrs SET due = 0 WHERE ino = ?", "i", ino);
}

void xattr_rows_remove(struct db *db, uint64_t ino)
{
	db_run(db, "DELETE FROM xattrs WHERE ino = ?", "i", ino);
}
