/* One MSG_QUERY: a question about a file's content that is answered without sending the content. */
#pragma once

#include "common/proto/blocks.h"

struct content_query;

/* Reads the query's kind and all that follows it. A fault is left in `in`. The caller frees the query. */
struct content_query *content_query_get(struct reader *in);
void content_query_free(struct content_query *query);

/* Appends the answer for the file `fd` of `size` bytes. It reads the file, so run it on a worker. */
int content_query_answer(const struct content_query *query, int fd, uint64_t size, GByteArray *out);
