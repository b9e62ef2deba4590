/*
 * Binary records that stay among the user's own machines: control requests, history, the planner's state,
 * standing orders, buckets' settings and replies about locks.
 */
#include "client-proxy/control/messages.h"
#include "client-proxy/surrogates/bucket_config.h"
#include "common/proto/lock_protocol.h"
#include "common/proto/standing_protocol.h"
#include "predict/history.h"
#include "predict/planner.h"
#include "tests/fuzz/fuzz.h"

enum { HISTORY_HEAD = 8, NOW = 1000 * 1000 };

static void take_request(struct reader in)
{
	g_autoptr(GByteArray) buffer = g_byte_array_append(g_byte_array_new(), in.data, in.left);
	struct reader body;
	struct request request;
	if (frame_take(buffer, REQUEST_MAX, &body) <= 0)
		return;
	if (!request_decode(body.data, body.left, &request)) {
		g_autoptr(GByteArray) again = request_encode(&request);
		g_assert_cmpmem(again->data, again->len, body.data, body.left);
	}
	g_free(request.options);
	g_free(request.operands);
}

/* Some paths are missing, and some are names of one file. */
static uint64_t resolve(G_GNUC_UNUSED void *self, const char *path)
{
	return g_str_hash(path) % 8;
}

static char *path_of(G_GNUC_UNUSED void *self, G_GNUC_UNUSED uint64_t id)
{
	return strdup("renamed");
}

static const struct predict_catalogue CATALOGUE = {.resolve = resolve, .path = path_of};

static bool see_use(G_GNUC_UNUSED void *context, const struct predict_use *use)
{
	g_assert_true(use->id && use->time <= NOW);
	return true;
}

static void take_history(struct reader in)
{
	struct history *history = history_new(&CATALOGUE);
	history_set_roles(history, (const char *[]){"default", NULL});
	if (!history_merge(history, in.data, in.left, NOW, NULL)) {
		history_relink(history);
		const struct predict_history *view = history_view(history);
		view->latest(view->self, see_use, NULL);
		view->successors(view->self, 1, NOW, see_use, NULL);
		g_autoptr(GBytes) again = history_export(history, HISTORY_MAX);
		g_assert_false(history_merge(history, g_bytes_get_data(again, NULL), g_bytes_get_size(again),
					     NOW, NULL));
	}
	history_free(history);
}

static GByteArray *history_head;

static void take_history_records(struct reader in)
{
	g_autoptr(GByteArray) whole =
		g_byte_array_append(g_byte_array_new(), history_head->data, HISTORY_HEAD);
	put_packed(whole, &in);
	take_history(wire_reader(whole->data, whole->len));
}

static struct planner *new_planner(void)
{
	struct policy *policy;
	g_assert_false(policy_load((const char *[]){"lru", "neighbours", NULL}, &policy, NULL));
	return planner_new(&(struct planner_host){.catalogue = &CATALOGUE}, policy);
}

static void take_planner_state(struct reader in)
{
	struct planner *planner = new_planner();
	planner_import(planner, in.data, in.left);
	planner_staged(planner, 1, NOW);
	g_autoptr(GBytes) again = planner_export(planner);
	g_assert_false(planner_import(planner, g_bytes_get_data(again, NULL), g_bytes_get_size(again)));
	planner_free(planner);
}

static void take_standing_order(struct reader in)
{
	standing_terms_get(&in, &(struct standing_terms){0});
	while (wire_more(&in)) {
		struct part_record record;
		struct staged_part staged;
		part_record_get(&in, &record);
		if (in.failed || record.kind != RECORD_CHUNKS)
			continue;
		part_record_unpack(&record, &staged);
		g_assert_cmpuint(staged_part_sums(&staged).bytes, <=, part_bytes(record.size, record.part));
		g_byte_array_unref(part_record_pack(&staged));
	}
}

static void take_bucket_config(struct reader in)
{
	auto_bucket_config config = {0};
	if (bucket_config_decode(&config, in.data, in.left))
		g_byte_array_unref(bucket_config_encode(&config));
}

static void take_lock_reply(struct reader in)
{
	struct lock_reply reply;
	lock_reply_get(&in, &reply);
	struct flock found = lock_to_flock(reply.conflict);
	g_assert_true(found.l_type == F_UNLCK || (found.l_start >= 0 && found.l_len >= 0));
}

enum { REQUEST, HISTORY, HISTORY_RECORDS, PLANNER_STATE, STANDING_ORDER, BUCKET_CONFIG, LOCK_REPLY, PARSERS };

static void add_bucket_seed(void)
{
	auto_bucket_config config = {.access.quota = 1, .environment = g_strsplit("A=b", " ", 0)};
	g_assert_false(
		s3_location_parse(&config.access.location, "s3://bucket/x", NULL, NULL, S3_STYLE_AUTO, NULL));
	g_assert_false(s3_credentials_init(&config.access.credentials, "id", "secret", NULL, 0, NULL));
	g_autoptr(GByteArray) encoded = bucket_config_encode(&config);
	add_seed(g_byte_array_append(seed_for(BUCKET_CONFIG), encoded->data, encoded->len));
}

static void add_standing_seed(void)
{
	GByteArray *input = seed_for(STANDING_ORDER);
	standing_terms_put(input, &(struct standing_terms){.id = 1,
							   .never_stage = "",
							   .lease_count = 1,
							   .leases = {{.target = {.lease = 1, .url = "x"}}}});
	struct staged_part staged;
	staged_part_init(&staged, CHUNK_SIZE + 1, 0, STAGED_ZEROS);
	staged.chunks[1] = (struct staged_chunk){.kind = STAGED_BLOB, .name = {.size = 1, .pack = 1}};
	g_autoptr(GByteArray) packed = part_record_pack(&staged);
	part_record_put(input, &(struct part_record){1, 2, 0, RECORD_CHUNKS, 3, staged.size, 4, "f", 0,
						     packed->data, packed->len});
	add_seed(input);
}

void fuzz_one(struct reader in)
{
	static void (*const parsers[])(struct reader) = {
		take_request,	     take_history,	 take_history_records, take_planner_state,
		take_standing_order, take_bucket_config, take_lock_reply};
	uint8_t choice = wire_get_u8(&in);
	parsers[choice % PARSERS](in);
}

void fuzz_prepare(void)
{
	add_standing_seed();
	add_bucket_seed();
	GByteArray *reply = seed_for(LOCK_REPLY);
	lock_reply_put(reply, &(struct lock_reply){.conflict = {SHARED_LOCK, {1, LOCK_RANGE_END}}});
	add_seed(reply);
	g_autoptr(GByteArray) body =
		request_encode(&(struct request){"role", (const char *[]){"priority", "5", NULL},
						 (const char *[]){"add", "x", NULL}, NULL, 0});
	GByteArray *input = seed_for(REQUEST);
	wire_put_bytes(input, body->data, body->len);
	add_seed(input);

	struct history *history = history_new(&CATALOGUE);
	history_add(history, 1, 5, 0);
	history_head = g_bytes_unref_to_array(history_export(history, HISTORY_MAX));
	history_free(history);
	add_seed(g_byte_array_append(seed_for(HISTORY), history_head->data, history_head->len));

	struct planner *planner = new_planner();
	g_autoptr(GByteArray) state = g_bytes_unref_to_array(planner_export(planner));
	planner_free(planner);
	add_seed(g_byte_array_append(seed_for(PLANNER_STATE), state->data, state->len));

	input = seed_for(HISTORY_RECORDS);
	wire_put_u8(input, 1);
	wire_put_string(input, "default");
	for (char name[] = "d/a"; name[2] < 'e'; name[2]++) {
		wire_put_string(input, name);
		wire_put_u64(input, 2 * (uint64_t)name[2]);
		wire_put_u64(input, name[2]);
		wire_put_u32(input, 0);
		wire_put_u8(input, 1);
		wire_put_u8(input, 0);
		wire_put_u64(input, name[2]);
	}
	add_seed(input);
}
