/* Signs a request with AWS Signature Version 4. libcurl can too, but its versions differ in what they get
 * wrong. */
#pragma once

#include "common/s3/credentials.h"
#include "common/s3/location.h"

/* Returns the SHA-256 of `body`, which may be NULL, in hex; g_free it. */
char *s3_payload_hash(GBytes *body);

struct s3_signing {
	const char *method;
	const struct s3_target *target;
	const char *query; /* escaped, with its names in order and "=" after each; or "" */
	const char *payload_hash;
	const char *content_md5; /* may be NULL */
	const char *region;
	int64_t time;
};

/* Adds the signed headers and Authorization to `headers`, each as an allocated "Name: value". */
void s3_sign(const struct s3_signing *request, const struct s3_credentials *credentials, GPtrArray *headers);
