/* The bytes under a tunnel: TLS on a socket, or two plain streams. Nothing here blocks. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <sys/types.h>

#include "common/tunnel/identity.h"

struct transport;

/* Both own their descriptors. With a `pinned_key` this side is the TLS client, otherwise the server. */
struct transport *transport_tls(int socket, const struct identity *identity, const uint8_t *pinned_key);
struct transport *transport_streams(int in, int out);
void transport_free(struct transport *transport);

/* Two different descriptors, to watch for reading and for writing. */
int transport_in(const struct transport *transport);
int transport_out(const struct transport *transport);

/* Returns 0 once done, an error with *why, or -EAGAIN with *writing set to what it waits for. */
int transport_handshake(struct transport *transport, bool *writing, char **why);

/* Proven by the handshake; NULL over streams. */
const uint8_t *transport_peer_key(const struct transport *transport);

/*
 * Each returns a count above 0, -EAGAIN, or an error with *why; the end of the stream is -ECONNRESET.
 * Read with room for 16 KiB, so that nothing stays behind unseen. Repeat a write that got -EAGAIN as it was.
 */
ssize_t transport_read(struct transport *transport, void *into, size_t size, char **why);
ssize_t transport_write(struct transport *transport, const void *data, size_t size, char **why);

/* Bounds what the kernel holds unsent, where nothing can overtake it. */
void transport_limit_queue(struct transport *transport, int bytes);
