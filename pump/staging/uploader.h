/*
 * Brings sealed batches to one surrogate: directly and paced if it can,
 * and otherwise by way of the client.
 */
#pragma once

#include "common/tunnel/tunnel.h"
#include "pump/staging/batch.h"

struct uploader;

struct uploader_host {
	struct loop *loop;
	const int64_t *yield_until; /* the user counts as active until then */
	void (*send)(void *context, enum lane lane, GByteArray *message);
	/* Once for each batch. It may start other uploads, and must not free the uploader. */
	void (*done)(void *context, struct batch *batch, int error);
	void *context;
};

struct uploader *uploader_new(const struct uploader_host *host, const struct target *target);

/* Ends the uploads under way with -ECANCELED. */
void uploader_free(struct uploader *uploader);

/* How large a batch should be, and how many bytes of them should be under way, to keep the link full. */
struct upload_limits {
	size_t batch, total;
};
struct upload_limits uploader_limits(const struct uploader *uploader);

/* `tag` is never used twice in a session. `done` is not called from inside. */
void uploader_start(struct uploader *uploader, struct batch *batch, uint64_t tag);

/* The client's answer for a relayed batch. False if that is not one of this uploader's. */
bool uploader_relayed(struct uploader *uploader, uint64_t tag, int error);
