#include "client-proxy/surrogates/orders.h"

#include "common/base/units.h"

/* Enough to fill a long, fast link with parts of any size. Urgent orders may take as much again. */
#define WINDOW_BYTES (24 * MIB)
enum { WINDOW_ORDERS = ORDERS_MAX / 2, MESSAGE_FULL = 64 * 1024 };

/* A lease that the pump has been told of. */
struct told {
	uint64_t lease, cost;
	bool discovered, retired;
};

struct orders {
	struct loop *loop;
	struct link *link;
	ticket_fn ended;
	void *context;
	GHashTable *errands; /* by tag */
	GArray *told;
	uint64_t last_tag, bytes, rate;
	GByteArray *unsent;
	uint8_t unsent_type;
	struct timer flush;
};

static struct told *told_of(const struct orders *orders, uint64_t lease)
{
	for (guint i = 0; i < orders->told->len; i++)
		if (g_array_index(orders->told, struct told, i).lease == lease)
			return &g_array_index(orders->told, struct told, i);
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
	return link_is_up(orders->link) && g_hash_table_size(orders->errands) < windows * WINDOW_ORDERS &&
	       orders->bytes < windows * WINDOW_BYTES;
}

static struct told *introduce(struct orders *orders, const struct surrogate *surrogate)
{
	struct told *told = told_of(orders, surrogate->lease);
	if (told && told->discovered == surrogate->discovered)
		return told;
	if (told) {
		wire_put_u64(compose(orders, MSG_RETIRE), told->lease);
	} else {
		g_array_append_vals(orders->told, &(struct told){.lease = surrogate->lease}, 1);
		told = told_of(orders, surrogate->lease);
	}
	told->discovered = surrogate->discovered;
	struct target target = {
		.lease = surrogate->lease, .discovered = told->discovered, .url = surrogate->url};
	memcpy(target.id, surrogate->session.id, sizeof target.id);
	memcpy(target.key, surrogate->session.key, sizeof target.key);
	target_put(compose(orders, MSG_TARGET), &target);
	return told;
}

const struct sent_order *orders_place(struct orders *orders, struct surrogate *surrogate, struct order *order,
				      uint64_t ino, uint64_t cost)
{
	introduce(orders, surrogate)->cost += cost;
	order->tag = ++orders->last_tag;
	order->lease = surrogate->lease;
	order_put(compose(orders, MSG_STAGE), order);
	struct sent_order *errand = g_new(struct sent_order, 1);
	*errand = (struct sent_order){order->tag,  order->lease, ino,  order->version,
				      order->size, order->part,	 cost, false};
	g_hash_table_insert(orders->errands, &errand->tag, errand);
	orders->bytes += part_bytes(order->size, order->part);
	return errand;
}

void orders_cancel(struct orders *orders, const struct sent_order *errand)
{
	struct sent_order *own = g_hash_table_lookup(orders->errands, &errand->tag);
	own->cancelled = true;
	if (link_is_up(orders->link))
		wire_put_u64(compose(orders, MSG_CANCEL), own->tag);
}

uint64_t orders_cost(const struct orders *orders, uint64_t lease)
{
	const struct told *told = told_of(orders, lease);
	return told ? told->cost : 0;
}

static void end_order(struct orders *orders, struct sent_order *errand, const struct ticket *ticket)
{
	told_of(orders, errand->lease)->cost -= errand->cost;
	orders->bytes -= part_bytes(errand->size, errand->part);
	orders->ended(orders->context, errand, ticket);
	g_hash_table_remove(orders->errands, &errand->tag);
}

void orders_take_tickets(struct orders *orders, struct reader *body)
{
	while (wire_more(body)) {
		struct ticket ticket;
		ticket_get(body, &ticket);
		struct sent_order *errand = g_hash_table_lookup(orders->errands, &ticket.tag);
		wire_require(body, errand && (ticket.outcome != TICKET_GOOD ||
					      ticket.count == part_chunks(errand->size, errand->part)));
		if (errand && !body->failed)
			end_order(orders, errand, &ticket);
	}
}

void orders_review(struct orders *orders, const GPtrArray *surrogates, uint64_t rate)
{
	if (!link_is_up(orders->link))
		return;
	if (rate != orders->rate)
		wire_put_u64(compose(orders, MSG_RATE), rate);
	orders->rate = rate;
	for (guint i = orders->told->len; i-- > 0;) {
		struct told *told = &g_array_index(orders->told, struct told, i);
		if (!told->retired && !surrogate_with_lease(surrogates, told->lease)) {
			wire_put_u64(compose(orders, MSG_RETIRE), told->lease);
			told->retired = true;
		}
		if (told->retired && !told->cost)
			g_array_remove_index(orders->told, i);
	}
}

void orders_link_lost(struct orders *orders)
{
	static const struct ticket cancelled = {.outcome = TICKET_CANCELLED};
	GList *errands = g_hash_table_get_values(orders->errands);
	for (GList *each = errands; each; each = each->next)
		end_order(orders, each->data, &cancelled);
	g_list_free(errands);
	g_array_set_size(orders->told, 0);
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
		.errands = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free),
		.told = g_array_new(FALSE, FALSE, sizeof(struct told)),
	};
	return orders;
}

void orders_free(struct orders *orders)
{
	timer_stop(&orders->flush);
	g_clear_pointer(&orders->unsent, g_byte_array_unref);
	g_hash_table_unref(orders->errands);
	g_array_unref(orders->told);
	g_free(orders);
}
