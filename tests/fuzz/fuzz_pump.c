/* A client's messages, staging included, to a real pump on a small export. Nothing outside may change. */
#include <fcntl.h>
#include <netinet/in.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/base/ranges.h"
#include "common/proto/bucket_access.h"
#include "common/proto/partial_read.h"
#include "common/proto/staging_protocol.h"
#include "common/proto/xattrs.h"
#include "common/tunnel/tunnel.h"
#include "pump/server/pump.h"
#include "pump/volumes/identify.h"
#include "pump/volumes/inode.h"
#include "tests/fuzz/fuzz.h"

/* A file's id and version differ with every export, so a script uses these placeholders. */
#define FILE_ID UINT64_C(0x66696c652d69642e)
#define FILE_VERSION UINT64_C(0x66696c652d766572)
#define LAST_CHANGE UINT64_C(0x7a7a7a7a7a7a7a7a)

static char *home, *outside, *dead_url;
static struct loop *loop;

struct client {
	struct tunnel *tunnel;
	struct reader script;
	struct attr file;
	struct timer linger;
};

static void substitute(GByteArray *message, uint64_t stand_in, uint64_t value)
{
	stand_in = GUINT64_TO_BE(stand_in);
	value = GUINT64_TO_BE(value);
	for (uint8_t *at; (at = memmem(message->data, message->len, &stand_in, sizeof stand_in));)
		memcpy(at, &value, sizeof value);
}

/* The target borrows `encoded`. */
static void aim_at_own_bucket(struct target *target, GByteArray *encoded)
{
	struct bucket_access access = {.quota = BUCKET_QUOTA_DEFAULT};
	g_assert_false(
		s3_location_parse(&access.location, "s3://bucket", dead_url, NULL, S3_STYLE_PATH, NULL));
	g_assert_false(s3_credentials_init(&access.credentials, "id", "secret", NULL, 0, NULL));
	bucket_access_put(encoded, &access);
	bucket_access_clear(&access);
	target->bucket = encoded->data;
	target->bucket_size = encoded->len;
}

/* The pump would connect to whatever a target names, so it is given only a closed port of our own. */
static void put_own_target(GByteArray *message, struct reader body)
{
	struct target target;
	target_get(&body, &target);
	if (!wire_done(&body))
		return;
	g_autoptr(GByteArray) bucket = g_byte_array_new();
	target.url = dead_url;
	if (target.bucket)
		aim_at_own_bucket(&target, bucket);
	target_put(message, &target);
}

static void on_opened(void *context, G_GNUC_UNUSED const uint8_t *key)
{
	struct client *client = context;
	for (struct step step; script_next(&client->script, &step);) {
		GByteArray *message = tunnel_message(step.type, step.tag);
		if (step.type == MSG_TARGET)
			put_own_target(message, step.body);
		else
			wire_put_raw(message, step.body.data, step.body.left);
		substitute(message, FILE_ID, client->file.id);
		substitute(message, FILE_VERSION, client->file.version);
		tunnel_send(client->tunnel, LANE_NAMES, message);
	}
	/* Changes are answered in order, so the failure of this one shows that the pump has finished. */
	GByteArray *last = tunnel_message(MSG_CHANGE, 0);
	change_put(last, &(struct change){.id = LAST_CHANGE, .kind = CHANGE_REMOVE, .from.path = "no/such"});
	tunnel_send(client->tunnel, LANE_NAMES, last);
}

static void hang_up(void *context)
{
	struct client *client = context;
	timer_stop(&client->linger);
	g_clear_pointer(&client->tunnel, tunnel_free);
}

static void on_message(void *context, uint8_t type, G_GNUC_UNUSED uint32_t tag, struct reader *body)
{
	struct client *client = context;
	if (type == MSG_REFUSAL)
		hang_up(client);
	else if (type == MSG_FAILED && wire_get_u64(body) == LAST_CHANGE)
		timer_start(&client->linger, loop, MILLISECOND, hang_up, client);
}

static void on_closed(void *client, G_GNUC_UNUSED int error, G_GNUC_UNUSED const char *reason)
{
	hang_up(client);
}

static struct attr make_export(const char *export)
{
	g_autofree char *folder = g_build_filename(export, "d", NULL),
			*file = g_build_filename(export, "f", NULL);
	g_autofree char *link = g_build_filename(export, "l", NULL);
	g_assert_no_errno(g_mkdir_with_parents(folder, 0700));
	g_assert_true(g_file_set_contents_full(file, "content", -1, 0, 0600, NULL));
	g_autofree char *hard_link = g_build_filename(export, "hard link", NULL);
	g_assert_no_errno(linkat(AT_FDCWD, file, AT_FDCWD, hard_link, 0));
	g_assert_no_errno(symlink(outside, link));
	struct statx root, status;
	struct volume_facts facts;
	auto_io top = io_open_mount(NULL, AT_FDCWD, export);
	g_assert_false(io_stat(top, "", &root) || io_stat(AT_FDCWD, file, &status));
	g_assert_false(identify_volume(top, &root, &facts));
	struct mounted_volume volume = {
		.device = inode_device(&root), .local = facts.local, .keeps_inodes = facts.keeps_inodes};
	return inode_describe(&volume, top, "f", "f", &status);
}

static int64_t last_change_outside(void)
{
	struct stat status;
	g_assert_no_errno(stat(outside, &status));
	return clock_from_timespec(status.st_ctim);
}

void fuzz_one(struct reader in)
{
	static const struct tunnel_events events = {on_opened, on_message, NULL, on_closed};
	g_autofree char *export = g_build_filename(home, "export", NULL);
	g_autofree char *state = g_build_filename(home, "state", NULL);
	struct client client = {.script = in, .file = make_export(export)};
	struct service_settings settings = {export, state, false, estimator_defaults, 2, MINUTE, 0, NULL};
	int64_t untouched = last_change_outside();
	struct pump *pump;
	int pair[2];
	g_assert_no_errno(mkdir(state, 0700));
	loop = loop_new();
	g_assert_false(pump_new(loop, &settings, &pump, NULL));
	g_assert_no_errno(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair));
	pump_serve_streams(pump, pair[0], dup(pair[0]));
	client.tunnel = tunnel_over_streams(loop, pair[1], dup(pair[1]), &events, &client);
	loop_run(loop);
	hang_up(&client);
	pump_free(pump);
	loop_free(loop);
	g_assert_cmpint(last_change_outside(), ==, untouched);
	remove_tree(home);
}

static GByteArray *greeting(GByteArray *body)
{
	GByteArray *script = g_byte_array_new();
	wire_put_u32(body, PROTOCOL_VERSION);
	wire_put_bytes(body, "", 0);
	wire_put_string(body, "x");
	wire_put_u64(body, 0);
	wire_put_u64(body, 0);
	script_add(script, MSG_HELLO, 0, body);
	return script;
}

static void seed_reading(GByteArray *body)
{
	GByteArray *script = greeting(body);
	wire_put_u8(body, 0);
	wire_put_u32(body, 100);
	wire_put_string(body, "");
	wire_put_u64(body, ROOT_ID);
	wire_put_u64(body, 0);
	script_add(script, MSG_LIST, 1, body);
	wire_put_u8(body, 0);
	wire_put_string(body, "f");
	wire_put_u64(body, FILE_ID);
	wire_put_u64(body, FILE_VERSION);
	wire_put_u64(body, 0);
	script_add(script, MSG_READ, 2, body);
	wire_put_u8(body, 0);
	wire_put_string(body, "f");
	wire_put_u64(body, FILE_ID);
	wire_put_u64(body, FILE_VERSION);
	wire_put_u8(body, QUERY_HOLES);
	wire_put_u64(body, 0);
	wire_put_u64(body, CHUNK_SIZE);
	script_add(script, MSG_QUERY, 6, body);
	for (int flag = READ_RANGES; flag <= READ_UNLESS_HELD; flag *= 2) {
		wire_put_u8(body, flag);
		wire_put_string(body, "f");
		wire_put_u64(body, FILE_ID);
		wire_put_u64(body, FILE_VERSION);
		wire_put_u64(body, 0);
		if (flag == READ_RANGES)
			read_ranges_put(body, &(struct read_ranges){2, {{0, 1}, {2, 100}}});
		else
			held_prefix_put(body, &(struct held_prefix){.size = 2});
		script_add(script, MSG_READ, flag, body);
	}
	wire_put_string(body, "f");
	wire_put_u64(body, FILE_ID);
	script_add(script, MSG_HOLD, 0, body);
	script_add(script, MSG_STATFS, 3, body);
	wire_put_u8(body, false);
	wire_put_string(body, "f");
	wire_put_u64(body, FILE_ID);
	script_add(script, MSG_XATTRS, 7, body);
	wire_put_bytes(body, "history", 7);
	script_add(script, MSG_HISTORY_PUT, 4, body);
	script_add(script, MSG_HISTORY_GET, 5, body);
	add_seed(script);
}

static void seed_change(GByteArray *body, enum change_kind kind, uint32_t mode)
{
	GByteArray *script = greeting(body);
	struct change change = {.id = 1, .kind = kind, .mode = mode, .target = S_ISLNK(mode) ? "d" : ""};
	if (kind != CHANGE_CREATE) {
		change.from = (struct change_path){"f", {.id = ROOT_ID}, 0};
		change.subject = (struct expected){FILE_ID, FILE_VERSION, 0};
	}
	if (kind == CHANGE_CREATE || kind == CHANGE_LINK || kind == CHANGE_RENAME)
		change.to = (struct change_path){"new", {.id = ROOT_ID}, 0};
	if (S_ISREG(mode) && kind <= CHANGE_STORE) {
		change.size = change.data_size = 4;
		wire_put_u64(body, change.id);
		wire_put_u64(body, 0);
		wire_put_u64(body, 0);
		wire_put_bytes(body, "data", 4);
		script_add(script, MSG_CHANGE_DATA, 0, body);
	}
	static const uint8_t first_byte[EXTENT_RECORD] = {[EXTENT_RECORD - 1] = 1};
	if (kind == CHANGE_STORE) {
		change.keep = 1;
		change.zeroes = first_byte;
		change.zeroes_size = sizeof first_byte;
	}
	change.flags = kind == CHANGE_REMOVE ? CHANGE_HOLD : kind == CHANGE_SETATTR ? CHANGE_SET_MODE : 0;
	if (kind == CHANGE_EXCHANGE) {
		change.to = (struct change_path){"hard link", {.id = ROOT_ID}, 0};
		change.victim = change.subject;
	}
	g_autoptr(GByteArray) xattrs = g_byte_array_new();
	xattr_put(xattrs, &(struct xattr){.name = "user.gone", .removed = true});
	xattr_put(xattrs, &(struct xattr){.name = "user.tag", .value = first_byte, .size = 2});
	change.xattrs = xattrs->data;
	change.xattrs_size = kind == CHANGE_CREATE || kind == CHANGE_SETATTR ? xattrs->len : 0;
	change_put(body, &change);
	script_add(script, MSG_CHANGE, 0, body);
	wire_put_u64(body, kind == CHANGE_REMOVE ? FILE_ID : change.id);
	script_add(script, kind == CHANGE_REMOVE ? MSG_RELEASE : MSG_FORGET, 0, body);
	add_seed(script);
}

static void seed_copy(GByteArray *body, bool snapshot)
{
	GByteArray *script = greeting(body);
	keep_base_put(body, &(struct keep_base){"f", FILE_ID, 7, snapshot});
	script_add(script, MSG_KEEP_BASE, 0, body);
	struct change_copy copy = {
		.change = 1, .path = snapshot ? "" : "f", .id = snapshot ? 7 : FILE_ID, .size = 1};
	chunk_digest("c", 1, copy.digest);
	change_copy_put(body, &copy);
	script_add(script, MSG_CHANGE_COPY, 0, body);
	change_put(body, &(struct change){.id = 1,
					  .kind = CHANGE_CREATE,
					  .mode = S_IFREG | 0644,
					  .to = {"new", {.id = ROOT_ID}, 0},
					  .target = "",
					  .size = 1,
					  .data_size = 1});
	script_add(script, MSG_CHANGE, 0, body);
	add_seed(script);
}

static void seed_locking(GByteArray *body, uint8_t flags)
{
	GByteArray *script = greeting(body);
	struct lock_request request = {flags, 2, "f", FILE_ID, {SHARED_LOCK, {0, 1}}, lock_set_new()};
	for (int step = 1; step <= 3; step++) {
		lock_set_apply(&request.wanted, (struct lock){step % 3, {step, LOCK_RANGE_END}});
		lock_request_put(body, &request);
		script_add(script, MSG_LOCK, step, body);
	}
	lock_set_clear(&request.wanted);
	add_seed(script);
}

static void seed_staging(GByteArray *body, bool is_bucket)
{
	GByteArray *script = greeting(body);
	g_autoptr(GByteArray) bucket = g_byte_array_new();
	struct target target = {.lease = 1, .url = "http://x"};
	if (is_bucket)
		aim_at_own_bucket(&target, bucket);
	target_put(body, &target);
	script_add(script, MSG_TARGET, 0, body);
	wire_put_u64(body, 0);
	script_add(script, MSG_RATE, 0, body);
	order_put(body, &(struct order){1, 1, true, "f", FILE_ID, FILE_VERSION, 7, 0});
	script_add(script, MSG_STAGE, 0, body);
	const struct order order = {2, 1, false, "f", FILE_ID, FILE_VERSION, 7, 0};
	order_put(body, &order);
	chunk_requests_put(body, &order, &(struct chunk_request){.flags = WANT_COMPARED | WANT_SEALED});
	script_add(script, MSG_STAGE_CHUNKS, 0, body);
	add_seed(g_byte_array_append(g_byte_array_new(), script->data, script->len));
	for (int type = MSG_CANCEL; type >= MSG_RETIRE; type -= MSG_CANCEL - MSG_RETIRE) {
		wire_put_u64(body, 1);
		script_add(script, type, 0, body);
	}
	wire_put_u64(body, 1);
	wire_put_u32(body, 0);
	script_add(script, MSG_RELAYED, 0, body);
	add_seed(script);
}

void fuzz_prepare(void)
{
	/* Bound for the whole run, so that nobody else gets the port, and never listening. */
	int closed = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
	struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
	socklen_t size = sizeof address;
	g_assert_no_errno(bind(closed, (struct sockaddr *)&address, size));
	g_assert_no_errno(getsockname(closed, (struct sockaddr *)&address, &size));
	dead_url = g_strdup_printf("http://127.0.0.1:%u", ntohs(address.sin_port));
	home = scratch_path("desktop");
	outside = scratch_path("outside");
	g_assert_no_errno(mkdir(outside, 0700));
	g_assert_no_errno(setrlimit(RLIMIT_FSIZE, &(struct rlimit){64 << 20, 64 << 20}));

	g_autoptr(GByteArray) body = g_byte_array_new();
	seed_reading(body);
	seed_copy(body, false);
	seed_copy(body, true);
	for (int flags = LOCK_IS_FLOCK; flags <= LOCK_CATCH_UP; flags *= 2)
		seed_locking(body, flags);
	seed_staging(body, false);
	seed_staging(body, true);
	for (enum change_kind kind = CHANGE_CREATE; kind <= CHANGE_EXCHANGE; kind++)
		seed_change(body, kind, S_IFREG | 0644);
	seed_change(body, CHANGE_CREATE, S_IFDIR | 0755);
	seed_change(body, CHANGE_CREATE, S_IFLNK | 0777);
}
