/*
 * Receives the body of one stage request, in pieces of any size, and writes its blobs to disk. The body
 * is a manifest followed by the blobs that it lists. Space is reserved before the first blob is written,
 * and no blob is visible until all have arrived and matched their hashes. Use it on the loop's thread; the
 * disk work runs as the tenant's jobs.
 */
#pragma once

#include "surrogate/store/registry.h"

struct stage_upload;

typedef void (*outcome_fn)(void *context, int error);

/* `digest` is the manifest's, and `size` the whole body's. */
struct stage_upload *upload_new(struct disk *disk, struct tenant *tenant, const uint8_t *digest,
				uint64_t size);

/* Unless the upload was committed, removes its files and releases its reservation, in the background. */
void upload_free(struct stage_upload *upload);

/*
 * upload_take consumes the next piece of the body, and upload_commit makes the blobs visible. Both call
 * `done` once, from the loop, and until then `data` must last and no other call may be made. Its error is
 * 0, an error of tenant_reserve or of the disk, or:
 *   -EBADMSG   the body is malformed
 *   -EPERM     it does not match its digest or hashes
 *   -EMSGSIZE  it has too many blobs, or too large a one
 *   -ENOKEY    the registration has ended
 * After an error the files are gone, and only upload_free may be called.
 */
void upload_take(struct stage_upload *upload, const uint8_t *data, size_t size, outcome_fn done,
		 void *context);
void upload_commit(struct stage_upload *upload, outcome_fn done, void *context);
