/* Parses and answers MSG_XATTRS. */
#pragma once

#include "pump/export/export.h"

bool xattr_request_is_valid(struct reader request);

/* Appends the answers to a valid request. Blocks on the disk, and is safe from any thread. */
void xattr_request_answer(struct export *export, struct reader request, GByteArray *reply);
