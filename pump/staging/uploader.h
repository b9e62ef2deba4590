/*
 * Uploads sealed batches to one surrogate. It sends them directly over HTTP, paced by upload_window.h. If
 * that fails, it relays them through the client, and checks now and then whether the direct route works
 * again. A batch that adopts takes the same ways. For a bucket, it gathers the batches into packs. Belongs to
 * the loop's thread, and never blocks.
 */
#pragma once

#include "common/tunnel/tunnel.h"
#include "pump/staging/batch.h"

struct uploader;

struct uploader_host {
	struct loop *loop;
	const int64_t *yield_until; /* until then, uploads yield to the user's requests */
	void (*send)(void *context, enum lane lane, GByteArray *message);
	/* Called once for each batch. It may start other uploads, but must not free the uploader. */
	void (*done)(void *context, struct batch *batch, int error);
	void *context;
};

struct uploader *uploader_new(const struct uploader_host *host, const struct target *target);

/* Ends the uploads under way with -ECANCELED. */
void uploader_free(struct uploader *uploader);

/* How large a batch should be, and how many bytes and batches should be under way, to keep the link full. */
struct upload_limits {
	size_t batch, total;
	unsigned batches;
};
struct upload_limits uploader_limits(const struct uploader *uploader);

/* `tag` must be unique in the session. `done` is never called before this returns. */
void uploader_start(struct uploader *uploader, struct batch *batch, uint64_t tag);

/* Says whether more batches are about to come. A pack that is not full waits for them. */
void uploader_expect(struct uploader *uploader, bool more);

/* Handles the client's answer for a relayed batch, and reads the rest of it. Returns false if the batch is
 * not this uploader's. */
bool uploader_relayed(struct uploader *uploader, uint64_t tag, int error, struct reader *rest);
