/* Parses the XML that an S3 server sends, which may be hostile. These are pure functions. */
#pragma once

#include "common/s3/client.h"

enum { S3_PAGE_KEYS = 1000, S3_DOCUMENT_MAX = 8 * 1024 * 1024 };

enum s3_document_kind {
	S3_NOT_XML, /* also if it is empty, cut short or past a limit */
	S3_OTHER_XML,
	S3_ERROR,
	S3_LISTING,
	S3_BUCKET_LIST,
	S3_DELETE_RESULT,
};

/* A string that the document lacks is NULL. */
struct s3_document {
	enum s3_document_kind kind;
	char *code, *message, *region; /* of the error, or of the first key that could not be deleted */
	int64_t server_time;
	GArray *objects; /* struct s3_object, with whole keys */
	bool is_truncated;
	char *next_token;
};

void s3_document_parse(struct s3_document *document, const void *data, size_t size);
void s3_document_clear(struct s3_document *document);

/* Parses an ISO 8601 time. Returns 0 for NULL, or if it is not one. */
int64_t s3_parse_time(const char *text);

/* What may be done about a refusal. */
enum s3_remedy {
	S3_GIVE_UP,
	S3_BACK_OFF,
	S3_FIX_REGION,
	S3_FIX_CLOCK,
	S3_RENEW,
	S3_USE_VIRTUAL_HOST,
	S3_DELETE_SINGLY,
};

struct s3_refusal {
	int error; /* as in s3_result */
	enum s3_remedy remedy;
};

/* Classifies an error by its code, which may be NULL, and otherwise by the HTTP status. */
struct s3_refusal s3_classify(int status, const char *code);
