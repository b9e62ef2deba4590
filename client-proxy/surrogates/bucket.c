#include "client-proxy/surrogates/bucket.h"

#include <errno.h>

#include "common/s3/profile.h"

enum { WANTED_SHARE = 32 };

static void encode_access(struct bucket *bucket)
{
	bucket_access_put(g_byte_array_set_size(bucket->access, 0), &bucket->config.access);
	bucket->revision++;
}

static void on_changed(void *context)
{
	struct bucket *bucket = context;
	struct bucket_access *access = &bucket->config.access;
	s3_location_clear(&access->location);
	s3_location_copy(&access->location, s3_location(bucket->s3));
	s3_credentials_clear(&access->credentials);
	s3_credentials_copy(&access->credentials, s3_credentials(bucket->s3));
	encode_access(bucket);
	if (bucket->host.changed)
		bucket->host.changed(bucket->host.context);
}

static void allow_renewal(struct bucket *bucket)
{
	s3_renew_from(bucket->s3, bucket->host.workers, bucket->config.profile, bucket->config.environment);
}

bool bucket_is_at(const struct bucket *bucket, const struct bucket_config *config)
{
	const struct s3_location *own = &bucket->config.access.location, *other = &config->access.location;
	return g_str_equal(own->endpoint, other->endpoint) && own->style == other->style;
}

void bucket_configure(struct bucket *bucket, const struct bucket_config *config)
{
	bucket_config_clear(&bucket->config);
	bucket_config_copy(&bucket->config, config);
	s3_set_credentials(bucket->s3, &config->access.credentials);
	allow_renewal(bucket);
	on_changed(bucket);
}

void bucket_note_failure(struct bucket *bucket, int error)
{
	struct bucket_config *config = &bucket->config;
	if (error == -ENXIO) /* if it is made again, it will be empty */
		bucket->is_listed = false;
	if ((error != -EKEYEXPIRED && error != -EKEYREJECTED) || config->profile)
		return;
	g_auto(GStrv) own = s3_environment();
	if (!s3_continues_session(config->environment, own, &config->access.location))
		return;
	g_strfreev(config->environment);
	config->environment = g_steal_pointer(&own);
	allow_renewal(bucket);
	s3_renew(bucket->s3);
}

void bucket_note_ticket(struct bucket *bucket, const struct ticket *ticket)
{
	if (ticket)
		pack_set_add_blobs(bucket->packs, ticket->names, ticket->count);
	else
		bucket->is_listed = false;
	bucket->is_counted = false;
	bucket->has_new_packs |= ticket && ticket->count;
}

/* Room for one small file would be used up at once, by a tiny pack. */
void bucket_want_room(struct bucket *bucket, uint64_t bytes)
{
	bytes = MAX(bytes, MIN(PACK_FULL, bucket->config.access.quota / WANTED_SHARE));
	if (bytes <= bucket->wanted)
		return;
	bucket->wanted = bytes;
	bucket->host.wants_review(bucket->host.context);
}

void bucket_forget_packs(struct bucket *bucket)
{
	pack_set_clear(bucket->packs);
	bucket->is_listed = false;
	bucket->wanted = 0;
}

bool bucket_has_room(const struct bucket *bucket, uint64_t bytes)
{
	return bucket->is_listed && pack_set_bytes(bucket->packs) + bytes <= bucket->config.access.quota;
}

struct s3_counts bucket_counts(const struct bucket *bucket)
{
	struct s3_counts own = s3_counts(bucket->s3);
	const struct s3_counts *pump = &bucket->pump_counts;
	return (struct s3_counts){own.requests + pump->requests,
				  own.puts + pump->puts,
				  own.gets + pump->gets,
				  own.lists + pump->lists,
				  own.deletes + pump->deletes,
				  own.bytes_sent + pump->bytes_sent,
				  own.bytes_received + pump->bytes_received};
}

struct bucket *bucket_new(const struct bucket_host *host, const struct bucket_config *config)
{
	struct bucket *bucket = g_new(struct bucket, 1);
	*bucket = (struct bucket){.host = *host, .access = g_byte_array_new(), .packs = pack_set_new()};
	bucket_config_copy(&bucket->config, config);
	encode_access(bucket);
	bucket->s3 = s3_new(&(struct s3_parts){host->loop, host->http, on_changed, bucket},
			    &config->access.location, &config->access.credentials);
	allow_renewal(bucket);
	return bucket;
}

void bucket_free(struct bucket *bucket)
{
	s3_free(bucket->s3);
	pack_set_free(bucket->packs);
	g_byte_array_unref(bucket->access);
	bucket_config_clear(&bucket->config);
	g_free(bucket);
}
