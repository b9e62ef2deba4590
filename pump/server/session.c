#include "pump/server/session.h"

#include <string.h>

#include "common/base/log.h"
#include "pump/base/counters.h"
#include "pump/requests/reads.h"
#include "pump/requests/small_requests.h"
#include "pump/server/hello.h"
#include "pump/staging/stager.h"

#define HELLO_DEADLINE (15 * SECOND)
#define STREAMS_HELLO_DEADLINE MINUTE

/* Time for the client to read a refusal. Closing first could reset the connection. */
#define REFUSAL_LINGER SECOND

enum { EARLY_MAX = 256 * 1024 };

struct session {
	struct services *services;
	struct session_owner owner;
	char *address; /* NULL over streams */
	struct tunnel *tunnel;
	struct peer *peer;
	struct timer deadline;
	unsigned references; /* from the tunnel, the admission and the applier */
	enum { AWAITING_HELLO, ADMITTING, SERVING } phase;
	uint8_t key[PUBLIC_KEY_SIZE];
	struct hello hello;
	GByteArray *early; /* u8 type, u32 tag, bytes body... that came before the welcome */
	uint64_t device;

	struct applier *applier;
	struct reads *reads;
	struct small_requests *small_requests;
	struct stager *stager;
};

struct admission {
	struct session *session;
	struct paired_device device;
	int error;
	char *why;
};

static void release(void *context)
{
	struct session *session = context;
	if (--session->references)
		return;
	if (session->device)
		services_sweep_later(session->services);
	session->owner.gone(session->owner.context, session);
	g_clear_pointer(&session->hello.held, g_array_unref);
	g_byte_array_unref(session->early);
	peer_unref(session->peer);
	g_free(session->address);
	g_free(session);
}

static void stop_serving(struct session *session)
{
	peer_close(session->peer);
	if (session->applier)
		applier_free(g_steal_pointer(&session->applier), release, session);
	if (!session->reads)
		return;
	g_clear_pointer(&session->reads, reads_free);
	if (session->hello.is_extra)
		return;
	g_clear_pointer(&session->small_requests, small_requests_free);
	g_clear_pointer(&session->stager, stager_free);
	if (session->services->standing)
		standing_leave(session->services->standing, session->device, session->peer);
	lists_wake(session->services->lists);
	counter_add(COUNT_SESSIONS, -1);
	if (session->address)
		log_line("%s has disconnected", session->hello.name);
}

void session_hang_up(struct session *session)
{
	if (!session->tunnel)
		return;
	stop_serving(session);
	timer_stop(&session->deadline);
	g_clear_pointer(&session->tunnel, tunnel_free);
	loop_post(session->services->loop, release, session);
}

static void on_deadline(void *session)
{
	session_hang_up(session);
}

static void on_refused(void *context)
{
	struct session *session = context;
	stop_serving(session);
	timer_start(&session->deadline, session->services->loop, REFUSAL_LINGER, on_deadline, session);
}

void session_refuse(struct session *session, enum refusal refusal, const char *reason)
{
	peer_refuse(session->peer, refusal, reason);
}

static bool handle_list(struct session *session, G_GNUC_UNUSED uint8_t type, uint32_t tag,
			struct reader *body)
{
	bool background = true,
	     valid = lists_submit(session->services->lists, session->peer, tag, body, &background);
	if (!background)
		stager_yield(session->stager);
	return valid;
}

static bool handle_read(struct session *session, uint8_t type, uint32_t tag, struct reader *body)
{
	bool background = true, valid = reads_submit(session->reads, type, tag, body, &background);
	if (!background && session->stager)
		stager_yield(session->stager);
	services_sweep_later(session->services);
	return valid;
}

static bool handle_change(struct session *session, uint8_t type, uint32_t tag, struct reader *body)
{
	if (type == MSG_CHANGE || type == MSG_CHANGE_DATA || type == MSG_CHANGE_COPY)
		stager_yield(session->stager);
	return applier_submit(session->applier, type, tag, body);
}

static bool handle_small_request(struct session *session, uint8_t type, uint32_t tag, struct reader *body)
{
	return small_requests_submit(session->small_requests, type, tag, body);
}

static bool (*const handlers[])(struct session *session, uint8_t type, uint32_t tag, struct reader *body) = {
	[MSG_LIST] = handle_list,
	[MSG_READ] = handle_read,
	[MSG_HOLD] = handle_change,
	[MSG_LOCK] = handle_change,
	[MSG_RELEASE] = handle_change,
	[MSG_CHANGE_DATA] = handle_change,
	[MSG_CHANGE_COPY] = handle_change,
	[MSG_KEEP_BASE] = handle_change,
	[MSG_CHANGE] = handle_change,
	[MSG_FORGET] = handle_change,
	[MSG_STATFS] = handle_small_request,
	[MSG_HISTORY_PUT] = handle_small_request,
	[MSG_HISTORY_GET] = handle_small_request,
	[MSG_XATTRS] = handle_small_request,
	[MSG_QUERY] = handle_read,
};

static void refuse_message(struct session *session, uint8_t type)
{
	g_autofree char *reason = g_strdup_printf(
		"the pump got a message (type %u) that is malformed, out of turn or past a limit", type);
	if (session->device)
		log_line("dropping %s: %s", session->hello.name, reason);
	session_refuse(session, REFUSED_FOR_NOW, reason);
}

static bool handle(struct session *session, uint8_t type, uint32_t tag, struct reader *body)
{
	if (session->hello.is_extra && type != MSG_READ)
		return false;
	if (type >= MSG_STAGING_FIRST && type <= MSG_STAGING_LAST)
		return stager_submit(session->stager, type, body);
	if (type >= MSG_STANDING_FIRST && type <= MSG_STANDING_LAST)
		return session->hello.features & FEATURE_STANDING &&
		       standing_submit(session->services->standing, session->device, type, body);
	return type < G_N_ELEMENTS(handlers) && handlers[type] && handlers[type](session, type, tag, body);
}

static void dispatch(struct session *session, uint8_t type, uint32_t tag, struct reader *body)
{
	if (!handle(session, type, tag, body))
		refuse_message(session, type);
}

static void send_for_stager(void *peer, enum lane lane, GByteArray *message)
{
	peer_send(peer, lane, message);
}

static void start_serving(struct session *session)
{
	struct services *services = session->services;
	session->phase = SERVING;
	session->reads = reads_new(services->readers, services->export, services->fd_cache, session->peer,
				   session->device);
}

static void on_ready(void *context, const struct resume_state *resume)
{
	struct session *session = context;
	struct services *services = session->services;
	if (session_is_over(session))
		return;
	hello_send_welcome(services, session->peer, session->device, &session->hello, resume);
	start_serving(session);
	session->small_requests = small_requests_new(services->readers, services->state_worker,
						     services->export, session->peer, session->device);
	struct stager_host stager_host = services_stager_host(services);
	stager_host.send = send_for_stager;
	stager_host.session = session->peer;
	session->stager = stager_new(&stager_host);
	if (session->hello.features & FEATURE_STANDING)
		standing_arrive(services->standing, session->device, session->peer);
	else if (services->standing) /* that client would take the pump's blobs for leaks */
		standing_end(services->standing, session->device);
	counter_add(COUNT_SESSIONS, 1);
	if (resume->interrupted->len) /* their volume may have come back since the applier looked */
		session_send_volumes(session);
	if (session->address)
		log_line("%s has connected from %s", session->hello.name, session->address);
	for (struct reader in = wire_reader(session->early->data, session->early->len);
	     wire_more(&in) && !session_is_over(session);) {
		size_t size;
		uint8_t type = wire_get_u8(&in);
		uint32_t tag = wire_get_u32(&in);
		const uint8_t *bytes = wire_get_bytes(&in, EARLY_MAX, &size);
		struct reader body = wire_reader(bytes, size);
		dispatch(session, type, tag, &body);
	}
}

static void on_recovered(void *context)
{
	struct session *session = context;
	hello_send_volumes(session->services->export, session->peer, &session->hello);
}

static void admit(struct session *session, uint64_t device)
{
	session->device = device;
	session->owner.admitted(session->owner.context, session);
	if (session_is_over(session))
		return;
	timer_stop(&session->deadline);
	if (session->hello.is_extra) {
		peer_send(session->peer, LANE_NAMES, tunnel_message(MSG_WELCOME, 0));
		start_serving(session);
		return;
	}
	struct applier_host host = services_applier_host(session->services);
	host.lacks_volumes_feature = !(session->hello.features & FEATURE_VOLUMES);
	session->references++;
	session->applier = applier_new(&host, session->peer, device, g_steal_pointer(&session->hello.held),
				       on_ready, on_recovered, session);
}

static void check_pairing(void *context)
{
	struct admission *admission = context;
	const struct session *session = admission->session;
	const struct hello *hello = &session->hello;
	admission->error =
		pairing_admit(session->services->state, session->key, hello->has_token ? hello->token : NULL,
			      hello->name, clock_wall(), &admission->device, &admission->why);
}

static void pairing_checked(void *context)
{
	g_autofree struct admission *admission = context;
	g_autofree char *why = admission->why;
	struct session *session = admission->session;
	if (admission->error) {
		log_line("refused a device at %s: %.*s", session->address, (int)strcspn(why, ";"), why);
		session_refuse(session, admission->error == -EKEYREJECTED ? REFUSED_DEVICE : REFUSED_FOR_NOW,
			       why);
	} else if (!session_is_over(session)) {
		g_strlcpy(session->hello.name, admission->device.name, sizeof session->hello.name);
		admit(session, pairing_device_id(session->key));
	}
	release(session);
}

static void on_hello(struct session *session, struct reader *body)
{
	session->phase = ADMITTING;
	int error = hello_parse(body, &session->hello);
	session->hello.has_bbr = tunnel_has_bbr(session->tunnel);
	if (!session->services->standing)
		session->hello.features &= ~(uint64_t)FEATURE_STANDING;
	if (error == -EPROTONOSUPPORT) {
		session_refuse(session, REFUSED_VERSION,
			       "the pump, stagefs " STAGEFS_VERSION
			       ", speaks another version of the protocol; upgrade the older of the two");
	} else if (error) {
		refuse_message(session, MSG_HELLO);
	} else if (!session->address) {
		/* Longer than a key, so that no name can hash to the id of a paired device. */
		g_autofree char *label =
			g_strdup_printf("%-*s%s", PUBLIC_KEY_SIZE, "ssh", session->hello.name);
		admit(session, hash_bytes(label, strlen(label)));
	} else {
		struct admission *admission = g_new0(struct admission, 1);
		admission->session = session;
		session->references++;
		workers_run(session->services->state_worker, check_pairing, pairing_checked, admission);
	}
}

static void on_message(void *context, uint8_t type, uint32_t tag, struct reader *body)
{
	struct session *session = context;
	if (session_is_over(session))
		return;
	if (session->phase == SERVING) {
		dispatch(session, type, tag, body);
	} else if (session->phase == AWAITING_HELLO && type == MSG_HELLO) {
		on_hello(session, body);
	} else if (session->phase == ADMITTING && session->early->len + body->left < EARLY_MAX) {
		wire_put_u8(session->early, type);
		wire_put_u32(session->early, tag);
		wire_put_bytes(session->early, body->data, body->left);
	} else {
		refuse_message(session, type);
	}
}

static void on_opened(void *context, const uint8_t *peer_key)
{
	struct session *session = context;
	if (peer_key)
		memcpy(session->key, peer_key, sizeof session->key);
	else if (session->address)
		session_hang_up(session);
}

static void on_drained(void *context)
{
	struct session *session = context;
	if (!session->reads || session_is_over(session))
		return;
	peer_send_callbacks(session->peer);
	reads_wake(session->reads);
	lists_wake(session->services->lists);
}

static void on_closed(void *context, G_GNUC_UNUSED int error, const char *reason)
{
	log_debug("a connection has closed: %s", reason);
	session_hang_up(context);
}

static const struct tunnel_events tunnel_events = {on_opened, on_message, on_drained, on_closed};

static struct session *session_new(struct services *services, const struct session_owner *owner,
				   int64_t deadline)
{
	struct session *session = g_new(struct session, 1);
	*session = (struct session){
		.services = services, .owner = *owner, .references = 1, .early = g_byte_array_new()};
	timer_start(&session->deadline, services->loop, deadline, on_deadline, session);
	return session;
}

struct session *session_accept(struct services *services, const struct session_owner *owner,
			       const struct identity *identity, int socket, const char *address)
{
	struct session *session = session_new(services, owner, HELLO_DEADLINE);
	session->address = g_strdup(address);
	session->tunnel = tunnel_accept(services->loop, identity, socket, &tunnel_events, session);
	session->peer = peer_new(services->loop, session->tunnel, on_refused, session);
	return session;
}

struct session *session_over_streams(struct services *services, const struct session_owner *owner, int in,
				     int out)
{
	struct session *session = session_new(services, owner, STREAMS_HELLO_DEADLINE);
	session->tunnel = tunnel_over_streams(services->loop, in, out, &tunnel_events, session);
	session->peer = peer_new(services->loop, session->tunnel, on_refused, session);
	return session;
}

void session_send_callbacks(struct session *session)
{
	peer_send_callbacks(session->peer);
}

void session_send_volumes(struct session *session)
{
	if (session->phase == SERVING && session->applier)
		applier_recover(session->applier);
}

const char *session_address(const struct session *session)
{
	return session->address;
}

uint64_t session_device(const struct session *session)
{
	return session->device;
}

bool session_is_extra(const struct session *session)
{
	return session->hello.is_extra;
}

bool session_is_over(const struct session *session)
{
	return !peer_is_open(session->peer);
}

bool session_is_connected(const struct session *session)
{
	return session->tunnel;
}

bool session_has_key(const struct session *session, const uint8_t *key)
{
	return memcmp(session->key, key, sizeof session->key) == 0;
}
