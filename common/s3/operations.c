/* The requests that make up each call. */
#include "common/s3/internal.h"

#include <errno.h>
#include <string.h>

#define LIST_WITHIN (10 * MINUTE)

enum { PAGES_MAX = 10000, MD5_SIZE = 16 };

static void finish(struct s3_call *call, G_GNUC_UNUSED struct s3_document *document, struct s3_result *result)
{
	s3_call_finish(call, result);
}

struct s3_call *s3_put(struct s3 *s3, const char *key, GBytes *body, const struct s3_limits *limits,
		       const struct s3_events *events, void *context)
{
	struct s3_call *call = s3_call_new(s3, limits, events, context);
	call->advance = finish;
	s3_call_send(call, (struct s3_request){
				   .operation = S3_PUT, .key = g_strdup(key), .body = g_bytes_ref(body)});
	return call;
}

struct s3_call *s3_get(struct s3 *s3, const char *key, uint64_t offset, size_t size,
		       const struct s3_limits *limits, const struct s3_events *events, void *context)
{
	struct s3_call *call = s3_call_new(s3, limits, events, context);
	call->advance = finish;
	s3_call_send(call,
		     (struct s3_request){
			     .operation = S3_GET, .key = g_strdup(key), .offset = offset, .size = size});
	return call;
}

static char *md5_of(const GString *text)
{
	g_autoptr(GChecksum) checksum = g_checksum_new(G_CHECKSUM_MD5);
	uint8_t digest[MD5_SIZE];
	gsize size = sizeof digest;
	g_checksum_update(checksum, (const uint8_t *)text->str, text->len);
	g_checksum_get_digest(checksum, digest, &size);
	return g_base64_encode(digest, size);
}

/* XML 1.0 cannot hold most control characters, and changes line ends. */
static bool fits_in_xml(const char *key)
{
	for (const char *each = key; *each; each++)
		if (g_ascii_iscntrl(*each))
			return false;
	return *key && g_utf8_validate(key, -1, NULL);
}

void s3_delete_next(struct s3_call *call)
{
	char **keys = call->keys + call->deleted;
	size_t most = call->s3->deletes_singly ? 1 : MIN(call->key_count - call->deleted, S3_PAGE_KEYS),
	       count = 0;
	while (count < most && fits_in_xml(keys[count]))
		count++;
	call->batch = MAX(count, 1);
	if (call->batch == 1) {
		s3_call_send(call, (struct s3_request){.operation = S3_DELETE,
						       .key = g_strdup(*keys ? *keys : "")});
		return;
	}
	GString *body =
		g_string_new("<Delete xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\"><Quiet>true</Quiet>");
	for (size_t i = 0; i < count; i++) {
		g_autofree char *object = g_markup_printf_escaped("<Object><Key>%s%s</Key></Object>",
								  call->s3->location.prefix, keys[i]);
		g_string_append(body, object);
	}
	g_string_append(body, "</Delete>");
	struct s3_request request = {
		.operation = S3_DELETE_MANY, .query = g_strdup("delete="), .content_md5 = md5_of(body)};
	request.body = g_string_free_to_bytes(body);
	s3_call_send(call, request);
}

static void on_deleted(struct s3_call *call, G_GNUC_UNUSED struct s3_document *document,
		       struct s3_result *result)
{
	call->deleted += call->batch;
	if (call->deleted < call->key_count)
		s3_delete_next(call);
	else
		s3_call_finish(call, result);
}

struct s3_call *s3_delete(struct s3 *s3, const char *const *keys, size_t count,
			  const struct s3_limits *limits, const struct s3_events *events, void *context)
{
	struct s3_call *call = s3_call_new(s3, limits, events, context);
	call->advance = on_deleted;
	call->keys = g_new0(char *, count + 1);
	call->key_count = count;
	for (size_t i = 0; i < count; i++)
		call->keys[i] = g_strdup(keys[i]);
	s3_delete_next(call);
	return call;
}

/* Keys are asked for URL-encoded, because someone else's key may have a character that XML cannot hold. */
static void ask_for_page(struct s3_call *call)
{
	GString *query = g_string_new(NULL);
	if (call->token) {
		g_string_append(query, "continuation-token=");
		g_string_append_uri_escaped(query, call->token, NULL, FALSE);
		g_string_append_c(query, '&');
	}
	g_string_append(query, "encoding-type=url&list-type=2&prefix=");
	g_string_append_uri_escaped(query, call->start, NULL, FALSE);
	s3_call_send(call, (struct s3_request){.operation = S3_LIST, .query = g_string_free(query, FALSE)});
}

/* Returns false if the caller has cancelled the call. */
static bool report_page(struct s3_call *call, const GArray *objects)
{
	size_t prefix = strlen(call->s3->location.prefix);
	g_autoptr(GArray) ours = g_array_new(FALSE, FALSE, sizeof(struct s3_object));
	for (guint i = 0; i < objects->len; i++) {
		struct s3_object object = g_array_index(objects, struct s3_object, i);
		if (!g_str_has_prefix(object.key, call->start) || !object.key[prefix])
			continue;
		object.key += prefix;
		g_array_append_val(ours, object);
	}
	g_autofree bool *is_cancelled = call->is_cancelled = g_new0(bool, 1);
	if (call->events->listed)
		call->events->listed(call->context, (const struct s3_object *)ours->data, ours->len);
	if (*is_cancelled)
		return false;
	call->is_cancelled = NULL;
	return true;
}

/* Only IsTruncated tells the end: a page may be short or empty and still have a successor. */
static void on_page(struct s3_call *call, struct s3_document *document, struct s3_result *result)
{
	if (!report_page(call, document->objects))
		return;
	if (!document->is_truncated || call->limits.first_page_only) {
		s3_call_finish(call, result);
	} else if (!document->next_token || !g_strcmp0(document->next_token, call->token) ||
		   ++call->pages == PAGES_MAX) {
		result->error = -EPROTO;
		result->why = "the bucket's listing does not come to an end";
		s3_call_finish(call, result);
	} else {
		g_free(call->token);
		call->token = g_steal_pointer(&document->next_token);
		ask_for_page(call);
	}
}

static void on_deadline(void *call)
{
	s3_call_finish(call, &(struct s3_result){.error = -ETIMEDOUT,
						 .why = "the bucket's listing does not end in time",
						 .date = clock_wall()});
}

struct s3_call *s3_list(struct s3 *s3, const char *start, const struct s3_limits *limits,
			const struct s3_events *events, void *context)
{
	struct s3_call *call = s3_call_new(s3, limits, events, context);
	call->advance = on_page;
	call->start = g_strconcat(s3->location.prefix, start, NULL);
	timer_start(&call->deadline, s3->parts.loop,
		    limits && limits->list_within ? limits->list_within : LIST_WITHIN, on_deadline, call);
	ask_for_page(call);
	return call;
}
