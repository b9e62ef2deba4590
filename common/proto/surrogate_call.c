#include "common/proto/surrogate_call.h"

#include <errno.h>

#include "common/base/log.h"

struct transfer *surrogate_send(struct http *http, const char *url, struct surrogate_request *request,
				int64_t finish_within, const struct http_events *events, void *context)
{
	g_autofree char *whole_url = g_strconcat(url, request->path, NULL);
	const char *headers[] = {*request->header ? request->header : NULL, NULL};
	g_autoptr(GBytes) body =
		request->body ? g_byte_array_free_to_bytes(g_steal_pointer(&request->body)) : NULL;
	struct http_request call = {
		.url = whole_url,
		.headers = headers,
		.body = body,
		.reply_max = request->reply_max,
		.connect_within = CONNECT_WITHIN,
		.finish_within = finish_within,
	};
	return http_start(http, &call, events, context);
}

int surrogate_outcome(struct surrogate_session *session, const struct http_reply *reply, char **why)
{
	if (reply->error)
		return fail(why, reply->error, "%s", reply->trouble);
	size_t size;
	const void *body = g_bytes_get_data(reply->body, &size);
	return surrogate_status(session, reply->status, body, size, why);
}

int surrogate_outcome_terms(struct surrogate_session *session, const struct http_reply *reply,
			    struct surrogate_terms *terms, char **why)
{
	int error = surrogate_outcome(session, reply, why);
	if (error)
		return error;
	size_t size;
	const void *body = g_bytes_get_data(reply->body, &size);
	error = surrogate_parse_terms(body, size, terms);
	return error ? fail(why, error, "its reply makes no sense") : 0;
}

int surrogate_outcome_adoption(struct surrogate_session *session, const struct http_reply *reply,
			       bool *adopted, size_t count, struct surrogate_terms *terms, char **why)
{
	if (!reply->error && reply->status == 404)
		return fail(why, -EOPNOTSUPP, "it is too old to adopt blobs");
	int error = surrogate_outcome(session, reply, why);
	if (error)
		return error;
	size_t size;
	const void *body = g_bytes_get_data(reply->body, &size);
	error = surrogate_parse_adoption(body, size, adopted, count, terms);
	return error ? fail(why, error, "its reply makes no sense") : 0;
}
