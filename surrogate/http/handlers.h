/* The handlers. Each is called with the whole body taken and checked, and queues a reply. */
#pragma once

#include "surrogate/http/exchange.h"

/* calls.c: what changes state. */
enum MHD_Result handle_register(struct exchange *exchange);
enum MHD_Result handle_renew(struct exchange *exchange);
enum MHD_Result handle_deregister(struct exchange *exchange);
enum MHD_Result handle_stage(struct exchange *exchange);
enum MHD_Result handle_unstage(struct exchange *exchange);

/* downloads.c: what reads the disk. */
enum MHD_Result handle_get(struct exchange *exchange);
enum MHD_Result handle_get_many(struct exchange *exchange);
enum MHD_Result handle_list(struct exchange *exchange);

/* pages.c: what operators look at. They show totals only: no id, key, address or blob name. */
enum MHD_Result handle_status(struct exchange *exchange);
enum MHD_Result handle_health(struct exchange *exchange);
enum MHD_Result handle_metrics(struct exchange *exchange);
