/* What `surrogate add` finds out about a bucket. The command line sends it to the mount, which stores it. */
#pragma once

#include "common/proto/bucket_access.h"

struct bucket_config {
	struct bucket_access access;
	char *profile;	    /* as the user named it, or NULL */
	char **environment; /* the command's AWS variables. These two say where to find new credentials */
};

/* What the user typed. All but `url` may be NULL. */
struct bucket_flags {
	const char *url, *endpoint, *region, *profile, *quota;
};

/*
 * Completes the flags from this process's environment and the AWS tools' files. It blocks, so do not call it
 * on a running loop. Fails with *why.
 */
int bucket_config_find(struct bucket_config *config, const struct bucket_flags *flags, char **why);

/* The wire form, which begins with a version. The caller unrefs it. */
GByteArray *bucket_config_encode(const struct bucket_config *config);

/* Returns false, with *config zeroed, if the bytes are not valid. */
bool bucket_config_decode(struct bucket_config *config, const void *bytes, size_t size);

void bucket_config_copy(struct bucket_config *to, const struct bucket_config *from);
void bucket_config_clear(struct bucket_config *config);

#define auto_bucket_config __attribute__((cleanup(bucket_config_clear))) struct bucket_config
