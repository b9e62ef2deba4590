#include "client-proxy/hoard/evicted_files.h"

#include "client-proxy/cache/speculative_chunks.h"

struct evicted_files {
	struct db *db;
	struct mirror *mirror;
	struct idmap *inos;
};

struct idmap *evicted_files_load(struct db *db)
{
	struct idmap *inos = idmap_new();
	DB_EACH(row, db, "SELECT ino, time > ? FROM evicted", "i", clock_wall() - DAY)
		idmap_set(inos, db_column_int(row, 0),
			  db_column_int(row, 1) ? EVICTED_IN_LAST_DAY : EVICTED_LONG_AGO);
	return inos;
}

static void add_file(struct evicted_files *evicted, uint64_t ino)
{
	idmap_set(evicted->inos, ino, EVICTED_IN_LAST_DAY);
	db_run(evicted->db, "REPLACE INTO evicted VALUES(?, ?)", "ii", ino, clock_wall());
}

static void note_cached(void *inos, const struct cached_file *file)
{
	g_array_append_val((GArray *)inos, file->ino);
}

void evicted_files_add(struct evicted_files *evicted, uint64_t ino)
{
	g_autoptr(GArray) inos = g_array_new(FALSE, FALSE, sizeof ino);
	if (ino)
		g_array_append_val(inos, ino);
	else
		cache_each_file(evicted->db, note_cached, inos);
	for (guint i = 0; i < inos->len; i++)
		add_file(evicted, g_array_index(inos, uint64_t, i));
}

bool evicted_files_have(const struct evicted_files *evicted, uint64_t ino)
{
	return idmap_get(evicted->inos, ino);
}

void evicted_files_remove(struct evicted_files *evicted, uint64_t ino)
{
	if (!evicted_files_have(evicted, ino))
		return;
	idmap_set(evicted->inos, ino, 0);
	db_run(evicted->db, "DELETE FROM evicted WHERE ino = ?", "i", ino);
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct evicted_files *evicted = context;
	uint64_t old = change->event == MIRROR_GONE ? change->ino : change->before;
	uint64_t successor = change->event == MIRROR_GONE ? 0 : change->ino;
	if (!old || !evicted_files_have(evicted, old))
		return;
	if (change->event == MIRROR_GONE)
		evicted_files_remove(evicted, old);
	else if (successor && successor != old && !change->own)
		add_file(evicted, successor);
}

struct evicted_files *evicted_files_new(struct db *db, struct mirror *mirror)
{
	struct evicted_files *evicted = g_new(struct evicted_files, 1);
	*evicted = (struct evicted_files){db, mirror, evicted_files_load(db)};
	mirror_watch(mirror, on_mirror, evicted);
	return evicted;
}

void evicted_files_free(struct evicted_files *evicted)
{
	mirror_unwatch(evicted->mirror, evicted);
	idmap_free(evicted->inos);
	g_free(evicted);
}
