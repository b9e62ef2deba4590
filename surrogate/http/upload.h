/*
 * Receives the body of one stage request, in pieces of any size, and writes its blobs to disk. The body
 * is a manifest followed by the blobs that it lists. Space is reserved before the first blob is written,
 * and no blob is visible until all have arrived and matched their hashes.
 */
#pragma once

#include "surrogate/store/registry.h"

struct stage_upload;

/* `digest` is the manifest's, and `size` the whole body's. The caller keeps a reference to `tenant`. */
struct stage_upload *upload_new(struct disk *disk, struct tenant *tenant, const uint8_t *digest,
				uint64_t size);

/* Unless the upload was committed, removes its files and releases its reservation. */
void upload_free(struct stage_upload *upload);

/*
 * upload_take consumes the next piece of the body, and upload_commit makes the blobs visible. Both return
 * 0, an error of tenant_reserve or of the disk, or:
 *   -EBADMSG   the body is malformed
 *   -EPERM     it does not match its digest or hashes
 *   -EMSGSIZE  it has too many blobs, or too large a one
 *   -ENOKEY    the registration has ended
 * After an error, only upload_free may be called.
 */
int upload_take(struct stage_upload *upload, const uint8_t *data, size_t size);
int upload_commit(struct stage_upload *upload);
