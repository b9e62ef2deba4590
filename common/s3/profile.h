/*
 * Finds credentials, a region and an endpoint where the AWS tools keep them: the environment,
 * ~/.aws/credentials and ~/.aws/config. It never asks an instance metadata service.
 *
 * The functions take the environment as a list of NAME=VALUE, because the one that counts may be that of a
 * command and not of the mount. They read files, and a profile's credential_process may run for some
 * seconds, so do not call them on an event loop.
 */
#pragma once

#include "common/s3/credentials.h"
#include "common/s3/location.h"

/* Returns those variables of this process that matter here, for g_strfreev. They may hold secrets. */
char **s3_environment(void);

/*
 * Parses `url`, and completes it. `endpoint`, `region` and `profile` are what the user gave, or NULL. What is
 * missing comes from the environment, and then from the profile. Returns 0, or a negative errno with *why.
 */
int s3_find_location(struct s3_location *location, const char *url, const char *endpoint, const char *region,
		     const char *profile, char *const *environment, char **why);

/*
 * A `profile` that the user named comes before keys in the environment. With NULL, those keys come first, and
 * then the profile in AWS_PROFILE, or "default". Returns 0, -ENOKEY if there are no credentials, or another
 * negative errno, with *why.
 */
int s3_find_credentials(struct s3_credentials *credentials, const char *profile, char *const *environment,
			char **why);

/*
 * Whether the keys in the environment `now` may replace those in `before`: both have a session token and name
 * the same profile, and `now` names the location's endpoint. It reads no file.
 */
bool s3_continues_session(char *const *before, char *const *now, const struct s3_location *location);
