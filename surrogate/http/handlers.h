/*
 * The handler of each route. routes.c calls it once the whole body is received and checked. It queues a
 * reply, or suspends the connection. It is then called again, unless it has set `resume_at`.
 */
#pragma once

#include "surrogate/http/exchange.h"

/* calls.c: requests that change state. */
enum MHD_Result handle_register(struct exchange *exchange);
enum MHD_Result handle_renew(struct exchange *exchange);
enum MHD_Result handle_deregister(struct exchange *exchange);
enum MHD_Result handle_stage(struct exchange *exchange);
enum MHD_Result handle_unstage(struct exchange *exchange);
enum MHD_Result handle_adopt(struct exchange *exchange);

/* downloads.c: requests that read the disk. */
enum MHD_Result handle_get(struct exchange *exchange);
enum MHD_Result handle_get_many(struct exchange *exchange);
enum MHD_Result handle_list(struct exchange *exchange);

/* pages.c: pages for operators. They show totals only, and no id, key, address or blob name. */
enum MHD_Result handle_status(struct exchange *exchange);
enum MHD_Result handle_health(struct exchange *exchange);
enum MHD_Result handle_metrics(struct exchange *exchange);
