/* The surrogate's settings, parsed from its command line. docs/reference/surrogate.md describes each. */
#pragma once

#include "common/net/endpoint.h"

struct surrogate_options {
	char *dir;
	struct endpoint listen;	  /* an empty host means every address */
	char *public_url, *token; /* each may be NULL */
	uint64_t capacity, quota; /* 0 until a default has been chosen */
	uint64_t bandwidth;	  /* bytes a second in each direction; 0 for no limit */
	int64_t lease, idle, grace, timeout;
	unsigned clients, clients_per_address, address_share;
	bool behind_proxy, no_announce, is_volatile, help, version;
};

/*
 * Returns 0, -EINVAL for wrong usage, or -EIO for a bad token file. An error sets *why. Call
 * surrogate_options_clear in every case.
 */
int surrogate_options_parse(struct surrogate_options *options, int argc, char **argv, char **why);
void surrogate_options_clear(struct surrogate_options *options);
void surrogate_options_print_help(void);
