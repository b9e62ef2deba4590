#include "pump/standing/standing.h"

#include "pump/standing/order_book.h"

enum {
	NO_DEVICE = ROOT_ID, /* no device has this number, so it gets the callbacks that are for everybody */
	UNHANDLED_MAX = 32 * 1024 * 1024, /* bytes that one connection may have waiting for the thread */
	CALL_COST = 256,		  /* counted for each message, beside its bytes */
};

struct present_device {
	uint64_t device, connection;
	struct peer *peer;
	size_t unhandled;
};

struct standing {
	struct loop *main_loop, *loop;
	GThread *thread;
	struct workers *surveyor;
	struct order_book *book; /* belongs to the thread */
	struct callback_ring *ring;
	uint64_t cursor, last_connection;
	GHashTable *present; /* struct present_device, by device */
};

/* A call from one thread to the other. */
struct standing_call {
	struct standing *standing;
	uint64_t device, connection;
	uint8_t type;
	GBytes *body;
	GByteArray *reply;
};

static void post(struct loop *loop, task_fn run, struct standing_call call)
{
	loop_post(loop, run, g_memdup2(&call, sizeof call));
}

static struct present_device *find_connection(const struct standing_call *call)
{
	struct present_device *present = g_hash_table_lookup(call->standing->present, &call->device);
	return present && present->connection == call->connection ? present : NULL;
}

static void send_on_main(void *context)
{
	g_autofree struct standing_call *call = context;
	struct present_device *present = find_connection(call);
	if (present)
		peer_send(present->peer, LANE_BULK, call->reply);
	else
		g_byte_array_unref(call->reply);
}

static void send_from_book(void *context, uint64_t device, uint64_t connection, GByteArray *message)
{
	struct standing *standing = context;
	post(standing->main_loop, send_on_main,
	     (struct standing_call){standing, device, connection, .reply = message});
}

static void run_load(void *context)
{
	g_autofree struct standing_call *call = context;
	order_book_load(call->standing->book, call->device);
}

void standing_load(struct standing *standing, uint64_t device)
{
	post(standing->loop, run_load, (struct standing_call){standing, .device = device});
}

static void run_end(void *context)
{
	g_autofree struct standing_call *call = context;
	order_book_end(call->standing->book, call->device);
}

void standing_end(struct standing *standing, uint64_t device)
{
	g_hash_table_remove(standing->present, &device);
	post(standing->loop, run_end, (struct standing_call){standing, .device = device});
}

static void run_follow(void *context)
{
	g_autofree struct standing_call *call = context;
	order_book_follow(call->standing->book, call->body);
	g_bytes_unref(call->body);
}

void standing_follow(struct standing *standing)
{
	while (standing->cursor != callback_ring_end(standing->ring)) {
		GByteArray *callbacks = g_byte_array_new();
		standing->cursor =
			callback_ring_reaches(standing->ring, standing->cursor)
				? callback_ring_read(standing->ring, standing->cursor, NO_DEVICE, callbacks)
				: callback_ring_end(standing->ring);
		post(standing->loop, run_follow,
		     (struct standing_call){standing, .body = g_byte_array_free_to_bytes(callbacks)});
	}
}

static void run_arrive(void *context)
{
	g_autofree struct standing_call *call = context;
	order_book_arrive(call->standing->book, call->device, call->connection);
}

void standing_arrive(struct standing *standing, uint64_t device, struct peer *peer)
{
	struct present_device *present = g_new(struct present_device, 1);
	*present = (struct present_device){device, ++standing->last_connection, peer_ref(peer), 0};
	g_hash_table_replace(standing->present, &present->device, present);
	standing_follow(standing); /* so that no ticket is older than a callback that the device has had */
	post(standing->loop, run_arrive,
	     (struct standing_call){standing, device, .connection = present->connection});
}

static void run_leave(void *context)
{
	g_autofree struct standing_call *call = context;
	order_book_leave(call->standing->book, call->device);
}

void standing_leave(struct standing *standing, uint64_t device, const struct peer *peer)
{
	const struct present_device *present = g_hash_table_lookup(standing->present, &device);
	if (!present || present->peer != peer)
		return;
	g_hash_table_remove(standing->present, &device);
	post(standing->loop, run_leave, (struct standing_call){standing, .device = device});
}

static void on_handled(void *context)
{
	g_autofree struct standing_call *call = context;
	struct present_device *present = find_connection(call);
	if (present)
		present->unhandled -= g_bytes_get_size(call->body) + CALL_COST;
	g_bytes_unref(call->body);
}

static void run_take(void *context)
{
	struct standing_call *call = context;
	order_book_take(call->standing->book, call->device, call->connection, call->type, call->body);
	loop_post(call->standing->main_loop, on_handled, call);
}

static bool is_valid(uint8_t type, struct reader in)
{
	switch (type) {
	case MSG_STANDING_TERMS:
		standing_terms_get(&in, &(struct standing_terms){0});
		break;
	case MSG_STANDING_ROLES:
		standing_roles_check(&in);
		break;
	case MSG_STANDING_FILL:
		wire_get_u64(&in);
		wire_require(&in, wire_get_u8(&in) <= 1 && in.left <= STANDING_FILL_MAX * sizeof(uint64_t));
		while (wire_more(&in))
			wire_get_u64(&in);
		break;
	case MSG_STANDING_PARTS:
		for (struct part_record record; wire_more(&in);) {
			part_record_get(&in, &record);
			wire_require(&in, !(record.file & FILE_FROM_PUMP));
		}
		break;
	default:
		wire_require(&in, type == MSG_STANDING_COLLECTED);
	}
	return wire_done(&in);
}

bool standing_submit(struct standing *standing, uint64_t device, uint8_t type, struct reader *body)
{
	struct present_device *present = g_hash_table_lookup(standing->present, &device);
	if (!present || present->unhandled > UNHANDLED_MAX || !is_valid(type, *body))
		return false;
	present->unhandled += body->left + CALL_COST;
	post(standing->loop, run_take,
	     (struct standing_call){standing, device, present->connection, type,
				    .body = g_bytes_new(body->data, body->left)});
	return true;
}

static void free_present(void *context)
{
	struct present_device *present = context;
	peer_unref(present->peer);
	g_free(present);
}

static void *run_thread(void *loop)
{
	loop_run(loop);
	return NULL;
}

struct standing *standing_new(const struct stager_host *stager, struct tracker *tracker,
			      struct callback_ring *ring)
{
	struct standing *standing = g_new(struct standing, 1);
	struct loop *loop = loop_new();
	*standing = (struct standing){
		.main_loop = stager->loop,
		.loop = loop,
		.surveyor = workers_new(loop, 1),
		.ring = ring,
		.cursor = callback_ring_end(ring),
		.present = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_present),
	};
	standing->book = order_book_new(&(struct absence_host){loop, standing->surveyor, tracker, *stager},
					send_from_book, standing);
	standing->thread = g_thread_new("standing", run_thread, loop);
	return standing;
}

static void run_stop(void *context)
{
	struct standing *standing = context;
	g_clear_pointer(&standing->book, order_book_free);
	loop_quit(standing->loop);
}

void standing_free(struct standing *standing)
{
	loop_post(standing->loop, run_stop, standing);
	g_thread_join(standing->thread);
	workers_free(standing->surveyor);
	loop_drain(standing->main_loop); /* frees the stagers, which post their last calls */
	loop_drain(standing->loop);
	loop_free(standing->loop);
	g_hash_table_unref(standing->present);
	g_free(standing);
}
