/* How surrogates are stored, in the tables `surrogates` and `buckets`. */
#include "client-proxy/surrogates/surrogate_private.h"

void surrogate_save(struct surrogate *surrogate)
{
	db_run(surrogate->priv->host.db,
	       "INSERT INTO surrogates VALUES(?1, ?2, ?3, ?4, ?5, ?6, ?7, 0, ?8) ON CONFLICT(url) DO UPDATE "
	       "SET"
	       " token = ?2, discovered = ?3, lease = ?4, id = ?5, key = ?6, quota = ?7, dropped_until = ?8",
	       "ssdibbii", surrogate->url, surrogate->token, surrogate->discovered, surrogate->lease,
	       surrogate->session.id, sizeof surrogate->session.id, surrogate->session.key,
	       sizeof surrogate->session.key, surrogate->terms.quota, surrogate->priv->dropped_until);
}

GPtrArray *surrogate_stored_urls(struct db *db)
{
	GPtrArray *urls = g_ptr_array_new_with_free_func(g_free);
	DB_EACH(row, db, "SELECT url FROM surrogates ORDER BY rowid", "")
		g_ptr_array_add(urls, g_strdup(db_column_string(row, 0)));
	return urls;
}

bool surrogate_was_discovered(struct db *db, const char *url)
{
	return db_int(db, "SELECT discovered FROM surrogates WHERE url = ?", "s", url);
}

void surrogate_save_counted(struct db *db, uint64_t lease, bool counted)
{
	db_run(db, "UPDATE surrogates SET counted = ? WHERE lease = ?", "di", counted, lease);
}

void surrogate_load(struct surrogate *surrogate)
{
	DB_EACH(row, surrogate->priv->host.db,
		"SELECT token, lease, id, key, quota, dropped_until FROM surrogates WHERE url = ?", "s",
		surrogate->url) {
		size_t id_size, key_size;
		const uint8_t *id = db_column_blob(row, 2, &id_size),
			      *key = db_column_blob(row, 3, &key_size);
		if (!surrogate->token)
			surrogate->token = g_strdup(db_column_string(row, 0));
		surrogate->priv->dropped_until = db_column_int(row, 5);
		if (id_size != SURROGATE_ID_SIZE || key_size != SURROGATE_KEY_SIZE)
			continue;
		surrogate->lease = db_column_int(row, 1);
		surrogate->terms.quota = db_column_int(row, 4);
		surrogate_session_init(&surrogate->session, id, key, SENDER_CLIENT);
	}
}

bool surrogate_stored_bucket(struct db *db, const char *url, struct bucket_config *config)
{
	DB_EACH(row, db, "SELECT config FROM buckets WHERE url = ?", "s", url) {
		size_t size;
		const void *bytes = db_column_blob(row, 0, &size);
		return bucket_config_decode(config, bytes, size);
	}
	return false;
}

void surrogate_save_bucket(struct surrogate *surrogate)
{
	g_autoptr(GByteArray) config = bucket_config_encode(&surrogate->bucket->config);
	db_run(surrogate->priv->host.db, "REPLACE INTO buckets VALUES(?, ?)", "sb", surrogate->url,
	       config->data, (size_t)config->len);
}

void surrogate_delete(struct surrogate *surrogate)
{
	db_run(surrogate->priv->host.db, "DELETE FROM surrogates WHERE url = ?", "s", surrogate->url);
	db_run(surrogate->priv->host.db, "DELETE FROM buckets WHERE url = ?", "s", surrogate->url);
}
