#include "client-proxy/metadata/validity.h"

bool validity_get(struct db *db, uint64_t folder, struct validity *validity)
{
	DB_EACH(row, db, "SELECT listed, stamp, expires, error FROM folders WHERE ino = ?", "i", folder) {
		*validity =
			(struct validity){db_column_int(row, 0), db_column_int(row, 1), db_column_int(row, 2),
					  (int)db_column_int(row, 3), db_column_int(row, 0) == 2};
		return true;
	}
	*validity = (struct validity){0};
	return false;
}

void validity_set(struct db *db, uint64_t folder, const struct validity *validity)
{
	db_run(db, "REPLACE INTO folders VALUES(?, ?, ?, ?, ?)", "idiid", folder,
	       validity->listed + (validity->listed && validity->hides), validity->stamp, validity->expires,
	       validity->error);
}

void validity_stamp(struct db *db, uint64_t folder, int64_t stamp)
{
	db_run(db, "UPDATE folders SET stamp = ? WHERE ino = ?", "ii", stamp, folder);
}

void validity_unpark(struct db *db)
{
	db_run(db, "UPDATE folders SET stamp = 0 WHERE stamp = ?", "i", STAMP_PARKED);
}

bool validity_any_deferred(struct db *db)
{
	return db_int(db, "SELECT 1 FROM folders WHERE stamp = ?", "i", STAMP_DEFERRED);
}

bool validity_undefer(struct db *db)
{
	if (!validity_any_deferred(db))
		return false;
	db_run(db, "UPDATE folders SET stamp = 0 WHERE stamp = ?", "i", STAMP_DEFERRED);
	return true;
}

int64_t validity_count_unwatched(struct db *db)
{
	return db_int(db, "SELECT count(*) FROM folders WHERE expires AND error = 0", "");
}
