/*
 * The calls that get, renew and end a lease. A bucket knows of no lease: the laptop only picks a folder in
 * it, and checks that it answers.
 */
#include <errno.h>
#include <sodium.h>

#include "client-proxy/surrogates/retired_folders.h"
#include "client-proxy/surrogates/surrogate_private.h"

#define CALL_WITHIN (4 * SECOND)

enum { REPLAYS_MAX = 3 };

static void begin_lease(struct surrogate *surrogate)
{
	randombytes_buf(&surrogate->lease, sizeof surrogate->lease);
	surrogate->lease = surrogate->lease >> 1 | 1;
	surrogate_save(surrogate);
}

static void on_registered(void *context, const struct http_reply *reply)
{
	struct surrogate *surrogate = context;
	struct surrogate_private *priv = surrogate->priv;
	g_autofree char *why = NULL;
	priv->call = NULL;
	size_t size;
	const void *body = g_bytes_get_data(reply->body, &size);
	struct surrogate_terms terms;
	int error = surrogate_outcome(NULL, reply, &why);
	if (error == -ENOENT || (!error && surrogate_parse_registration(&priv->keypair, body, size,
									&surrogate->session, &terms))) {
		surrogate_call_failed(surrogate, -EPROTO,
				      "what answers there is not a surrogate; check the URL");
	} else if (error) {
		surrogate_call_failed(surrogate, error, why);
	} else {
		surrogate->terms = terms;
		begin_lease(surrogate);
		surrogate_call_succeeded(surrogate, reply->wait);
	}
	sodium_memzero(&priv->keypair, sizeof priv->keypair);
}

static void on_renewed(void *context, const struct http_reply *reply)
{
	struct surrogate *surrogate = context;
	struct surrogate_private *priv = surrogate->priv;
	g_autofree char *why = NULL;
	uint64_t quota = surrogate->terms.quota;
	priv->call = NULL;
	int error = surrogate_outcome_terms(&surrogate->session, reply, &surrogate->terms, &why);
	if (!error) {
		if (surrogate->terms.quota != quota)
			surrogate_save(surrogate);
		surrogate_call_succeeded(surrogate, reply->wait);
	} else if (error == -EAGAIN && priv->replays++ < REPLAYS_MAX) {
		surrogate_renew_within(surrogate, 0);
	} else if (error != -ENOKEY) {
		surrogate_call_failed(surrogate, error, why);
	} else {
		surrogate_lease_lost(surrogate, why);
	}
}

static void sync_database(void *db)
{
	db_sync(db);
}

/* The folder's name goes to disk at once, since only that can find its objects after a crash. */
static void pick_folder(struct surrogate *surrogate)
{
	const struct surrogate_host *host = &surrogate->priv->host;
	struct pack_folder folder = pack_folder_random();
	surrogate_session_init(&surrogate->session, folder.id, folder.key, SENDER_CLIENT);
	surrogate->terms.quota = surrogate->bucket->config.access.quota;
	begin_lease(surrogate);
	db_commit(host->db);
	workers_run(host->workers, sync_database, NULL, host->db);
}

static void on_pinged(void *context, const struct s3_result *result)
{
	struct surrogate *surrogate = context;
	surrogate->priv->ping = NULL;
	if (result->error) {
		bucket_note_failure(surrogate->bucket, result->error);
		surrogate_call_failed(surrogate, result->error, result->why);
		return;
	}
	if (!surrogate->lease)
		pick_folder(surrogate);
	surrogate_call_succeeded(surrogate, result->wait);
}

struct pack_folder surrogate_folder(const struct surrogate *surrogate)
{
	return pack_folder_of(surrogate->session.id, surrogate->session.key);
}

void surrogate_start_call(struct surrogate *surrogate)
{
	static const struct http_events renewal = {.done = on_renewed},
					registration = {.done = on_registered};
	static const struct s3_events ping = {.done = on_pinged};
	struct surrogate_private *priv = surrogate->priv;
	if (surrogate->bucket) {
		struct pack_folder folder = surrogate_folder(surrogate);
		priv->ping = pack_folder_ping(surrogate->bucket->s3, &folder, CALL_WITHIN, &ping, surrogate);
		return;
	}
	struct surrogate_request request;
	if (surrogate->lease)
		surrogate_renew(&request, &surrogate->session);
	else
		surrogate_register(&request, &priv->keypair, surrogate->token);
	priv->call = surrogate_send(surrogate->http, surrogate->url, &request, CALL_WITHIN,
				    surrogate->lease ? &renewal : &registration, surrogate);
}

static void on_deregistered(void *context, G_GNUC_UNUSED const struct http_reply *reply)
{
	struct surrogate *surrogate = context;
	surrogate->priv->call = NULL;
	surrogate_deregistered(surrogate);
}

void surrogate_give_up_lease(struct surrogate *surrogate)
{
	static const struct http_events events = {.done = on_deregistered};
	struct surrogate_private *priv = surrogate->priv;
	if (surrogate->bucket) {
		struct pack_folder folder = surrogate_folder(surrogate);
		retired_folders_add(priv->host.retired_folders, &surrogate->bucket->config, &folder,
				    surrogate->lease);
		bucket_forget_packs(surrogate->bucket);
		return;
	}
	struct surrogate_request request;
	surrogate_deregister(&request, &surrogate->session);
	priv->call =
		surrogate_send(surrogate->http, surrogate->url, &request, CALL_WITHIN, &events, surrogate);
}

void surrogate_cancel_call(struct surrogate *surrogate)
{
	g_clear_pointer(&surrogate->priv->call, http_cancel);
	g_clear_pointer(&surrogate->priv->ping, s3_cancel);
}

bool surrogate_is_calling(const struct surrogate *surrogate)
{
	return surrogate->priv->call || surrogate->priv->ping;
}
