#include "common/proto/pack_folder.h"

#include <inttypes.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>

#include "common/proto/bucket_access.h"

enum { NAME_MAC_SIZE = 8, ID_DIGITS = 16 };

struct pack_folder pack_folder_random(void)
{
	struct pack_folder folder;
	randombytes_buf(&folder, sizeof folder);
	return folder;
}

struct pack_folder pack_folder_of(const uint8_t id[SURROGATE_ID_SIZE], const uint8_t key[SURROGATE_KEY_SIZE])
{
	struct pack_folder folder;
	memcpy(folder.id, id, sizeof folder.id);
	memcpy(folder.key, key, sizeof folder.key);
	return folder;
}

static struct pack_key name_of_folder(const struct pack_folder *folder)
{
	struct pack_key name;
	char id[2 * SURROGATE_ID_SIZE + 1];
	snprintf(name.text, sizeof name.text, PACK_FOLDER_FORMAT "-%s/",
		 sodium_bin2hex(id, sizeof id, folder->id, sizeof folder->id));
	return name;
}

struct pack_key pack_folder_key(const struct pack_folder *folder, uint64_t pack)
{
	struct pack_key key = name_of_folder(folder);
	size_t length = strlen(key.text);
	length += snprintf(key.text + length, sizeof key.text - length, "%016" PRIx64 "-", pack);
	uint8_t mac[crypto_generichash_BYTES];
	crypto_generichash(mac, sizeof mac, (const uint8_t *)key.text, length, folder->key,
			   sizeof folder->key);
	sodium_bin2hex(key.text + length, sizeof key.text - length, mac, NAME_MAC_SIZE);
	return key;
}

/* The pack that has this key, or 0 if it is none of the folder's. */
static uint64_t pack_with_key(const struct pack_folder *folder, const char *key)
{
	const char *slash = strchr(key, '/');
	char digits[ID_DIGITS + 1];
	g_strlcpy(digits, slash ? slash + 1 : "", sizeof digits);
	uint64_t pack = g_ascii_strtoull(digits, NULL, 16);
	return g_str_equal(pack_folder_key(folder, pack).text, key) ? pack : 0;
}

struct s3 *pack_folder_client(const struct s3_parts *parts, const struct target *target, uint64_t *quota)
{
	struct reader in = wire_reader(target->bucket, target->bucket_size);
	struct bucket_access access;
	bucket_access_get(&in, &access);
	struct s3 *s3 = s3_new(parts, &access.location, &access.credentials);
	if (quota)
		*quota = access.quota;
	bucket_access_clear(&access);
	return s3;
}

/* It is a listing, because S3 may answer a GET of an absent object with "access denied". */
struct s3_call *pack_folder_ping(struct s3 *s3, const struct pack_folder *folder, int64_t finish_within,
				 const struct s3_events *events, void *context)
{
	struct s3_limits limits = {.attempts = 2,
				   .finish_within = finish_within,
				   .list_within = 3 * finish_within,
				   .first_page_only = true};
	return s3_list(s3, pack_folder_key(folder, 0).text, &limits, events, context);
}

struct s3_call *pack_folder_delete(struct s3 *s3, const struct pack_folder *folder, const GArray *ids,
				   const struct s3_events *events, void *context)
{
	g_autoptr(GPtrArray) keys = g_ptr_array_new_with_free_func(g_free);
	for (guint i = 0; i < ids->len; i++)
		g_ptr_array_add(keys,
				g_strdup(pack_folder_key(folder, g_array_index(ids, uint64_t, i)).text));
	return s3_delete(s3, (const char *const *)keys->pdata, keys->len, NULL, events, context);
}

struct pack_listing {
	struct pack_folder folder;
	struct s3_call *call;
	struct pack_set *packs;
	pack_listing_fn done;
	void *context;
};

void pack_listing_cancel(struct pack_listing *listing)
{
	g_clear_pointer(&listing->call, s3_cancel);
	g_clear_pointer(&listing->packs, pack_set_free);
	g_free(listing);
}

static void on_page(void *context, const struct s3_object *objects, size_t count)
{
	struct pack_listing *listing = context;
	for (size_t i = 0; i < count; i++) {
		uint64_t pack = pack_with_key(&listing->folder, objects[i].key);
		if (pack)
			pack_set_add(listing->packs, pack, MIN(objects[i].size, PACK_MAX));
	}
}

static void on_listed(void *context, const struct s3_result *result)
{
	struct pack_listing *listing = context;
	listing->call = NULL;
	struct pack_set *packs = result->error ? NULL : g_steal_pointer(&listing->packs);
	pack_listing_fn done = listing->done;
	void *done_context = listing->context;
	pack_listing_cancel(listing);
	done(done_context, packs, result->error, result->why);
}

struct pack_listing *pack_listing_start(struct s3 *s3, const struct pack_folder *folder, pack_listing_fn done,
					void *context)
{
	static const struct s3_events events = {.done = on_listed, .listed = on_page};
	struct pack_listing *listing = g_new(struct pack_listing, 1);
	*listing = (struct pack_listing){
		.folder = *folder, .packs = pack_set_new(), .done = done, .context = context};
	listing->call = s3_list(s3, name_of_folder(folder).text, NULL, &events, listing);
	return listing;
}
