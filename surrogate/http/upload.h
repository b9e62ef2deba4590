/*
 * The body of one stage request, taken in pieces of any size: a manifest, then the blobs that it
 * names. Space is reserved before the first is written, and none is visible before the last is whole.
 */
#pragma once

#include "surrogate/store/registry.h"

struct stage_upload;

/* `digest` is the manifest's, and `size` the whole body's. `tenant` must be held meanwhile. */
struct stage_upload *upload_new(struct disk *disk, struct tenant *tenant, const uint8_t *digest,
				uint64_t size);

/* Takes back all that was not committed. */
void upload_free(struct stage_upload *upload);

/*
 * Both return 0, or: -EBADMSG for a malformed body, -EPERM for one that its digest or hashes do not
 * vouch for, -EMSGSIZE for too many blobs or too large a one, -ENOKEY if the registration has ended, or
 * the error of tenant_reserve or of the disk. After an error, only free it.
 */
int upload_take(struct stage_upload *upload, const uint8_t *data, size_t size);
int upload_commit(struct stage_upload *upload);
