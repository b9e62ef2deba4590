/* What the S3 client reads: a server's documents and ranges, a bucket's address and wire form, and ~/.aws. */
#include <string.h>

#include "common/base/text.h"
#include "common/net/http_reader.h"
#include "common/s3/ini.h"
#include "common/s3/replies.h"
#include "tests/fuzz/fuzz.h"

static void take_document(struct reader in)
{
	struct s3_document document;
	s3_document_parse(&document, in.data, in.left);
	for (guint i = 0; i < document.objects->len; i++) {
		const struct s3_object *object = &g_array_index(document.objects, struct s3_object, i);
		g_assert_true(document.kind == S3_LISTING && strlen(object->key) <= S3_KEY_MAX &&
			      object->modified >= 0);
	}
	g_assert_true(document.kind != S3_NOT_XML || (!document.code && !document.next_token));
	g_assert_cmpint(s3_classify(in.left % 600, document.code).error, <, 0);
	s3_document_clear(&document);
}

/* The rest of the input is both the headers and the body, which comes in pieces. */
static void take_range(struct reader in)
{
	static const int STATUSES[] = {200, 206, 404};
	int status = STATUSES[wire_get_u8(&in) % G_N_ELEMENTS(STATUSES)];
	struct http_request request = {.is_ranged = true, .offset = wire_get_u8(&in)};
	request.reply_max = 1 + wire_get_u8(&in);
	size_t piece = 1 + wire_get_u8(&in);
	if (!wire_more(&in))
		return;
	const char *data = (const char *)in.data;
	struct http_reader reader;
	http_reader_init(&reader, &request);
	bool goes_on = http_reader_take_header(&reader, data, in.left);
	for (size_t at = 0; goes_on && at < in.left; at += piece)
		goes_on = http_reader_take_body(&reader, status, data + at, MIN(piece, in.left - at));
	g_assert_cmpuint(reader.body->len, <=, status == 404 ? HTTP_ERROR_BODY_MAX : request.reply_max);
	if (status == 200 && !reader.is_oversized && request.offset < in.left)
		g_assert_cmpmem(reader.body->data, reader.body->len, data + request.offset,
				MIN(request.reply_max, in.left - request.offset));
	http_reader_clear(&reader);
}

static bool is_one_word(const char *text)
{
	return !strpbrk(text, " \r\n");
}

/* What is accepted must be safe in a request's head, and mean the same to the pump. */
static void take_access(struct reader in)
{
	struct s3_location location, again;
	struct s3_credentials credentials;
	s3_location_get(&in, &location);
	s3_credentials_get(&in, &credentials);
	if (!in.failed) {
		struct s3_target target = s3_target_of(&location, "key");
		g_assert_true(is_one_word(target.host) && is_one_word(target.path) &&
			      is_one_word(location.region));
		g_assert_true(is_one_word(credentials.key_id) && is_one_word(credentials.token));
		s3_target_clear(&target);
		g_autoptr(GByteArray) wire = g_byte_array_new();
		s3_location_put(wire, &location);
		in = wire_reader(wire->data, wire->len);
		s3_location_get(&in, &again);
		g_assert_true(wire_done(&in));
		g_assert_cmpstr(again.prefix, ==, location.prefix);
		g_assert_cmpstr(again.endpoint, ==, location.endpoint);
		s3_location_clear(&again);
	}
	s3_location_clear(&location);
	s3_credentials_clear(&credentials);
}

static void take_profiles(struct reader in)
{
	g_auto(GStrv) lines = NULL;
	if (text_lines(in.data, in.left, &lines, NULL))
		return;
	g_autoptr(GHashTable) sections = s3_ini_parse(lines);
	GHashTable *section = s3_ini_section(sections, "default");
	const char *region = section ? g_hash_table_lookup(section, "region") : NULL;
	g_assert_true(!region || (*region && !strpbrk(region, "\r\n")));
}

enum { DOCUMENT, RANGE, ACCESS, PROFILES, PARSERS };

void fuzz_one(struct reader in)
{
	static void (*const parsers[])(struct reader) = {take_document, take_range, take_access,
							 take_profiles};
	uint8_t choice = wire_get_u8(&in);
	parsers[choice % PARSERS](in);
}

void fuzz_prepare(void)
{
	add_text_seed(
		DOCUMENT,
		"<?xml version='1.0'?><ListBucketResult xmlns='x'><IsTruncated>true</IsTruncated><Contents>"
		"<Key>a+%2F&amp;</Key><Size>12</Size><LastModified>2020-01-02T03:04:05.000Z</LastModified></"
		"Contents>"
		"<NextContinuationToken><![CDATA[t]]></NextContinuationToken><EncodingType>url</"
		"EncodingType></ListBucketResult>");
	add_text_seed(DOCUMENT, "<Error><Code>SlowDown</Code><Message>m</Message><Region>r</Region>"
				"<ServerTime>2020-01-02T03:04:05Z</ServerTime></Error>");
	add_text_seed(DOCUMENT, "<DeleteResult><Error><Code>NoSuchKey</Code></Error><Error/></DeleteResult>");
	add_text_seed(RANGE, "\1\5\77\3HTTP/1.1 206\r\nContent-Range: bytes 5-68/99\r\n");
	add_text_seed(PROFILES,
		      "[default] ; a\nregion = 'b' # c\ns3 =\n  d: e\n[profile \"f g\"]\nexport H=i\n");

	GByteArray *input = seed_for(ACCESS);
	wire_put_string(input, "s3://bucket/a b/c");
	wire_put_string(input, "https://s3.eu-west-1.example.test:9000/s3");
	wire_put_string(input, "");
	wire_put_u8(input, S3_STYLE_VIRTUAL);
	s3_credentials_put(input, &(struct s3_credentials){"key", "secret", "token", 1});
	add_seed(input);
}
