#include "tests/unit/pump/client.h"

#include <fcntl.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

struct message {
	uint8_t type;
	struct reader body;
};

static void on_opened(void *context, G_GNUC_UNUSED const uint8_t *key)
{
	struct client *client = context;
	client->opened = true;
	loop_quit(client->loop);
}

static void on_message(void *context, uint8_t type, G_GNUC_UNUSED uint32_t tag, struct reader *body)
{
	struct client *client = context;
	struct message *message = desktop_keep(client->desktop, g_malloc0(sizeof *message + body->left + 1));
	*message = (struct message){type, {.data = (const uint8_t *)(message + 1), .left = body->left}};
	wire_get_raw(body, message + 1, body->left);
	loop_quit(client->loop);
	if (type == MSG_CALLBACKS || type == MSG_CAUGHT_UP)
		client->cursor = wire_get_u64(&message->body);
	if (type != MSG_CALLBACKS) {
		g_queue_push_tail(&client->inbox, message);
		return;
	}
	for (struct callback callback; wire_more(&message->body);
	     g_array_append_val(client->callbacks, callback))
		callback_get(&message->body, &callback);
	assert_true(wire_done(&message->body));
}

static void on_closed(void *context, G_GNUC_UNUSED int error, G_GNUC_UNUSED const char *reason)
{
	struct client *client = context;
	client->closed = true;
	loop_quit(client->loop);
}

static const struct tunnel_events events = {on_opened, on_message, NULL, on_closed};

static void quit(void *loop)
{
	loop_quit(loop);
}

void client_spin(struct client *client)
{
	struct timer timer = {0};
	timer_start(&timer, client->loop, MILLISECOND, quit, client->loop);
	loop_run(client->loop);
	timer_stop(&timer);
}

static void spin_before(struct client *client, int64_t deadline, const char *what)
{
	if (clock_now() > deadline || client->closed)
		fail_msg("%s while waiting for %s; the pump said:\n%s",
			 client->closed ? "cut off" : "out of time", what, desktop_log(client->desktop));
	client_spin(client);
}

struct client *client_new(struct desktop *desktop, struct invitation invitation)
{
	struct client *client = g_new(struct client, 1);
	*client = (struct client){
		.desktop = desktop,
		.loop = loop_new(),
		.invitation = invitation,
		.callbacks = g_array_new(FALSE, FALSE, sizeof(struct callback)),
		.remembered = g_array_new(FALSE, FALSE, sizeof(uint64_t)),
		.version = PROTOCOL_VERSION,
		.wanted_name = "laptop",
	};
	g_autofree char *path = g_strdup_printf("%s/key%u", desktop->root, desktop->clients->len);
	assert_int_equal(identity_load(path, &client->identity, NULL), 0);
	g_ptr_array_add(desktop->clients, client);
	return client;
}

void client_hang_up(struct client *client)
{
	g_clear_pointer(&client->tunnel, tunnel_free);
	g_queue_clear(&client->inbox);
	g_array_set_size(client->callbacks, client->callbacks_read = 0);
	g_array_set_size(client->remembered, 0);
	client->opened = client->closed = false;
}

void client_free(struct client *client)
{
	client_hang_up(client);
	if (client->process)
		await_exit(client->process);
	loop_free(client->loop);
	identity_free(client->identity);
	g_array_unref(client->callbacks);
	g_array_unref(client->remembered);
	g_free(client);
}

struct client *client_pair(struct desktop *desktop)
{
	if (!desktop->pump)
		desktop_start(desktop, NULL);
	struct client *client = client_new(desktop, desktop_invite(desktop, "1h"));
	if (!client_connect(client))
		fail_msg("refused: %s", client->reason);
	return client;
}

void client_dial(struct client *client)
{
	client_hang_up(client);
	client->tunnel = tunnel_connect(client->loop, client->identity, "127.0.0.1", client->desktop->port,
					client->invitation.pump_key, &events, client);
	for (int64_t deadline = clock_now() + TIMEOUT; !client->opened;)
		spin_before(client, deadline, "the handshake");
}

bool client_connect(struct client *client)
{
	client_dial(client);
	return client_send_hello(client);
}

bool client_over_streams(struct client *client, const char *const *words)
{
	int ends[2];
	assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends), 0);
	client->process = desktop_spawn(client->desktop, words, ends[1], ends[1]);
	close(ends[1]);
	client->tunnel = tunnel_over_streams(client->loop, ends[0], fcntl(ends[0], F_DUPFD_CLOEXEC, 0),
					     &events, client);
	for (int64_t deadline = clock_now() + TIMEOUT; !client->opened;)
		spin_before(client, deadline, "the pump");
	return client_send_hello(client);
}

void client_send(struct client *client, GByteArray *message)
{
	tunnel_send(client->tunnel, LANE_LOG, message);
}

static GList *find(struct client *client, uint8_t type)
{
	GList *each = client->inbox.head;
	while (each && ((struct message *)each->data)->type != type)
		each = each->next;
	return each;
}

bool client_has(struct client *client, uint8_t type)
{
	return find(client, type);
}

struct reader client_await(struct client *client, uint8_t type)
{
	g_autofree char *what = g_strdup_printf("message %u", type);
	for (int64_t deadline = clock_now() + TIMEOUT; !find(client, type);)
		spin_before(client, deadline, what);
	struct message *message = find(client, type)->data;
	g_queue_remove(&client->inbox, message);
	return message->body;
}

static void read_refusal(struct client *client)
{
	struct reader body = client_await(client, MSG_REFUSAL);
	client->refusal = wire_get_u8(&body);
	client->reason = wire_get_string(&body, PATH_LENGTH_MAX);
	assert_true(wire_done(&body));
}

void client_await_refusal(struct client *client, enum refusal refusal, const char *words)
{
	if (!client->refusal)
		read_refusal(client);
	if (!strstr(client->reason, words))
		fail_msg("the reason is \"%s\"", client->reason);
	assert_int_equal(client->refusal, refusal);
	client->refusal = 0;
}

static void read_welcome(struct client *client)
{
	struct reader body = client_await(client, MSG_WELCOME);
	assert_int_equal(wire_get_u32(&body), PROTOCOL_VERSION);
	client->flags = wire_get_u8(&body);
	client->epoch = wire_get_u64(&body);
	client->name = wire_get_string(&body, NAME_LENGTH_MAX);
	assert_true(*wire_get_string(&body, NAME_LENGTH_MAX));
	client->partial_change = wire_get_u64(&body);
	client->partial_bytes = wire_get_u64(&body);
	assert_true(wire_done(&body));
	for (body = client_await(client, MSG_CAUGHT_UP); wire_more(&body);)
		g_array_append_vals(client->remembered, &(uint64_t){wire_get_u64(&body)}, 1);
}

bool client_send_hello(struct client *client)
{
	GByteArray *hello = tunnel_message(MSG_HELLO, 0);
	wire_put_u32(hello, client->version);
	wire_put_bytes(hello, client->invitation.token, client->process ? 0 : TOKEN_SIZE);
	wire_put_string(hello, client->wanted_name);
	wire_put_u64(hello, client->epoch);
	wire_put_u64(hello, client->cursor);
	if (client->still_held)
		wire_put_u64(hello, client->still_held);
	client_send(client, hello);
	for (int64_t deadline = clock_now() + TIMEOUT; !client->inbox.length;)
		spin_before(client, deadline, "an answer to HELLO");
	client->refusal = 0;
	if (client_has(client, MSG_WELCOME))
		read_welcome(client);
	else
		read_refusal(client);
	return !client->refusal;
}

struct callback client_await_callback(struct client *client, enum callback_kind kind, uint64_t folder,
				      const char *name)
{
	for (int64_t deadline = clock_now() + TIMEOUT;; spin_before(client, deadline, "a callback"))
		while (client->callbacks_read < client->callbacks->len) {
			struct callback callback =
				g_array_index(client->callbacks, struct callback, client->callbacks_read++);
			if ((callback.kind == kind ||
			     (kind == CALLBACK_ENTRY && callback.kind == CALLBACK_REWRITTEN)) &&
			    callback.folder == folder && (!name || g_str_equal(callback.name, name)))
				return callback;
		}
}

static void read_record(struct reader *body, struct listed *listed)
{
	for (const char *name; *(name = wire_get_string(body, NAME_LENGTH_MAX)); listed->count++) {
		if (listed->count % 1024 == 0)
			listed->entries = g_renew(struct entry, listed->entries, listed->count + 1024);
		struct entry *entry = &listed->entries[listed->count];
		entry->name = name;
		attr_get(body, &entry->attr);
		assert_true(!listed->count || strcmp(entry[-1].name, name) < 0);
		listed->digest += entry_digest(name, &entry->attr);
	}
	listed->records++;
}

struct listed *client_list(struct client *client, const char *path, uint64_t id, uint64_t digest,
			   uint32_t budget)
{
	GByteArray *request = tunnel_message(MSG_LIST, ++client->last_tag);
	wire_put_u8(request, false);
	wire_put_u32(request, budget);
	wire_put_string(request, path);
	wire_put_u64(request, id);
	wire_put_u64(request, digest);
	client_send(client, request);
	struct listed *first = NULL, **open = &first;
	for (bool last = false; !last;) {
		struct reader body = client_await(client, MSG_LISTINGS);
		for (last = wire_get_u8(&body); wire_more(&body);) {
			struct listing listing;
			listing_get(&body, &listing);
			assert_int_equal(!*open, !!(listing.flags & LISTING_FIRST));
			if (!*open)
				*open = desktop_keep(
					client->desktop,
					g_memdup2(&(struct listed){listing, .digest = DIGEST_EMPTY},
						  sizeof **open));
			read_record(&body, *open);
			if (listing.flags & LISTING_LAST) {
				desktop_keep(client->desktop, (*open)->entries);
				open = &(*open)->next;
			}
		}
		assert_true(wire_done(&body));
	}
	assert_true(first && !*open);
	return first;
}

struct attr listed_attr(const struct listed *listed, const char *name)
{
	for (size_t i = 0; i < listed->count; i++)
		if (g_str_equal(listed->entries[i].name, name))
			return listed->entries[i].attr;
	return (struct attr){0};
}

static char *folder_of(struct client *client, const char *path)
{
	const char *slash = strrchr(path, '/');
	return desktop_keep(client->desktop, g_strndup(path, slash ? slash - path : 0));
}

struct attr client_stat(struct client *client, const char *path)
{
	if (!*path)
		return client_list(client, "", ROOT_ID, 0, 0)->listing.self;
	const char *folder = folder_of(client, path);
	uint64_t id = *folder ? client_stat(client, folder).id : ROOT_ID;
	return listed_attr(client_list(client, folder, id, 0, 0), path + strlen(folder) + !!*folder);
}

struct data client_read(struct client *client, const char *path, struct attr attr, uint64_t chunk,
			uint8_t flags)
{
	GByteArray *request = tunnel_message(MSG_READ, ++client->last_tag);
	wire_put_u8(request, flags);
	wire_put_string(request, path);
	wire_put_u64(request, attr.id);
	wire_put_u64(request, attr.version);
	wire_put_u64(request, chunk);
	client_send(client, request);
	struct reader body = client_await(client, MSG_DATA);
	struct data data;
	data.error = wire_get_u32(&body);
	data.version = wire_get_u64(&body);
	data.bytes = (const char *)wire_get_bytes(&body, CHUNK_SIZE, &data.size);
	assert_true(wire_done(&body));
	return data;
}

static struct change_path plan_place(struct client *client, const char *path, struct expected *found)
{
	if (!path)
		return (struct change_path){.path = ""};
	struct attr attr = client_stat(client, path);
	*found = (struct expected){.id = attr.id, .version = attr.version};
	return (struct change_path){
		path, {.id = client_stat(client, folder_of(client, path)).id}, clock_wall()};
}

struct change client_plan(struct client *client, enum change_kind kind, const char *from, const char *to)
{
	struct change change = {
		.id = ++client->last_change, .kind = kind, .mode = S_IFREG | 0644, .target = ""};
	change.from = plan_place(client, from, &change.subject);
	change.to = plan_place(client, to, &change.victim);
	return change;
}

void client_send_data(struct client *client, uint64_t change, uint64_t sent_before, uint64_t offset,
		      const void *data, size_t size)
{
	GByteArray *message = tunnel_message(MSG_CHANGE_DATA, 0);
	wire_put_u64(message, change);
	wire_put_u64(message, sent_before);
	wire_put_u64(message, offset);
	wire_put_bytes(message, data, size);
	client_send(client, message);
}

void client_send_copy(struct client *client, struct change_copy copy, const char *text)
{
	GByteArray *message = tunnel_message(MSG_CHANGE_COPY, 0);
	copy.size = strlen(text);
	chunk_digest(text, copy.size, copy.digest);
	change_copy_put(message, &copy);
	client_send(client, message);
}

void client_send_change(struct client *client, const struct change *change)
{
	GByteArray *message = tunnel_message(MSG_CHANGE, 0);
	change_put(message, change);
	client_send(client, message);
}

static bool find_outcome(struct client *client, uint64_t change, struct outcome *outcome)
{
	for (GList *each = client->inbox.head; each; each = each->next) {
		struct message *message = each->data;
		struct reader body = message->body;
		if (message->type == MSG_FAILED && wire_get_u64(&body) == change) {
			outcome->failure = wire_get_u8(&body);
			outcome->error = wire_get_u32(&body);
			g_queue_delete_link(&client->inbox, each);
			return true;
		}
		while (message->type == MSG_DURABLE && wire_more(&body))
			if (wire_get_u64(&body) == change)
				return true;
	}
	return false;
}

bool client_has_outcome(struct client *client, uint64_t change)
{
	return find_outcome(client, change, &(struct outcome){0});
}

struct outcome client_await_outcome(struct client *client, uint64_t change)
{
	struct outcome outcome = {0};
	for (int64_t deadline = clock_now() + TIMEOUT; !find_outcome(client, change, &outcome);)
		spin_before(client, deadline, "the outcome of a change");
	for (guint i = 0; i < client->callbacks->len; i++)
		if (g_array_index(client->callbacks, struct callback, i).result.change == change)
			outcome.result = g_array_index(client->callbacks, struct callback, i).result;
	assert_true(!outcome.failure != !outcome.result.change);
	return outcome;
}

struct outcome client_change(struct client *client, struct change change, const char *text)
{
	if (text) {
		change.size = change.data_size = strlen(text);
		client_send_data(client, change.id, 0, 0, text, change.size);
	}
	client_send_change(client, &change);
	return client_await_outcome(client, change.id);
}
