/* Words a failed request for the user. */
#include "common/s3/internal.h"

#include <errno.h>
#include <string.h>

#include "common/base/log.h"

enum { QUOTE_MAX = 160 };

/* A server may repeat the credentials in its message. */
static char *quote(const char *text, const struct s3_credentials *credentials)
{
	g_autoptr(GString) safe = g_string_new(text);
	const char *secrets[] = {credentials->token, credentials->secret, credentials->key_id};
	for (size_t i = 0; i < G_N_ELEMENTS(secrets); i++)
		if (*secrets[i])
			g_string_replace(safe, secrets[i], "...", 0);
	return printable(g_string_truncate(safe, QUOTE_MAX)->str);
}

static char *explain_region(const struct s3 *s3, const struct http_reply *reply,
			    const struct s3_document *document)
{
	g_autofree char *header = http_header(reply, "x-amz-bucket-region");
	const char *region = header ? header : document->region;
	if (!region || !s3_region_is_valid(region))
		return g_strdup_printf("the bucket is not at this endpoint, or not in the region %s",
				       s3->location.region);
	g_autofree char *shown = quote(region, &s3->credentials);
	return g_strdup_printf("the bucket is in the region %s, and needs that region's endpoint", shown);
}

/* Returns NULL if only the server's own words can tell. */
static char *cause_of(const struct s3_call *call, int error, const struct http_reply *reply,
		      const struct s3_document *document)
{
	static const char *const RIGHTS[] = {[S3_PUT] = "s3:PutObject",
					     [S3_GET] = "s3:GetObject",
					     [S3_DELETE] = "s3:DeleteObject",
					     [S3_DELETE_MANY] = "s3:DeleteObject",
					     [S3_LIST] = "s3:ListBucket"};
	switch (error) {
	case -EKEYREJECTED:
		if (!g_strcmp0(document->code, "SignatureDoesNotMatch"))
			return g_strdup("the secret access key is wrong");
		if (document->code && strstr(document->code, "Token"))
			return g_strdup("the session token is wrong");
		return g_strdup("the access key is wrong: the server does not know it");
	case -EKEYEXPIRED:
		return g_strdup("the session token has expired");
	case -EACCES:
		return g_strdup_printf("access is denied: the key lacks the right %s",
				       RIGHTS[call->request.operation]);
	case -ENXIO:
		return g_strdup_printf("the bucket %s does not exist", call->s3->location.bucket);
	case -ENOENT:
		return g_strdup("an object is missing or too short");
	case -EDQUOT:
		return g_strdup("the bucket is full");
	case -EREMOTE:
		return explain_region(call->s3, reply, document);
	case -ETIME:
		return g_strdup("this machine's clock and the server's disagree");
	case -EBUSY:
		return g_strdup("the server is busy");
	case -EPROTO:
		return g_strdup("the server does not answer as S3 does; check the endpoint");
	default:
		return NULL;
	}
}

char *s3_explain(const struct s3_call *call, int error, const struct http_reply *reply,
		 const struct s3_document *document)
{
	const struct s3 *s3 = call->s3;
	if (reply->error) {
		struct s3_target target = s3_target_of(&s3->location, NULL);
		char *why = g_strdup_printf("%s %s: %s",
					    error == -EHOSTUNREACH ? "cannot reach" : "no proper reply from",
					    target.host, reply->trouble);
		s3_target_clear(&target);
		return why;
	}
	g_autofree char *code = document->code ? quote(document->code, &s3->credentials)
					       : g_strdup_printf("HTTP status %d", reply->status);
	g_autofree char *cause = cause_of(call, error, reply, document);
	if (cause)
		return g_strdup_printf("%s (%s)", cause, code);
	/* After a change of credentials, the ones that the message may repeat are no longer known. */
	bool may_quote = document->message && call->credentials_version == s3->credentials_version;
	g_autofree char *message = quote(may_quote ? document->message : "no reason", &s3->credentials);
	return g_strdup_printf("the server refused: %s (%s)", message, code);
}
