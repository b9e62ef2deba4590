#include "common/net/http_reader.h"

#include <inttypes.h>
#include <string.h>

enum { RESERVE_MAX = 1024 * 1024 };

void http_reader_init(struct http_reader *reader, const struct http_request *request)
{
	*reader = (struct http_reader){
		.headers = g_string_new(NULL),
		.body = g_byte_array_sized_new(MIN(request->reply_max, RESERVE_MAX)),
		.body_max = request->reply_max,
		.is_ranged = request->is_ranged,
		.offset = request->offset,
	};
}

void http_reader_clear(struct http_reader *reader)
{
	if (reader->headers)
		g_string_free(g_steal_pointer(&reader->headers), TRUE);
	g_clear_pointer(&reader->body, g_byte_array_unref);
}

bool http_reader_accepts(const struct http_reader *reader, int status)
{
	return status == 200 || (status == 206 && reader->is_ranged);
}

char *http_header(const struct http_reply *reply, const char *name)
{
	size_t length = strlen(name);
	for (const char *line = reply->headers; line && (line = strchr(line, '\n'));) {
		line++;
		if (!g_ascii_strncasecmp(line, name, length) && line[length] == ':')
			return g_strstrip(g_strndup(line + length + 1, strcspn(line + length + 1, "\n")));
	}
	return NULL;
}

bool http_reader_take_header(struct http_reader *reader, const char *line, size_t size)
{
	reader->is_oversized = reader->headers->len + size > HTTP_HEADERS_MAX;
	if (!reader->is_oversized)
		g_string_append_len(reader->headers, line, size);
	return !reader->is_oversized;
}

static bool starts_at_offset(const struct http_reader *reader)
{
	g_autofree char *range =
		http_header(&(struct http_reply){.headers = reader->headers->str}, "Content-Range");
	g_autofree char *expected = g_strdup_printf("bytes %" PRIu64 "-", reader->offset);
	return range && !g_ascii_strncasecmp(range, expected, strlen(expected));
}

/* The server is sending the whole resource. */
static bool pick_range(struct http_reader *reader, const char *data, size_t size)
{
	size_t before = MIN(size, reader->offset - reader->skipped);
	size_t within = MIN(size - before, reader->body_max - reader->body->len);
	reader->skipped += before;
	g_byte_array_append(reader->body, (const uint8_t *)data + before, within);
	reader->has_whole_range = before + within < size;
	return !reader->has_whole_range;
}

bool http_reader_take_body(struct http_reader *reader, int status, const char *data, size_t size)
{
	if (reader->is_ranged && status == 200)
		return pick_range(reader, data, size);
	size_t max = http_reader_accepts(reader, status) ? reader->body_max : HTTP_ERROR_BODY_MAX;
	reader->has_wrong_range =
		reader->is_ranged && status == 206 && !reader->body->len && !starts_at_offset(reader);
	reader->is_oversized = reader->body->len + size > max;
	if (reader->has_wrong_range || reader->is_oversized)
		return false;
	g_byte_array_append(reader->body, (const uint8_t *)data, size);
	return true;
}
