/*
 * Spreads a long read over a few more connections to the pump. Without BBR, each lost packet slows a TCP
 * connection down, and several of them together carry several times as much.
 *
 * They are opened when a read has kept the link busy at a low rate. They are closed when it ends, or if the
 * rate does not rise. They carry only background READs. Whatever fails on one is asked again on the main one.
 */
#pragma once

#include "client-proxy/link/source.h"

struct extra_connections;

struct extra_connections_host {
	struct loop *loop;
	const struct source *source;
	const struct identity *identity;
	bool *login_refused; /* lasts as long as the mount */
	GByteArray *(*hello)(void *context);
	void (*send)(void *context, GByteArray *request); /* on the main connection */
	void (*reply)(void *context, uint32_t tag, struct reader *body);
	int64_t (*round_trip)(void *context);
	void *context;
};

/* Make one for each main connection on which more connections might help, and free it with that. */
struct extra_connections *extra_connections_new(const struct extra_connections_host *host);
void extra_connections_free(struct extra_connections *extras);

/* Takes a background READ, and sends it on the connection that has the fewest waiting. */
void extra_connections_send(struct extra_connections *extras, uint32_t tag, GByteArray *request);

/* Call for each DATA that arrives on the main connection. */
void extra_connections_note_data(struct extra_connections *extras, uint32_t tag, size_t size);

/* How many are ready for reads. */
unsigned extra_connections_count(const struct extra_connections *extras);
