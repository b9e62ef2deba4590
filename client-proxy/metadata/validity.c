#include "client-proxy/metadata/validity.h"

bool trust_get(struct db *db, uint64_t folder, struct trust *trust)
{
	DB_EACH(row, db, "SELECT listed, stamp, expires, error FROM folders WHERE ino = ?", "i", folder) {
		*trust = (struct trust){db_column_int(row, 0), db_column_int(row, 1), db_column_int(row, 2),
					(int)db_column_int(row, 3)};
		return true;
	}
	*trust = (struct trust){0};
	return false;
}

void trust_set(struct db *db, uint64_t folder, const struct trust *trust)
{
	db_run(db, "REPLACE INTO folders VALUES(?, ?, ?, ?, ?)", "idiid", folder, trust->listed, trust->stamp,
	       trust->expires, trust->error);
}

void trust_stamp(struct db *db, uint64_t folder, int64_t stamp)
{
	db_run(db, "UPDATE folders SET stamp = ? WHERE ino = ?", "ii", stamp, folder);
}

void trust_unpark(struct db *db)
{
	db_run(db, "UPDATE folders SET stamp = 0 WHERE stamp = ?", "i", STAMP_PARKED);
}

int64_t trust_count_unwatched(struct db *db)
{
	return db_int(db, "SELECT count(*) FROM folders WHERE expires AND error = 0", "");
}
