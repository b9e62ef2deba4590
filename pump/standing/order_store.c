#include "pump/standing/order_store.h"

#include <errno.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/base/units.h"
#include "pump/standing/part_store.h"

#define STORE_NAME "standing.db"
#define STORE_SIZE_MAX (4 * GIB)

/*
 * `messages` has the latest STANDING_TERMS and STANDING_ROLES, and `fills` the files of a STANDING_FILL.
 * `leases` says whether the pump has worked under a lease, and why it cannot.
 */
static const char *const MIGRATIONS[] = {
	"CREATE TABLE standing_order(began, departed, guess_day, guessed);"
	"INSERT INTO standing_order VALUES(0, 0, 0, 0);"
	"CREATE TABLE messages(type INTEGER PRIMARY KEY, body);"
	"CREATE TABLE leases(lease INTEGER PRIMARY KEY, worked, trouble);"
	"CREATE TABLE fills(lease INTEGER PRIMARY KEY, ids);" PART_STORE_SCHEMA,
	NULL};

bool order_store_exists(const char *folder)
{
	g_autofree char *path = g_build_filename(folder, STORE_NAME, NULL);
	return g_file_test(path, G_FILE_TEST_EXISTS);
}

static GBytes *column_bytes(sqlite3_stmt *row, int column)
{
	size_t size;
	const void *data = db_column_blob(row, column, &size);
	return g_bytes_new(data, size);
}

static GBytes *load_message(struct db *db, uint8_t type)
{
	DB_EACH(row, db, "SELECT body FROM messages WHERE type = ?", "d", type)
		return column_bytes(row, 0);
	return g_bytes_new(NULL, 0);
}

static void save_message(struct db *db, uint8_t type, GBytes *body)
{
	db_run(db, "REPLACE INTO messages VALUES(?, ?)", "db", type, g_bytes_get_data(body, NULL),
	       g_bytes_get_size(body));
}

/* Returns false if the terms are damaged. */
static bool decode_terms(struct order_store *store)
{
	struct reader in = wire_reader(g_bytes_get_data(store->encoded_terms, NULL),
				       g_bytes_get_size(store->encoded_terms));
	store->terms = (struct standing_terms){0};
	if (in.left)
		standing_terms_get(&in, &store->terms);
	return wire_done(&in);
}

static int load(struct db *db, const char *path, struct order_store **out, char **why)
{
	struct order_store *store = *out = g_new(struct order_store, 1);
	*store = (struct order_store){.db = db,
				      .encoded_terms = load_message(db, MSG_STANDING_TERMS),
				      .roles = load_message(db, MSG_STANDING_ROLES)};
	if (decode_terms(store) && !db_error(db))
		return 0;
	g_clear_pointer(out, order_store_close);
	return fail(why, -EUCLEAN, "%s is damaged", path);
}

int order_store_open(const char *folder, struct order_store **store, char **why)
{
	struct db *db;
	g_autofree char *path = g_build_filename(folder, STORE_NAME, NULL);
	int error = db_open(path, MIGRATIONS, &db, why);
	return error ? error : load(db, path, store, why);
}

int order_store_open_reader(const char *folder, struct order_store **store, char **why)
{
	struct db *db;
	g_autofree char *path = g_build_filename(folder, STORE_NAME, NULL);
	int error = db_open_reader(path, &db, why);
	if (error)
		return error;
	if (db_int(db, "PRAGMA user_version", "") == G_N_ELEMENTS(MIGRATIONS) - 1)
		return load(db, path, store, why);
	db_close(db);
	return fail(why, -EPROTONOSUPPORT, "%s is damaged, or was written by another release", path);
}

void order_store_close(struct order_store *store)
{
	db_close(store->db);
	g_bytes_unref(store->encoded_terms);
	g_bytes_unref(store->roles);
	g_free(store);
}

/* The database goes first: without its log, it would be an older order. */
int order_store_delete(const char *folder)
{
	static const char *const NAMES[] = {STORE_NAME, STORE_NAME "-wal", STORE_NAME "-shm"};
	for (size_t i = 0; i < G_N_ELEMENTS(NAMES); i++) {
		g_autofree char *path = g_build_filename(folder, NAMES[i], NULL);
		if (unlink(path) && errno != ENOENT)
			return -errno;
	}
	return 0;
}

static void replace_terms(struct order_store *store, GBytes *body)
{
	g_bytes_unref(store->encoded_terms);
	store->encoded_terms = g_bytes_ref(body);
	decode_terms(store);
	save_message(store->db, MSG_STANDING_TERMS, body);
}

void order_store_set_terms(struct order_store *store, GBytes *body)
{
	struct db *db = store->db;
	replace_terms(store, body);
	db_run(db, "UPDATE standing_order SET began = ? WHERE NOT began", "i", clock_wall());
	g_autoptr(GArray) ended = g_array_new(FALSE, FALSE, sizeof(uint64_t));
	DB_EACH(row, db, "SELECT lease FROM leases", "") {
		uint64_t lease = db_column_int(row, 0);
		if (!standing_terms_find(&store->terms, lease))
			g_array_append_val(ended, lease);
	}
	for (guint i = 0; i < ended->len; i++) {
		uint64_t lease = g_array_index(ended, uint64_t, i);
		db_run(db, "DELETE FROM leases WHERE lease = ?", "i", lease);
		order_store_set_fill(store, lease, NULL);
		part_store_forget_lease(db, lease);
	}
	for (uint32_t i = 0; i < store->terms.lease_count; i++)
		db_run(db, "INSERT OR IGNORE INTO leases VALUES(?, 0, '')", "i",
		       store->terms.leases[i].target.lease);
}

void order_store_set_roles(struct order_store *store, GBytes *body)
{
	g_bytes_unref(store->roles);
	store->roles = g_bytes_ref(body);
	save_message(store->db, MSG_STANDING_ROLES, body);
}

void order_store_expire(struct order_store *store)
{
	GByteArray *encoded = g_byte_array_new();
	store->terms.lease_count = 0;
	standing_terms_put(encoded, &store->terms);
	g_autoptr(GBytes) body = g_byte_array_free_to_bytes(encoded);
	replace_terms(store, body);
	db_run(store->db, "DELETE FROM fills", "");
}

int64_t order_store_began(const struct order_store *store)
{
	return db_int(store->db, "SELECT began FROM standing_order", "");
}

int64_t order_store_left(const struct order_store *store)
{
	return db_int(store->db, "SELECT departed FROM standing_order", "");
}

void order_store_set_left(struct order_store *store, int64_t left)
{
	db_run(store->db, "UPDATE standing_order SET departed = ?", "i", left);
}

uint64_t order_store_guessed(const struct order_store *store)
{
	return db_int(store->db, "SELECT guessed FROM standing_order WHERE guess_day = ?", "i",
		      clock_wall() / DAY);
}

void order_store_add_guessed(struct order_store *store, uint64_t bytes)
{
	db_run(store->db, "UPDATE standing_order SET guessed = ?, guess_day = ?", "ii",
	       order_store_guessed(store) + bytes, clock_wall() / DAY);
}

GBytes *order_store_fill(const struct order_store *store, uint64_t lease)
{
	DB_EACH(row, store->db, "SELECT ids FROM fills WHERE lease = ?", "i", lease)
		return column_bytes(row, 0);
	return NULL;
}

void order_store_set_fill(struct order_store *store, uint64_t lease, GBytes *ids)
{
	if (ids)
		db_run(store->db, "REPLACE INTO fills VALUES(?, ?)", "ib", lease, g_bytes_get_data(ids, NULL),
		       g_bytes_get_size(ids));
	else
		db_run(store->db, "DELETE FROM fills WHERE lease = ?", "i", lease);
}

char *order_store_trouble(const struct order_store *store, uint64_t lease)
{
	char *trouble = db_string(store->db, "SELECT trouble FROM leases WHERE lease = ?", "i", lease);
	return trouble ? trouble : g_strdup("");
}

void order_store_set_trouble(struct order_store *store, uint64_t lease, const char *trouble)
{
	db_run(store->db, "UPDATE leases SET trouble = ?1 WHERE lease = ?2 AND trouble != ?1", "si", trouble,
	       lease);
}

void order_store_mark_worked(struct order_store *store, uint64_t lease)
{
	db_run(store->db, "UPDATE leases SET worked = 1 WHERE lease = ? AND NOT worked", "i", lease);
}

void order_store_put_worked(const struct order_store *store, GByteArray *out)
{
	DB_EACH(row, store->db, "SELECT lease FROM leases WHERE worked", "")
		wire_put_u64(out, db_column_int(row, 0));
}

void order_store_collected(struct order_store *store)
{
	db_run(store->db, "UPDATE leases SET worked = 0 WHERE worked", "");
	part_store_forget_changed(store->db);
}

bool order_store_is_too_large(const struct order_store *store)
{
	return (uint64_t)(db_int(store->db, "PRAGMA page_count", "") *
			  db_int(store->db, "PRAGMA page_size", "")) > STORE_SIZE_MAX;
}
