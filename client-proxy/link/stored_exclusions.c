#include "client-proxy/link/stored_exclusions.h"

#include "client-proxy/state/state.h"

/* The value is the body of MSG_EXCLUSIONS, in base64. */
#define KEY "exclusions"

struct exclusions *stored_exclusions_load(struct db *db)
{
	g_autofree char *text = state_get_text(db, KEY);
	size_t size = 0;
	g_autofree uint8_t *body = g_base64_decode(text ? text : "", &size);
	struct reader in = wire_reader(body, size);
	return exclusions_get(&in);
}

void stored_exclusions_save(struct db *db, const struct exclusions *exclusions)
{
	g_autoptr(GByteArray) body = g_byte_array_new();
	exclusions_put(body, exclusions);
	g_autofree char *text = g_base64_encode(body->data, body->len);
	state_set_text(db, KEY, text);
}
