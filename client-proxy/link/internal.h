/* What link.c shares with handshake.c and requests.c. */
#pragma once

#include "client-proxy/link/extra_connections.h"
#include "client-proxy/link/link.h"
#include "common/base/observers.h"

struct link {
	struct loop *loop;
	struct db *db;
	const struct source *source;
	const struct identity *identity;
	struct dial *dial;
	struct extra_connections *extras; /* NULL unless they might help */
	enum { DOWN, DIALLING, GREETING, CATCHING_UP, UP } phase;
	bool offline, rejected, may_return, log_first, extra_login_refused;
	char *down_reason, *device;
	char *wrong_export; /* see link_require_stored_export; or NULL */
	struct welcome welcome;
	struct export_identity reached;
	struct exclusions *exclusions;
	uint64_t epoch, heartbeats;
	int64_t login_delay; /* 0 unless the last attempt was a refused ssh login */
	int64_t retry_delay, opened_at, used_at;
	struct timer retry, grace, watchdog;
	struct latency latency;
	struct bandwidth_meter bandwidth;

	GHashTable *requests; /* by tag */
	uint32_t last_tag;
	unsigned urgent;
	struct observers observers, waiters;
	struct link_sender sender;
	void (*put_lock_holders)(void *context, GByteArray *hello);
	void *locks;
	struct {
		void (*call)(void *context, struct reader *body);
		void *context;
	} handlers[256];
};

/* The handshake. A WELCOME that is malformed fails its reader, and one from the wrong export drops the link.
 */
GByteArray *link_make_hello(struct link *link, bool is_extra);
void link_take_welcome(struct link *link, struct reader *body);
void link_set_exclusions(struct link *link, struct exclusions *exclusions); /* takes them, and stores them */

/* Requests. A reply with an unknown tag fails its reader. */
void link_take_reply(struct link *link, uint32_t tag, struct reader *body);
void link_fail_requests(struct link *link);

/* When the request that has been silent the longest was last active; INT64_MAX if there is none. */
int64_t link_requests_oldest(const struct link *link);
