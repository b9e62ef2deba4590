/* Takes each request from its headers through its body to a handler. */
#pragma once

#include "surrogate/http/exchange.h"

/* libmicrohttpd's three kinds of call for one request. The last comes again after a suspension. */
enum MHD_Result route_headers(struct exchange *exchange, const char *method, const char *url);
void route_body(struct exchange *exchange, const char *data, size_t *size);
enum MHD_Result route_finish(struct exchange *exchange);
