/*
 * The table of routes. Matches a request to its route, authenticates it, collects its body, and calls the
 * handler.
 */
#pragma once

#include "surrogate/http/exchange.h"

/*
 * Call these when a request's headers arrive, for each piece of its body, and at its end. route_body sets
 * *size to 0 if it consumed the data. route_finish is called again after a suspended connection resumes.
 */
enum MHD_Result route_headers(struct exchange *exchange, const char *method, const char *url);
void route_body(struct exchange *exchange, const char *data, size_t *size);
enum MHD_Result route_finish(struct exchange *exchange);
