/* Runs a profile's credential_process, which prints credentials as JSON. */
#pragma once

#include "common/s3/credentials.h"

/*
 * `environment` is laid over this process's own. It blocks for up to 20 s. Returns 0, or a negative errno
 * with *why, which quotes neither the command's arguments nor its output.
 */
int s3_run_credential_process(struct s3_credentials *credentials, const char *command,
			      char *const *environment, char **why);
