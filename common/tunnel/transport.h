/* The byte stream under a tunnel: TLS on a socket, or two plain streams (over ssh). Nothing here blocks. */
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

/*
 * Continues the handshake. Returns 0 once it is done, or an error with *why. Returns -EAGAIN if it must
 * wait; *writing then says whether to wait until writable or readable.
 */
int transport_handshake(struct transport *transport, bool *writing, char **why);

/* Proven by the handshake; NULL over streams. */
const uint8_t *transport_peer_key(const struct transport *transport);

/*
 * Each returns a count above 0, -EAGAIN, or an error with *why. The end of the stream is -ECONNRESET.
 * Read with room for 16 KiB, or part of a TLS record may stay buffered where epoll cannot see it. After
 * -EAGAIN, repeat a write with the same data.
 */
ssize_t transport_read(struct transport *transport, void *into, size_t size, char **why);
ssize_t transport_write(struct transport *transport, const void *data, size_t size, char **why);

/* Limits the unsent bytes in the kernel's buffer, because urgent messages cannot overtake those. */
void transport_limit_queue(struct transport *transport, int bytes);

/* Whether this end sends with BBR. Over streams that is up to ssh, which takes the default. */
bool transport_has_bbr(const struct transport *transport);
