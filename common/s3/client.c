#include "common/s3/internal.h"

#include <curl/curl.h>
#include <errno.h>
#include <string.h>

#include "common/base/log.h"
#include "common/s3/signature.h"

#define S3_CONNECT_WITHIN (5 * SECOND) /* this includes the name lookup and TLS */
#define BACK_OFF_FIRST (100 * MILLISECOND)
#define BACK_OFF_MAX (20 * SECOND)
#define SKEW_NOTICED (4 * MINUTE) /* Amazon allows 15 minutes, and some servers 5 */

enum { ATTEMPTS_DEFAULT = 6, CORRECTIONS_MAX = 4 };

static void attempt(void *context);

static void clear_request(struct s3_request *request)
{
	g_free(request->key);
	g_free(request->query);
	g_clear_pointer(&request->body, g_bytes_unref);
	g_free(request->payload_hash);
	g_free(request->content_md5);
}

void s3_cancel(struct s3_call *call)
{
	if (call->is_cancelled)
		*call->is_cancelled = true;
	g_queue_unlink(&call->s3->calls, &call->link);
	g_clear_pointer(&call->transfer, http_cancel);
	timer_stop(&call->timer);
	timer_stop(&call->deadline);
	clear_request(&call->request);
	g_free((char *)call->refusal.why);
	g_strfreev(call->keys);
	g_free(call->start);
	g_free(call->token);
	g_free(call);
}

void s3_call_finish(struct s3_call *call, const struct s3_result *result)
{
	const struct s3_events *events = call->events;
	void *context = call->context;
	s3_cancel(call);
	events->done(context, result);
}

void s3_notify(struct s3 *s3)
{
	if (s3->parts.changed)
		s3->parts.changed(s3->parts.context);
}

/* Returns 0 if the server gave no time. */
static int64_t date_of(const struct http_reply *reply, const struct s3_document *document)
{
	if (document->server_time)
		return document->server_time;
	g_autofree char *date = http_header(reply, "Date");
	int64_t seconds = date ? curl_getdate(date, NULL) : 0;
	return CLAMP(seconds, 0, INT64_MAX / SECOND / 2) * SECOND;
}

static bool fix_clock(struct s3_call *call, int64_t date)
{
	int64_t offset = date - clock_wall();
	if (!date || ABS(offset - call->clock_offset) < SKEW_NOTICED)
		return false;
	call->s3->clock_offset = offset;
	return true;
}

/* A redirect is never followed. Only its region is taken, and so the host changes only within Amazon's. */
static bool fix_region(struct s3 *s3, const struct http_reply *reply, const struct s3_document *document)
{
	g_autofree char *header = http_header(reply, "x-amz-bucket-region");
	const char *region = header ? header : document->region;
	if (!region || !s3_region_is_valid(region) || !strcmp(region, s3->location.region))
		return false;
	g_free(s3->location.region);
	s3->location.region = g_strdup(region);
	s3->location_version++;
	s3_notify(s3);
	return true;
}

static bool fix_style(struct s3 *s3, enum s3_style style)
{
	if (s3->location.style != S3_STYLE_AUTO)
		return false;
	s3->location.style = style;
	s3->location_version++;
	s3_notify(s3);
	return true;
}

/* Returns whether the next attempt will differ in what the server objected to. */
static bool correct(struct s3_call *call, enum s3_remedy remedy, const struct http_reply *reply,
		    const struct s3_document *document)
{
	struct s3 *s3 = call->s3;
	bool is_refused = reply->status == 400 || reply->status == 401 || reply->status == 403;
	if (reply->error || remedy == S3_BACK_OFF || call->request.corrections++ >= CORRECTIONS_MAX)
		return false;
	if (call->location_version != s3->location_version ||
	    call->credentials_version != s3->credentials_version)
		return true;
	/* Servers differ in the code that they give for a wrong clock. */
	if (is_refused && fix_clock(call, date_of(reply, document)))
		return true;
	/* The host only happened to begin with the bucket's name. */
	if (document->kind == S3_BUCKET_LIST)
		return fix_style(s3, S3_STYLE_PATH);
	if (remedy == S3_USE_VIRTUAL_HOST)
		return fix_style(s3, S3_STYLE_VIRTUAL);
	return (remedy == S3_FIX_REGION || is_refused) && fix_region(s3, reply, document);
}

/* The pause doubles with each failure, and half of it is random, so that clients do not return together. */
static int64_t back_off(unsigned failures, const struct http_reply *reply)
{
	int64_t longest = MIN(BACK_OFF_FIRST << MIN(failures - 1, 16), BACK_OFF_MAX);
	g_autofree char *after = http_header(reply, "Retry-After");
	int64_t asked =
		after ? (int64_t)MIN(g_ascii_strtoull(after, NULL, 10), BACK_OFF_MAX / SECOND) * SECOND : 0;
	return MAX(asked, longest / 2) + (int64_t)(g_random_double() * (double)longest / 2);
}

static void handle_failure(struct s3_call *call, struct s3_refusal refusal, const struct http_reply *reply,
			   const struct s3_document *document, struct s3_result *result)
{
	struct s3 *s3 = call->s3;
	struct s3_request *request = &call->request;
	if (refusal.remedy == S3_DELETE_SINGLY && request->operation == S3_DELETE_MANY) {
		s3->deletes_singly = true;
		s3_delete_next(call);
		return;
	}
	if (correct(call, refusal.remedy, reply, document)) {
		attempt(call);
		return;
	}
	g_autofree char *why = s3_explain(call, refusal.error, reply, document);
	log_debug("bucket %s: %s", s3->location.bucket, why);
	result->error = refusal.error;
	result->why = why;
	if (refusal.remedy == S3_BACK_OFF && ++request->failures < call->limits.attempts) {
		timer_start(&call->timer, s3->parts.loop, back_off(request->failures, reply), attempt, call);
	} else if (refusal.remedy == S3_RENEW && !request->has_renewed && s3_renew_after_refusal(s3)) {
		request->has_renewed = call->awaits_renewal = true;
		g_free((char *)call->refusal.why);
		call->refusal = *result;
		call->refusal.why = g_steal_pointer(&why);
	} else {
		s3_call_finish(call, result);
	}
}

static void after_renewal(void *context)
{
	struct s3_call *call = context;
	if (call->credentials_version != call->s3->credentials_version) {
		attempt(call);
		return;
	}
	struct s3_result result = call->refusal;
	g_autofree char *why = g_strjoin("; ", result.why, call->s3->renewal_fault, NULL);
	result.why = why;
	s3_call_finish(call, &result);
}

/* Each goes on from a timer of its own, because one's `done` may cancel the others. */
void s3_resume_after_renewal(struct s3 *s3)
{
	for (GList *each = s3->calls.head; each; each = each->next) {
		struct s3_call *call = each->data;
		if (call->awaits_renewal)
			timer_start(&call->timer, s3->parts.loop, 0, after_renewal, call);
		call->awaits_renewal = false;
	}
}

static bool is_blank(const char *text, size_t size)
{
	while (size && g_ascii_isspace(text[size - 1]))
		size--;
	return !size;
}

/* S3 may send 200 before it knows the outcome, and then an error or half a document as the body. */
static struct s3_refusal judge_success(const struct s3_request *request, GBytes *reply,
				       const struct s3_document *document)
{
	size_t size;
	const char *body = g_bytes_get_data(reply, &size);
	if (request->operation == S3_GET)
		return (struct s3_refusal){size == request->size ? 0 : -ENOENT, S3_GIVE_UP};
	if (document->kind == S3_ERROR || document->code)
		return s3_classify(500, document->code);
	/* These have no body. One that does may come from a hotel's sign-in page. */
	if (request->operation == S3_PUT || request->operation == S3_DELETE)
		return (struct s3_refusal){is_blank(body, size) ? 0 : -EPROTO, S3_BACK_OFF};
	if (document->kind == (request->operation == S3_LIST ? S3_LISTING : S3_DELETE_RESULT))
		return (struct s3_refusal){0};
	return (struct s3_refusal){-EPROTO, document->kind == S3_NOT_XML ? S3_BACK_OFF : S3_GIVE_UP};
}

static struct s3_refusal judge(const struct s3_request *request, const struct http_reply *reply,
			       const struct s3_document *document)
{
	if (reply->error)
		return (struct s3_refusal){reply->error, reply->error == -EPERM || reply->error == -EMSGSIZE
								 ? S3_GIVE_UP
								 : S3_BACK_OFF};
	if (reply->status == 200 || (reply->status / 100 == 2 && request->operation != S3_GET))
		return judge_success(request, reply->body, document);
	struct s3_refusal refusal = s3_classify(reply->status, document->code);
	if (refusal.error != -ENOENT || request->operation == S3_GET)
		return refusal;
	bool is_deleted = request->operation == S3_DELETE && !g_strcmp0(document->code, "NoSuchKey");
	return (struct s3_refusal){is_deleted ? 0 : -EPROTO, S3_BACK_OFF};
}

static void on_done(void *context, const struct http_reply *reply)
{
	struct s3_call *call = context;
	call->transfer = NULL;
	size_t size;
	const void *body = g_bytes_get_data(reply->body, &size);
	bool is_object = call->request.operation == S3_GET && reply->status == 200;
	struct s3_document document;
	s3_document_parse(&document, body, is_object || reply->error ? 0 : size);
	int64_t date = date_of(reply, &document);
	struct s3_result result = {.why = "", .wait = reply->wait, .date = date ? date : clock_wall()};
	struct s3_refusal refusal = judge(&call->request, reply, &document);
	if (refusal.error) {
		handle_failure(call, refusal, reply, &document, &result);
	} else {
		result.body = is_object ? reply->body : NULL;
		call->advance(call, &document, &result);
	}
	s3_document_clear(&document);
}

static void on_received(void *context, const uint8_t *body, size_t size)
{
	struct s3_call *call = context;
	if (call->request.operation != S3_GET || !call->events->received || size <= call->reported)
		return;
	call->reported = size;
	call->events->received(call->context, body, size);
}

static size_t may_send(void *context, size_t wanted)
{
	struct s3_call *call = context;
	bool is_paced = call->request.operation == S3_PUT && call->events->may_send;
	return is_paced ? call->events->may_send(call->context, wanted) : wanted;
}

static void on_moved(void *context, size_t sent, size_t received)
{
	struct s3_counts *counts = &((struct s3_call *)context)->s3->counts;
	counts->bytes_sent += sent;
	counts->bytes_received += received;
}

static void count_request(struct s3_counts *counts, enum s3_operation operation)
{
	counts->requests++;
	counts->puts += operation == S3_PUT;
	counts->gets += operation == S3_GET;
	counts->lists += operation == S3_LIST;
	counts->deletes += operation == S3_DELETE || operation == S3_DELETE_MANY;
}

static void attempt(void *context)
{
	static const struct http_events EVENTS = {
		.done = on_done, .received = on_received, .may_send = may_send, .moved = on_moved};
	static const char *const METHODS[] = {[S3_PUT] = "PUT",
					      [S3_GET] = "GET",
					      [S3_DELETE] = "DELETE",
					      [S3_DELETE_MANY] = "POST",
					      [S3_LIST] = "GET"};
	struct s3_call *call = context;
	struct s3 *s3 = call->s3;
	const struct s3_request *request = &call->request;
	s3_renew_before_expiry(s3);
	call->location_version = s3->location_version;
	call->credentials_version = s3->credentials_version;
	call->clock_offset = s3->clock_offset;

	struct s3_target target = s3_target_of(&s3->location, request->key);
	struct s3_signing signing = {
		.method = METHODS[request->operation],
		.target = &target,
		.query = request->query ? request->query : "",
		.payload_hash = request->payload_hash,
		.content_md5 = request->content_md5,
		.region = s3->location.region,
		.time = clock_wall() + s3->clock_offset,
	};
	g_autoptr(GPtrArray) headers = g_ptr_array_new_with_free_func(g_free);
	s3_sign(&signing, &s3->credentials, headers);
	g_ptr_array_add(headers, g_strdup("User-Agent: stagefs/" STAGEFS_VERSION));
	if (request->operation == S3_DELETE_MANY)
		g_ptr_array_add(headers, g_strdup("Content-Type: application/xml"));
	g_ptr_array_add(headers, NULL);
	g_autofree char *url = g_strconcat(target.scheme, "://", target.host, target.path,
					   request->query ? "?" : "", signing.query, NULL);
	s3_target_clear(&target);

	bool is_document = request->operation == S3_LIST || request->operation == S3_DELETE_MANY;
	size_t document_max = is_document ? S3_DOCUMENT_MAX : HTTP_ERROR_BODY_MAX;
	struct http_request message = {
		.url = url,
		.method = signing.method,
		.headers = (const char *const *)headers->pdata,
		.body = request->body,
		.reply_max = request->operation == S3_GET ? request->size : document_max,
		.is_ranged = request->operation == S3_GET,
		.offset = request->offset,
		.connect_within = S3_CONNECT_WITHIN,
		.finish_within = call->limits.finish_within,
	};
	count_request(&s3->counts, request->operation);
	call->transfer = http_start(s3->parts.http, &message, &EVENTS, call);
}

/* Such a request would name the bucket itself or the whole of an object. */
static void refuse_empty(void *call)
{
	s3_call_finish(call, &(struct s3_result){.error = -EINVAL,
						 .why = "a key or a range is empty",
						 .date = clock_wall()});
}

void s3_call_send(struct s3_call *call, struct s3_request request)
{
	clear_request(&call->request);
	call->request = request;
	call->request.payload_hash = s3_payload_hash(request.body);
	if ((request.key && !*request.key) || (request.operation == S3_GET && !request.size))
		timer_start(&call->timer, call->s3->parts.loop, 0, refuse_empty, call);
	else
		attempt(call);
}

struct s3_call *s3_call_new(struct s3 *s3, const struct s3_limits *limits, const struct s3_events *events,
			    void *context)
{
	struct s3_call *call = g_new(struct s3_call, 1);
	*call = (struct s3_call){
		.link.data = call,
		.s3 = s3,
		.limits.attempts = limits && limits->attempts ? limits->attempts : ATTEMPTS_DEFAULT,
		.limits.finish_within = limits && limits->finish_within ? limits->finish_within : MINUTE,
		.limits.first_page_only = limits && limits->first_page_only,
		.events = events,
		.context = context,
	};
	g_queue_push_tail_link(&s3->calls, &call->link);
	return call;
}

void s3_resume(struct s3_call *call)
{
	if (call->transfer)
		http_resume(call->transfer);
}

const struct s3_location *s3_location(const struct s3 *s3)
{
	return &s3->location;
}

const struct s3_credentials *s3_credentials(const struct s3 *s3)
{
	return &s3->credentials;
}

void s3_set_credentials(struct s3 *s3, const struct s3_credentials *credentials)
{
	if (s3_credentials_equal(&s3->credentials, credentials))
		return;
	s3_credentials_clear(&s3->credentials);
	s3_credentials_copy(&s3->credentials, credentials);
	s3->credentials_version++;
}

struct s3_counts s3_counts(const struct s3 *s3)
{
	return s3->counts;
}

struct s3 *s3_new(const struct s3_parts *parts, const struct s3_location *location,
		  const struct s3_credentials *credentials)
{
	struct s3 *s3 = g_new0(struct s3, 1);
	s3->parts = *parts;
	s3_location_copy(&s3->location, location);
	s3_credentials_copy(&s3->credentials, credentials);
	return s3;
}

void s3_free(struct s3 *s3)
{
	while (s3->calls.head)
		s3_cancel(s3->calls.head->data);
	s3_renewal_stop(s3);
	s3_location_clear(&s3->location);
	s3_credentials_clear(&s3->credentials);
	g_free(s3);
}
