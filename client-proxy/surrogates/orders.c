#include "client-proxy/surrogates/orders.h"

#include "common/base/units.h"

/* Enough to fill a long, fast link with parts of any size. Urgent orders may take as much again. */
#define WINDOW_BYTES (24 * MIB)
enum {
	WINDOW_ORDERS = ORDERS_MAX / 2,
	BUCKET_WINDOW_ORDERS = ORDERS_MAX_WITH_BUCKETS / 2,
	MESSAGE_FULL = 64 * 1024
};

#define RECOUNT_AFTER (300 * MILLISECOND)

/* The pump keeps half of a capped rate for this long after the laptop's last order of its own. */
#define RATE_SHARED_FOR (2 * SECOND)

/* A lease that the pump knows from MSG_TARGET (`announced`), or that has orders in flight. */
struct known_target {
	uint64_t lease, cost;
	unsigned orders;
	bool announced, discovered;
	unsigned revision; /* of a bucket's credentials, as announced */
};

struct orders {
	struct loop *loop;
	struct link *link;
	ticket_fn ended;
	void *context;
	GHashTable *by_tag; /* by tag */
	GArray *targets;
	const GPtrArray *surrogates;
	struct local_stager *local_stager;
	unsigned local_orders;
	bool has_had_bucket, pump_has_had_bucket; /* the second only over this connection */
	uint64_t last_tag, bytes;
	uint64_t rate, pump_rate; /* the cap on all staging, and what the pump was last told */
	struct timer shared;	  /* runs while the rate stays shared with no local order in flight */
	bool is_rate_shared;
	GByteArray *unsent;
	uint8_t unsent_type;
	struct timer flush;
};

static const struct ticket LOST_WITH_LINK = {.outcome = TICKET_CANCELLED};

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
	bool repeats =
		type == MSG_STAGE || type == MSG_STAGE_CHUNKS || type == MSG_CANCEL || type == MSG_SEALED;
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
	unsigned all = g_hash_table_size(orders->by_tag), at_pump = all - orders->local_orders;
	return link_is_up(orders->link) && orders->bytes < windows * WINDOW_BYTES &&
	       all < windows * (orders->has_had_bucket ? BUCKET_WINDOW_ORDERS : WINDOW_ORDERS) &&
	       (orders->pump_has_had_bucket || at_pump < windows * WINDOW_ORDERS);
}

/* Gives the pump and the laptop half of the rate each while both are sealing. */
static void share_rate(struct orders *orders)
{
	uint64_t half = orders->rate - orders->rate / 2,
		 pump_rate = orders->is_rate_shared ? half : orders->rate;
	bool pump_is_busy = g_hash_table_size(orders->by_tag) > orders->local_orders;
	local_stager_set_rate(orders->local_stager, pump_is_busy ? half : orders->rate);
	if (!link_is_up(orders->link) || pump_rate == orders->pump_rate)
		return;
	wire_put_u64(compose(orders, MSG_RATE), pump_rate);
	orders->pump_rate = pump_rate;
}

static void stop_sharing_rate(void *context)
{
	struct orders *orders = context;
	orders->is_rate_shared = orders->local_orders;
	share_rate(orders);
}

/* Sends MSG_TARGET, unless the pump already has this lease as it is now. */
static void announce_target(struct orders *orders, struct known_target *known,
			    const struct surrogate *surrogate)
{
	unsigned revision = surrogate->bucket ? surrogate->bucket->revision : 0;
	if (known->announced && known->discovered == surrogate->discovered && known->revision == revision)
		return;
	if (known->announced)
		wire_put_u64(compose(orders, MSG_RETIRE), known->lease);
	known->announced = true;
	known->discovered = surrogate->discovered;
	known->revision = revision;
	orders->pump_has_had_bucket |= surrogate->bucket != NULL;
	struct target target;
	surrogate_target(surrogate, &target);
	target_put(compose(orders, MSG_TARGET), &target);
}

static void send_order(struct orders *orders, const struct order *order, const struct chunk_request *requests)
{
	bool by_chunk = link_has_feature(orders->link, FEATURE_DELTAS);
	GByteArray *message = compose(orders, by_chunk ? MSG_STAGE_CHUNKS : MSG_STAGE);
	order_put(message, order);
	if (by_chunk)
		chunk_requests_put(message, order, requests);
}

const struct sent_order *orders_place(struct orders *orders, const struct part_plan *plan,
				      struct order *order, uint64_t ino)
{
	link_note_use(orders->link);
	order->tag = ++orders->last_tag;
	order->lease = plan->surrogate->lease;
	if (!find_target(orders, order->lease))
		g_array_append_vals(orders->targets, &(struct known_target){.lease = order->lease}, 1);
	struct known_target *known = find_target(orders, order->lease);
	known->cost += plan->cost;
	known->orders++;
	struct sent_order *sent = g_new(struct sent_order, 1);
	*sent = (struct sent_order){order->tag,	    order->lease,   ino,
				    order->version, order->size,    order->part,
				    plan->cost,	    plan->is_local, .cancelled = false};
	g_hash_table_insert(orders->by_tag, &sent->tag, sent);
	orders->bytes += part_bytes(order->size, order->part);
	orders->has_had_bucket |= plan->surrogate->bucket != NULL;
	orders->local_orders += plan->is_local;
	orders->is_rate_shared |= plan->is_local;
	share_rate(orders);
	if (plan->is_local) {
		sent->id = order->id;
		sent->path = g_strdup(order->path);
		local_stager_add(orders->local_stager, order, ino, plan->requests);
	} else {
		announce_target(orders, known, plan->surrogate);
		send_order(orders, order, plan->requests);
	}
	return sent;
}

void orders_cancel(struct orders *orders, const struct sent_order *sent)
{
	struct sent_order *own = g_hash_table_lookup(orders->by_tag, &sent->tag);
	own->cancelled = true;
	if (own->is_local)
		local_stager_cancel(orders->local_stager, own->tag);
	else if (link_is_up(orders->link))
		wire_put_u64(compose(orders, MSG_CANCEL), own->tag);
}

bool orders_in_flight(const struct orders *orders, uint64_t lease)
{
	const struct known_target *known = find_target(orders, lease);
	return known && known->orders;
}

uint64_t orders_cost(const struct orders *orders, uint64_t lease)
{
	const struct known_target *known = find_target(orders, lease);
	return known ? known->cost : 0;
}

/* Updates the surrogate's health from the outcome of an order. */
static void record_outcome(struct orders *orders, const struct sent_order *sent, const struct ticket *ticket)
{
	struct surrogate *surrogate = surrogate_with_lease(orders->surrogates, sent->lease);
	if (!surrogate)
		return;
	surrogate_invalidate_terms(surrogate);
	if (ticket->outcome == TICKET_GOOD && ticket->count)
		surrogate_upload_succeeded(surrogate);
	else if (ticket->outcome == TICKET_UPLOAD_FAILED)
		surrogate_upload_failed(surrogate, g_strerror((int)ticket->error));
	/* Renew after the last order. The reply's count of blobs shows whether it holds what it should. */
	if (surrogate->bucket)
		bucket_note_ticket(surrogate->bucket, ticket == &LOST_WITH_LINK ? NULL : ticket);
	else if (!orders_in_flight(orders, sent->lease))
		surrogate_renew_within(surrogate, surrogate->paused ? 0 : RECOUNT_AFTER);
}

static void end_order(struct orders *orders, struct sent_order *sent, const struct ticket *ticket)
{
	struct known_target *known = find_target(orders, sent->lease);
	known->cost -= sent->cost;
	known->orders--;
	orders->bytes -= part_bytes(sent->size, sent->part);
	orders->local_orders -= sent->is_local;
	if (sent->is_local)
		timer_start(&orders->shared, orders->loop, RATE_SHARED_FOR, stop_sharing_rate, orders);
	record_outcome(orders, sent, ticket);
	orders->ended(orders->context, sent, ticket);
	g_hash_table_remove(orders->by_tag, &sent->tag);
}

/* Tells the pump what the laptop has sealed, so that other laptops can adopt it too. */
static void report_sealed(struct orders *orders, const struct sent_order *sent, const struct ticket *ticket)
{
	const struct surrogate *surrogate = surrogate_with_lease(orders->surrogates, sent->lease);
	if (!surrogate || surrogate->bucket || !link_is_up(orders->link) ||
	    !link_has_feature(orders->link, FEATURE_ADOPTION))
		return;
	GByteArray *message = compose(orders, MSG_SEALED);
	wire_put_raw(message, surrogate->session.id, sizeof surrogate->session.id);
	order_put(message, &(struct order){.path = sent->path,
					   .id = sent->id,
					   .version = sent->version,
					   .size = sent->size,
					   .part = sent->part});
	ticket_put(message, ticket);
	ticket_put_results(message, ticket);
}

static void on_local_ticket(void *context, const struct ticket *ticket)
{
	struct orders *orders = context;
	struct sent_order *sent = g_hash_table_lookup(orders->by_tag, &ticket->tag);
	if (ticket->outcome == TICKET_GOOD && ticket->count && !sent->cancelled)
		report_sealed(orders, sent, ticket);
	end_order(orders, sent, ticket);
}

static bool answers(const struct ticket *ticket, const struct sent_order *sent, bool by_chunk)
{
	if (ticket->outcome != TICKET_GOOD)
		return true;
	if (ticket->hole_parts)
		return ticket->hole_parts <= part_count(sent->size) - sent->part;
	return (by_chunk ? ticket->result_count : ticket->count) == part_chunks(sent->size, sent->part);
}

void orders_take_tickets(struct orders *orders, struct reader *body, bool by_chunk)
{
	while (wire_more(body)) {
		struct ticket ticket;
		ticket_get(body, &ticket);
		if (by_chunk)
			ticket_get_results(body, &ticket);
		struct sent_order *sent = g_hash_table_lookup(orders->by_tag, &ticket.tag);
		wire_require(body, sent && !sent->is_local && answers(&ticket, sent, by_chunk));
		if (sent && !body->failed)
			end_order(orders, sent, &ticket);
	}
}

void orders_review(struct orders *orders, uint64_t rate)
{
	local_stager_review(orders->local_stager);
	orders->rate = rate;
	share_rate(orders);
	for (guint i = orders->targets->len; i-- > 0;) {
		struct known_target *known = &g_array_index(orders->targets, struct known_target, i);
		if (known->announced && !surrogate_with_lease(orders->surrogates, known->lease)) {
			wire_put_u64(compose(orders, MSG_RETIRE), known->lease);
			known->announced = false;
		}
		if (!known->announced && !known->orders)
			g_array_remove_index(orders->targets, i);
	}
}

void orders_link_lost(struct orders *orders)
{
	GList *all = g_hash_table_get_values(orders->by_tag);
	for (GList *each = all; each; each = each->next)
		if (!((struct sent_order *)each->data)->is_local)
			end_order(orders, each->data, &LOST_WITH_LINK);
	g_list_free(all);
	for (guint i = 0; i < orders->targets->len; i++)
		g_array_index(orders->targets, struct known_target, i).announced = false;
	g_clear_pointer(&orders->unsent, g_byte_array_unref);
	orders->pump_rate = 0;
	orders->pump_has_had_bucket = false;
}

static void free_order(void *sent)
{
	g_free(((struct sent_order *)sent)->path);
	g_free(sent);
}

struct orders *orders_new(const struct pool_parts *parts, const GPtrArray *surrogates,
			  const struct local_chunks *local_chunks, ticket_fn ended, void *context)
{
	struct orders *orders = g_new(struct orders, 1);
	*orders = (struct orders){
		.loop = parts->loop,
		.link = parts->link,
		.ended = ended,
		.context = context,
		.by_tag = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_order),
		.targets = g_array_new(FALSE, FALSE, sizeof(struct known_target)),
		.surrogates = surrogates,
		.local_stager = local_stager_new(&(struct local_stager_parts){
			parts->loop, parts->workers, surrogates, local_chunks, on_local_ticket, orders}),
	};
	return orders;
}

void orders_free(struct orders *orders)
{
	local_stager_free(orders->local_stager);
	timer_stop(&orders->shared);
	timer_stop(&orders->flush);
	g_clear_pointer(&orders->unsent, g_byte_array_unref);
	g_hash_table_unref(orders->by_tag);
	g_array_unref(orders->targets);
	g_free(orders);
}
