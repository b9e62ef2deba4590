/* Greets the pump, and checks that its answer is about the right export. */
#include <string.h>

#include "client-proxy/link/internal.h"
#include "client-proxy/link/stored_exclusions.h"
#include "client-proxy/state/state.h"
#include "common/base/log.h"

GByteArray *link_make_hello(struct link *link, bool is_extra)
{
	GByteArray *hello = tunnel_message(MSG_HELLO, 0);
	wire_put_u32(hello, PROTOCOL_VERSION);
	wire_put_bytes(hello, link->source->invitation.token, link->source->ssh ? 0 : TOKEN_SIZE);
	/* Over ssh the name is all that tells this state folder from another on the same machine. */
	const uint8_t *key = identity_public_key(link->identity);
	g_autofree char *unique =
		g_strdup_printf("%.32s-%02x%02x%02x%02x", g_get_host_name(), key[0], key[1], key[2], key[3]);
	wire_put_string(hello,
			link->source->ssh ? (*link->device ? link->device : unique) : g_get_host_name());
	wire_put_u64(hello, state_get(link->db, "epoch"));
	wire_put_u64(hello, state_get(link->db, "cursor"));
	if (link->sender.put_held && !is_extra)
		link->sender.put_held(link->sender.context, hello);
	if (link->put_lock_holders && !is_extra)
		link->put_lock_holders(link->locks, hello);
	wire_put_u64(hello, HELLO_FEATURES_MARK);
	wire_put_u64(hello, FEATURES_KNOWN);
	if (is_extra)
		wire_put_u8(hello, HELLO_EXTRA);
	return hello;
}

struct export_identity link_stored_export(struct db *db)
{
	return (struct export_identity){state_get(db, "export place"), state_get(db, "export folder")};
}

void link_require_stored_export(struct link *link, const char *reason)
{
	link->wrong_export = g_strdup(reason);
}

/*
 * Returns a reason if the pump now serves a different folder from the one that unsent changes were made to.
 * A folder that was moved or restored still has its inode, its place or at least its name.
 */
static char *why_other_folder(const struct link *link, struct export_identity export, const char *name)
{
	struct export_identity stored = link_stored_export(link->db);
	g_autofree char *stored_name = state_get_text(link->db, "export name");
	if (!export.place || !stored.place || export.place == stored.place ||
	    export.folder == stored.folder || !stored_name || !strcmp(name, stored_name) ||
	    !link->sender.has_unsent || !link->sender.has_unsent(link->sender.context))
		return NULL;
	g_autofree char *now = printable(name), *before = printable(stored_name);
	return g_strdup_printf(
		"the pump serves '%s', but there are unsent changes to '%s'; serve that folder "
		"until they are sent",
		now, before);
}

/* Returns false, having dropped the link, if it is not the export that is required. */
static bool accept_export(struct link *link, struct export_identity export, const char *name)
{
	struct export_identity stored = link_stored_export(link->db);
	bool is_proven = export.place && !memcmp(&export, &stored, sizeof export);
	g_autofree char *objection = link->wrong_export && !is_proven ? g_strdup(link->wrong_export)
								      : why_other_folder(link, export, name);
	if (objection) {
		link->rejected = true;
		link_drop(link, objection);
		return false;
	}
	state_set_text(link->db, "export name", name);
	g_clear_pointer(&link->wrong_export, g_free);
	link->reached = export;
	return true;
}

void link_set_exclusions(struct link *link, struct exclusions *exclusions)
{
	exclusions_free(link->exclusions);
	link->exclusions = exclusions;
	stored_exclusions_save(link->db, exclusions);
}

void link_take_welcome(struct link *link, struct reader *body)
{
	wire_require(body, link->phase == GREETING && wire_get_u32(body) == PROTOCOL_VERSION);
	uint8_t flags = wire_get_u8(body);
	link->epoch = wire_get_u64(body);
	const char *device = wire_get_string(body, NAME_LENGTH_MAX);
	const char *export_name = wire_get_string(body, PATH_LENGTH_MAX);
	uint64_t change = wire_get_u64(body), bytes = wire_get_u64(body);
	uint64_t features = wire_more(body) ? wire_get_u64(body) & FEATURES_KNOWN : 0;
	struct export_identity export = {0};
	if (wire_more(body)) {
		export.place = wire_get_u64(body);
		export.folder = wire_get_u64(body);
	}
	if (body->failed || !accept_export(link, export, export_name))
		return;
	link->welcome = (struct welcome){flags & WELCOME_READ_ONLY,
					 flags & WELCOME_RESUMED,
					 flags & WELCOME_BBR,
					 change,
					 bytes,
					 features};
	g_free(link->device);
	link->device = g_strdup(device);
	state_set_text(link->db, "device", device);
	state_set(link->db, "read only", link->welcome.read_only);
	link_set_exclusions(link, NULL);
	if (!link->welcome.resumed)
		state_set(link->db, "epoch", 0);
	link->phase = CATCHING_UP;
}
