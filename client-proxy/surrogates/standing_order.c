#include "client-proxy/surrogates/standing_order.h"

#include <sodium.h>

#include "client-proxy/surrogates/collection.h"
#include "client-proxy/surrogates/told_parts.h"
#include "common/base/log.h"
#include "common/proto/standing_protocol.h"

#define TELL_AFTER SECOND		  /* to gather changes */
#define BUSY_WITHIN (100 * MILLISECOND)	  /* a program that used the link this recently is still at work */
#define REPORT_WITHIN (500 * MILLISECOND) /* how long misses wait for the pump's tickets */
enum { DEFERRALS_MAX = 5 };

/* What lasts for one connection. */
struct standing_link {
	bool has_report;
	bool pump_has_order, is_refused;
	uint64_t roles_hash;	       /* of the roles that the pump has */
	GByteArray *terms;	       /* as last sent */
	struct collection *collection; /* from the link's coming up until all is collected */
	GArray *worked;		       /* the leases that the report named */
	bool owes_collected;

	bool is_telling;     /* a MSG_STANDING_PARTS is under way */
	uint64_t telling_id; /* of the order that it was for */
	unsigned deferrals;  /* of the next message, for the sake of a program at work */
	bool must_flush;     /* the next message goes at once, even if it is empty */
	bool is_flushing;    /* the one under way is the last that must_flush asked for */
};

struct standing_order {
	struct standing_parts parts;
	struct loop *loop;
	struct db *db;
	struct link *link;
	uint64_t id; /* 0 while there is no order */
	GByteArray *roles;
	uint64_t roles_hash;
	GByteArray *fill; /* a MSG_STANDING_FILL that waits to be sent */
	struct standing_link now;
	struct timer tell, report_due;
};

static void tell(void *context);

static bool is_possible(const struct standing_order *order)
{
	return link_is_up(order->link) && link_has_feature(order->link, FEATURE_STANDING) &&
	       !order->now.is_refused;
}

static void set_id(struct standing_order *order, uint64_t id)
{
	order->id = id;
	order->now.roles_hash = 0;
	told_parts_reset(order->db, id);
}

static void flush_soon(struct standing_order *order)
{
	order->now.must_flush = true;
	timer_within(&order->tell, order->loop, 0, tell, order);
}

static void mark_surrogates(const struct standing_order *order)
{
	bool is_left = order->id && (!order->now.has_report || order->now.collection);
	for (guint i = 0; i < order->parts.surrogates->len; i++)
		((struct surrogate *)order->parts.surrogates->pdata[i])->left_to_pump = is_left;
}

/* Blobs that were queued for unstaging may be in the pump's tickets. The list will show which are left over.
 */
static void note_worked(struct standing_order *order, struct surrogate *surrogate)
{
	if (!surrogate || !surrogate->lease)
		return;
	surrogate->pump_worked = true;
	tickets_forget_unwanted(order->parts.tickets, surrogate->lease);
}

/* Call when the pump no longer has our order. Nobody can say what it did while it had. */
static void give_up_order(struct standing_order *order)
{
	g_clear_pointer(&order->now.collection, collection_free);
	for (guint i = 0; order->id && i < order->parts.surrogates->len; i++)
		note_worked(order, order->parts.surrogates->pdata[i]);
	if (order->id)
		set_id(order, 0);
}

static void end_collection(struct standing_order *order)
{
	const GArray *worked = order->now.worked;
	g_clear_pointer(&order->now.collection, collection_free);
	for (guint i = 0; i < worked->len; i++)
		note_worked(order, surrogate_with_lease(order->parts.surrogates,
							g_array_index(worked, uint64_t, i)));
	order->now.owes_collected = worked->len;
	if (worked->len)
		flush_soon(order);
}

/*
 * New files go to the surrogates that the laptop fills, or to all if none of those is in reach. Only the ones
 * that it fills are near, and so may lie behind its link.
 */
static void list_leases(const struct standing_order *order, struct standing_terms *terms)
{
	bool any_counted = false, over_link = settings_values(order->parts.pool->settings)->staging_over_link;
	for (guint i = 0; i < order->parts.surrogates->len && terms->lease_count < STANDING_LEASES_MAX; i++) {
		const struct surrogate *surrogate = order->parts.surrogates->pdata[i];
		if (!surrogate->lease)
			continue;
		struct standing_lease *lease = &terms->leases[terms->lease_count++];
		surrogate_target(surrogate, &lease->target);
		lease->takes_new = tickets_usage(order->parts.tickets, surrogate->lease).counted;
		lease->is_paused = lease->takes_new && !over_link;
		lease->may_adopt = surrogate_may_adopt(surrogate);
		any_counted |= lease->takes_new;
	}
	for (uint32_t i = 0; !any_counted && i < terms->lease_count; i++)
		terms->leases[i].takes_new = true;
}

/* A rule that pauses staging describes where the laptop is now, so it does not bind the pump. */
static uint8_t flags_of(const struct values *values)
{
	const char *const *policies = (const char *const *)values->predict_policies;
	return (values->staging_allowed ? STANDING_ENABLED : 0) |
	       (g_strv_contains(policies, "hoard") ? STANDING_BY_ROLES : 0) |
	       (g_strv_contains(policies, "recent") ? STANDING_BY_RECENT : 0);
}

static void send_body(struct standing_order *order, uint8_t type, const GByteArray *body)
{
	GByteArray *message = tunnel_message(type, 0);
	if (body->len)
		wire_put_raw(message, body->data, body->len);
	link_send(order->link, LANE_NAMES, tunnel_compress(message));
	flush_soon(order);
}

/* Begins, changes or ends the order, as the settings and the leases require. */
static void send_terms(struct standing_order *order)
{
	const struct values *values = settings_values(order->parts.pool->settings);
	g_autoptr(GByteArray) patterns = g_byte_array_new();
	for (char **pattern = settings_never_stage(order->parts.pool->settings); *pattern; pattern++)
		wire_put_string(patterns, *pattern);
	struct standing_terms terms = {.flags = flags_of(values),
				       .away = values->staging_away,
				       .settle = values->staging_settle,
				       .rate = values->staging_rate,
				       .guesses = values->staging_guesses,
				       .never_stage = patterns->len ? (const char *)patterns->data : "",
				       .never_stage_size = patterns->len};
	if (terms.away && patterns->len <= STANDING_PATTERNS_MAX)
		list_leases(order, &terms);
	else
		terms.never_stage_size =
			0; /* this ends the order, and the pump would refuse too many patterns */
	if (terms.lease_count && order->id && !order->now.pump_has_order)
		return; /* the order has been ended, and its tickets are still being collected */
	if (terms.lease_count && !order->id) {
		randombytes_buf(&order->id, sizeof order->id);
		set_id(order, order->id | 1);
		db_commit(order->db);
	}
	terms.id = order->id ? order->id : 1;
	g_autoptr(GByteArray) body = g_byte_array_new();
	standing_terms_put(body, &terms);
	const GByteArray *sent = order->now.terms;
	bool is_same = sent && sent->len == body->len && !memcmp(sent->data, body->data, body->len);
	if (terms.lease_count ? is_same : !order->now.pump_has_order)
		return;
	send_body(order, MSG_STANDING_TERMS, body);
	order->now.pump_has_order = terms.lease_count;
	g_clear_pointer(&order->now.terms, g_byte_array_unref);
	order->now.terms = g_steal_pointer(&body);
}

/* The pump would take a pack that it has not been told of for dead, and might delete it with all its files.
 */
static void tell_of_new_packs(struct standing_order *order)
{
	for (guint i = 0; i < order->parts.surrogates->len; i++) {
		struct bucket *bucket = ((struct surrogate *)order->parts.surrogates->pdata[i])->bucket;
		if (bucket && bucket->has_new_packs) {
			bucket->has_new_packs = false;
			flush_soon(order);
		}
	}
}

void standing_order_review(struct standing_order *order)
{
	struct standing_link *now = &order->now;
	if (now->collection && collection_is_done(now->collection))
		end_collection(order);
	if (now->has_report && is_possible(order)) {
		if (order->id && !now->pump_has_order && !now->collection)
			set_id(order, 0);
		send_terms(order);
		if (order->id && !now->pump_has_order && !now->collection)
			set_id(order, 0);
	}
	mark_surrogates(order);
	if (!now->pump_has_order || !is_possible(order))
		return;
	if (now->roles_hash != order->roles_hash)
		send_body(order, MSG_STANDING_ROLES, order->roles);
	now->roles_hash = order->roles_hash;
	if (order->fill)
		send_body(order, MSG_STANDING_FILL, order->fill);
	g_clear_pointer(&order->fill, g_byte_array_unref);
	tell_of_new_packs(order);
	timer_within(&order->tell, order->loop, TELL_AFTER, tell, order);
}

/* Until all is collected, the pump's copy is the newer one, and so the message has no records. */
static void tell(void *context)
{
	struct standing_order *order = context;
	struct standing_link *now = &order->now;
	bool may_tell = order->id && !now->collection;
	if (!now->has_report || !is_possible(order) || now->is_telling ||
	    !(now->must_flush || (may_tell && told_parts_any_due(order->db))))
		return;
	if (!now->must_flush && link_idle_for(order->link) < BUSY_WITHIN &&
	    now->deferrals++ < DEFERRALS_MAX) {
		timer_start(&order->tell, order->loop, TELL_AFTER, tell, order);
		return;
	}
	now->deferrals = 0;
	GByteArray *message = tunnel_message(MSG_STANDING_PARTS, 0);
	if (may_tell)
		told_parts_put(order->db, order->parts.surrogates, message);
	link_send(order->link, LANE_BULK, tunnel_compress(message));
	now->is_telling = true;
	now->telling_id = now->pump_has_order ? order->id : 0;
	if (may_tell && told_parts_any_due(order->db)) {
		now->must_flush = true;
		return;
	}
	now->is_flushing = now->must_flush;
	now->must_flush = false;
	if (may_tell && now->owes_collected && !db_commit(order->db)) {
		link_send(order->link, LANE_BULK, tunnel_message(MSG_STANDING_COLLECTED, 0));
		now->owes_collected = false;
	}
}

void standing_order_take_stored(struct standing_order *order, struct reader *body)
{
	struct standing_link *now = &order->now;
	uint32_t error = wire_get_u32(body);
	wire_require(body, now->is_telling);
	if (!wire_done(body))
		return;
	now->is_telling = now->is_flushing = false;
	if (!error) {
		told_parts_stored(order->db);
	} else if (now->pump_has_order && now->telling_id == order->id) {
		log_line("the pump cannot keep a standing order, so it will not stage while this laptop is "
			 "away; "
			 "its log says why");
		now->is_refused = true;
		give_up_order(order);
		order->parts.changed(order->parts.context);
	}
	timer_start(&order->tell, order->loop, now->must_flush ? 0 : TELL_AFTER, tell, order);
}

void standing_order_take_tickets(struct standing_order *order, struct reader *body)
{
	wire_require(body, is_possible(order) && !order->now.has_report);
	if (order->now.collection && !body->failed)
		collection_add(order->now.collection, body);
}

static void release_reads(void *context)
{
	struct standing_order *order = context;
	timer_stop(&order->report_due);
	staged_reads_hold(order->parts.reads, false);
}

void standing_order_take_report(struct standing_order *order, struct reader *body)
{
	struct standing_link *now = &order->now;
	uint64_t id = wire_get_u64(body), roles_hash = wire_get_u64(body);
	wire_require(body, is_possible(order) && !now->has_report);
	while (wire_more(body))
		g_array_append_vals(now->worked, &(uint64_t){wire_get_u64(body)}, 1);
	if (body->failed)
		return;
	now->has_report = true;
	now->pump_has_order = id;
	now->roles_hash = roles_hash;
	if (id != order->id)
		give_up_order(order);
	if (now->collection)
		collection_start(now->collection);
	standing_order_review(order);
	release_reads(order);
	order->parts.changed(order->parts.context);
}

static void clear_link(struct standing_order *order)
{
	g_clear_pointer(&order->now.terms, g_byte_array_unref);
	g_clear_pointer(&order->now.collection, collection_free);
	g_clear_pointer(&order->now.worked, g_array_unref);
	timer_stop(&order->tell);
	timer_stop(&order->report_due);
}

void standing_order_link_changed(struct standing_order *order)
{
	const struct standing_parts *parts = &order->parts;
	clear_link(order);
	order->now = (struct standing_link){.worked = g_array_new(FALSE, FALSE, sizeof(uint64_t))};
	told_parts_lost(order->db);
	if (link_is_up(order->link) && !is_possible(order))
		give_up_order(order);
	if (link_is_up(order->link) && order->id) {
		order->now.collection = collection_new(parts->pool, parts->tickets, parts->spares,
						       parts->changed, parts->context);
		timer_start(&order->report_due, order->loop, REPORT_WITHIN, release_reads, order);
	}
	mark_surrogates(order);
	staged_reads_hold(parts->reads, order->now.collection);
}

void standing_order_follow(struct standing_order *order, const struct mirror_change *change)
{
	if (order->now.collection)
		collection_follow(order->now.collection, change);
	bool is_renamed =
		change->event == MIRROR_ATTR || (change->event == MIRROR_ENTRY && !change->first_listing);
	if (order->id && is_renamed && told_parts_touch(order->db, change->ino))
		timer_within(&order->tell, order->loop, TELL_AFTER, tell, order);
}

void standing_order_set_roles(struct standing_order *order, const char *const *paths)
{
	GByteArray *roles = g_byte_array_set_size(order->roles, 0);
	for (; *paths && roles->len + 2 * PATH_LENGTH_MAX < STANDING_ROLES_MAX; paths++)
		if (strlen(*paths) <= PATH_LENGTH_MAX && path_is_valid(*paths))
			wire_put_string(roles, *paths);
	order->roles_hash = hash_bytes(roles->data, roles->len);
}

void standing_order_set_fill(struct standing_order *order, uint64_t lease, const GArray *inos)
{
	g_clear_pointer(&order->fill, g_byte_array_unref);
	if (standing_order_state(order) == STANDING_NONE)
		return;
	order->fill = g_byte_array_new();
	wire_put_u64(order->fill, lease);
	wire_put_u8(order->fill, inos != NULL);
	struct attr attr;
	for (guint i = 0; inos && i < MIN(inos->len, STANDING_FILL_MAX); i++)
		if (mirror_attr(order->db, g_array_index(inos, uint64_t, i), &attr))
			wire_put_u64(order->fill, attr.id);
	standing_order_review(order);
}

void standing_order_flush(struct standing_order *order)
{
	standing_order_review(order);
	if (order->id && !order->now.collection && told_parts_any_due(order->db))
		flush_soon(order);
	order->now.is_flushing = order->now.is_telling;
}

enum standing_state standing_order_state(const struct standing_order *order)
{
	const struct standing_link *now = &order->now;
	if (!link_is_up(order->link))
		return order->id ? STANDING_PLACED : STANDING_NONE;
	if (!is_possible(order))
		return STANDING_NONE;
	if (!now->has_report || now->must_flush || now->is_flushing)
		return STANDING_SENDING;
	return now->pump_has_order ? STANDING_PLACED : STANDING_NONE;
}

struct standing_order *standing_order_new(const struct standing_parts *parts)
{
	struct standing_order *order = g_new(struct standing_order, 1);
	*order = (struct standing_order){.parts = *parts,
					 .loop = parts->pool->loop,
					 .db = parts->pool->db,
					 .link = parts->pool->link,
					 .id = told_parts_order(parts->pool->db),
					 .roles = g_byte_array_sized_new(1)};
	standing_order_set_roles(order, (const char *[]){NULL});
	standing_order_link_changed(order);
	return order;
}

void standing_order_free(struct standing_order *order)
{
	clear_link(order);
	g_clear_pointer(&order->fill, g_byte_array_unref);
	g_byte_array_unref(order->roles);
	g_free(order);
}
