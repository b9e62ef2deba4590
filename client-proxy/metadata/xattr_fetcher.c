#include "client-proxy/metadata/xattr_fetcher.h"

#include "client-proxy/metadata/xattr_rows.h"
#include "common/base/clock.h"
#include "common/proto/xattrs.h"

#define PASS_INTERVAL (250 * MILLISECOND) /* so that a file which keeps changing costs little */
enum { REQUEST_SIZE_GOAL = 256 * 1024, URGENT_REQUESTS_MAX = 4 };

struct wanted_xattrs {
	uint64_t ino, version;
	bool overtaken; /* by a change from this laptop, which the answer may not include */
	void (*done)(void *context, int error); /* NULL in the background */
	void *context;
};

/* One MSG_XATTRS in flight. */
struct xattr_request {
	struct xattr_fetcher *fetcher;
	bool background;
	GQueue wanted;
};

struct xattr_fetcher {
	struct loop *loop;
	struct db *db;
	struct link *link;
	struct mirror *mirror;
	struct volumes *volumes;
	GQueue urgent;	 /* struct wanted_xattrs that are not sent yet */
	GQueue requests; /* struct xattr_request */
	bool in_background, wants_pass;
	uint64_t passed; /* the last ino that the current pass over the due rows has reached, or 0 */
	int64_t pass_began;
	struct timer urgent_work, background_work;
};

static void send_urgent(void *context);
static void send_background(void *context);

static void schedule_background(struct xattr_fetcher *fetcher)
{
	int64_t delay = fetcher->passed ? 0 : fetcher->pass_began + PASS_INTERVAL - clock_now();
	if (!fetcher->in_background && (fetcher->passed || fetcher->wants_pass))
		timer_within(&fetcher->background_work, fetcher->loop, MAX(delay, 0), send_background,
			     fetcher);
}

static void want_pass(void *context)
{
	struct xattr_fetcher *fetcher = context;
	fetcher->wants_pass = true;
	schedule_background(fetcher);
}

static void finish(struct wanted_xattrs *wanted, int error)
{
	if (wanted->done)
		wanted->done(wanted->context, error);
	g_free(wanted);
}

static int take_answer(struct xattr_fetcher *fetcher, const struct wanted_xattrs *wanted, struct reader *body)
{
	size_t size;
	uint32_t error = wire_get_u32(body);
	const uint8_t *data = wire_get_bytes(body, XATTR_LIST_BYTES_MAX, &size);
	wire_require(body, error < 512 && xattrs_are_valid(wire_reader(data, size)));
	if (body->failed || error == VOLUME_UNAVAILABLE || error == EHOSTDOWN)
		return -EHOSTUNREACH;
	struct attr attr;
	mirror_attr(fetcher->db, wanted->ino, &attr);
	bool has_changed = attr.version != wanted->version;
	if (wanted->overtaken || !(attr.flags & ATTR_HAS_XATTRS) || (error && has_changed))
		return -EAGAIN;
	g_autoptr(GBytes) list = g_bytes_new(data, size);
	if (!error)
		xattr_rows_set(fetcher->db, wanted->ino, has_changed ? 0 : attr.version, list);
	else if (error !=
		 ESTALE) /* that may come from a folder's rename, which leaves the version as it is */
		xattr_rows_give_up(fetcher->db, wanted->ino);
	return -(int)error;
}

static bool on_reply(void *context, struct reader *body)
{
	g_autofree struct xattr_request *request = context;
	struct xattr_fetcher *fetcher = request->fetcher;
	if (body)
		wire_require(body, wire_more(body));
	while (body && wire_more(body) && request->wanted.head) {
		struct wanted_xattrs *wanted = g_queue_pop_head(&request->wanted);
		finish(wanted, take_answer(fetcher, wanted, body));
	}
	g_queue_remove(&fetcher->requests, request);
	/* The pump stops early if its reply grows large. */
	if (request->background && request->wanted.head)
		fetcher->passed = ((struct wanted_xattrs *)request->wanted.head->data)->ino - 1;
	for (struct wanted_xattrs *wanted; (wanted = g_queue_pop_head(&request->wanted));)
		if (wanted->done && body && !body->failed)
			g_queue_push_tail(&fetcher->urgent, wanted);
		else
			finish(wanted, -EAGAIN);
	fetcher->in_background &= !request->background;
	timer_within(&fetcher->urgent_work, fetcher->loop, 0, send_urgent, fetcher);
	schedule_background(fetcher);
	return false;
}

static int put_wanted(struct xattr_fetcher *fetcher, struct wanted_xattrs *wanted, GByteArray *body)
{
	if (!link_is_up(fetcher->link) || volumes_absent(fetcher->volumes, wanted->ino))
		return -EHOSTUNREACH;
	if (!link_has_feature(fetcher->link, FEATURE_XATTRS))
		return -EOPNOTSUPP;
	struct attr attr;
	g_autofree char *path = mirror_path(fetcher->db, wanted->ino);
	if (!path || !mirror_attr(fetcher->db, wanted->ino, &attr) || strlen(path) > PATH_LENGTH_MAX)
		return -ESTALE;
	wanted->version = attr.version;
	wire_put_string(body, path);
	wire_put_u64(body, attr.id);
	return 0;
}

/* Sends one request, for as many nodes from the head of `queue` as fit. */
static void send_request(struct xattr_fetcher *fetcher, GQueue *queue, bool background)
{
	struct xattr_request request = {.fetcher = fetcher, .background = background};
	g_autoptr(GByteArray) body = g_byte_array_new();
	while (queue->head && request.wanted.length < XATTR_FILES_MAX && body->len < REQUEST_SIZE_GOAL) {
		struct wanted_xattrs *wanted = g_queue_pop_head(queue);
		fetcher->passed = background ? wanted->ino : fetcher->passed;
		int error = put_wanted(fetcher, wanted, body);
		if (error)
			finish(wanted, error);
		else
			g_queue_push_tail(&request.wanted, wanted);
	}
	if (!request.wanted.head)
		return;
	g_queue_push_tail(&fetcher->requests, g_memdup2(&request, sizeof request));
	fetcher->in_background |= background;
	enum lane lane = background ? LANE_BULK : LANE_URGENT;
	GByteArray *message =
		link_request(fetcher->link, MSG_XATTRS, lane, on_reply, fetcher->requests.tail->data);
	wire_put_u8(message, background);
	wire_put_raw(message, body->data, body->len);
	link_send(fetcher->link, lane, tunnel_compress(message));
}

static void send_urgent(void *context)
{
	struct xattr_fetcher *fetcher = context;
	if (fetcher->urgent.head && !link_is_up(fetcher->link) && link_may_return(fetcher->link)) {
		link_await(fetcher->link, send_urgent, fetcher);
		return;
	}
	while (fetcher->urgent.head &&
	       fetcher->requests.length - fetcher->in_background < URGENT_REQUESTS_MAX)
		send_request(fetcher, &fetcher->urgent, false);
}

static void send_background(void *context)
{
	struct xattr_fetcher *fetcher = context;
	if (!fetcher->passed) {
		fetcher->wants_pass = false;
		fetcher->pass_began = clock_now();
	}
	GQueue due = G_QUEUE_INIT;
	if (link_is_up(fetcher->link) && link_has_feature(fetcher->link, FEATURE_XATTRS)) {
		DB_EACH(row, fetcher->db, "SELECT ino FROM xattrs WHERE due AND ino > ? ORDER BY ino LIMIT ?",
			"id", fetcher->passed, XATTR_FILES_MAX) {
			struct wanted_xattrs wanted = {.ino = db_column_int(row, 0)};
			g_queue_push_tail(&due, g_memdup2(&wanted, sizeof wanted));
		}
	}
	fetcher->passed = 0;
	send_request(fetcher, &due, true);
	g_queue_clear_full(&due, g_free);
	schedule_background(fetcher);
}

void xattr_fetcher_fetch(struct xattr_fetcher *fetcher, uint64_t ino, void (*done)(void *context, int error),
			 void *context)
{
	struct wanted_xattrs wanted = {.ino = ino, .done = done, .context = context};
	g_queue_push_tail(&fetcher->urgent, g_memdup2(&wanted, sizeof wanted));
	timer_within(&fetcher->urgent_work, fetcher->loop, 0, send_urgent, fetcher);
}

static void on_mirror(void *context, const struct mirror_change *change)
{
	struct xattr_fetcher *fetcher = context;
	for (GList *request = fetcher->requests.head; change->own && request; request = request->next) {
		for (GList *each = ((struct xattr_request *)request->data)->wanted.head; each;
		     each = each->next) {
			struct wanted_xattrs *wanted = each->data;
			wanted->overtaken |= wanted->ino == change->ino;
		}
	}
	if (!fetcher->wants_pass)
		want_pass(fetcher);
}

static void on_link(void *fetcher, bool up)
{
	if (up)
		want_pass(fetcher);
}

struct xattr_fetcher *xattr_fetcher_new(struct loop *loop, struct db *db, struct link *link,
					struct mirror *mirror, struct volumes *volumes)
{
	struct xattr_fetcher *fetcher = g_new(struct xattr_fetcher, 1);
	*fetcher = (struct xattr_fetcher){
		.loop = loop, .db = db, .link = link, .mirror = mirror, .volumes = volumes};
	mirror_watch(mirror, on_mirror, fetcher);
	link_watch(link, on_link, fetcher);
	volumes_watch(volumes, want_pass, fetcher);
	return fetcher;
}

void xattr_fetcher_free(struct xattr_fetcher *fetcher)
{
	for (struct wanted_xattrs *wanted; (wanted = g_queue_pop_head(&fetcher->urgent));)
		finish(wanted, -EHOSTUNREACH);
	mirror_unwatch(fetcher->mirror, fetcher);
	link_unwatch(fetcher->link, fetcher);
	volumes_unwatch(fetcher->volumes, fetcher);
	timer_stop(&fetcher->urgent_work);
	timer_stop(&fetcher->background_work);
	g_free(fetcher);
}
