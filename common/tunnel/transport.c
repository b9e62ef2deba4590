#include "common/tunnel/transport.h"

#include <errno.h>
#include <fcntl.h>
#include <gnutls/gnutls.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/base/files.h"
#include "common/base/log.h"
#include "common/net/congestion.h"

static const char PRIORITIES[] = "NONE:+VERS-TLS1.3:+AES-128-GCM:+CHACHA20-POLY1305:+AEAD:+GROUP-X25519:"
				 "+SIGN-EDDSA-ED25519:+CTYPE-CLI-RAWPK:+CTYPE-SRV-RAWPK";

/* In DER, an Ed25519 key is one of these and then its 32 bytes (RFC 8410). */
static const uint8_t PUBLIC_PREFIX[] = {0x30, 0x2a, 0x30, 0x05, 0x06, 0x03,
					0x2b, 0x65, 0x70, 0x03, 0x21, 0x00};
static const uint8_t PRIVATE_PREFIX[] = {0x30, 0x2e, 0x02, 0x01, 0x00, 0x30, 0x05, 0x06,
					 0x03, 0x2b, 0x65, 0x70, 0x04, 0x22, 0x04, 0x20};

enum { HANDSHAKE_MAX = 16 * 1024, DISCARD_MAX = 16 * 1024 * 1024 };

struct transport {
	int in, out;
	int queue_limit;
	bool tls, pinned, wrong_key;
	int setup_error; /* GnuTLS's */
	gnutls_session_t session;
	gnutls_certificate_credentials_t credentials;
	uint8_t peer_key[PUBLIC_KEY_SIZE]; /* if `pinned`, known from the start */
	bool has_bbr;
};

struct transport *transport_streams(int in, int out)
{
	struct transport *transport = g_new0(struct transport, 1);
	transport->in = in;
	/* epoll takes a descriptor only once. */
	transport->out = out == in ? fcntl(in, F_DUPFD_CLOEXEC, 0) : out;
	fcntl(in, F_SETFL, fcntl(in, F_GETFL) | O_NONBLOCK);
	fcntl(out, F_SETFL, fcntl(out, F_GETFL) | O_NONBLOCK);
	/* A pipe has no MSG_NOSIGNAL. */
	signal(SIGPIPE, SIG_IGN);
	return transport;
}

/* Checks the peer's public key. GnuTLS then checks that the peer holds the private key. */
static int check_peer(gnutls_session_t session)
{
	struct transport *transport = gnutls_session_get_ptr(session);
	unsigned count = 0;
	const gnutls_datum_t *key = gnutls_certificate_get_peers(session, &count);
	if (gnutls_certificate_type_get2(session, GNUTLS_CTYPE_PEERS) != GNUTLS_CRT_RAWPK || !key ||
	    count != 1 || key->size != sizeof PUBLIC_PREFIX + PUBLIC_KEY_SIZE ||
	    memcmp(key->data, PUBLIC_PREFIX, sizeof PUBLIC_PREFIX) != 0)
		return GNUTLS_E_CERTIFICATE_ERROR;
	const uint8_t *raw = key->data + sizeof PUBLIC_PREFIX;
	transport->wrong_key = transport->pinned && memcmp(raw, transport->peer_key, PUBLIC_KEY_SIZE) != 0;
	if (transport->wrong_key)
		return GNUTLS_E_CERTIFICATE_ERROR;
	memcpy(transport->peer_key, raw, PUBLIC_KEY_SIZE);
	return 0;
}

static int set_own_key(gnutls_certificate_credentials_t credentials, const struct identity *identity)
{
	uint8_t public[sizeof PUBLIC_PREFIX + PUBLIC_KEY_SIZE], private[sizeof PRIVATE_PREFIX + SEED_SIZE];
	memcpy(mempcpy(public, PUBLIC_PREFIX, sizeof PUBLIC_PREFIX), identity_public_key(identity),
	       PUBLIC_KEY_SIZE);
	memcpy(mempcpy(private, PRIVATE_PREFIX, sizeof PRIVATE_PREFIX), identity_seed(identity), SEED_SIZE);
	int error = gnutls_certificate_set_rawpk_key_mem(
		credentials, &(gnutls_datum_t){public, sizeof public},
		&(gnutls_datum_t){private, sizeof private}, GNUTLS_X509_FMT_DER, NULL,
		GNUTLS_KEY_DIGITAL_SIGNATURE, NULL, 0, 0);
	explicit_bzero(private, sizeof private);
	return MIN(error, 0);
}

static int start_session(struct transport *transport, const struct identity *identity)
{
	unsigned flags = GNUTLS_NONBLOCK | GNUTLS_NO_SIGNAL | GNUTLS_ENABLE_RAWPK | GNUTLS_NO_TICKETS;
	int error =
		gnutls_init(&transport->session, flags | (transport->pinned ? GNUTLS_CLIENT : GNUTLS_SERVER));
	if (error) {
		transport->session = NULL;
		return error;
	}
	gnutls_session_t session = transport->session;
	gnutls_session_set_ptr(session, transport);
	gnutls_session_set_verify_function(session, check_peer);
	gnutls_transport_set_int(session, transport->in);
	gnutls_handshake_set_timeout(session, 0); /* the tunnel has a deadline of its own */
	gnutls_handshake_set_max_packet_length(session, HANDSHAKE_MAX);
	if (!transport->pinned)
		gnutls_certificate_server_set_request(session, GNUTLS_CERT_REQUIRE);
	error = gnutls_certificate_allocate_credentials(&transport->credentials);
	error = error ?: set_own_key(transport->credentials, identity);
	error = error ?: gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, transport->credentials);
	return error ?: gnutls_priority_set_direct(session, PRIORITIES, NULL);
}

struct transport *transport_tls(int socket, const struct identity *identity, const uint8_t *pinned_key)
{
	struct transport *transport = transport_streams(socket, socket);
	transport->tls = true;
	transport->pinned = pinned_key != NULL;
	if (pinned_key)
		memcpy(transport->peer_key, pinned_key, PUBLIC_KEY_SIZE);
	setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
	transport->has_bbr = congestion_ask_for_bbr(socket);
	transport->setup_error = start_session(transport, identity);
	return transport;
}

void transport_free(struct transport *transport)
{
	if (transport->session)
		gnutls_deinit(transport->session);
	if (transport->credentials)
		gnutls_certificate_free_credentials(transport->credentials);
	/* Closing with unread input resets the connection, which would discard our last messages. */
	char unread[16 * 1024];
	for (size_t i = 0; transport->tls && i < DISCARD_MAX / sizeof unread; i++)
		if (read(transport->in, unread, sizeof unread) <= 0)
			break;
	close_fd(&transport->in);
	close_fd(&transport->out);
	g_free(transport);
}

int transport_in(const struct transport *transport)
{
	return transport->in;
}

int transport_out(const struct transport *transport)
{
	return transport->out;
}

const uint8_t *transport_peer_key(const struct transport *transport)
{
	return transport->tls ? transport->peer_key : NULL;
}

static int hung_up(char **why)
{
	return fail(why, -ECONNRESET, "the other side closed the connection");
}

static int system_error(char **why)
{
	int error = errno;
	if (error == EAGAIN || error == EINTR)
		return -EAGAIN;
	if (!error || error == EPIPE || error == ECONNRESET)
		return hung_up(why);
	return fail(why, -error, "the connection failed: %s", g_strerror(error));
}

static int tls_error(int code, char **why)
{
	if (code == GNUTLS_E_AGAIN || code == GNUTLS_E_INTERRUPTED)
		return -EAGAIN;
	if (!code || code == GNUTLS_E_PREMATURE_TERMINATION || code == GNUTLS_E_INVALID_SESSION)
		return hung_up(why);
	if (code == GNUTLS_E_PULL_ERROR || code == GNUTLS_E_PUSH_ERROR)
		return system_error(why) == -EAGAIN ? hung_up(why) : -ECONNRESET;
	return fail(why, -EPROTO, "the other side is not stagefs, or the link garbles data (TLS: %s)",
		    gnutls_strerror(code));
}

int transport_handshake(struct transport *transport, bool *writing, char **why)
{
	if (transport->out < 0)
		return fail(why, -EMFILE, "too many open files; raise the limit with ulimit -n");
	if (transport->setup_error)
		return fail(why, -EIO, "cannot set up TLS: %s", gnutls_strerror(transport->setup_error));
	int code = transport->tls ? gnutls_handshake(transport->session) : 0;
	if (!code)
		return 0;
	if (transport->wrong_key)
		return fail(why, -EKEYREJECTED,
			    "the pump has another key than the invitation names; check the address, or get a "
			    "new invitation");
	*writing = gnutls_record_get_direction(transport->session);
	return tls_error(code, why);
}

ssize_t transport_read(struct transport *transport, void *into, size_t size, char **why)
{
	if (transport->tls) {
		ssize_t got = gnutls_record_recv(transport->session, into, size);
		return got > 0 ? got : tls_error((int)got, why);
	}
	ssize_t got = read(transport->in, into, size);
	return got > 0 ? got : got ? system_error(why) : hung_up(why);
}

ssize_t transport_write(struct transport *transport, const void *data, size_t size, char **why)
{
	if (transport->tls) {
		ssize_t put = gnutls_record_send(transport->session, data, size);
		return put > 0 ? put : tls_error((int)put, why);
	}
	ssize_t put = write(transport->out, data, size);
	return put > 0 ? put : system_error(why);
}

void transport_limit_queue(struct transport *transport, int bytes)
{
	if (transport->tls && bytes != transport->queue_limit)
		setsockopt(transport->out, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &bytes, sizeof bytes);
	transport->queue_limit = bytes;
}

bool transport_has_bbr(const struct transport *transport)
{
	return transport->tls ? transport->has_bbr : congestion_default_is_bbr();
}
