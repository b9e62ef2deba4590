/* Collects one HTTP reply within its limits, and picks out the range that was asked for. It does no I/O. */
#pragma once

#include "common/net/http.h"

struct http_reader {
	GString *headers;
	GByteArray *body;
	size_t body_max;
	bool is_ranged;
	uint64_t offset, skipped; /* of the range, and how much before it the server has sent needlessly */
	/* Why it wants no more. */
	bool is_oversized, has_wrong_range, has_whole_range;
};

void http_reader_init(struct http_reader *reader, const struct http_request *request);
void http_reader_clear(struct http_reader *reader);

/* Whether a reply with this status has what was asked for. */
bool http_reader_accepts(const struct http_reader *reader, int status);

/* These return false if the transfer should end here. */
bool http_reader_take_header(struct http_reader *reader, const char *line, size_t size);
bool http_reader_take_body(struct http_reader *reader, int status, const char *data, size_t size);
