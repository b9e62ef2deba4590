#include "common/s3/replies.h"

#include <errno.h>
#include <string.h>

enum { DEPTH_MAX = 16, TEXT_MAX = 16 * 1024, OBJECTS_MAX = 10 * S3_PAGE_KEYS };

struct s3_parser {
	struct s3_document *document;
	GString *text;
	unsigned depth;
	bool is_closed, has_encoded_keys, has_failed_key;
	struct s3_object object; /* the <Contents> that is open */
};

int64_t s3_parse_time(const char *text)
{
	g_autoptr(GTimeZone) utc = g_time_zone_new_utc();
	g_autoptr(GDateTime) time = text && strlen(text) < 64 && g_str_is_ascii(text)
					    ? g_date_time_new_from_iso8601(text, utc)
					    : NULL;
	return time ? CLAMP(g_date_time_to_unix(time), 0, INT64_MAX / SECOND / 2) * SECOND : 0;
}

static void refuse(GError **error)
{
	g_set_error_literal(error, G_MARKUP_ERROR, G_MARKUP_ERROR_INVALID_CONTENT, "past a limit");
}

static const char *local_name(const char *name)
{
	const char *colon = strchr(name, ':');
	return colon ? colon + 1 : name;
}

static enum s3_document_kind kind_of(const char *root)
{
	static const char *const ROOTS[] = {[S3_ERROR] = "Error",
					    [S3_LISTING] = "ListBucketResult",
					    [S3_BUCKET_LIST] = "ListAllMyBucketsResult",
					    [S3_DELETE_RESULT] = "DeleteResult"};
	for (size_t kind = S3_ERROR; kind < G_N_ELEMENTS(ROOTS); kind++)
		if (!strcmp(root, ROOTS[kind]))
			return kind;
	return S3_OTHER_XML;
}

static void on_start(G_GNUC_UNUSED GMarkupParseContext *markup, const char *name,
		     G_GNUC_UNUSED const char **attributes, G_GNUC_UNUSED const char **values, void *context,
		     GError **error)
{
	struct s3_parser *parser = context;
	g_string_truncate(parser->text, 0);
	if (parser->is_closed || ++parser->depth > DEPTH_MAX)
		refuse(error);
	else if (parser->depth == 1)
		parser->document->kind = kind_of(local_name(name));
}

static void on_text(G_GNUC_UNUSED GMarkupParseContext *markup, const char *text, gsize size, void *context,
		    G_GNUC_UNUSED GError **error)
{
	GString *kept = ((struct s3_parser *)context)->text;
	g_string_append_len(kept, text, MIN(size, TEXT_MAX - kept->len));
}

static void keep_first(char **field, const char *text)
{
	if (!*field && *text)
		*field = g_strdup(text);
}

static void take_error_field(struct s3_document *document, const char *name, char *text)
{
	if (!strcmp(name, "Code"))
		keep_first(&document->code, g_strstrip(text));
	else if (!strcmp(name, "Message"))
		keep_first(&document->message, g_strstrip(text));
	else if (!strcmp(name, "Region"))
		keep_first(&document->region, g_strstrip(text));
	else if (!strcmp(name, "ServerTime"))
		document->server_time = s3_parse_time(g_strstrip(text));
}

static void take_object_field(struct s3_object *object, const char *name, char *text)
{
	if (!strcmp(name, "Key"))
		keep_first(&object->key, text);
	else if (!strcmp(name, "LastModified"))
		object->modified = s3_parse_time(g_strstrip(text));
	else if (!strcmp(name, "Size"))
		g_ascii_string_to_unsigned(g_strstrip(text), 10, 0, INT64_MAX, &object->size, NULL);
}

static void take_listing_field(struct s3_parser *parser, const char *name, char *text)
{
	struct s3_document *document = parser->document;
	if (!strcmp(name, "IsTruncated")) {
		document->is_truncated = !g_ascii_strcasecmp(g_strstrip(text), "true");
	} else if (!strcmp(name, "NextContinuationToken")) {
		keep_first(&document->next_token, text);
	} else if (!strcmp(name, "EncodingType")) {
		parser->has_encoded_keys = !g_ascii_strcasecmp(g_strstrip(text), "url");
	} else if (!strcmp(name, "Contents")) {
		if (parser->object.key)
			g_array_append_val(document->objects, parser->object);
		parser->object = (struct s3_object){0};
	}
}

/* An object that is already gone is as good as deleted. */
static void end_failed_key(struct s3_parser *parser)
{
	struct s3_document *document = parser->document;
	if (!parser->has_failed_key && !g_strcmp0(document->code, "NoSuchKey")) {
		g_clear_pointer(&document->code, g_free);
		g_clear_pointer(&document->message, g_free);
		return;
	}
	parser->has_failed_key = true;
	keep_first(&document->code, "InternalError");
}

static void on_end(GMarkupParseContext *markup, const char *full_name, void *context, GError **error)
{
	struct s3_parser *parser = context;
	struct s3_document *document = parser->document;
	const GSList *above = g_markup_parse_context_get_element_stack(markup)->next;
	const char *name = local_name(full_name), *parent = above ? local_name(above->data) : "";
	char *text = parser->text->str;
	if (!strcmp(parent, "Error"))
		take_error_field(document, name, text);
	else if (document->kind == S3_LISTING && parser->depth == 3 && !strcmp(parent, "Contents"))
		take_object_field(&parser->object, name, text);
	else if (document->kind == S3_LISTING && parser->depth == 2)
		take_listing_field(parser, name, text);
	else if (document->kind == S3_DELETE_RESULT && !strcmp(name, "Error"))
		end_failed_key(parser);
	g_string_truncate(parser->text, 0);
	parser->is_closed = !--parser->depth;
	if (document->objects->len > OBJECTS_MAX)
		refuse(error);
}

/* Drops the keys that cannot be real. In an encoded key, a plus is a space. */
static void decode_keys(GArray *objects, bool are_encoded)
{
	for (guint i = objects->len; i-- > 0;) {
		struct s3_object *object = &g_array_index(objects, struct s3_object, i);
		if (are_encoded) {
			g_autofree char *encoded = object->key;
			object->key = g_uri_unescape_string(g_strdelimit(encoded, "+", ' '), NULL);
		}
		if (!object->key || strlen(object->key) > S3_KEY_MAX)
			g_array_remove_index(objects, i);
	}
}

static void clear_object(void *object)
{
	g_free(((struct s3_object *)object)->key);
}

static void start_document(struct s3_document *document)
{
	*document = (struct s3_document){.objects = g_array_new(FALSE, FALSE, sizeof(struct s3_object))};
	g_array_set_clear_func(document->objects, clear_object);
}

void s3_document_parse(struct s3_document *document, const void *data, size_t size)
{
	static const GMarkupParser EVENTS = {
		.start_element = on_start, .end_element = on_end, .text = on_text};
	start_document(document);
	if (!size || size > S3_DOCUMENT_MAX || memchr(data, 0, size))
		return;
	size_t mark = size > 3 && !memcmp(data, "\xef\xbb\xbf", 3) ? 3 : 0;
	struct s3_parser parser = {.document = document, .text = g_string_new(NULL)};
	g_autoptr(GMarkupParseContext) markup =
		g_markup_parse_context_new(&EVENTS, G_MARKUP_TREAT_CDATA_AS_TEXT, &parser, NULL);
	if (g_markup_parse_context_parse(markup, (const char *)data + mark, size - mark, NULL) &&
	    parser.is_closed) {
		decode_keys(document->objects, parser.has_encoded_keys);
	} else {
		s3_document_clear(document);
		start_document(document);
	}
	g_free(parser.object.key);
	g_string_free(parser.text, TRUE);
}

void s3_document_clear(struct s3_document *document)
{
	g_free(document->code);
	g_free(document->message);
	g_free(document->region);
	g_free(document->next_token);
	g_clear_pointer(&document->objects, g_array_unref);
	*document = (struct s3_document){0};
}

static const struct {
	const char *code;
	struct s3_refusal refusal;
} CODES[] = {
	{"AccessDenied", {-EACCES, S3_GIVE_UP}},
	{"AuthorizationHeaderMalformed", {-EREMOTE, S3_FIX_REGION}},
	{"BadDigest", {-EIO, S3_BACK_OFF}},
	{"ExpiredToken", {-EKEYEXPIRED, S3_RENEW}},
	{"IllegalLocationConstraintException", {-EREMOTE, S3_FIX_REGION}},
	{"IncompleteBody", {-EIO, S3_BACK_OFF}},
	{"InternalError", {-EIO, S3_BACK_OFF}},
	{"InvalidAccessKeyId", {-EKEYREJECTED, S3_RENEW}},
	{"InvalidRegion", {-EREMOTE, S3_FIX_REGION}},
	{"InvalidToken", {-EKEYREJECTED, S3_RENEW}},
	{"InvalidTokenId", {-EKEYREJECTED, S3_RENEW}},
	{"NoSuchBucket", {-ENXIO, S3_GIVE_UP}},
	{"NoSuchKey", {-ENOENT, S3_GIVE_UP}},
	{"NotImplemented", {-EIO, S3_DELETE_SINGLY}},
	{"OperationAborted", {-EBUSY, S3_BACK_OFF}},
	{"PathStyleDomainForbidden", {-EREMOTE, S3_USE_VIRTUAL_HOST}},
	{"QuotaExceeded", {-EDQUOT, S3_GIVE_UP}},
	{"RequestTimeTooSkewed", {-ETIME, S3_FIX_CLOCK}},
	{"RequestTimeout", {-ETIMEDOUT, S3_BACK_OFF}},
	{"SecondLevelDomainForbidden", {-EREMOTE, S3_USE_VIRTUAL_HOST}},
	{"ServiceUnavailable", {-EBUSY, S3_BACK_OFF}},
	{"SignatureDoesNotMatch", {-EKEYREJECTED, S3_RENEW}},
	{"SlowDown", {-EBUSY, S3_BACK_OFF}},
	{"TokenRefreshRequired", {-EKEYEXPIRED, S3_RENEW}},
	{"XAmzContentSHA256Mismatch", {-EIO, S3_BACK_OFF}},
	{"XMinioAdminBucketQuotaExceeded", {-EDQUOT, S3_GIVE_UP}},
};

struct s3_refusal s3_classify(int status, const char *code)
{
	for (size_t i = 0; code && i < G_N_ELEMENTS(CODES); i++)
		if (!strcmp(code, CODES[i].code))
			return CODES[i].refusal;
	switch (status) {
	case 301:
	case 302:
	case 307:
	case 308:
		return (struct s3_refusal){-EREMOTE, S3_FIX_REGION};
	case 401:
		return (struct s3_refusal){-EKEYREJECTED, S3_RENEW};
	case 403:
		return (struct s3_refusal){-EACCES, S3_GIVE_UP};
	case 404: /* without S3's code, it may come from a proxy whose server is away */
		return (struct s3_refusal){-EPROTO, S3_BACK_OFF};
	case 416:
		return (struct s3_refusal){-ENOENT, S3_GIVE_UP};
	case 405:
	case 501:
		return (struct s3_refusal){-EIO, S3_DELETE_SINGLY};
	case 408:
		return (struct s3_refusal){-ETIMEDOUT, S3_BACK_OFF};
	case 429:
	case 503:
		return (struct s3_refusal){-EBUSY, S3_BACK_OFF};
	case 507:
		return (struct s3_refusal){-EDQUOT, S3_GIVE_UP};
	default:
		return (struct s3_refusal){-EIO, status >= 500 ? S3_BACK_OFF : S3_GIVE_UP};
	}
}
