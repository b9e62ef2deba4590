/* The requests that wait for the pump's reply, by tag. */
#include "client-proxy/link/internal.h"

struct link_request {
	reply_fn reply;
	void *context;
	bool urgent;
	int64_t last_activity;
};

static void set_urgent(struct link *link, unsigned urgent)
{
	if (!urgent != !link->urgent)
		tunnel_set_waiting(dial_tunnel(link->dial), urgent);
	link->urgent = urgent;
}

GByteArray *link_request(struct link *link, uint8_t type, enum lane lane, reply_fn reply, void *context)
{
	struct link_request *request = g_new(struct link_request, 1);
	*request = (struct link_request){reply, context, lane == LANE_URGENT, clock_now()};
	link->last_tag = link->last_tag % UINT32_MAX + 1;
	g_hash_table_insert(link->requests, GUINT_TO_POINTER(link->last_tag), request);
	set_urgent(link, link->urgent + request->urgent);
	return tunnel_message(type, link->last_tag);
}

void link_take_reply(struct link *link, uint32_t tag, struct reader *body)
{
	struct link_request *request = g_hash_table_lookup(link->requests, GUINT_TO_POINTER(tag));
	wire_require(body, request);
	if (!request)
		return;
	g_hash_table_steal(link->requests, GUINT_TO_POINTER(tag));
	if (request->reply(request->context, body)) {
		request->last_activity = clock_now();
		g_hash_table_insert(link->requests, GUINT_TO_POINTER(tag), request);
		return;
	}
	set_urgent(link, link->urgent - request->urgent);
	g_free(request);
}

void link_fail_requests(struct link *link)
{
	GList *requests = g_hash_table_get_values(link->requests);
	g_hash_table_steal_all(link->requests);
	link->urgent = 0;
	for (GList *each = requests; each; each = each->next) {
		struct link_request *request = each->data;
		request->reply(request->context, NULL);
	}
	g_list_free_full(requests, g_free);
}

int64_t link_requests_oldest(const struct link *link)
{
	int64_t oldest = INT64_MAX;
	GHashTableIter each;
	struct link_request *request;
	for (g_hash_table_iter_init(&each, link->requests);
	     g_hash_table_iter_next(&each, NULL, (void **)&request);)
		oldest = MIN(oldest, request->last_activity);
	return oldest;
}
