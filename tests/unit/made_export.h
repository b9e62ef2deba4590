/* A made-up export in the mirror's tables, for the predictors' tests and benchmarks. */
#pragma once

#include <string.h>

#include "client-proxy/metadata/file_index.h"
#include "client-proxy/metadata/mirror.h"

static inline void export_put_node(struct db *db, uint64_t ino, uint32_t mode, uint64_t size, int64_t mtime)
{
	db_run(db,
	       "REPLACE INTO nodes(ino, id, version, mode, nlink, size, blocks, atime, mtime, ctime, flags, "
	       "target)"
	       " VALUES(?1, ?1, ?4, ?2, 1, ?3, ?3 / 512, ?4, ?4, ?4, 0, x'')",
	       "idii", ino, mode, size, mtime);
}

/* `path` may be ":memory:". */
static inline struct db *export_new(const char *path)
{
	struct db *db;
	char *why;
	if (db_open(path, (const char *[]){MIRROR_SCHEMA FILE_INDEX_SCHEMA, NULL}, &db, &why))
		g_error("%s", why);
	export_put_node(db, ROOT_INO, S_IFDIR | 0755, 0, 0);
	return db;
}

/* Makes or changes a file, with the folders above it, and returns its ino. */
static inline uint64_t export_put(struct db *db, const char *path, uint64_t size, int64_t mtime)
{
	g_auto(GStrv) names = g_strsplit(path, "/", -1);
	uint64_t ino = ROOT_INO;
	for (char **name = names; *name; name++) {
		uint64_t folder = ino;
		if ((ino = mirror_child(db, folder, *name)))
			continue;
		ino = db_int(db, "SELECT max(ino) + 1 FROM nodes", "");
		db_run(db, "INSERT INTO entries VALUES(?, ?, ?)", "isi", folder, *name, ino);
		if (name[1])
			export_put_node(db, ino, S_IFDIR | 0755, 0, 0);
	}
	export_put_node(db, ino, S_IFREG | 0644, size, mtime);
	return ino;
}
