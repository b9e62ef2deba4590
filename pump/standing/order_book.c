#include "pump/standing/order_book.h"

#include "common/base/log.h"
#include "pump/standing/part_store.h"

#define EXPIRY_CHECK_EVERY HOUR /* the wall clock may jump */

struct device_order {
	uint64_t device;
	struct order_book *book;
	struct order_store *store;
	struct absence *absence; /* while the device is away, until the order expires */
	struct timer expiry;
};

struct order_book {
	struct absence_host host;
	book_send_fn send;
	void *context;
	GHashTable *orders; /* by device */
};

static char *folder_of(const struct order_book *book, uint64_t device)
{
	return export_device_folder(tracker_export(book->host.tracker), device);
}

static struct device_order *find(const struct order_book *book, uint64_t device)
{
	return g_hash_table_lookup(book->orders, &device);
}

static void stop_work(struct device_order *order)
{
	timer_stop(&order->expiry);
	g_clear_pointer(&order->absence, absence_free);
}

static void free_order(void *context)
{
	struct device_order *order = context;
	stop_work(order);
	order_store_close(order->store);
	g_free(order);
}

void order_book_end(struct order_book *book, uint64_t device)
{
	g_autofree char *folder = folder_of(book, device);
	g_hash_table_remove(book->orders, &device);
	int error = order_store_delete(folder);
	if (error)
		log_line("cannot delete the standing order in %s: %s", folder, g_strerror(-error));
}

/* All in an order can be sent or staged again, so a damaged one is deleted. One of a later release is kept.
 */
static struct device_order *open_order(struct order_book *book, uint64_t device)
{
	g_autofree char *folder = folder_of(book, device), *why = NULL;
	struct order_store *store;
	int error = order_store_open(folder, &store, &why);
	if (error) {
		log_line("cannot keep a standing order: %s", why);
		if (error == -EUCLEAN)
			order_book_end(book, device);
		return NULL;
	}
	struct device_order *order = g_new(struct device_order, 1);
	*order = (struct device_order){.device = device, .book = book, .store = store};
	g_hash_table_insert(book->orders, &order->device, order);
	return order;
}

static void check_expiry(void *context)
{
	struct device_order *order = context;
	int64_t now = clock_wall(), left = order_store_left(order->store);
	if (left <= 0 || left > now)
		order_store_set_left(order->store, left = now);
	int64_t remaining = order->store->terms.away - (now - left);
	if (remaining > 0) {
		timer_start(&order->expiry, order->book->host.loop, MIN(remaining, EXPIRY_CHECK_EVERY),
			    check_expiry, order);
	} else {
		stop_work(order);
		order_store_expire(order->store);
	}
	db_commit(order->store->db);
}

void order_book_leave(struct order_book *book, uint64_t device)
{
	struct device_order *order = find(book, device);
	if (!order || order->absence || !order->store->terms.lease_count)
		return;
	check_expiry(order);
	if (order->store->terms.lease_count)
		order->absence = absence_new(&book->host, order->store);
	db_commit(order->store->db);
}

void order_book_load(struct order_book *book, uint64_t device)
{
	g_autofree char *folder = folder_of(book, device);
	if (order_store_exists(folder) && open_order(book, device))
		order_book_leave(book, device);
}

struct handover {
	struct order_book *book;
	uint64_t device, connection;
	GByteArray *page;
};

static void send_page(struct handover *handover)
{
	if (handover->page)
		handover->book->send(handover->book->context, handover->device, handover->connection,
				     tunnel_compress(g_steal_pointer(&handover->page)));
}

static void hand_over(void *context, const struct part_record *record)
{
	struct handover *handover = context;
	if (!handover->page)
		handover->page = tunnel_message(MSG_STANDING_TICKETS, 0);
	guint start = handover->page->len;
	part_record_put(handover->page, record);
	/* The device would hang up on a damaged record, and get it again each time that it connects. */
	struct reader in = wire_reader(handover->page->data + start, handover->page->len - start);
	part_record_get(&in, &(struct part_record){0});
	if (!wire_done(&in) || record->kind == RECORD_SAME)
		g_byte_array_set_size(handover->page, start);
	if (handover->page->len >= STANDING_PAGE)
		send_page(handover);
}

/* Commits, or ends an order that cannot be kept: what is on disk might have older terms. */
static int save(struct device_order *order, bool durably)
{
	struct db *db = order->store->db;
	int error = order_store_is_too_large(order->store) ? -EFBIG : db_commit(db);
	if (!error && durably)
		error = db_sync(db);
	if (error) {
		log_line("cannot keep a standing order: %s", g_strerror(-error));
		order_book_end(order->book, order->device);
	}
	return error;
}

void order_book_arrive(struct order_book *book, uint64_t device, uint64_t connection)
{
	struct device_order *order = find(book, device);
	if (order) {
		struct handover handover = {book, device, connection, NULL};
		stop_work(order);
		part_store_each_changed(order->store->db, hand_over, &handover);
		send_page(&handover);
		part_store_forget_garbage(order->store->db); /* the device finds it in the surrogate's list */
		order_store_set_left(order->store, 0);
		if (save(order, false))
			order = NULL;
	}
	GByteArray *report = tunnel_message(MSG_STANDING_REPORT, 0);
	GBytes *roles = order ? order->store->roles : NULL;
	wire_put_u64(report, order ? order->store->terms.id : 0);
	wire_put_u64(report, roles ? hash_bytes(g_bytes_get_data(roles, NULL), g_bytes_get_size(roles)) : 0);
	if (order)
		order_store_put_worked(order->store, report);
	book->send(book->context, device, connection, report);
}

static void take_terms(struct order_book *book, uint64_t device, GBytes *body, struct reader in)
{
	struct standing_terms terms;
	standing_terms_get(&in, &terms);
	struct device_order *order = find(book, device);
	if (order && (!terms.lease_count || terms.id != order->store->terms.id)) {
		order_book_end(book, device);
		order = NULL;
	}
	if (!order && terms.lease_count)
		order = open_order(book, device);
	if (order) {
		order_store_set_terms(order->store, body);
		save(order, true);
	}
}

static void take_fill(struct order_store *store, struct reader in)
{
	uint64_t lease = wire_get_u64(&in);
	g_autoptr(GBytes) ids = wire_get_u8(&in) ? g_bytes_new(in.data, in.left) : NULL;
	if (standing_terms_find(&store->terms, lease))
		order_store_set_fill(store, lease, ids);
}

static void take_parts(struct order_store *store, struct reader in)
{
	while (wire_more(&in)) {
		struct part_record record;
		part_record_get(&in, &record);
		if (standing_terms_find(&store->terms, record.lease))
			part_store_take(store->db, &record);
	}
}

void order_book_take(struct order_book *book, uint64_t device, uint64_t connection, uint8_t type,
		     GBytes *body)
{
	struct reader in = wire_reader(g_bytes_get_data(body, NULL), g_bytes_get_size(body));
	if (type == MSG_STANDING_TERMS) {
		take_terms(book, device, body, in);
		return;
	}
	struct device_order *order = find(book, device);
	if (order && type == MSG_STANDING_ROLES)
		order_store_set_roles(order->store, body);
	else if (order && type == MSG_STANDING_FILL)
		take_fill(order->store, in);
	else if (order && type == MSG_STANDING_PARTS)
		take_parts(order->store, in);
	else if (order)
		order_store_collected(order->store);
	int error = order ? save(order, false) : -ENOENT;
	if (type != MSG_STANDING_PARTS)
		return;
	GByteArray *reply = tunnel_message(MSG_STANDING_STORED, 0);
	wire_put_u32(reply, -error);
	book->send(book->context, device, connection, reply);
}

static void follow(struct device_order *order, struct reader in)
{
	while (wire_more(&in)) {
		struct callback callback;
		callback_get(&in, &callback);
		if (callback.kind != CALLBACK_REWRITTEN)
			continue;
		part_store_doubt(order->store->db, callback.attr.id, order->absence);
		if (order->absence)
			absence_doubt(order->absence, callback.attr.id);
	}
	db_commit(order->store->db);
	if (order->absence)
		absence_note_change(order->absence);
}

void order_book_follow(struct order_book *book, GBytes *callbacks)
{
	GHashTableIter each;
	void *order;
	g_hash_table_iter_init(&each, book->orders);
	while (g_hash_table_iter_next(&each, NULL, &order))
		follow(order, wire_reader(g_bytes_get_data(callbacks, NULL), g_bytes_get_size(callbacks)));
}

struct order_book *order_book_new(const struct absence_host *host, book_send_fn send, void *context)
{
	struct order_book *book = g_new(struct order_book, 1);
	*book = (struct order_book){*host, send, context,
				    g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_order)};
	return book;
}

void order_book_free(struct order_book *book)
{
	g_hash_table_unref(book->orders);
	g_free(book);
}
