/* What surrogate_list.c and named_surrogates.c share. Together they implement surrogate_list.h. */
#pragma once

#include "client-proxy/surrogates/surrogate_list.h"

struct surrogate_list {
	struct pool_parts parts;
	struct tickets *tickets;
	struct surrogate_host host;
	GPtrArray *members, *surrogates; /* parallel arrays */
	const struct surrogate *target;
	struct discovery *discovery;
	GPtrArray *announced; /* URLs from mDNS, which are added only when the pump is far */
	struct timer recheck;
	GQueue additions; /* struct bucket_addition */
};

/* `config` is NULL unless it is a bucket. */
struct surrogate *list_add_member(struct surrogate_list *list, const char *url, const char *token,
				  bool discovered, const struct bucket_config *config);

/* These two leave out the surrogates that have been removed. */
struct surrogate *list_find(const struct surrogate_list *list, const char *url);
unsigned list_count_kind(const struct surrogate_list *list, bool discovered);

/* Fails the trials of buckets that are under way. */
void list_end_additions(struct surrogate_list *list);
