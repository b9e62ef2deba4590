#include "client-proxy/surrogates/orders.h"

#include "common/base/units.h"

/* Enough to fill a long, fast link with parts of any size. Urgent orders may take as much again. */
#define WINDOW_BYTES (24 * MIB)
enum { WINDOW_ORDERS = ORDERS_MAX / 2, MESSAGE_FULL = 64 * 1024 };

/* A lease that the pump knows from MSG_TARGET, and the cost of the orders in flight under it. */
struct known_target {
	uint64_t lease, cost;
	bool discovered, retired;
};

struct orders {
	struct loop *loop;
	struct link *link;
	ticket_fn ended;
	void *context;
	GHashTable *by_tag; /* by tag */
	GArray *targets;
	uint64_t last_tag, bytes, rate;
	GByteArray *unsent;
	uint8_t unsent_type;
	struct timer flush;
};

static struct known_target *find_target(const struct orders *orders, uint64_t lease)
{
	for (guint i = 0; i < orders->targets->len; i++)
		if (g_array_index(orders->targets, struct known_target, i).lease == lease)
			return &g_array_index(orders->targets, struct known_target, i);
	return NULL;
}

/* Everything goes on one lane, so that the pump hears it in this order. */
static void flush(void *context)
{
	struct orders *orders = context;
	if (orders->unsent && link_is_up(orders->link))
		link_send(orders->link, LANE_NAMES, tunnel_compress(g_steal_pointer(&orders->unsent)));
}

/* Returns the message to append a record to. Orders and cancellations of one turn share messages. */
static GByteArray *compose(struct orders *orders, uint8_t type)
{
	bool repeats = type == MSG_STAGE || type == MSG_CANCEL;
	if (orders->unsent && (!repeats || type != orders->unsent_type || orders->unsent->len > MESSAGE_FULL))
		flush(orders);
	if (!orders->unsent)
		orders->unsent = tunnel_message(type, 0);
	orders->unsent_type = type;
	timer_within(&orders->flush, orders->loop, 0, flush, orders);
	return orders->unsent;
}

bool orders_may_place(const struct orders *orders, bool urgent)
{
	unsigned windows = urgent ? 2 : 1;
	return link_is_up(orders->link) && g_hash_table_size(orders->by_tag) < windows * WINDOW_ORDERS &&
	       orders->bytes < windows * WINDOW_BYTES;
}

/* Sends MSG_TARGET, unless the pump already has this lease with the same `discovered` flag. */
static struct known_target *announce_target(struct orders *orders, const struct surrogate *surrogate)
{
	struct known_target *known = find_target(orders, surrogate->lease);
	if (known && known->discovered == surrogate->discovered)
		return known;
	if (known) {
		wire_put_u64(compose(orders, MSG_RETIRE), known->lease);
	} else {
		g_array_append_vals(orders->targets, &(struct known_target){.lease = surrogate->lease}, 1);
		known = find_target(orders, surrogate->lease);
	}
	known->discovered = surrogate->discovered;
	struct target target = {
		.lease = surrogate->lease, .discovered = known->discovered, .url = surrogate->url};
	memcpy(target.id, surrogate->session.id, sizeof target.id);
	memcpy(target.key, surrogate->session.key, sizeof target.key);
	target_put(compose(orders, MSG_TARGET), &target);
	return known;
}

const struct sent_order *orders_place(struct orders *orders, struct surrogate *surrogate, struct order *order,
				      uint64_t ino, uint64_t cost)
{
	announce_target(orders, surrogate)->cost += cost;
	order->tag = ++orders->last_tag;
	order->lease = surrogate->lease;
	order_put(compose(orders, MSG_STAGE), order);
	struct sent_order *sent = g_new(struct sent_order, 1);
	*sent = (struct sent_order){order->tag,	 order->lease, ino,  order->version,
				    order->size, order->part,  cost, false};
	g_hash_table_insert(orders->by_tag, &sent->tag, sent);
	orders->bytes += part_bytes(order->size, order->part);
	return sent;
}

void orders_cancel(struct orders *orders, const struct sent_order *sent)
{
	struct sent_order *own = g_hash_table_lookup(orders->by_tag, &sent->tag);
	own->cancelled = true;
	if (link_is_up(orders->link))
		wire_put_u64(compose(orders, MSG_CANCEL), own->tag);
}

uint64_t orders_cost(const struct orders *orders, uint64_t lease)
{
	const struct known_target *known = find_target(orders, lease);
	return known ? known->cost : 0;
}

static void end_order(struct orders *orders, struct sent_order *sent, const struct ticket *ticket)
{
	find_target(orders, sent->lease)->cost -= sent->cost;
	orders->bytes -= part_bytes(sent->size, sent->part);
	orders->ended(orders->context, sent, ticket);
	g_hash_table_remove(orders->by_tag, &sent->tag);
}

void orders_take_tickets(struct orders *orders, struct reader *body)
{
	while (wire_more(body)) {
		struct ticket ticket;
		ticket_get(body, &ticket);
		struct sent_order *sent = g_hash_table_lookup(orders->by_tag, &ticket.tag);
		wire_require(body, sent && (ticket.outcome != TICKET_GOOD ||
					    ticket.count == part_chunks(sent->size, sent->part)));
		if (sent && !body->failed)
			end_order(orders, sent, &ticket);
	}
}

void orders_review(struct orders *orders, const GPtrArray *surrogates, uint64_t rate)
{
	if (!link_is_up(orders->link))
		return;
	if (rate != orders->rate)
		wire_put_u64(compose(orders, MSG_RATE), rate);
	orders->rate = rate;
	for (guint i = orders->targets->len; i-- > 0;) {
		struct known_target *known = &g_array_index(orders->targets, struct known_target, i);
		if (!known->retired && !surrogate_with_lease(surrogates, known->lease)) {
			wire_put_u64(compose(orders, MSG_RETIRE), known->lease);
			known->retired = true;
		}
		if (known->retired && !known->cost)
			g_array_remove_index(orders->targets, i);
	}
}

void orders_link_lost(struct orders *orders)
{
	static const struct ticket cancelled = {.outcome = TICKET_CANCELLED};
	GList *all = g_hash_table_get_values(orders->by_tag);
	for (GList *each = all; each; each = each->next)
		end_order(orders, each->data, &cancelled);
	g_list_free(all);
	g_array_set_size(orders->targets, 0);
	g_clear_pointer(&orders->unsent, g_byte_array_unref);
	orders->rate = 0;
}

struct orders *orders_new(struct loop *loop, struct link *link, ticket_fn ended, void *context)
{
	struct orders *orders = g_new(struct orders, 1);
	*orders = (struct orders){
		.loop = loop,
		.link = link,
		.ended = ended,
		.context = context,
		.by_tag = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free),
		.targets = g_array_new(FALSE, FALSE, sizeof(struct known_target)),
	};
	return orders;
}

void orders_free(struct orders *orders)
{
	timer_stop(&orders->flush);
	g_clear_pointer(&orders->unsent, g_byte_array_unref);
	g_hash_table_unref(orders->by_tag);
	g_array_unref(orders->targets);
	g_free(orders);
}
