/*
 * A client that speaks protocol.h through a real tunnel, one blocking step at a time. What its functions
 * return lives until the end of the test.
 */
#pragma once

#include "common/tunnel/tunnel.h"
#include "tests/unit/pump/desktop.h"

struct client {
	struct desktop *desktop;
	struct loop *loop;
	struct identity *identity;
	struct invitation invitation;
	struct tunnel *tunnel;
	pid_t process; /* over streams */
	bool opened, closed;
	GQueue inbox;
	GArray *callbacks; /* struct callback, all of this connection */
	guint callbacks_read;
	uint32_t version, last_tag;
	uint64_t epoch, cursor, last_change;
	uint64_t still_held; /* for the next HELLO */
	const char *wanted_name;

	/* From the pump's answer to HELLO. */
	uint8_t flags, refusal;
	const char *name, *reason;
	uint64_t partial_change, partial_bytes;
	GArray *remembered;
};

struct client *client_new(struct desktop *desktop, struct invitation invitation); /* not yet connected */
void client_free(struct client *client);

/* Starts the pump if need be, and connects a newly paired device. */
struct client *client_pair(struct desktop *desktop);

void client_dial(struct client *client);       /* as far as the handshake */
bool client_send_hello(struct client *client); /* false if it is refused */
bool client_connect(struct client *client);    /* both, after hanging up */
bool client_over_streams(struct client *client, const char *const *words);
void client_hang_up(struct client *client);

void client_send(struct client *client, GByteArray *message);
void client_spin(struct client *client); /* lets the tunnel work for a moment */

/* Takes the oldest message of this type, waiting for one. */
struct reader client_await(struct client *client, uint8_t type);
bool client_has(struct client *client, uint8_t type);
void client_await_refusal(struct client *client, enum refusal refusal, const char *words);

/*
 * Waits for the next matching callback, skipping others. A `name` of NULL matches any name. CALLBACK_ENTRY
 * matches CALLBACK_REWRITTEN too.
 */
struct callback client_await_callback(struct client *client, enum callback_kind kind, uint64_t folder,
				      const char *name);

struct listed {
	struct listing listing; /* as in its first record */
	uint64_t digest;
	size_t count, records;
	struct entry {
		const char *name;
		struct attr attr;
	} * entries;
	struct listed *next;
};

struct listed *client_list(struct client *client, const char *path, uint64_t id, uint64_t digest,
			   uint32_t budget);
struct attr listed_attr(const struct listed *listed, const char *name); /* id 0 if it is not there */
struct attr client_stat(struct client *client, const char *path);	/* lists each folder on the way */

struct data {
	uint32_t error;
	uint64_t version;
	size_t size;
	const char *bytes; /* with a NUL after them */
};

struct data client_read(struct client *client, const char *path, struct attr attr, uint64_t chunk,
			uint8_t flags);

struct outcome {
	uint8_t failure;
	uint32_t error;
	struct result result;
};

/* A change with a fresh id, which expects what is there now. `from` or `to` may be NULL. */
struct change client_plan(struct client *client, enum change_kind kind, const char *from, const char *to);
void client_send_data(struct client *client, uint64_t change, uint64_t sent_before, uint64_t offset,
		      const void *data, size_t size);
/* Sends a CHANGE_COPY with the size and the digest of `text`. */
void client_send_copy(struct client *client, struct change_copy copy, const char *text);
void client_send_change(struct client *client, const struct change *change);
bool client_has_outcome(struct client *client, uint64_t change);
struct outcome client_await_outcome(struct client *client, uint64_t change); /* durable, or failed */

/* Sends the change with `text`, which may be NULL, as the whole new content, and waits for it. */
struct outcome client_change(struct client *client, struct change change, const char *text);
