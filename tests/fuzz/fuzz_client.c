/*
 * Fuzzes the client's real link, lister, cache, pool and log with messages from a pump, mixed with a user's
 * reads and writes. This file replaces the dial module, so what the client sends goes nowhere.
 */
#include <sys/socket.h>
#include <unistd.h>

#include "client-proxy/metadata/xattr_fetcher.h"
#include "client-proxy/mount/migrations.h"
#include "client-proxy/writeback/edit.h"
#include "client-proxy/writeback/internal.h"
#include "client-proxy/writeback/open_write.h"
#include "client-proxy/writeback/sender.h"
#include "client-proxy/writeback/view.h"
#include "common/proto/staging_protocol.h"
#include "tests/fuzz/fuzz.h"

/* Script steps that stand for a user's action. The step's tag is an ino. */
enum {
	USER_READ = 128,
	USER_CREATE,
	USER_WRITE,
	USER_REMOVE,
	USER_EXCHANGE,
	USER_TAG,
	USER_RENAME,
	USER_WALK,
	USER_SEEK,
	USER_READ_TAGS
};

/* Change ids are random, so a script uses this placeholder for the id of the oldest change. */
#define OLDEST_CHANGE UINT64_C(0x6f6c646573742d2d)

struct dial {
	struct tunnel *tunnel;
	const struct tunnel_events *events;
	void *context;
	int far_end;
};

static struct dial *current;
static struct identity *identity;
static char *home;

static void ignore_closing(G_GNUC_UNUSED void *context, G_GNUC_UNUSED int error,
			   G_GNUC_UNUSED const char *why)
{
}

static void ignore_opening(G_GNUC_UNUSED void *context, G_GNUC_UNUSED const uint8_t *key)
{
}

struct dial *dial_start(struct loop *loop, G_GNUC_UNUSED const struct source *source,
			G_GNUC_UNUSED const struct identity *own, const struct tunnel_events *events,
			void *context)
{
	static const struct tunnel_events silent = {.opened = ignore_opening, .closed = ignore_closing};
	int pair[2];
	g_assert_no_errno(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair));
	current = g_new(struct dial, 1);
	*current = (struct dial){tunnel_over_streams(loop, pair[0], dup(pair[0]), &silent, NULL), events,
				 context, pair[1]};
	return current;
}

/* An extra connection never opens, so every read stays on the main one. */
struct dial *dial_start_extra(G_GNUC_UNUSED struct loop *loop, G_GNUC_UNUSED const struct source *source,
			      G_GNUC_UNUSED const struct identity *own,
			      G_GNUC_UNUSED const struct tunnel_events *events, G_GNUC_UNUSED void *context)
{
	return NULL;
}

struct tunnel *dial_tunnel(struct dial *dial)
{
	return dial->tunnel;
}

void dial_free(struct dial *dial)
{
	tunnel_free(dial->tunnel);
	close(dial->far_end);
	g_clear_pointer(&current, g_free);
}

struct laptop {
	struct state state;
	struct pool_parts base;
	struct inodes *inodes;
	struct volumes *volumes;
	struct lister *lister;
	struct cache *cache;
	struct pool *pool;
	struct content *content;
	struct oplog *log;
	struct sender *sender;
	struct xattr_fetcher *xattr_fetcher;
};

static void ignore_name(G_GNUC_UNUSED void *context, G_GNUC_UNUSED uint64_t folder,
			G_GNUC_UNUSED const char *name)
{
}

static void ignore_node(G_GNUC_UNUSED void *context, G_GNUC_UNUSED uint64_t ino, G_GNUC_UNUSED bool content)
{
}

static void assemble(struct laptop *laptop, struct loop *loop)
{
	static const struct source source = {.name = "desktop"};
	g_auto(GStrv) migrations = state_migrations();
	g_autofree char *conf = g_build_filename(home, "settings.conf", NULL);
	g_assert_false(state_open(home, (const char *const *)migrations, &laptop->state, NULL));
	struct db *db = laptop->state.db;
	struct pool_parts *base = &laptop->base;
	*base = (struct pool_parts){
		.loop = loop, .workers = workers_new(loop, 1), .db = db, .mirror = mirror_new(db)};
	g_assert_false(
		settings_load(conf, "/mnt", (const char *[]){"discovery=off", NULL}, &base->settings, NULL));
	base->link = link_new(loop, db, &source, identity, true);
	base->queries = queries_new(loop, db, base->link, base->mirror);
	laptop->inodes = inodes_new();
	laptop->volumes = volumes_new(loop, db, base->link);
	laptop->lister = lister_new(loop, db, base->mirror, base->link, laptop->volumes, laptop->inodes,
				    base->settings);
	base->lister = laptop->lister;
	laptop->cache = cache_new(loop, &laptop->state, base->settings);
	g_assert_false(pool_new(base, (const char *[]){NULL}, &laptop->pool, NULL));
	laptop->content = content_new(
		&(struct content_parts){loop, db, base->mirror, laptop->lister, base->link, laptop->pool,
					laptop->cache, base->settings, laptop->volumes, base->queries});
	laptop->log = oplog_new(&(struct oplog_parts){loop, &laptop->state, base->mirror, laptop->inodes,
						      base->link, laptop->cache, laptop->content,
						      laptop->volumes, base->queries, laptop->pool});
	oplog_set_observer(laptop->log, &(struct oplog_observer){.name = ignore_name, .node = ignore_node});
	laptop->sender = sender_new(laptop->log, laptop->lister, base->settings);
	laptop->xattr_fetcher = xattr_fetcher_new(loop, db, base->link, base->mirror, laptop->volumes);
}

static void quit(void *loop)
{
	loop_quit(loop);
}

/* Runs what is due, and lets the journal finish, so that changes are sent. */
static void run_until_idle(struct laptop *laptop)
{
	struct loop *loop = laptop->base.loop;
	for (int idle_turns = 0; idle_turns < 2;
	     idle_turns = oplog_is_syncing(laptop->log) ? 0 : idle_turns + 1) {
		struct timer turn = {0};
		timer_start(&turn, loop, 0, quit, loop);
		loop_run(loop);
	}
}

static void take_apart(struct laptop *laptop)
{
	struct pool_parts *base = &laptop->base;
	link_set_offline(base->link, true);
	queries_stop(base->queries);
	pool_stop(laptop->pool);
	run_until_idle(laptop);
	workers_free(base->workers);
	loop_drain(base->loop);
	content_free(laptop->content);
	sender_free(laptop->sender);
	xattr_fetcher_free(laptop->xattr_fetcher);
	oplog_free(laptop->log);
	pool_free(laptop->pool);
	cache_free(laptop->cache);
	queries_free(base->queries);
	lister_free(laptop->lister);
	volumes_free(laptop->volumes);
	link_free(base->link);
	mirror_free(base->mirror);
	inodes_free(laptop->inodes);
	settings_free(base->settings);
	state_close(&laptop->state);
	loop_free(base->loop);
}

static void on_read(G_GNUC_UNUSED void *context, int error, const struct file_slice *slice)
{
	if (!error)
		g_free(g_memdup2(slice->data, slice->size));
}

static void ignore_outcome(G_GNUC_UNUSED void *context, G_GNUC_UNUSED int error)
{
}

static bool see_entry(void *log, const char *name, uint64_t ino)
{
	g_assert_true(name_is_valid(name));
	g_free(view_path(log, ino, VIEW_ALL, NULL));
	return true;
}

static void act(struct laptop *laptop, const struct step *step)
{
	struct oplog *log = laptop->log;
	struct dir_entry entry = {ROOT_INO, (char *)"f"}, other = {ROOT_INO, (char *)"g"};
	struct attr attr;
	uint64_t ino = step->tag, offset = 0;
	bool is_file = view_attr(log, ino, &attr) && S_ISREG(attr.mode);
	if (lister_check(laptop->lister, ROOT_INO, NULL))
		return;
	if (step->type == USER_READ && is_file)
		view_read(log, ino, 0, 4096, 0, on_read, NULL);
	else if (step->type == USER_WRITE && is_file)
		open_write_add(log, ino, 1, "new", 3);
	else if (step->type == USER_SEEK && is_file && !view_seek(log, ino, true, true, &offset))
		holes_map(content_holes(laptop->content), ino, offset, true, NULL, NULL);
	else if (step->type == USER_CREATE)
		edit_create(log, &other, S_IFREG | 0644, "", true, &ino);
	else if (step->type == USER_REMOVE)
		edit_remove(log, &entry, false);
	else if (step->type == USER_RENAME)
		edit_rename(log, &entry, &other, true);
	else if (step->type == USER_EXCHANGE)
		edit_exchange(log, &entry, &(struct dir_entry){ROOT_INO, (char *)"other"});
	else if (step->type == USER_TAG && is_file)
		edit_xattr(log, ino, &(struct xattr){.name = "user.tag"}, 0);
	else if (step->type == USER_READ_TAGS)
		xattr_fetcher_fetch(laptop->xattr_fetcher, ino, ignore_outcome, NULL);
	else
		view_list(log, ino, VIEW_ALL, see_entry, log);
	open_write_save_all(log, 0);
	sender_mark(laptop->sender);
}

static void deliver(struct laptop *laptop, const struct step *step)
{
	const struct op *oldest =
		g_queue_peek_head(laptop->log->applied.length ? &laptop->log->applied : &laptop->log->ops);
	uint64_t stand_in = GUINT64_TO_BE(OLDEST_CHANGE), id = GUINT64_TO_BE(oldest ? oldest->id : 0);
	g_autofree uint8_t *bytes = g_memdup2(step->body.data, step->body.left);
	struct reader body = wire_reader(bytes ? bytes : step->body.data, step->body.left);
	uint8_t *at = bytes ? memmem(bytes, body.left, &stand_in, sizeof stand_in) : NULL;
	if (at)
		memcpy(at, &id, sizeof id);
	current->events->message(current->context, step->type, step->tag, &body);
}

void fuzz_one(struct reader in)
{
	struct laptop laptop = {0};
	assemble(&laptop, loop_new());
	run_until_idle(&laptop);
	current->events->opened(current->context, NULL);
	for (struct step step; current && script_next(&in, &step); run_until_idle(&laptop)) {
		if (step.type >= USER_READ)
			act(&laptop, &step);
		else
			deliver(&laptop, &step);
	}
	g_assert_false(state_is_broken(laptop.state.db));
	take_apart(&laptop);
	remove_tree(home);
}

static const struct attr ROOT = {
	.id = ROOT_ID, .version = 1, .mode = S_IFDIR | 0755, .nlink = 2, .target = ""};
static const struct attr FILE_F = {
	.id = 7, .version = 1, .mode = S_IFREG | 0644, .nlink = 1, .size = 4, .target = ""};
enum { INO_OF_F = ROOT_INO + 1 };

static GByteArray *greeting(GByteArray *body)
{
	GByteArray *script = g_byte_array_new();
	wire_put_u32(body, PROTOCOL_VERSION);
	wire_put_u8(body, 0);
	wire_put_u64(body, 1);
	wire_put_string(body, "laptop");
	wire_put_string(body, "export");
	wire_put_u64(body, 0);
	wire_put_u64(body, 0);
	wire_put_u64(body, FEATURES_KNOWN);
	script_add(script, MSG_WELCOME, 0, body);
	wire_put_string(body, "/sub/**/*.key");
	script_add(script, MSG_EXCLUSIONS, 0, body);
	volume_info_put(body, &(struct volume_info){
				      ROOT_ID,
				      "",
				      VOLUME_PRESENT,
				      {.flags = VOLUME_WEAK_VERSIONS | VOLUME_XATTRS | VOLUME_EXCHANGE}});
	volume_info_put(body,
			&(struct volume_info){8, "sub", VOLUME_PRESENT, {.flags = VOLUME_IGNORES_CASE}});
	script_add(script, MSG_VOLUMES, 0, body);
	wire_put_u64(body, OLDEST_CHANGE + 1);
	script_add(script, MSG_INTERRUPTED, 0, body);
	wire_put_u64(body, 1);
	script_add(script, MSG_CAUGHT_UP, 0, body);

	struct attr folder = ROOT;
	folder.id = 8;
	wire_put_u8(body, true);
	listing_put(body,
		    &(struct listing){.id = ROOT_ID, .flags = LISTING_FIRST | LISTING_LAST, .self = ROOT});
	wire_put_string(body, "f");
	attr_put(body, &FILE_F);
	wire_put_string(body, "other");
	attr_put(body, &(struct attr){.id = 9, .version = 2, .mode = S_IFIFO | 0644, .nlink = 1});
	wire_put_string(body, "sub");
	attr_put(body, &folder);
	wire_put_string(body, "");
	listing_put(body, &(struct listing){
				  .id = folder.id, .flags = LISTING_FIRST | LISTING_LAST, .self = folder});
	wire_put_string(body, "");
	script_add(script, MSG_LISTINGS, 1, body);
	return script;
}

static void add_callback(GByteArray *script, GByteArray *body, enum callback_kind kind)
{
	wire_put_u64(body, 2);
	callback_put(body, &(struct callback){.kind = kind,
					      .hints = kind == CALLBACK_ENTRY ? HINTS_ALL : 0,
					      .folder = ROOT_ID,
					      .name = "g",
					      .attr = kind == CALLBACK_SELF ? ROOT : FILE_F,
					      .result = {OLDEST_CHANGE, FILE_F, .from_folder = ROOT,
							 .to_folder = ROOT}});
	script_add(script, MSG_CALLBACKS, 0, body);
}

static void seed_reading(GByteArray *body)
{
	GByteArray *script = greeting(body);
	script_add(script, USER_READ, INO_OF_F, body);
	wire_put_u32(body, 0);
	wire_put_u64(body, FILE_F.version);
	wire_put_bytes(body, "data", 4);
	script_add(script, MSG_DATA, 2, body);
	for (enum callback_kind kind = CALLBACK_ENTRY; kind < CALLBACK_APPLIED; kind++) {
		script_add(script, USER_WALK, ROOT_INO, body);
		add_callback(script, body, kind);
	}
	add_seed(script);
}

static void seed_holes(GByteArray *body)
{
	GByteArray *script = greeting(body);
	script_add(script, USER_SEEK, INO_OF_F, body);
	wire_put_u32(body, 0);
	wire_put_u64(body, FILE_F.size);
	wire_put_u64(body, 0);
	wire_put_u64(body, FILE_F.size);
	script_add(script, MSG_QUERY, 2, body);
	script_add(script, USER_SEEK, INO_OF_F, body);
	script_add(script, USER_READ, INO_OF_F, body);
	add_seed(script);
}

static void seed_xattrs(GByteArray *body)
{
	GByteArray *script = greeting(body);
	struct attr attr = FILE_F;
	attr.flags = ATTR_HAS_XATTRS;
	wire_put_u64(body, 2);
	callback_put(body, &(struct callback){
				   .kind = CALLBACK_ENTRY, .folder = ROOT_ID, .name = "f", .attr = attr});
	script_add(script, MSG_CALLBACKS, 0, body);
	script_add(script, USER_READ_TAGS, INO_OF_F, body);
	g_autoptr(GByteArray) list = g_byte_array_new();
	xattr_put(list, &(struct xattr){.name = "user.a", .value = (const uint8_t *)"red", .size = 3});
	wire_put_u32(body, 0);
	wire_put_bytes(body, list->data, list->len);
	script_add(script, MSG_XATTRS, 2, body);
	script_add(script, USER_TAG, INO_OF_F, body);
	add_callback(script, body, CALLBACK_APPLIED);
	add_seed(script);
}

static void add_version(GByteArray *script, GByteArray *body, uint64_t version, uint64_t size)
{
	struct attr attr = FILE_F;
	attr.version = version;
	attr.size = size;
	wire_put_u64(body, version);
	callback_put(body, &(struct callback){
				   .kind = CALLBACK_ENTRY, .folder = ROOT_ID, .name = "f", .attr = attr});
	script_add(script, MSG_CALLBACKS, 0, body);
}

static void add_data(GByteArray *script, GByteArray *body, uint32_t tag, uint64_t version, size_t size)
{
	uint8_t data[2 * BLOCK_SIZE_MIN];
	for (size_t i = 0; i < size; i++)
		data[i] = i;
	wire_put_u32(body, 0);
	wire_put_u64(body, version);
	wire_put_bytes(body, data, size);
	script_add(script, MSG_DATA, tag, body);
}

/* A cached file gets a byte more. Then it grows large, and its old chunk is found to have moved. */
static void seed_delta(GByteArray *body)
{
	GByteArray *script = greeting(body);
	for (uint32_t version = 2; version <= 3; version++) {
		add_version(script, body, version, 1000 + version);
		script_add(script, USER_READ, INO_OF_F, body);
		add_data(script, body, version, version, version == 2 ? 1002 : 1);
	}
	add_version(script, body, 4, (uint64_t)3 * CHUNK_SIZE);
	script_add(script, USER_READ, INO_OF_F, body);
	wire_put_u32(body, 0);
	wire_put_raw(body, (uint8_t[CHUNK_DIGEST_SIZE]){0}, CHUNK_DIGEST_SIZE);
	script_add(script, MSG_QUERY, 4, body);
	for (uint32_t tag = 5; tag <= 6; tag++) {
		wire_put_u32(body, 0);
		block_run_put(body, &(struct block_run){7, 0, 1});
		script_add(script, MSG_QUERY, tag, body);
	}
	add_data(script, body, 7, 4, 1);
	add_seed(script);
}

/* With no `failure`, the change is applied. */
static void seed_change(GByteArray *body, uint8_t action, enum failure failure)
{
	GByteArray *script = greeting(body);
	script_add(script, action, INO_OF_F, body);
	wire_put_u64(body, 0);
	script_add(script, MSG_SPOOLED, 0, body);
	if (!failure || failure == FAILED_REFUSED)
		add_callback(script, body, failure ? CALLBACK_TORN : CALLBACK_APPLIED);
	wire_put_u64(body, OLDEST_CHANGE);
	if (failure) {
		wire_put_u8(body, failure);
		wire_put_u32(body, 1);
	}
	script_add(script, failure ? MSG_FAILED : MSG_DURABLE, 0, body);
	add_callback(script, body, CALLBACK_REWRITTEN);
	add_seed(script);
}

static void seed_staging(GByteArray *body)
{
	GByteArray *script = greeting(body);
	uint8_t blob[BLOB_OVERHEAD + 1] = {0};
	const struct ticket ticket = {.tag = 1,
				      .count = 1,
				      .names = {{.size = sizeof blob}},
				      .result_count = 1,
				      .results = {{.outcome = CHUNK_SEALED}}};
	GByteArray *by_chunk = g_byte_array_append(g_byte_array_new(), script->data, script->len);
	ticket_put(body, &ticket);
	ticket_put_results(body, &ticket);
	script_add(by_chunk, MSG_CHUNK_TICKET, 0, body);
	add_seed(by_chunk);
	ticket_put(body, &ticket);
	script_add(script, MSG_TICKET, 0, body);
	relayed_batch_put(body, &(struct relayed_batch){1, 1, 1, {{.size = sizeof blob}}, blob, sizeof blob});
	script_add(script, MSG_RELAY, 0, body);
	relayed_piece_put(body, &(struct relayed_piece){1, 1, 1, sizeof blob, 0, blob, sizeof blob});
	script_add(script, MSG_RELAY_PIECE, 0, body);
	wire_put_u64(body, 1);
	request_counts_put(body, &(struct s3_counts){0}, &(struct s3_counts){0});
	script_add(script, MSG_BUCKET_COUNTS, 0, body);
	wire_put_u8(body, REFUSED_FOR_NOW);
	wire_put_string(body, "reason");
	script_add(script, MSG_REFUSAL, 0, body);
	add_seed(script);
}

void fuzz_prepare(void)
{
	g_autofree char *key = scratch_path("device.key");
	g_autoptr(GByteArray) body = g_byte_array_new();
	home = scratch_path("laptop");
	g_assert_false(identity_load(key, &identity, NULL));
	seed_reading(body);
	seed_delta(body);
	seed_staging(body);
	seed_holes(body);
	seed_xattrs(body);
	for (int action = USER_CREATE; action <= USER_RENAME; action++)
		for (int failure = 0; failure <= FAILED_CONTENT; failure++)
			seed_change(body, action, failure);
}
